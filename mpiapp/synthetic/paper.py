"""Work of the size of Frank et al. 2014, for benchmarks: their grid, and ten stations on a line."""

from pathlib import Path

import numpy as np
import pandas as pd
import scipy.fft

from mpiapp.base.arrays import Floats, Ints
from mpiapp.base.settings import GridSettings
from mpiapp.base.times import DAY_NS
from mpiapp.earth.grid import Grid
from mpiapp.earth.traveltimes import grid_times, point_times
from mpiapp.earth.velocity import VelocityModel
from mpiapp.io.archive import OBSPY_LOCK
from mpiapp.kernels.threads import thread_map
from mpiapp.lfe.location import relative_moveouts
from mpiapp.signal.filters import band_pass
from mpiapp.synthetic import scene

RATE_HZ = 10
DAY_SAMPLES = 86_400 * RATE_HZ
TILE = 32
GRID = GridSettings(
    latitude=(17.1, 19.08, 0.02), longitude=(-100.7, -98.225, 0.025), depth_km=(5, 79, 1)
)
MODEL = VelocityModel(
    *np.array(
        [
            [0, 15, 15, 45, 45],
            [5.6, 6.1, 6.5, 6.9, 8.0],
            [3.2, 3.5, 3.7, 3.95, 4.6],
            [2.7, 2.7, 2.9, 2.9, 3.3],
        ]
    )
)
STATIONS = pd.DataFrame(
    {
        "station": [f"L{number:02d}" for number in range(1, 11)],
        "latitude": [17.52, 17.70, 17.87, 18.05, 18.16, 18.30, 18.41, 18.52, 18.63, 18.78],
        "longitude": [
            -99.49,
            -99.54,
            -99.57,
            -99.59,
            -99.55,
            -99.52,
            -99.47,
            -99.43,
            -99.32,
            -99.22,
        ],
        "elevation_m": 900.0,
        "depth_km": -0.9,
    }
)
EVENTS_A_DAY = 2200
START_NS = scene.START_NS // DAY_NS * DAY_NS

_SOURCES = 100
_WAVELET_S = 16


def moveouts() -> Ints:
    """Return the S moveouts [750,000 nodes, 10 stations]."""
    return relative_moveouts([grid_times(MODEL, "S", Grid.from_settings(GRID), STATIONS)], RATE_HZ)


def band_noise(channels: int, samples: int, seed: int = 0) -> Floats:
    """Return float32 noise of unit RMS in 1-2 Hz."""
    noise = band_pass(
        np.random.default_rng(seed).standard_normal((channels, samples)), RATE_HZ, (1, 2)
    )
    return (noise / noise.std()).astype(np.float32)


def events(station: int, component: int, rate_hz: float, day: int = 0) -> Floats:
    """Return a day of LFEs from 100 sources, at the paper's mean rate; S peaks near 4 as a rule."""
    rng = np.random.default_rng(0)
    places = pd.DataFrame(
        {
            "latitude": rng.uniform(17.7, 18.6, _SOURCES),
            "longitude": rng.normal(-99.45, 0.12, _SOURCES),
            "depth_km": rng.normal(42, 2, _SOURCES),
        }
    )
    p_s, s_s = (
        point_times(MODEL, phase, places, STATIONS[station : station + 1])[:, 0]
        for phase in ("P", "S")
    )
    rng = np.random.default_rng([1, day])
    source, origins_s = (
        rng.integers(0, _SOURCES, EVENTS_A_DAY),
        rng.uniform(0, 86_300, EVENTS_A_DAY),
    )
    sizes = 4 * rng.lognormal(0, 0.4, EVENTS_A_DAY) * 12 / s_s[source]
    seconds = np.arange(round(_WAVELET_S * rate_hz)) / rate_hz - 3
    rng = np.random.default_rng([2, station, component])
    coda = band_pass(rng.standard_normal((_SOURCES, seconds.size)), rate_hz, (1, 2))
    coda *= 0.25 / coda.std() * np.exp(-np.abs(seconds) / 3) * np.clip(seconds, 0, 1)
    wavelets = (
        rng.choice([-1, 1], (_SOURCES, 1))
        * np.cos(3 * np.pi * seconds)
        * np.exp(-((seconds / 0.7) ** 2))
        + coda
    )
    motion = np.zeros(round(86_400 * rate_hz), np.float32)
    for travel_s, share in ((p_s, 0.05 if component else 0.3), (s_s, 1.0 if component else 0.4)):
        starts = np.round((origins_s + travel_s[source] - 3) * rate_hz).astype(int)
        np.add.at(
            motion,
            starts[:, None] + np.arange(seconds.size),
            (share * sizes[:, None] * wavelets[source]).astype(np.float32),
        )
    return motion


def write_archive(folder: Path, days: int, stations: int = len(STATIONS)) -> Path:
    """Write whole days of 100 Hz Steim-2 miniSEED with StationXML, and return a config for them."""
    count = round(86_400 * scene.RATE_HZ)
    hertz = np.fft.rfftfreq(count, 1 / scene.RATE_HZ)
    density = scene.noise_density(hertz)
    band_rms = np.sqrt(np.mean(density[(hertz > 1) & (hertz < 2)] ** 2))
    # In counts, with 15 for the RMS in 1-2 Hz.
    shape = (15 / band_rms * density * np.sqrt(scene.RATE_HZ * count / 4)).astype(np.float32)

    def write_channel(place: tuple[int, ...]) -> None:
        station, component = place
        white = np.random.default_rng([3, *place]).standard_normal(2 * shape.size, np.float32)
        noise = scipy.fft.irfft(shape * white.view(np.complex64))
        for day in range(days):
            # Each channel's noise is turned by its own amount, so no two days line up alike.
            counts = np.roll(noise, 5003 * day * (1 + 3 * station + component))
            counts += 15 * events(station, component, scene.RATE_HZ, day)
            piece = START_NS + day * DAY_NS, np.round(counts).astype(np.int32)
            with OBSPY_LOCK:
                scene.write_sds(
                    folder / "archive",
                    STATIONS["station"][station],
                    f"HH{'ZNE'[component]}",
                    [piece],
                )

    thread_map(write_channel, np.ndindex(stations, 3))
    scene.write_station_xml(STATIONS[:stations], folder / "stations.xml")
    scene.write_model(MODEL, folder / "model.csv")
    grid = "".join(f"{name} = {list(axis)}\n" for name, axis in GRID.model_dump().items())
    config = folder / "paper.toml"
    config.write_text(
        '[data]\nwaveforms = "archive"\nstations = "stations.xml"\nvelocity_model = "model.csv"\n'
        f"[grid]\n{grid}"
        "[lfe]\nselect_families = false\nfalse_detection_days = 0\nbeam.max_templates = 1120\n"
    )
    return config
