"""Small synthetic records: as envelopes in memory, or as files with a config."""

from dataclasses import dataclass

import numpy as np
import obspy
import pandas as pd
import pytest

from mpiapp import load_config
from mpiapp.base.times import SECOND_NS, to_ns
from mpiapp.earth.geometry import LocalFrame, distance_km
from mpiapp.earth.volume import search_grid
from mpiapp.signal.filters import band_pass
from mpiapp.synthetic.scene import MODEL
from mpiapp.synthetic.tremor import Source
from mpiapp.tremor.envelopes import envelope
from mpiapp.tremor.location import Rules
from mpiapp.tremor.pairs import Links, correlate_window, usable_channels
from mpiapp.tremor.rays import RayTable
from tests.launch import run_stage

FRAME = LocalFrame(18.0, -99.5)
MIDNIGHT_NS = int(np.datetime64("2005-03-20", "ns").astype(np.int64))
NOISE_M_S = 1.5e-8
RULES = Rules(0.6, 16, 4, 0.4)


def stations_at(places_km, frame=FRAME, depth_km=0.0):
    latitude, longitude = frame.to_degrees(*np.transpose(np.array(places_km, float)))
    names = [f"S{number:02d}" for number in range(latitude.size)]
    return pd.DataFrame(
        {"station": names, "latitude": latitude, "longitude": longitude, "depth_km": depth_km}
    )


def rings(radius_km=50.0, inner=4, outer=8, frame=FRAME, depth_km=0.0):
    turns = np.r_[(np.arange(inner) + 0.3) / inner, np.arange(outer) / outer]
    places = np.repeat([0.4, 1], [inner, outer]) * radius_km * np.exp(2j * np.pi * turns)
    return stations_at(np.c_[places.real, places.imag], frame, depth_km)


def source_at(east_km, north_km, depth_km=35.0, frame=FRAME, **size):
    return Source(*map(float, frame.to_degrees(east_km, north_km)), depth_km, **size)


def miss_km(rows, source):
    return distance_km(rows["latitude"], rows["longitude"], source.latitude, source.longitude)


@dataclass
class Ground:
    """White noise of NOISE_M_S in 2-8 Hz at each station, to which arrivals are added."""

    stations: pd.DataFrame
    duration_s: float
    random: np.random.Generator
    rate_hz: float = 20.0
    start_ns: int = MIDNIGHT_NS + 3600 * SECOND_NS

    def __post_init__(self):
        shape = len(self.stations), 3, round(self.duration_s * self.rate_hz)
        level = NOISE_M_S * np.sqrt(self.rate_hz / 12)
        self.m_s = self.random.standard_normal(shape, np.float32) * np.float32(level)

    def add(self, time_s, waves, source, **options):
        arrivals = waves(source, self.stations, self.random, self.rate_hz, **options)
        for trace, (delay_s, motion) in zip(self.m_s, arrivals, strict=True):
            first = round((time_s + delay_s) * self.rate_hz)
            target = trace[:, max(first, 0) : max(first + motion.shape[1], 0)]
            target += motion[:, max(-first, 0) :][:, : target.shape[1]]
        return self

    def envelopes(self):
        filtered = band_pass(self.m_s, self.rate_hz, (2, 8))
        return envelope(filtered, self.rate_hz, 0.2, round(self.rate_hz))

    def seconds(self, times):
        return (to_ns(times) - self.start_ns) / SECOND_NS

    def write(self, folder, samples=None, rate_hz=None):
        """Write the ground, or other samples with NaN for gaps, and return the config's path."""
        (folder / "data").mkdir(parents=True, exist_ok=True)
        samples = self.m_s if samples is None else samples
        for name, traces in zip(self.stations["station"], samples, strict=True):
            stream = obspy.Stream()
            for letter, values in zip("ZNE", traces, strict=True):
                header = {
                    "network": "XX",
                    "station": name,
                    "channel": f"HH{letter}",
                    "sampling_rate": rate_hz or self.rate_hz,
                    "starttime": obspy.UTCDateTime(ns=self.start_ns),
                }
                stream += obspy.Trace(np.ma.masked_invalid(values.astype("f4")), header).split()
            stream.write(folder / "data" / f"{name}.mseed", "MSEED")
        table = self.stations.assign(elevation_m=-1000 * self.stations["depth_km"])
        table.drop(columns="depth_km").to_csv(folder / "stations.csv", index=False)
        (folder / "model.csv").write_text("depth_km,vp_km_s,vs_km_s\n0,6.2,3.55\n")
        path = folder / "tremor.toml"
        path.write_text(
            '[data]\nwaveforms = "data"\nstations = "stations.csv"\nvelocity_model = "model.csv"\n'
            "[tremor]\n"
        )
        return path


class Locating:
    """The volume and the links of some stations, for calling the locators directly."""

    def __init__(self, stations, depth_km=(10, 60)):
        self.volume = RayTable.build(search_grid(stations, None, depth_km), stations, MODEL)
        self.links = Links.build(self.volume, (1, 100))

    def window(self, envelopes):
        return correlate_window(envelopes, usable_channels(envelopes), 1.0, self.links, 0.6)

    def point_km(self, source):
        east, north = self.volume.frame.to_km(source.latitude, source.longitude)
        return np.array([east, north, source.depth_km])


def outcome_of(path, *overrides, folder=None):
    """Run the stage alone, without the store and the report."""
    return run_stage(load_config(path, overrides), folder)


def tremors_of(path, *overrides):
    """Return the catalog. Runs of one config share their checkpoints."""
    return outcome_of(path, *overrides, folder=path.parent / "run").catalogs["tremors"]


def long(*values):
    """Return a case that `make validate` runs."""
    return pytest.param(*values, marks=pytest.mark.validation)
