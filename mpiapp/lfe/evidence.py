"""Decide by how far the real matches outnumber those of patterns that can match nothing."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from mpiapp.base.arrays import Arrays, Bools, Floats, Ints, ranges, take_rows
from mpiapp.signal.calibration import Tail, chance_of_count

MOST_CHANCE = 1e-4
_PRIOR_MATCHES = 10
_OWN_SHARE = 0.85
_ECHO_SHARE, _POWER_UNIT = 0.5, 1024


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


def strengths(events: Arrays, families: int) -> Floats:
    """Return each family's power."""
    return np.bincount(events["family"], events["significance"] ** 2, families).astype(float)


def strongest(events: Arrays, most: int) -> Arrays:
    """Return family, sample and significance of each family's `most` best events."""
    order = np.lexsort((-events["significance"], events["family"]))
    family = events["family"][order]
    rows = order[np.arange(order.size) - np.searchsorted(family, family) < most]
    return {name: events[name][rows] for name in ("family", "sample", "significance")}


def echo_of(
    events: Arrays,
    families: int,
    within: int,
    slack: int,
    probes: Arrays | None = None,
    strength: Floats | None = None,
) -> Ints:
    """Return the stronger family that most of each one's power follows by one lag, or -1.

    Such a family is a part of the other's waves: its P, or its coda. Parents are sought among
    `events`, and each family is judged by its `probes`, which by default are all its events.
    """
    probes = events if probes is None else probes
    strength = strengths(events, families) if strength is None else strength
    by_time = np.argsort(probes["sample"], kind="stable")
    sample, family = probes["sample"][by_time], probes["family"][by_time].astype(np.int64)
    # Integers, whose sums do not depend on which pairs are taken together.
    powers = np.round(_POWER_UNIT * probes["significance"][by_time].astype(float) ** 2).astype(int)
    least_power = _ECHO_SHARE * np.bincount(family, powers, families)
    least_count = np.maximum(_ECHO_SHARE / 2 * np.bincount(family, minlength=families), 2)
    found, order = np.full(families, families), np.argsort(events["family"], kind="stable")
    cuts = np.searchsorted(events["family"][order], np.arange(families + 1))
    for parent in np.flatnonzero(np.diff(cuts))[::-1]:
        theirs = events["sample"][order[cuts[parent] : cuts[parent + 1]]]
        first, stop = (np.searchsorted(sample, theirs + lag, "right") for lag in (-within, within))
        ours = ranges(first, stop - first)
        lags = sample[ours] - np.repeat(theirs, stop - first)
        weaker = strength[family[ours]] < strength[parent]
        keys, ours = family[ours[weaker]] * 4 * within + lags[weaker] + within, ours[weaker]
        by_key = np.argsort(keys)
        keys, summed = keys[by_key], np.append(0, np.cumsum(powers[ours[by_key]]))
        ends, echo = np.searchsorted(keys, keys + slack, "right"), keys // (4 * within)
        enough = ends - np.arange(keys.size) >= least_count[echo]
        enough &= summed[ends] - summed[:-1] >= least_power[echo]
        found[echo[enough]] = parent
    return np.where(found < families, found, -1)
