"""Events that hide each other, and motions that only look like slow slip."""

import numpy as np
import pytest

from tests.geodesy import scenes

DAYS = 600
# A large event, a small one on its flank, and two at one time 260 km apart.
PLANTED = scenes.events(
    (150, 60, 80, 7.1, 12),
    (178, -40, 70, 6.4, 10),
    (400, -130, 90, 6.6, 20),
    (401, 130, 60, 6.5, 16),
)


@pytest.fixture(scope="module")
def positions():
    return scenes.positions(PLANTED, DAYS, seed=0)


def statuses(outcome):
    table = outcome.catalogs["slow_slip"]
    return table.loc[table["status"] != "within the noise", "status"].tolist()


def test_a_neighbour_of_a_large_event_and_two_at_one_time_are_each_kept(positions):
    found, false = scenes.pair_up(PLANTED, scenes.search(positions))
    assert (len(found), len(false)) == (4, 0)
    for name, error in (("magnitude", "magnitude_error"), ("duration_days", "duration_error_days")):
        assert np.all(np.abs(found[name] - PLANTED[name]) <= 3 * found[error])
    assert found["magnitude_error"].max() < 0.1


def test_a_peak_share_that_is_set_counts_from_the_highest_correlation_of_the_record(positions):
    outcome = scenes.search(positions, peak_share=0.7)
    assert scenes.pair_up(PLANTED, outcome)[0].index.tolist() == [0]
    assert statuses(outcome).count("too few patches peak") == 3


def test_a_turned_azimuth_keeps_nothing_and_says_why(positions):
    outcome = scenes.search(positions, scenes.AZIMUTH_DEG - 180)
    assert statuses(outcome) == ["slip the wrong way"] * 4
    assert outcome.funnel[-1] == ("control: as clear, with slip reversed", 4)
    assert "turned by 180 degrees" in outcome.notes[-1]


@pytest.mark.parametrize(
    ("east_north_mm", "days"), [((-3.4, -9.4), 0), ((7, 7), 0), ((0, -10), 20)]
)
def test_a_motion_of_the_whole_network_is_no_event(east_north_mm, days):
    history = np.clip((np.arange(DAYS) - 300.5) / max(days, 1e-6), 0, 1)
    mm = scenes.positions(scenes.events(), DAYS, seed=1) + np.outer(east_north_mm, history)
    assert statuses(scenes.search(mm)) == ["common to the network"]


def test_new_antennas_on_one_day_are_a_step_and_an_excluded_event_leaves_no_trace():
    mm = scenes.positions(scenes.events((420, 0, 80, 7.4, 60)), DAYS, seed=2)
    mm[..., 380:460] = np.nan
    mm[np.abs(scenes.STATIONS_KM[0] - 100) < 60, :, 150:] += [[-4], [-9]]
    assert statuses(scenes.search(mm)) == ["a step"]


@pytest.mark.validation
@pytest.mark.parametrize("seed", [21, 22, 23])
def test_a_crowded_record_keeps_the_events_that_are_found_alone(seed):
    planted = scenes.crowd(seed)
    days = int(planted["day"].max()) + 100
    outcome = scenes.search(scenes.positions(planted, days, seed), surrogates=99)
    found, false = scenes.pair_up(planted, outcome)
    lost = 0
    for row in planted.index.difference(found.index):
        alone = scenes.search(scenes.positions(planted.loc[[row]], days, seed), surrogates=99)
        lost += len(scenes.pair_up(planted.loc[[row]], alone)[0])
    larger = found["magnitude"] - planted["magnitude"][found.index]
    longer = found["duration_days"] - planted["duration_days"][found.index]
    within = [
        np.mean(larger.abs() <= found["magnitude_error"]),
        np.mean(longer.abs() <= found["duration_error_days"]),
    ]
    print(
        f"\nseed {seed}: {len(found)} of 28 kept, {lost} more when alone, {len(false)} false, "
        f"{outcome.funnel[-1][1]} "
        f"reversed; Mw {larger.mean():+.2f} +- {larger.std():.2f}, duration {longer.mean():+.1f} "
        f"+- {longer.std():.1f} days; within their errors: {within[0]:.0%} and {within[1]:.0%}"
    )
    assert len(found) >= 0.85 * (len(found) + lost)
    assert len(false) <= 2
    assert min(within) >= 0.5
