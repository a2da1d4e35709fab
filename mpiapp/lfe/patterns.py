"""What a family or a candidate is sought by: its waves without their noise, and channel weights.

Samples are in units of each channel's usual noise.
"""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import scipy.fft
from scipy.ndimage import uniform_filter1d

from mpiapp.base.arrays import Bools, Floats, Ints, Rows, take_fields
from mpiapp.kernels.bank import Bank
from mpiapp.lfe.sources import Templates

_CLEAR_OF_NOISE = 1.4
_LEAD_OF_BEST_STATION = 1.25
_SCREEN_CHANNELS = 16
_SEGMENTS = 200
_FAMILIES_AT_ONCE = 64


class Probes(NamedTuple):
    """Patterns as the kernels take them. A slot is one component of one of a pattern's stations."""

    windows: Floats
    """float32 [pattern, slot, sample], of unit norm."""
    channels: Ints
    starts: Ints
    """[pattern, slot]: samples from the anchor to the window."""
    weights: Floats
    norms: Floats
    turns: Floats
    """[pattern]: the radians by which its waves turn in a sample."""


@dataclass
class Patterns:
    """One row a family or candidate."""

    stations: Ints
    starts: Ints
    windows: Floats
    """As in `Templates`."""
    weights: Floats
    """[pattern, k, ZNE]: the signal that each window holds."""
    noise_share: Floats
    """How much of the windows' energy is still noise."""

    def __len__(self) -> int:
        return len(self.stations)

    def take(self, rows: Rows) -> Self:
        """Return some rows."""
        return take_fields(self, rows)

    @classmethod
    def join(cls, parts: list[Self]) -> Self:
        """Return the rows of several, one after another."""
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))

    @cached_property
    def _bank(self) -> Bank:
        return Templates(self.stations, self.starts, self.windows).bank()

    @cached_property
    def probes(self) -> Probes:
        """Every channel that holds signal, for the exact and weighted measure."""
        windows, shape = self._bank.windows, self._bank.channels.shape
        weights = np.where(self._bank.channels >= 0, self.weights.reshape(shape), 0)
        alike = np.einsum("psn,psn->ps", windows[..., 1:], windows[..., :-1])
        cosines = np.sum(weights**2 * alike, axis=1) / np.maximum(np.sum(weights**2, axis=1), 1e-30)
        return Probes(
            windows,
            np.where(weights > 0, self._bank.channels, -1),
            np.repeat(self.starts, 3, axis=1).astype(np.int64),
            weights.astype(np.float32),
            np.linalg.norm(self.windows, axis=-1).reshape(shape).astype(np.float32),
            np.arccos(np.clip(cosines, -0.7, 0.98)).astype(float),
        )

    @cached_property
    def screen(self) -> tuple[Bank, Ints, Ints]:
        """The best channels, for the scan; their slots; and samples from anchor to bank time.

        The scan's sum has no weights, so it takes as many channels as make it largest.
        """
        probes = self.probes
        weights = probes.weights * self._within_usual_reach()
        slots = np.argsort(-weights, axis=1, kind="stable")[:, :_SCREEN_CHANNELS]
        weights, channels, starts = (
            np.take_along_axis(part, slots, 1) for part in (weights, probes.channels, probes.starts)
        )
        places = np.arange(slots.shape[1])
        gains = np.cumsum(weights, axis=1) / np.sqrt(places + 1)
        last = np.maximum(np.argmax(gains, axis=1), slots.shape[1] // 2)
        used = (places <= last[:, None]) & (weights > 0)
        leads = np.where(used, starts, starts[:, :1]).min(axis=1)
        windows = np.take_along_axis(probes.windows, slots[..., None], 1)
        return Bank.of(windows, np.where(used, channels, -1), starts - leads[:, None]), slots, leads

    def _within_usual_reach(self) -> Bools:
        """Return the slots in the best stretch, as long as the scan needs for most patterns.

        The scan prepares the record anew for each power of two that a moveout passes.
        """
        power, starts = np.sum(self.weights**2, axis=-1), self.starts
        after = starts[:, None, :] - starts[:, :, None]
        for doubling in range(9, 30):
            reach = 2**doubling - self.windows.shape[-1] - 32
            within = (after >= 0) & (after <= reach)
            held = np.einsum("pfs,ps->pf", within, power)
            enough = held.max(axis=1, initial=0) >= 0.75 * power.sum(axis=1)
            if enough.sum() >= 0.9 * len(self):
                break
        return np.repeat(within[np.arange(len(self)), held.argmax(axis=1)], 3, axis=1)

    @cached_property
    def _power(self) -> Floats:
        windows = self.probes.windows
        return np.abs(scipy.fft.rfft(windows, 2 * windows.shape[-1])) ** 2

    def variances(self, spectra: Floats) -> Floats:
        """Return each slot's variance of correlation with noise of these `noise_spectra`."""
        products = np.einsum("psf,psf->ps", self._power, spectra[self.probes.channels])
        return products / np.float32(self.windows.shape[-1])

    def nulls(self, copies: int) -> Self:
        """Return `copies` of all, each run backwards and with half of its stations turned over.

        They keep the spectrum, the weights, the moveout and how each station's components go
        together, and match no wave from any place.
        """
        strengths = np.linalg.norm(self.weights, axis=-1)
        ranks = np.argsort(-strengths, axis=1, kind="stable").argsort(axis=1)
        parts = []
        for copy in range(copies):
            pairs = np.random.default_rng(copy).choice([-1, 1], strengths.shape[1])
            signs = np.outer(pairs, [1, -1]).astype(np.float32).ravel()[ranks]
            windows = self.windows[..., ::-1] * signs[..., None, None]
            parts.append(
                type(self)(self.stations, self.starts, windows, self.weights, self.noise_share)
            )
        return self.join(parts)


def noise_spectra(data: Floats, width: int) -> Floats:
    """Return each channel's usual spectrum, summing to 1, for windows of `width` samples.

    Each piece of the record counts alike, however loud: events cannot inflate a threshold.
    """
    length, taper = 2 * width, np.hanning(2 * width).astype(np.float32)
    spectra = np.zeros((len(data), width + 1), np.float32)
    if data.shape[1] >= length:
        starts = np.unique(np.linspace(0, data.shape[1] - length, _SEGMENTS).astype(int))
        for spectrum, trace in zip(spectra, data, strict=True):
            pieces = trace[starts[:, None] + np.arange(length)]
            if not pieces.any() and (held := np.flatnonzero(trace[: trace.size - length])).size:
                pieces = trace[held[:: held.size // _SEGMENTS + 1, None] + np.arange(length)]
            power = np.abs(scipy.fft.rfft(pieces[pieces.any(axis=1)] * taper)) ** 2
            spectrum += np.sum(power / np.maximum(power.sum(axis=1, keepdims=True), 1e-30), axis=0)
    return spectra / np.maximum(spectra.sum(axis=1, keepdims=True), 1e-30)


def smoothed(energy: Floats, samples: int) -> Floats:
    """Return the running mean, with the weights of a triangle, along the last axis."""
    once = uniform_filter1d(energy, samples | 1, axis=-1)
    return uniform_filter1d(once, samples | 1, axis=-1, output=once)


def signal_gains(traces: Floats, variances: Floats, smoothing: int) -> Floats:
    """Return Wiener's gain [..., station, 1, sample] for traces [..., station, ZNE, sample]."""
    known = variances > 0
    scales = known / np.where(known, variances, 1) / np.maximum(known.sum(-1, keepdims=True), 1)
    over_noise = np.einsum("...c,...cn,...cn->...n", scales.astype(np.float32), traces, traces)
    over_noise = np.maximum(smoothed(over_noise, smoothing), _CLEAR_OF_NOISE)
    return (1 - np.float32(_CLEAR_OF_NOISE) / over_noise)[..., None, :]


def weigh(traces: Floats, gains: Floats, variances: Floats, starts: Ints, count: int) -> Patterns:
    """Return patterns, on their `count` best stations, of windows [row, station, ZNE, sample]."""
    windows = traces * gains
    energy = np.einsum("rscn,rscn->rsc", windows, windows)
    signal = np.einsum("rscn,rscn->rsc", windows, traces) - variances * gains.sum(axis=-1)
    weights = np.maximum(signal, 0) / np.sqrt(np.maximum(energy, 1e-30))
    strengths = np.linalg.norm(weights, axis=-1)
    order = np.argsort(-strengths, axis=1, kind="stable")
    if strengths.shape[1] > 1:
        most = _LEAD_OF_BEST_STATION * np.take_along_axis(strengths, order[:, 1:2], 1)
        weights *= np.minimum(1, most / np.maximum(strengths, 1e-30))[..., None]
    rows, stations = np.arange(len(traces))[:, None], np.sort(order[:, :count], axis=1)
    shares = np.minimum(variances * np.sum(gains**2, axis=-1) / np.maximum(energy, 1e-30), 1)
    weights, shares = weights[rows, stations].astype(np.float32), shares[rows, stations]
    total = np.maximum(np.sum(weights**2, axis=(1, 2)), 1e-30)
    noise_share = np.sum(weights**2 * shares, axis=(1, 2)) / total
    return Patterns(stations, starts[rows, stations], windows[rows, stations], weights, noise_share)


def from_stacks(
    stacks: Floats, variances: Floats, before: int, width: int, smoothing: int, count: int
) -> tuple[Patterns, Floats]:
    """Return the patterns of stacks [family, station, ZNE, sample], and the stacks denoised.

    Each station's window lies where its stack holds most, so no velocity model can misplace it.
    """
    waves, parts = np.empty_like(stacks), []
    for first in range(0, max(len(stacks), 1), _FAMILIES_AT_ONCE):
        rows = slice(first, first + _FAMILIES_AT_ONCE)
        gains = signal_gains(stacks[rows], variances[rows], smoothing)
        np.multiply(stacks[rows], gains, out=waves[rows])
        energy = np.einsum("rscn,rscn->rsn", waves[rows], waves[rows])
        # The narrower mean centres a short wave in a window that holds it wherever it lies.
        held = uniform_filter1d(energy, width, axis=-1, mode="constant")
        held += np.float32(0.05) * smoothed(energy, width // 2)
        starts = np.clip(held.argmax(axis=-1) - width // 2, 0, stacks.shape[-1] - width)
        samples = starts[..., None, None] + np.arange(width)
        cut = [np.take_along_axis(part, samples, -1) for part in (stacks[rows], gains)]
        parts.append(weigh(cut[0], cut[1], variances[rows], starts - before, count))
    return Patterns.join(parts), waves
