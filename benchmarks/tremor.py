"""Tremor location against enveloc: the same envelopes, grid, travel times and bootstraps.

Both run on one thread and correlate every pair. Travel-time tables and compiling are not timed.
"""

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from benchmarks.harness import ask_peer, best_time_s, hardware, verdict
from mpiapp.earth.geometry import LocalFrame, distance_km
from mpiapp.earth.grid import Grid
from mpiapp.synthetic.scene import MODEL
from mpiapp.synthetic.tremor import Source, tremor_waves
from mpiapp.tremor.delays import locate_by_delays
from mpiapp.tremor.envelopes import envelope
from mpiapp.tremor.likelihood import locate_by_likelihood
from mpiapp.tremor.location import Rules
from mpiapp.tremor.pairs import Links, correlate_window, usable_channels
from mpiapp.tremor.rays import RayTable

STATIONS, WINDOW_S, RATE_HZ = 16, 300, 20
FRAME = LocalFrame(18.0, -99.5)
GRID = Grid(np.linspace(17.4, 18.6, 25), np.linspace(-100.1, -98.9, 25), np.linspace(20, 55, 8))
RULES = Rules(min_correlation=0.6, min_pairs=16, min_stations=4, min_template_correlation=0.4)
# Bootstraps, and how many windows are located with them.
CASES = ((0, 12), (10, 8), (100, 3))
MISS_LIMIT_KM = 6.0


def plant(random):
    """Return stations, one source for each window, and envelopes [station, sample] at 1 Hz."""
    side = np.linspace(-50, 50, round(STATIONS**0.5))
    east, north = np.reshape(np.meshgrid(side, side), (2, -1)) + random.uniform(
        -8, 8, (2, STATIONS)
    )
    latitude, longitude = FRAME.to_degrees(east, north)
    stations = pd.DataFrame({"latitude": latitude, "longitude": longitude, "depth_km": 0.0})
    windows = max(count for _, count in CASES)
    ground = random.normal(0, 1.5e-8, (STATIONS, (windows + 2) * WINDOW_S * RATE_HZ))
    sources = []
    for window in range(windows):
        place = map(float, FRAME.to_degrees(*random.uniform(-25, 25, 2)))
        sources.append(Source(*place, random.uniform(30, 45), magnitude=0.5))
        arrivals = tremor_waves(sources[-1], stations, random, RATE_HZ)
        for trace, (delay_s, motion) in zip(ground, arrivals, strict=True):
            first = round(((window + 1.45) * WINDOW_S + delay_s) * RATE_HZ)
            trace[first : first + motion.shape[1]] += motion[1]
    return stations, sources, envelope(ground, RATE_HZ, 0.2, RATE_HZ)[:, WINDOW_S:-WINDOW_S]


def median_miss_km(epicentres, sources):
    """Return the median distance from the truth; stop if any window is unlocated or far off."""
    truth = np.array([(s.latitude, s.longitude) for s in sources[: len(epicentres)]])
    misses_km = distance_km(*np.transpose(epicentres), *truth.T)
    if not (misses_km < MISS_LIMIT_KM).all():
        raise SystemExit(f"wrong locations, so no timing counts: {misses_km.round(1)} km off")
    return np.median(misses_km)


def main():
    random = np.random.default_rng(0)
    stations, sources, envelopes = plant(random)
    volume = RayTable.build(GRID, stations, MODEL)
    links = Links.build(volume, (1, 1000))
    channels = np.full((STATIONS, 3, envelopes.shape[1]), np.nan)
    channels[:, 1] = envelopes

    def locate(method, bootstraps, count):
        epicentres = []
        for values in np.split(channels[..., : count * WINDOW_S], count, axis=-1):
            window = correlate_window(values, usable_channels(values), 1.0, links, 0.6)
            (found,) = (
                locate_by_delays(volume, window, RULES)
                if method == "delays"
                else locate_by_likelihood(volume, window, RULES, random, bootstraps)
            )
            epicentres.append(volume.frame.to_degrees(*found.point_km[:2]))
        return epicentres

    print(f"{hardware()}; {STATIONS} envelopes, {GRID.size:,} nodes, {WINDOW_S} s windows at 1 Hz")
    answer = ask_peer(
        "enveloc",
        envelopes=envelopes,
        stations=stations.to_numpy(),
        window_s=WINDOW_S,
        cases=CASES,
        lats=GRID.latitude,
        lons=GRID.longitude,
        deps=GRID.depth_km,
        vs_km_s=MODEL.vs_km_s[0],
        times_s=volume.node_times_s.reshape(-1, *GRID.shape).astype(float),
    )
    for bootstraps, count in CASES:
        peer_s, theirs = answer[f"seconds_{bootstraps}"], answer[f"epicentres_{bootstraps}"]
        for method in ("likelihood",) if bootstraps else ("delays", "likelihood"):
            case = method, bootstraps, count
            ours_km, theirs_km = (median_miss_km(e, sources) for e in (locate(*case), theirs))
            ours_s = best_time_s(lambda case=case: locate(*case))
            print(
                f"{method}, {bootstraps} bootstraps: {1e3 * ours_s / count:.1f} ms a window and "
                f"{ours_km:.1f} km off; enveloc {1e3 * peer_s / count:,.0f} ms, {theirs_km:.1f} km"
            )
            verdict(
                f"{method}, {bootstraps} bootstraps: times enveloc", peer_s / ours_s, at_least=20
            )


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
