"""VLF signals for the demo and the tests: weak ones under every tremor, and a few large ones.

The waves are the half-space's Green's functions at each station's exact distance. They share
pygrt with the inversion, but not its lattice, its filter or its pulses.
"""

import numpy as np
import pandas as pd
import scipy.fft

from mpiapp.base.arrays import Floats
from mpiapp.base.times import SECOND_NS, from_ns, to_ns
from mpiapp.base.verdicts import kept_rows
from mpiapp.earth import mechanism
from mpiapp.earth.geometry import LocalFrame, distance_km, geodesics_between
from mpiapp.earth.greens import Sampling, compute_greens
from mpiapp.earth.layers import Layers
from mpiapp.store.catalogs import write_csv
from mpiapp.store.results import Run
from mpiapp.synthetic.scene import (
    MODEL,
    RATE_HZ,
    SLOTS_S,
    START_NS,
    STATIONS,
    Scene,
    Score,
    noise_density,
)

NEEDS = ("tremor",)
CONFIG = """\
[vlf]
depths_km = [30, 35, 40, 45, 50, 55]
stack.min_tremors = 8
search.teleseisms = "teleseisms.csv"
"""
FAULT = {"strike": 292.0, "dip": 10.0, "rake": 92.0, "duration_s": 18.0}
LEAD_S = 40.0
"""How long before the middle of the pulse the waves of `vlf_waves` start."""

_SAMPLING = Sampling(0.4, 80, LEAD_S)
_RAYLEIGH_KM_S = 3.3
_WEAK_MAGNITUDE = 2.8
_SINGLE_MAGNITUDES = (3.2, 3.3, 3.1)
_TELESEISM = {
    "event": "T1",
    "latitude": -15.0,
    "longitude": -75.0,
    "depth_km": 25,
    "magnitude": 5.0,
}
_MATCH = pd.Timedelta(seconds=15)


def vlf_waves(sources: pd.DataFrame, stations: pd.DataFrame, rate_hz: float) -> list[Floats]:
    """Return each source's velocity [station, ZNE, sample], for a triangular moment rate."""
    layers = Layers.from_model(MODEL, float(stations["depth_km"].mean()))
    count = _SAMPLING.count
    samples = round(count * rate_hz / _SAMPLING.rate_hz)
    hz = np.fft.rfftfreq(count, 1 / _SAMPLING.rate_hz)
    taper = np.sin(np.pi / 2 * np.minimum(1, 8 * (1 - np.abs(np.linspace(-1, 1, samples))))) ** 2
    waves = {}
    for depth_km, rows in sources.reset_index(drop=True).groupby("depth_km"):
        km, azimuth, back = geodesics_between(rows, stations)
        greens = compute_greens(layers, depth_km, np.round(km.ravel() * 2) / 2, _SAMPLING)
        for i, (paths, row) in enumerate(
            zip(np.arange(km.size).reshape(km.shape), rows.itertuples(), strict=True)
        ):
            moment_nm = mechanism.moment_from_magnitude(row.magnitude)
            tensor = mechanism.double_couple(row.strike, row.dip, row.rake, moment_nm)
            spectra = scipy.fft.rfft(greens[paths].zne(tensor, azimuth[i], back[i]))
            spectra *= np.sinc(hz * row.duration_s / 2) ** 2 * samples / count
            waves[row.Index] = (scipy.fft.irfft(spectra, samples) * taper).astype(np.float32)
    return [waves[row] for row in range(len(sources))]


def teleseism_waves(km: Floats, times_s: Floats, peak_m_s: float) -> Floats:
    """Return a dispersed Rayleigh wave [station, sample], at times after the origin."""
    hz = np.linspace(0.012, 0.06, 97)
    slowness_s_km = 1 / (4.15 - 11 * hz)
    amplitude = np.sin(np.linspace(0, np.pi, hz.size)) ** 2
    phases = np.exp(-2j * np.pi * hz * slowness_s_km * km[:, None]) * amplitude
    waves = (phases @ np.exp(2j * np.pi * hz[:, None] * times_s)).real
    return peak_m_s * waves / np.abs(waves).max()


def plane_waves(
    random: np.random.Generator, seconds: int, stations: pd.DataFrame = STATIONS
) -> Floats:
    """Return noise [station, ZNE, second] of the scene's spectrum, as Rayleigh waves that come
    from another azimuth each hour."""
    hour, place = 3600, (stations["latitude"], stations["longitude"])
    east_km, north_km = LocalFrame.around(*place).to_km(*place)
    hz, ground = np.fft.rfftfreq(2 * hour), np.zeros((len(stations), 3, seconds + 3 * hour))
    # Neighbouring hours fade into each other, within two minutes and at a constant power.
    taper = np.sqrt(np.clip((hour / 2 - np.abs(np.arange(2 * hour) - hour)) / 120 + 0.5, 0, 1))
    for start in range(0, seconds + hour, hour):
        towards = random.uniform(0, 2 * np.pi)
        km = np.asarray(east_km * np.sin(towards) + north_km * np.cos(towards))
        wave = scipy.fft.rfft(random.standard_normal(2 * hour)) * noise_density(hz) / np.sqrt(2)
        spectra = wave * np.exp(-2j * np.pi * hz * km[:, None] / _RAYLEIGH_KM_S)
        up, ahead = scipy.fft.irfft([spectra, 0.7j * spectra]) * taper
        motion = np.stack([up, ahead * np.cos(towards), ahead * np.sin(towards)], axis=1)
        ground[..., start : start + 2 * hour] += motion
    return ground[..., hour : hour + seconds]


def plant(scene: Scene) -> None:
    """Add a weak signal under each tremor, three large events, and a distant earthquake."""
    tremors = scene.truth["tremors"]
    weak = tremors[["time", "latitude", "longitude", "depth_km", "cluster"]].assign(**FAULT)
    # The moment follows the tremor's amplitude, the root of its energy rate.
    log_amplitude = 0.75 * tremors["magnitude"] - 0.5 * np.log10(tremors["duration_s"])
    weak["magnitude"] = _WEAK_MAGNITUDE + (log_amplitude - log_amplitude.mean()) / 1.5
    # One falls in the quiet before the first tremor, and two in the wake of one.
    singles = weak.iloc[[0, 5, 9]].assign(magnitude=_SINGLE_MAGNITUDES)
    quiet_ns = START_NS + (SLOTS_S["tremor"][0] + 50) * SECOND_NS
    singles["time"] = from_ns([quiet_ns, *(to_ns(singles["time"])[1:] + 130 * SECOND_NS)])
    singles["during_tremor"] = [False, True, True]
    sources = pd.concat([weak, singles])
    for time_ns, waves in zip(
        to_ns(sources["time"]), vlf_waves(sources, STATIONS, RATE_HZ), strict=True
    ):
        for station, motion in enumerate(waves):
            scene.add(station, (time_ns - START_NS) / SECOND_NS - LEAD_S, motion)
    scene.truth |= {"vlf_weak": weak, "vlf_events": singles}
    _plant_teleseism(scene)


def _plant_teleseism(scene: Scene) -> None:
    km = distance_km(
        _TELESEISM["latitude"], _TELESEISM["longitude"], STATIONS["latitude"], STATIONS["longitude"]
    )
    first_s, length_s = round(km.mean() / 4.5), 700
    origin_s = SLOTS_S["tremor"][1] - length_s - first_s
    taper = np.sin(np.linspace(0, np.pi, length_s)) ** 0.5
    waves = teleseism_waves(km, first_s + np.arange(length_s), 6e-8) * taper
    upsampled = scipy.fft.irfft(scipy.fft.rfft(waves), round(length_s * RATE_HZ)) * RATE_HZ
    for station, vertical in enumerate(upsampled):
        scene.add(station, origin_s + first_s, np.outer([1, 0, 0], vertical))
    catalog = pd.DataFrame([_TELESEISM]).assign(time=from_ns([START_NS + origin_s * SECOND_NS]))
    write_csv(catalog, scene.folder / "teleseisms.csv")


def compare(run: Run, truth: dict[str, pd.DataFrame]) -> list[Score]:
    """Return planted against recovered."""
    tensors = kept_rows(run.catalogs["moment_tensors"])
    plane = FAULT["strike"], FAULT["dip"], FAULT["rake"]
    angles = mechanism.kagan_angle_deg(
        mechanism.double_couple(*plane), tensors[list(mechanism.ELEMENTS)].to_numpy()
    )
    planted, events = truth["vlf_events"], run.catalogs["vlf_events"]
    pairs = pd.merge_asof(
        planted, events, "time", direction="nearest", tolerance=_MATCH, suffixes=("", "_found")
    )
    found = pairs.dropna(subset="magnitude_found")
    real = pd.concat([planted["time"], truth["vlf_weak"]["time"]])
    false = sum((real - time).abs().min() > _MATCH for time in events["time"])
    return [
        Score(
            "stacks: mechanism",
            "{:.0f}/{:.0f}/{:.0f}".format(*plane),
            f"{len(tensors)} tensors, median Kagan angle {pd.Series(angles).median():.0f} deg",
        ),
        Score(
            "stacks: median magnitude",
            f"{truth['vlf_weak']['magnitude'].median():.2f}",
            f"{tensors['magnitude'].median():.2f}",
        ),
        Score("large single events", str(len(planted)), f"{len(found)} found, {false} false"),
        Score(
            "their median magnitude",
            f"{found['magnitude'].median():.2f}",
            f"{found['magnitude_found'].median():.2f}",
        ),
        Score(
            "of them during tremor",
            str(found["during_tremor"].astype(int).sum()),
            str(found["during_tremor_found"].astype(int).sum()),
        ),
    ]
