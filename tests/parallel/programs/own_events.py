"""Deal random events to their owners, and hold each collective step against a plain loop."""

from types import SimpleNamespace

import numpy as np
import pandas as pd

from mpiapp.base.arrays import take_rows
from mpiapp.base.times import from_ns
from mpiapp.lfe.owners import Owners, spread_in_time
from mpiapp.parallel.ranks import world

FAMILIES, WITHIN, SLACK = 9, 60, 3


class Numbers(SimpleNamespace):
    def __len__(self):
        return FAMILIES


def planted(seed):
    """Family 5 is an echo of both 7 and 2, and family 8 has no event."""
    rng = np.random.default_rng(seed)
    samples = [np.unique(rng.integers(20_000, size=rng.integers(20, 60))) for _ in range(8)]
    samples[7], samples[5] = samples[2] - 11, np.unique(samples[2][2:] + 30 + rng.integers(3))
    family = np.repeat(np.arange(8, dtype=np.int32), [len(some) for some in samples])
    significance = (rng.integers(6, 9, family.size) + 4 * np.isin(family, (2, 7))).astype("f4")
    return {"family": family, "sample": np.concatenate(samples), "significance": significance}


def plain_echoes(events):
    family, sample, power = events["family"], events["sample"], events["significance"] ** 2
    strength, parents = [power[family == f].sum() for f in range(FAMILIES)], [-1] * FAMILIES
    for echo in range(FAMILIES):
        for parent in reversed(range(FAMILIES)):
            lags = sample[family == echo, None] - sample[family == parent]
            for lag in range(-WITHIN, WITHIN) if strength[echo] < strength[parent] else ():
                hit = np.nonzero((lags >= lag) & (lags <= min(lag + SLACK, WITHIN)))[0]
                enough = hit.size >= max(2, len(lags) / 4)
                if enough and power[family == echo][hit].sum() >= strength[echo] / 2:
                    parents[echo] = parent
    return parents


def plain_best(events, within):
    rows = list(zip(-events["significance"], events["sample"], events["family"], strict=True))
    return [not any(abs(b[1] - a[1]) < within and b < a for b in rows) for a in rows]


def table_of(events, names):
    rows = take_rows(events, np.lexsort((events["family"], events["sample"] // 50)))
    return pd.DataFrame({"time": from_ns(rows["sample"] // 50), "family": names[rows["family"]]})


ranks = world()
owners, sources = Owners(ranks), Numbers(number=np.arange(FAMILIES) ** 2 // 2)
for seed in range(3):
    events = planted(seed)
    own = (sources.number % ranks.size == ranks.rank)[events["family"]]
    found = take_rows(events, events["sample"] // 5000 % max(1, ranks.size - 1) == ranks.rank)
    mine = owners.deal(sources, found if found["family"].size else {})
    np.testing.assert_equal(mine, take_rows(events, own))
    counts = [np.bincount(some["family"], minlength=FAMILIES) for some in (mine, events)]
    np.testing.assert_equal(owners.agree(sources, counts[0]), counts[1])
    parents = owners.echo_of(sources, mine, WITHIN, SLACK).tolist()
    assert parents == plain_echoes(events) and parents[5] == 2
    best = owners.best_within(mine, mine["sample"].astype(float), 100)
    np.testing.assert_equal(best, np.array(plain_best(events, 100))[own])
    names = np.array(list("zyxwvutsr"), object)
    parts = ranks.allgather(spread_in_time(ranks, list(names), table_of(mine, names)))
    assert pd.concat(parts, ignore_index=True).equals(table_of(events, names))
    assert max(map(len, parts)) < 1.2 * events["family"].size / ranks.size
if ranks.is_root:
    print("all agree")
