import numpy as np
import pytest

from mpiapp.activity.migration import false_shares, find_migrations
from mpiapp.activity.settings import MigrationSettings
from mpiapp.activity.streaks import TOLL, find_streaks
from tests.activity.planted import DAY_S, background, joined, swarm, sweep

PLACES_KM = np.random.default_rng(0).uniform(200, 250, 60)


def kept(times_s, km, **settings):
    times_ns = np.round(times_s * 1e9).astype(np.int64)
    random = np.random.default_rng(1)
    table, _ = find_migrations(times_ns, km, MigrationSettings(**settings), random, [])
    return table[table["status"] == "kept"]


@pytest.mark.parametrize("speed_km_h", [10, 30, 90])
def test_planted_speeds_come_back(speed_km_h):
    random = np.random.default_rng(speed_km_h)
    starts_s = (np.arange(20) + random.uniform(0.1, 0.5, 20)) * DAY_S / 2
    signs = random.choice([-1, 1], 20)
    sweeps = [
        sweep(random, PLACES_KM, t, s * speed_km_h) for t, s in zip(starts_s, signs, strict=True)
    ]
    found = kept(*joined(*sweeps, background(random, PLACES_KM, 10_000, 10)))
    errors = np.abs(found["speed_km_h"] / speed_km_h - 1)
    print(f"{speed_km_h} km/h: {len(found)} of 20, worst error {errors.max():.1%}")
    planted = (found["start_ns"] / 1e9 // (DAY_S / 2)).astype(int)
    assert planted.nunique() == len(found) >= 18
    assert errors.max() < 0.2
    assert list(np.sign(found["to_km"] - found["from_km"])) == list(signs[planted])
    assert np.abs(found["start_ns"] / 1e9 - starts_s[planted]).max() < 3600 * 6 / speed_km_h + 120
    assert np.mean(np.abs(found["speed_km_h"] - speed_km_h) < 2 * found["speed_error_km_h"]) > 0.7


def test_one_sweep_with_nothing_else():
    found = kept(*joined(sweep(np.random.default_rng(2), PLACES_KM, 0, -30)))
    assert list(found["speed_km_h"]) == pytest.approx([30], rel=0.05)


def test_a_silence_of_decades_moves_no_migration():
    random = np.random.default_rng(3)
    starts_s = [0, 40 * 365 * DAY_S]
    found = kept(*joined(*(sweep(random, PLACES_KM, start, 30) for start in starts_s)))
    assert list(found["start_ns"] / 1e9) == pytest.approx(starts_s, abs=400)


def test_a_slow_front_needs_only_its_speed_range():
    random = np.random.default_rng(4)
    front = sweep(random, PLACES_KM, 20 * DAY_S, 0.4, per_family=20, scatter_s=DAY_S / 4)
    found = kept(*joined(front, background(random, PLACES_KM, 3000, 60)), speed_km_h=(0.1, 2))
    assert list(found["speed_km_h"]) == pytest.approx([0.4], rel=0.1)


@pytest.mark.parametrize(
    ("swarms", "width_km", "scatter_s"),
    [(0, 0, 0), (60, 200, 5), (60, 200, 1500), (1000, 0, 200), (1000, 10, 30), (1000, 10, 300)],
)
def test_activity_that_does_not_move_gives_hardly_any(swarms, width_km, scatter_s):
    random = np.random.default_rng(5)
    parts = [swarm(random, PLACES_KM, 30, width_km, scatter_s) for _ in range(swarms)]
    found = kept(*joined(*parts, background(random, PLACES_KM, 10_000, 30)))
    print(f"{swarms} swarms {width_km} km wide with {scatter_s} s scatter: {len(found)} false")
    assert len(found) <= swarms / 200


def test_too_few_places_are_named_in_a_note():
    notes = []
    arguments = np.arange(3) * 10**9, np.array([0.0, 20, 40]), MigrationSettings()
    table, _ = find_migrations(*arguments, np.random.default_rng(0), notes)
    assert table.empty
    assert "3 strip(s)" in notes[0]


@pytest.mark.parametrize("seed", range(5))
def test_the_best_streak_is_that_of_a_plain_search(seed):
    strips, steps = 7, 2200
    evidence = np.zeros((strips, steps + 60), np.int8)
    evidence[:, 30:-30] = np.random.default_rng(seed).integers(0, 60, (strips, steps))
    delays = np.outer([0, 1, -1, 3], np.arange(strips) - 3)
    best = 0
    for slope in delays:
        gains = (
            np.array(
                [row[15 + d : steps + 45 + d] for row, d in zip(evidence, slope, strict=True)], int
            )
            - TOLL
        )
        best = max(best, *(gains[a:b].sum(0).max() for b in range(strips + 1) for a in range(b)))
    score, slope, step, first, last = find_streaks(evidence, np.arange(7.0), delays, 1, 1, 0)[0]
    crossed = np.arange(first, last + 1)
    assert score == best == np.sum(evidence[crossed, step + delays[slope, crossed]] - TOLL)


def test_false_shares_by_hand():
    by_chance = [np.array([6, 2]), np.array([3])]
    assert false_shares(np.array([9, 8, 5, 1]), by_chance) == pytest.approx(
        [0.25, 0.25, 1 / 3, 0.5]
    )
