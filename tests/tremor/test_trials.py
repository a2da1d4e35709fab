"""Planted records that are hard in one way each. The long trials print the docs' figures."""

import os

import numpy as np
import pandas as pd
import pytest
from scipy.ndimage import gaussian_filter1d
from scipy.signal import butter, sosfilt

from mpiapp.base.verdicts import kept_rows
from mpiapp.earth.raster import Raster
from mpiapp.io.grids import write_grid
from mpiapp.synthetic.tremor import earthquake_waves, swarm_waves, tremor_waves
from tests.tremor.scenes import (
    FRAME,
    MIDNIGHT_NS,
    Ground,
    long,
    miss_km,
    outcome_of,
    rings,
    source_at,
    tremors_of,
)

SEED = int(os.environ.get("SEED", 71))
MEDIUM = "tremor.energy={components = 3, vs_km_s = 3.55, density_kg_m3 = 2800}"
ENVELOPES = "tremor.input=envelopes"
# The stations and the box of configs/guerrero.toml.
MASE = pd.DataFrame(
    [
        ("UICA", 17.5215, -99.4925),
        ("PLAT", 17.6954, -99.5362),
        ("PLLI", 17.8674, -99.5732),
        ("MAXE", 18.0504, -99.5948),
        ("SATA", 18.2360, -99.5120),
        ("TOMA", 18.3269, -99.4935),
        ("BUCU", 18.4654, -99.4145),
        ("CASA", 18.5756, -99.3812),
        ("PUIX", 18.6257, -99.3209),
        ("ATLA", 18.7455, -99.2220),
    ],
    columns=["station", "latitude", "longitude"],
).assign(depth_km=0.0)
BOX = "grid={latitude=[17.1, 19.08, 0.02], longitude=[-100.7, -98.225, 0.025], depth_km=[5, 79, 1]}"


def covered(ground, rows):
    """Return which seconds of a record lie within some row."""
    seconds = np.arange(ground.duration_s)[:, None]
    return (
        (seconds >= ground.seconds(rows["start"])) & (seconds < ground.seconds(rows["end"]))
    ).any(1)


def delayed(delays_s):
    def waves(*arguments):
        arrivals = tremor_waves(*arguments)
        return [(at + late, m) for (at, m), late in zip(arrivals, delays_s(), strict=True)]

    return waves


def matched(ground, rows, sources, apart_s):
    """Return one row for each tremor that has any, with its miss east and north."""
    number = np.rint(ground.seconds(rows["time"]) / apart_s).astype(int) - 1
    rows = rows.assign(number=number).drop_duplicates("number")
    truth = pd.DataFrame(map(vars, sources)).iloc[rows["number"]]
    found, planted = (np.array(FRAME.to_km(t["latitude"], t["longitude"])) for t in (rows, truth))
    return rows.assign(east=(found - planted)[0], north=(found - planted)[1])


@pytest.mark.parametrize(
    ("minutes", "watts", "scattered"),
    [(15, 3e3, 0.4), long(60, 3e3, 1.0), *(long(60, watts, 0.4) for watts in (1e2, 3e3, 1e5))],
)
def test_sustained_tremor_is_covered_with_its_energy(tmp_path, minutes, watts, scattered):
    length_s, random = int(60 * minutes), np.random.default_rng(SEED)
    size = {"duration_s": length_s, "magnitude": (np.log10(watts * length_s) - 4.4) / 1.5}
    source, ground = source_at(10, 5, **size), Ground(rings(), length_s + 2400, random)
    ground.add(1200, tremor_waves, source, sustained=True, scattered=scattered)
    outcome = outcome_of(ground.write(tmp_path), MEDIUM)
    rows, (day,) = (
        kept_rows(outcome.catalogs["tremors"]),
        outcome.catalogs["tremor_daily"].itertuples(),
    )
    heard = covered(ground, rows)
    inside, energy = heard[1200 : 1200 + length_s], rows["energy_j"].sum() / source.energy_j
    print(
        f"\n{minutes:g} minutes at {watts:g} W, {scattered:.0%} scattered: {len(rows)} rows cover "
        f"{inside.mean():.1%}, energy x {energy:.2f}, {heard.sum() - inside.sum()} s outside, "
        f"median {np.median(miss_km(rows, source)):.1f} km off"
    )
    assert inside.mean() >= 0.8
    assert energy == pytest.approx(1, abs=0.3)
    assert heard.sum() - inside.sum() < 300
    assert rows["duration_s"].sum() == pytest.approx(heard.sum(), abs=len(rows))
    assert day.tremor_hours * 3600 == pytest.approx(heard.sum(), abs=len(rows))
    assert day.energy_j == pytest.approx(rows["energy_j"].sum())


def test_earthquakes_and_glitches_neither_hide_tremor_nor_join_it(tmp_path):
    random = np.random.default_rng(SEED)
    ground = Ground(rings(inner=3, outer=5), 3000, random, rate_hz=50.0)
    source, brief = source_at(10, 5, duration_s=900, magnitude=1.4), source_at(5, 10)
    ground.add(600, tremor_waves, source, sustained=True, scattered=1.0).add(
        2200, tremor_waves, brief
    )
    for time_s in (1000, 2280):
        ground.add(time_s, earthquake_waves, source_at(-25, -10, 20, magnitude=2.5))
    ground.m_s[2, 1, 800 * 50] = ground.m_s[5, :, 1300 * 50] = ground.m_s[:, :, 2700 * 50] = 1e-3
    rows = outcome_of(ground.write(tmp_path), MEDIUM).catalogs["tremors"]
    quakes_s, kept = ground.seconds(rows["time"][rows["label"] == "earthquake"]), kept_rows(rows)
    assert all(np.abs(quakes_s - time_s).min() < 5 for time_s in (1000, 2280))
    heard, lasting = covered(ground, kept), ground.seconds(kept["time"]) < 1600
    assert heard[600:1500].mean() > 0.8 and heard[2200] and heard.sum() < 1000
    assert kept["energy_j"][lasting].sum() == pytest.approx(source.energy_j, rel=0.3)
    assert miss_km(kept[lasting], source).max() < 5


@pytest.mark.parametrize(
    ("kappa_s", "apart_s"), [(0.0, 3), *(long(k, s) for k in (0.01, 0.04) for s in (1, 8))]
)
def test_tremor_made_of_lfes_is_tremor_and_an_earthquake_in_it_is_not(tmp_path, kappa_s, apart_s):
    random = np.random.default_rng(SEED)
    ground = Ground(rings(inner=3, outer=5), 1900, random, rate_hz=50.0)
    source = source_at(10, 5, duration_s=900, magnitude=1.3)
    ground.add(500, swarm_waves, source, kappa_s=kappa_s, apart_s=apart_s)
    ground.add(900, earthquake_waves, source_at(-20, 15, 20, magnitude=1.3))
    rows = outcome_of(ground.write(tmp_path), MEDIUM).catalogs["tremors"]
    kept, quakes = kept_rows(rows), rows[rows["label"] == "earthquake"]
    heard, energy = covered(ground, kept), kept["energy_j"].sum() / source.energy_j
    print(
        f"\nLFEs {apart_s} s apart, kappa {kappa_s} s: {heard[500:1400].mean():.0%} covered, "
        f"energy x {energy:.2f}, {len(quakes)} earthquake(s)"
    )
    assert np.abs(ground.seconds(quakes["time"]) - 900).min() < 5
    assert heard[500:1400].mean() > 0.8 and heard.sum() - heard[500:1400].sum() < 60
    assert energy == pytest.approx(1, abs=0.3)


def test_sources_that_share_a_window_have_their_own_places(tmp_path):
    random = np.random.default_rng(SEED)
    ground = Ground(rings(inner=3, outer=5), 1700, random, rate_hz=50.0)
    planted = {300: source_at(-15, 0), 420: source_at(15, 0)}
    for time_s in range(800, 1400, 70):
        place = random.uniform([-30, -30, 10], [30, 30, 30])
        planted[time_s] = source_at(*place, magnitude=random.uniform(0.5, 1.0))
    for time_s, source in planted.items():
        ground.add(time_s, tremor_waves if time_s < 800 else earthquake_waves, source)
    rows = outcome_of(ground.write(tmp_path)).catalogs["tremors"]
    assert rows["label"].tolist() == ["tremor"] * 2 + ["earthquake"] * 9
    for row, source in zip(rows.to_dict("records"), planted.values(), strict=True):
        assert miss_km(row, source) < 5


@pytest.mark.validation
def test_a_line_of_stations_keeps_tremor_with_honest_errors(tmp_path, count=40):
    random = np.random.default_rng(SEED)
    ground = Ground(MASE, 500 * (count + 1), random)
    places = random.uniform([-40, -20, 38], [40, 60, 46], (count, 3))
    sources = [source_at(*place, duration_s=random.uniform(20, 60)) for place in places]
    for number, source in enumerate(sources):
        ground.add(500 * (number + 1), delayed(lambda: random.normal(0, 0.5, 10)), source)
    path = ground.write(tmp_path, ground.envelopes(), 1.0)
    flat = Raster(np.array([16.0, 20]), np.array([-102.0, -97]), np.full((2, 2), -42.0))
    write_grid(flat, tmp_path / "slab.nc", "slab")
    medians_km = []
    for more in ([], ["tremor.location.slab=slab.nc"]):
        kept = kept_rows(
            outcome_of(path, ENVELOPES, BOX, *more, folder=tmp_path).catalogs["tremors"]
        )
        rows = matched(ground, kept, sources, 500)
        shares = np.maximum(*(rows[a].abs() / rows[f"{a}_error_km"] for a in ("east", "north")))
        medians_km.append(np.hypot(rows["east_error_km"], rows["north_error_km"]).median())
        print(
            f"\nMASE{' with a slab' * len(more)}: {len(rows)} of {count} kept, "
            f"{(shares < 2).mean():.0%} within twice both errors, "
            f"median error {medians_km[-1]:.1f} km and miss "
            f"{np.hypot(rows['east'], rows['north']).median():.1f} km, "
            f"{rows['mirror_probability'].notna().sum()} with a mirror"
        )
        assert len(kept) == len(rows) >= 0.75 * count
        assert (shares < 2).mean() >= 0.8
        assert rows["error_azimuth_deg"].median() == pytest.approx(105, abs=15)
    assert medians_km[1] < medians_km[0] < 20


@pytest.mark.validation
def test_station_delays_are_learned_and_can_be_given_back(tmp_path, count=40):
    random = np.random.default_rng(SEED)
    ground, delays_s = Ground(rings(), 400 * (count + 1), random), random.normal(0, 1.0, 12)
    sources = [source_at(*p) for p in random.uniform([-45, -45, 25], [45, 45, 45], (count, 3))]
    for number, source in enumerate(sources):
        ground.add(400 * (number + 1), delayed(lambda: random.normal(delays_s, 0.1)), source)
    path, misses_km = ground.write(tmp_path, ground.envelopes(), 1.0), []
    for key in ("learn_corrections=false", "learn_corrections=true", "corrections=delays.csv"):
        outcome = outcome_of(path, ENVELOPES, f"tremor.location.{key}", folder=tmp_path)
        rows = matched(ground, outcome.catalogs["tremors"], sources, 400)
        outcome.catalogs["tremor_stations"].to_csv(tmp_path / "delays.csv", index=False)
        misses_km.append(np.hypot(rows["east"], rows["north"]).median())
        within = np.mean([rows[a].abs() < 2 * rows[f"{a}_error_km"] for a in ("east", "north")])
        print(f"\n{key}: median miss {misses_km[-1]:.1f} km, {within:.0%} within two errors")
        # Left in, one draw of the delays moves all rows alike, and covers them or not as a whole.
        assert within >= 0.8 or key != "learn_corrections=true"
    assert max(misses_km[1:]) < 0.7 * misses_km[0]
    assert np.std(outcome.catalogs["tremor_stations"]["delay_s"] - delays_s) < 0.5 * delays_s.std()


@pytest.mark.parametrize(
    ("count", "kappa_s", "noise"),
    [(2, 0.0, "red"), long(10, 0.0, "red"), *(long(10, k, "white") for k in (0.0, 0.01, 0.04))],
)
def test_tremor_rich_in_high_frequencies_is_no_earthquake(tmp_path, count, kappa_s, noise):
    random = np.random.default_rng(SEED)
    ground = Ground(rings(inner=2, outer=5), 800 * count + 400, random, rate_hz=80.0)
    if noise == "red":
        ground.m_s = 4 * sosfilt(butter(1, 1.0, fs=80, output="sos"), ground.m_s)
    for number in range(count):
        place = random.uniform([-20, -20, 25], [20, 20, 45])
        size = {"duration_s": random.uniform(20, 60), "magnitude": random.uniform(0.6, 1.4)}
        ground.add(400 + 800 * number, tremor_waves, source_at(*place, **size), kappa_s=kappa_s)
        ground.add(800 + 800 * number, earthquake_waves, source_at(*place, **size))
    path = ground.write(tmp_path)
    labels = tremors_of(path)["label"].tolist()
    print(
        f"\nkappa {kappa_s} s, {noise} noise: {labels[::2].count('tremor')} of {count} are tremor"
    )
    assert labels == ["tremor", "earthquake"] * count
    if not kappa_s and count < 10:
        fixed = tremors_of(path, "tremor.labels.max_high_ratio=0.1")
        assert set(fixed["label"]) == {"earthquake"}


@pytest.mark.validation
def test_false_triggers_come_at_the_stated_rate(tmp_path, days=4):
    random = np.random.default_rng(SEED)
    ground = Ground(rings(inner=2, outer=5), 1, random, start_ns=MIDNIGHT_NS)
    # Each site's noise swells on its own, over seconds and over minutes, and has its own bursts.
    logs = 0.15 * random.standard_normal((7, 3, 86_400 * days))
    for width_s, spread in ((3, 0.2), (60, 0.3)):
        swells = gaussian_filter1d(random.standard_normal((7, 1, logs.shape[-1])), width_s)
        logs += spread * swells / swells.std()
    bursts = gaussian_filter1d(100.0 * (random.random((7, 1, logs.shape[-1])) < 1e-3), 5)
    path = ground.write(tmp_path, 1e-8 * (np.exp(logs) + bursts), 1.0)
    outcome = outcome_of(path, ENVELOPES, "tremor.false_per_day=10")
    rows, triggers = outcome.catalogs["tremors"], dict(outcome.funnel)["windows that trigger"]
    strict = int((rows["false_per_day"] < 0.1).sum())
    print(f"\n{days} days: {triggers} triggers for {10 * days} stated; {strict} rows at 0.1 a day")
    assert 0.5 < triggers / (10 * days) < 2
    assert strict <= 2


@pytest.mark.validation
def test_weak_tremor_is_found_more_often_than_by_the_papers_rules(tmp_path):
    random, sizes = np.random.default_rng(SEED), np.repeat([-0.9, -0.7, -0.5, -0.3], 8)
    ground = Ground(rings(), 400 * (sizes.size + 1), random)
    sources = [source_at(*random.uniform(-10, 10, 2), magnitude=size) for size in sizes]
    for number, source in enumerate(sources):
        ground.add(400 * (number + 1), tremor_waves, source)
    path, found = ground.write(tmp_path, ground.envelopes(), 1.0), {}
    for rules in ("calibrated", "papers"):
        kept = kept_rows(tremors_of(path, ENVELOPES, f"tremor.rules={rules}"))
        found[rules] = np.bincount(matched(ground, kept, sources, 400)["number"] // 8, minlength=4)
    print(f"\nof 8 tremors each of Me {np.unique(sizes)}, kept: {found}")
    assert found["calibrated"].sum() > found["papers"].sum()
