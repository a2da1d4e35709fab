"""How long tremor lasts: where it is heard in one window, and how windows join into rows."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.ndimage import maximum_filter1d

from mpiapp.base.arrays import Bools, Floats, Ints
from mpiapp.signal.runs import true_runs
from mpiapp.tremor.background import SMOOTHING_S, running_mean
from mpiapp.tremor.coherence import chance_variances, compress, middle
from mpiapp.tremor.pairs import normalize

PAUSE_S = 30.0
"""Tremor flickers: a shorter pause does not end it."""
_AROUND_S = 60.0
_ABOVE_NOISE = 3.0
_COHERENT = 2.0
# The standard error of a median, over that of a mean.
_MEDIAN_ERROR = 1.25


def audible(aligned: Floats, station: Ints, noise: tuple[Floats, Floats], rate_hz: float) -> Bools:
    """Return when a source is heard, in power [channel, sample] aligned on its travel times.

    Most channels must stand above their `noise` (power and spread), and the stations must flicker
    together, which they do not in a rising wind.
    """
    rises = (running_mean(aligned, SMOOTHING_S * rate_hz) - noise[0][:, None]) / noise[1][:, None]
    members = np.unique(station)[:, None] == station
    loud = middle(rises.T)[:, 0] > _ABOVE_NOISE * _MEDIAN_ERROR / np.sqrt(len(members))
    width = _AROUND_S * rate_hz
    traces = members @ normalize(compress(np.sqrt(aligned)))
    traces[traces == 0] = np.nan
    traces -= running_mean(traces, 2 * width)
    traces /= np.sqrt(np.abs(running_mean(traces**2, width))) + 1e-12
    pairs = np.triu_indices(len(traces), 1)
    variance = chance_variances(normalize(traces))[pairs].sum() * np.isfinite(traces).sum(1).max()
    products = (np.nansum(traces, 0) ** 2 - np.nansum(traces**2, 0)) / 2
    return loud & (running_mean(products, width) > _COHERENT * np.sqrt(variance / width))


def find_stretches(power: Floats, heard: Bools, rate_hz: float) -> Ints:
    """Return [stretch, (first, stop)] of a source's power.

    A stretch runs on through short pauses. Like a single burst, it begins and ends at a quarter of
    the peak, here that of the minute around.
    """
    power = np.nan_to_num(power)
    strong = heard & (power > maximum_filter1d(power, round(2 * _AROUND_S * rate_hz) | 1) / 4)
    joined = heard.copy()
    for first, stop in true_runs(~heard):
        joined[first:stop] = stop - first <= PAUSE_S * rate_hz
    parts = (first + np.flatnonzero(strong[first:stop]) for first, stop in true_runs(joined))
    return np.array([(part[0], part[-1] + 1) for part in parts if part.size], int).reshape(-1, 2)


@dataclass(frozen=True)
class Profiles:
    """The power of each detection through its stretch. Samples count from 1970."""

    first: Ints
    peak: Ints
    power: list[Floats]

    def chains(
        self, members: Ints, same_place: Callable[[int, int], bool], pause: float
    ) -> Iterator[list[int]]:
        """Yield the groups of detections that follow one another at one place."""
        unfinished: list[tuple[int, list[int]]] = []
        for member in members[np.argsort(self.first[members], kind="stable")].tolist():
            first = self.first[member]
            yield from (chain for stop, chain in unfinished if stop + pause < first)
            unfinished = [(stop, chain) for stop, chain in unfinished if stop + pause >= first]
            stop, joined = first + self.power[member].size, [member]
            for other in [u for u in unfinished if any(same_place(member, m) for m in u[1][-4:])]:
                unfinished.remove(other)
                stop, joined = max(stop, other[0]), other[1] + joined
            unfinished.append((stop, joined))
        yield from (chain for _, chain in unfinished)

    def share_out(self, chain: list[int], leaders: Ints, rate_hz: float) -> tuple[Ints, Floats]:
        """Return the edges between a chain's `leaders`, in order of peak, and each one's sum.

        Each sample counts once, from the leader whose peak is nearest, or else from another
        member. A row ends where the power is lowest before the next.
        """
        first = self.first[chain].min()
        stop = max(self.first[member] + self.power[member].size for member in chain)
        power, nearest = np.zeros(stop - first), np.full(stop - first, np.inf)
        for member in chain:
            samples = self.first[member] + np.arange(self.power[member].size)
            away = np.abs(samples - self.peak[member]) + power.size * (member not in leaders)
            places = samples - first
            better = (away < nearest[places]) & np.isfinite(self.power[member])
            power[places[better]], nearest[places[better]] = (
                self.power[member][better],
                away[better],
            )
        smooth, peaks = running_mean(power, SMOOTHING_S * rate_hz), self.peak[leaders] - first
        cuts = [
            a + 1 + smooth[a + 1 : max(b, a + 1) + 1].argmin() if a + 1 < power.size else power.size
            for a, b in pairwise(peaks)
        ]
        edges = np.array([0, *cuts, power.size])
        return first + edges, np.diff(np.append(0, np.cumsum(power))[edges])
