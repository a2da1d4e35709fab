"""The start-up test: small cases that reach every GPU kernel, against the CPU."""

import numpy as np

from mpiapp.kernels.bank import Bank, live_windows
from mpiapp.kernels.beam import Beamformer
from mpiapp.kernels.matched_filter import correlate, find_peaks

# Each device is within 1e-4 of float64 on each of the three channels.
_TOLERANCE = 6e-4


def first_difference() -> str:
    """Return the first result in which the devices differ, or ""."""
    random = np.random.default_rng(0)
    return _beam_difference(random) or _filter_difference(random)


def _beam_difference(random: np.random.Generator) -> str:
    moveouts = random.integers(0, 12, (300, 4))
    features = random.random((4, 2300), np.float32)
    features[:, :500] = features[:, :500].round()  # Ties.
    features[:, 500:700] *= np.float32(1e-40)  # Numbers that a GPU may flush to zero.
    on_cpu, on_gpu = (Beamformer(moveouts, device).scan(features, 32) for device in ("cpu", "gpu"))
    return "" if all(map(np.array_equal, on_cpu, on_gpu)) else "the beam"


def _filter_difference(random: np.random.Generator) -> str:
    width, moveouts = 100, np.array([[0, 7, 30], [12, 0, 3]])
    windows = random.normal(size=(2, 3, width))
    data = random.normal(size=(3, 6000)).astype(np.float32)
    for sample, template in ((500, 0), (2500, 1), (4100, 0)):
        for channel, start in enumerate(sample + moveouts[template]):
            data[channel, start : start + width] += 3 * windows[template, channel]
    data[0, 2300:2350] *= 1e7  # An earthquake, beside which float32 fails.
    on_cpu, on_gpu = (correlate(data, windows, moveouts, device) for device in ("cpu", "gpu"))
    if not np.allclose(on_gpu, on_cpu, rtol=0, atol=_TOLERANCE):
        return "the correlation sums"

    valid = np.ones(data.shape, bool)
    valid[1, 4000:4500] = False
    bank = Bank.of(windows, np.tile(np.arange(3), (2, 1)), moveouts)
    cpu, gpu = (
        find_peaks(data, live_windows(valid, width), bank, 8, device=device)
        for device in ("cpu", "gpu")
    )
    for name, expected in vars(cpu).items():
        found = getattr(gpu, name)
        if found.shape != expected.shape or not np.allclose(found, expected, 0, _TOLERANCE):
            return f"the correlation peaks ({name})"
    return ""
