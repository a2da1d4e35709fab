"""How well [lfe] could see each zone in each hour, and time counted in hours of usual sight."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from mpiapp.base.arrays import Bools, Floats, Ints
from mpiapp.base.times import HOUR_NS, to_ns
from mpiapp.signal.rates import pooled_sensitivity
from mpiapp.store.outcome import Outcome

DIMMEST = 0.1
"""Under this sensitivity a rate is not corrected but unknown: false events would make it."""


@dataclass
class Exposure:
    """The events that each hour would show, over those of a usual hour. Hours fill whole days."""

    start_ns: int
    sensitivity: Floats

    @classmethod
    def of(cls, lfe: Outcome, families: pd.DataFrame, members: Bools) -> "Exposure":
        """Return that of some rows of `families`, each weighted by its own rate."""
        names = lfe.tables["lfe_stack_index"]["family"]
        counts = families[members].set_index("family")["detections"].reindex(names).to_numpy(float)
        hours = lfe.tables["lfe_hours"]
        pooled = pooled_sensitivity(lfe.arrays["lfe_sensitivity"], np.nan_to_num(counts + 0.01))
        return cls(int(to_ns(hours["time"])[0]), pooled)

    def in_steps(self, start_ns: int, count: int, step_ns: int) -> Floats:
        """Return the mean sensitivity in each of some steps; 0 outside the record."""
        edges_ns = start_ns - self.start_ns + step_ns * np.arange(count + 1)
        return np.diff(self._watched_ns(edges_ns, self.sensitivity)) / step_ns

    def usual_time_ns(self, times_ns: Ints) -> Ints:
        """Return times on a clock that runs as fast as the sensitivity, and stands in an outage."""
        return self._watched_ns(times_ns - self.start_ns, self._pace).astype(np.int64)

    @cached_property
    def _pace(self) -> Floats:
        return np.maximum(self.sensitivity, DIMMEST * (self.sensitivity > 0))

    @staticmethod
    def _watched_ns(after_ns: Ints, pace: Floats) -> Floats:
        total = np.append(0, np.cumsum(pace, dtype=float))
        return np.interp(after_ns / HOUR_NS, np.arange(total.size), total) * HOUR_NS
