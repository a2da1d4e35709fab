"""What a rank takes of a GPU and of the host, and what it keeps between calls."""

import numpy as np

from mpiapp.kernels.gpu import device
from mpiapp.kernels.gpu.runtime import Gpu
from mpiapp.kernels.matched_filter import find_peaks
from tests.gpu.test_matched_filter import as_bytes, outage_case


def test_ranks_that_share_a_gpu_stay_within_their_part(stand_in, monkeypatch):
    case = outage_case(templates=20, channels=23)
    stand_in.memory_bytes = 24_000_000
    alone = find_peaks(*case, 3, device="gpu")
    assert stand_in.peak_bytes > 6_000_000
    monkeypatch.setattr(device, "_sharers", 4)
    stand_in.peak_bytes = 0
    assert as_bytes(find_peaks(*case, 3, device="gpu")) == as_bytes(alone)
    assert stand_in.peak_bytes <= 6_000_000


def test_a_second_day_makes_no_plan(stand_in):
    first = find_peaks(*outage_case(), 3, device="gpu")
    made = stand_in.plans_made
    assert as_bytes(find_peaks(*outage_case(), 3, device="gpu")) == as_bytes(first)
    assert stand_in.plans_made == made > 0


def test_large_uploads_pin_no_host_memory(stand_in):
    values = np.arange(1 << 20, dtype=np.float32)
    np.testing.assert_array_equal(Gpu(stand_in, "beam").upload(values, np.float32).get(), values)
    assert stand_in.pinned_bytes == 0
