"""A library: the families of an earlier study, on the stations that an archive shares with it."""

from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.signal import resample_poly

from mpiapp.base.arrays import Floats, Ints
from mpiapp.base.messages import listing
from mpiapp.earth.geometry import PLACE, distance_km
from mpiapp.lfe.patterns import smoothed
from mpiapp.lfe.sources import Sources
from mpiapp.lfe.study import Study
from mpiapp.signal.clock import Clock
from mpiapp.store.checkpoints import digest

_SAME_SITE_KM = 1.0
_MEAN_OVER_MEDIAN = 1.15


@dataclass
class Library:
    """Stations are those of the archive that the library has too, in the archive's order."""

    families: pd.DataFrame
    """family, the place, start_ns and origin_ns of the stack, stacked, and per_day if known."""
    sites: Ints
    """The rows of the archive's stations."""
    traces: Floats
    """float32 [family, station, ZNE, sample]: an event of size 1."""
    p_travel_s: Floats
    """[family, station]"""
    s_travel_s: Floats
    rate_hz: float
    band_hz: tuple[float, float]
    template_s: float
    unit: str
    """Empty if unknown."""
    cuts: pd.DataFrame | None = None
    """For a tribe: row, site, component, start and width of each window, in samples of `traces`."""
    notes: list[str] = field(default_factory=list)

    def resampled(self, rate_hz: float) -> "Library":
        """Return the stacks at another rate."""
        if rate_hz == self.rate_hz:
            return self
        ratio = Fraction(rate_hz / self.rate_hz).limit_denominator(1000)
        traces = resample_poly(self.traces, ratio.numerator, ratio.denominator, axis=-1)
        return replace(self, traces=traces.astype(np.float32), rate_hz=rate_hz)

    @cached_property
    def start_s(self) -> Floats:
        """Seconds from each origin to the start of its stack."""
        return (self.families["start_ns"] - self.families["origin_ns"]).to_numpy() * 1e-9

    @cached_property
    def variances(self) -> Floats:
        """[family, station, ZNE]: the noise left in a stack, most of which holds no wave."""
        smoothing = max(1, round(self.template_s * self.rate_hz / 4))
        variances = np.zeros(self.traces.shape[:3], np.float32)
        for row, stack in zip(variances, self.traces, strict=True):
            peaks = np.abs(stack).max(axis=-1, keepdims=True).astype(float)
            energy = smoothed((stack / np.where(peaks > 0, peaks, 1)) ** 2, smoothing)
            usual = np.maximum(np.median(energy, axis=-1), 1e-8)
            row[:] = _MEAN_OVER_MEDIAN * usual * peaks[..., 0] ** 2
        return variances

    @cached_property
    def noise(self) -> Floats:
        """[station, ZNE]: the noise of the record that the stacks were made from."""
        stacked = np.maximum(self.families["stacked"].to_numpy(), 1)[:, None, None]
        each = np.sqrt(self.variances * stacked).reshape(len(stacked), -1).T
        usual = [np.median(row[row > 0]) if row.any() else 1.0 for row in each]
        return np.reshape(usual, (-1, 3))


@dataclass
class LibraryStudy(Study):
    """A study whose times all come from a library, so that it needs no model and no grid."""

    library: Library = field(kw_only=True)

    @property
    def is_calibrated(self) -> bool:
        """Whether each day sets its thresholds."""
        is_fixed = self.settings.rules == "frank2014" or self.is_given("threshold")
        return self.library.cuts is None and not is_fixed

    @cached_property
    def stack_span(self) -> tuple[int, int]:
        """Anchors lie in the middle of the stacks, whichever stations there are."""
        length = self.library.traces.shape[-1]
        return length // 2, length

    @cached_property
    def _extents_s(self) -> Floats:
        return np.full(3, np.abs(self.library.start_s).max())

    @cached_property
    def sources(self) -> Sources:
        """The families, each timed like the reference event of its stack."""
        library, table, before = self.library, self.library.families, self.stack_span[0]
        clock = Clock(library.rate_hz)
        half_ns = round(0.5e9 / clock.rate_hz)
        anchors = np.array([clock.sample_from(ns - half_ns) for ns in table["start_ns"]]) + before
        origin_s = -library.start_s - before / clock.rate_hz
        latitude, longitude, depth_km = (table[name].to_numpy(float, copy=True) for name in PLACE)
        p_s, s_s = (s + origin_s[:, None] for s in (library.p_travel_s, library.s_travel_s))
        numbers = np.arange(len(table))
        return Sources(numbers, anchors, latitude, longitude, depth_km, origin_s, p_s, s_s)

    @cached_property
    def site_keys(self) -> list[str]:
        """What a scan depends on at each station."""
        library = self.library
        shared = digest(library.families, library.cuts, library.unit, library.template_s)
        return [digest(shared, library.traces[:, site]) for site in range(library.sites.size)]


def shared_sites(theirs: pd.DataFrame, ours: pd.DataFrame, notes: list[str]) -> tuple[Ints, Ints]:
    """Return the rows of the library's stations and of the archive's that are the same station.

    Its code decides, and of several the one with the same network and location. Where both know its
    place they must agree; otherwise the networks must not differ.
    """
    pairs = theirs.reset_index(drop=True).reset_index(names="row")
    pairs = pairs.reindex(columns=["row", "network", "station", "location", *PLACE[:2]])
    pairs = pairs.merge(ours.reset_index(names="site"), on="station", suffixes=("_was", ""))
    pairs["exact"] = sum(pairs[name] == pairs[f"{name}_was"] for name in ("network", "location"))
    places = pairs[["latitude_was", "longitude_was", *PLACE[:2]]].to_numpy(float)
    placed = np.isfinite(places).all(axis=1)
    moved = np.zeros(len(pairs), bool)
    moved[placed] = distance_km(*places[placed].T) > _SAME_SITE_KM
    networks = pairs[["network", "network_was"]]
    foreign = ~placed & (networks != "").all(axis=1) & (networks.nunique(axis=1) > 1)
    others = pairs["id"][moved | foreign]
    pairs = pairs[~(moved | foreign)].sort_values("exact", ascending=False, kind="stable")
    pairs = pairs.drop_duplicates("row").drop_duplicates("site").sort_values("site")
    if len(others := others[~others.isin(pairs["id"])]):
        notes.append(
            f"skipped, as the library's station of that code is over {_SAME_SITE_KM:g} km away or "
            f"in another network: {listing(others)}"
        )
    return pairs["row"].to_numpy(), pairs["site"].to_numpy()
