"""Locate stacks with the P+S network response (Frank et al. 2014, section 3.6)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mpiapp.base.arrays import Arrays, Floats, Ints
from mpiapp.earth.geometry import KM_PER_DEGREE
from mpiapp.earth.grid import Grid
from mpiapp.kernels.beam import Beamformer
from mpiapp.kernels.threads import thread_map
from mpiapp.lfe import features

ERROR_COLUMNS = ("north_error_km", "east_error_km", "depth_error_km")
_NODES_AT_ONCE = 1 << 16


def relative_moveouts(tables_s: list[Floats], rate_hz: float) -> Ints:
    """Return [node, trace] samples after each node's first arrival, for times [node, station]."""
    longest = max(table.max(initial=0) for table in tables_s) * rate_hz
    moveouts = np.empty(
        (len(tables_s[0]), sum(t.shape[1] for t in tables_s)),
        np.int16 if longest < 32_000 else np.int32,
    )
    for first in range(0, len(moveouts), _NODES_AT_ONCE):
        times = np.hstack([table[first : first + _NODES_AT_ONCE] for table in tables_s])
        moveouts[first : first + _NODES_AT_ONCE] = np.rint(
            (times - times.min(axis=1, keepdims=True)) * rate_hz
        )
    return moveouts


@dataclass
class Locator:
    """Eq. 10 on a grid, with travel times [node, station]."""

    grid: Grid
    p_s: Floats
    s_s: Floats
    rate_hz: float
    feature: str
    blurred: bool
    """Whether the filter smears pulses back in time; their envelope then gives the origin time."""
    onset_samples: tuple[int, int]
    uncertainty_drop: float

    @cached_property
    def _beam(self) -> Beamformer:
        return Beamformer(relative_moveouts([self.p_s, self.s_s], self.rate_hz))

    def locate(self, stacks: Floats, early: int = 0, errors: bool = True) -> Arrays:
        """Return node (-1 for an empty stack), origin_s after the stack's start, and the errors.

        `stacks` is [family, station, ZNE, sample]. The first P may come `early` samples before it.
        """
        if len(stacks):
            _ = self._beam
        rows = np.array(
            thread_map(lambda stack: self._locate(stack, early, errors), stacks)
        ).reshape(-1, 5)
        return {
            "node": rows[:, 0].astype(np.int64),
            "origin_s": rows[:, 1],
            "errors_km": rows[:, 2:],
        }

    def _locate(self, stack: Floats, early: int, errors: bool) -> list[float]:
        if not stack.any():
            return [-1, 0, np.nan, np.nan, np.nan]
        length = stack.shape[-1]
        rows = np.zeros((2 * len(stack), early + length + self._beam.latest), np.float32)
        sizes, onsets = stack_sizes(stack, self.feature == "envelope"), self.feature == "onset"
        rows[:, early : early + length] = (
            features.onset(sizes, *self.onset_samples) if onsets else sizes
        )
        (value,), (sample,), (node,) = self._beam.scan(rows, early + length)
        spread_km = [np.nan] * 3
        if errors:
            height = max(value - rows.sum(dtype=float) / length, 0)
            near = self._beam.nodes_above(rows, value - self.uncertainty_drop * height)
            spread_km = self._spread_km(node, near)
        if onsets and self.blurred:
            rows[:, early : early + length] = sizes
            sample += self._delay_of_peak(rows, sample, node)
        origin_s = (sample - early) / self.rate_hz - float(self.p_s[node].min())
        return [node, origin_s, *spread_km]

    def _delay_of_peak(self, energy: Floats, onset: int, node: int) -> int:
        """Return how many samples after the onset, within a few periods, the energy peaks."""
        moveouts = relative_moveouts([self.p_s[[node]], self.s_s[[node]]], self.rate_hz)
        short = self.onset_samples[0]
        samples = onset + moveouts.T + np.arange(-short, 4 * short)
        beam = np.take_along_axis(energy, np.clip(samples, 0, energy.shape[1] - 1), axis=1).sum(
            axis=0
        )
        return int(np.convolve(beam, np.hanning(2 * short + 1), "valid").argmax())

    def _spread_km(self, best: int, nodes: Ints) -> list[float]:
        """Return the RMS offset of nodes from the best along each axis, each filling its cell."""
        axes = self.grid.latitude, self.grid.longitude, self.grid.depth_km
        centre, places = (
            np.unravel_index(best, self.grid.shape),
            np.unravel_index(nodes, self.grid.shape),
        )
        km = KM_PER_DEGREE, KM_PER_DEGREE * np.cos(np.radians(axes[0][centre[0]])), 1.0
        return [
            scale * np.ptp(axis[:2]) * np.sqrt(np.mean((place - at) ** 2.0) + 1 / 12)
            for axis, at, place, scale in zip(axes, centre, places, km, strict=True)
        ]


def stack_sizes(stack: Floats, envelopes: bool) -> Floats:
    """Return the energy or envelope for P at each station, then for S; channels have unit RMS."""
    present = np.count_nonzero(stack, axis=-1)
    rms = np.sqrt(np.einsum("scn,scn->sc", stack, stack, dtype=float) / np.maximum(present, 1))
    traces = stack / np.where(rms > 0, rms, 1).astype(np.float32)[..., None]
    sizes = features.envelope(traces) if envelopes else traces * traces
    weights = np.zeros((2, *rms.shape), np.float32)
    for station, levels in enumerate(rms.tolist()):
        for row, phase in enumerate("PS"):
            used = features.components_for(phase, "NE", levels)
            weights[row, station, used] = 1 / max(1, len(used))
    return np.einsum("psc,scn->psn", weights, sizes).reshape(2 * len(stack), -1)
