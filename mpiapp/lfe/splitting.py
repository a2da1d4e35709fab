"""Find the families that are two sources: what the stack leaves of their events has two groups.

The groups are drawn on half of the stations and tested on the rest, so noise cannot make them.
"""

import numpy as np
import scipy.fft

from mpiapp.base.arrays import Arrays, Bools, Floats, Ints, join_rows, take_rows
from mpiapp.io.network import Day, Record
from mpiapp.lfe.known import Known
from mpiapp.lfe.likeness import SAME_SOURCE
from mpiapp.lfe.passes import Passes
from mpiapp.lfe.patterns import smoothed

_MOST_EVENTS, _FEWEST_IN_A_GROUP, _SLOTS, _MOST_BINS = 96, 4, 16, 40
_EVENTS_AT_ONCE = 2048
_LEAST_AGREEMENT = 5.0
"""In standard deviations of what noise gives."""


def second_groups(passes: Passes, stage: str, known: Known, examined: Bools) -> tuple[Bools, Bools]:
    """Return which events are the smaller group of a family, and which were judged. Collective."""
    events, days = known.events, passes.days
    order = np.lexsort((-events["significance"], events["family"]))
    family = events["family"][order]
    enough = examined & (known.counts >= 2 * _FEWEST_IN_A_GROUP)
    best = (np.arange(order.size) - np.searchsorted(family, family) < _MOST_EVENTS) & enough[family]
    members = take_rows(events | {"row": np.arange(order.size)}, np.sort(order[best]))
    second, judged = np.zeros((2, order.size), bool)
    if not members["row"].size:
        return second, judged
    leftovers = _Leftovers(passes, known)
    chosen = [days.all[number] for number in np.unique(members["day"])]

    def compute(day: Day, record: Record) -> Arrays:
        mine = take_rows(members, members["day"] == days.all.index(day))
        return {"row": mine["row"], "spectra": leftovers.of(day, record, mine)}

    found = join_rows(passes.scan(stage, chosen, known, members, compute))
    families = events["family"][found["row"]]
    for one in np.unique(families)[days.ranks.rank :: days.ranks.size]:
        mine = take_rows(found, families == one)
        rows, spectra = mine["row"], mine["spectra"].astype(float)
        group = two_groups(spectra, leftovers.halves[one], events["size"][rows].astype(float))
        if group is not None:
            second[rows], judged[rows] = group, True
    second, judged = np.any(days.ranks.allgather(np.stack([second, judged])), axis=0)
    return second, judged


def two_groups(leftovers: Floats, halves: Bools, sizes: Floats) -> Bools | None:
    """Return the smaller group of events, or None if they are of one source.

    `leftovers` [event, slot, value] are in units in which an event of size 1 has a norm of 1.
    """
    norms = np.sqrt(np.maximum(np.einsum("esv,esv->e", leftovers, leftovers), 1e-30))
    clear = sizes / norms
    # What all events share is the stack's own error, and no sign of two sources.
    across = np.eye(sizes.size) - np.outer(clear, clear) / (clear @ clear)
    products = []
    for half in (halves, ~halves):
        rows = leftovers[:, half].reshape(sizes.size, -1) / norms[:, None]
        products.append(rows @ rows.T)
        np.fill_diagonal(products[-1], 0)
    centred = [across @ part @ across for part in products]
    drawn = [np.linalg.eigh(part)[1][:, -1] for part in centred]
    agreement = sum(
        axis @ other @ axis / max(2 * other.std(), 1e-30)
        for axis, other in zip(drawn, centred[::-1], strict=True)
    )
    if agreement < _LEAST_AGREEMENT:
        return None
    group = _two_means(np.linalg.eigh(sum(centred))[1][:, -1] / clear, clear**2)
    if min(group.sum(), (~group).sum()) < _FEWEST_IN_A_GROUP:
        return None
    contrast = clear * np.where(group, 1 / (clear**2 @ group), -1 / (clear**2 @ ~group))
    if 1 - contrast @ sum(products) @ contrast / 2 > SAME_SOURCE:
        return None
    return group if group.mean() <= 0.5 else ~group


def _two_means(values: Floats, weights: Floats) -> Bools:
    """Return the lower group, at the cut that leaves the least weighted variance."""
    order = np.argsort(values, kind="stable")
    below = np.cumsum(weights[order])[:-1]
    moments = np.cumsum((weights * (values - np.average(values, weights=weights)))[order])[:-1]
    cut = np.argmax(moments**2 / np.maximum(below * (weights.sum() - below), 1e-30))
    return np.argsort(order) <= cut


class _Leftovers:
    """Cuts what is left under events, where their family has signal, as spectra inside the band."""

    def __init__(self, passes: Passes, known: Known) -> None:
        self.passes, self.known, study = passes, known, passes.study
        probes = known.patterns.probes
        slots = np.argsort(-probes.weights, axis=1, kind="stable")[:, :_SLOTS]
        self.channels, self.starts, norms, strengths = (
            np.take_along_axis(part, slots, 1)
            for part in (probes.channels, probes.starts, probes.norms, probes.weights)
        )
        waves = np.take_along_axis(probes.windows, slots[..., None], 1) * norms[..., None]
        waves *= self.channels[..., None] >= 0
        envelopes = np.sqrt(np.maximum(smoothed(waves * waves, study.smoothing), 0))
        usual = np.maximum(np.median(envelopes.max(axis=2), axis=1), 1e-30)[:, None, None]
        self.tapers = np.minimum(envelopes / usual, 1) * (strengths > 0)[..., None]
        cycles = scipy.fft.rfftfreq(waves.shape[-1])
        spectra = np.abs(scipy.fft.rfft(waves * self.tapers)) ** 2
        inside = (cycles >= 0.9 * study.band[0]) & (cycles <= 1.1 * study.band[1])
        order = np.argsort(-spectra.sum(axis=(0, 1)) * inside, kind="stable")
        self.bins = np.sort(order[: max(1, min(_MOST_BINS, inside.sum()))])
        self.cycles = cycles[self.bins]
        norm = np.sqrt(np.maximum(spectra[..., self.bins].sum(axis=(1, 2)), 1e-30))
        self.tapers = (self.tapers / norm[:, None, None]).astype(np.float32)
        self.halves = _alternate_stations(slots // 3, known.patterns.weights)

    def of(self, day: Day, record: Record, events: Arrays) -> Floats:
        """Return float16 [event, slot, value]."""
        rest, width = self.passes.peeled(day, record, self.known)[0], self.tapers.shape[-1]
        parts = [np.zeros((0, self.channels.shape[1], 2 * self.bins.size), np.float16)]
        if rest.shape[1] < width:
            return np.zeros((events["row"].size, *parts[0].shape[1:]), np.float16)
        views = np.lib.stride_tricks.sliding_window_view(rest, width, axis=1)
        for first in range(0, events["row"].size, _EVENTS_AT_ONCE):
            some = take_rows(events, slice(first, first + _EVENTS_AT_ONCE))
            family = some["family"]
            starts = self.starts[family] + (some["sample"] - record.first_sample)[:, None]
            windows = views[self.channels[family], np.clip(starts, 0, views.shape[1] - 1)]
            # A truck on one station counts for no more than the other stations do.
            power = np.einsum("esn,esn->es", windows, windows)
            limit = 2 * np.median(power, axis=1, keepdims=True)
            windows *= np.minimum(1, limit / np.maximum(power, 1e-30))[..., None]
            spectra = scipy.fft.rfft(windows * self.tapers[family])[..., self.bins]
            spectra *= np.exp(2j * np.pi * self.cycles * some["fraction"][:, None, None])
            values = np.concatenate([spectra.real, spectra.imag], axis=-1)
            parts.append(np.clip(values, -6e4, 6e4).astype(np.float16))
        return np.concatenate(parts)


def _alternate_stations(stations: Ints, weights: Floats) -> Bools:
    """Return the slots [family, slot] of the stations ranked 1, 4, 5, 8 and so on."""
    ranks = np.argsort(-np.sum(weights**2, axis=-1), axis=1, kind="stable").argsort(axis=1)
    return np.isin(np.take_along_axis(ranks, stations, 1) % 4, (0, 3))
