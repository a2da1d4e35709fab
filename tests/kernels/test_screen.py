"""The screen and `mpiapp.match` against plain float64 loops."""

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import mpiapp
from mpiapp.kernels import matched_filter_cpu, screen, threads
from mpiapp.kernels.bank import Bank, live_windows
from mpiapp.kernels.matched_filter import Audit, audit_screen, find_peaks
from tests.kernels import reference
from tests.kernels.scenes import check_screen, unkind


@pytest.fixture
def scanned_exactly(monkeypatch):
    """The number of templates in each call of the exact scan."""
    counts, real = [], matched_filter_cpu.peaks

    def counted(data, live, bank, *rest):
        counts.append(len(bank.windows))
        return real(data, live, bank, *rest)

    monkeypatch.setattr(matched_filter_cpu, "peaks", counted)
    return counts


@settings(max_examples=25)
@given(
    st.integers(0, 2**32),
    st.sampled_from([60, 700, 9000, 27_000]),
    st.sampled_from([1, 3, 6]),
    st.sampled_from([9, 80, 161]),
    st.sampled_from([0, 150, 700, 1500]),
    st.sampled_from([None, (0.1, 0.2), (0.05, 0.4), (0.02, 0.05)]),
    st.sampled_from([3.0, 4.0, 8.0]),
    st.sampled_from([1, 4, 9]),
)
def test_the_screen_finds_the_exact_peaks(
    seed, samples, channels, width, latest, band, floor, least
):
    check_screen(*unkind(seed, samples, channels, 2, width, latest, band), floor, least)


@pytest.mark.parametrize(
    ("width", "latest", "band"), [(80, 150, (0.1, 0.2)), (160, 600, (0.1, 0.4)), (90, 1200, None)]
)
def test_gaps_and_earthquakes_need_no_exact_scan(scanned_exactly, width, latest, band):
    assert check_screen(*unkind(1, 52_000, 6, 2, width, latest, band), 4, 3, band=band) > 50
    assert not scanned_exactly


@pytest.mark.parametrize("trouble", ["low floor", "wrong band", "faint tail"])
def test_the_exact_scan_takes_over(scanned_exactly, trouble):
    data, live, bank = unkind(2)
    if trouble == "faint tail":
        data[0, 5000:6000] *= 1e-25
    band = (0.3, 0.4) if trouble == "wrong band" else None
    assert check_screen(data, live, bank, 1 if trouble == "low floor" else 4, 1, band=band) > 50
    assert scanned_exactly == [3]


def test_noise_outside_the_band_of_the_templates():
    data, live, bank = unkind(3, band=(0.2, 0.3))
    data[:, 10_000:20_000] += 30 * unkind(4, 10_000, band=(0.005, 0.02))[0].clip(-1, 1)
    assert check_screen(data, live, bank, 4, 1) > 20


@pytest.mark.parametrize("gain", [1e-30, 1e30])
def test_any_scale_of_the_data(scanned_exactly, gain):
    data, live, bank = unkind(5, 9000)
    assert check_screen(data * np.float32(gain), live, bank, 4, 1) and not scanned_exactly


@pytest.mark.parametrize("lively_start", [False, True])
def test_the_rms_is_estimated_a_little_low(scanned_exactly, lively_start):
    data, live, bank = unkind(6, 200_000, 12, count=6, largest=1)
    if lively_start:
        # The first block then has a higher RMS than the record, and its peaks are sought again.
        wave = np.sin(np.arange(25_000) * 0.9)
        data[:, :25_000] += 0.35 * wave
        bank = Bank.of(bank.windows + 0.08 * wave[:80], bank.channels, 0 * bank.moveouts)
    found = find_peaks(data, live, bank, 4, 5, exact=False)
    assert sum(scanned_exactly) < 3
    truth = find_peaks(data, live, bank, 4, 5)
    assert (found.rms <= truth.rms).all() and (found.rms > 0.985 * truth.rms).all()
    expected = find_peaks(data, live, bank, 4, 5, scale=found.rms)
    assert expected.sample.size > 50
    np.testing.assert_array_equal(found.sample, expected.sample)


def test_an_rms_that_large_events_make_uncertain_comes_from_the_exact_scan():
    case = unkind(6, 200_000, count=4)
    share = find_peaks(*case, 4, exact=False).rms / find_peaks(*case, 4).rms
    assert share.max() == 1 and share.min() > 0.985


@pytest.mark.parametrize("scale", [None, 0.25])
def test_a_template_gives_the_same_bits_in_any_company(scale):
    data, live, bank = unkind(7, 140_000, count=19, largest=0.7)
    bank.moveouts[3, 0] += 600
    bank.channels[5, :4] = bank.channels[6] = -1
    bank.windows[4] = unkind(8, 100, band=(0.05, 0.3))[2].windows[0]

    def scan(rows, **options):
        known = scale and np.full(len(rows), scale)
        found = find_peaks(data, live, bank.take(rows), 4, 2, exact=False, scale=known, **options)
        table = np.c_[found.sample, found.fraction, found.score, found.rms[found.template]]
        return {row: table[found.template == i].tobytes() for i, row in enumerate(rows)}

    together = scan(range(19))
    assert sum(map(bool, together.values())) >= 17
    try:
        threads.set_threads(3)
        assert scan(range(18, -1, -1)) == together
    finally:
        threads.set_threads(None)
    assert scan(range(19), memory_bytes=1) == together
    for rows in ([4], [18, 5, 2]):
        assert scan(rows).items() <= together.items()


def test_more_peaks_in_a_block_than_a_thread_has_room_for(scanned_exactly):
    rng, copies = np.random.default_rng(0), 3000
    data = np.tile(rng.standard_normal(150), (1, 80)).astype(np.float32)
    windows, ones = np.tile(data[:, :80], (copies, 1, 1)), np.ones((copies, 1), int)
    bank, live = Bank.of(windows, ones - 1, ones - 1), live_windows(data != 0, 80)
    found = find_peaks(data, live, bank, 5, exact=False, scale=0.15 * ones[:, 0])
    np.testing.assert_array_equal(found.sample, np.tile(np.arange(0, 12_000, 150), copies))
    assert not scanned_exactly


def test_the_audit_counts_what_a_screen_loses(monkeypatch):
    data, live, bank = unkind(9)
    truth = find_peaks(data, live, bank, 4)
    assert audit_screen(data, live, bank, 4, scale=truth.rms) == (truth.sample.size, 0, 0)
    real, over = screen.peaks, truth.score / (4 * truth.rms[truth.template])

    def careless(search, *rest):
        return real(search._replace(floor=4.8), *rest)

    monkeypatch.setattr(screen, "peaks", careless)
    audit = audit_screen(data, live, bank, 4, scale=truth.rms)
    assert audit == (over.size, (over <= 1.2).sum(), over[over <= 1.2].max())
    assert Audit.of_all([audit, Audit(5, 1, 1.01)]) == (over.size + 5, audit.lost + 1, audit[2])


def test_no_templates_and_no_data():
    data, live, bank = unkind(10, 2000)
    assert not find_peaks(data, live, bank.take([]), 4, exact=False, scale=[]).sample.size
    for samples in (0, 2000):
        nothing = np.zeros((6, samples), np.float32)
        for flags in (nothing != 0, live_windows(nothing == 0, 80)):
            assert not find_peaks(nothing, flags, bank, 4, exact=False, scale=[1, 1, 1]).sample.size


@given(
    st.integers(0, 2**32),
    st.sampled_from([1, 90, 1000, 6000]),
    st.integers(0, 4),
    st.sampled_from([7, 40]),
    st.sampled_from([0, 50, 800]),
    st.sampled_from([0, 13, -20, -900]),
    st.sampled_from([0, 2, 3.3]),
    st.booleans(),
)
@example(0, 140_000, 2, 40, 50, -20, 3.3, True)
def test_match_gives_the_peaks_of_the_sums(seed, n, count, width, latest, shift, threshold, exact):
    rng = np.random.default_rng(seed)
    data, templates = rng.standard_normal((3, n)), rng.standard_normal((count, 3, width))
    data[1, n // 2 :], templates[::2, 0] = 0, 0
    moveouts = rng.integers(0, latest + 1, (count, 3)) + shift
    template, sample, value = mpiapp.match(data, templates, moveouts, threshold, exact)
    assert (np.diff(template) >= 0).all() and template.dtype == sample.dtype == np.int64
    for row, line in enumerate(reference.correlate(data, templates, moveouts)):
        at, _ = reference.peaks(line, threshold * np.sqrt(np.mean(line**2)))
        np.testing.assert_array_equal(sample[template == row], at)
        np.testing.assert_allclose(value[template == row], line[at], atol=1e-4)


def test_match_screens_a_long_record(scanned_exactly):
    data, _, bank = unkind(11, 150_000, 12, largest=1)
    case = data[bank.channels[1]], bank.windows[1:2], bank.moveouts[1:2] - 100
    _, sample, value = mpiapp.match(*case, threshold=4)
    (line,) = reference.correlate(*case)
    level = 4 * np.sqrt(np.mean(line**2))
    must, may = (set(reference.peaks(line, share * level)[0]) for share in (1, 0.985))
    assert len(must) > 50 and must <= set(sample) <= may and not scanned_exactly
    np.testing.assert_allclose(value, line[sample], atol=1e-4)


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"threshold": -1}, "threshold"),
        ({"threshold": np.nan}, "threshold"),
        ({"device": "tpu"}, "tpu"),
    ],
)
def test_bad_arguments_of_match_are_named(options, named):
    with pytest.raises(ValueError, match=named):
        mpiapp.match([[1, 2, 3]], [[[1, 2]]], [[0]], **options)
