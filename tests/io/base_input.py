"""Five stations around 14 equal earthquakes, with a broadband response, ready to be spoiled."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from obspy import Stream, Trace, UTCDateTime
from obspy.core import inventory
from obspy.geodetics import gps2dist_azimuth

from mpiapp import load_config
from mpiapp.io.traces import Processing
from tests.launch import run_stage
from tests.small_network import job_of

START = UTCDateTime("2016-03-01")
SITES = {
    "S1": (17.10, -100.00),
    "S2": (17.00, -99.86),
    "S3": (16.88, -99.97),
    "S4": (16.97, -100.14),
    "S5": (17.07, -100.11),
}
ORIGINS_S = 60 + np.cumsum(np.random.default_rng(2).uniform(59, 80, 14)).round(2)
RATE_HZ, NOISE, GAIN = 50, 50, 6e8
BAND = Processing(50.0, (2.0, 8.0))
AXES = {"HHZ": (0, -90), "HHN": (0, 0), "HHE": (90, 0)}
POLES = [-0.037 + 0.037j, -0.037 - 0.037j, -251.3, -131 + 467.3j, -131 - 467.3j]
NORMALIZATION = float(np.abs(np.prod(2j * np.pi - np.array(POLES))) / (2 * np.pi) ** 2)

TEMPLATES = (
    '[lfe]\ntemplates = "origins.csv"\nband_hz = [2, 8]\ntemplate_s = 4\nthreshold = 8\n'
    "iterations = 1\nselect_families = false\n"
)
GRID = "[grid]\nlatitude = [16.8, 17.2, 0.02]\nlongitude = [-100.2, -99.8, 0.02]\n"
GRID += "depth_km = [5, 45, 5]\n"


def response(normalization=NORMALIZATION, volts=1500.0, stated=GAIN, unit="M/S"):
    sensor = inventory.PolesZerosResponseStage(
        1, volts, 1, unit, "V", "LAPLACE (RADIANS/SECOND)", 1, [0j, 0j], POLES, normalization
    )
    digitizer = inventory.CoefficientsTypeResponseStage(
        2, 4e5, 1, "V", "COUNTS", "DIGITAL", numerator=[], denominator=[],
        decimation_input_sample_rate=RATE_HZ, decimation_factor=1, decimation_offset=0,
        decimation_delay=0, decimation_correction=0,
    )  # fmt: skip
    return inventory.Response(
        instrument_sensitivity=inventory.InstrumentSensitivity(stated, 1, unit, "COUNTS"),
        response_stages=[sensor, digitizer],
    )


def sensitivity(value, unit="M/S"):
    return inventory.Response(
        instrument_sensitivity=inventory.InstrumentSensitivity(value, 1, unit, "COUNTS")
    )


def wavelet(seconds, rng):
    hertz, phases = rng.uniform(2.5, 7, (4, 1)), rng.uniform(0, 7, (4, 1))
    after = np.maximum(seconds, 0)
    shape = np.sin(2 * np.pi * hertz * after + phases).sum(0) * np.exp(-after / 0.7)
    shape *= np.minimum(after / 0.08, 1)
    return shape / np.abs(shape).max()


@dataclass
class BaseInput:
    """Change `stream` or `responses`, then `run` or `read`."""

    folder: Path
    has_events: bool = True
    length_s: float = 1200
    responses: dict = field(default_factory=dict)
    """By station, where it is not `response()`."""
    listed_location: str = ""
    size: float = 1

    def __post_init__(self):
        self.stream = Stream([self._trace(name, channel) for name in SITES for channel in AXES])

    def _trace(self, station, channel):
        seed = [*f"{station}{channel}".encode()]
        seconds = np.arange(round(self.length_s * RATE_HZ)) / RATE_HZ
        samples = np.random.default_rng(seed).normal(0, NOISE, seconds.size)
        path_km = np.hypot(gps2dist_azimuth(17, -100, *SITES[station])[0] / 1000, 15)
        speed_km_s, size = (6.0, 1000) if channel == "HHZ" else (3.5, 2000)
        for arrival_s in ORIGINS_S + path_km / speed_km_s if self.has_events else ():
            if (near := np.abs(seconds - arrival_s - 4) < 4).sum() > 100:
                rng = np.random.default_rng([1, *seed])
                samples[near] += self.size * size * wavelet(seconds[near] - arrival_s, rng)
        codes = {"network": "XX", "station": station, "channel": channel}
        header = {**codes, "sampling_rate": RATE_HZ, "starttime": START}
        return Trace(samples.round().astype(np.int32), header)

    def write(self, sections="", stations="stations.xml"):
        (self.folder / "data").mkdir(parents=True, exist_ok=True)
        for number, trace in enumerate(self.stream):
            plain = {"encoding": "INT32"} if trace.data.dtype == np.int32 else {}
            trace.write(str(self.folder / "data" / f"{number}.mseed"), "MSEED", **plain)
        listed = [
            inventory.Station(name, *place, 0, [
                inventory.Channel(code, self.listed_location, *place, 0, 0, *axis,
                                  response=self.responses.get(name) or response())
                for code, axis in AXES.items()
            ])
            for name, place in SITES.items()
        ]  # fmt: skip
        found = inventory.Inventory([inventory.Network("XX", listed)])
        found.write(str(self.folder / "stations.xml"), "STATIONXML")
        rows = [f"{name},{latitude},{longitude}" for name, (latitude, longitude) in SITES.items()]
        texts = {
            "stations.csv": "\n".join(["station,latitude,longitude", *rows]),
            "model.csv": "depth_km,vp,vs\n0,6.0,3.5",
            "origins.csv": f"time,latitude,longitude,depth_km\n{START + ORIGINS_S[0]},17,-100,15",
            "run.toml": f'[data]\nwaveforms = "data"\nstations = "{stations}"\n'
            f'velocity_model = "model.csv"\n{sections}',
        }
        for name, text in texts.items():
            (self.folder / name).write_text(text)
        return self.folder / "run.toml"

    def run(self, sections, stations="stations.xml"):
        return run_stage(load_config(self.write(sections, stations)))

    def read(self, stations="stations.xml", processing=BAND, overrides=()):
        """Return the network, its whole record, and all that was said of either."""
        network = job_of(self.write("", stations), overrides)[0].network
        record = network.read(network.start_ns, network.end_ns, processing)
        return network, record, "\n".join([*network.problems, *sorted(record.problems)])
