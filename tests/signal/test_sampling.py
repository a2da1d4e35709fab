import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from mpiapp.signal.clock import Clock
from mpiapp.signal.filters import band_pass
from mpiapp.signal.resample import resample
from mpiapp.signal.runs import flat_runs, true_runs


@given(st.sampled_from([5, 10, 19.99, 40, 99.9999, 100, 250]), st.floats(0, 1), st.floats(0.1, 2))
def test_resampling_keeps_a_wave_and_its_timing(rate_hz, first_s, wave_hz):
    samples = np.sin(2 * np.pi * wave_hz * np.arange(int(70 * rate_hz)) / rate_hz)
    expected = np.sin(2 * np.pi * wave_hz * (first_s + np.arange(680) / 10))
    np.testing.assert_allclose(
        resample(samples, rate_hz, first_s, 10, 680, 3)[100:-100], expected[100:-100], atol=1e-3
    )


@pytest.mark.parametrize("wave_hz", [8.5, 11.5, 41.5])
def test_nothing_aliases_into_the_band(wave_hz):
    samples = np.sin(2 * np.pi * wave_hz * np.arange(6000) / 100)
    assert np.abs(resample(samples, 100, 0, 10, 600, 3)[30:-30]).max() < 1e-4


@pytest.mark.parametrize("zero_phase", [True, False])
def test_the_band_pass_is_a_four_pole_butterworth(zero_phase):
    noise = np.random.default_rng(0).standard_normal(30_000)
    sections = signal.butter(4, [1, 2], "bandpass", fs=200, output="sos")
    expected = (signal.sosfiltfilt if zero_phase else signal.sosfilt)(sections, noise)
    found = band_pass(noise + 1e6, 200, (1, 2), zero_phase)
    np.testing.assert_allclose(found[4000:-4000], expected[4000:-4000], atol=0.01 * expected.std())


@given(st.lists(st.tuples(st.integers(0, 2), st.integers(1, 12)), max_size=20), st.integers(1, 9))
def test_flat_runs_are_those_of_a_plain_search(pieces, shortest):
    samples = np.array([value for value, count in pieces for _ in range(count)], np.int32)
    runs = [run for value in range(3) for run in true_runs(samples == value).tolist()]
    assert flat_runs(samples, shortest).tolist() == sorted(
        r for r in runs if r[1] - r[0] >= shortest
    )


@given(st.sampled_from([0.2, 1, 10, 30, 40, 100]), st.integers(-(10**18), 4 * 10**18))
def test_the_clock_is_exact_far_past_32_bits(rate_hz, time_ns):
    clock = Clock(rate_hz)
    sample = clock.sample_from(time_ns)
    assert clock.time_ns(sample - 1) <= time_ns <= clock.time_ns(sample)
