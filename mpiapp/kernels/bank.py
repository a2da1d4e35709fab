"""Templates as the matched filter takes them, and the peaks that it gives back."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mpiapp.base.arrays import Bools, Floats, Ints


class Bank(NamedTuple):
    """Templates of one length. Each slot of a template is one channel's window."""

    windows: Floats
    """float32 [template, slot, sample], each of unit norm."""
    channels: Ints
    """int64 [template, slot]: the row of the data; -1 for an unused slot."""
    moveouts: Ints
    """int64 [template, slot]: samples from the template's time to the window's start, >= 0."""

    @classmethod
    def of(cls, windows: Floats, channels: Ints, moveouts: Ints) -> "Bank":
        """Return the bank of raw windows. A window of zeros becomes an unused slot."""
        windows = np.asarray(windows, float)
        peaks = np.abs(windows).max(axis=-1, keepdims=True, initial=0)
        used = (peaks[..., 0] > 0) & (channels >= 0)
        windows = windows / np.where(peaks > 0, peaks, 1)
        windows /= np.maximum(np.linalg.norm(windows, axis=-1, keepdims=True), 1)
        return cls(
            np.ascontiguousarray(windows, np.float32),
            np.ascontiguousarray(np.where(used, channels, -1), np.int64),
            np.ascontiguousarray(np.where(used, moveouts, 0), np.int64),
        )

    def take(self, rows: Ints | slice) -> "Bank":
        """Return some of the templates."""
        return Bank(*(np.ascontiguousarray(part[rows]) for part in self))

    def earliest(self) -> Ints:
        """Return each template's smallest moveout among its used slots."""
        latest = self.moveouts.max(axis=1, keepdims=True, initial=0)
        return np.where(self.channels >= 0, self.moveouts, latest).min(axis=1)

    def needed(self, min_channels: int) -> Ints:
        """Return the fewest live windows at which each template has a score."""
        return np.maximum(1, np.minimum(min_channels, (self.channels >= 0).sum(axis=1)))


class Search(NamedTuple):
    """What all templates of one call of `find_peaks` share."""

    data: Floats
    live: Bools
    floor: float
    min_channels: int
    band: tuple[float, float] | None
    memory_bytes: int
    device: str = "cpu"


@dataclass
class Peaks:
    """Local maxima of the score: the correlation sum over the root of the live channels."""

    template: Ints
    sample: Ints
    fraction: Floats
    """Where the parabola through the peak has its top, in samples after `sample`."""
    score: Floats
    rms: Floats
    """[template]: the RMS of the score over the samples that have enough live channels."""

    @classmethod
    def above(cls, rows: Floats, floor: float, rms: Floats) -> "Peaks":
        """Return, in order, the rows (template, sample, fraction, score) above `floor` x RMS."""
        rows = rows[rows[:, 3] > floor * rms[rows[:, 0].astype(int)]]
        template, sample, fraction, score = rows[np.lexsort((rows[:, 1], rows[:, 0]))].T
        return cls(template.astype(np.int64), sample.astype(np.int64), fraction, score, rms)


def live_windows(valid: Bools, width: int) -> Bools:
    """Return [channel, sample]: whether the `width` samples from there on are all valid."""
    live = valid.copy()
    live[:, max(0, valid.shape[1] - width + 1) :] = False
    for row, mask in zip(live, valid, strict=True):
        for gap in np.flatnonzero(mask[:-1] > mask[1:]) + 1:
            row[max(0, gap - width + 1) : gap] = False
    return live
