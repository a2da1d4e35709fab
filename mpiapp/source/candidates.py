"""The catalog to measure, and the steps of its selection before and after the waveforms."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mpiapp.base.arrays import Arrays, Bools, Floats, Ints, take_rows
from mpiapp.base.errors import InputError
from mpiapp.base.times import to_ns
from mpiapp.base.verdicts import Sieve
from mpiapp.earth.geometry import geodesics_between
from mpiapp.io.lfe_catalog import LfeCatalog
from mpiapp.io.network import Network
from mpiapp.io.remarks import reading_notes
from mpiapp.source.inputs import channel_names
from mpiapp.source.selection import Limits, amplitude_floors, best_within
from mpiapp.source.settings import SourceSettings

_SHALLOWEST_KM = 0.2
_POINTS_SHOWN = 20_000


@dataclass(frozen=True)
class Candidates:
    """The detections whose waveforms are worth reading, in order of time."""

    times_ns: Ints
    family: Ints
    """Positions in `families`."""
    families: pd.DataFrame


class Selection:
    """The root's account of what became of each detection."""

    def __init__(self, catalog: LfeCatalog, network: Network, settings: SourceSettings) -> None:
        self.catalog, self.network, self.settings = catalog, network, settings
        self.sieve = Sieve(len(catalog.detections))
        self.sieve.count("detections")
        self.passing = np.zeros(len(catalog.detections), np.int64)
        self.notes = list(catalog.notes)
        self.tables: dict[str, pd.DataFrame] = {}

    def before_waveforms(self) -> Candidates:
        """Apply the steps that need only the catalog."""
        catalog, settings, sieve = self.catalog, self.settings, self.sieve
        families, stations = catalog.families, self.network.stations
        times_ns = to_ns(catalog.detections["time"])
        correlation = catalog.detections["correlation"].to_numpy(float)
        if np.any(correlation > 1.001):
            raise InputError(
                f"{settings.detections}: a correlation is {np.nanmax(correlation):g}; "
                "give the mean over the channels, not the sum"
            )
        if np.isnan(correlation).any() and not settings.events:
            unknown = np.isnan(correlation).sum()
            self.notes.append(f"{unknown:,} detections have no correlation, and pass that step")
        low = settings.min_correlation
        self._keep(~(correlation <= low), f"correlation above {low:g}", "low correlation")
        apart_s = settings.min_separation_s
        alone = best_within(times_ns[sieve.left], correlation[sieve.left], apart_s)
        self._keep(alone, f"best in {apart_s:g} s", "beside a better detection")
        nearest_km = geodesics_between(families, stations)[0].min(axis=1)
        buried = families["depth_km"].to_numpy(float) >= self.network.surface_km + _SHALLOWEST_KM
        self._keep(buried[catalog.family_row[sieve.left]], "below the stations", "no usable depth")
        near = (nearest_km <= settings.max_distance_km)[catalog.family_row[sieve.left]]
        self._keep(near, f"within {settings.max_distance_km:g} km of a station", "no station near")
        left_ns = times_ns[sieve.left]
        # A minute's grace: an archive cut around an event may start between its origin and S.
        inside = (left_ns >= self.network.start_ns - 60e9) & (left_ns < self.network.end_ns)
        self._keep(inside, "within the span of the data", "outside the span of the data")
        used, family = np.unique(catalog.family_row[sieve.left], return_inverse=True)
        columns = ["family", "latitude", "longitude", "depth_km"]
        return Candidates(times_ns[sieve.left], family, families.iloc[used][columns])

    def after_waveforms(
        self, surveyed: list[Arrays], candidates: Candidates, limits: Limits
    ) -> Arrays:
        """Apply the rest to the blocks of `Survey.run`; return the kept events' rows by family."""
        settings, names = self.settings, channel_names(self.network)
        self.notes += reading_notes(surveyed)
        offsets = np.cumsum([0, *(len(block["amplitude"]) for block in surveyed)])
        for block, offset in zip(surveyed, offsets, strict=False):
            block["event"] = block["event"] + offset
        # Column by column, so that the blocks and the whole are never both in memory.
        columns = [key for key in surveyed[0] if key != "problems"]
        channels = {key: np.concatenate([block.pop(key) for block in surveyed]) for key in columns}
        impulsivity, amplitude = channels.pop("impulsivity"), channels.pop("amplitude")
        floors = amplitude_floors(
            amplitude, names, settings.min_amplitude_quantile, settings.min_amplitude_m_s
        )
        impulsive = limits.is_impulsive(impulsivity)
        good = limits.passes(impulsivity, amplitude, floors)
        detection, enough = self.sieve.left, settings.min_channels
        self.passing[detection] = good.sum(axis=1)
        kept = np.ones(detection.size, bool)
        for passes, step, reason in (
            (~np.isnan(amplitude), "with data", "too few channels with data"),
            (impulsive, "impulsive", "too few channels within the impulsivity bounds"),
            (good, "within the amplitude bounds", "too few channels within the amplitude bounds"),
        ):
            passed = passes.sum(axis=1) >= enough
            self._keep(passed[kept], f"{enough} channels {step}", reason)
            kept &= passed
        self._warn_of_clean_events(impulsivity, impulsive)
        self._describe_channels(impulsivity, amplitude, floors, good, kept)
        event, channel = channels["event"], channels["channel"]
        channels |= {"passes": good[event, channel], "floor_m_s": floors[channel]}
        channels |= {"family": candidates.family[event], "event": detection[event]}
        rows = np.flatnonzero(kept[event])
        return take_rows(channels, rows[np.argsort(channels["family"][rows], kind="stable")])

    def table(self) -> pd.DataFrame:
        """Return every detection with its status."""
        return self.catalog.detections[["time", "family", "correlation"]].assign(
            channels=self.passing, status=self.sieve.status
        )

    def _keep(self, passes: Bools, step: str, reason: str) -> None:
        """Apply one step; `passes` has an entry for each detection that is left."""
        self.sieve.reject(step, ~passes, reason, self.sieve.left)

    def _warn_of_clean_events(self, impulsivity: Floats, impulsive: Floats) -> None:
        (low, high), enough = self.settings.impulsivity, self.settings.min_channels
        lost = np.sum(((impulsivity > low).sum(axis=1) >= enough) & (impulsive.sum(1) < enough))
        if lost > 0.1 * self.sieve.left.size:
            self.notes.append(
                f"{lost:,} events fail only because they are more impulsive than {high:g}, which "
                "is meant to catch glitches; if they are LFEs, raise source.impulsivity"
            )

    def _describe_channels(
        self, impulsivity: Floats, amplitude: Floats, floors: Floats, good: Floats, kept: Floats
    ) -> None:
        used = good[kept].sum(axis=0)
        recorded = np.sum(~np.isnan(amplitude), axis=0)
        self.tables["source_channels"] = pd.DataFrame(
            {
                "channel": channel_names(self.network),
                "candidates": recorded,
                "used": used,
                "min_amplitude_m_s": floors,
            }
        )
        busiest = np.argmax(used if used.any() else recorded)
        shown = slice(None, None, -(-kept.size // _POINTS_SHOWN))
        self.tables["source_busiest_channel"] = pd.DataFrame(
            {
                "channel": channel_names(self.network)[busiest],
                "impulsivity": impulsivity[shown, busiest],
                "amplitude_m_s": amplitude[shown, busiest],
                "channels": good[shown].sum(axis=1),
                "selected": kept[shown],
            }
        ).dropna(ignore_index=True)
