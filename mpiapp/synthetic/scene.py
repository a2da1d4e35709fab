"""The stage on which the demo plants its events: stations, a model, noise, and their files.

Everything here is synthetic. The sites only resemble a network across Guerrero.
"""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.fft

from mpiapp.base.arrays import Floats
from mpiapp.base.times import DAY_NS, SECOND_NS
from mpiapp.earth.velocity import VelocityModel

RATE_HZ = 100.0
START_NS = int(np.datetime64("2005-03-19T20:00:00", "ns").astype(np.int64))
DURATION_S = 8 * 3600
SLOTS_S = {"lfe": (0, DURATION_S), "tremor": (16_200, 26_400), "earthquakes": (0, DURATION_S)}
"""When each kind of source is active, in seconds after the start. Midnight falls in the middle."""
OUTAGE = ("SY04", 5_400, 9_000)
DIP_AZIMUTH_DEG = 15.0
MODEL = VelocityModel.uniform(6.2, 3.55, 2.8)
STATIONS = pd.DataFrame(
    [
        ("SY01", 17.55, -99.62, 1200),
        ("SY02", 17.72, -99.28, 950),
        ("SY03", 17.80, -99.85, 680),
        ("SY04", 17.95, -99.52, 590),
        ("SY05", 18.05, -99.12, 1020),
        ("SY06", 18.14, -99.78, 760),
        ("SY07", 18.27, -99.45, 900),
        ("SY08", 18.40, -99.10, 1090),
        ("SY09", 18.48, -99.68, 1280),
        ("SY10", 18.64, -99.35, 940),
    ],
    columns=["station", "latitude", "longitude", "elevation_m"],
).assign(network="XX", depth_km=lambda table: -table["elevation_m"] / 1000)
CONFIG = """\
title = "Synthetic Guerrero scene"

[data]
waveforms = "archive"
stations = "stations.xml"
velocity_model = "model.csv"

[grid]
latitude = [17.4, 18.8, 0.02]
longitude = [-100.0, -98.9, 0.025]
depth_km = [20, 60, 2]
"""

_COUNTS_PER_M_S = 1.2e9
_CORNER_HZ = 1 / 120
_POLES = 2 * np.pi * _CORNER_HZ * np.array([-1 + 1j, -1 - 1j]) / np.sqrt(2)


@dataclass
class Score:
    """One line of the table of planted against recovered."""

    what: str
    planted: str
    recovered: str


@dataclass
class Scene:
    """Ground motion that sources are added to, and the folder that the inputs go in."""

    folder: Path
    seed: int = 0
    truth: dict[str, pd.DataFrame] = field(default_factory=dict)
    """What was planted, by name; written to truth/<name>.csv and handed to `compare`."""

    def random(self, purpose: str) -> np.random.Generator:
        """Return a generator of its own for each purpose, so that one planting moves no other."""
        return np.random.default_rng([self.seed, *purpose.encode()])

    @cached_property
    def ground_m_s(self) -> Floats:
        """Planted ground velocity, float32 [station, ZNE, sample], without noise."""
        return np.zeros((len(STATIONS), 3, int(DURATION_S * RATE_HZ)), np.float32)

    def add(self, station: int, start_s: float, motion_m_s: Floats) -> None:
        """Add velocity [ZNE, sample] at RATE_HZ, from the sample nearest to `start_s`."""
        first = round(start_s * RATE_HZ)
        target = self.ground_m_s[station, :, max(first, 0) : max(first + motion_m_s.shape[1], 0)]
        target += motion_m_s[:, max(-first, 0) :][:, : target.shape[1]]

    def write_waveforms(self) -> None:
        """Record the ground with noise through the sensors, as an SDS archive with StationXML."""
        frequencies = np.fft.rfftfreq(self.ground_m_s.shape[-1], 1 / RATE_HZ)
        s = 2j * np.pi * frequencies
        sensor = (_COUNTS_PER_M_S * s * s / ((s - _POLES[0]) * (s - _POLES[1]))).astype(
            np.complex64
        )
        noise = (noise_density(frequencies) * np.sqrt(RATE_HZ * DURATION_S * RATE_HZ / 4)).astype(
            np.float32
        )
        for row, station in enumerate(STATIONS["station"]):
            for component, letter in enumerate("ZNE"):
                white = self.random(f"noise {station} {letter}").standard_normal(
                    2 * noise.size, np.float32
                )
                spectrum = scipy.fft.rfft(self.ground_m_s[row, component]) + noise * white.view(
                    np.complex64
                )
                counts = np.round(scipy.fft.irfft(spectrum * sensor)).astype(np.int32)
                self._write_channel(station, f"HH{letter}", counts)
        write_station_xml(STATIONS, self.folder / "stations.xml")

    def _write_channel(self, station: str, channel: str, counts: Floats) -> None:
        spans = (
            [(0, OUTAGE[1]), (OUTAGE[2], DURATION_S)] if station == OUTAGE[0] else [(0, DURATION_S)]
        )
        pieces = [
            (START_NS + a * SECOND_NS, counts[int(a * RATE_HZ) : int(b * RATE_HZ)])
            for a, b in spans
        ]
        write_sds(self.folder / "archive", station, channel, pieces)


def noise_density(frequencies_hz: Floats) -> Floats:
    """Return the scene's noise in m/s per root Hz: a microseism peak on a falling floor."""
    log_hz, log_density = np.log10(
        [
            [0.005, 0.03, 0.07, 0.2, 0.5, 1, 2, 10, 50],
            [2e-8, 8e-9, 2e-8, 6e-7, 8e-8, 1.5e-8, 7e-9, 3e-9, 2e-9],
        ]
    )
    return 10 ** np.interp(np.log10(np.maximum(frequencies_hz, 1e-6)), log_hz, log_density)


def write_model(model: VelocityModel, path: Path) -> None:
    """Write a model as a table."""
    columns = ("depth_km", "vp_km_s", "vs_km_s", "density_g_cm3")
    pd.DataFrame({name: getattr(model, name) for name in columns}).to_csv(path, index=False)


def write_sds(
    root: Path,
    station: str,
    channel: str,
    pieces: list[tuple[int, Floats]],
    rate_hz: float = RATE_HZ,
) -> None:
    """Write (start_ns, counts) pieces as Steim-2 day files of network XX."""
    from obspy import Stream, Trace, UTCDateTime

    days: dict[int, Stream] = {}
    for start_ns, counts in pieces:
        while counts.size:
            size = round((DAY_NS - start_ns % DAY_NS) * rate_hz / SECOND_NS)
            header = {
                "network": "XX",
                "station": station,
                "channel": channel,
                "sampling_rate": rate_hz,
                "starttime": UTCDateTime(ns=start_ns),
            }
            days.setdefault(start_ns // DAY_NS, Stream()).append(Trace(counts[:size], header))
            start_ns, counts = start_ns + DAY_NS - start_ns % DAY_NS, counts[size:]
    for stream in days.values():
        time = stream[0].stats.starttime
        folder = root / str(time.year) / "XX" / station / f"{channel}.D"
        folder.mkdir(parents=True, exist_ok=True)
        stream.write(
            str(folder / f"{stream[0].id}.D.{time.year}.{time.julday:03d}"),
            "MSEED",
            encoding="STEIM2",
        )


def write_station_xml(stations: pd.DataFrame, path: Path, rate_hz: float = RATE_HZ) -> None:
    """Write StationXML that gives each station a three-component 120 s sensor."""
    from obspy.core import inventory

    response = inventory.Response.from_paz(
        [0j, 0j], list(_POLES), _COUNTS_PER_M_S, input_units="M/S", output_units="COUNTS"
    )
    sites = []
    for row in stations.itertuples():
        place = row.latitude, row.longitude, row.elevation_m
        channels = [
            inventory.Channel(
                f"HH{letter}", "", *place, 0, azimuth, dip, sample_rate=rate_hz, response=response
            )
            for letter, azimuth, dip in (("Z", 0, -90), ("N", 0, 0), ("E", 90, 0))
        ]
        sites.append(inventory.Station(row.station, *place, channels))
    network = inventory.Network("XX", sites, description="Synthetic: no such stations exist")
    inventory.Inventory([network], source="mpiapp demo (synthetic)").write(str(path), "STATIONXML")
