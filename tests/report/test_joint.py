from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from mpiapp.base.times import DAY_NS, from_ns
from mpiapp.report import coincidence
from mpiapp.report.joint import compare_with_gnss
from mpiapp.store.outcome import Outcome
from mpiapp.store.results import Run

FIRST_DAY, DAYS = 12_784, 900
BURSTS = np.array([70, 190, 260, 420, 505, 640, 790])


def joint_run(slip_days, step_mm):
    """Bursts of five days, a month without seismic data, and GNSS that steps at `slip_days`."""
    rng, days = np.random.default_rng(0), np.arange(DAYS)
    recorded = (days < 320) | (days >= 350)
    counts = rng.poisson(20 + 200 * (np.abs(days[:, None] - BURSTS) <= 2).any(axis=1)) * recorded
    times = from_ns((FIRST_DAY + days) * DAY_NS)
    motion = step_mm * (days[:, None] > slip_days).sum(axis=1)
    motion = motion - np.polyval(np.polyfit(days, motion, 1), days)
    positions = rng.normal(0, 1, (12, 2, DAYS)) + np.array([[0.6], [-0.8]]) * motion
    positions[:, :, rng.random(DAYS) < 0.1] = np.nan
    outcome = Outcome(
        {
            "lfe_detections": pd.DataFrame({"time": times.repeat(counts), "family": "A"}),
            "slow_slip": pd.DataFrame(
                {
                    "time": times[slip_days],
                    "duration_days": 10.0,
                    "magnitude": 6.4,
                    "status": "kept",
                }
            ),
        },
        {"availability": pd.DataFrame({"time": times, "coverage": recorded * 1.0})},
        {
            "geodesy_time_ns": (FIRST_DAY + days) * DAY_NS,
            "geodesy_positions_mm": positions,
            "geodesy_slip_direction": np.tile([0.6, -0.8], (12, 1)),
        },
    )
    return Run(Path(), {"all": outcome}, {}, {})


def probabilities(joint):
    return [float(finding.rsplit(" ", 1)[1].rstrip(".")) for finding in joint.findings]


def test_slip_during_bursts_is_seen_by_both_tests():
    joint = compare_with_gnss(joint_run(np.array([*BURSTS, 335]), 2.0))
    assert joint.events["LFE burst"].tolist() == ["yes"] * 7 + ["no seismic data"]
    assert max(probabilities(joint)) < 0.05
    # The trend that was removed takes 0.6 mm from the step of 2.
    assert float(joint.findings[1].split("move ")[1].split()[0]) == pytest.approx(1.4, abs=0.2)
    assert [plate.name for plate in joint.plates] == ["slow_slip_and_lfe"]


def test_slip_between_bursts_is_not():
    joint = compare_with_gnss(joint_run(np.array([130, 570, 720]), 2.0))
    assert joint.events["LFE burst"].tolist() == ["no"] * 3
    assert min(probabilities(joint)) > 0.3


def test_chance_coincidences_have_honest_probabilities():
    rng = np.random.default_rng(1)
    bursts, recorded = np.repeat(rng.random(180) < 0.15, 5), np.ones(900, bool)
    values = np.array(
        [
            coincidence.coincide(bursts, recorded, first, first + 9).p_value
            for first in rng.integers(0, 890, (500, 12))
        ]
    )
    assert 0.03 < (values <= 0.1).mean() <= 0.13
