"""Stacks of planted families, given to [lfe] with another model than their waves crossed."""

import numpy as np
import obspy
import pandas as pd

from mpiapp.earth.geometry import LocalFrame
from mpiapp.signal.filters import band_pass
from mpiapp.synthetic import paper, scene
from mpiapp.synthetic.twin import RATE_HZ, Twin
from tests.lfe.scenes import GUERRERO

NETWORKS = {"line": paper.STATIONS, "spread": scene.STATIONS}
AXES = ["east", "north", "depth"]


def planted(network, count, seed, spread_km=3.0):
    """Return the twin of a cloud of families 20 km off the line of stations."""
    east, north = np.random.default_rng(seed).normal(0, spread_km, (2, count))
    latitude, longitude = LocalFrame(18.25, -99.32).to_degrees(east, north)
    places = pd.DataFrame({"latitude": latitude, "longitude": longitude})
    return Twin(places, NETWORKS[network].drop(columns="depth_km"), 1, seed)


def write_stacks(twin, folder, events=100, unrelated=False):
    """Write the twin's waves with the noise that so many events leave in a stack; and a config.

    `unrelated` gives each family's stations their own polarity, turn of the axes and small delay.
    """
    random = np.random.default_rng(twin.seed)
    starts, waves = twin.family_waves
    (folder / "stacks").mkdir(parents=True)
    unit = band_pass(random.standard_normal(100_000), RATE_HZ, (1, 2)).std()
    for family, (firsts, own) in enumerate(zip(starts, waves, strict=True)):
        traces = random.normal(0, 1 / (2.5 * unit * events**0.5), (len(own), 3, 1600))
        # Nothing tells the origin: each stack starts at another time before it.
        firsts = firsts - firsts.min() + random.integers(150, 250)
        for trace, first, wave in zip(traces, firsts, own, strict=True):
            if unrelated:
                wave = np.linalg.qr(random.standard_normal((3, 3)))[0] @ wave
                first += random.integers(-7, 8)
            trace[:, first : first + wave.shape[1]] += wave[:, : 1600 - first]
        stream = obspy.Stream(
            obspy.Trace(trace, {"station": name, "channel": f"HH{c}", "sampling_rate": RATE_HZ})
            for name, three in zip(twin.stations["station"], traces, strict=True)
            for c, trace in zip("ZNE", three.astype(np.float32), strict=True)
        )
        stream.write(str(folder / "stacks" / f"{family:04d}.mseed"), "MSEED")
    sites = twin.stations[["station", "latitude", "longitude", "elevation_m"]]
    sites.to_csv(folder / "stations.csv", index=False)
    (folder / "run.toml").write_text(
        f'report = false\n[data]\nstations = "stations.csv"\n'
        f'velocity_model = "{GUERRERO.with_name("guerrero-model.csv")}"\n'
        "[grid]\nlatitude = [17.7, 18.8, 0.02]\nlongitude = [-100, -98.8, 0.025]\n"
        'depth_km = [20, 60, 2]\n[lfe]\nstacks = "stacks"\n[relocation]\n'
    )
    return folder / "run.toml"


def score(twin, catalogs, tables, source_of=int):
    """Return median misses in km, and the share of the misses along an axis within their errors.

    `absolute` is the distance from the truth of [lfe]'s places. `before` and `after` are those of
    a family's offset from the mean of the families that it is linked to.
    """
    moved = catalogs["relocation_families"].query("status == 'kept'").set_index("family")
    found = catalogs["lfe_families"].set_index("family").loc[moved.index]
    true_km = twin.km(twin.families)[moved.index.map(source_of)]
    before, after = ((twin.km(table) - true_km)[:, [1, 0, 2]] for table in (found, moved))
    links = tables["relocation_pairs"].query("status == 'kept'")
    linked = np.zeros((len(moved), len(moved)))
    one, two = (moved.index.get_indexer(links[name]) for name in ("family_1", "family_2"))
    linked[one, two] = linked[two, one] = 1
    from_neighbours = np.eye(len(moved)) - linked / linked.sum(axis=1, keepdims=True)
    errors = np.abs(from_neighbours @ after) / moved[[f"{axis}_error_km" for axis in AXES]]
    from_centre = after - pd.DataFrame(after).groupby(moved["cluster"].to_numpy()).transform("mean")
    misses = {"absolute": before, "before": from_neighbours @ before}
    misses |= {"after": from_neighbours @ after, "from_centre": from_centre}
    figures = {name: np.median(np.linalg.norm(km, axis=1)) for name, km in misses.items()}
    figures |= {f"within_{n}": np.mean(errors.to_numpy() <= n) for n in (1, 2)}
    figures["stated"] = np.median(np.linalg.norm(moved[[f"{a}_error_km" for a in AXES]], axis=1))
    figures["centre_within_2"] = np.mean(
        np.linalg.norm(from_centre, axis=1) <= 2 * moved["cluster_error_km"]
    )
    return {"relocated": len(moved)} | {name: round(float(v), 2) for name, v in figures.items()}
