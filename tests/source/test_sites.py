"""Attenuation under the stations, and the band's lower corner."""

import os

import numpy as np
import pytest

from mpiapp import load_config
from mpiapp.base.errors import InputError
from tests.launch import run_stage
from tests.source import planted

SEED = int(os.environ.get("SEED", 71))
QUICK = "source.bias_events=0", "source.low_cut_events=0"


@pytest.fixture(scope="module")
def measure(tmp_path_factory):
    """Run the stage. All runs share one folder, and so their Green's functions."""
    folder = tmp_path_factory.mktemp("sites")
    return lambda config, *overrides: run_stage(load_config(config, overrides), folder)


def scene(folder, kappas_s, count, random, noise_m_s=3e-8, **options):
    moments_nm = 10 ** random.uniform(11.8, 12.7, count)
    events = planted.schedule(moments_nm, 3.0 * (moments_nm / 2e12) ** -0.2)
    return planted.write_archive(folder, events, noise_m_s, kappas_s=kappas_s, **options), events


def stress_ratio(outcome, events):
    found = outcome.catalogs["source_parameters"].merge(events, on="time", suffixes=("", "_true"))
    true_pa = 7 * found["moment_nm_true"] / 16 / (0.21 * 3550 / found["corner_hz"]) ** 3
    return (found["stress_drop_pa"] / true_pa).median()


def unresolved(outcome):
    return any("stress drop is unresolved" in note for note in outcome.notes)


def test_site_terms_are_estimated_or_taken_as_given(measure, tmp_path):
    random = np.random.default_rng(SEED)
    kappas_s = random.permutation(np.linspace(0, 0.04, 10))
    config, events = scene(tmp_path, kappas_s, 16, random)
    outcome = measure(config, *QUICK)
    terms = outcome.catalogs["source_sites"]
    # A term also takes up whatever the synthetics and the closed form differ by on its paths.
    assert np.median(np.abs(terms["kappa_s"] - kappas_s)) < 0.004
    assert 1 / 1.5 < stress_ratio(outcome, events) < 1.5
    assert any("raises the median corner" in note for note in outcome.notes)
    ignored = measure(config, *QUICK, "source.kappa_s=0")
    assert stress_ratio(ignored, events) < 1 / 1.5
    assert not ignored.catalogs["source_sites"]["kappa_s"].any()
    terms.assign(kappa_s=kappas_s).to_csv(tmp_path / "sites.csv", index=False)
    given = measure(config, *QUICK, "source.sites=sites.csv")
    assert stress_ratio(given, events) == pytest.approx(1, abs=0.2)
    assert not unresolved(given)
    mvs_hz = [o.catalogs["source_parameters"]["corner_mvs_hz"].median() for o in (ignored, given)]
    assert mvs_hz[1] > 1.1 * mvs_hz[0]
    (tmp_path / "sites.csv").write_text("station,kappa_s\nA,40")
    with pytest.raises(InputError, match=r"sites\.csv.*in seconds"):
        measure(config, "source.sites=sites.csv")


@pytest.mark.validation
@pytest.mark.parametrize(
    ("lowest_s", "highest_s", "count", "noise_m_s"),
    [
        (0, 0, 40, 3e-8),
        (0, 0.04, 40, 3e-8),
        (0.02, 0.02, 40, 3e-8),
        (0.04, 0.04, 40, 3e-8),
        (0.04, 0.04, 40, 8e-8),
        (0.04, 0.04, 4, 3e-8),
    ],
)
def test_the_stress_drop_is_right_or_said_to_be_unresolved(
    measure, tmp_path, lowest_s, highest_s, count, noise_m_s
):
    random = np.random.default_rng(SEED)
    kappas_s = random.uniform(lowest_s, highest_s, 10)
    config, events = scene(tmp_path, kappas_s, count, random, noise_m_s)
    outcome = measure(config, *QUICK)
    ratio, trials = stress_ratio(outcome, events), outcome.catalogs["source_attenuation"]
    allowed_s = trials["kappa_s"][trials["allowed"]]
    terms = outcome.catalogs["source_sites"]
    off_s = terms["kappa_s"] - kappas_s
    within = ((off_s - off_s.mean()).abs() < 2 * terms["kappa_error_s"]).sum()
    print(
        f"\nkappa {lowest_s} to {highest_s} s (mean {kappas_s.mean():.3f}), noise {noise_m_s:g}, "
        f"{len(outcome.catalogs['source_parameters'])} of {count} events: stress drop x {ratio:.2f}"
        f" (x {ratio * trials['stress_drop_ratio'][0]:.2f} without terms), mean kappa "
        f"{terms['kappa_s'].mean():.3f} in {allowed_s.min():.3f} to {allowed_s.max():.3f}, "
        f"{within} of {terms['kappa_error_s'].count()} stations within two errors"
        f"{', unresolved' * unresolved(outcome)}"
    )
    assert 1 / 1.5 < ratio < 1.5 or unresolved(outcome)


def test_a_low_cut_that_lets_the_microseism_in_drags_the_corners_down(measure, tmp_path):
    config, _ = scene(tmp_path, 0.0, 16, np.random.default_rng(SEED), swell_m_s=3e-7)
    outcome = measure(config, QUICK[0], "source.impulsivity=[0.5, 1]")
    table = outcome.catalogs["source_low_cut"]
    corners_hz = table[table["estimator"] == "mvs"].set_index("low_cut_hz")["corner_hz"]
    assert corners_hz.index.tolist() == [0.2, 0.5, 1.0, 1.5]
    assert corners_hz[0.2] < 1.2 and corners_hz[1.5] == pytest.approx(3, rel=0.25)
    assert corners_hz[1.0] == pytest.approx(corners_hz[1.5], rel=0.1)
    assert any("the band or the microseism decides it" in note for note in outcome.notes)
