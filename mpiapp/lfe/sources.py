"""Families as columns: where each is, when its waves arrive, and its template."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from mpiapp.base.arrays import Floats, Ints, Rows, take_fields
from mpiapp.kernels.bank import Bank


@dataclass
class Sources:
    """One row a family. Times count from its anchor, a sample near its first S arrival."""

    number: Ints
    """The family's row in the catalog of families."""
    anchor: Ints
    latitude: Floats
    longitude: Floats
    depth_km: Floats
    origin_s: Floats
    p_s: Floats
    """[family, station]"""
    s_s: Floats

    def __len__(self) -> int:
        return self.number.size

    @classmethod
    def none(cls, stations: int) -> Self:
        """Return the columns with no row."""
        whole, times_s = np.zeros(0, np.int64), np.zeros((0, stations))
        none = np.zeros(0)
        return cls(whole, whole, none, none, none, none, times_s, times_s)

    def take(self, rows: Rows) -> Self:
        """Return some rows."""
        return take_fields(self, rows)

    def put(self, rows: Ints, other: "Sources") -> None:
        """Overwrite some rows."""
        for field in fields(self):
            getattr(self, field.name)[rows] = getattr(other, field.name)

    def anchored_on_first_s(self, rate_hz: float) -> "Sources":
        """Return the same sources with each anchor at the sample nearest the first S."""
        shift = np.round(self.s_s.min(axis=1) * rate_hz).astype(np.int64)
        shift_s = shift / rate_hz
        place = self.latitude, self.longitude, self.depth_km
        times = self.origin_s - shift_s, self.p_s - shift_s[:, None], self.s_s - shift_s[:, None]
        return Sources(self.number, self.anchor + shift, *place, *times)


@dataclass
class Templates:
    """The waveforms that stand for some sources, row for row."""

    stations: Ints
    """[template, k]"""
    starts: Ints
    """[template, k]: samples from the anchor to the window's start."""
    windows: Floats
    """float32 [template, k, ZNE, sample]; zeros where a channel has no data."""

    @classmethod
    def zeros(cls, count: int, stations: int, width: int) -> Self:
        """Return templates that are yet to be filled in."""
        sites, starts = np.zeros((2, count, stations), np.int64)
        return cls(sites, starts, np.zeros((count, stations, 3, width), np.float32))

    def take(self, rows: Rows) -> Self:
        """Return some rows."""
        return take_fields(self, rows)

    @property
    def leads(self) -> Ints:
        """Samples from the anchor to each template's first window."""
        return self.starts.min(axis=1)

    def bank(self) -> Bank:
        """Return the templates as the kernel takes them, timed by their first window."""
        count, stations, _, width = self.windows.shape
        channels = (3 * self.stations[..., None] + np.arange(3)).reshape(count, 3 * stations)
        moveouts = np.repeat(self.starts - self.leads[:, None], 3, axis=1)
        return Bank.of(self.windows.reshape(count, 3 * stations, width), channels, moveouts)

    def reversed(self) -> "Templates":
        """Return the templates run backwards, moveouts too: alike in spectrum, but no event."""
        starts = (self.leads + self.starts.max(axis=1))[:, None] - self.starts
        return Templates(self.stations, starts, self.windows[..., ::-1].copy())


def cut_templates(
    traces: Floats, centres: Ints, width: int, noise: Floats, count: int
) -> tuple[Ints, Ints, Floats]:
    """Return stations, window starts and windows of one event on its `count` strongest stations.

    `traces` is [station, ZNE, sample] with zeros in gaps, `centres` each station's S sample, and
    `noise` [station, ZNE] the level that amplitudes are measured against.
    """
    starts = centres - width // 2
    samples = starts[:, None, None] + np.arange(width)
    windows = np.take_along_axis(traces, np.clip(samples, 0, traces.shape[-1] - 1), axis=-1)
    whole = (samples >= 0).all(-1) & (samples < traces.shape[-1]).all(-1) & (noise > 0)
    whole &= np.count_nonzero(windows, axis=-1) >= width - 1
    windows[~whole] = 0
    # Summed over components, so that a station with three outranks an equal one with one.
    strength = (np.abs(windows).max(axis=-1) / np.where(whole, noise, 1)).sum(axis=1)
    stations = np.sort(np.argsort(-strength, kind="stable")[:count])
    return stations, starts[stations], windows[stations]
