"""Long-period records of whole days, read from the archive once and then kept under work/."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cache

import numpy as np

from mpiapp.base.arrays import Arrays, Floats, Ints
from mpiapp.base.times import SECOND_NS
from mpiapp.io.network import Day
from mpiapp.io.remarks import as_problems
from mpiapp.io.traces import Processing
from mpiapp.signal.clock import Clock
from mpiapp.workflow.job import Job

_STAGE = "vlf/records"
# Halos come in steps, so that a small change of the windows does not mean reading again.
_HALO_STEP_S = 1800


@dataclass
class Stretch:
    """Records [station, ZNE, sample] on the absolute time grid, with NaN in gaps."""

    first_sample: int
    data: Floats
    problems: Collection[str] = ()
    nulls: Floats | None = None
    """The like records at other times; see `tensors.invert`."""

    def cut(self, start: int, stop: int) -> Floats:
        """Return the absolute samples from `start` to before `stop`."""
        return self.data[..., start - self.first_sample : stop - self.first_sample]

    def thinned(self, samples: Ints, start: int, stop: int, step: int) -> Floats:
        """Return [one of `samples`, station, ZNE, every `step`-th sample] counted from each."""
        columns = samples[:, None] + np.arange(start, stop, step) - self.first_sample
        return np.moveaxis(self.data[..., columns], -2, 0)


class DayRecords:
    """The days of an archive, each with a halo of at least `halo_s`."""

    def __init__(self, job: Job, processing: Processing, halo_s: float) -> None:
        self._network, self._checkpoints = job.subject.network, job.work.checkpoints
        self._processing = processing
        self._halo_ns = int(np.ceil(halo_s / _HALO_STEP_S)) * _HALO_STEP_S * SECOND_NS
        self.days = job.subject.network.days()
        self.key = cache(self._key)

    def read(self, day: Day) -> Stretch:
        """Return one day."""

        def from_archive() -> Arrays:
            record = self._network.read(*self._span(day), self._processing)
            self._network.one_sensor_a_place(record)
            samples = {"first_sample": np.array(record.first_sample), "data": record.with_nan()}
            return samples | as_problems(record.problems)

        saved = self._checkpoints.load_or_compute(_STAGE, day.name, self.key(day), from_archive)
        return Stretch(int(saved["first_sample"]), saved["data"], saved["problems"].tolist())

    def _key(self, day: Day) -> str:
        return self._network.fingerprint(*self._span(day), self._processing)

    def _span(self, day: Day) -> tuple[int, int]:
        return day.start_ns - self._halo_ns, day.end_ns + self._halo_ns


def nearest_samples(times_ns: Ints, rate_hz: float) -> Ints:
    """Return the samples of the absolute grid that are nearest to some times."""
    clock, half_ns = Clock(rate_hz), round(SECOND_NS / rate_hz / 2)
    return np.array([clock.sample_from(time_ns - half_ns) for time_ns in times_ns], np.int64)
