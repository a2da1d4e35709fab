"""Score a catalog of families against planted events, by their times alone."""

import numpy as np
import pandas as pd

from mpiapp.base.arrays import Floats, Ints, ranges
from mpiapp.base.times import to_ns
from mpiapp.base.verdicts import kept_rows

_ORIGIN_ERROR_S = 20.0
_LEAST_SHARE, _LEAST_EVENTS = 0.3, 3


def _pairs(found_s: Floats, planted_s: Floats, within_s: float) -> tuple[Ints, Ints]:
    first, stop = (np.searchsorted(planted_s, found_s + way * within_s) for way in (-1, 1))
    return np.repeat(np.arange(found_s.size), stop - first), ranges(first, stop - first)


def match_families(
    found: pd.DataFrame, planted: pd.DataFrame, within_s: float = 0.5
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return `found` with the row of `planted` that each event is, or -1, and a row a family.

    Both have time and family, and `planted` is sorted. A mislocated family has all its origins off
    by one lag, so its `source` is the planted family with which most of its events share a lag. A
    false family has none, as under 30% of its events do.
    """
    planted_s = (to_ns(planted["time"]) - to_ns(planted["time"])[0]) * 1e-9
    found_s = (to_ns(found["time"]) - to_ns(planted["time"])[0]) * 1e-9
    sources, names = pd.factorize(planted["family"])
    event, corrected_s, rows = np.full(len(found), -1), found_s.copy(), []
    for name, mine in found.groupby("family").indices.items():
        ours, theirs = _pairs(found_s[mine], planted_s, _ORIGIN_ERROR_S)
        lags_s = found_s[mine][ours] - planted_s[theirs]
        keys = np.sort(4 * _ORIGIN_ERROR_S * sources[theirs] + lags_s)
        counts = np.searchsorted(keys, keys + within_s) - np.arange(keys.size)
        source, lag_s = None, np.nan
        if counts.max(initial=0) >= max(_LEAST_EVENTS, _LEAST_SHARE * mine.size):
            middle = keys[counts.argmax() + counts.max() // 2]
            number = round(middle / (4 * _ORIGIN_ERROR_S))
            source, lag_s = names[number], middle - 4 * _ORIGIN_ERROR_S * number
            right = (sources[theirs] == number) & (np.abs(lags_s - lag_s) <= within_s)
            event[mine[ours[right]]] = theirs[right]
            corrected_s[mine] -= lag_s
        rows.append((name, source, lag_s, mine.size, int(np.sum(event[mine] >= 0))))
    families = pd.DataFrame(rows, columns=["family", "source", "lag_s", "events", "right"])
    return found.assign(event=event, corrected_s=corrected_s), families


def score_catalog(
    catalogs: dict[str, pd.DataFrame],
    planted: pd.DataFrame,
    places_km: Floats | None = None,
    least_events: int = 1,
) -> dict[str, float]:
    """Return the counts by which a run is judged, for sources of at least `least_events`.

    With `places_km` [source, axis], for sources that are numbered, a row within 1.5 s of an event
    of a source within 10 km of its own is a neighbour's event: misplaced, but not false.
    """
    found, families = match_families(catalogs["lfe_detections"], planted)
    sizes, copies = planted["family"].value_counts(), families["source"].value_counts()
    copies = copies.reindex(sizes.index[sizes >= least_events], fill_value=0)
    recovered = found["event"][found["event"] >= 0].nunique()
    neighbours = 0
    if places_km is not None:
        source = found["family"].map(families.set_index("family")["source"])
        rest = np.flatnonzero((found["event"] < 0) & source.notna())
        planted_s = (to_ns(planted["time"]) - to_ns(planted["time"])[0]) * 1e-9
        ours, theirs = _pairs(found["corrected_s"].to_numpy()[rest], planted_s, 1.5)
        own = places_km[source.to_numpy()[rest][ours].astype(int)]
        near = np.linalg.norm(own - places_km[planted["family"].to_numpy()[theirs]], axis=1) < 10
        neighbours = np.unique(ours[near]).size
    return {
        "sources": copies.size,
        "found_once": int((copies == 1).sum()),
        "found_twice": int((copies > 1).sum()),
        "families": len(families),
        "false_families": int(families["source"].isna().sum()),
        "planted": len(planted),
        "detections": len(found),
        "recovered": recovered,
        "in_a_neighbour": neighbours,
        "false": len(found) - recovered - neighbours,
        "expected_false": round(kept_rows(catalogs["lfe_families"])["expected_false"].sum(), 1),
    }
