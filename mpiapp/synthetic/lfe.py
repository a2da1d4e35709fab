"""The demo's LFEs: families that fire in bursts, and one ordinary earthquake among them."""

import numpy as np
import pandas as pd
import scipy.fft

from mpiapp.base.arrays import Floats, Ints
from mpiapp.base.times import from_ns, to_ns
from mpiapp.base.verdicts import kept_rows
from mpiapp.earth.geometry import LocalFrame
from mpiapp.earth.mechanism import as_matrix, double_couple, rake_towards
from mpiapp.store.results import Run
from mpiapp.synthetic.scene import (
    DIP_AZIMUTH_DEG,
    MODEL,
    RATE_HZ,
    SLOTS_S,
    START_NS,
    STATIONS,
    Scene,
    Score,
)

CONFIG = """\
[lfe]

[lfe.beam]
max_templates = 300
"""
FAMILIES = pd.DataFrame(
    [
        ("A", 17.715, -99.585, 39.0),
        ("B", 17.835, -99.465, 40.5),
        ("C", 18.135, -99.505, 42.0),
        ("D", 18.245, -99.385, 43.5),
        ("E", 18.375, -99.445, 43.0),
        ("F", 18.485, -99.335, 44.5),
    ],
    columns=["family", "latitude", "longitude", "depth_km"],
)
MATCH_WITHIN_S = 2.0

_FRAME = LocalFrame(18.1, -99.45)
_UPDIP = 2
_MIGRATION_KM_H = 30.0
_BURST_S = 420.0
_LEAST_INTERVAL_S = 16.0
_EARTHQUAKE_S = 7_000.0
_WINDOW = 4096
_LEAD_S = 1.0


def plant(scene: Scene) -> None:
    """Add the families' events and the earthquake."""
    rng = scene.random("lfe")
    times_s, family = _firing_times(rng)
    moments_nm = 10 ** np.clip(rng.normal(11.85, 0.3, times_s.size), 11.3, 12.9)
    corners_hz = rng.uniform(2.5, 4.5, times_s.size)
    tensor = double_couple(292, 10, rake_towards(292, 10, 200), 1.0)
    for row, place in enumerate(FAMILIES[["latitude", "longitude", "depth_km"]].to_numpy()):
        mine = family == row
        _radiate(scene, rng, place, tensor, times_s[mine], moments_nm[mine], corners_hz[mine])
    quake = np.array([17.45, -99.9, 22.0]), double_couple(110, 60, 80, 1.0)
    _radiate(scene, rng, *quake, np.array([_EARTHQUAKE_S]), np.array([3e14]), np.array([5.0]))
    scene.truth["lfe_families"] = FAMILIES
    scene.truth["lfe_events"] = pd.DataFrame(
        {
            "time": from_ns(START_NS + np.round(times_s * 1e9).astype(np.int64)),
            "family": FAMILIES["family"].to_numpy()[family],
            "moment_nm": moments_nm,
            "corner_hz": corners_hz,
        }
    )


def measure(run: Run, truth: dict[str, pd.DataFrame]) -> dict[str, float]:
    """Return the figures by which the demo is judged. An event counts only in the right family."""
    planted, events = truth["lfe_families"], truth["lfe_events"]
    families, found = (
        kept_rows(run.catalogs["lfe_families"]),
        run.catalogs["lfe_detections"],
    )
    east, north = (
        np.subtract.outer(a, b)
        for a, b in zip(
            _FRAME.to_km(families["latitude"], families["longitude"]),
            _FRAME.to_km(planted["latitude"], planted["longitude"]),
            strict=True,
        )
    )
    nearest = np.hypot(east, north).argmin(axis=1)
    misses_km = np.abs(_along_dip(east, north))[np.arange(len(families)), nearest]
    source = found["family"].map(
        dict(zip(families["family"], planted["family"].to_numpy()[nearest], strict=True))
    )
    close = (
        np.abs(np.subtract.outer(to_ns(found["time"]), to_ns(events["time"])))
        < MATCH_WITHIN_S * 1e9
    )
    right = close & (source.to_numpy(object)[:, None] == events["family"].to_numpy(object))
    return {
        "families": len(families),
        "found_once": int((np.bincount(nearest, minlength=len(planted)) == 1).sum()),
        "worst_along_dip_km": float(misses_km.max(initial=0)),
        "recovered": int(right.any(axis=0).sum()),
        "false": len(found) - int(right.any(axis=0).sum()),
    }


def compare(run: Run, truth: dict[str, pd.DataFrame]) -> list[Score]:
    """Return planted against recovered."""
    figures, count = measure(run, truth), len(truth["lfe_events"])
    return [
        Score(
            "families",
            str(len(truth["lfe_families"])),
            f"{figures['families']} ({figures['found_once']} found exactly once)",
        ),
        Score("worst location along dip", "", f"{figures['worst_along_dip_km']:.1f} km off"),
        Score(
            "events, in the right family",
            str(count),
            f"{figures['recovered']} ({figures['recovered'] / count:.1%})",
        ),
        Score("false events", "0", str(figures["false"])),
    ]


def _along_dip(east_km: Floats, north_km: Floats) -> Floats:
    return east_km * np.sin(np.radians(DIP_AZIMUTH_DEG)) + north_km * np.cos(
        np.radians(DIP_AZIMUTH_DEG)
    )


def _firing_times(rng: np.random.Generator) -> tuple[Floats, Ints]:
    """Return sorted times and families. Bursts sweep the downdip families; two fire alone."""
    along_km = _along_dip(*_FRAME.to_km(FAMILIES["latitude"], FAMILIES["longitude"]))[_UPDIP:]
    sweep_s = (along_km - along_km.min()) / _MIGRATION_KM_H * 3600
    bursts = [
        (_UPDIP + row, start_s + delay_s)
        for start_s, delays in ((200, sweep_s), (10_400, sweep_s.max() - sweep_s))
        for row, delay_s in enumerate(delays)
    ]
    bursts += [(0, 6_000), (1, 7_400), (0, 8_400), (1, 9_400)]
    times_s: list[float] = []
    family: list[int] = []
    for row, start_s in bursts:
        offsets_s = np.cumsum(_LEAST_INTERVAL_S + rng.exponential(8.0, 40))
        times_s += list(start_s + offsets_s[offsets_s < _BURST_S + 120])
        family += [row] * (len(times_s) - len(family))
    order = np.argsort(times_s)
    assert SLOTS_S["lfe"][0] < min(times_s) and max(times_s) < SLOTS_S["lfe"][1]
    return np.array(times_s)[order], np.array(family)[order]


def _radiate(
    scene: Scene,
    rng: np.random.Generator,
    place: Floats,
    tensor: Floats,
    times_s: Floats,
    moments_nm: Floats,
    corners_hz: Floats,
) -> None:
    """Add far-field P and S of Brune pulses in the uniform model, each with its path's own coda."""
    frame = LocalFrame(place[0], place[1])
    east, north = frame.to_km(STATIONS["latitude"], STATIONS["longitude"])
    rays_km = np.column_stack([north, east, STATIONS["depth_km"] - place[2]])
    seconds, hertz = np.arange(_WINDOW) / RATE_HZ, np.fft.rfftfreq(_WINDOW, 1 / RATE_HZ)
    s = 2j * np.pi * hertz
    # The recorder's anti-alias filter keeps the pulse's sharp start from ringing.
    pulses = (
        moments_nm[:, None]
        * s
        / (1 + s / (2 * np.pi * corners_hz[:, None])) ** 2
        * np.exp(-((hertz / 25) ** 4))
    )
    for station, ray_km in enumerate(rays_km):
        km = np.linalg.norm(ray_km)
        ray = ray_km / km
        traction = as_matrix(tensor) @ ray
        along = ray * (ray @ traction)
        p_s, s_s = km / MODEL.vp_km_s[0], km / MODEL.vs_km_s[0]
        path = np.zeros((3, hertz.size), complex)
        for motion, speed, delay_s in (
            (along, MODEL.vp_km_s[0], 0.0),
            (traction - along, MODEL.vs_km_s[0], s_s - p_s),
        ):
            north_m, east_m, down_m = (
                2
                * motion
                / (4 * np.pi * MODEL.density_g_cm3[0] * 1e3 * (speed * 1e3) ** 3 * km * 1e3)
            )
            direct = np.array([-down_m, north_m, east_m])
            scatter = rng.standard_normal((3, _WINDOW)) * np.exp(-seconds / 2.5) * (seconds > 0.3)
            scatter *= 0.45 * np.linalg.norm(direct) / np.linalg.norm(scatter)
            path += (direct[:, None] + scipy.fft.rfft(scatter)) * np.exp(-s * delay_s)
        for time_s, pulse in zip(times_s + p_s - _LEAD_S, pulses, strict=True):
            first_s = np.floor(time_s * RATE_HZ) / RATE_HZ
            shift = np.exp(-s * (time_s - first_s + _LEAD_S))
            scene.add(station, first_s, scipy.fft.irfft(path * pulse * shift, _WINDOW) * RATE_HZ)
