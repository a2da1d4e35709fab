import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mpiapp.earth.layers import Layers
from mpiapp.earth.velocity import VelocityModel
from mpiapp.signal.multitaper import multitaper_psd
from mpiapp.source import scaling, spectra
from mpiapp.source.moment_frequency import fit_moment_frequency
from mpiapp.source.parameters import stress_drop_pa, weighted_medians
from mpiapp.source.paths import onto_lattice
from mpiapp.source.selection import amplitude_floors, best_within

ANALYSIS = spectra.Analysis(20, (1, 8), (1, 2), 100, 2, 4, spectra.Attenuation(273, 0.66, 3.5))
TIMES_S = np.arange(300) / 20


@given(st.integers(20, 150), st.sampled_from([2.0, 3.5, 4.0]), st.sampled_from([1e-12, 1.0, 1e9]))
def test_multitaper_spectra_match_prietos_package(count, time_bandwidth, scale):
    from multitaper import MTSpec

    windows = np.random.default_rng(count).normal(size=(2, count)).cumsum(axis=1) * scale
    theirs = MTSpec(windows[1], time_bandwidth, dt=0.05, nfft=count).spec[1 : count // 2, 0]
    ours = multitaper_psd(windows, 20, time_bandwidth)[1, 1 : count // 2]
    np.testing.assert_allclose(ours, 2 * theirs, rtol=2e-3)


def test_a_dead_window_has_no_power():
    assert not multitaper_psd(np.zeros((1, 100)), 20).any()


def test_a_steady_tone_gives_its_amplitude_and_frequency_and_a_third_of_the_energy():
    tones = 3e-8 * np.sin(2 * np.pi * np.array([[1.4], [3.3]]) * TIMES_S)
    valid = np.ones(tones.shape, bool)
    impulsivity, amplitude = spectra.impulsivity_and_amplitude(ANALYSIS, tones, valid)
    assert impulsivity[0] == pytest.approx(1 / 3, abs=0.03)
    assert amplitude[0] == pytest.approx(3e-8, rel=0.01) and amplitude[1] < 1e-10
    instantaneous = spectra.mean_instantaneous_frequency(ANALYSIS, ANALYSIS.transform(tones))
    np.testing.assert_allclose(instantaneous, [1.4, 3.3], rtol=1e-3)


def test_a_gap_beside_the_window_is_not_taken_for_quiet():
    valid = np.ones((3, 300), bool)
    valid[0, :80] = valid[1, 150] = valid[2, :100] = valid[2, 250:] = False
    tones = np.sin(2 * np.pi * 1.4 * TIMES_S) * valid
    impulsivity, _ = spectra.impulsivity_and_amplitude(ANALYSIS, tones, valid)
    assert impulsivity[0] == pytest.approx(1 / 3, abs=0.04) and np.isnan(impulsivity[1:]).all()


def test_earlier_events_and_gaps_are_not_taken_for_the_noise():
    windows = np.random.default_rng(0).normal(size=(200, 5, 100))
    windows[:, :3, 50] += 100
    valid = np.ones(windows.shape, bool)
    windows[:100, 3, 10:] = valid[:100, 3, 10:] = valid[0] = 0
    power = spectra.noise_power(ANALYSIS, windows, valid)
    assert not power[0].any()
    assert power[1:, 5:45].mean() == pytest.approx(2 / 20, rel=0.03)


@pytest.mark.parametrize("at_s", [6.0, 7.0, 8.5])
def test_the_plateau_is_the_area_of_a_short_displacement_pulse(at_s):
    s = 2j * np.pi * ANALYSIS.segment_frequencies_hz
    velocity = 4e-9 * 20 * s * np.exp(-s * at_s)
    assert spectra.plateau(ANALYSIS, velocity[None])[0] == pytest.approx(4e-9, rel=0.06)


def test_attenuation_and_stress_drop_give_the_papers_numbers():
    left = ANALYSIS.attenuation(np.array([4.0]), np.array([80.0]))
    assert left.item() == pytest.approx(np.exp(-np.pi * 4 * 80 / (3.5 * 273 * 4**0.66)))
    assert stress_drop_pa(2e12, 3, 3.5, 0.21) == pytest.approx(59e3, rel=0.01)
    assert stress_drop_pa(2e12, 3, 3.5, 0.32) == pytest.approx(17e3, rel=0.02)


@given(st.lists(st.tuples(st.integers(0, 80), st.integers(0, 3)), max_size=25))
def test_the_best_in_ten_seconds_matches_a_plain_loop(events):
    events = sorted(events, key=lambda event: event[0])
    expected = [
        not any(abs(t - time) < 10 and (s, -j) > (score, -i) for j, (t, s) in enumerate(events))
        for i, (time, score) in enumerate(events)
    ]
    times, scores = np.array(events, np.int64).reshape(-1, 2).T
    assert list(best_within(times * 10**9, scores.astype(float), 10)) == expected


def test_the_amplitude_floor_is_a_quantile_unless_given():
    amplitudes = np.stack([np.arange(101.0), np.arange(101.0), np.full(101, np.nan)], 1)
    floors = amplitude_floors(amplitudes, ["A.Z", "B.Z", "C.Z"], 0.1, {"B.*": 50})
    assert list(floors) == [10, 50, 0]


def test_weighted_medians():
    values, groups = np.random.default_rng(0).normal(size=10), np.repeat([0, 1, 2], [4, 1, 5])
    usual = pd.Series(values).groupby(groups).median()
    np.testing.assert_allclose(weighted_medians(values, np.ones(10), groups), usual)
    weights = np.where(np.isin(np.arange(10), [2, 4, 9]), 1, 1e-9)
    np.testing.assert_allclose(weighted_medians(values, weights, groups), values[[2, 4, 9]], 1e-5)


def test_the_lattice_keeps_lengths_and_keeps_sources_in_their_layer():
    depths, vp = np.array([0.0, 40, 40]), np.array([6.0, 6, 8])
    layers = Layers.from_model(VelocityModel(depths, vp, vp / 1.75, np.full(3, 2.8)), -1)
    depths_km, distances_km = np.random.default_rng(0).uniform(0, [[80], [200]], (2, 5000))
    rounded = onto_lattice(layers, depths_km, distances_km, 0.05)
    ratios = np.hypot(rounded[0] + 1, rounded[1]) / np.hypot(depths_km + 1, distances_km)
    assert np.abs(np.log(ratios)).max() < 0.051
    assert np.array_equal(rounded[0] < 40, depths_km < 40)


def test_bins_fit_and_bootstrap_follow_their_formulas():
    random = np.random.default_rng(3)
    moments_nm = np.sort(10 ** random.normal(12.5, 0.3, 3498))
    stds_hz = random.uniform(0.1, 0.3, 3498)
    corners_hz = 3 * (moments_nm / 3e12) ** -0.12 + stds_hz * random.normal(size=3498)
    bins = scaling.bin_events(moments_nm[::-1], corners_hz[::-1], stds_hz[::-1], 100)
    weights = stds_hz[:100] ** -2
    mean_hz = np.sum(weights * corners_hz[:100]) / weights.sum()
    std_hz = np.sqrt(np.sum(weights * (corners_hz[:100] - mean_hz) ** 2) / weights.sum())
    assert len(bins) == 35 and list(bins.iloc[0, 1:]) == pytest.approx([mean_hz, std_hz, 100])
    assert scaling.fit_power_law(bins).exponent == pytest.approx(0.12, abs=0.005)
    exponents = scaling.bootstrap_exponents(bins, 200_000, random)
    x = np.log(bins["moment_nm"]) - np.log(bins["moment_nm"]).mean()
    propagated = np.linalg.norm(x * bins["corner_std_hz"] / bins["corner_hz"]) / np.sum(x**2)
    assert exponents.size == 200_000 and exponents.std() == pytest.approx(propagated, rel=0.02)


def test_wide_bins_give_finite_exponents():
    bins = pd.DataFrame({"moment_nm": [1e11, 1e12, 1e13], "corner_hz": 2.0, "corner_std_hz": 3.0})
    assert np.isfinite(scaling.bootstrap_exponents(bins, 1000, np.random.default_rng(0))).all()


def test_the_probability_of_self_similarity_is_the_papers():
    assert scaling.self_similar_probability(0.12, 0.11) == pytest.approx(0.12, abs=0.005)
    assert scaling.self_similar_probability(0.054, 0.034) < 1e-8


def test_a_planted_moment_frequency_law_comes_back():
    random = np.random.default_rng(4)
    magnitudes = random.normal(2.23, 0.19, 3500)
    above = magnitudes > 2.32
    magnitudes[above] = 2.32 + random.exponential(np.log10(np.e) / 2.43, above.sum())
    fit = fit_moment_frequency(magnitudes)
    assert 2.15 < fit.threshold_magnitude < 2.55
    assert (fit.beta, fit.b_value) == pytest.approx((1.62, 2.43), rel=0.1)
    assert fit.b_value_likelihood == pytest.approx(2.43, rel=0.1)
    gaussian = fit.gaussian_mean_magnitude, fit.gaussian_std_magnitude
    assert gaussian == pytest.approx((2.23, 0.19), abs=0.02)
    assert fit_moment_frequency(magnitudes[:29]) is fit_moment_frequency(np.full(50, 2.0)) is None
