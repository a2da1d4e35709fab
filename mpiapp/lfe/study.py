"""What every pass of the LFE workflow shares: stations, travel times and window lengths."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from mpiapp.base.arrays import Arrays, Floats, Ints
from mpiapp.base.times import to_ns
from mpiapp.earth.geometry import PLACE, wrap_longitude
from mpiapp.earth.traveltimes import grid_times, point_times
from mpiapp.io.network import Network
from mpiapp.io.traces import Processing
from mpiapp.lfe.location import Locator
from mpiapp.lfe.picks import PickLocator
from mpiapp.lfe.settings import LfeSettings
from mpiapp.lfe.sources import Sources
from mpiapp.signal.clock import Clock
from mpiapp.store.checkpoints import digest
from mpiapp.workflow.subject import Subject

_HALO_STEP_S = 120


@dataclass
class Study:
    """The same on every rank. `inputs.open_study` makes one."""

    subject: Subject
    settings: LfeSettings
    network: Network
    clock: Clock
    events: pd.DataFrame | None
    """The origins of lfe.templates."""
    has_grid: bool
    asked: LfeSettings | None = None
    """The settings as the user gave them; `settings` also has what the record chose."""

    @property
    def given(self) -> LfeSettings:
        """The settings as the user gave them."""
        return self.asked or self.settings

    def is_given(self, key: str) -> bool:
        """Return whether the user set a key of [lfe]."""
        return self.given.is_given(key)

    @property
    def band(self) -> tuple[float, float]:
        """The band in cycles a sample."""
        low_hz, high_hz = self.settings.band_hz
        return low_hz / self.clock.rate_hz, high_hz / self.clock.rate_hz

    @property
    def smoothing(self) -> int:
        """The samples over which the energy of a wave is averaged."""
        return self.samples(self.settings.template_s / 4)

    @property
    def processing(self) -> Processing:
        """How the waveforms are read."""
        return Processing(self.clock.rate_hz, self.settings.band_hz)

    def samples(self, seconds: float) -> int:
        """Return a duration in samples, one at least."""
        return max(1, round(seconds * self.clock.rate_hz))

    @property
    def template_stations(self) -> int:
        """The number of stations in a template."""
        return min(self.settings.stations_per_template, len(self.network.stations))

    @property
    def onset_samples(self) -> tuple[int, int]:
        """The STA and LTA lengths."""
        short_s, long_s = self.settings.onset_windows_s
        return self.samples(short_s), self.samples(long_s)

    @cached_property
    def grid_times_s(self) -> dict[str, Floats]:
        """[node, station] by phase."""
        return {
            p: grid_times(self.subject.model, p, self.subject.grid, self.network.stations)
            for p in ("P", "S")
        }

    @cached_property
    def grid_key(self) -> str:
        """What the grid's travel times depend on."""
        return (
            digest(self.subject.grid, self.subject.model, self.network.stations)
            if self.has_grid
            else ""
        )

    @cached_property
    def locator(self) -> Locator | PickLocator:
        """The locator of stacks."""
        times, settings = self.grid_times_s, self.settings
        keys = "location.feature", "location.uncertainty_drop"
        if settings.rules != "frank2014" and not any(map(self.is_given, keys)):
            tables = self.subject.grid, times["P"], times["S"]
            return PickLocator(
                *tables, self.clock.rate_hz, settings.blurs_onsets, self.onset_samples
            )
        return Locator(
            self.subject.grid,
            times["P"],
            times["S"],
            self.clock.rate_hz,
            settings.location.feature,
            settings.blurs_onsets,
            self.onset_samples,
            settings.location.uncertainty_drop,
        )

    @cached_property
    def catalog_sources(self) -> Sources:
        """The sources of lfe.templates."""
        assert self.events is not None
        events, rate_hz = self.events, self.clock.rate_hz
        times_ns = to_ns(events["time"])
        anchors = np.array([self.clock.sample_from(time_ns) for time_ns in times_ns], np.int64)
        origin_s = (times_ns - self.clock.time_ns(anchors)) * 1e-9
        p_s, s_s = (
            point_times(self.subject.model, p, events, self.network.stations) + origin_s[:, None]
            for p in ("P", "S")
        )
        latitude, longitude, depth_km = (events[name].to_numpy(float, copy=True) for name in PLACE)
        return Sources(
            np.arange(len(events)), anchors, latitude, longitude, depth_km, origin_s, p_s, s_s
        ).anchored_on_first_s(rate_hz)

    def node_sources(self, numbers: Ints, anchors: Ints, nodes: Ints, origin_s: Floats) -> Sources:
        """Return sources at nodes of the grid, with origins `origin_s` after their anchors."""
        p_s, s_s = (self.grid_times_s[phase][nodes] + origin_s[:, None] for phase in "PS")
        return Sources(numbers, anchors, *self.subject.grid.coordinates(nodes), origin_s, p_s, s_s)

    def located_sources(
        self, numbers: Ints, anchors: Ints, found: Arrays, zero_s: float
    ) -> Sources:
        """Return sources where the locator `found` stacks that start `zero_s` after the anchors."""
        origin_s, grid, locator = found["origin_s"] + zero_s, self.subject.grid, self.locator
        if isinstance(locator, Locator):
            return self.node_sources(numbers, anchors, found["node"], origin_s)
        travel_s = np.array([locator.times_s(list(place[:, None]))[0] for place in found["place"]])
        times_s = travel_s.reshape(-1, 2, len(self.network.stations)) + origin_s[:, None, None]
        latitude, longitude, depth_km = (
            np.interp(places, np.arange(axis.size), axis)
            for places, axis in zip(
                found["place"].T, (grid.latitude, grid.longitude, grid.depth_km), strict=True
            )
        )
        place = latitude.round(5), wrap_longitude(longitude).round(5), depth_km.round(3)
        return Sources(numbers, anchors, *place, origin_s, times_s[:, 0], times_s[:, 1])

    @property
    def crossing_s(self) -> float:
        """The longest time from an origin to its last S."""
        return float(self._extents_s[2])

    @cached_property
    def _extents_s(self) -> Floats:
        """The most time from first P to first S, first S to last, and origin to last S."""
        tables = []
        if self.has_grid:
            # Every few nodes will do: the margins added later are far wider than what they miss.
            step = max(1, self.subject.grid.size // 50_000) | 1
            tables.append((self.grid_times_s["P"][::step], self.grid_times_s["S"][::step]))
        if self.events is not None:
            known = self.catalog_sources
            tables.append(
                (known.p_s - known.origin_s[:, None], known.s_s - known.origin_s[:, None])
            )
        p_s, s_s = (np.vstack(times) for times in zip(*tables, strict=True))
        spans = s_s.min(axis=1) - p_s.min(axis=1), np.ptp(s_s, axis=1), s_s.max(axis=1)
        longest_s = np.max(spans, axis=1, initial=0)
        is_small = self.settings.rules != "frank2014" and longest_s[2] < 10
        return np.ceil(10 * longest_s) / 10 if is_small else np.ceil(longest_s)

    @cached_property
    def stack_span(self) -> tuple[int, int]:
        """Samples of a stack before its anchor, and in all. It holds P and S of any source."""
        before_s, after_s, _ = self._extents_s
        margin_s = (
            max(self.settings.template_s, self.settings.later_template_s / 2)
            + self.settings.template_s / 2
        )
        before = self.samples(before_s + margin_s)
        return before, before + self.samples(after_s + margin_s)

    @cached_property
    def halo_s(self) -> float:
        """What is read on each side of a day. Rounded, so that small changes keep the cache."""
        needed_s = (
            self._extents_s[2]
            + self.stack_span[1] / self.clock.rate_hz
            + 2 * self.settings.min_separation_s
        )
        return float(_HALO_STEP_S * np.ceil(needed_s / _HALO_STEP_S))

    @property
    def day_bytes(self) -> int:
        """The memory of the longest day's samples and masks."""
        longest_s = (
            min(86_400, (self.network.end_ns - self.network.start_ns) * 1e-9) + 2 * _HALO_STEP_S
        )
        return int(5 * 3 * len(self.network.stations) * longest_s * self.clock.rate_hz)

    @property
    def grid_bytes(self) -> int:
        """The memory of the travel times and of the larger moveout tree while it is built."""
        return (
            self.subject.grid.size * (32 * len(self.network.stations) + 36) if self.has_grid else 0
        )
