"""What a located source does in time: its bursts, their stretches, and what their labels need."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mpiapp.base.arrays import Bools, Floats
from mpiapp.tremor import energy, labels, stretches
from mpiapp.tremor.background import SMOOTHING_S, Background, running_mean
from mpiapp.tremor.coherence import middle
from mpiapp.tremor.energy import Burst
from mpiapp.tremor.location import Location
from mpiapp.tremor.pairs import usable_channels
from mpiapp.tremor.reading import Series
from mpiapp.tremor.study import Study

MEASURES = (
    *("east_km", "north_km", "depth_km", "east_error_km", "north_error_km", "depth_error_km"),
    *("correlation", "rake_deg", "pairs", "stations", "before_s", "after_s", "offset"),
    *("peak_power", "integral", "concentration", "rise_s", "coda_s", "contrast"),
    *("apparent_speed_km_s", "plane_misfit_ratio", "nearest", "travel_s", "stretch_s"),
)
SPECTRUM_STATIONS = 3
_AXES = ("east", "north", "depth")
_PEAK_SLACK_S = 3.0
# Ten times the amplitude of the median channel is more than a site and the radiation pattern do.
_WILD_POWER = 100.0
_P_SHARE = 0.55
_ENDS_AT_TIMES_USUAL = 2.0


@dataclass(frozen=True)
class Detection:
    """One burst of one source in one window."""

    origin: int
    """A sample of the envelopes' grid, like `first`."""
    first: int
    profile: Floats
    """The power through the burst's stretch, which begins at `first`."""
    measures: dict[str, float]
    peaks: Floats
    wild: Bools
    """[station]: whether it is far louder than the others."""
    witnesses: list[tuple[int, float, Floats]]
    """The nearest stations used, each with its travel time and which components."""


@dataclass(frozen=True)
class History:
    """A source from one window's length before its window to one after, in origin time."""

    study: Study
    series: Series
    background: Background | None
    """Without one, a source has one burst, measured as in the papers."""
    window: int
    source: Location
    hidden: Bools
    """[station, sample of the window]: what stronger sources have taken."""

    @cached_property
    def times_s(self) -> Floats:
        """The travel times."""
        return self.study.volume.trace(self.source.point_km)[0]

    @cached_property
    def _lead(self) -> int:
        return int(self.study.clock.samples(self.source.weights.sum(1) @ self.times_s))

    @cached_property
    def _inside(self) -> tuple[int, int]:
        """Where the window lies in the history."""
        reach = int(self.study.clock.samples(self.study.settings.window_s))
        return reach, reach + self.study.window_samples[0]

    @property
    def _first(self) -> int:
        return self.window - self._lead - self._inside[0]

    @cached_property
    def _aligned(self) -> tuple[Floats, Floats]:
        """The power [station, ZNE, sample] of each channel, and its squared distance in m^2."""
        count, delays = sum(self._inside), np.repeat(self.times_s * self.series.rate_hz, 3)
        values = self.series.envelopes.cut(self._first, count + int(delays.max()) + 2)
        power = energy.aligned_power(values.reshape(delays.size, -1), delays, count)
        distances_m = 1e3 * self.study.volume.distances_km(self.source.point_km)
        return power.reshape(-1, 3, count), np.repeat(distances_m**2, 3).reshape(-1, 3)

    @cached_property
    def _wild(self) -> Bools:
        """[station, ZNE]: the channels that are far louder than most, as by a wrong response."""
        power, squares_m2 = self._aligned
        levels = middle(power)[..., 0] * squares_m2
        return (levels > _WILD_POWER * middle(levels.ravel())) & bool(self.background)

    @cached_property
    def _shape(self) -> Floats:
        """The median channel's power over its own usual one: no gain or glitch changes it."""
        power = self._aligned[0][self.source.weights > 0]
        return middle((power / np.maximum(middle(power), 1e-300)).T)[:, 0]

    def detections(self) -> list[Detection]:
        """Return the strongest burst in the window, and then that of each other stretch."""
        rate_hz, (low, high), (aligned, squares_m2) = (
            self.series.rate_hz,
            self._inside,
            self._aligned,
        )
        subtract, used = self.study.settings.energy.subtract_background, self.source.weights > 0
        if not self.background:
            power = energy.mean_power(
                (aligned * squares_m2[..., None])[used], self.source.weights[used]
            )
            burst = energy.find_burst(power, low, high, rate_hz, subtract)
            return [self._describe(burst, power, (burst.peak, burst.peak + 1))] if burst else []
        level, spread = self.background.at(self._first + (low + high) // 2)
        station, taken = np.nonzero(used)[0], np.zeros(low + high, bool)
        taken[low:high] = self.hidden[station].mean(0) > 0.5
        left = np.where(taken, np.nan, aligned[used])
        heard = stretches.audible(left, station, (level[used], spread[used]), rate_hz)
        sound = used & ~self._wild if (used & ~self._wild).any() else used
        powers = (aligned * squares_m2[..., None])[sound]
        powers[powers > _WILD_POWER * middle(powers.T).T] = np.nan
        # Equal weights: those of the fit grow with the signal, and would favour the loud azimuths.
        noise = subtract * (level * squares_m2)[sound]
        power = energy.mean_power(powers - noise[:, None], np.ones(noise.size))
        return [
            self._describe(burst, np.where(taken, np.nan, power), span)
            for burst, span in self._bursts(power, heard & ~taken, taken)
        ]

    def _bursts(
        self, power: Floats, heard: Bools, taken: Bools
    ) -> list[tuple[Burst, tuple[int, int]]]:
        rate_hz, (low, high) = self.series.rate_hz, self._inside
        free = np.where(taken, 0, np.nan_to_num(power))
        spans = np.clip(stretches.find_stretches(free, heard, rate_hz), low, high)
        strongest = low + int(free[low:high].argmax())
        holds = (spans[:, 0] <= strongest) & (strongest < spans[:, 1])
        chosen = spans[holds].tolist() or [[strongest, strongest + 1]]
        chosen += spans[~holds & (spans[:, 1] > spans[:, 0])].tolist()
        found: dict[int, tuple[Burst, tuple[int, int]]] = {}
        for first, stop in chosen:
            peak = first + int(free[first:stop].argmax())
            burst = energy.find_burst(power, peak, peak + 1, rate_hz, subtract_background=False)
            # What leads uphill into a stronger source is its flank or its coda.
            if burst and not taken[burst.peak]:
                span = min(first, int(np.ceil(burst.start))), max(stop, int(burst.end) + 1)
                found.setdefault(burst.peak, (burst, span))
        return list(found.values())

    def _describe(self, burst: Burst, power: Floats, span: tuple[int, int]) -> Detection:
        study, source, times_s = self.study, self.source, self.times_s
        rate_hz, (low, high), origin = self.series.rate_hz, self._inside, self._first + burst.peak
        used = source.weights > 0
        by_distance = np.argsort(study.volume.distances_km(source.point_km), kind="stable")
        nearest = [int(s) for s in by_distance if used[s].any()]
        around = self.series.envelopes.cut(origin + self._lead - low // 2, low)
        heard = usable_channels(around, study.settings.components == "vertical")
        # One station of each mini-array, whether the locator could use it or not.
        listeners = [s for s in by_distance if heard[s].any() and study.links.site[s] == s]
        speed_km_s, misfit_ratio = labels.plane_wave(
            np.array([around[s, heard[s]].mean(0) for s in listeners]).reshape(-1, low),
            study.volume.stations_km[listeners, :2],
            times_s[listeners],
            rate_hz,
            study.settings.min_correlation,
        )
        slack = _PEAK_SLACK_S * rate_hz
        during = np.arange(int(burst.start - slack), int(burst.end + slack) + 1)
        arrivals = self._first - self.series.peaks.first_sample + study.clock.samples(times_s)
        peaks = np.take_along_axis(self.series.peaks.values, arrivals[:, None, None] + during, 2)
        rise_s, coda_s = labels.rise_and_coda(self._shape, burst.peak, rate_hz)
        measures = {
            **{f"{axis}_km": km for axis, km in zip(_AXES, source.point_km, strict=True)},
            **{f"{axis}_error_km": km for axis, km in zip(_AXES, source.error_km, strict=True)},
            **{
                name: getattr(source, name)
                for name in ("correlation", "rake_deg", "pairs", "stations")
            },
            **{name: getattr(burst, name) for name in ("peak_power", "integral", "concentration")},
            "before_s": (burst.peak - burst.start) / rate_hz,
            "after_s": (burst.end - burst.peak) / rate_hz,
            "offset": abs(2 * burst.peak - low - high) / (high - low),
            "stretch_s": (span[1] - span[0]) / rate_hz,
            "rise_s": rise_s,
            "coda_s": coda_s,
            "contrast": labels.contrast(
                self._aligned[0][nearest[:SPECTRUM_STATIONS]], burst.peak, rate_hz
            ),
            "apparent_speed_km_s": speed_km_s,
            "plane_misfit_ratio": misfit_ratio,
            "nearest": nearest[0],
            "travel_s": times_s[nearest[0]],
        }
        return Detection(
            origin,
            self._first + span[0],
            power[slice(*span)] / burst.peak_power,
            measures,
            np.fmax.reduce(peaks, 2),
            np.any(self._wild, 1),
            [(s, times_s[s], used[s]) for s in nearest[:SPECTRUM_STATIONS]],
        )

    def territories(self, detections: list[Detection]) -> Bools:
        """Return [detection, station, sample of the window]: whose stretch each is nearest to."""
        delays = self.times_s[:, None] * self.series.rate_hz
        origins = self.window + np.arange(self.hidden.shape[1]) - delays
        away = [
            np.abs(origins - d.first - d.profile.size / 2) - d.profile.size / 2 for d in detections
        ]
        return np.argmin(away, 0) == np.arange(len(detections))[:, None, None]

    def footprint(self, detection: Detection, envelopes: Floats) -> Bools:
        """Return where a burst lies in its window's envelopes [station, sample], from P to coda."""
        rate_hz, samples = self.series.rate_hz, np.arange(envelopes.shape[1])
        before_s, after_s = (detection.measures[name] for name in ("before_s", "after_s"))
        spans_s = [_P_SHARE * self.times_s - before_s, self.times_s + after_s]
        first, last = detection.origin - self.window + np.array(spans_s)[..., None] * rate_hz
        core = (samples >= first - _PEAK_SLACK_S * rate_hz) & (samples <= last)
        power = running_mean(envelopes**2, SMOOTHING_S * rate_hz)
        raised = core | (power > _ENDS_AT_TIMES_USUAL * middle(np.where(core, np.nan, power)))
        runs = np.cumsum(~raised, 1)
        touched = [np.isin(run, run[inside]) for run, inside in zip(runs, core, strict=True)]
        return raised & np.array(touched)
