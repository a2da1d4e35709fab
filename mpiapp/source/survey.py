"""The one pass over the waveforms: cut out the candidates, and measure the promising ones."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from mpiapp.base.arrays import Arrays, Bools, Floats, Ints, join_rows
from mpiapp.base.times import SECOND_NS
from mpiapp.io.network import Network, Record
from mpiapp.io.remarks import as_problems
from mpiapp.io.traces import Processing
from mpiapp.kernels.threads import thread_map
from mpiapp.source import spectra
from mpiapp.source.paths import Paths
from mpiapp.source.selection import Limits
from mpiapp.source.spectra import NOISE_WINDOWS, Analysis

BLOCK_NS = 4 * 3600 * SECOND_NS
# Filtering this much waveform takes about as long as opening its file again.
_LONGEST_WAIT_NS = 3600 * SECOND_NS
_SAMPLES_AT_ONCE = 1 << 18


@dataclass(frozen=True)
class Survey:
    """Events are given by origin time and family. A channel is 3 x station + component."""

    network: Network
    analysis: Analysis
    paths: Paths
    limits: Limits
    counts_per_m_s: float

    @property
    def processing(self) -> Processing:
        """How the waveforms are read."""
        return Processing(self.analysis.rate_hz, self.analysis.band_hz)

    def key(self, times_ns: Ints, families: Ints) -> object:
        """Return all that `run` depends on."""
        paths, used = self.paths, np.unique(families)
        return (
            self.network.fingerprint(*self._span_ns(times_ns, families), self.processing),
            (self.analysis, self.limits, self.counts_per_m_s),
            (times_ns, np.searchsorted(used, families)),
            [of[used] for of in (paths.distance_km, paths.length_km, paths.p_s, paths.s_s)],
        )

    def run(self, times_ns: Ints, families: Ints) -> Arrays:
        """Return impulsivity and amplitude [event, channel], problems, and rows of measurements.

        The events are in order of time, and the rows name them by position. An event that may
        still be selected has a row for each channel whose amplitude is not too large.
        """
        parts: list[Arrays] = []
        problems: list[str] = []
        breaks = np.flatnonzero(np.diff(times_ns) > _LONGEST_WAIT_NS) + 1
        for first, stop in pairwise([0, *breaks, times_ns.size]):
            record, stations = self._read(times_ns[first:stop], families[first:stop])
            problems.extend(record.problems)
            parts += self._measure_all(record, stations, np.arange(first, stop), times_ns, families)
        return join_rows(parts) | as_problems(problems)

    def segments(self, time_ns: int, family: int, channels: Ints) -> Floats:
        """Return some channels' segments of one event, in m/s."""
        times_ns, families = np.array([time_ns]), np.array([family])
        record, stations = self._read(times_ns, families)
        first = self._first_samples(record, stations, times_ns, families)[0][0]
        row = np.searchsorted(stations, channels // 3)
        return self._cut(record, (row, channels % 3, first[row]), 3 * self.analysis.window)[0]

    def _near(self, families: Ints) -> Bools:
        return self.paths.distance_km[families] <= self.limits.max_distance_km

    def _starts_s(self, families: Ints, stations: Ints) -> tuple[Floats, Floats]:
        """Return when the segment and the noise start after the origin, [event, station]."""
        analysis, path = self.analysis, np.ix_(families, stations)
        s_s = self.paths.s_s[path]
        quiet_until_s = np.minimum(
            self.paths.p_s[path] - 1 / analysis.band_hz[0], s_s - analysis.before_s_wave_s
        )
        noise_s = quiet_until_s - NOISE_WINDOWS * analysis.window / analysis.rate_hz
        return s_s - analysis.segment_lead_s, noise_s

    def _span_ns(self, times_ns: Ints, families: Ints) -> tuple[int, int]:
        stations = np.flatnonzero(self._near(families).any(axis=0))
        segment_s, noise_s = self._starts_s(np.unique(families), stations)
        first_s = noise_s.min() - 2 / self.analysis.rate_hz
        last_s = segment_s.max() + (3 * self.analysis.window + 2) / self.analysis.rate_hz
        return int(times_ns[0]) + round(first_s * 1e9), int(times_ns[-1]) + round(last_s * 1e9)

    def _read(self, times_ns: Ints, families: Ints) -> tuple[Record, Ints]:
        stations = np.flatnonzero(self._near(families).any(axis=0))
        span_ns = self._span_ns(times_ns, families)
        return self.network.read(*span_ns, self.processing, stations.tolist()), stations

    def _first_samples(
        self, record: Record, stations: Ints, times_ns: Ints, families: Ints
    ) -> list[Ints]:
        origins_s = (times_ns - record.start_ns)[:, None] * 1e-9
        return [record.clock.samples(origins_s + s) for s in self._starts_s(families, stations)]

    def _cut(
        self, record: Record, where: tuple[Ints, Ints, Ints], count: int
    ) -> tuple[Floats, Bools]:
        """Return m/s and validity from (row of the record, component, first sample) on."""
        data, valid = (
            sliding_window_view(x, count, -1)[where] for x in (record.data, record.valid)
        )
        return data.astype(float) / self.counts_per_m_s, valid

    def _measure_all(
        self, record: Record, stations: Ints, events: Ints, times_ns: Ints, families: Ints
    ) -> list[Arrays]:
        step = max(1, _SAMPLES_AT_ONCE // (9 * stations.size * self.analysis.window))
        return thread_map(
            lambda some: self._measure(record, stations, some, times_ns[some], families[some]),
            np.split(events, range(step, events.size, step)),
        )

    def _measure(
        self, record: Record, stations: Ints, events: Ints, times_ns: Ints, families: Ints
    ) -> Arrays:
        analysis, limits = self.analysis, self.limits
        first, noise_first = self._first_samples(record, stations, times_ns, families)
        where = np.arange(stations.size)[:, None], np.arange(3), first[..., None]
        segments, valid = self._cut(record, where, 3 * analysis.window)
        valid &= self._near(families)[:, stations, None, None]
        # Rounded as they are stored, so that the final selection agrees with this one.
        impulsivity, amplitude = np.array(
            spectra.impulsivity_and_amplitude(analysis, segments, valid), np.float32
        )
        promising = limits.passes(impulsivity, amplitude).sum(axis=(1, 2)) >= limits.min_channels
        measured = promising[:, None, None] & (amplitude < limits.max_amplitude_m_s)
        event, row, component = np.nonzero(measured)
        where = row, component, noise_first[event, row]
        before, known = (
            part.reshape(event.size, NOISE_WINDOWS, analysis.window)
            for part in self._cut(record, where, NOISE_WINDOWS * analysis.window)
        )
        noise = spectra.noise_power(analysis, before, known)
        lengths_km = self.paths.length_km[families[event], stations[row]]
        everywhere = np.full((2, events.size, len(self.network.stations), 3), np.nan, np.float32)
        everywhere[:, :, stations] = impulsivity, amplitude
        return spectra.measure(analysis, segments[measured], noise, lengths_km) | {
            "event": events[event],
            "channel": 3 * stations[row] + component,
            "impulsivity": everywhere[0].reshape(events.size, -1),
            "amplitude": everywhere[1].reshape(events.size, -1),
        }
