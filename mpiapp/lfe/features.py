"""What the beam sums: energy, envelope or onset of normalized traces. Gaps are zeros."""

from collections.abc import Sequence

import numpy as np
import scipy.fft

from mpiapp.base.arrays import Floats
from mpiapp.kernels.compile import kernel

_LOUDEST = 10.0
_SAMPLES_FOR_RMS = 50_000


def noise_rms(traces: Floats) -> Floats:
    """Return the RMS of each trace [..., sample] outside gaps; 0 for a trace that is all gap.

    Samples count as at most ten times the median, so that one earthquake does not set the weight
    of a station for the whole day (ours; eq. 1 takes the plain RMS).
    """
    step = max(1, traces.shape[-1] // _SAMPLES_FOR_RMS) | 1
    rms = np.zeros(traces.shape[:-1])
    for place in np.ndindex(rms.shape):
        sizes = np.abs(traces[place][::step]).astype(float)
        if (sizes := sizes[sizes > 0]).size:
            rms[place] = np.sqrt(np.mean(np.minimum(sizes, _LOUDEST * np.median(sizes)) ** 2))
    return rms


def envelope(traces: Floats) -> Floats:
    """Return the modulus of the analytic signal."""
    count = traces.shape[-1]
    length = scipy.fft.next_fast_len(count + 64, real=True)
    quadrature = scipy.fft.irfft(-1j * scipy.fft.rfft(traces, length), length)[..., :count]
    return np.where(traces != 0, np.sqrt(traces**2 + quadrature**2), 0)


def onset(energy: Floats, short: int, long: int) -> Floats:
    """Return log(mean energy in the `short` samples ahead / that in the `long` behind), if above 0.

    `energy` is [..., sample]. The logarithm makes the beam a geometric mean, which no single
    station can dominate.
    """
    rows = np.ascontiguousarray(energy, np.float32).reshape(-1, energy.shape[-1])
    ratios = _energy_ratios(rows, short, long)
    return np.log(ratios, out=ratios).reshape(energy.shape)


@kernel
def _sums_ahead(values: Floats, width: int, sums: Floats) -> None:
    """Sum each window as a tail and a head: a running sum loses the noise after an earthquake."""
    for first in range(0, values.size, width):
        tail = head = 0.0
        for i in range(min(first + width, values.size) - 1, first - 1, -1):
            tail += values[i]
            sums[i] = tail
        for i in range(first + 1, min(first + width, values.size)):
            head += values[i + width - 1] if i + width <= values.size else 0.0
            sums[i] += head


@kernel
def _energy_ratios(rows: Floats, short: int, long: int) -> Floats:
    ratios = np.ones(rows.shape, np.float32)
    count = rows.shape[1]
    padded = np.zeros(long + count, np.float32)
    ahead, behind = np.empty(count, np.float32), np.empty(long + count, np.float32)
    for row in range(rows.shape[0]):
        for i in range(count):
            padded[long + i] = rows[row, i]
        _sums_ahead(padded[long:], short, ahead)
        _sums_ahead(padded, long, behind)
        known = 0
        for i in range(count):
            if 2 * known > long:
                ratios[row, i] = max(1.0, ahead[i] / behind[i] * known / short)
            known += int(padded[long + i] > 0) - int(padded[i] > 0)
    return ratios


def components_for(phase: str, s_components: str, rms: Sequence[float]) -> list[int]:
    """Return which of a station's Z, N, E carry a phase, given their RMS; what it has, if none."""
    wanted = [0] if phase == "P" else ["ZNE".index(letter) for letter in s_components]
    choices = ([c for c in choice if rms[c] > 0] for choice in (wanted, [1, 2], [0]))
    return next(filter(None, choices), [])


def station_feature(
    traces: Floats, rms: Floats, components: list[int], feature: str, onset_samples: tuple[int, int]
) -> Floats:
    """Return a feature of one station's traces [ZNE, sample], averaged over some components."""
    total = np.zeros(traces.shape[-1], np.float32)
    for component in components:
        trace = traces[component] / np.float32(rms[component])
        total += envelope(trace) if feature == "envelope" else trace * trace
    total /= max(1, len(components))
    return onset(total, *onset_samples) if feature == "onset" else total
