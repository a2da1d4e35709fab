"""The base input of the tests: 5 stations x 3 channels of noise with a wavelet at known times.

Arrivals come from straight rays and the wavelet from its formula, so nothing here leans on mpiapp.
"""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from obspy import Stream, Trace, UTCDateTime
from obspy.geodetics import gps2dist_azimuth

from mpiapp import load_config
from mpiapp.base.times import to_ns
from mpiapp.parallel.ranks import Ranks
from mpiapp.workflow.job import Job
from tests.launch import run_stage

MIDNIGHT = UTCDateTime("2020-03-01")
SITES = {
    "S1": (17.8, -99.7),
    "S2": (17.85, -99.3),
    "S3": (18.02, -99.52),
    "S4": (18.2, -99.72),
    "S5": (18.22, -99.28),
}
SOURCES = {"A": (18.0, -99.5, 30.0), "B": (18.16, -99.34, 36.0)}
GRID = """[grid]
latitude = [17.8, 18.3, 0.04]
longitude = [-99.7, -99.2, 0.04]
depth_km = [21, 45, 3]
"""
NOISE = 100.0


def travel_s(source, station, speed_km_s=3.5):
    latitude, longitude, depth_km = SOURCES[source]
    return (
        np.hypot(gps2dist_azimuth(latitude, longitude, *SITES[station])[0] / 1000, depth_km)
        / speed_km_s
    )


def wavelet(seconds, seed):
    """A 1-2 Hz burst of a few seconds, different for each seed."""
    rng = np.random.default_rng(seed)
    waves = np.cos(2 * np.pi * rng.uniform(1.15, 1.85, (3, 1)) * seconds + rng.uniform(0, 7))
    return np.array([1, 0.5, 0.4]) @ waves * np.exp(-((seconds / 1.2) ** 2))


@dataclass
class SmallNetwork:
    """Times are seconds after MIDNIGHT. Events are (origin, source, size over the raw noise)."""

    folder: Path
    start_s: float = 0
    end_s: float = 1800
    events: list = field(default_factory=list)
    rate_hz: float = 20
    one_wavelet: bool = False
    """The same wavelet on every path, which lets each source's template detect the other."""

    def signal(self, station, letter, seconds):
        motion = np.zeros(seconds.size)
        for origin_s, source, size in self.events:
            for speed, share in (
                (3.5, 0.4 if letter == "Z" else 1),
                (6.0, 0.5 if letter == "Z" else 0.1),
            ):
                arrival_s = origin_s + travel_s(source, station, speed)
                near = slice(*np.searchsorted(seconds, [arrival_s - 6, arrival_s + 6]))
                path = list(f"{source}{station}{letter}{speed}".encode())
                shape = wavelet(seconds[near] - arrival_s, 0 if self.one_wavelet else path)
                motion[near] += NOISE * size * share * shape
        return motion

    def trace(self, station, letter, start_s=None, end_s=None, rate_hz=None, noise=NOISE):
        start_s, rate_hz = self.start_s if start_s is None else start_s, rate_hz or self.rate_hz
        seconds = (
            start_s
            + np.arange(round(((self.end_s if end_s is None else end_s) - start_s) * rate_hz))
            / rate_hz
        )
        rng = np.random.default_rng([*f"{station}{letter}{start_s}".encode()])
        samples = self.signal(station, letter, seconds) + noise * rng.standard_normal(seconds.size)
        header = {
            "network": "AA",
            "station": station,
            "channel": f"BH{letter}",
            "sampling_rate": rate_hz,
            "starttime": MIDNIGHT + start_s,
        }
        return Trace(samples, header)

    def stream(self):
        return Stream([self.trace(station, letter) for station in SITES for letter in "ZNE"])

    def write(self, traces=None):
        (self.folder / "data").mkdir(parents=True, exist_ok=True)
        for trace in self.stream() if traces is None else traces:
            number = len(list((self.folder / "data").iterdir()))
            trace.write(str(self.folder / "data" / f"{number:03d}.mseed"), "MSEED")
        rows = [f"{name},{latitude},{longitude}" for name, (latitude, longitude) in SITES.items()]
        (self.folder / "stations.csv").write_text("\n".join(["station,latitude,longitude", *rows]))
        (self.folder / "model.csv").write_text("depth_km,vp_km_s,vs_km_s\n0,6.0,3.5\n")
        return self

    def config(self, templates=None, lfe="", stations="stations.csv"):
        """Write a config that uses the beam, or else the events with these numbers as templates."""
        text = (
            f'[data]\nwaveforms = "data"\nstations = "{stations}"\nvelocity_model = "model.csv"\n'
        )
        if templates is None:
            text += f"{GRID}[lfe]\nbeam.max_templates = 12\n"
        else:
            rows = [
                f"{source}{n},{MIDNIGHT + origin_s},{','.join(map(str, SOURCES[source]))}"
                for n in templates
                for origin_s, source, _ in [self.events[n]]
            ]
            (self.folder / "origins.csv").write_text(
                "\n".join(["event,time,latitude,longitude,depth_km", *rows])
            )
            text += '[lfe]\ntemplates = "origins.csv"\nselect_families = false\niterations = 1\n'
        (self.folder / "run.toml").write_text(f"{text}{lfe}\n")
        return self.folder / "run.toml"

    @property
    def origins_s(self):
        return np.sort([origin_s for origin_s, _, _ in self.events])


def bursts(start_s, count=14, sources="AB", size=1.5):
    """Return events of the sources in turn, some 40 s apart."""
    times = start_s + np.cumsum(np.random.default_rng(1).uniform(30, 50, count * len(sources)))
    return [(float(time), sources[n % len(sources)], size) for n, time in enumerate(times)]


def job_of(config_path, overrides=(), folder=None):
    config = load_config(config_path, overrides)
    return Job(Ranks(), folder, config.data, config.grid, config.parallel), config


def find_lfes(config_path, overrides=(), folder=None):
    """Run the LFE stage alone, which spares the tests the figures."""
    return run_stage(load_config(config_path, overrides), folder)


def seconds_of(detections):
    return (to_ns(detections["time"]) - MIDNIGHT.ns) * 1e-9
