"""Slip in bursts: discs that taper and grow, under noise with gaps and a common mode."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import binom

from mpiapp.base.times import DAY_NS, from_ns
from mpiapp.earth.mechanism import moment_from_magnitude
from mpiapp.geodesy import cleaning
from mpiapp.geodesy.burst_catalog import add_burst_slip
from mpiapp.geodesy.inputs import Record
from mpiapp.store.outcome import Outcome
from mpiapp.synthetic.long_catalog import clustered_days
from mpiapp.workflow.job import Earlier
from tests.geodesy import scenes

DAYS = 2200
CENTRES_KM = {"slipping": (-30, 70), "still": (40, 110)}
NO_EVENTS = pd.DataFrame({"time": from_ns([]), "duration_days": 0.0, "status": "kept"})


def scene(seed, magnitude=5.8):
    """Return the planted slips, raw positions and the activity of two zones; one of them slips."""
    random = np.random.default_rng([11, seed])
    rates, places, rows = [], [], []
    for zone, centre in CENTRES_KM.items():
        middles = np.cumsum(random.gamma(3, 13, DAYS))
        middles = middles[middles < DAYS - 5]
        durations, sizes = (
            random.uniform(2, 8, middles.size),
            random.lognormal(0, 0.3, middles.size),
        )
        days = clustered_days(random, DAYS, 20, np.c_[middles, durations, 700 * sizes])
        counts = np.bincount(days.astype(int), minlength=DAYS).astype(float)
        counts[900:960] = np.nan
        names = {"catalog": "lfe", "zone": zone}
        times = from_ns(np.arange(DAYS) * DAY_NS)
        rates.append(pd.DataFrame({**names, "time": times, "events": counts}))
        latitude, longitude = scenes.FRAME.to_degrees(*random.normal(centre, 8, (40, 2)).T)
        places.append(
            pd.DataFrame({**names, "latitude": latitude, "longitude": longitude, "events": 100})
        )
        if zone == "slipping":
            # A burst's size says little of its slip, and its place varies.
            magnitudes = magnitude + np.log10(sizes * random.lognormal(0, 0.3, sizes.size)) / 1.5
            km = random.normal(centre, 5, (sizes.size, 2)).T
            rows = zip(middles - 0.5, *km, magnitudes, durations, strict=True)
    tables = {"activity_rates": pd.concat(rates), "activity_rate_places": pd.concat(places)}
    planted = scenes.events(*rows)
    return planted, scenes.positions(planted, DAYS, seed), Outcome(tables=tables)


def fitted(mm, activity, events=NO_EVENTS):
    record = Record(pd.DataFrame(), 0, np.array([cleaning.clean(series) for series in mm]), [])
    outcome, earlier = Outcome({"slow_slip": events}), Earlier({"activity": activity})
    add_burst_slip(outcome, earlier, record, scenes.sources(scenes.AZIMUTH_DEG), 30)
    return outcome.catalogs["slow_slip_bursts"].set_index(["days", "zone"])


def mean_moment_nm(planted):
    return moment_from_magnitude(planted["magnitude"]).mean()


def test_slip_too_small_to_find_comes_back_in_its_own_zone():
    """Noise leaves one record's moment 11% in doubt, so 25% is asked of the mean of three."""
    ratios = []
    for seed in range(3):
        planted, mm, activity = scene(seed)
        slipping, still = (row for _, row in fitted(mm, activity).iterrows())
        ratios.append(slipping["moment_nm"] / mean_moment_nm(planted))
        assert abs(ratios[-1] - 1) < 3 * slipping["moment_error_nm"] / mean_moment_nm(planted) < 0.4
        assert slipping["false_alarm_probability"] <= 0.01
        assert abs(still["slip_mm"]) < 3 * still["slip_error_mm"]
    assert np.mean(ratios) == pytest.approx(1, rel=0.25)


def test_a_large_event_during_a_burst_is_left_out():
    planted, mm, activity = scene(1)
    day = planted["day"][30]
    (large,) = scenes.events((day, *CENTRES_KM["slipping"], 6.9, 10)).itertuples()
    found = pd.DataFrame({"time": from_ns([int(day * DAY_NS)]), "duration_days": 10.0})
    table = fitted(mm + scenes.motion_mm(large, DAYS), activity, found.assign(status="kept"))
    moments = table["moment_nm"].xs("slipping", level="zone") / mean_moment_nm(planted)
    without = fitted(mm, activity)["moment_nm"]["all", "slipping"] / mean_moment_nm(planted)
    assert moments["between events"] == pytest.approx(without, abs=0.1)
    assert moments["all"] > moments["between events"] + 0.2


@pytest.mark.validation
def test_the_moment_and_its_error_over_many_records():
    ratios, misses, false = [], [], 0
    for seed in range(100, 120):
        planted, mm, activity = scene(seed)
        slipping, still = (row for _, row in fitted(mm, activity).iterrows())
        ratios.append(slipping["moment_nm"] / mean_moment_nm(planted))
        misses.append(
            (slipping["moment_nm"] - mean_moment_nm(planted)) / slipping["moment_error_nm"]
        )
        false += still["false_alarm_probability"] <= 0.05
    alone = len(scenes.pair_up(planted, scenes.search(mm))[0])
    within, covered = np.sum(np.abs(np.subtract(ratios, 1)) <= 0.25), np.sum(np.abs(misses) <= 2)
    print(
        f"moment over the planted: {np.mean(ratios):.2f} ± {np.std(ratios):.2f}; of 20 records, "
        f"{within} within 25%, {covered} within 2 errors, {false} with false slip; "
        f"the search finds {alone} of the last one's {len(planted)} slips"
    )
    assert alone <= 0.1 * len(planted)
    assert within >= 18
    assert covered >= 17
    assert false <= binom.ppf(0.99, 20, 0.05)
