"""The GPU's screen against plain float64 loops and the CPU."""

import numpy as np
import pytest

import mpiapp
from mpiapp.kernels.matched_filter import find_peaks
from tests.gpu.test_matched_filter import as_bytes, outage_case
from tests.kernels.scenes import check_screen, unkind


@pytest.mark.parametrize(
    ("samples", "width", "latest", "band"),
    [(14_000, 80, 150, (0.1, 0.2)), (9000, 33, 600, None), (9000, 90, 1200, (0.05, 0.4))],
)
def test_the_screen_finds_the_exact_peaks(any_gpu, monkeypatch, samples, width, latest, band):
    monkeypatch.setattr("mpiapp.kernels.gpu.matched_filter.peaks", None)
    case = unkind(1, samples, 6, 2, width, latest, band)
    assert check_screen(*case, 4, 3, band=band, device="gpu") > 10


@pytest.mark.parametrize("gain", [1e-38, 1e30])
def test_any_scale_and_a_record_shorter_than_a_stretch(any_gpu, gain):
    data, live, bank = unkind(5, 1500, 3, 2)
    assert check_screen(data * np.float32(gain), live, bank, 3, 1, device="gpu")


def test_the_exact_scan_takes_over_from_a_wrong_band(stand_in):
    assert check_screen(*unkind(2, 5000, 3, 2), 4, 1, band=(0.3, 0.4), device="gpu")
    assert stand_in.launches["pick_candidates"] and stand_in.launches["pick_peaks"]


def test_the_same_bits_alone_and_on_a_small_device(stand_in):
    data, live, bank = outage_case(templates=35, channels=23)

    def scan(rows=slice(None)):
        some = bank.take(rows)
        scale = np.full(len(some.windows), 0.13)
        return find_peaks(data, live, some, 5, 2, "gpu", exact=False, scale=scale)

    together, plans = scan(), set(stand_in.plans)
    assert together.sample.size > 100 and stand_in.launches["level"] == 23
    assert scan([33]).score.tobytes() == together.score[together.template == 33].tobytes()
    stand_in.launches.clear()
    stand_in.memory_bytes = 16_000_000
    assert as_bytes(scan()) == as_bytes(together) and stand_in.launches["level"] > 23
    assert stand_in.plans == plans and stand_in.used_bytes == 0


@pytest.mark.validation
def test_match_agrees_with_the_cpu(any_gpu, monkeypatch):
    monkeypatch.setattr("mpiapp.kernels.gpu.matched_filter.peaks", None)
    data = np.random.default_rng(0).standard_normal((2, 132_000))
    case = data, [[data[0, 500:540], data[1, 520:560]]], [[-10, 10]]
    _, sample, value = mpiapp.match(*case, 3.3, device="gpu")
    must, may = (mpiapp.match(*case, 3.3 * share, exact=True) for share in (1, 0.985))
    assert must[1].size > 20 and set(must[1]) <= set(sample) <= set(may[1])
    np.testing.assert_allclose(value, may[2][np.isin(may[1], sample)], atol=1e-5)
