"""Does the band's lower corner decide the events' corners? (Farge et al. 2020, appendix A2)."""

from dataclasses import replace

import numpy as np
import pandas as pd

from mpiapp.base.arrays import Arrays, Ints
from mpiapp.source.selection import Limits
from mpiapp.source.survey import Survey

SHARES = (0.2, 0.5, 1.0, 1.5)
"""The lower corners that are tried, as shares of the one in use."""
COLUMNS = ("low_cut_hz", "estimator", "events", "corner_hz", "lower_hz", "upper_hz")
_NOTABLE_CHANGE = 0.2


def closest_in_time(times_ns: Ints, count: int) -> slice:
    """Return the run of `count` sorted times that is shortest, and so quickest to read again."""
    count = min(count, times_ns.size)
    first = int(np.argmin(times_ns[count - 1 :] - times_ns[: times_ns.size - count + 1]))
    return slice(first, first + count)


def with_low_cut(survey: Survey, low_hz: float) -> Survey:
    """Return a survey in another band that measures every channel: the selection is made."""
    analysis = replace(survey.analysis, band_hz=(low_hz, survey.analysis.band_hz[1]))
    limits = Limits((0.0, 1.0), np.inf, 0, survey.limits.max_distance_km)
    return replace(survey, analysis=analysis, limits=limits)


def summary(low_hz: float, measured: Arrays, selected: Arrays) -> list[tuple[object, ...]]:
    """Return COLUMNS: the quartiles over events of the median over their selected channels."""
    names = ["event", "channel", "corner_mvs_hz", "corner_mif_hz"]
    rows = pd.DataFrame({name: measured[name] for name in names}).merge(pd.DataFrame(selected))
    events = rows.groupby("event").median()
    return [
        (low_hz, name, len(events), *events[f"corner_{name}_hz"].quantile([0.5, 0.25, 0.75]))
        for name in ("mvs", "mif")
    ]


def doubts(table: pd.DataFrame, low_hz: float) -> list[str]:
    """Return a note for each estimator that follows the band when its lower corner is halved."""
    corners = table.set_index(["estimator", "low_cut_hz"])["corner_hz"]
    changes = {
        name: (corners[name, low_hz], corners[name, low_hz / 2])
        for name in table["estimator"].unique()
    }
    return [
        f"with the band's lower corner at {low_hz / 2:g} Hz, the median {name} corner goes from "
        f"{usual:.2f} to {lower:.2f} Hz: the band or the microseism decides it"
        for name, (usual, lower) in changes.items()
        if abs(lower / usual - 1) > _NOTABLE_CHANGE
    ]
