"""A steady rate, seen through an outage and a few quiet days, with and without its sensitivity."""

import numpy as np
import pandas as pd
import pytest

import mpiapp
from mpiapp import pipeline
from mpiapp.activity import stage
from mpiapp.base.times import HOUR_NS, from_ns
from mpiapp.parallel.ranks import Ranks
from mpiapp.store.outcome import Outcome

DAYS, START_NS, PER_HOUR = 40, 1_104_537_600 * 10**9, 12
SIGHT = np.tile(1 + 0.4 * np.cos(2 * np.pi * (np.arange(24) + 0.5) / 24), (DAYS, 1))
SIGHT[8:12] *= 0.2
SIGHT[20:22] *= 5
SIGHT[30] = 0


def described(tmp_path, is_told, true_rate=1):
    rng = np.random.default_rng(3)
    hours = np.arange(SIGHT.size).repeat(rng.poisson(PER_HOUR * SIGHT * true_rate).ravel())
    times = from_ns(np.sort(START_NS + ((hours + rng.random(hours.size)) * HOUR_NS).astype(int)))
    families = pd.DataFrame({"family": ["A"], "latitude": 18.0, "longitude": -99.0, "depth_km": 40})
    lfe = Outcome(
        {"lfe_families": families, "lfe_detections": pd.DataFrame({"time": times, "family": "A"})}
    )
    if is_told:
        lfe.tables["lfe_stack_index"] = families
        every = from_ns(START_NS + HOUR_NS * np.arange(SIGHT.size))
        lfe.tables["lfe_hours"] = pd.DataFrame({"time": every})
        lfe.arrays["lfe_sensitivity"] = SIGHT.reshape(-1, 1)
    (tmp_path / "run.toml").write_text("[activity]")
    config = mpiapp.load_config(tmp_path / "run.toml")
    job = pipeline.make_job(Ranks(), config, None)
    job.earlier.outcomes["lfe"] = lfe
    return stage.run(job, config.activity).catalogs


def test_quiet_days_are_no_episode_and_an_outage_is_no_lull(tmp_path):
    assert len(described(tmp_path, False)["activity_episodes"]) == 1
    catalogs = described(tmp_path, True)
    assert catalogs["activity_episodes"].empty
    daily = catalogs["activity_daily"]
    assert daily["rate_per_day"].isna().tolist() == [day == 30 for day in range(DAYS)]
    off = ((daily["rate_per_day"] - 24 * PER_HOUR) / daily["rate_error_per_day"]).dropna()
    assert off.abs().max() < 3.5
    assert 0.3 < off.std() < 1.3


def test_a_true_episode_shows_through_an_outage(tmp_path):
    true_rate = np.where(np.isin(np.arange(DAYS), [9, 10]), 6, 1)[:, None]
    (episode,) = described(tmp_path, True, true_rate)["activity_episodes"].itertuples()
    assert (episode.start.round("D").day, episode.end.round("D").day) == (10, 12)


def test_the_daily_cycle_of_noise_is_told_from_the_source(tmp_path):
    cycles = described(tmp_path, True)["activity_cycles"].set_index("cycle")
    for name in ("day", "detection"):
        assert cycles["modulation"][name] == pytest.approx(0.4, abs=0.05)
    assert cycles["false_alarm_probability"]["day corrected"] > 0.01
