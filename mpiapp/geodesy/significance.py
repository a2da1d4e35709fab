"""How likely noise alone is to give a detection as strong as this one, anywhere in the record."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.fft

from mpiapp.base.arrays import Bools, Floats, Ints
from mpiapp.geodesy.correlation import Match, match_template
from mpiapp.geodesy.fault import AREA_PATCHES
from mpiapp.geodesy.location import Sources
from mpiapp.geodesy.offsets import OffsetNoise
from mpiapp.geodesy.settings import GeodesySettings
from mpiapp.signal.calibration import chance_in_trials

SENSES = (1, -1)
"""Slip as configured, and reversed."""

# Surrogates are made from offsets cut at this many deviations, so that events do not shape them.
_CLIP = 3.5
_STEPS_PER_TEMPLATE = 10
_SHORTEST_TEMPLATE_DAYS = 6
_TEMPLATES_TO_TRUST = 10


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
        return self.rank(offset_mm)[0] if self.day.size else np.zeros(0)

    def rank(
        self, offset_mm: Floats, levels: tuple[Floats, Floats] | None = None
    ) -> tuple[Floats, Ints]:
        """Return `score` and the best sources, against given `levels` or the offsets' own."""
        ratio = self.ratios(offset_mm)
        middle, spread = levels or _levels(ratio)
        ratio -= middle[:, None]
        ratio /= spread[:, None]
        best = ratio.argmax(axis=0)
        return (self._without_best_station(offset_mm, best) - middle[best]) / spread[best], best

    def ratios(self, offset_mm: Floats) -> Floats:
        """Return slip over its error as [source, day]."""
        whitened = self.noise.whiten(offset_mm, self.weights).reshape(-1, self.day.size)
        ratio = self.responses.reshape(len(self.responses), -1) @ whitened
        ratio *= self.gain
        return ratio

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


def _levels(ratio: Floats) -> tuple[Floats, Floats]:
    """Return the median of each source's ratios, and their spread below it."""
    days = ratio.shape[1]
    middle = np.partition(ratio, days // 2, axis=1)[:, days // 2]
    below = np.minimum(ratio - middle[:, None], 0)
    spread = np.sqrt(2 * np.einsum("sd,sd->s", below, below) / days)
    # Among hundreds of sources, a short record makes some look far quieter than they are.
    own_share = days / (days + _TEMPLATES_TO_TRUST * _STEPS_PER_TEMPLATE)
    pooled = np.sqrt(own_share * spread**2 + (1 - own_share) * np.median(spread) ** 2)
    return middle, np.maximum(np.maximum(spread, pooled), max(0.3 * np.median(spread), 1e-6))


@dataclass(frozen=True)
class Bank:
    """Scorers of one record for several durations, on the same days and stations."""

    durations: tuple[int, ...]
    """The configured template comes first."""
    scorers: list[Scorer]
    match: Match
    """Of the configured template."""

    @classmethod
    def build(cls, mm: Floats, sources: Sources, settings: GeodesySettings) -> "Bank":
        """Scan with the template, and with ones half and twice as long."""
        template, fault = settings.template_days, sources.fault
        others = template // 2, min(2 * template, settings.longest_days)
        durations = (
            template,
            *(days for days in others if days >= _SHORTEST_TEMPLATE_DAYS and days != template),
        )
        # Areas of nine patches overlap, so every other row and column loses next to nothing.
        spread = fault.spread(max(len(fault) // 4, 100))
        responses = sources.responses[AREA_PATCHES.index(9), spread]
        match, scorers = match_template(mm, template, settings.min_coverage), []
        every = slice(None, None, max(template // _STEPS_PER_TEMPLATE, 1))
        for days in durations:
            own = match if days == template else _match_where(mm, days, match.active)
            noise = OffsetNoise.estimate(Match(*(part[..., every] for part in vars(own).values())))
            scorers.append(Scorer.build(own, noise, responses, template, settings.min_stations))
        return cls(durations, scorers, match)

    @property
    def day(self) -> Ints:
        """The days that are scored."""
        return self.scorers[0].day

    @property
    def noise(self) -> OffsetNoise:
        """Of the offsets under the configured template."""
        return self.scorers[0].noise

    def scores(self) -> tuple[Floats, Ints]:
        """Return the scores and the best sources, as [sense, duration, day]."""
        ranked = [
            [scorer.rank(sense * scorer.offset_mm, levels) for scorer, levels in pairs]
            for sense, pairs in self._levels.items()
        ]
        scores, best = np.moveaxis(np.array(ranked), 2, 0)
        return scores, best.astype(int)

    def by_day(self) -> Floats:
        """Return the score of slip as configured on each day of the record; NaN if it has none."""
        score = np.full(self.match.active.shape[1], np.nan)
        score[self.day] = np.max([scorer.score(scorer.offset_mm) for scorer in self.scorers], 0)
        return score

    def score_window(self, first_day: int, mm: Floats, chosen: Bools, sense: int) -> Floats:
        """Return the scores that some days would have, if the record held these positions."""
        if not chosen.any():
            return np.zeros(0)
        active, scores = self.match.active[:, first_day : first_day + mm.shape[-1]], []
        for days, (scorer, levels) in zip(self.durations, self._levels[sense], strict=True):
            day, weights, gain = (a[..., chosen] for a in (self.day, scorer.weights, scorer.gain))
            offset_mm = _match_where(mm, days, active).offset_mm[..., day - first_day]
            part = replace(scorer, day=day, weights=weights, gain=gain)
            scores.append(part.rank(sense * offset_mm, levels)[0])
        return np.max(scores, axis=0)

    def surrogate_maxima(
        self, numbers: range, random: Callable[[int], np.random.Generator]
    ) -> Floats:
        """Return the highest score of each record of noise. All durations get the same phases."""
        return np.max([s.surrogate_maxima(list(map(random, numbers))) for s in self.scorers], 0)

    @cached_property
    def _levels(self) -> dict[int, list[tuple[Scorer, tuple[Floats, Floats]]]]:
        ratios = [(scorer, scorer.ratios(scorer.offset_mm)) for scorer in self.scorers]
        return {sense: [(s, _levels(sense * ratio)) for s, ratio in ratios] for sense in SENSES}


def _match_where(mm: Floats, template_days: int, active: Bools) -> Match:
    match = match_template(mm, template_days, 1e-6)
    return Match(match.correlation, match.offset_mm * active[:, None], active)


def false_alarm_probability(score: Floats, surrogate_maxima: Floats) -> Floats:
    """Return the share of records, the measured one included, that reach each score."""
    return chance_in_trials(score, surrogate_maxima)
