"""Periods and tides in clustered catalogs. Tides are planted with PySolid, not with our own."""

from datetime import datetime

import numpy as np
import pandas as pd
import pysolid
import pytest
from scipy.signal import find_peaks
from scipy.stats import binom

import mpiapp
from mpiapp.activity.modulation import fit_cycles
from mpiapp.activity.schuster import schuster_spectrum
from mpiapp.base.errors import InputError
from mpiapp.base.times import to_ns
from mpiapp.earth import tides
from tests.activity.planted import DAY_S, START, stamps, write_catalog
from tests.launch import run_stage

DAYS, STEPS = 365, 96
PLACES_KM = np.array([150.0, 160.0, 210.0, 230.0])
ZONES = "zones_km = { updip = [140, 170], downdip = [205, 250] }\n"


@pytest.fixture(scope="module")
def solid_tide(tmp_path_factory):
    """Seconds from START, and the uplift in mm at 18 N, 99.5 W."""
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("solid"))
        span = datetime(2005, 2, 27), datetime(2006, 3, 4)
        times, _, _, up_m = pysolid.calc_solid_earth_tides_point(
            18.0, -99.5, *span, step_sec=600, verbose=False
        )
    return (pd.to_datetime(times, utc=True) - START).total_seconds().to_numpy(), 1000 * up_m


def phase_rad(times_s, tide_s, tide):
    """Return the phase after high tide, from the extremes of the samples."""
    highs, lows = find_peaks(tide)[0], find_peaks(-tide)[0]
    extremes = np.sort(np.r_[highs, lows[lows > highs[0]]])
    return np.interp(times_s, tide_s[extremes], np.pi * np.arange(extremes.size))


def cascades(random, days=DAYS):
    """Return seconds: each event triggers 0.85 others by Omori's law; episodes raise the rate."""
    episodes = random.uniform(0, days, days // 60).repeat(150)
    parents = np.r_[random.uniform(0, days, 10 * days), random.normal(episodes, 2)] * DAY_S
    times = []
    while parents.size:
        times.append(parents)
        parents = parents.repeat(random.poisson(0.85, parents.size))
        parents = parents + 30 * random.pareto(0.4, parents.size)
        parents = parents[parents < days * DAY_S]
    times_s = np.concatenate(times)
    return np.sort(times_s[(times_s >= 0) & (times_s < days * DAY_S)])


def swarms(random, days=DAYS):
    """Return seconds: swarms of an hour or so, of which a few hold much of the catalog."""
    sizes = np.minimum(5 * (1 + random.pareto(1.1, 2 * days)), 3000).astype(int)
    lengths_s = random.lognormal(8, 1, sizes.size).repeat(sizes)
    times_s = random.uniform(0, days * DAY_S, sizes.size).repeat(sizes)
    times_s += random.exponential(lengths_s)
    return np.sort(times_s[times_s < days * DAY_S])


def hidden_by_day(random, times_s):
    """Lose 40% of the events from 14 to 24 h UTC, and all of them in an outage."""
    lost = (times_s % DAY_S > 14 * 3600) & (random.random(times_s.size) < 0.4)
    return times_s[~lost & ((times_s < 100 * DAY_S) | (times_s >= 120 * DAY_S))]


def two_zones(folder, seed, solid_tide, settings=""):
    """Write a catalog whose downdip zone has a tide of 20% at 50 degrees; return the config."""
    random = np.random.default_rng([7, seed])
    updip, downdip = (hidden_by_day(random, cascades(random)) for _ in range(2))
    chance = (1 + 0.2 * np.cos(phase_rad(downdip, *solid_tide) - np.radians(50))) / 1.2
    downdip = downdip[random.random(downdip.size) < chance]
    km = np.r_[random.choice(PLACES_KM[:2], updip.size), random.choice(PLACES_KM[2:], downdip.size)]
    settings = f"{ZONES}migration.speed_km_h = [0.1, 0.2]\n{settings}"
    return write_catalog(folder, np.r_[updip, downdip], km, PLACES_KM, settings)


@pytest.fixture(scope="module")
def config(tmp_path_factory, solid_tide):
    return two_zones(tmp_path_factory.mktemp("tides"), 0, solid_tide)


def cycles_of(outcome, name="tide", catalog="lfe"):
    table = outcome.catalogs["activity_cycles"]
    return table[(table["cycle"] == name) & (table["catalog"] == catalog)].set_index("zone")


def test_the_tide_agrees_with_pysolid(solid_tide):
    seconds, theirs = solid_tide
    ours = tides.uplift_mm(18.0, -99.5, to_ns(START + pd.to_timedelta(seconds, "s")))
    print(f"uplift: {np.std(theirs):.0f} mm rms, and {np.std(ours - theirs):.1f} mm from PySolid's")
    assert np.std(ours - theirs) < 0.06 * np.std(theirs)


def test_a_tide_of_20_percent_is_found_with_its_phase_and_in_its_zone(config):
    outcome = run_stage(mpiapp.load_config(config))
    tide, day = cycles_of(outcome), cycles_of(outcome, "day")
    found = tide.loc["downdip"]
    assert abs(found["modulation"] - 0.2) < min(3 * found["modulation_error"], 0.1)
    assert abs(found["phase_deg"] - 50) < min(3 * found["phase_error_deg"], 30)
    assert found["false_alarm_probability"] < 1e-6
    assert tide["false_alarm_probability"]["updip"] > 0.01
    assert list(day["phase_deg"] / 15) == pytest.approx([7] * 3, abs=1.5)
    near = outcome.catalogs["activity_periods"].groupby("zone")["near"].agg(set)
    assert {"M2", "day"} <= near["downdip"]
    assert near["updip"] <= {"day", "half day", "third of a day", "quarter of a day"}


def test_a_long_catalog_alone_with_a_tide_from_a_file(config, solid_tide, tmp_path):
    """The given tide is the opposite of the planted one."""
    table = pd.DataFrame({"time": stamps(solid_tide[0]), "shear_stress": -solid_tide[1]})
    table[::6].to_csv(tmp_path / "tides.csv", index=False)
    (tmp_path / "run.toml").write_text(
        f'[activity]\nlong_catalog = "{config.parent}/detections.csv"\ntides = "tides.csv"\n'
        f'long_families = "{config.parent}/families.csv"\ntrench = "{config.parent}/trench.csv"\n'
        + ZONES
    )
    run = mpiapp.run(tmp_path / "run.toml", tmp_path / "run")
    assert cycles_of(run, catalog="long")["phase_deg"]["downdip"] == pytest.approx(-130, abs=20)
    assert run.outcomes["activity"].notes[-1].startswith("20 empty days of long_catalog")
    assert (run.folder / "figures" / "activity_cycles_long.png").exists()


@pytest.mark.parametrize(
    ("hours", "values", "cause"),
    [
        ([0, 1, 5], [1, 2, 3], "over 2 hours after"),
        ([0, 1, 1], [1, 2, 3], "repeated"),
        ([0, 1, 2], [1, 1, 1], "never changes"),
    ],
)
def test_a_bad_tide_is_named(tmp_path, hours, values, cause):
    table = pd.DataFrame({"time": stamps(3600 * np.array(hours)), "tide": values})
    table.to_csv(tmp_path / "tides.csv", index=False)
    config = write_catalog(tmp_path, np.zeros(1), PLACES_KM[:1], PLACES_KM, 'tides = "tides.csv"')
    with pytest.raises(InputError, match=f"tides.csv.*{cause}"):
        run_stage(mpiapp.load_config(config))


@pytest.mark.parametrize("runs", [30, pytest.param(300, marks=pytest.mark.validation)])
@pytest.mark.parametrize("clusters", [cascades, swarms])
def test_clusters_give_a_false_period_or_tide_no_more_often_than_stated(clusters, runs, solid_tide):
    steps = np.arange(DAYS * STEPS)
    recorded = (steps < 100 * STEPS) | (steps >= 120 * STEPS)
    tide_deg = np.degrees(phase_rad((steps + 0.5) * DAY_S / STEPS, *solid_tide))

    def counts(times_s):
        return recorded * np.bincount((times_s * STEPS / DAY_S).astype(int), None, steps.size) * 1.0

    periods = tidal = classic = 0
    for seed in range(runs):
        random = np.random.default_rng([runs, seed])
        times_s = clusters(random)
        spectrum = schuster_spectrum(counts(times_s), recorded, 0.05)
        periods += bool(spectrum.lines)
        classic += spectrum.power.max() > np.log(steps.size / 0.05)
        fit = fit_cycles(counts(hidden_by_day(random, times_s)), recorded, tide_deg, STEPS)
        tidal += fit["tide"].chance <= 0.05
    print(
        f"{clusters.__name__}, {runs} catalogs at a stated 5%: {periods} false periods "
        f"(Schuster's own test: {classic}), {tidal} false tides"
    )
    assert max(periods, tidal) <= binom.ppf(0.99, runs, 0.05)
    assert classic > 0.9 * runs


@pytest.mark.validation
def test_the_errors_of_the_tide_cover_the_truth(tmp_path, solid_tide):
    configs = (mpiapp.load_config(two_zones(tmp_path, seed, solid_tide)) for seed in range(1, 101))
    found = pd.DataFrame([cycles_of(run_stage(config)).loc["downdip"] for config in configs])
    sizes = (found["modulation"] - 0.2) / found["modulation_error"]
    phases = (found["phase_deg"] - 50) / found["phase_error_deg"]
    covered = (sizes.abs() <= 2).sum(), (phases.abs() <= 2).sum()
    print(found.describe().loc[["mean", "std", "max"]].to_string(), "\nwithin 2 errors:", covered)
    assert found["false_alarm_probability"].max() < 0.05
    assert min(covered) >= 85
