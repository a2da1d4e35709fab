"""Repeats in noise with earthquakes, spikes and outages, and the check of a screen on them."""

import numpy as np
from scipy.signal import butter, sosfilt

from mpiapp.kernels.bank import Bank, live_windows
from mpiapp.kernels.matched_filter import find_peaks
from tests.kernels import reference


def unkind(
    seed, samples=30_000, channels=6, count=3, width=80, latest=150, band=(0.1, 0.2), largest=10
):
    """Return data, live windows and a bank with unused slots and two windows on one channel."""
    rng = np.random.default_rng(seed)
    data = rng.standard_normal((channels, samples))
    windows = rng.standard_normal((count, channels + 1, width + 200))
    if band:
        sections = butter(4, 2 * np.array(band), "band", output="sos")
        data, windows = sosfilt(sections, data), sosfilt(sections, windows)
    # Energy at the start, the middle or the end of the window.
    centres = rng.random((count, 1, 1))
    windows = windows[..., 200:] * np.exp(-4 * (np.linspace(0, 1, width) - centres) ** 2)
    rows = rng.permuted(np.tile(np.r_[np.arange(channels), 0], (count, 1)), axis=1)
    rows[::2, 1] = -1
    moveouts = rng.integers(0, latest + 1, rows.shape) + rng.integers(0, 40, (count, 1))
    last = max(1, samples - width - moveouts.max())
    for template in range(count if last > 1 else 0):
        for time in (0, last, *rng.integers(0, last, samples // 1000)):
            size = 10 ** rng.uniform(-0.5, np.log10(largest))
            for window, row, delay in zip(
                *(x[template] for x in (windows, rows, moveouts)), strict=True
            ):
                data[row, time + delay : time + delay + width] += size * window * (row >= 0)
    valid = np.ones(data.shape, bool)
    for start in rng.integers(0, samples, 2):
        for trace in data:
            coda = trace[start + rng.integers(60) :][:1500]
            coda *= 1 + 10 ** rng.uniform(1, 5) * np.exp(-np.arange(coda.size) / 100)
        data[rng.integers(channels), rng.integers(samples)] = 1e4
        valid[:, rng.integers(samples) :][:, :300] = False
        valid[rng.integers(channels), rng.integers(samples) :][: samples // 5] = False
    # Half of the gaps hold zeros, and the others whatever was there.
    data[::2] *= valid[::2]
    return data.astype(np.float32), live_windows(valid, width), Bank.of(windows, rows, moveouts)


def check_screen(data, live, bank, floor, min_channels, **options):
    """Compare the screen, given the true RMS, with the plain loop; return the number of peaks."""
    lines, rms = zip(
        *(reference.scores(data, live, *one, min_channels) for one in zip(*bank, strict=True)),
        strict=True,
    )
    found = find_peaks(data, live, bank, floor, min_channels, exact=False, scale=rms, **options)
    for template, line in enumerate(lines):
        at, fraction = reference.peaks(line, floor * rms[template])
        mine = found.template == template
        np.testing.assert_array_equal(found.sample[mine], at)
        np.testing.assert_allclose(found.score[mine], line[at], atol=2e-5)
        np.testing.assert_allclose(found.fraction[mine], fraction, atol=2e-3)
    return found.sample.size
