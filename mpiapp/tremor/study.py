"""What stays the same from day to day: the network, the search volume and the user's tables."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mpiapp.base.arrays import Floats
from mpiapp.earth.velocity import VelocityModel
from mpiapp.io.network import Network
from mpiapp.signal.clock import Clock
from mpiapp.store.checkpoints import digest
from mpiapp.tremor.coherence import Meter
from mpiapp.tremor.depths import Slab
from mpiapp.tremor.location import Rules
from mpiapp.tremor.pairs import Links
from mpiapp.tremor.polarization import Radiator
from mpiapp.tremor.rays import RayTable
from mpiapp.tremor.settings import TremorSettings

# What acts only after the days are done, and paths, whose contents are keyed instead.
_NOT_IN_A_DAY = {
    "clock_drift": True,
    "cleaning": True,
    "clusters": True,
    "polarization": {"site_gains"},
    "energy": {"density_kg_m3", "vs_km_s", "components", "m_s_per_unit"},
    "labels": True,
    "location": True,
}


@dataclass(frozen=True)
class Study:
    """Every rank holds the same one."""

    settings: TremorSettings
    network: Network
    model: VelocityModel
    volume: RayTable
    drifts: list[Floats]
    """For each station, rows of (start_ns, end_ns, drift_s)."""
    gains: Floats | None
    delays_s: Floats
    """The station corrections that the user gives."""
    slab: Slab | None

    @property
    def clock(self) -> Clock:
        """The time grid of the envelopes."""
        return Clock(self.settings.envelope_rate_hz)

    @property
    def window_samples(self) -> tuple[int, int]:
        """The length of a window and the step between two, in envelope samples."""
        settings = self.settings
        part = settings.polarization if settings.method == "polarization" else settings
        size, step = self.clock.samples([part.window_s, part.step_s]).tolist()
        return size, step

    @cached_property
    def meter(self) -> Meter:
        """What measures the coherence of windows."""
        vertical = self.settings.components == "vertical"
        return Meter(self.volume, self.links, self.settings.envelope_rate_hz, vertical)

    @cached_property
    def links(self) -> Links:
        """The stations that are paired."""
        return Links.build(self.volume, self.settings.pair_distance_km)

    @cached_property
    def rules(self) -> Rules:
        """What a location must rest on."""
        s = self.settings
        return Rules(s.min_correlation, s.pairs_needed, s.min_stations, s.min_template_correlation)

    @cached_property
    def radiator(self) -> Radiator:
        """The forward model of the TREP-like locator."""
        s = self.settings.polarization
        decay_per_s = 2 * np.pi * np.mean(s.band_hz) / s.quality_factor
        surface_km_s = self.model.speed_km_s("S", self.volume.stations_km[:, 2])
        return Radiator(self.volume, s.strike_deg, s.dip_deg, float(decay_per_s), surface_km_s)

    @cached_property
    def key(self) -> str:
        """All that a day's detections depend on, its waveforms and the seed aside."""
        settings = self.settings.model_dump(exclude=_NOT_IN_A_DAY)  # type: ignore[arg-type]
        more = self.settings.labels.high_band_hz, self.settings.relocates
        return digest(settings, more, self.model, self.volume, self.drifts, self.gains)
