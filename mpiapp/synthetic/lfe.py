"""The demo's LFEs, most too faint to see, in bursts that overlap; and trucks and glitches."""

import numpy as np
import pandas as pd
import scipy.fft
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_bipartite_matching

from mpiapp.base.arrays import Floats, Ints
from mpiapp.base.times import from_ns, to_ns
from mpiapp.base.verdicts import kept_rows
from mpiapp.earth.geometry import LocalFrame
from mpiapp.earth.mechanism import as_matrix, double_couple, rake_towards
from mpiapp.store.results import Run
from mpiapp.synthetic.noise import add_local_faults
from mpiapp.synthetic.scene import (
    DIP_AZIMUTH_DEG,
    DURATION_S,
    MODEL,
    RATE_HZ,
    START_NS,
    STATIONS,
    Scene,
    Score,
)

CONFIG = """\
[lfe]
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
KAPPA_S = 0.04

_FRAME = LocalFrame(18.1, -99.45)
_UPDIP = 2
_MIGRATION_KM_H = 30.0
_SWEEPS_S = 1_500, 13_500
_BURST_EVENTS, _BURST_S, _LONE_EVENTS = 45, 400.0, 20
_NOISE_M_S = 2e-8
_EARTHQUAKE_S = 7_000
_WINDOW = 4096
_LEAD_S = 1.0


def plant(scene: Scene) -> None:
    """Add the families' events, an earthquake, and each station's own disturbances."""
    rng = scene.random("lfe")
    times_s, family = _firing_times(rng)
    moments_nm = 10 ** np.clip(10.95 + rng.gamma(1.6, 0.19, times_s.size), None, 12.9)
    corners_hz = rng.uniform(2.5, 4.5, times_s.size)
    tensor = double_couple(292, 10, rake_towards(292, 10, 200), 1.0)
    for row, place in enumerate(FAMILIES[["latitude", "longitude", "depth_km"]].to_numpy()):
        mine = family == row
        _radiate(scene, rng, place, tensor, times_s[mine], moments_nm[mine], corners_hz[mine])
    quake = np.array([17.45, -99.9, 22.0]), double_couple(110, 60, 80, 1.0)
    _radiate(scene, rng, *quake, np.array([_EARTHQUAKE_S]), np.array([3e14]), np.array([5.0]))
    for traces in scene.ground_m_s:
        add_local_faults(rng, traces, RATE_HZ, np.ones(DURATION_S), _NOISE_M_S)
    scene.truth["lfe_families"] = FAMILIES
    scene.truth["lfe_earthquake"] = pd.DataFrame(
        {"time": from_ns([START_NS + _EARTHQUAKE_S * 10**9])}
    )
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
    every, found = kept_rows(run.catalogs["lfe_families"]), run.catalogs["lfe_detections"]
    families = every[every["kind"] != "earthquake"] if "kind" in every else every
    found = found[found["family"].isin(families["family"])]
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
    # One row cannot stand for two events.
    recovered = int(np.sum(maximum_bipartite_matching(csr_array(right)) >= 0))
    return {
        "families": len(families),
        "earthquake_families": len(every) - len(families),
        "correlation": float(found["correlation"].median()),
        "expected_false": float(families["expected_false"].sum()),
        "found_once": int((np.bincount(nearest, minlength=len(planted)) == 1).sum()),
        "worst_along_dip_km": float(misses_km.max(initial=0)),
        "recovered": recovered,
        "false": len(found) - recovered,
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
        Score("their median correlation", "", f"{figures['correlation']:.2f}"),
        Score("false events", "0", f"{figures['false']} ({figures['expected_false']:.1f} stated)"),
        Score("other families, labelled as earthquakes", "", str(figures["earthquake_families"])),
    ]


def _along_dip(east_km: Floats, north_km: Floats) -> Floats:
    return east_km * np.sin(np.radians(DIP_AZIMUTH_DEG)) + north_km * np.cos(
        np.radians(DIP_AZIMUTH_DEG)
    )


def _firing_times(rng: np.random.Generator) -> tuple[Floats, Ints]:
    """Return sorted times and families. Bursts sweep the downdip families, there and back.

    The updip ones fire in the midst of those bursts, and now and then alone.
    """
    along_km = _along_dip(*_FRAME.to_km(FAMILIES["latitude"], FAMILIES["longitude"]))[_UPDIP:]
    sweep_s = (along_km - along_km.min()) / _MIGRATION_KM_H * 3600
    bursts = [
        (_UPDIP + row, start_s + delay_s)
        for start_s, delays in zip(_SWEEPS_S, (sweep_s, sweep_s.max() - sweep_s), strict=True)
        for row, delay_s in enumerate(delays)
    ]
    bursts += [(0, 3_400), (1, 15_300), (0, 23_000), (1, 23_300)]
    times_s = [rng.normal(middle_s, _BURST_S, _BURST_EVENTS) for _, middle_s in bursts]
    times_s += [rng.uniform(0, DURATION_S - 100, _LONE_EVENTS) for _ in range(_UPDIP)]
    family = np.repeat([*(row for row, _ in bursts), *range(_UPDIP)], list(map(len, times_s)))
    order = np.argsort(np.concatenate(times_s))
    return np.concatenate(times_s)[order], family[order]


def _causal_loss(hertz: Floats) -> Floats:
    """Return exp(-pi kappa f) at minimum phase, so that nothing comes early."""
    cepstrum = scipy.fft.irfft(-np.pi * KAPPA_S * hertz)
    cepstrum[1 : _WINDOW // 2] *= 2
    cepstrum[_WINDOW // 2 + 1 :] = 0
    return np.exp(scipy.fft.rfft(cepstrum))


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
        * _causal_loss(hertz)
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
