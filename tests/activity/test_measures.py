import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.cbook import boxplot_stats

from mpiapp.activity import space, timing
from mpiapp.activity.distributions import boxes, log_histogram
from mpiapp.activity.groups import pairs_together
from mpiapp.activity.inputs import count_working_stations
from mpiapp.base.times import DAY_NS, SECOND_NS, from_ns
from mpiapp.signal.coincidence import redundancy

EVENTS = st.lists(st.tuples(st.integers(0, 120), st.integers(0, 4)), max_size=60)


@given(EVENTS, st.integers(0, 30))
def test_redundancy_is_franks_equations_6_and_7(events, within_s):
    seconds, family = np.array(events, np.int64).reshape(-1, 2).T
    expected = np.zeros((6, 6))
    for a in set(family):
        for b in set(family) - {a}:
            near = [
                np.abs(t - seconds[family == b]).min() <= within_s for t in seconds[family == a]
            ]
            expected[a, b] = np.mean(near)
    times_ns = (1_700_000_000 + seconds) * SECOND_NS
    assert np.array_equal(redundancy(times_ns, family, 6, within_s).toarray(), expected)


def test_redundancy_of_a_million_detections_in_one_instant():
    matrix = redundancy(np.zeros(10**6, np.int64), np.arange(10**6) % 2, 2, 5)
    assert matrix.toarray().tolist() == [[0, 1], [1, 0]]


def test_redundancy_refuses_a_family_out_of_range():
    with pytest.raises(ValueError, match="from 0 to 1"):
        redundancy(np.array([0]), np.array([2]), 2, 5)


@given(EVENTS)
def test_recurrence_is_the_time_since_the_groups_last(events):
    seconds, group = np.array(sorted(events), np.int64).reshape(-1, 2).T
    expected = pd.Series(seconds, dtype=float).groupby(group).diff()
    assert np.array_equal(timing.recurrence_s(seconds * SECOND_NS, group), expected, equal_nan=True)


@given(
    st.lists(st.integers(0, 200), min_size=1, max_size=30),
    st.lists(st.tuples(st.integers(0, 200), st.integers(1, 40)), min_size=1, max_size=8),
)
def test_both_overlaps_match_a_count_of_seconds(lfes, tremors):
    in_tremor = {second for start, length in tremors for second in range(start, start + length)}
    covered = {second for time in lfes for second in range(time, time + 6)}
    during = [any(a <= time <= a + length for a, length in tremors) for time in lfes]
    starts, lengths = np.array(tremors).T * SECOND_NS
    found = timing.tremor_overlap(np.sort(lfes) * SECOND_NS, starts, starts + lengths, 6)
    assert found == pytest.approx((np.mean(during), len(in_tremor & covered) / len(in_tremor)))


def episodes(days, recorded=((0,), (400,))):
    recorded = tuple(np.array(ends) * DAY_NS for ends in recorded)
    times_ns = (np.sort(days) * DAY_NS).astype(np.int64)
    return timing.find_episodes(times_ns, recorded, DAY_NS, 3, 20, DAY_NS)


@pytest.mark.parametrize("usual_per_day", [0, 1, 8, 500])
def test_episodes_start_and_end_where_planted(usual_per_day):
    random = np.random.default_rng(usual_per_day)
    spans = np.array([(0, 4), (100, 103), (250, 260), (397, 400)])
    rate = 6 * usual_per_day + 100
    planted = [random.uniform(a, b, rate * (b - a)) for a, b in spans]
    found = episodes(np.concatenate([random.uniform(0, 400, 400 * usual_per_day), *planted]))
    assert found["start_ns"] / DAY_NS == pytest.approx(spans[:, 0], abs=0.2)
    assert found["end_ns"] / DAY_NS == pytest.approx(spans[:, 1], abs=0.2)


def test_the_days_between_outages_are_no_episode():
    days = np.random.default_rng(0).uniform(0, 100, 10_000)
    days[days > 50] += 300
    assert episodes(days)["start_ns"].size == 2
    assert episodes(days, ((0, 350), (50, 400)))["start_ns"].size == 0


def test_density_counts_others_in_space_or_on_the_map():
    east, north = np.array([0.0, 3, 0, 20]), np.array([0.0, 3.9, 0, 0])
    assert list(space.location_density(east, north, np.array([40.0, 40, 46, 40]), 5)) == [
        1,
        1,
        0,
        0,
    ]
    assert list(space.location_density(east, north, np.full(4, np.nan), 5)) == [2, 2, 2, 0]


@pytest.mark.parametrize("azimuth_deg", [15, 100, 200, 340])
def test_the_long_axis_points_down_dip(azimuth_deg):
    km = np.linspace(0, 80, 9)
    east, north = km * np.sin(np.radians(azimuth_deg)), km * np.cos(np.radians(azimuth_deg))
    assert space.long_axis_deg(east, north, 30 + km / 5) == pytest.approx(azimuth_deg)
    assert space.project(east, north, azimuth_deg)[0] == pytest.approx(km)
    assert space.project(east, north, azimuth_deg + 90)[1] == pytest.approx(km)


def test_boxes_match_matplotlibs():
    values = np.random.default_rng(0).lognormal(size=999)
    group = np.arange(values.size) % 3
    for key, row in boxes(values, group).iterrows():
        (box,) = boxplot_stats(values[group == key])
        expected = [333, *(box[k] for k in ("whislo", "q1", "med", "q3", "whishi"))]
        assert list(row) == pytest.approx([*expected, len(box["fliers"])])


def test_the_histogram_holds_each_positive_amplitude():
    table = log_histogram(np.array([2e-7, 3e-7, 5e-5, 0, -1, np.nan]), 1)
    assert list(table["count"]) == [2, 0, 1]
    assert list(table["low"]) == pytest.approx([1e-7, 1e-6, 1e-5])


def test_pairs_by_hand():
    ours, theirs = [1, 1, 1, 2, 2], ["a", "a", "b", "b", "b"]
    assert [pairs_together(ours), pairs_together(theirs), pairs_together(ours, theirs)] == [4, 4, 2]


def test_a_short_day_does_not_put_stations_out_of_work():
    days = from_ns(np.repeat([0, 1, 2], 3) * DAY_NS)
    coverage = [0.1, 0.1, 0.1, 1, 0.9, 0.2, 0, 0, 0]
    working = count_working_stations(pd.DataFrame({"time": days, "coverage": coverage}))
    assert list(working["stations"]) == [3, 2, 0]
