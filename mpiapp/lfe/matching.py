"""The detections of some templates in one day's record (Frank et al. 2014, sections 3.2, 3.3)."""

import numpy as np

from mpiapp.base.arrays import Arrays, Bools, Floats, Ints
from mpiapp.kernels.bank import Bank, Peaks
from mpiapp.kernels.compile import fast_kernel
from mpiapp.kernels.threads import thread_map, thread_ranges
from mpiapp.lfe.overlap import local_maxima


def measure_peaks(data: Floats, live: Bools, bank: Bank, peaks: Peaks, separation: float) -> Arrays:
    """Return one row for each peak that no other of its template within `separation` samples tops.

    Columns: template, sample, fraction; significance (times the RMS) and rms; [row, station] sums
    of correlations and counts of channels; amplitude, the median over the channels of the largest
    |sample| in the window (section 4.1).
    """
    rows = np.flatnonzero(local_maxima(peaks.template, peaks.sample, peaks.score, separation))
    template, sample = peaks.template[rows], peaks.sample[rows]
    correlations, largest = np.full((2, rows.size, bank.channels.shape[1]), np.nan, np.float32)

    def measure(piece: tuple[int, int]) -> None:
        part = slice(*piece)
        _measure(data, live, bank, template[part], sample[part], correlations[part], largest[part])

    thread_map(measure, thread_ranges(rows.size))
    by_station = correlations.reshape(rows.size, bank.channels.shape[1] // 3, 3)
    used = np.isfinite(largest).sum(axis=1, keepdims=True)
    middle = np.take_along_axis(
        np.sort(largest, axis=1), np.hstack([(used - 1) // 2, used // 2]), 1
    )
    return {
        "template": template.astype(np.int32),
        "sample": sample,
        "fraction": peaks.fraction[rows].astype(np.float32),
        "significance": (peaks.score[rows] / peaks.rms[template]).astype(np.float32),
        "rms": peaks.rms[template].astype(np.float32),
        "sums": np.nansum(by_station, axis=2),
        "counts": np.isfinite(by_station).sum(axis=2, dtype=np.int8),
        "amplitude": middle.mean(axis=1),
    }


def mean_correlation(detections: Arrays) -> Floats:
    """Return each detection's correlation, averaged over its channels."""
    return np.clip(
        detections["sums"].sum(axis=1, dtype=float) / detections["counts"].sum(axis=1), -1, 1
    )


@fast_kernel
def _measure(
    data: Floats,
    live: Bools,
    bank: Bank,
    templates: Ints,
    samples: Ints,
    correlations: Floats,
    largest: Floats,
) -> None:
    for row in range(templates.size):
        for slot in range(bank.channels.shape[1]):
            channel = bank.channels[templates[row], slot]
            start = samples[row] + bank.moveouts[templates[row], slot]
            if channel >= 0 and 0 <= start < live.shape[1] and live[channel, start]:
                window, trace = bank.windows[templates[row], slot], data[channel, start:]
                product = energy = peak = 0.0
                for j in range(window.size):
                    product += np.float64(trace[j]) * window[j]
                    energy += np.float64(trace[j]) ** 2
                for j in range(window.size):
                    peak = max(peak, abs(trace[j]))
                correlations[row, slot] = product / np.sqrt(energy) if energy > 0 else 0.0
                largest[row, slot] = peak
