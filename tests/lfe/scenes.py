"""Unkind scenes made from the field data. Each returns its config and what was planted."""

import tomllib
from pathlib import Path

import numpy as np
import obspy
import pandas as pd
from scipy import signal

import mpiapp
from mpiapp.base.times import from_ns
from mpiapp.earth.geometry import distance_km
from mpiapp.synthetic import noise
from mpiapp.synthetic.twin import Twin
from tests.small_network import MIDNIGHT

GUERRERO = Path(__file__).parents[2] / "configs" / "guerrero.toml"
BAND = signal.butter(4, [2, 8], "bandpass", fs=20, output="sos")


def guerrero_twin(field_data, days, seed, families=None):
    """Return the twin; with `families`, of so many: three in four where they are densest."""
    names = (
        tomllib.loads(GUERRERO.read_text())["lfe"].get("stations")
        or tomllib.loads(GUERRERO.read_text())["download"]["stations"]
    )
    lines = (field_data / "guerrero" / "mase_stations.txt").read_text().splitlines()
    rows = [words[2:6] for words in map(str.split, lines) if words[2] in names]
    stations = pd.DataFrame(rows, columns=["station", "latitude", "longitude", "elevation_m"])
    stations = stations.astype(dict.fromkeys(stations.columns[1:], float))
    places = np.loadtxt(field_data / "guerrero" / "frank2014_family_lonlat.txt")
    if families:
        order = np.argsort(np.linalg.norm(places - np.median(places, axis=0), axis=1))
        dense = 3 * families // 4
        others = np.random.default_rng(0).choice(order[dense:], families - dense, replace=False)
        places = places[[*order[:dense], *others]]
    return Twin(pd.DataFrame(places, columns=["longitude", "latitude"]), stations, days, seed)


def twin_paths(folder):
    return [f"data.waveforms='{folder}/archive'", f"data.stations='{folder}/stations.xml'"]


def twin_config(folder, overrides=()):
    """Return configs/guerrero.toml, led to a twin's files."""
    return mpiapp.load_config(GUERRERO, [*twin_paths(folder), *overrides])


def _real_stack(field_data, family):
    """Return a stack by station and component, with unit RMS in the 8 s around S as a rule.

    Also the sample of its origin, where the S windows hold the most energy, and their centres.
    """
    source = field_data / "lfe-stacks"
    place = pd.read_csv(source / "reference.csv", index_col="family").loc[family]
    sites = pd.read_csv(source / "stations.csv", index_col="station")
    km = distance_km(place["latitude"], place["longitude"], sites["latitude"], sites["longitude"])
    s_wave = pd.Series(
        np.round(20 * np.hypot(np.asarray(km), place["depth_km"]) / 3.6), sites.index
    )
    s_wave = s_wave.astype(int)
    traces = {
        (t.stats.station, t.stats.channel[-1]): t.data * signal.windows.tukey(t.data.size, 0.05)
        for t in obspy.read(source / "stacks" / f"{family}.mseed")
    }
    power = {
        key: np.convolve(signal.sosfiltfilt(BAND, trace) ** 2, np.ones(160) / 160, "same")
        for key, trace in traces.items()
    }
    energy = sum(np.roll(values, -s_wave[key[0]]) for key, values in power.items())
    origin = (energy.argmax() + 600) % energy.size - 600
    levels = [v[np.clip(origin + s_wave[key[0]], 0, v.size - 1)] for key, v in power.items()]
    scale = np.sqrt(np.median(levels))
    return {key: trace / scale for key, trace in traces.items()}, origin, s_wave


def _sizes(rng, count):
    """A channel's RMS around S over that of the noise: half are under 0.4."""
    return 0.2 + rng.exponential(0.3, count)


def _planted(rows, start_ns):
    table = pd.DataFrame(rows, columns=["seconds", "family", "size"]).sort_values("seconds")
    times = from_ns(start_ns + np.round(table["seconds"].to_numpy() * 1e9).astype(np.int64))
    return table.reset_index(drop=True).assign(time=times)


def day_of_real_stacks(field_data, folder, seed, packed=False, hours=24):
    """Eight real stacks on 12 stations, at the published times of each one's busiest day.

    `packed` draws the same events together into two hours.
    """
    source, rng = field_data / "lfe-stacks", np.random.default_rng(seed)
    names = pd.read_csv(source / "reference.csv").drop_duplicates(["latitude", "longitude"])
    stacks = {name: _real_stack(field_data, name) for name in names["family"]}
    held = pd.DataFrame(
        [(name, key[0]) for name, (traces, *_) in stacks.items() for key in traces]
    ).drop_duplicates()
    sites = sorted(held[1].value_counts(sort=False).sort_index().nlargest(12).index)
    chosen = held[held[1].isin(sites)][0].value_counts(sort=False).sort_index().nlargest(8).index
    published = pd.read_csv(field_data / "lfe-catalog" / "detections.csv", parse_dates=["time"])
    samples = hours * 72_000
    ground = {site: noise.station_noise(rng, samples, 20, 0) for site in sites}
    unit, rows = signal.sosfiltfilt(BAND, rng.standard_normal(100_000)).std(), []
    for name in chosen:
        times = published["time"][published["family"] == name]
        times = times[times.dt.date == times.dt.date.mode()[0]]
        seconds = (times - times.dt.normalize()).dt.total_seconds().to_numpy()
        anywhere = rng.uniform(0, 7200, seconds.size)
        seconds = 1800 * (hours - 2) + anywhere if packed else seconds
        traces, origin, _ = stacks[name]
        for start, size in zip(
            np.round(20 * seconds).astype(int), _sizes(rng, seconds.size), strict=True
        ):
            if 600 < start < samples - 1800:
                rows.append(((start + origin) / 20, name, size))
                for (site, letter), trace in traces.items():
                    if site in ground:
                        ground[site]["ZNE".index(letter), start : start + trace.size] += (
                            unit * size * trace
                        )
    (folder / "data").mkdir(parents=True)
    for site, traces in ground.items():
        header = {"station": site, "sampling_rate": 20, "starttime": MIDNIGHT}
        stream = obspy.Stream(
            [
                obspy.Trace(t, {**header, "channel": f"BH{c}"})
                for c, t in zip("ZNE", traces, strict=True)
            ]
        )
        stream.write(str(folder / "data" / f"{site}.mseed"), "MSEED")
    pd.read_csv(source / "stations.csv").drop(columns="network").to_csv(
        folder / "sites.csv", index=False
    )
    (folder / "run.toml").write_text(
        '[data]\nwaveforms = "data"\nstations = "sites.csv"\n'
        f'velocity_model = "{source}/half-space.csv"\n'
        "[grid]\nlatitude = [40.0, 41.8, 0.02]\nlongitude = [-123.8, -122.0, 0.025]\n"
        "depth_km = [10, 60, 2]\n[lfe]\nband_hz = [2, 8]\n"
    )
    return folder / "run.toml", _planted(rows, MIDNIGHT.ns)


def real_stacks_in_real_noise(field_data, folder, seed, count=40):
    """Three real stacks in ridgecrest/quiet, each station's S moved to fit a source below it."""
    source, rng = field_data / "ridgecrest", np.random.default_rng(seed)
    sites = pd.read_csv(source / "stations.csv", index_col="station")
    stream = obspy.read(source / "quiet" / "*.mseed")
    start, rate_hz = max(t.stats.starttime for t in stream), stream[0].stats.sampling_rate
    band = signal.butter(4, [2, 8], "bandpass", fs=rate_hz, output="sos")
    for trace in stream:
        trace.data = trace.data.astype(np.float32)
        trace.stats.noise = 1.48 * np.median(np.abs(signal.sosfiltfilt(band, trace.data)))
    places = {
        "080326.07.004": (35.95, -117.75, 24.0),
        "080410.09.032": (35.60, -117.55, 30.0),
        "080421.23.033": (35.75, -117.95, 27.0),
    }
    rows = []
    for name, (latitude, longitude, depth_km) in places.items():
        traces, origin, s_wave = _real_stack(field_data, name)
        km = np.asarray(distance_km(latitude, longitude, sites["latitude"], sites["longitude"]))
        travel_s = pd.Series(np.hypot(km, depth_km) / 3.5, sites.index).sort_values()
        theirs = s_wave[sorted({key[0] for key in traces})].sort_values()
        events = list(zip(rng.uniform(100, 4000, count), _sizes(rng, count), strict=True))
        rows += [(seconds, name, size) for seconds, size in events]
        for (ours, s_s), (site, s_sample) in zip(travel_s.items(), theirs.items(), strict=False):
            for trace in stream.select(station=ours):
                letter = trace.stats.channel[-1].translate(str.maketrans("12", "NE"))
                wave = signal.resample_poly(traces.get((site, letter), np.zeros(2)), rate_hz, 20)
                for seconds, size in events:
                    after_s = start - trace.stats.starttime + round(seconds * rate_hz) / rate_hz
                    first = round((after_s + s_s - (origin + s_sample) / 20) * rate_hz)
                    part = trace.data[first : first + wave.size]
                    part += size * trace.stats.noise * wave[: part.size]
    (folder / "data").mkdir(parents=True)
    stream.write(str(folder / "data" / "all.mseed"), "MSEED", encoding="FLOAT32")
    (folder / "run.toml").write_text(
        f'[data]\nwaveforms = "data"\nstations = "{source}/stations.csv"\n'
        f'velocity_model = "{source}/model.csv"\n'
        "[grid]\nlatitude = [35.3, 36.3, 0.02]\nlongitude = [-118.2, -117.1, 0.025]\n"
        "depth_km = [0, 40, 2]\n[lfe]\nband_hz = [2, 8]\n"
    )
    return folder / "run.toml", _planted(rows, start.ns)
