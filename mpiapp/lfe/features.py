"""What the beam sums: energy, envelope or onset of normalized traces. Gaps are zeros."""

from collections.abc import Sequence

import numpy as np
import scipy.fft

from mpiapp.arrays import Floats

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

    The logarithm makes the beam a geometric mean, which no single station can dominate.
    """
    count, present = energy.size, (energy > 0).astype(np.float32)

    # Direct sums: a running one loses the noise after a large earthquake.
    def ahead(values: Floats) -> Floats:
        return np.convolve(values, np.ones(short, np.float32))[short - 1 :]

    def behind(values: Floats) -> Floats:
        return np.concatenate(
            [[np.float32(0)], np.convolve(values, np.ones(long, np.float32))[: count - 1]]
        )

    known, background = behind(present), behind(energy)
    usable = (known > long / 2) & (background > 0)
    ratio = np.divide(
        ahead(energy) * known, background * short, out=np.ones(count, np.float32), where=usable
    )
    return np.log(np.maximum(ratio, 1))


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
