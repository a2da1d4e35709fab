"""From the archive to envelopes, a station at a time: a whole day of waveforms is never held."""

from dataclasses import dataclass

import numpy as np

from mpiapp.base.arrays import Floats
from mpiapp.io.archive import touching
from mpiapp.io.traces import Processing
from mpiapp.kernels.threads import thread_map
from mpiapp.tremor import envelopes
from mpiapp.tremor.envelopes import Envelopes
from mpiapp.tremor.polarization import products
from mpiapp.tremor.study import Study

# At four times the top of the band the resampling filter is short, and peaks are well sampled.
_OVERSAMPLING = 4
_BROAD_TOP_SHARE = 0.4


@dataclass(frozen=True)
class Series:
    """A span of the network's records, on clocks corrected for drift."""

    envelopes: Envelopes
    peaks: Envelopes
    """The largest band-passed amplitude in each envelope sample."""
    products: Envelopes | None
    """ZZ, NN, EE and NE, for the TREP-like locator."""
    problems: set[str]

    @property
    def rate_hz(self) -> float:
        """Of all its parts."""
        return self.envelopes.rate_hz


def processing(study: Study, band_hz: tuple[float, float]) -> Processing:
    """Return how the archive is read for envelopes in a band."""
    rate_hz = study.settings.envelope_rate_hz
    if study.settings.input == "envelopes":
        return Processing(rate_hz)
    return Processing(rate_hz * np.ceil(_OVERSAMPLING * band_hz[1] / rate_hz), band_hz)


def padding(study: Study, first_sample: int, count: int) -> int:
    """Return how many envelope samples beyond a span the low-pass and the clock errors reach."""
    ends_ns = study.clock.time_ns([first_sample, first_sample + count])
    error_s = max(
        np.abs([*envelopes.clock_error_s(ends_ns, rows), *rows[:, 2]]).max()
        for rows in study.drifts
    )
    reach_s = envelopes.smoothing_reach_s(study.settings.low_pass_hz)
    return int(study.clock.samples(error_s + reach_s)) + 10


def read_series(study: Study, first_sample: int, count: int) -> Series:
    """Return `count` envelope samples of every station."""
    settings, stations = study.settings, len(study.network.stations)
    rate_hz, pad = settings.envelope_rate_hz, padding(study, first_sample, count)
    times_ns = study.clock.time_ns(np.arange(first_sample - pad, first_sample + count + pad + 1))
    smooth, peaks = np.empty((2, stations, 3, count))
    motion = np.empty((stations, 4, count)) if settings.method == "polarization" else None
    problems: set[str] = set()
    # A nanosecond early, in case the time of a sample was rounded up.
    span_ns = int(times_ns[0] - 1), int(times_ns[-1] - 1)
    bands_hz = [settings.band_hz, *[settings.polarization.band_hz] * (motion is not None)]
    readers = {
        band_hz: study.network.by_station(*span_ns, processing(study, band_hz))
        for band_hz in dict.fromkeys(bands_hz)
    }

    def read(station: int, band_hz: tuple[float, float]) -> tuple[Floats, float, int]:
        how, record = processing(study, band_hz), readers[band_hz](station)
        problems.update(record.problems)
        return record.with_nan()[0], how.rate_hz, round(how.rate_hz / rate_hz)

    def on_time(station: int, series: Floats) -> Floats:
        if len(study.drifts[station]):
            error_s = envelopes.clock_error_s(times_ns[:-1], study.drifts[station])
            series = envelopes.advance(series, error_s * rate_hz)
        return series[:, pad:-pad]

    def fill(station: int) -> None:
        samples, read_hz, factor = read(station, settings.band_hz)
        if settings.input == "envelopes":
            smooth[station] = peaks[station] = on_time(station, samples)
            return
        slow = envelopes.envelope(samples, read_hz, settings.low_pass_hz, factor)
        smooth[station] = on_time(station, slow)
        peaks[station] = on_time(station, envelopes.block_peaks(samples, factor))
        if motion is not None:
            samples, read_hz, factor = read(station, settings.polarization.band_hz)
            slow = envelopes.low_pass(products(samples), read_hz, settings.low_pass_hz, factor)
            gain = 1.0 if study.gains is None else study.gains[station]
            motion[station] = on_time(station, slow) / gain**2

    thread_map(fill, range(stations))
    if settings.input == "envelopes" and (smooth < 0).sum() > 0.4 * np.isfinite(smooth).sum():
        problems.add('half of the envelopes\' samples are negative: is input = "waveforms" meant?')
    return Series(
        Envelopes(smooth, first_sample, rate_hz),
        Envelopes(peaks, first_sample, rate_hz),
        None if motion is None else Envelopes(motion, first_sample, rate_hz),
        problems,
    )


def broad_processing(study: Study, station: int, start_ns: int, end_ns: int) -> Processing:
    """Return how a station is read for spectra: as far into the high band as its rate allows."""
    index = study.network.index
    rows = touching(index[index["site"] == station], start_ns, end_ns)
    low_hz, high_hz = study.settings.band_hz
    reach_hz = np.floor(_BROAD_TOP_SHARE * np.round(rows["rate_hz"].to_numpy().max(initial=0)))
    top_hz = float(max(min(study.settings.labels.high_band_hz[1], reach_hz), high_hz))
    return Processing(float(np.ceil(top_hz / _BROAD_TOP_SHARE)), (low_hz / 4, top_hz))


def read_broad(study: Study, station: int, start_ns: int, end_ns: int) -> tuple[Envelopes, float]:
    """Return a station's broad-band motion [ZNE, sample] by its own clock, and its top in Hz."""
    how = broad_processing(study, station, start_ns, end_ns)
    assert how.band_hz
    record = study.network.read(start_ns, end_ns, how, [station])
    return Envelopes(record.with_nan()[0], record.first_sample, how.rate_hz), how.band_hz[1]
