"""Long-period noise with half of its power in plane waves, which the F test takes for signal."""

import numpy as np
import pandas as pd
import pytest

import mpiapp
from mpiapp.base.times import SECOND_NS, to_ns
from mpiapp.signal.filters import band_pass
from mpiapp.vlf import significance
from mpiapp.vlf.weights import Layout
from tests.vlf import archive

LAYOUT = Layout(1.0, (0.02, 0.05), 400.0, 100.0)
DAY_S = 86_400

pytestmark = pytest.mark.usefixtures("no_report")


def test_scores_are_a_plain_sum_over_its_deviation_forwards_and_backwards():
    random = np.random.default_rng(0)
    data, windows, moveouts = (
        random.normal(size=(3, 9000)),
        random.normal(size=(1, 3, 20)),
        [-7, 3, 12],
    )
    data[:, 6000:] *= 5
    found = significance.scores(data, windows, np.array(moveouts), LAYOUT, 10)
    for row, direction in enumerate((1, -1)):
        for times, deviation in ((np.arange(2000, 2200), 1), (np.arange(7700, 7900), 5)):
            columns = times[:, None, None] + direction * (np.c_[moveouts] + np.arange(20))
            plain = np.sum(data[np.c_[:3], columns] * windows, axis=(1, 2))
            plain /= deviation * np.linalg.norm(windows)
            assert np.corrcoef(found[row, 0, times], plain)[0, 1] > 0.99
            assert found[row, 0, times].std() == pytest.approx(plain.std(), rel=0.2)
    assert np.array_equal(found[:, 0], -found[:, 1])


def test_scores_keep_their_scale_when_all_stations_have_one_noise_and_some_drop_out():
    random = np.random.default_rng(0)
    data = np.tile(band_pass(random.normal(size=30_000), 1.0, LAYOUT.band_hz), (9, 1))
    data[:4, 10_000:20_000] = data[:, 25_000:26_000] = np.nan
    windows = np.tile(np.sin(0.2 * np.arange(60)), (1, 9, 1))
    found = significance.scores(1e-9 * data, windows, np.zeros(9, int), LAYOUT, 10)[0, 0]
    assert [part.std() for part in np.split(found, 3)] == pytest.approx([0.92] * 3, abs=0.1)


def test_the_rate_follows_the_mirrors_and_one_earthquake_among_them_makes_no_rate():
    # Twice the Gaussian's scale, at 10 false events a day above 4.
    null = np.sqrt(16 + 2 * np.random.default_rng(0).exponential(2, 1500))
    levels = np.array([5.0, 6.0])
    rates = significance.false_per_day(levels, null, 100, 1, LAYOUT)
    assert rates == pytest.approx(10 * np.exp((16 - levels**2) / 4), rel=0.4)
    few, many = (np.full(count, 50.0) for count in (2, 30))
    assert significance.false_per_day(np.array([9.0]), few, 2, 1, LAYOUT) < 1e-9
    assert significance.false_per_day(np.array([9.0]), many, 2, 1, LAYOUT) == pytest.approx(10)


def run_days(folder, days, seed, singles, extra=""):
    """Plant 200 tremors in the first two days, which give the template, and some single events."""
    random = np.random.default_rng(seed)
    ground = np.concatenate(
        [archive.coherent_noise(random, 2 * DAY_S).astype(np.float32) for _ in range(days // 2)], -1
    )
    tremors = archive.sources(1000 + 800 * np.arange(200), magnitude=2.4)
    archive.add(ground, pd.concat([tremors, singles]))
    config = archive.write(folder, ground, 'tremors = "tremors.csv"\n' + extra)
    archive.write_table(tremors.drop(columns="magnitude"), folder / "tremors.csv")
    return mpiapp.run(config, folder / "run")


@pytest.mark.validation
def test_100_days_of_coherent_noise_give_about_one_event(tmp_path):
    magnitudes = np.repeat([2.8, 2.9, 3.0, 3.1, 3.2, 3.4], 10)
    singles = archive.sources(200_000 + 130_001 * np.arange(magnitudes.size), magnitude=magnitudes)
    run = run_days(tmp_path, 100, 7, singles)
    found = run.catalogs["vlf_candidates"]
    seconds = (to_ns(found["time"]) - archive.START_NS) / SECOND_NS
    same = np.abs(seconds[:, None] - singles["second"].to_numpy()) <= 15
    kept, false = (found["status"] == "kept").to_numpy(), ~same.any(axis=1)
    passing = found[false & found["status"].isin(["kept", "no better than a fit to noise"])]
    counts = {p: int(np.sum(passing["false_alarm_probability"] <= p)) for p in (0.01, 0.1, 0.3, 1)}
    recovered = pd.Series(same[kept].any(axis=0)).groupby(magnitudes).sum()
    print(f"\nfalse events by false_alarm_rate: {counts}; of 10 by Mw: {recovered.to_dict()}")
    assert np.sum(kept & false) <= 3
    assert recovered[[3.2, 3.4]].tolist() == [10, 10]


@pytest.mark.validation
def test_stacks_of_coherent_noise_have_the_probabilities_that_they_state(tmp_path):
    random, points = np.random.default_rng(8), 100
    place = np.mgrid[17.75:18.5:10j, -99.9:-99.1:10j].reshape(2, -1).repeat(30, axis=1)
    tremors = archive.sources(
        random.integers(2000, 6 * DAY_S - 2000, 30 * points), latitude=place[0], longitude=place[1]
    )
    extra = "stack = {min_tremors = 30, radius_km = 4, spacing_km = 3}\nsearch.enabled = false\n"
    extra += 'tremors = "tremors.csv"\ndurations_s = [8, 16, 24]\n'
    config = archive.write(tmp_path, archive.coherent_noise(random, 6 * DAY_S), extra)
    archive.write_table(tremors, tmp_path / "tremors.csv")
    stacks = mpiapp.run(config, tmp_path / "run").catalogs["moment_tensors"]
    counts = {p: int(np.sum(stacks["false_alarm_probability"] <= p)) for p in (1e-4, 0.01, 0.1)}
    print(f"\nof {len(stacks)} stacks of noise, by false-alarm probability: {counts}")
    assert len(stacks) == points and stacks["calibrated"].all()
    assert counts[1e-4] == 0 and counts[0.01] <= 4 and counts[0.1] <= 18
