"""The arithmetic of error rates, against closed forms."""

import numpy as np
import pytest
from scipy import stats

from mpiapp.signal import calibration


def test_the_tail_of_an_exponential_is_continued_past_the_last_null_value():
    rng = np.random.default_rng(0)
    tails = [calibration.Tail.fit(rng.exponential(2, 1000), exposure=10) for _ in range(200)]
    for level in (1, 6, 10, 16):
        expected = np.median([tail.expected(level) for tail in tails])
        assert expected == pytest.approx(100 * np.exp(-level / 2), rel=0.2)
    for allowed in (30, 3, 0.01):
        assert tails[0].expected(tails[0].level(allowed)) == pytest.approx(allowed, rel=0.05)
    assert calibration.Tail.fit(np.empty(0)).expected(1.0) == 0


def test_a_list_cut_at_a_false_discovery_rate_holds_that_share_of_false_ones():
    rng = np.random.default_rng(1)
    values = np.concatenate([rng.normal(0, 1, 50_000), rng.normal(3.5, 1, 5000)])
    tail = calibration.Tail.fit(rng.normal(0, 1, 100_000), exposure=2)
    kept = calibration.false_discovery_rates(values, tail.expected(values)) <= 0.1
    assert kept[:50_000].sum() / kept.sum() == pytest.approx(0.1, abs=0.015)


def test_chances():
    counts = np.array([0, 1, 7])
    assert calibration.chance_of_count(counts, 2) == pytest.approx(stats.poisson.sf(counts - 1, 2))
    assert calibration.chance_in_trials([0, 3, 9], np.arange(1, 4)).tolist() == [1, 0.5, 0.25]
