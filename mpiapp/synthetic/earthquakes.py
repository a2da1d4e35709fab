"""Ordinary earthquakes for the demo: Brune pulses along straight rays, with a scattered coda."""

from typing import Any

import numpy as np
import pandas as pd
import scipy.signal

from mpiapp.base.arrays import Floats
from mpiapp.base.times import SECOND_NS, from_ns, to_ns
from mpiapp.base.verdicts import is_kept
from mpiapp.earth.geometry import EARTH_RADIUS_KM, distance_km, geodesic
from mpiapp.store.results import Run
from mpiapp.synthetic.scene import MODEL, RATE_HZ, SLOTS_S, START_NS, STATIONS, Scene, Score

CONFIG = """\
[earthquakes]
sampling_rate_hz = 50
"""
RECORD_S = 60

_OVERSAMPLING = 10
_EVENTS = 16
_OTHER_SOURCES = "lfe_events", "lfe_earthquake", "tremor_impostors"
_CODA_S = 4.0
_ATTENUATION_HZ = 25.0


def straight_ray_km(source: Any, station: Any) -> float:
    """Return the chord between two things that have latitude, longitude and depth_km."""
    km = distance_km(source.latitude, source.longitude, station.latitude, station.longitude)
    inner, outer = EARTH_RADIUS_KM - source.depth_km, EARTH_RADIUS_KM - station.depth_km
    sideways = 2 * np.sqrt(inner * outer) * np.sin(km / EARTH_RADIUS_KM / 2)
    return float(np.hypot(sideways, outer - inner))


def seismogram(source: Any, station: Any, path: np.random.Generator, delay_s: float = 0) -> Floats:
    """Return RECORD_S of velocity [ZNE, sample] in m/s, for an origin `delay_s` after the start.

    `path` draws the radiation and the coda: equal generators make repeating earthquakes.
    """
    fine_hz = RATE_HZ * _OVERSAMPLING
    km = straight_ray_km(source, station)
    back = np.radians(
        geodesic(source.latitude, source.longitude, station.latitude, station.longitude)[2]
    )
    radial = np.array([0, -np.cos(back), -np.sin(back)])
    across, up = np.array([0, np.sin(back), -np.cos(back)]), np.array([1.0, 0, 0])
    moment_nm = 10 ** (1.5 * source.magnitude + 9.1)
    spikes = np.zeros((3, round(RECORD_S * fine_hz)))
    lapse_s = np.arange(RECORD_S * RATE_HZ) / RATE_HZ
    for speed_km_s, direction in (
        (MODEL.vp_km_s[0], 0.9 * up + 0.44 * radial),
        (MODEL.vs_km_s[0], 0.3 * up - 0.55 * radial + 0.78 * across),
    ):
        wave = 0.06 * path.standard_normal((3, lapse_s.size)) * np.exp(-lapse_s / _CODA_S)
        wave[:, 0] = direction * path.choice([-1, 1]) * path.uniform(0.5, 1)
        spreading = 4 * np.pi * 1e3 * MODEL.density_g_cm3[0] * (1e3 * speed_km_s) ** 3 * 1e3 * km
        after = spikes[:, round((delay_s + km / speed_km_s) * fine_hz) :: _OVERSAMPLING]
        after += moment_nm / spreading * fine_hz * wave[:, : after.shape[1]]
    corner_hz = 10 ** (1.3 - 0.25 * source.magnitude)
    poles = np.exp(-2 * np.pi * np.array([*[corner_hz] * 2, *[_ATTENUATION_HZ] * 2]) / fine_hz)
    sections = scipy.signal.zpk2sos([1], poles, fine_hz * np.prod(1 - poles))
    return scipy.signal.sosfilt(sections, spikes)[:, ::_OVERSAMPLING]


def add_events(scene: Scene, events: pd.DataFrame) -> None:
    """Add events to the ground and to truth["earthquakes"]. Those of one `patch` look alike."""
    for event, time_ns in zip(events.itertuples(), to_ns(events["time"]), strict=True):
        whole_s, rest_ns = divmod(int(time_ns) - START_NS, SECOND_NS)
        for row, station in enumerate(STATIONS.itertuples()):
            path = scene.random(f"path {event.patch} {station.station}")
            scene.add(row, whole_s, seismogram(event, station, path, rest_ns / SECOND_NS))
    scene.truth["earthquakes"] = pd.concat([scene.truth.get("earthquakes"), events])


def slot_times(random: np.random.Generator, count: int, half: int) -> pd.DatetimeIndex:
    """Return well separated times in the first (0) or second (1) half of the earthquakes' slot."""
    edges = np.linspace(*SLOTS_S["earthquakes"], 3)
    seconds = np.linspace(edges[half] + 30, edges[half + 1] - 90, count) + random.uniform(
        0, 15, count
    )
    return from_ns(START_NS + np.round(seconds * 1e3).astype(np.int64) * 1_000_000)


def plant(scene: Scene) -> None:
    """Plant a band of earthquakes towards the coast."""
    random = scene.random("earthquakes")
    latitude = random.uniform(17.55, 18.05, _EVENTS)
    events = {
        "time": slot_times(random, _EVENTS, 0),
        "latitude": latitude,
        "longitude": random.uniform(-99.8, -99.2, _EVENTS),
        "depth_km": 18 + 30 * (latitude - 17.55) + random.normal(0, 3, _EVENTS),
        "magnitude": random.uniform(1.1, 2.0, _EVENTS),
        "patch": [f"single {number}" for number in range(_EVENTS)],
    }
    add_events(scene, pd.DataFrame(events))


def match(planted: pd.DataFrame, found: pd.DataFrame) -> pd.DataFrame:
    """Return the planted events found within a second; the columns of `found` end in _found."""
    found = found.add_suffix("_found").sort_values("time_found")
    pairs = pd.merge_asof(
        planted.sort_values("time"),
        found,
        left_on="time",
        right_on="time_found",
        direction="nearest",
        tolerance=pd.Timedelta(seconds=1),
    )
    return pairs.dropna(subset="time_found")


def compare(run: Run, truth: dict[str, pd.DataFrame]) -> list[Score]:
    """Score the kept events. Those at the time of another planted source are counted apart."""
    events, planted = run.catalogs["earthquakes"], truth["earthquakes"]
    events = events[is_kept(events)]
    pairs = match(planted, events)
    rest = to_ns(events["time"][~events["time"].isin(pairs["time_found"])])
    others = [to_ns(truth[name]["time"]) for name in _OTHER_SOURCES if name in truth]
    apart_ns = np.abs(rest[:, None] - np.concatenate([rest[:0], *others]))
    mistaken = int((apart_ns < 3 * SECOND_NS).any(axis=1).sum())
    km = distance_km(
        *(pairs[name + end] for end in ("", "_found") for name in ("latitude", "longitude"))
    )
    error_km = np.hypot(km, pairs["depth_km"] - pairs["depth_km_found"])
    return [
        Score("earthquakes", str(len(planted)), f"{len(pairs)}, and {rest.size - mistaken} false"),
        Score("large LFEs and other planted shocks, listed too", "", str(mistaken)),
        Score("median distance from the planted hypocentre", "", f"{error_km.median():.2f} km"),
    ]
