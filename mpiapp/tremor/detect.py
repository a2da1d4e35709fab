"""One day's work: locate the sources of each window, and measure what their labels need."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mpiapp.base.arrays import Arrays, Floats
from mpiapp.base.times import DAY_NS, SECOND_NS
from mpiapp.io.network import Day
from mpiapp.io.remarks import as_problems
from mpiapp.kernels.threads import thread_map
from mpiapp.signal.clock import Clock
from mpiapp.signal.statistics import known_median
from mpiapp.tremor import polarization, reading, spectra
from mpiapp.tremor.delays import locate_by_delays
from mpiapp.tremor.energy import find_burst, source_power
from mpiapp.tremor.envelopes import Envelopes, clock_error_s
from mpiapp.tremor.labels import plane_wave
from mpiapp.tremor.likelihood import locate_by_likelihood
from mpiapp.tremor.location import Location
from mpiapp.tremor.pairs import correlate_window, usable_channels
from mpiapp.tremor.reading import Series
from mpiapp.tremor.study import Study

Random = Callable[[int], np.random.Generator]
Locator = Callable[[int], tuple[int, list[Location]]]
"""From a window's first sample, how far it got (0 no data, 1 data, 2 triggered) and sources."""

MEASURES = (
    "east_km",
    "north_km",
    "depth_km",
    "east_error_km",
    "north_error_km",
    "depth_error_km",
    "correlation",
    "rake_deg",
    "pairs",
    "stations",
    "before_s",
    "after_s",
    "offset",
    "peak_power",
    "integral",
    "concentration",
    "apparent_speed_km_s",
    "plane_misfit_ratio",
    "nearest",
    "travel_s",
)
_AXES = ("east", "north", "depth")
_SPECTRUM_STATIONS = 3
_SPECTRUM_REACH_S = 150
_ONE_READ_WITHIN_S = 1200
_PEAK_SLACK_S = 3.0


@dataclass(frozen=True)
class _Detection:
    window: int
    origin: int
    """Like `window`, a sample of the envelopes' grid."""
    measures: dict[str, float]
    peaks: Floats
    witnesses: list[tuple[int, float, Floats]]
    """The nearest stations used, each with its travel time and which components."""


def window_samples(study: Study) -> tuple[int, int]:
    """Return the length of a window and the step between two, in envelope samples."""
    settings = study.settings
    part = settings.polarization if settings.method == "polarization" else settings
    size, step = study.clock.samples([part.window_s, part.step_s]).tolist()
    return size, step


def windows_of(study: Study, day: Day) -> range:
    """Return the first samples of the windows that are centred in a day and touch its data."""
    size, step = window_samples(study)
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
    return windows.start - halo, windows.stop - windows.start + window_samples(study)[0] + 2 * halo


def day_key(study: Study, day: Day) -> list[object]:
    """Return all that `detect` depends on, the seed aside."""
    first, count = span_of(study, day)
    pad = reading.padding(study, first, count)
    start_ns, end_ns = study.clock.time_ns([first - pad, first + count + pad]).tolist()
    bands = study.settings.band_hz, study.settings.polarization.band_hz
    widest = max((reading.processing(study, band) for band in bands), key=lambda p: p.margin_s)
    return [study.key, day, study.network.fingerprint(start_ns, end_ns, widest)]


def detect(study: Study, day: Day, random: Random) -> Arrays:
    """Return a day's detections as columns, with its counts of windows and its problems."""
    series = reading.read_series(study, *span_of(study, day))
    locate = (
        _by_polarization(study, series.products)
        if series.products
        else by_correlation(study, series.envelopes, random)
    )

    def work(window: int) -> tuple[int, list[_Detection | None]]:
        reached, sources = locate(window)
        return reached, [_describe(study, series, window, source) for source in sources]

    results = thread_map(work, windows_of(study, day))
    found = [row for _, rows in results for row in rows if row]
    ratios, densities = _measure_spectra(study, found)
    return {
        "window": np.array([row.window for row in found], np.int64),
        "time_ns": study.clock.time_ns([row.origin for row in found]),
        **{name: np.array([row.measures[name] for row in found], float) for name in MEASURES},
        "high_ratio": ratios,
        "spectra": densities,
        "peaks": np.array([row.peaks for row in found], np.float32).reshape(
            len(found), len(study.network.stations), 3
        ),
        "windows": np.array([sum(reached >= step for reached, _ in results) for step in (1, 2)]),
        **as_problems(series.problems),
    }


def by_correlation(study: Study, envelopes: Envelopes, random: Random) -> Locator:
    """Return the likelihood or the delay locator for windows of some envelopes."""
    settings, volume, links, rules = study.settings, study.volume, study.links, study.rules
    size = window_samples(study)[0]

    def locate(first: int) -> tuple[int, list[Location]]:
        values = envelopes.cut(first, size)
        usable = usable_channels(values, settings.components == "vertical")
        if not usable.any():
            return 0, []
        window = correlate_window(values, usable, envelopes.rate_hz, links, rules.min_correlation)
        if len(window.channels) < rules.min_pairs:
            return 1, []
        if settings.method == "delays":
            return 2, locate_by_delays(volume, window, rules)
        of_pairs = settings.resample == "pairs"
        return 2, locate_by_likelihood(
            volume, window, rules, random(first), settings.bootstraps, of_pairs
        )

    return locate


def _by_polarization(study: Study, products: Envelopes) -> Locator:
    settings, (size, step) = study.settings.polarization, window_samples(study)
    noise = known_median(products.values)
    level = polarization.trigger_level(products.values[:, :3], size, study.gains is not None)
    options = noise, study.links.site, settings.weights, study.settings.min_stations

    def means(first: int, shifts: Floats) -> Floats:
        places = first - products.first_sample + shifts[:, None, None] + np.arange(size)
        return np.take_along_axis(products.values, places, 2).mean(2)

    def locate(first: int) -> tuple[int, list[Location]]:
        signal = means(first, np.zeros(len(noise), int))
        if np.isnan(signal).all():
            return 0, []
        middle = first - products.first_sample + (size - step) // 2
        if level[middle : middle + step].max() <= settings.trigger:
            return 1, []
        source = polarization.locate_by_polarization(study.radiator, signal, *options)
        if source:
            # Again, with each station's window moved to hold the same stretch of the source.
            times_s = study.volume.trace(source.point_km)[0]
            signal = means(first, study.clock.samples(times_s - source.weights.sum(1) @ times_s))
            source = polarization.locate_by_polarization(study.radiator, signal, *options, source)
        return 2, [source] if source else []

    return locate


def _describe(study: Study, series: Series, window: int, source: Location) -> _Detection | None:
    settings, volume, rate_hz = study.settings, study.volume, series.envelopes.rate_hz
    size, reach = window_samples(study)[0], int(study.clock.samples(settings.window_s))
    times_s, distances_km = volume.trace(source.point_km)[0], volume.distances_km(source.point_km)
    used, shares = source.weights > 0, source.weights.sum(1)
    station = np.nonzero(used)[0]
    lead, last = study.clock.samples([shares @ times_s, times_s.max()]).tolist()
    first, count = window - lead - reach, size + 2 * reach
    power = source_power(
        series.envelopes.cut(first, count + last + 2)[used],
        source.weights[used],
        times_s[station] * rate_hz,
        distances_km[station] * 1e3,
        count,
    )
    burst = find_burst(power, reach, reach + size, rate_hz, settings.energy.subtract_background)
    if burst is None:
        return None
    origin = first + burst.peak
    nearest = [int(s) for s in np.argsort(distances_km, kind="stable") if shares[s]]
    around = series.envelopes.cut(origin + lead - reach // 2, reach)
    heard = usable_channels(around, settings.components == "vertical")
    # One station of each mini-array, whether the locator could use it or not.
    listeners = [s for s in np.argsort(distances_km) if heard[s].any() and study.links.site[s] == s]
    speed_km_s, misfit_ratio = plane_wave(
        np.array([around[s, heard[s]].mean(0) for s in listeners]).reshape(-1, reach),
        volume.stations_km[listeners, :2],
        times_s[listeners],
        rate_hz,
        settings.min_correlation,
    )
    slack = _PEAK_SLACK_S * rate_hz
    span = np.arange(int(burst.start - slack), int(burst.end + slack) + 1)
    arrivals = (
        first - series.peaks.first_sample + study.clock.samples(times_s)[:, None, None] + span
    )
    peaks = np.fmax.reduce(np.take_along_axis(series.peaks.values, arrivals, 2), 2)
    measures = {
        **{f"{axis}_km": km for axis, km in zip(_AXES, source.point_km, strict=True)},
        **{f"{axis}_error_km": km for axis, km in zip(_AXES, source.error_km, strict=True)},
        "correlation": source.correlation,
        "rake_deg": source.rake_deg,
        "pairs": source.pairs,
        "stations": source.stations,
        "before_s": (burst.peak - burst.start) / rate_hz,
        "after_s": (burst.end - burst.peak) / rate_hz,
        "offset": abs(burst.peak - reach - size / 2) / (size / 2),
        "peak_power": burst.peak_power,
        "integral": burst.integral,
        "concentration": burst.concentration,
        "apparent_speed_km_s": speed_km_s,
        "plane_misfit_ratio": misfit_ratio,
        "nearest": nearest[0],
        "travel_s": times_s[nearest[0]],
    }
    witnesses = [(s, times_s[s], used[s]) for s in nearest[:_SPECTRUM_STATIONS]]
    return _Detection(window, origin, measures, peaks, witnesses)


def _measure_spectra(study: Study, found: list[_Detection]) -> tuple[Floats, Floats]:
    """Return each detection's high-band ratio, and its displacement spectra [(event, noise), bin].

    The first is a median over the nearest stations, and the second a geometric mean.
    """
    band_hz, high_hz = study.settings.band_hz, study.settings.labels.high_band_hz
    edges_hz = spectra.bin_edges_hz(band_hz, high_hz)
    ratios = np.full((len(found), _SPECTRUM_STATIONS), np.nan)
    densities = np.full((len(found), 2, edges_hz.size - 1, _SPECTRUM_STATIONS), np.nan)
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
                if both := spectra.event_and_noise(
                    samples[components], motion.rate_hz, event_s, band_hz
                ):
                    ratios[row, place] = spectra.high_ratio(*both, band_hz, (high_hz[0], top_hz))
                    densities[row, ..., place] = spectra.displacement_density(
                        *both, edges_hz, top_hz
                    )

    thread_map(measure, sorted(visits))
    logs = np.ma.masked_invalid(np.log(densities)).mean(-1).filled(np.nan)
    return known_median(ratios), np.exp(logs).astype(np.float32)
