"""Fit one transient of the positions: slip of either sense, a step, or a common mode."""

from dataclasses import dataclass

import numpy as np

from mpiapp.base.arrays import Bools, Floats
from mpiapp.geodesy.correlation import level_across_gaps, slip_history, station_weights
from mpiapp.geodesy.events import Event, sizes
from mpiapp.geodesy.history import History, fit_history, fit_variogram
from mpiapp.geodesy.location import (
    Sources,
    central_patch,
    location_error_km,
    magnitude_spread,
    weigh_sources,
)
from mpiapp.geodesy.offsets import OffsetNoise, fit_slip
from mpiapp.geodesy.settings import GeodesySettings
from mpiapp.geodesy.stack import SHORTEST_DAYS, Ramp
from mpiapp.signal.statistics import known_mean

COMMON, STEP = "common to the network", "a step"

_LEAST_COVERAGE = 0.5
_FEWEST_DAYS = 6
# The share of the moment and of the duration that a uniform square and eq. 1 miss without noise.
_SHAPE_ERROR = 0.1
# In chi-square. Slip is the best of thousands of sources, so it must win by a margin.
_COMMON_STANDS_OUT = 9.0
_SLIP_MARGIN = 6.0
_OTHER_SENSE_MARGIN = 5.0


@dataclass(frozen=True)
class Seed:
    """Where a fit starts."""

    middle_day: float
    duration_days: float
    sense: int
    """1 for slip as configured, -1 for the reverse."""
    source_mm: Floats
    """[station, component]: offsets of any size."""


@dataclass(frozen=True)
class Transient(Seed):
    """A fit. Its event is described as slip in its own sense, whatever explains it best."""

    event: Event
    ratio: float
    """The size over its error."""
    rival: str
    """COMMON or STEP if that explains it better than slow slip does; else empty."""
    motion_mm: Floats
    """[station, component]: the offsets to subtract."""

    def at(self, day: Floats) -> Floats:
        """Return the displacements [station, component, day]."""
        return self.motion_mm[..., None] * slip_history(day - self.middle_day, self.duration_days)


def bridged(mm: Floats) -> Floats:
    """Return positions whose gaps hold the station's level plus the network's noise of that day."""
    known = np.isfinite(mm[:, 0] + mm[:, 1])
    if known.all():
        return mm
    level = level_across_gaps(mm, known)
    return np.where(known[:, None], mm, level + np.nan_to_num(known_mean(mm - level, axis=0)))


def half_window_days(settings: GeodesySettings) -> int:
    """Return how many days on each side of a transient are fitted."""
    return max(settings.longest_days, settings.template_days) + settings.template_days // 2


@dataclass(frozen=True)
class Fitter:
    """Fits transients in the noise of a record from which the known ones have been taken."""

    sources: Sources
    noise: OffsetNoise
    settings: GeodesySettings
    quiet_mm: Floats
    """That record, bridged."""
    known: Bools
    """[station, day] of that record."""

    def fit(
        self,
        mm: Floats,
        seed: Seed,
        parts: tuple[Transient, ...] = (),
        passes: int = 2,
        patch: int | None = None,
        held: bool = False,
    ) -> Transient | None:
        """Fit the positions, with `parts` put back into them; None if nothing rises there.

        Each pass fits the history of a stack for the source, then the source to the offsets.
        A `patch` fixes the place, and `held` the seed's time and duration.
        """
        half = half_window_days(self.settings)
        first = max(round(seed.middle_day) - half, 0)
        window = mm[..., first : round(seed.middle_day) + half + 1]
        known = np.isfinite(window[:, 0] + window[:, 1])
        day = first + np.arange(known.shape[1])
        window = bridged(window) + sum(part.at(day) for part in parts)
        trust, found = np.ones(seed.source_mm.shape), None
        for number in range(passes):
            seed = found or seed
            precision = self._coverage(known, day - seed.middle_day, seed.duration_days)
            stacked = self._stack(window, known, first, seed, precision[:, None] * trust, held)
            if stacked is None:
                return None
            history, stack, offset_mm, noise = stacked
            senses = (seed.sense,) if parts or number else (seed.sense, -seed.sense)
            weighed = [weigh_sources(self.sources, s * offset_mm, precision, noise) for s in senses]
            other = int(weighed[-1][0].max() > weighed[0][0].max() + _OTHER_SENSE_MARGIN)
            posterior, trust = weighed[other]
            offsets = _Offsets(offset_mm, precision[:, None] * trust, noise, senses[other])
            found = self._describe(history, offsets, posterior, stack, first, patch)
        return found

    def _coverage(self, known: Bools, lag_days: Floats, duration_days: float) -> Floats:
        """Return each station's share of the days on its worse side; 0 if that is too little."""
        near = np.abs(lag_days) <= duration_days / 2 + self.settings.template_days / 3
        near &= known.any(axis=0)
        sides = near & (lag_days < 0), near & (lag_days > 0)
        share = np.min([known[:, side].sum(axis=1) / max(side.sum(), 1) for side in sides], axis=0)
        return np.where(share >= _LEAST_COVERAGE, share, 0)

    def _stack(
        self, window: Floats, known: Bools, first: int, seed: Seed, trust: Floats, held: bool
    ) -> tuple[History, Floats, Floats, OffsetNoise] | None:
        """Return the history, its stack, the stations' offsets, and the noise of those."""
        weights = trust / self.noise.station_mm**2
        stacking = self.noise.whiten(seed.source_mm[..., None], weights[..., None])[..., 0]
        power = np.sum(stacking * seed.source_mm)
        if not power > 0:
            return None
        stacking /= power
        share = np.abs(stacking).sum(axis=1) / np.abs(stacking).sum()
        days = np.flatnonzero(share @ known >= _LEAST_COVERAGE)
        if days.size < _FEWEST_DAYS:
            return None
        quiet = np.tensordot(stacking, self.quiet_mm, 2)
        variogram = fit_variogram(np.where(share @ self.known >= 0.75, quiet, np.nan))
        stack = np.full(known.shape[1], np.nan)
        stack[days] = np.tensordot(stacking, window[..., days], 2)
        template, longest = self.settings.template_days, self.settings.longest_days
        middles = round(seed.middle_day) + np.linspace(-template / 3, template / 3, 21)
        trials = middles, np.geomspace(1, longest, 20)
        if held:
            trials = np.array([seed.middle_day]), np.array([seed.duration_days])
        history = fit_history(first + days, stack[days], variogram, *trials, template // 2)
        if history.size <= 0:
            return None
        # The stack's own noise includes what neighbouring stations share.
        scale = history.size_error * np.sqrt(power)
        noise = OffsetNoise(scale * self.noise.station_mm, scale * self.noise.common_mm)
        return history, stack / history.size, window[..., days] @ history.weights, noise

    def _describe(
        self,
        history: History,
        offsets: "_Offsets",
        posterior: Floats,
        stack: Floats,
        first: int,
        patch: int | None,
    ) -> Transient:
        sources, sense = self.sources, offsets.sense
        centre = central_patch(sources, posterior) if patch is None else patch
        likeliest = sources.responses[np.unravel_index(posterior.argmax(), posterior.shape)]
        slip_mm, error_mm = offsets.fit(np.vstack([sources.responses[:, centre], likeliest[None]]))
        source_mm = sense * max(slip_mm[-1], 1e-3 * error_mm[-1]) * likeliest.astype(float)
        ratio, slip_mm = slip_mm[-1] / error_mm[-1], np.where(slip_mm > 0, slip_mm, np.nan)[:-1]
        area, magnitudes = sizes(
            sources, centre, int(posterior[:, centre].argmax()), slip_mm, self.settings
        )
        seen = np.any(offsets.trust, axis=1)[:, None]
        common_mm, common_gain = offsets.common()
        rival, motion_mm = "", source_mm
        if common_gain > max(_COMMON_STANDS_OUT, ratio**2 - _SLIP_MARGIN):
            source_mm = motion_mm = np.broadcast_to(common_mm, source_mm.shape)
            rival, ratio = COMMON, np.sqrt(common_gain)
        if history.is_step:
            rival, motion_mm = rival or STEP, np.where(seen, offsets.mm, source_mm)
        cut = np.abs(station_weights(source_mm * seen, self.settings.station_cut))
        size_mm = np.sum(cut * np.abs(source_mm)) / max(cut.sum(), 1e-30)
        share = np.hypot(history.size_error, history.size_spread) / history.size
        spread = magnitude_spread(sources, posterior, *offsets.of_all(sources), (area, centre))
        event = Event(
            centre,
            area,
            _drawn_ramp(history, size_mm * stack, first, size_mm),
            slip_mm,
            magnitudes,
            np.where(seen, offsets.mm, np.nan),
            location_error_km(sources, posterior, centre),
            first,
            size_mm * stack,
            float(np.hypot(history.duration_error_days, _SHAPE_ERROR * history.duration_days)),
            float(np.hypot(spread, np.hypot(share, _SHAPE_ERROR) / (1.5 * np.log(10)))),
        )
        timing = history.middle_day, history.duration_days
        return Transient(*timing, sense, source_mm, event, float(ratio), rival, motion_mm)


@dataclass(frozen=True)
class _Offsets:
    """The stations' offsets for one history."""

    mm: Floats
    trust: Floats
    noise: OffsetNoise
    sense: int

    def fit(self, responses: Floats) -> tuple[Floats, Floats]:
        weights = self.trust / self.noise.station_mm**2
        return fit_slip(responses, self.sense * self.mm, weights, self.noise)

    def of_all(self, sources: Sources) -> tuple[Floats, Floats]:
        return self.fit(sources.responses.reshape(-1, *self.mm.shape))

    def common(self) -> tuple[Floats, float]:
        """Return the motion of the network as one, and the chi-square that it explains."""
        weights = self.trust / self.noise.station_mm**2
        total = np.maximum(weights.sum(axis=0), 1e-30)
        mean_mm = (weights * self.mm).sum(axis=0) / total
        return mean_mm, float(np.sum(mean_mm**2 / (self.noise.common_mm**2 + 1 / total)))


def _drawn_ramp(history: History, stack_mm: Floats, first: int, size_mm: float) -> Ramp:
    """Return the ramp on the straight line that the rest of the stack follows."""
    day = np.flatnonzero(np.isfinite(stack_mm))
    lag, duration = first + day - history.middle_day, max(history.duration_days, SHORTEST_DAYS)
    outside = lag - np.clip(lag, -duration / 2, duration / 2)
    slope, level = np.polyfit(outside, stack_mm[day] - size_mm * slip_history(lag, duration), 1)
    terms = np.array([level, size_mm, slope, slope])
    return Ramp(history.middle_day, round(duration, 1), stack_mm.size, terms)
