"""The GPU's matched filter against plain float64 loops."""

import numpy as np
import pytest
from scipy.signal import butter, sosfilt

from mpiapp import correlate
from mpiapp.kernels.bank import Bank, live_windows
from mpiapp.kernels.matched_filter import find_peaks
from tests.kernels import reference

WIDTH = 60


def error(data, templates, moveouts):
    found = correlate(data, templates, moveouts, "gpu")
    return np.abs(found - reference.correlate(data, templates, moveouts)).max()


def outage_case(samples=9000, templates=7, channels=6):
    """A record with outages and planted repeats, and a bank with unused slots."""
    random = np.random.default_rng(3)
    data = random.normal(size=(channels, samples)).astype(np.float32)
    used = (np.arange(templates)[:, None] + np.arange(4)) % channels
    used[1, 2] = used[2] = used[3, 1:] = -1
    bank = Bank.of(
        random.normal(size=(templates, 4, WIDTH)), used, random.integers(0, 90, (templates, 4))
    )
    for windows, rows, moveouts in zip(*bank, strict=True):
        # The ends of the record, and both sides of a seam between two blocks of threads.
        for time in (0, 1023, 2048, random.integers(5000, 8000), samples - WIDTH - moveouts.max()):
            for window, row, start in zip(windows, rows, time + moveouts, strict=True):
                data[row, start : start + WIDTH] += 20 * window * (row >= 0)
    valid = np.ones(data.shape, bool)
    valid[0, 1500:4000] = valid[1:4, 3000:4500] = False
    return data * valid, live_windows(valid, WIDTH), bank


def as_bytes(peaks):
    return [part.tobytes() for part in vars(peaks).values()]


@pytest.mark.parametrize("width", [1, 2, 33, 256, 257, 1500])
def test_random_cases(any_gpu, width):
    random = np.random.default_rng(width)
    # 1,538 and 1,539 samples end on and just after a pair of stretches of width 256.
    for samples in (max(1, width - 1), width, 1538, 1539, 5000):
        count, channels = random.integers(1, 5, 2)
        data = random.normal(size=(channels, samples))
        data[:, samples // 3 : samples // 2] = 0
        templates = random.normal(size=(count, channels, width))
        templates[0, 0] = 0
        moveouts = random.integers(-samples // 4, samples // 4 + 1, (count, channels))
        assert error(data, templates, moveouts) < 1e-4


@pytest.mark.parametrize("gain", [1e1, 1e2, 3e2, 1e3, 1e4, 1e7, 1e20])
def test_beside_an_earthquake(any_gpu, gain):
    random = np.random.default_rng(4)
    data = sosfilt(butter(4, [0.1, 0.2], "band", output="sos"), random.normal(size=(1, 8000)))
    templates = data[:, np.arange(100, 8000, 1000)[:, None] + np.arange(160)].transpose(1, 0, 2)
    data[0, 3000:3300] *= gain * np.hanning(300) + 1
    assert error(data.astype(np.float32), templates, np.zeros((8, 1), int)) < 1e-4


@pytest.mark.parametrize("scale", [1e-42, 1e-20, 1e20, 5e37])
def test_any_scale(any_gpu, scale):
    random = np.random.default_rng(5)
    data = (scale * random.normal(size=(2, 3000))).astype(np.float32)
    assert error(data, random.normal(size=(2, 2, 50)), random.integers(0, 9, (2, 2))) < 1e-4


@pytest.mark.parametrize(("floor", "min_channels"), [(5, 1), (5, 3), (0.5, 9), (1e3, 1)])
def test_peaks_follow_outages(any_gpu, floor, min_channels):
    data, live, bank = outage_case()
    peaks = find_peaks(data, live, bank, floor, min_channels, "gpu")
    assert bool(peaks.sample.size) == (floor < 1e3) and (np.diff(peaks.template) >= 0).all()
    for number, template in enumerate(zip(*bank, strict=True)):
        scores, rms = reference.scores(data, live, *template, min_channels)
        at, fraction = reference.peaks(scores, floor * rms)
        mine = peaks.template == number
        np.testing.assert_array_equal(peaks.sample[mine], at)
        np.testing.assert_allclose(peaks.score[mine], scores[at], atol=1e-5)
        np.testing.assert_allclose(peaks.fraction[mine], fraction, atol=1e-4)
        assert peaks.rms[number] == pytest.approx(rms, rel=1e-5)


def test_a_dead_record_has_no_peaks(any_gpu):
    data, live, bank = outage_case()
    for flags in (live, live & False):
        peaks = find_peaks(0 * data, flags, bank, 5, device="gpu")
        assert not peaks.sample.size and not peaks.rms.any()


def test_a_template_does_not_depend_on_the_others(any_gpu):
    data, live, bank = outage_case(templates=20)
    together = find_peaks(data, live, bank, 3, device="gpu")
    alone = find_peaks(data, live, bank, 3, device="gpu", memory_bytes=1)
    assert together.sample.size > 100 and as_bytes(together) == as_bytes(alone)


def test_a_small_device_gives_the_same_bits_with_the_same_plans(stand_in):
    data, live, bank = outage_case(templates=20, channels=23)
    expected, plans = find_peaks(data, live, bank, 3, device="gpu"), set(stand_in.plans)
    assert stand_in.launches["prepare_channel"] == 23 and stand_in.launches["sum_squares"] == 1
    assert stand_in.downloaded_bytes < data[0].nbytes
    stand_in.launches.clear()
    stand_in.memory_bytes = 6_000_000
    assert as_bytes(find_peaks(data, live, bank, 3, device="gpu")) == as_bytes(expected)
    assert stand_in.launches["prepare_channel"] > 23 and stand_in.launches["sum_squares"] > 3
    assert stand_in.plans == plans and stand_in.used_bytes == 0


def test_a_record_too_large_for_the_device_is_explained(stand_in):
    stand_in.memory_bytes = 1_000_000
    with pytest.raises(MemoryError, match=r"4 channels of 9,000 samples needs 4 MB"):
        find_peaks(*outage_case(), 5, device="gpu")
