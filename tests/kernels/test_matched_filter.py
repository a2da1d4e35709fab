import doctest

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mpiapp
from mpiapp.kernels import matched_filter, threads
from mpiapp.kernels.bank import Bank, live_windows
from mpiapp.kernels.matched_filter import find_peaks
from tests.kernels import reference


def make_case(seed, channels=3, length=20_000, count=4, width=80, latest=200):
    rng = np.random.default_rng(seed)
    data = rng.standard_normal((channels, length))
    return (
        data,
        rng.standard_normal((count, channels, width)),
        rng.integers(0, latest + 1, (count, channels)),
    )


@given(
    st.integers(0, 2**32),
    st.integers(1, 4),
    st.sampled_from([1, 90, 1000, 17_000]),
    st.integers(0, 5),
    st.sampled_from([1, 7, 80, 450]),
    st.sampled_from([0, 50, 2500]),
    st.sampled_from([0, 13, -20]),
)
def test_correlate_matches_float64(seed, channels, length, count, width, latest, shift):
    data, templates, moveouts = make_case(seed, channels, length, count, width, latest)
    found = mpiapp.correlate(data, templates, moveouts + shift)
    np.testing.assert_allclose(
        found, reference.correlate(data, templates, moveouts + shift), atol=1e-4
    )


def test_moveouts_longer_than_a_block():
    case = make_case(0, length=90_000, count=2, width=20, latest=50_000)
    np.testing.assert_allclose(mpiapp.correlate(*case), reference.correlate(*case), atol=1e-5)


@pytest.mark.parametrize("size", [30, 100, 300, 1e3, 1e4, 1e7])
@pytest.mark.parametrize("shape", ["earthquake", "spike", "offset"])
def test_errors_stay_small_beside_large_signals(size, shape):
    data, templates, moveouts = make_case(1, channels=1)
    if shape == "earthquake":
        data[:, 5000:8000] *= 1 + size * np.exp(-np.maximum(0, np.arange(3000) - 600) / 80)
    elif shape == "spike":
        data[:, 4400:5000] = 0
        data[:, 5000] = 10 * size
    else:
        data[:, 5000:5600] += size
    found = mpiapp.correlate(data, templates, moveouts)
    assert np.abs(found).max() <= 1
    np.testing.assert_allclose(found, reference.correlate(data, templates, moveouts), atol=1e-4)


@pytest.mark.parametrize(
    ("scale", "kind"), [(1e-12, "f4"), (1e-30, "f4"), (1e30, "f4"), (1e-150, "f8")]
)
def test_the_scale_of_the_input_is_of_no_account(scale, kind):
    data, templates, moveouts = make_case(2)
    found = mpiapp.correlate(
        (data * scale).astype(kind), (templates * scale).astype(kind), moveouts
    )
    np.testing.assert_allclose(found, mpiapp.correlate(data, templates, moveouts), atol=1e-5)


def test_zeros_add_nothing_and_faint_tails_still_count():
    data, templates, moveouts = make_case(3)
    data[0], templates[:, 1] = 0, 0
    data[2] = np.exp(-(((np.arange(20_000) - 9000) / 40) ** 2))
    data[2, data[2] < 1e-30] = 0
    np.testing.assert_allclose(
        mpiapp.correlate(data, templates, moveouts),
        reference.correlate(data, templates, moveouts),
        atol=1e-4,
    )


def plain_scores(data, valid, templates, moveouts, min_channels):
    length, width = data.shape[1], templates.shape[2]
    sums, counts = np.zeros((2, len(templates), 2 * length))
    for c in range(len(data)):
        alone = reference.correlate(data[c : c + 1], templates[:, c : c + 1], 0 * moveouts[:, :1])
        live = np.convolve(valid[c], np.ones(width))[width - 1 :] == width
        for t, delay in enumerate(moveouts[:, c]):
            sums[t, length - delay : 2 * length - delay] += alone[t] * live
            counts[t, length - delay : 2 * length - delay] += live
    enough = (counts >= min_channels) & (np.arange(2 * length) >= length)
    return np.where(enough, sums / np.sqrt(np.maximum(counts, 1)), 0), enough


@pytest.mark.parametrize("lively_start", [False, True])
def test_peaks_and_rms_match_a_plain_loop_through_outages(lively_start):
    data, templates, moveouts = make_case(4, channels=4, length=50_000, count=5, width=40)
    if lively_start:
        # The RMS of the first block is then far above the record's.
        wave = np.sin(np.arange(16_000) * 0.7)
        data[:, :16_000] += 1.5 * wave
        templates += wave[:40]
        moveouts[:] = 0
    valid = np.ones(data.shape, bool)
    valid[0, 20_000:] = valid[1, 30_000:31_000] = valid[1:3, 40_000:42_000] = False
    bank = Bank.of(templates, np.tile(np.arange(4), (5, 1)), moveouts)
    floor = 1.2 if lively_start else 3.0
    peaks = find_peaks((data * valid).astype(np.float32), live_windows(valid, 40), bank, floor, 2)
    scores, enough = plain_scores(data, valid, templates, moveouts, 2)
    rms = np.sqrt((scores**2).sum(axis=1) / enough.sum(axis=1))
    np.testing.assert_allclose(peaks.rms, rms, rtol=1e-5)
    middle = scores[:, 1:-1]
    template, at = np.nonzero(
        (middle > floor * rms[:, None]) & (middle > scores[:, :-2]) & (middle >= scores[:, 2:])
    )
    assert template.size > 100
    np.testing.assert_array_equal(peaks.template, template)
    np.testing.assert_array_equal(peaks.sample, at + 1 - 50_000)
    np.testing.assert_allclose(peaks.score, middle[template, at], atol=1e-5)


def test_a_template_gives_the_same_bits_in_any_batch_on_any_threads():
    data, templates, moveouts = make_case(5, length=40_000, count=9)
    data, live = data.astype(np.float32), live_windows(np.ones(data.shape, bool), 80)
    bank = Bank.of(templates, np.tile(np.arange(3), (9, 1)), moveouts)
    try:
        threads.set_threads(3)
        together = find_peaks(data, live, bank, 3.0)
    finally:
        threads.set_threads(None)
    singly = find_peaks(data, live, bank, 3.0, memory_bytes=1)
    for name, values in vars(together).items():
        np.testing.assert_array_equal(values, getattr(singly, name))


def test_bad_arguments_are_named():
    data, templates, moveouts = make_case(6, length=500)
    with pytest.raises(ValueError, match="expected data"):
        mpiapp.correlate(data[:2], templates, moveouts)
    data[0, 0] = np.nan
    with pytest.raises(ValueError, match="data holds NaN"):
        mpiapp.correlate(data, templates, moveouts)


def test_the_docstring_example():
    assert tuple(doctest.testmod(matched_filter)) == (0, 5)
