"""Decide by how far the real matches outnumber those of patterns that can match nothing."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from mpiapp.base.arrays import Arrays, Bools, Floats, Ints, ranges, take_rows
from mpiapp.signal.calibration import Tail, chance_of_count

MOST_CHANCE = 1e-4
_PRIOR_MATCHES = 10
_OWN_SHARE = 0.85
_ECHO_SHARE = 0.5


@dataclass
class Null:
    """The false matches to expect: one tail for all patterns, and each one's factor on it."""

    tail: Tail
    factors: Floats

    @classmethod
    def of(cls, levels: Floats, exposure: float, floor: float, counts: Ints) -> Self:
        """Return it from the levels that nulls reached in `exposure` times one pattern's search.

        `counts` says how many of those are each pattern's.
        """
        # A Gaussian tail falls by e in 1 / floor. The floor stands in where nothing was matched.
        tail = Tail.fit(np.append(levels, floor), exposure, 1 / floor)
        return cls(tail, (counts + _PRIOR_MATCHES) / (counts.mean() + _PRIOR_MATCHES))

    def expected(self, pattern: Ints | slice, levels: Floats) -> Floats:
        """Return how many false matches of each pattern reach its level."""
        return self.factors[pattern] * self.tail.expected(levels)

    def thresholds(self, events: Arrays, false_share: float, floor: float) -> Floats:
        """Return each pattern's lowest level above which at most that share of events is false."""
        family, levels, ranks = _ranked(events)
        passes = self.expected(family, levels) <= false_share * ranks
        counts = np.ones(self.factors.size)
        np.maximum.at(counts, family[passes], ranks[passes])
        allowed = false_share * counts / self.factors
        return np.maximum([self.tail.level(count) for count in allowed], floor)

    def chances(self, events: Arrays, least: int) -> Floats:
        """Return the chance that noise gives each pattern its best `least` or more matches."""
        family, levels, ranks = _ranked(events)
        chances, enough = np.ones(self.factors.size), ranks >= least
        each = chance_of_count(ranks[enough], self.expected(family[enough], levels[enough]))
        np.minimum.at(chances, family[enough], each)
        return chances


def _ranked(events: Arrays) -> tuple[Ints, Floats, Ints]:
    """Return family, significance and its rank in the family, from 1 for the highest."""
    order = np.lexsort((-events["significance"], events["family"]))
    family = events["family"][order]
    ranks = 1 + np.arange(order.size) - np.searchsorted(family, family)
    return family, events["significance"][order].astype(float), ranks


def discount_members(events: Arrays, members: Arrays, noise_shares: Floats) -> Arrays:
    """Return events less the significance that each owes to its own noise being in the stack.

    Without this a small stack would find its members again, whatever they are.
    """
    members = take_rows(members, members["weight"] > 0)
    if not (members["family"].size and events["family"].size):
        return events
    first = min(members["sample"].min(), events["sample"].min())
    theirs, ours = (
        (r["family"].astype(np.int64) << 44) + r["sample"] - first for r in (members, events)
    )
    order = np.argsort(theirs, kind="stable")
    row = order[np.minimum(np.searchsorted(theirs[order], ours - 2), order.size - 1)]
    squares = members["weight"].astype(float) ** 2
    leverage = (squares / np.bincount(members["family"], squares)[members["family"]])[row]
    own = noise_shares[events["family"]] * leverage * (np.abs(theirs[row] - ours) <= 2)
    correlation = events["correlation"].astype(float)
    left = 1 - np.sqrt(own * (1 - correlation**2)) / np.maximum(correlation, 1e-6)
    return events | {"significance": (events["significance"] * left).astype(np.float32)}


def own_matches(matches: Arrays, merit: Floats, within: float) -> Bools:
    """Return which matches no other pattern fits much better at about the same time."""
    order = np.argsort(matches["sample"], kind="stable")
    samples = matches["sample"][order]
    first, stop = (
        np.searchsorted(samples, samples - within),
        np.searchsorted(samples, samples + within),
    )
    bounds = np.column_stack([first, np.maximum(stop, first + 1)]).ravel()
    own = np.zeros(order.size, bool)
    if order.size:
        best = np.maximum.reduceat(np.append(merit[order], 0), bounds)[::2]
        own[order] = merit[order] >= _OWN_SHARE * best
    return own


def echo_of(events: Arrays, families: int, within: int, slack: int) -> Ints:
    """Return the stronger family that most of each one's power follows by one lag, or -1.

    Such a family is a part of the other's waves: its P, or its coda.
    """
    order = np.argsort(events["sample"], kind="stable")
    sample, family = events["sample"][order], events["family"][order].astype(np.int64)
    strength = np.bincount(events["family"], events["significance"] ** 2, families)
    first, stop = np.searchsorted(sample, sample - within), np.searchsorted(sample, sample + within)
    ours, theirs = np.repeat(np.arange(sample.size), stop - first), ranges(first, stop - first)
    weaker = strength[family[ours]] < strength[family[theirs]]
    ours, theirs = ours[weaker], theirs[weaker]
    pairs = family[ours] * families + family[theirs]
    keys = pairs * 4 * within + sample[ours] - sample[theirs] + within
    by_key = np.argsort(keys, kind="stable")
    keys, powers = keys[by_key], events["significance"][order][ours][by_key].astype(float) ** 2
    ends, summed = np.searchsorted(keys, keys + slack, "right"), np.append(0, np.cumsum(powers))
    echo, parent = np.divmod(keys // (4 * within), families)
    least = np.maximum(_ECHO_SHARE / 2 * np.bincount(family, minlength=families)[echo], 2)
    enough = ends - np.arange(keys.size) >= least
    enough &= summed[ends] - summed[:-1] >= _ECHO_SHARE * strength[echo]
    found = pd.Series(parent[enough], echo[enough]).groupby(level=0).first()
    return found.reindex(range(families), fill_value=-1).to_numpy(np.int64)
