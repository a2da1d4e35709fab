"""One day's work: locate the sources of each window, and measure what their labels need."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from mpiapp.base.arrays import Arrays, Bools, Floats
from mpiapp.base.times import DAY_NS, SECOND_NS
from mpiapp.io.network import Day
from mpiapp.io.remarks import as_problems
from mpiapp.kernels.threads import thread_map
from mpiapp.signal.clock import Clock
from mpiapp.signal.statistics import known_mean, known_median
from mpiapp.tremor import reading, spectra
from mpiapp.tremor.background import Background
from mpiapp.tremor.bursts import MEASURES, SPECTRUM_STATIONS, Detection, History
from mpiapp.tremor.coherence import shift_apart
from mpiapp.tremor.envelopes import clock_error_s
from mpiapp.tremor.location import Location
from mpiapp.tremor.pairs import normalize, usable_channels
from mpiapp.tremor.reading import Series
from mpiapp.tremor.stretches import PAUSE_S
from mpiapp.tremor.study import Study
from mpiapp.tremor.windows import Correlator, by_polarization

Random = Callable[[int | str], np.random.Generator]

_SPECTRUM_REACH_S = 150
_ONE_READ_WITHIN_S = 1200
_MOST_LOOKS = 3
_RULING_SHARE = 0.5
_LEAST_LEFT = 1 / 3


@dataclass
class _Result:
    """What one window gives."""

    reached: int = 0
    """0 with no data, 1 with data, 2 if it triggers."""
    found: list[Detection] = field(default_factory=list)
    looks: list[tuple[int, int, float, bool]] = field(default_factory=list)
    """For each detection: window, look, coherence, and whether the edge cuts a ruling burst."""
    arrivals_s: list[Floats] = field(default_factory=list)
    """For each: [(as usual, from verticals), (time, error), station]."""


@dataclass(frozen=True)
class _View:
    """A window's envelopes [station, ZNE, sample], of which a part [station, sample] is hidden."""

    first: int
    values: Floats
    usable: Bools
    hidden: Bools
    random: np.random.Generator

    @property
    def left(self) -> Floats:
        """The envelopes, with NaN where hidden."""
        return np.where(self.hidden[:, None], np.nan, self.values)


def windows_of(study: Study, day: Day) -> range:
    """Return the first samples of the windows that are centred in a day and touch its data."""
    size, step = study.window_samples
    midnight_ns = day.start_ns // DAY_NS * DAY_NS
    dawn, dusk, first, last = map(
        study.clock.sample_from, (midnight_ns, midnight_ns + DAY_NS, day.start_ns, day.end_ns)
    )
    first, stop = max(dawn - size // 2, first - size + 1), min(dusk - size // 2, last)
    return range(-(-first // step) * step, stop, step)


def span_of(study: Study, day: Day) -> tuple[int, int]:
    """Return the first sample and the number of samples that a day's windows look at."""
    windows = windows_of(study, day)
    longest_s = study.volume.node_times_s.max() + _SPECTRUM_REACH_S
    halo = int(study.clock.samples(2 * study.settings.window_s + longest_s))
    return windows.start - halo, windows.stop - windows.start + study.window_samples[0] + 2 * halo


def day_key(study: Study, day: Day) -> list[object]:
    """Return all that `detect` depends on, the seed aside."""
    first, count = span_of(study, day)
    pad = reading.padding(study, first, count)
    start_ns, end_ns = study.clock.time_ns([first - pad, first + count + pad]).tolist()
    bands = study.settings.band_hz, study.settings.polarization.band_hz
    widest = max((reading.processing(study, band) for band in bands), key=lambda p: p.margin_s)
    return [study.key, day, study.network.fingerprint(start_ns, end_ns, widest)]


def detect(study: Study, day: Day, random: Random) -> Arrays:
    """Return a day's detections as columns, with its thresholds, counts and problems."""
    search = _Search(study, reading.read_series(study, *span_of(study, day)), random, day)
    results = thread_map(search.window, windows_of(study, day))
    found = [row for result in results for row in result.found]
    looks = np.reshape([look for result in results for look in result.looks], (-1, 4))
    null, stations = search.correlator.null, len(study.network.stations)
    ratios, densities = _measure_spectra(study, found)
    arrivals_s = [times_s for result in results for times_s in result.arrivals_s]
    thresholds = search.correlator.least_coherence, search.correlator.weak_rules.min_correlation
    return {
        "window": looks[:, 0].astype(np.int64),
        "look": looks[:, 1].astype(np.int64),
        "cut": looks[:, 3].astype(bool),
        "time_ns": study.clock.time_ns([row.origin for row in found]),
        **{name: np.array([row.measures[name] for row in found], float) for name in MEASURES},
        "false_per_day": null.coherence.expected(looks[:, 2]) if null else looks[:, 2],
        "high_ratio": ratios[0],
        "high_snr_ratio": ratios[1],
        "high_ratio_around": ratios[2],
        "spectra": densities,
        "peaks": np.array([row.peaks for row in found], np.float32).reshape(-1, stations, 3),
        "wild": np.array([row.wild for row in found], bool).reshape(-1, stations),
        "arrivals_s": np.array(arrivals_s, np.float32).reshape(-1, 2, 2, stations),
        "profile": np.concatenate([[], *(row.profile for row in found)]).astype(np.float32),
        "profile_first": np.array([row.first for row in found], np.int64),
        "profile_size": np.array([row.profile.size for row in found], np.int64),
        "windows": np.array([[sum(r.reached >= step for r in results) for step in (1, 2)]]),
        "thresholds": np.array([thresholds if search.looks_again else (np.nan, np.nan)]),
        **as_problems(search.series.problems),
    }


class _Search:
    """The windows of one day, with what the day's own record says of chance and noise."""

    def __init__(self, study: Study, series: Series, random: Random, day: Day) -> None:
        self.study, self.series, self.random = study, series, random
        settings, envelopes = study.settings, series.envelopes
        size, step = study.clock.samples([settings.window_s, settings.step_s]).tolist()
        null, self.background = None, None
        self.coherence: dict[int, float] = {}
        if settings.rules == "calibrated":
            null = shift_apart(
                study.meter, envelopes, size, 86_400 / settings.step_s, random(day.name)
            )
            begin = -(-envelopes.first_sample // step) * step
            firsts = range(begin, envelopes.first_sample + envelopes.values.shape[-1], step)

            def measure(first: int) -> float:
                values = envelopes.cut(first, size)
                usable = usable_channels(values, study.meter.vertical)
                return study.meter.measure(values, usable) if null and usable.any() else np.nan

            self.coherence = dict(zip(firsts, thread_map(measure, firsts), strict=True))
            quiet = [w for w in firsts if null and self.coherence[w] < null.quiet_below]
            self.background = Background.measure(envelopes, np.array(quiet, np.int64), size)
        self.correlator = Correlator(study, null)
        self.polarizer = by_polarization(study, series.products) if series.products else None
        self.looks_again = bool(null and not self.polarizer)

    def window(self, first: int) -> _Result:
        """Look at a window, and again without each burst that rules it and may hide others."""
        study, result = self.study, _Result()
        values = self.series.envelopes.cut(first, study.window_samples[0])
        usable = usable_channels(values, study.meter.vertical)
        if not usable.any():
            return result
        hidden, random = np.zeros(values[:, 0].shape, bool), self.random(first)
        for look in range(_MOST_LOOKS):
            view = _View(first, values, usable, hidden, random)
            if self.polarizer:
                coherence, (triggered, sources) = np.nan, self.polarizer(first)
            else:
                coherence = self._measure(view) if look else self.coherence.get(first, np.nan)
                triggered, sources = self.correlator.locate(view.left, usable, coherence, random)
            result.reached = max(result.reached, 1 + triggered)
            envelopes = known_mean(np.where(usable[..., None], view.left, np.nan), 1)
            found, taken = self._histories(view, sources), np.zeros_like(hidden)
            for history, bursts in found:
                taken |= history.footprint(bursts[0], envelopes)
            ruled = bool(found) and _share(taken, envelopes) > _RULING_SHARE
            edges = taken[usable.any(1)][:, [0, -1]].mean(0)
            cut = bool(ruled and self.looks_again and edges.max() > 0.5)
            for history, bursts in found:
                # The place is then the strongest burst's alone, or the noise is unknown.
                count = 1 if ruled or not self.looks_again else len(bursts)
                rows = [(bursts[0], history.source, view, coherence)]
                if self.looks_again and len(bursts) > 1 and len(found) == 1:
                    rows = self._each_alone(view, history, bursts, count, coherence)
                elif count > 1:
                    rows = [(burst, *rows[0][1:]) for burst in bursts]
                for burst, source, seen, level in rows:
                    result.found.append(burst)
                    result.looks.append((first, look, level, cut))
                    result.arrivals_s.append(self._arrivals(source, seen.left, random))
            hidden = hidden | taken
            spare = (~hidden & np.isfinite(envelopes))[usable.any(1)].mean() > _LEAST_LEFT
            if not (ruled and spare and self.looks_again):
                break
        return result

    def _measure(self, view: _View) -> float:
        return self.study.meter.measure(view.left, view.usable)

    def _histories(
        self, view: _View, sources: list[Location]
    ) -> list[tuple[History, list[Detection]]]:
        """Return the sources that have bursts, with them."""
        histories = (
            History(self.study, self.series, self.background, view.first, source, view.hidden)
            for source in sources
        )
        return [(history, bursts) for history in histories if (bursts := history.detections())]

    def _each_alone(
        self, view: _View, history: History, bursts: list[Detection], count: int, coherence: float
    ) -> list[tuple[Detection, Location, _View, float]]:
        """Locate the first `count` stretches without the others, which may lie elsewhere.

        One too weak for that keeps the window's place, unless it is brief or no better than noise.
        """
        null, rows = self.correlator.null, []
        assert null
        for burst, own in zip(bursts[:count], history.territories(bursts), strict=False):
            alone = replace(view, hidden=view.hidden | ~own)
            level = self._measure(alone)
            coherent = level >= self.correlator.least_coherence
            lasting = burst.measures["stretch_s"] > PAUSE_S and level > null.quiet_below
            sources = (
                self.correlator.locate_if_clear(alone.left, view.usable, view.random)
                if coherent
                else []
            )
            if found := self._histories(alone, sources):
                rows.append((found[0][1][0], sources[0], alone, level))
            elif burst is bursts[0] or coherent or lasting:
                rows.append((burst, history.source, view, coherence))
        return rows

    def _arrivals(self, source: Location, values: Floats, random: np.random.Generator) -> Floats:
        """Return a source's arrival times, and those that the verticals alone give for it."""
        arrivals_s = np.full((2, 2, len(values)), np.nan)
        if source.arrivals_s is not None:
            arrivals_s[0] = source.arrivals_s
        if self.study.settings.location.compare_verticals:
            usable = usable_channels(values, vertical=True) & [True, False, False]
            coherence = self.study.meter.measure(values, usable)
            if others := self.correlator.locate(values, usable, coherence, random)[1]:
                same = min(
                    others, key=lambda s: float(np.hypot(*(s.point_km - source.point_km)[:2]))
                )
                arrivals_s[1] = same.arrivals_s
        return arrivals_s


def _share(part: Bools, envelopes: Floats) -> float:
    """Return the share of the median station's variance that lies in a part [station, sample]."""
    squares = normalize(envelopes) ** 2
    return float(np.median((squares * part).sum(1)[squares.any(1)]))


def _measure_spectra(study: Study, found: list[Detection]) -> tuple[Floats, Floats]:
    """Return three high-band ratios [3, detection], and spectra [detection, (event, noise), bin].

    The ratios are medians over the nearest stations, and the spectra geometric means.
    """
    band_hz, high_hz = study.settings.band_hz, study.settings.labels.high_band_hz
    edges_hz = spectra.bin_edges_hz(band_hz, high_hz)
    ratios = np.full((3, len(found), SPECTRUM_STATIONS), np.nan)
    densities = np.full((len(found), 2, edges_hz.size - 1, SPECTRUM_STATIONS), np.nan)
    visits: dict[int, list[tuple[int, int, int]]] = {}
    for row, detection in enumerate(found if study.settings.input == "waveforms" else ()):
        origin_ns = study.clock.time_ns(detection.origin)
        for place, (station, travel_s, _) in enumerate(detection.witnesses):
            late_s = travel_s + clock_error_s(origin_ns, study.drifts[station])
            visits.setdefault(station, []).append((int(origin_ns) + int(late_s * 1e9), row, place))

    def measure(station: int) -> None:
        reach_ns, events = _SPECTRUM_REACH_S * SECOND_NS, np.array(sorted(visits[station]))
        pauses = np.flatnonzero(np.diff(events[:, 0]) > _ONE_READ_WITHIN_S * SECOND_NS)
        for group in np.split(events, pauses + 1):
            motion, top_hz = reading.read_broad(
                study, station, group[0, 0] - reach_ns, group[-1, 0] + reach_ns
            )
            clock = Clock(motion.rate_hz)
            for arrival_ns, row, place in group.tolist():
                samples = motion.cut(
                    clock.sample_from(arrival_ns - reach_ns),
                    int(clock.samples(2 * _SPECTRUM_REACH_S)),
                )
                before_s, after_s = (found[row].measures[name] for name in ("before_s", "after_s"))
                event_s = _SPECTRUM_REACH_S - before_s, _SPECTRUM_REACH_S + after_s
                components = found[row].witnesses[place][2]
                if parts := spectra.event_noise_and_rest(
                    samples[components], motion.rate_hz, event_s, band_hz
                ):
                    hz, power = parts
                    bands = band_hz, (high_hz[0], top_hz)
                    ratios[:, row, place] = [
                        spectra.high_ratio(hz, power[:2], *bands),
                        spectra.high_snr_ratio(hz, power[:2], *bands),
                        spectra.high_ratio(hz, power[[2, 1]], *bands, margin=1.0),
                    ]
                    densities[row, ..., place] = spectra.displacement_density(
                        hz, power[:2], edges_hz, top_hz
                    )

    thread_map(measure, sorted(visits))
    logs = np.ma.masked_invalid(np.log(densities)).mean(-1).filled(np.nan)
    return known_median(ratios), np.exp(logs).astype(np.float32)
