"""Locate a stack between the nodes, from its onsets, with errors that allow for a wrong model."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d

from mpiapp.base.arrays import Arrays, Floats, Ints, join_rows
from mpiapp.earth.geometry import KM_PER_DEGREE
from mpiapp.earth.grid import Grid
from mpiapp.kernels.beam import Beamformer
from mpiapp.kernels.threads import thread_map
from mpiapp.lfe import features, lattice
from mpiapp.lfe.location import relative_moveouts, stack_sizes
from mpiapp.lfe.patterns import smoothed

_PATH_ERROR, _SPEED_ERROR, _S_SPEED_ERROR, _SIDE_ERROR = 0.02, 0.03, 0.02, 0.02
"""What a 1-D model misses, as shares of a travel time: of one path, of all, of all S waves, and of
the paths to one side. The last moves a source and leaves no residual to show it."""
_P_WEIGHT = 0.5
_WATER_LEVEL = 0.01
_LEAST_ONSET = 0.9
_PEAK_OF_NOISE, _LEAST_OF_WAVE = 2.5, 4.0
"""A stack's highest energy over its median: what noise often reaches, and what it hardly does."""
_MOST_NODES, _BOX, _RESAMPLINGS = 20_000, 11, 48


class Picks(NamedTuple):
    """Rows count P at each station, and then S."""

    rows: Ints
    times_s: Floats
    errors_s: Floats


@dataclass
class PickLocator:
    """Travel times are [node, station]. A place is in nodes along each axis, and may be between."""

    grid: Grid
    p_s: Floats
    s_s: Floats
    rate_hz: float
    blurred: bool
    onset_samples: tuple[int, int]

    @cached_property
    def _coarse(self) -> tuple[Ints, Floats, Floats, int, Beamformer]:
        """Strides, places and times of a coarse lattice; the samples that it resolves; its beam."""
        step_s = self.onset_samples[0] / self.rate_hz
        while True:
            strides = lattice.strides_for(self.grid, self.s_s, step_s)
            if (nodes := lattice.coarse_nodes(self.grid, strides)).size <= _MOST_NODES:
                break
            step_s *= 1.15
        times_s = np.hstack([self.p_s[nodes], self.s_s[nodes]])
        step = max(1, round(step_s * self.rate_hz / 3))
        places = np.column_stack(np.unravel_index(nodes, self.grid.shape)).astype(float)
        beam = Beamformer(relative_moveouts([times_s], self.rate_hz / step))
        return strides, places, times_s, step, beam

    def times_s(self, axes: list[Floats]) -> Floats:
        """Return [point, P at each station and then S] for all combinations along the axes."""
        return np.hstack([lattice.box_times(self.grid, t, axes) for t in (self.p_s, self.s_s)])

    def locate(self, stacks: Floats, early: int = 0, errors: bool = True) -> Arrays:
        """Return what `Locator.locate` does, and place, resolved (the depth) and from_one_place."""
        if len(stacks):
            _ = self._coarse
        empty = {name: column[:0] for name, column in _row(-1).items()}
        return join_rows([empty, *thread_map(lambda s: self._locate(s, early, errors), stacks)])

    def _locate(self, stack: Floats, early: int, errors: bool) -> Arrays:
        if not stack.any():
            return _row(-1)
        sizes = stack_sizes(stack, False)
        # Else a stack with no noise would have its onsets wherever the filter starts to ring.
        water = np.float32(_WATER_LEVEL) * sizes.max(axis=1, keepdims=True) * (sizes > 0)
        onsets = features.onset(sizes + water, *self.onset_samples)
        energy = smoothed(sizes, self.onset_samples[0])
        place, travel_s, origin_s = self._first_guess(onsets, energy + water, early)
        for reach in (2.0, 1.0):
            picks = self._pick(onsets, energy, origin_s, travel_s, reach)
            if picks.rows.size < 2:
                break
            place, travel_s, origin_s, weights = self._fit(picks, place, travel_s, origin_s)
        spread = np.full(3, np.nan)
        if errors:
            whole = np.array(self.grid.shape) / np.sqrt(3)
            spread = self._spread(picks, weights, place, travel_s) if picks.rows.size > 1 else whole
        if self.blurred:
            origin_s += self._delay_of_peak_s(energy, origin_s + travel_s)
        levels = self.grid.shape[2] - 1
        node = int(np.ravel_multi_index(np.round(place).astype(int), self.grid.shape))
        resolved = bool(0.5 < place[2] < levels - 0.5 and spread[2] < levels / 4)
        one_place = self._is_from_one_place(energy, origin_s, travel_s)
        return _row(node, origin_s, place, spread * self._km_a_node(place), resolved, one_place)

    def _first_guess(
        self, onsets: Floats, energy: Floats, early: int
    ) -> tuple[Floats, Floats, float]:
        """Beam the onsets, and for S the energy behind them, lest an emergent S be taken for P."""
        _, places, times_s, step, beam = self._coarse
        stations, short = len(onsets) // 2, self.onset_samples[0]
        usual = np.maximum(np.median(energy[stations:], axis=1, keepdims=True), 1e-30)
        behind = np.log(np.maximum(smoothed(energy[stations:], 2 * short) / usual, 1))
        rows = maximum_filter1d(onsets, 2 * step + 1)
        rows[:stations] *= _P_WEIGHT
        rows[stations:, : -2 * short] += behind[:, 2 * short :]
        rows = rows[:, ::step]
        rows = np.pad(rows, ((0, 0), (early // step, beam.latest)))
        _, (sample,), (node,) = beam.scan(rows, rows.shape[1] - beam.latest)
        origin_s = (sample - early // step) * step / self.rate_hz - float(times_s[node].min())
        return places[node], times_s[node], origin_s

    def _pick(
        self, onsets: Floats, energy: Floats, origin_s: float, travel_s: Floats, reach: float
    ) -> Picks:
        """Return the clear onsets near the predicted arrivals. A slow rise makes one uncertain."""
        short_s = self.onset_samples[0] / self.rate_hz
        step_s = self._coarse[3] / self.rate_hz
        within_s = short_s + reach * (step_s + 2 * _PATH_ERROR * travel_s[:, None])
        late_s = np.arange(onsets.shape[1]) / self.rate_hz - origin_s - travel_s[:, None]
        samples = np.argmax(onsets * np.maximum(1 - 0.5 * (late_s / within_s) ** 4, 0), axis=1)
        heights = onsets[np.arange(len(onsets)), samples]
        rows = np.flatnonzero(heights > _LEAST_ONSET)
        own_s = short_s * (0.15 + 2 * np.exp(_LEAST_ONSET - heights[rows]) ** 2)
        short, long = self.onset_samples
        around = np.clip(samples[rows, None] + np.arange(long), 0, energy.shape[1] - 1)
        after = np.take_along_axis(energy[rows], around, 1)
        rise = np.argmax(after >= 0.8 * after.max(axis=1, keepdims=True), axis=1)
        rise_s = np.maximum(rise - short / 2, 0) / self.rate_hz
        errors_s = np.sqrt(own_s**2 + rise_s**2 + (_PATH_ERROR * travel_s[rows]) ** 2)
        return Picks(rows, samples[rows] / self.rate_hz, errors_s)

    def _fit(
        self, picks: Picks, place: Floats, travel_s: Floats, origin_s: float
    ) -> tuple[Floats, Floats, float, Floats]:
        """Return place, travel times, origin and the picks' weights, by ever smaller boxes."""
        half = 2.0 * self._coarse[0]
        late_s = picks.times_s - travel_s[picks.rows] - origin_s
        weights = 1 / (picks.errors_s**2 + late_s**2 / 4)
        for _ in range(5):
            axes = self._axes(place - half, place + half, 7)
            times_s = self.times_s(axes)
            residuals = picks.times_s - times_s[:, picks.rows]
            origins_s = np.sum(residuals * weights, axis=1) / weights.sum()
            residuals -= origins_s[:, None]
            points = lattice.box_points(axes)
            # Where the picks do not decide, stay.
            moved = 1e-6 * np.abs(points - place).sum(axis=1)
            best = np.argmin(np.sum(residuals**2 * weights, axis=1) + moved)
            inside = np.abs(points[best] - place) < 0.99 * half
            place, half = points[best], np.where(inside.all(), half / 2.5, half)
            # Student's t with four degrees of freedom: a wrong pick loses its say.
            weights = 1.25 / (picks.errors_s**2 + residuals[best] ** 2 / 4)
        return place, times_s[best], float(origins_s[best]), weights

    def _spread(self, picks: Picks, weights: Floats, place: Floats, travel_s: Floats) -> Floats:
        """Return the RMS distance in nodes, along each axis, of the places that fit as well.

        It is the larger of two: under the errors of picks and model, and with stations resampled.
        """
        strides, points, times_s, _, _ = self._coarse
        own_s, stations = travel_s[picks.rows].astype(float), self.p_s.shape[1]
        late_s = picks.times_s - own_s
        late_s -= np.average(late_s, weights=weights)
        worse = max(1.0, np.sum(weights * late_s**2) / max(1, late_s.size - 4))
        sideways = (
            np.diff(self.times_s(self._across(place, axis))[:, picks.rows], axis=0)[0]
            for axis in (0, 1)
        )
        shared = np.stack(
            [
                np.full(own_s.size, own_s.max()),
                _SPEED_ERROR * own_s,
                _S_SPEED_ERROR * own_s * (picks.rows >= stations),
                *(_SIDE_ERROR * own_s * s / max(np.abs(s).max(), 1e-9) for s in sideways),
            ]
        )
        whiten = np.linalg.inv(np.linalg.cholesky(np.diag(worse / weights) + shared.T @ shared))

        def misfits(times_s: Floats) -> Floats:
            residuals = (times_s[:, picks.rows] - own_s) @ whiten.T
            return np.einsum("pk,pk->p", residuals, residuals)

        for _ in range(2):
            near = np.vstack([points[misfits(times_s) < 16], place])
            axes = self._axes(near.min(axis=0) - strides, near.max(axis=0) + strides, _BOX)
            points, times_s = lattice.box_points(axes), self.times_s(axes)
            strides = np.array([np.ptp(axis) / (_BOX - 1) for axis in axes])
        chances = np.exp(-0.5 * np.minimum(misfits(times_s), 1000))
        squares = (points - place) ** 2
        rng = np.random.default_rng(0)
        sites, site = np.unique(picks.rows % stations, return_inverse=True)
        drawn = rng.multinomial(sites.size, np.full(sites.size, 1 / sites.size), _RESAMPLINGS)
        trials, residuals = (drawn[:, site] * weights).T, picks.times_s - times_s[:, picks.rows]
        residuals -= residuals.mean(axis=1, keepdims=True)
        resampled = residuals**2 @ trials - (residuals @ trials) ** 2 / trials.sum(axis=0)
        variances = np.maximum(
            np.average(squares, axis=0, weights=chances), squares[resampled.argmin(axis=0)].mean(0)
        )
        return np.sqrt(variances)

    def _across(self, place: Floats, axis: int) -> list[Floats]:
        """Return the axes of two points, a node apart along one axis."""
        ends = np.clip(place[axis] + np.array([-0.5, 0.5]), 0, self.grid.shape[axis] - 1)
        return [ends if number == axis else place[[number]] for number in range(3)]

    def _axes(self, low: Floats, high: Floats, count: int) -> list[Floats]:
        last = np.array(self.grid.shape) - 1
        ends = zip(np.clip(low, 0, last), np.clip(high, 0, last), strict=True)
        return [np.unique(np.linspace(first, stop, count)) for first, stop in ends]

    def _km_a_node(self, place: Floats) -> Floats:
        grid = self.grid
        east_km = KM_PER_DEGREE * np.cos(np.radians(grid.latitude[round(place[0])]))
        steps = [np.ptp(axis[:2]) for axis in (grid.latitude, grid.longitude, grid.depth_km)]
        return np.array([KM_PER_DEGREE, east_km, 1]) * steps

    def _delay_of_peak_s(self, energy: Floats, onsets_s: Floats) -> float:
        """Return how long after the onsets the energy peaks: that is where a blurred pulse lies."""
        short = self.onset_samples[0]
        delays = np.arange(-short, 4 * short)
        samples = np.round(onsets_s * self.rate_hz).astype(int)[:, None] + delays
        beam = np.take_along_axis(energy, np.clip(samples, 0, energy.shape[1] - 1), 1).sum(axis=0)
        return float(delays[beam.argmax()] / self.rate_hz)

    def _is_from_one_place(self, energy: Floats, origin_s: float, travel_s: Floats) -> bool:
        """Return whether three stations, and most of the clear waves, come when the place says."""
        energy = energy.reshape(2, -1, energy.shape[1]).mean(axis=0)
        noise = np.maximum(_PEAK_OF_NOISE * np.median(energy, axis=1), 1e-30)
        clear = np.log(np.maximum(energy.max(axis=1) / noise, 1)) ** 2
        after_s = energy.argmax(axis=1) / self.rate_hz - origin_s
        p_s, s_s = travel_s.reshape(2, -1)
        slack_s = 2 * self.onset_samples[0] / self.rate_hz + 4 * _PATH_ERROR * s_s
        coda_s = self.onset_samples[1] / self.rate_hz
        timely = clear * (after_s > p_s - slack_s) * (after_s < s_s + slack_s + coda_s)
        waves = np.count_nonzero(timely > np.log(_LEAST_OF_WAVE / _PEAK_OF_NOISE) ** 2)
        enough = waves >= min(3, energy.any(axis=1).sum())
        return bool(enough and timely.sum() >= clear.sum() / 2)


def _row(
    node: int,
    origin_s: float = 0.0,
    place: Floats | float = 0.0,
    errors_km: Floats | float = np.nan,
    resolved: bool = False,
    from_one_place: bool = False,
) -> Arrays:
    return {
        "node": np.array([node]),
        "origin_s": np.array([origin_s]),
        "place": np.full((1, 3), place),
        "errors_km": np.full((1, 3), errors_km),
        "resolved": np.array([resolved]),
        "from_one_place": np.array([from_one_place]),
    }
