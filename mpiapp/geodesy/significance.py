"""How likely noise alone is to give a detection as strong as this one, anywhere in the record."""

from dataclasses import dataclass

import numpy as np
import scipy.fft

from mpiapp.base.arrays import Floats, Ints
from mpiapp.geodesy.correlation import Match
from mpiapp.geodesy.offsets import OffsetNoise

# Surrogates are made from offsets cut at this many deviations, so that events do not shape them.
_CLIP = 3.5
_STEPS_PER_TEMPLATE = 10


@dataclass(frozen=True)
class Scorer:
    """Scores offsets, measured or surrogate, on days a tenth of a template apart."""

    day: Ints
    offset_mm: Floats
    """The measured ones, [station, component, day]."""
    responses: Floats
    """[source, station, component]."""
    noise: OffsetNoise
    weights: Floats
    gain: Floats
    """[source, day]: one over the error of g' C^-1 d."""

    @classmethod
    def build(
        cls,
        match: Match,
        noise: OffsetNoise,
        responses: Floats,
        template_days: int,
        min_stations: int,
    ) -> "Scorer":
        """Prepare for the days on which enough stations are active."""
        day = np.arange(0, match.active.shape[1], max(template_days // _STEPS_PER_TEMPLATE, 1))
        day = day[match.active[:, day].sum(axis=0) >= min_stations]
        weights = noise.weights(match.active[:, day])
        largest = np.abs(responses).max(axis=(1, 2), keepdims=True)
        responses = (responses / np.maximum(largest, 1e-30)).astype(np.float32)
        gain = noise.power(responses, weights) ** -0.5
        return cls(day, match.offset_mm[..., day], responses, noise, weights, gain)

    def score(self, offset_mm: Floats) -> Floats:
        """Return, by day, the best source's slip over its error, without its best station.

        One station can then make no event, whatever happened to it. The ratio is measured
        against its own spread below its median, where slow slip does not reach.
        """
        if not self.day.size:
            return np.zeros(0)
        whitened = self.noise.whiten(offset_mm, self.weights).reshape(-1, self.day.size)
        ratio = self.responses.reshape(len(self.responses), -1) @ whitened
        ratio *= self.gain
        middle = np.partition(ratio, self.day.size // 2, axis=1)[:, self.day.size // 2]
        ratio -= middle[:, None]
        below = np.minimum(ratio, 0)
        spread = np.sqrt(2 * np.einsum("sd,sd->s", below, below) / self.day.size)
        spread = np.maximum(spread, max(0.3 * np.median(spread), 1e-6))
        best = (ratio / spread[:, None]).argmax(axis=0)
        return (self._without_best_station(offset_mm, best) - middle[best]) / spread[best]

    def surrogate_maxima(self, generators: list[np.random.Generator]) -> Floats:
        """Return the highest score of one record of noise for each generator.

        A surrogate has the spectra and cross-spectra of the measured offsets, with random phases
        (Prichard and Theiler 1994), and the same stations active on the same days.
        """
        if not self.day.size:
            return np.zeros(len(generators))
        common, own = self._noise_parts()
        size = scipy.fft.next_fast_len(self.day.size, real=True)
        spectra = scipy.fft.rfft(np.concatenate([common[None], own]), size)
        spectra *= np.float32(np.sqrt(size / self.day.size))
        maxima = []
        for random in generators:
            phases = np.exp(2j * np.pi * random.random(spectra.shape[-1])).astype(np.complex64)
            drawn = scipy.fft.irfft(spectra * phases, size)[..., : self.day.size]
            maxima.append(self.score(drawn[0] + drawn[1:]).max())
        return np.array(maxima, float)

    def _noise_parts(self) -> tuple[Floats, Floats]:
        """Split the offsets into the network's mean and the rest, as if there were no gaps."""
        active = self.weights > 0
        common = (self.weights * self.offset_mm).sum(axis=0) / self.weights.sum(axis=0)
        limit = _CLIP * self.noise.station_mm[..., None]
        own = np.clip(self.offset_mm - common, -limit, limit) * active
        own /= np.sqrt(np.maximum(active.mean(axis=-1, keepdims=True), 1e-9))
        limit = _CLIP * np.sqrt(self.noise.common_mm[:, None] ** 2 + 1 / self.weights.sum(axis=0))
        return np.clip(common, -limit, limit).astype(np.float32), own.astype(np.float32)

    def _without_best_station(self, offset_mm: Floats, source: Ints) -> Floats:
        """Return the lowest ratio of each day's source, as each station in turn is left out."""
        response = np.moveaxis(self.responses[source], 0, -1)
        weighted = self.weights * response

        def others(terms: Floats) -> Floats:
            return terms.sum(axis=0) - terms

        precision = self.noise.common_precision(self.weights) - self.weights
        leak = others(weighted)
        share = leak / np.maximum(precision, 1e-30)
        product = others(weighted * offset_mm) - share * others(self.weights * offset_mm)
        power = (others(weighted * response) - share * leak).sum(axis=1)
        # The floor is the rounding of float32 sums from which their largest term is taken.
        power = np.maximum(power, 1e-5 * power.max(axis=0) + 1e-30)
        return (product.sum(axis=1) / np.sqrt(power)).min(axis=0)


def false_alarm_probability(score: Floats, surrogate_maxima: Floats) -> Floats:
    """Return the share of records, the measured one included, that reach each score."""
    reached = surrogate_maxima.size - np.searchsorted(np.sort(surrogate_maxima), score)
    return (1 + reached) / (1 + surrogate_maxima.size)
