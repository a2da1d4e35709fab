"""The false detections to expect of each family, from its template run backwards (ours)."""

import numpy as np

from mpiapp.base.arrays import Arrays, Floats, join_rows, take_rows
from mpiapp.lfe import selection
from mpiapp.lfe.days import Days
from mpiapp.lfe.match_pass import match
from mpiapp.lfe.overlap import STANDS
from mpiapp.lfe.sources import Sources, Templates


def expected_false(days: Days, sources: Sources, templates: Templates, events: Arrays) -> Floats:
    """Return each family's count over the whole study; NaN if no day is sampled. Collective.

    The reversed templates' detections pass the same threshold and yield to the catalog's `events`
    as real false detections would.
    """
    study, settings = days.study, days.study.settings
    chosen = days.sample(days.all, settings.false_detection_days)
    numbers = np.array([days.all.index(day) for day in chosen], int)
    if not (numbers.size and len(sources)):
        return np.full(len(sources), np.nan)
    backwards = templates.reversed()
    false = match(days, "lfe/reversed", backwards, sources.origin_s, chosen)

    count = len(sources)
    false |= {
        "family": false["template"] + count,
        "stations": backwards.stations[false["template"]].astype(np.int32),
    }
    travel_s = selection.travel_times_s(sources)
    mirrored_s = travel_s.copy()
    centres = backwards.starts + backwards.windows.shape[-1] // 2
    centres_s = centres / study.clock.rate_hz - sources.origin_s[:, None]
    mirrored_s[np.arange(count)[:, None], backwards.stations] = centres_s[..., None]
    rows = join_rows([false, take_rows(events, np.isin(events["day"], numbers))])
    is_false = rows["family"] >= count
    rivals = selection.one_row_an_event(
        np.tile(sources.origin_s, 2),
        np.vstack([travel_s, mirrored_s]),
        rows,
        settings,
        study.clock,
        is_false,
    )
    found = np.bincount(rows["family"][(rivals == STANDS) & is_false] - count, minlength=count)
    return found * days.seconds(days.all) / days.seconds(chosen)
