"""A small network in a half-space, and records of planted earthquakes."""

import numpy as np
import pandas as pd
from obspy import Stream, Trace, UTCDateTime

from mpiapp.earthquakes.arrivals import ArrivalTable
from mpiapp.earthquakes.association import Associator
from mpiapp.earthquakes.detection import Detector, Waveforms
from mpiapp.earthquakes.location import Locator
from mpiapp.earthquakes.settings import EarthquakesSettings
from mpiapp.signal.filters import band_pass
from mpiapp.synthetic.earthquakes import seismogram
from mpiapp.synthetic.scene import MODEL, RATE_HZ

STATIONS = pd.DataFrame(
    [
        (17.80, -99.62, -0.4),
        (17.86, -99.36, -1.1),
        (17.97, -99.52, 0.0),
        (18.02, -99.74, -0.7),
        (18.08, -99.28, -0.2),
        (18.20, -99.56, 1.5),
        (18.17, -99.39, -0.9),
    ],
    columns=["latitude", "longitude", "depth_km"],
).assign(station=[f"S{number}" for number in range(7)])
NOISE_M_S = 4e-8
START = pd.Timestamp("2020-02-29T23:58:00Z")


def sources(times_s, seed=0, magnitudes=(0.8, 1.6)):
    random, count = np.random.default_rng(seed), len(times_s)
    return pd.DataFrame(
        {
            "time_s": np.asarray(times_s, float),
            "time": (START + pd.to_timedelta(np.asarray(times_s, float), "s")).as_unit("ns"),
            "latitude": random.uniform(17.8, 18.2, count),
            "longitude": random.uniform(-99.7, -99.3, count),
            "depth_km": random.uniform(5, 25, count),
            "magnitude": random.uniform(*magnitudes, count),
            "patch": np.arange(count),
        }
    )


def record(events, duration_s, seed=0, stations=STATIONS):
    """Return ground velocity [station, ZNE, sample] with white noise."""
    shape = len(stations), 3, round(duration_s * RATE_HZ)
    data = np.random.default_rng(seed).normal(0, NOISE_M_S, shape)
    for event in events.itertuples():
        first = int(event.time_s) * round(RATE_HZ)
        for row, station in enumerate(stations.itertuples()):
            path = np.random.default_rng([seed, event.patch, row])
            motion = seismogram(event, station, path, event.time_s % 1)[:, : shape[2] - first]
            data[row, :, first : first + motion.shape[1]] += motion
    return data


def locator(settings, stations=STATIONS):
    return Locator(
        ArrivalTable(MODEL, stations, settings.max_depth_km),
        settings.model_error_s,
        settings.model_error_fraction,
        settings.outlier_sigmas,
        settings.prior_depth_km,
        settings.prior_depth_error_km,
    )


def detect(data, **changes):
    """Return the events that are beyond chance, and the volume."""
    settings = EarthquakesSettings(**changes)
    filtered = band_pass(data, RATE_HZ, settings.band_hz, zero_phase=False).astype(np.float32)
    waveforms = Waveforms(filtered, np.ones(data.shape, bool), RATE_HZ, True)
    finder = locator(settings)
    found = Detector(waveforms, finder, Associator(finder, 3), settings).find().events
    sound = [e for e in found if e.chance <= settings.max_chance and e.hypocentre.used.sum() >= 6]
    return sorted(sound, key=lambda event: event.hypocentre.origin_s), finder.volume


def write_inputs(folder, data, section, stations=STATIONS, spans_s=None):
    """Write the inputs, with one file for each span and without the channels that are NaN."""
    (folder / "archive").mkdir(parents=True)
    for number, (from_s, to_s) in enumerate(spans_s or [(0, data.shape[-1] / RATE_HZ)]):
        stream = Stream()
        for station, traces in zip(stations["station"], data, strict=True):
            for letter, trace in zip("ZNE", traces, strict=True):
                header = {"network": "XX", "station": station, "channel": f"HH{letter}"}
                header |= {
                    "sampling_rate": RATE_HZ,
                    "starttime": UTCDateTime(ns=START.value) + from_s,
                }
                if not np.isnan(trace).all():
                    stream += Trace(
                        trace[round(from_s * RATE_HZ) : round(to_s * RATE_HZ)].copy(), header
                    )
        stream.write(folder / "archive" / f"{number}.mseed", "MSEED")
    table = stations.assign(elevation_m=-1000 * stations["depth_km"]).drop(columns="depth_km")
    table.to_csv(folder / "stations.csv", index=False)
    (folder / "model.csv").write_text(
        f"depth_km,vp_km_s,vs_km_s\n0,{MODEL.vp_km_s[0]},{MODEL.vs_km_s[0]}\n"
    )
    head = (
        '[data]\nwaveforms = "archive"\nstations = "stations.csv"\nvelocity_model = "model.csv"\n'
    )
    (folder / "run.toml").write_text(head + section)
    return folder / "run.toml"
