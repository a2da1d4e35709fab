"""Families drawn from the closed forms of a source, of noise, and of unrelated earthquakes."""

import numpy as np
import pytest

from mpiapp.lfe import impostors


def events_of(**columns):
    count = len(next(iter(columns.values()))[0])
    joined = {name: np.concatenate(parts) for name, parts in columns.items()}
    return joined | {"family": np.arange(2).repeat(count)}


@pytest.mark.parametrize("seed", range(5))
def test_the_tail_of_loud_noise_is_told_from_a_source(seed):
    rng = np.random.default_rng(seed)
    noise = np.sort(1.5 * rng.standard_normal(10**6))[-400:]
    events = events_of(significance=[noise, 5 + rng.exponential(1.5, 400)])
    assert impostors.barely_pass(events, np.array([5.0, 5, 5])).tolist() == [True, False, True]


@pytest.mark.parametrize("seed", range(5))
def test_wide_sizes_alone_do_not_make_repeats_unrelated(seed):
    rng = np.random.default_rng(seed)
    sizes = 1 + rng.pareto(1.0, 200)
    repeats = 0.1 * sizes / np.hypot(0.1 * sizes, 1)
    events = events_of(size=[sizes, sizes], correlation=[rng.uniform(0.3, 0.5, 200), repeats])
    assert impostors.are_unrelated(events, 3).tolist() == [True, False, False]
