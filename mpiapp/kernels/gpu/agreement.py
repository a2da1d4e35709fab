"""The start-up test: small cases that reach every GPU kernel, against the CPU."""

import numpy as np

from mpiapp.kernels.bank import Bank, Peaks, Search, live_windows
from mpiapp.kernels.beam import Beamformer, nearest_stations
from mpiapp.kernels.gpu import screen
from mpiapp.kernels.matched_filter import correlate, find_peaks

# Each device is within 1e-4 of float64 on each of the three channels.
_TOLERANCE = 6e-4


def first_difference() -> str:
    """Return the first result in which the devices differ, or ""."""
    random = np.random.default_rng(0)
    return _beam_difference(random) or _filter_difference(random) or _screen_difference(random)


def _beam_difference(random: np.random.Generator) -> str:
    moveouts = random.integers(0, 12, (300, 4))
    features = random.random((4, 2300), np.float32)
    features[:, :500] = features[:, :500].round()  # Ties.
    features[:, 500:700] *= np.float32(1e-40)  # Numbers that a GPU may flush to zero.
    for used, floor in ((None, -np.inf), (nearest_stations(moveouts, 3), 2.95)):
        on_cpu, on_gpu = (
            Beamformer(moveouts, device, used).scan(features, 32, floor)
            for device in ("cpu", "gpu")
        )
        if not all(map(np.array_equal, on_cpu, on_gpu)):
            return "the beam"
    return ""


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
    return _peaks_difference(cpu, gpu, "the correlation peaks")


def _peaks_difference(cpu: Peaks, gpu: Peaks, what: str) -> str:
    for name, expected in vars(cpu).items():
        found = getattr(gpu, name)
        if found.shape != expected.shape or not np.allclose(found, expected, 0, _TOLERANCE):
            return f"{what} ({name})"
    return ""


def _screen_difference(random: np.random.Generator) -> str:
    width, valid = 60, np.ones((3, 4000), bool)
    valid[1, 3000:3300] = False
    data, live = random.standard_normal(valid.shape, np.float32), live_windows(valid, width)
    windows = random.normal(size=(2, 3, width))
    bank = Bank.of(windows, np.array([[0, 1, 2], [2, -1, 1]]), np.array([[0, 7, 30], [12, 0, 3]]))
    # Called directly: `find_peaks` would leave so short a record to the exact scan.
    search = Search(data, live, 3.0, 2, None, 0)
    rows, rms, failed = screen.scan(search, bank, np.full(2, np.nan), 2048, 1536)
    if failed.any():
        return "the screen, which gave up"
    if not np.allclose(rms, find_peaks(data, live, bank, 3, 2).rms, 0.02):
        return "the screen's RMS"
    cpu = find_peaks(data, live, bank, 3, 2, scale=rms)
    return _peaks_difference(cpu, Peaks.above(rows, 3, rms), "the screen's peaks")
