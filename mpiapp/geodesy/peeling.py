"""Fit the strongest transients, subtract them and scan again, so that none hides another."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import compress

import numpy as np

from mpiapp.base.arrays import Floats, Ints
from mpiapp.geodesy.cleaning import without_trajectory
from mpiapp.geodesy.fault import AREA_PATCHES
from mpiapp.geodesy.location import Sources
from mpiapp.geodesy.settings import GeodesySettings
from mpiapp.geodesy.significance import SENSES, Bank
from mpiapp.geodesy.transients import Fitter, Seed, Transient, bridged, half_window_days

_MOST_ROUNDS = 60
_MOST_TRIES = 6
# A round takes the peaks down to this share of its highest.
_ROUND_SHARE = 0.4
_LEAST_RATIO = 2.0
# Transients are fitted down to the score that this share of the surrogates reach.
_FLOOR_REACHED = 0.7
# No noise peak scores this far above that floor, or has a size this many times its error.
_CLEAR_MARGIN = 1.5
_CLEAR_DEVIATIONS = 4.0
_CLEAR_RATIO = 10.0
# What a uniform square and eq. 1 may miss of a real event, during it and on its flanks.
_MISFIT_SHARE = 0.5
_FLANK_SHARE = 0.25
# Nine tenths of the slip of eq. 1 fall in this share of its duration.
_CORE_SHARE = 0.7
# Slow slip spreads along strike, and then fits as several squares, one after another.
_MIGRATION_KM_PER_DAY = 5.0


@dataclass(frozen=True)
class Peeled:
    """A record, taken apart."""

    transients: list[Transient]
    rest_mm: Floats
    """The positions without any of them."""
    bank: Bank
    """Of the background: the positions without the clear ones. In a record of noise that is the
    record itself, so that subtracting noise peaks cannot lower the bar for them."""
    fitter: Fitter
    faint: list[Transient]
    """Those that are not clear."""

    def alone(self, parts: Sequence[Transient]) -> tuple[int, Floats]:
        """Return the first day and the positions about the first part, with only these in them."""
        middle, half = round(parts[0].middle_day), half_window_days(self.fitter.settings)
        day = np.arange(max(middle - half, 0), min(middle + half + 1, self.rest_mm.shape[-1]))
        return int(day[0]), self.rest_mm[..., day] + sum(part.at(day) for part in parts)

    def scores(self, parts: Sequence[Transient]) -> tuple[Ints, Floats]:
        """Return the days near the first part, and their scores without the other transients.

        Taking out a faint neighbour, which may be a trough of the noise, cannot raise a score.
        """
        reach = self.fitter.settings.template_days / 3
        near = np.abs(self.bank.day - parts[0].middle_day) <= reach
        first, mm = self.alone(parts)
        day, score = first + np.arange(mm.shape[-1]), partial(self.bank.score_window, first)
        others = [t.at(day) for t in self.faint if not any(t is part for part in parts)]
        scores = [
            score(x, near, parts[0].sense) for x in ([mm, mm + sum(others)] if others else [mm])
        ]
        return self.bank.day[near], np.min(scores, axis=0)


def peel(mm: Floats, sources: Sources, settings: GeodesySettings, maxima: Floats) -> Peeled:
    """Return every transient, of either sense, that scores like the highest peak of noise or more.

    `maxima` are the highest scores of a few surrogates of the whole record.
    """
    reached = min(max(_FLOOR_REACHED, 2 * settings.false_alarm_rate), 1)
    floor = float(np.quantile(maxima, 1 - reached))
    bar = floor + max(_CLEAR_MARGIN, _CLEAR_DEVIATIONS * maxima.std())
    found: list[Transient] = []
    tries = np.zeros(mm.shape[-1], int)
    settled = True
    for _ in range(_MOST_ROUNDS):
        state = _without(mm, found, [], sources, settings)
        rest_mm = state.rest_mm.copy()
        seeds = _seeds(state.bank, tries < _MOST_TRIES, floor, settings.template_days)
        if settled and not seeds:
            break
        for seed in seeds:
            near = np.abs(np.arange(tries.size) - seed.middle_day) <= settings.template_days / 3
            new = _refit(state.fitter, rest_mm, seed)
            tries[near] += 1 if new else _MOST_TRIES // 2
            found += new
        # Neighbours share their flanks, so each is fitted again without the others.
        settled, reach = not seeds, half_window_days(settings)
        again = []
        for one in sorted(found, key=lambda one: -one.ratio):
            moved = settled or any(abs(one.middle_day - s.middle_day) < reach for s in seeds)
            again += _refit(state.fitter, rest_mm, one) if moved else [one]
        found = again
    # Without all of them the rest is quieter than noise, so each must stand out with the faint in.
    clear = [one.ratio >= _CLEAR_RATIO for one in found]
    while True:
        faint = [one for one, holds in zip(found, clear, strict=True) if not holds]
        state = _without(mm, list(compress(found, clear)), faint, sources, settings)
        clear = [
            holds or state.scores([one])[1].max(initial=0) >= bar
            for one, holds in zip(found, clear, strict=True)
        ]
        if clear.count(False) == len(faint):
            return state


def group(
    transients: Sequence[Transient], sources: Sources, settings: GeodesySettings
) -> list[list[Transient]]:
    """Return the events in order of time, each as its parts, strongest first."""
    events: list[list[Transient]] = []
    for one in sorted(transients, key=lambda one: -one.ratio):
        hosts = (e for e in events if any(_belongs(one, part, sources, settings) for part in e))
        if host := next(hosts, None):
            host.append(one)
        else:
            events.append([one])
    return sorted(events, key=lambda parts: parts[0].middle_day)


def _belongs(one: Transient, host: Transient, sources: Sources, settings: GeodesySettings) -> bool:
    """Return whether a transient is more of a stronger one: its neighbour, or its misfit."""
    if host.rival and host.rival != one.rival:
        return False
    apart_days = abs(one.middle_day - host.middle_day)
    overlap_days = (one.duration_days + host.duration_days) / 2
    reach_days = max(overlap_days, settings.template_days / 2)
    own, hosts = (np.hypot(*t.source_mm.T) for t in (one, host))
    share = own @ own / max(own @ hosts, 1e-30)
    if apart_days > max(_CORE_SHARE * overlap_days, settings.template_days / 2):
        if apart_days <= reach_days:
            return share < _MISFIT_SHARE
        return apart_days <= reach_days + host.duration_days / 4 and share < _FLANK_SHARE
    patches, pair = sources.fault.patches, [one.event.patch, host.event.patch]
    # The surface does not show a gap between two slip areas that is narrower than their depth.
    reach_km = np.mean(np.sqrt(AREA_PATCHES[-1] * patches.area_km2[pair]) + patches.depth_km[pair])
    reach_km += _MIGRATION_KM_PER_DAY * min(apart_days, settings.template_days / 2)
    return share < _MISFIT_SHARE or (
        one.rival == host.rival and sources.distances_km(pair[0])[pair[1]] <= reach_km
    )


def _without(
    mm: Floats,
    clear: list[Transient],
    faint: list[Transient],
    sources: Sources,
    settings: GeodesySettings,
) -> Peeled:
    day = np.arange(mm.shape[-1])
    # Cleaning took part of each event for trend and seasons, which must be fitted again.
    background_mm = without_trajectory(
        mm - sum(one.at(day) for one in clear), settings.cleaning.seasons, settings.template_days
    )
    bank = Bank.build(background_mm, sources, settings)
    known = np.isfinite(mm[:, 0] + mm[:, 1])
    fitter = Fitter(sources, bank.noise, settings, bridged(background_mm), known)
    rest_mm = background_mm - sum(one.at(day) for one in faint)
    return Peeled(clear + faint, rest_mm, bank, fitter, faint)


def _seeds(bank: Bank, allowed: Floats, floor: float, template_days: int) -> list[Seed]:
    """Return the highest peaks that are too far apart to be one transient."""
    if not bank.day.size:
        return []
    scores, best = bank.scores()
    strength = np.where(allowed[bank.day], scores.max(axis=(0, 1)), 0)
    least, seeds = max(floor, _ROUND_SHARE * strength.max(), 1e-9), []
    while strength.max() >= least:
        column = strength.argmax()
        sense, row = np.unravel_index(scores[..., column].argmax(), scores.shape[:2])
        source_mm = SENSES[sense] * bank.scorers[row].responses[best[sense, row, column]]
        seeds.append(Seed(bank.day[column], bank.durations[row] / 2, SENSES[sense], source_mm))
        strength[np.abs(bank.day - bank.day[column]) <= 2 * template_days] = 0
    return seeds


def _refit(fitter: Fitter, rest_mm: Floats, seed: Seed) -> list[Transient]:
    """Fit a seed, or a transient anew, and bring `rest_mm` up to date. It may vanish."""
    day = np.arange(rest_mm.shape[-1])
    if isinstance(seed, Transient):
        fitted = fitter.fit(rest_mm, seed, (seed,), passes=1)
        rest_mm += seed.at(day)
    else:
        fitted = fitter.fit(rest_mm, seed)
    if fitted is None or fitted.ratio < _LEAST_RATIO:
        return []
    rest_mm -= fitted.at(day)
    return [fitted]
