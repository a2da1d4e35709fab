"""Small long-period archives, in m/s at 1 Hz, with planted VLF signals."""

import numpy as np
import pandas as pd
from obspy import Stream, Trace, UTCDateTime

from mpiapp.base.times import SECOND_NS, from_ns
from mpiapp.earth import mechanism
from mpiapp.store.catalogs import write_csv
from mpiapp.synthetic import scene, vlf

START_NS = int(np.datetime64("2005-03-19T00:00:00", "ns").astype(np.int64))
STATIONS = scene.STATIONS
PLACE = {"latitude": 18.2, "longitude": -99.6, "depth_km": 40.0}
FAULT = {"strike": 292.0, "dip": 12.0, "rake": 90.0, "duration_s": 16.0}
TENSOR = mechanism.double_couple(FAULT["strike"], FAULT["dip"], FAULT["rake"])
CONFIG = """\
[data]
waveforms = "archive"
stations = "stations.csv"
velocity_model = "model.csv"

[vlf]
depths_km = [30, 40, 50]
bootstraps = 200
"""


def sources(seconds, **columns):
    return pd.DataFrame({"second": seconds, **PLACE, **FAULT, **columns})


def noise(random, seconds, stations=STATIONS):
    """Return the demo's noise, with horizontals twice as loud, as real ones are at least."""
    density = scene.noise_density(np.fft.rfftfreq(seconds))
    white = np.fft.rfft(random.standard_normal((len(stations), 3, seconds)))
    return np.fft.irfft(white * density / np.sqrt(2), seconds) * np.array([1, 2, 2])[:, None]


def coherent_noise(random, seconds, stations=STATIONS):
    """Return that noise with half of the verticals' power in plane waves."""
    return (noise(random, seconds, stations) + vlf.plane_waves(random, seconds, stations)) / 2**0.5


def add(ground, planted, stations=STATIONS):
    for second, waves in zip(planted["second"], vlf.vlf_waves(planted, stations, 1.0), strict=True):
        first = second - round(vlf.LEAD_S)
        ground[..., first : first + waves.shape[-1]] += waves


def write_table(table, path):
    write_csv(table.assign(time=from_ns(START_NS + table["second"] * SECOND_NS)), path)


def write(folder, ground, extra, stations=STATIONS):
    """Write the records, where NaN is a gap, the stations, the model and a config."""
    (folder / "archive").mkdir(parents=True)
    for name, components in zip(stations["station"], ground, strict=True):
        stream = Stream()
        for letter, samples in zip("ZNE", components, strict=True):
            header = {"network": "XX", "station": name, "channel": f"LH{letter}"}
            header["starttime"] = UTCDateTime(ns=START_NS)
            stream += Trace(np.ma.masked_invalid(samples.astype(np.float32)), header).split()
        stream.write(str(folder / "archive" / f"{name}.mseed"), "MSEED")
    stations.drop(columns="depth_km").to_csv(folder / "stations.csv", index=False)
    scene.write_model(scene.MODEL, folder / "model.csv")
    (folder / "vlf.toml").write_text(CONFIG + extra)
    return folder / "vlf.toml"


def kagan_deg(row):
    return float(mechanism.kagan_angle_deg(TENSOR, row[list(mechanism.ELEMENTS)].to_numpy(float)))
