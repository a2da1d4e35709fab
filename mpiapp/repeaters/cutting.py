"""Cut the windows of a block of events from the archive, and keep them as checkpoints."""

from dataclasses import dataclass, fields
from fnmatch import fnmatchcase
from functools import cached_property

import numpy as np
import pandas as pd

from mpiapp.base.arrays import Arrays, Floats, Ints
from mpiapp.base.errors import InputError
from mpiapp.base.messages import listing
from mpiapp.base.times import SECOND_NS, to_ns
from mpiapp.earth.geometry import geodesics_between
from mpiapp.earth.traveltimes import TravelTimes
from mpiapp.earth.velocity import VelocityModel
from mpiapp.io.network import Network
from mpiapp.io.remarks import as_problems
from mpiapp.io.stations import spellings
from mpiapp.io.traces import Processing
from mpiapp.kernels.threads import thread_map
from mpiapp.repeaters.settings import RepeatersSettings
from mpiapp.repeaters.windows import Layout, Windows, prepare
from mpiapp.signal.clock import Clock
from mpiapp.store.checkpoints import digest

# Reading through a gap this long between windows costs less than opening the file again.
_READ_THROUGH_NS = 1200 * SECOND_NS
_LONGEST_READ_NS = 6 * 3600 * SECOND_NS


def station_layouts(stations: pd.DataFrame, settings: RepeatersSettings) -> list[Layout]:
    """Return each station's layout, with the band of its group."""

    bands = [settings.band_hz] * len(stations)
    for group in reversed(settings.groups):
        members = [
            site
            for site, names in enumerate(spellings(stations))
            if any(fnmatchcase(name, pattern) for name in names for pattern in group.stations)
        ]
        if not members:
            raise InputError(
                f"repeaters.groups: {listing(group.stations)} matches none of "
                f"{listing(stations['id'])}"
            )
        for site in members:
            bands[site] = group.band_hz
    for low_hz, _ in set(bands):
        if settings.window_s * low_hz < 4:
            raise InputError(
                f"repeaters.window_s: {settings.window_s:g} s is under four periods "
                f"of {low_hz:g} Hz"
            )
    return [Layout(band, settings.window_s, settings.max_timing_error_s) for band in bands]


@dataclass
class Cutter:
    """Cuts vertical components, from continuous data and from one file an event alike."""

    network: Network
    model: VelocityModel
    layouts: list[Layout]
    reach_km: float
    deepest_km: float

    @cached_property
    def _verticals(self) -> Network:
        return self.network.verticals()

    @cached_property
    def _spans(self) -> dict[int, tuple[Ints, Ints]]:
        """By site: the sorted starts of its traces, and the latest end up to each."""
        rows = self._verticals.index.sort_values("start_ns").groupby("site")
        return {s: (r["start_ns"].to_numpy(), r["end_ns"].cummax().to_numpy()) for s, r in rows}

    @cached_property
    def _tables(self) -> list[TravelTimes]:
        receivers_km = self.network.stations["depth_km"]
        depths_km = np.arange(-9, self.deepest_km + 3, 3)
        return [
            TravelTimes(self.model, phase, receivers_km, depths_km, self.reach_km)
            for phase in ("P", "S")
        ]

    def key(self, events: pd.DataFrame) -> str:
        """Return a key for all that `cut` depends on."""
        times_ns = to_ns(events["time"])
        slowest_km_s = min(self.model.vp_km_s.min(), 1.0)
        latest_s = (self.reach_km + self.deepest_km) / slowest_km_s
        layout = min(self.layouts, key=lambda layout: layout.band_hz)
        trace_s = layout.trace / layout.rate_hz
        span = (
            times_ns.min() - trace_s * SECOND_NS,
            times_ns.max() + (latest_s + trace_s) * SECOND_NS,
        )
        processing = max(map(_processing, set(self.layouts)), key=lambda p: (p.margin_s, p.band_hz))
        return digest(
            events[["time", "latitude", "longitude", "depth_km"]],
            self._verticals.fingerprint(int(span[0]), int(span[1]), processing),
            [self.network.stations, self.model, self.layouts, self.reach_km, self.deepest_km],
        )

    def cut(self, events: pd.DataFrame) -> Arrays:
        """Return the windows of some events, for `unpack`, and the reader's problems."""
        stations, times_ns = self.network.stations, to_ns(events["time"])
        km = geodesics_between(events, stations)[0]
        p_s, s_s = (table(km, events["depth_km"].to_numpy(float)) for table in self._tables)
        problems: set[str] = set()

        def at_site(site: int) -> Arrays:
            layout, clock = self.layouts[site], Clock(self.layouts[site].rate_hz)
            p_ns = times_ns + np.round(p_s[:, site] * SECOND_NS).astype(np.int64)
            near = np.flatnonzero((km[:, site] <= self.reach_km) & self._on_file(site, p_ns))
            firsts = np.array([clock.sample_from(t) for t in p_ns[near]], np.int64) - layout.slack
            traces, valid = self._read(site, firsts, problems)
            start_s = (clock.time_ns(firsts) - times_ns[near]) / SECOND_NS
            windows = prepare(layout, near, start_s, (s_s - p_s)[near, site], traces, valid)
            return {f"{site}.{k}": v for k, v in vars(windows).items() if windows.event.size}

        parts = thread_map(at_site, self._spans)
        arrays = {name: values for part in parts for name, values in part.items()}
        return arrays | as_problems(problems)

    def _on_file(self, site: int, p_ns: Ints) -> Ints:
        """Return whether a trace touches the window after each time."""
        starts, ends = self._spans[site]
        begun = np.searchsorted(starts, p_ns + round(self.layouts[site].window_s * SECOND_NS))
        return (begun > 0) & (ends[begun - 1] > p_ns)

    def _read(self, site: int, firsts: Ints, problems: set[str]) -> tuple[Floats, Floats]:
        layout = self.layouts[site]
        clock = Clock(layout.rate_hz)
        traces = np.zeros((firsts.size, layout.trace), np.float32)
        valid = np.zeros(traces.shape, bool)
        order = np.argsort(firsts)
        starts_ns = clock.time_ns(firsts[order])
        breaks = (np.diff(starts_ns) > _READ_THROUGH_NS) | (
            np.diff(starts_ns // _LONGEST_READ_NS) > 0
        )
        for rows in np.split(order, np.flatnonzero(breaks) + 1) if order.size else ():
            # A sample to spare at each end absorbs the rounding of times to nanoseconds.
            span = clock.time_ns(
                [firsts[rows[0]] - 1, firsts[rows[-1]] + layout.trace + 1]
            ).tolist()
            record = self._verticals.read(span[0], span[1], _processing(layout), [site])
            samples = firsts[rows, None] - record.first_sample + np.arange(layout.trace)
            traces[rows], valid[rows] = record.data[0, 0, samples], record.valid[0, 0, samples]
            problems.update(record.problems)
        return traces, valid


def unpack(arrays: Arrays) -> dict[int, Windows]:
    """Return the windows that `Cutter.cut` made, by site."""
    sites = [int(name.split(".")[0]) for name in arrays if name.endswith(".event")]
    return {s: Windows(*(arrays[f"{s}.{field.name}"] for field in fields(Windows))) for s in sites}


def _processing(layout: Layout) -> Processing:
    return Processing(layout.rate_hz, layout.band_hz)
