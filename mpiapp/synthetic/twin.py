"""A twin of the study of Frank et al. 2014: given epicentres and stations, unkind in all else.

The waves travel through another model than a run is given, and each station adds a delay.
"""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.fft

from mpiapp.base.arrays import Floats
from mpiapp.base.times import DAY_NS, from_ns
from mpiapp.earth.geometry import LocalFrame
from mpiapp.earth.mechanism import as_matrix, double_couple, rake_towards
from mpiapp.earth.traveltimes import point_times
from mpiapp.signal.filters import band_pass
from mpiapp.synthetic import noise, paper, scene

RATE_HZ = 20
START_NS = paper.START_NS

_DAY_S = 86_400
_DAY_SAMPLES = _DAY_S * RATE_HZ
_WAVE_SAMPLES, _LEAD_S = 1024, 3
_PEAK_OVER_NOISE = 2.5
"""Of an event of size 1, in 1-2 Hz, on the horizontals of the five nearest stations."""
_CODA_ENERGY, _CODA_S, _CODA_SHARED_KM, _CODA_TERMS = 1.5, 4.0, 3.0, 48
_BURST_EVENTS, _BURST_KM, _BURST_S = 25, 6.0, 300.0
_EPISODE_KM = 30.0
_EARTHQUAKES_A_DAY = 15
_LOCAL_TIME_S = -6 * 3600


@dataclass
class Twin:
    """Both tables have latitude and longitude; `stations` also station and elevation_m."""

    epicentres: pd.DataFrame
    stations: pd.DataFrame
    days: int
    seed: int
    in_bursts: float = 0.75
    """The share of the events; with none, the rate is steady."""

    def _random(self, purpose: str) -> np.random.Generator:
        return np.random.default_rng([self.seed, *purpose.encode()])

    @cached_property
    def families(self) -> pd.DataFrame:
        """The place of each family, its share of the events, and its usual size."""
        rng, count = self._random("families"), len(self.epicentres)
        return self.epicentres.reset_index(drop=True).assign(
            depth_km=rng.normal(41, 3, count),
            share=rng.lognormal(0, 0.7, count),
            size=rng.lognormal(0, 0.25, count),
        )

    @cached_property
    def _frame(self) -> LocalFrame:
        return LocalFrame(self.stations["latitude"].mean(), self.stations["longitude"].mean())

    def km(self, table: pd.DataFrame) -> Floats:
        """Return [row, (north, east, down)]."""
        east, north = self._frame.to_km(table["latitude"], table["longitude"])
        return np.column_stack([north, east, table["depth_km"]])

    @cached_property
    def _sites(self) -> pd.DataFrame:
        return self.stations.assign(depth_km=-self.stations["elevation_m"] / 1000)

    @cached_property
    def events(self) -> pd.DataFrame:
        """time, family and size: a quarter at random, the rest in bursts that come in episodes."""
        rng, total, span_s = (
            self._random("events"),
            paper.EVENTS_A_DAY * self.days,
            self.days * _DAY_S,
        )
        share, km = self.families["share"].to_numpy(), self.km(self.families)

        def draw(count: int, near: int | None = None, within_km: float = 1.0) -> Floats:
            apart_km = 0 if near is None else np.linalg.norm(km - km[near], axis=1)
            chance = share * np.exp(-0.5 * (apart_km / within_km) ** 2)
            return rng.choice(share.size, count, p=chance / chance.sum())

        family = list(draw(round((1 - self.in_bursts) * total)))
        times_s = list(rng.uniform(0, span_s, len(family)))
        while len(family) < total:
            centre, middle_s = draw(1)[0], rng.uniform(0, span_s)
            for leader in draw(rng.poisson(30), centre, _EPISODE_KM):
                members = draw(rng.geometric(1 / _BURST_EVENTS), leader, _BURST_KM)
                members[rng.random(members.size) < 0.25] = leader
                start_s = rng.normal(middle_s, 4 * 3600)
                family += list(members)
                times_s += list((start_s + rng.exponential(_BURST_S, members.size)) % span_s)
        samples, rows = (
            np.round(np.array(times_s[:total]) * RATE_HZ).astype(np.int64),
            family[:total],
        )
        sizes = self.families["size"].to_numpy()[rows] * (0.4 + rng.exponential(0.6, total))
        table = pd.DataFrame({"sample": samples, "family": rows, "size": sizes})
        table.insert(0, "time", from_ns(START_NS + samples * (10**9 // RATE_HZ)))
        return table.sort_values("sample", ignore_index=True)

    def _waves(
        self, sources: pd.DataFrame, rng: np.random.Generator, corner_hz: float, coda_s: float
    ) -> tuple[Floats, Floats]:
        """Return samples from origin to start [source, station], and waves [..., ZNE, sample]."""
        km, count = self.km(sources), len(sources)
        delays_s = self._random("delays").normal(0, 0.15, len(self._sites))
        p_s = point_times(paper.MODEL, "P", sources, self._sites) + delays_s
        s_s = point_times(paper.MODEL, "S", sources, self._sites) + 1.75 * delays_s
        starts = np.floor((p_s - _LEAD_S) * RATE_HZ).astype(np.int64)
        seconds = np.arange(_WAVE_SAMPLES) / RATE_HZ
        hertz = np.fft.rfftfreq(_WAVE_SAMPLES, 1 / RATE_HZ)
        pulse = 1j * hertz / (1 + 1j * hertz / corner_hz) ** 2 * np.exp(-((hertz / 8) ** 8))
        decay = np.exp(-seconds / coda_s) * np.clip(seconds / 0.6, 0, 1) * (seconds < 5 * coda_s)
        decay /= np.linalg.norm(decay) * np.sqrt(3)
        # Random Fourier terms: a field whose correlation is Gaussian in the distance.
        phases = km @ rng.normal(0, 1 / _CODA_SHARED_KM, (3, _CODA_TERMS))
        field = np.cos(phases + rng.uniform(0, 2 * np.pi, _CODA_TERMS)) / np.sqrt(_CODA_TERMS)
        tensor = as_matrix(double_couple(292, 10, rake_towards(292, 10, 200), 1.0))
        waves = np.zeros((count, len(self._sites), 3, _WAVE_SAMPLES), np.float32)
        for site, place in enumerate(self.km(self._sites)):
            length_km = np.linalg.norm(place - km, axis=1, keepdims=True)
            ray = (place - km) / length_km
            along = ray * np.sum(ray * (ray @ tensor), axis=1, keepdims=True)
            spectrum = np.zeros((count, 3, hertz.size), complex)
            for motion, scale, arrival_s in ((along, 0.2, p_s), (ray @ tensor - along, 1.0, s_s)):
                shared = field @ rng.standard_normal((_CODA_TERMS, 3 * _WAVE_SAMPLES))
                coda = (shared + rng.normal(0, 0.5**0.5, shared.shape)).reshape(count, 3, -1)
                # Scattering mixes the radiation pattern, whose mean amplitude is about 0.6.
                path = (motion[:, [2, 0, 1]] * [-1, 1, 1])[..., None]
                path = path + 0.6 * _CODA_ENERGY**0.5 * scipy.fft.rfft(coda * decay)
                travel_s = arrival_s[:, site, None, None]
                lag_s = travel_s - starts[:, site, None, None] / RATE_HZ
                spectrum += scale * path * np.exp(-np.pi * hertz * (2j * lag_s + travel_s / 400))
            waves[:, site] = scipy.fft.irfft(spectrum * pulse) / length_km[..., None]
        nearest = np.argsort(s_s, axis=1)[:, :5, None, None]
        seen = band_pass(np.take_along_axis(waves[:, :, 1:], nearest, 1), RATE_HZ, (1, 2))
        waves /= np.abs(seen).max(axis=-1).mean(axis=(1, 2))[:, None, None, None]
        return starts, waves

    @property
    def family_waves(self) -> tuple[Floats, Floats]:
        """The starts and waves of an event of size 1 of each family."""
        return self._waves(self.families, self._random("codas"), 3.0, _CODA_S)

    def _earthquakes(self) -> tuple[pd.DataFrame, Floats, Floats]:
        """Return the events, starts and waves of earthquakes near the coast, which never repeat."""
        rng, count = self._random("earthquakes"), _EARTHQUAKES_A_DAY * self.days
        table = pd.DataFrame(
            {
                "latitude": rng.uniform(16.8, 17.5, count),
                "longitude": rng.uniform(-100.4, -98.8, count),
                "depth_km": rng.uniform(10, 40, count),
                "sample": rng.integers(0, self.days * _DAY_SAMPLES, count),
                "family": np.arange(count),
                "size": np.minimum(1 + rng.pareto(1.0, count), 3000),
            }
        )
        return table, *self._waves(table, rng, 8.0, 7.0)

    def write(self, folder: Path) -> None:
        """Write archive/, an SDS tree, and stations.xml."""
        rng, sites = self._random("stations"), len(self._sites)
        probe = noise.redden(rng.standard_normal(100_000), RATE_HZ, 0.5)
        unit = _PEAK_OVER_NOISE * band_pass(probe, RATE_HZ, (1, 2)).std()
        gains = rng.lognormal(0, 0.25, (sites, 1, 1)).astype(np.float32)
        lfes = self.events, *self.family_waves
        sources, outages = (lfes, self._earthquakes()), self._outages()
        north_km, east_km, _ = self.km(self._sites).T
        for day in range(self.days):
            rng = self._random(f"day {day}")
            ground = (
                0.9
                * gains
                * np.stack(
                    [noise.station_noise(rng, _DAY_SAMPLES, RATE_HZ, _LOCAL_TIME_S) for _ in gains]
                )
            )
            noise.add_passing_waves(rng, ground, RATE_HZ, east_km, north_km, 0.44)
            ground = noise.redden(ground, RATE_HZ, 0.5)
            for events, starts, waves in sources:
                _add_events(ground, day * _DAY_SAMPLES, events, starts, waves, unit)
            counts = np.round(ground * np.float32(60 / unit)).astype(np.int32)
            for site, name in enumerate(self._sites["station"]):
                edges = np.diff(~outages[site, 24 * day : 24 * day + 24] * 1, prepend=0, append=0)
                spans = np.flatnonzero(edges).reshape(-1, 2) * 3600 * RATE_HZ
                for letter, trace in zip("ZNE", counts[site], strict=True):
                    pieces = [
                        (START_NS + day * DAY_NS + int(a) * 10**9 // RATE_HZ, trace[a:b])
                        for a, b in spans
                    ]
                    scene.write_sds(folder / "archive", name, f"HH{letter}", pieces, RATE_HZ)
        scene.write_station_xml(self._sites, folder / "stations.xml", RATE_HZ)

    def _outages(self) -> Floats:
        """Return [station, hour]: each is out a tenth of the time, for hours or for days."""
        rng = self._random("outages")
        out = np.zeros((len(self._sites), 24 * self.days), bool)
        for row in out:
            for mean_hours, days_between in ((60, 30), (3, 5)):
                for first in rng.integers(0, row.size, rng.poisson(self.days / days_between)):
                    row[first : first + 1 + int(rng.exponential(mean_hours))] = True
        return out


def _add_events(
    ground: Floats, first: int, events: pd.DataFrame, starts: Floats, waves: Floats, unit: float
) -> None:
    near = events[events["sample"].between(first - 4 * _WAVE_SAMPLES, first + ground.shape[-1])]
    for sample, family, size in zip(near["sample"], near["family"], near["size"], strict=True):
        for site, start in enumerate((sample - first + starts[family]).tolist()):
            part = ground[site, :, max(start, 0) : max(start + _WAVE_SAMPLES, 0)]
            part += unit * size * waves[family, site, :, max(-start, 0) :][:, : part.shape[1]]
