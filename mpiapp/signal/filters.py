"""Band-pass filters as finite impulse responses.

A finite response gives the same value for a sample wherever the day or the file was cut.
"""

from collections.abc import Callable

import numpy as np
import scipy.fft

from mpiapp.base.arrays import Floats

POLES = 4
_WATER_LEVEL = 1e-3


def reach_s(band_hz: tuple[float, float]) -> float:
    """Return the time after which the band-pass has stopped ringing."""
    low, high = band_hz
    return 16 / min(low, high - low)


def butterworth(frequencies_hz: Floats, band_hz: tuple[float, float], zero_phase: bool) -> Floats:
    """Return the response of a four-pole band-pass, applied once or forwards and backwards."""
    low, high = band_hz
    s = 1j * np.maximum(frequencies_hz, 1e-9 * low)
    prototype = (s * s + low * high) / (s * (high - low))
    poles = np.exp(1j * np.pi * (2 * np.arange(POLES) + POLES + 1) / (2 * POLES))
    response = 1 / np.prod(prototype[..., None] - poles, axis=-1)
    return np.abs(response) ** 2 if zero_phase else response


def band_pass_taps(
    rate_hz: float,
    band_hz: tuple[float, float],
    zero_phase: bool = True,
    instrument: Callable[[Floats], Floats] | None = None,
) -> Floats:
    """Return an odd number of taps, centred, that band-pass and undo an instrument's response."""
    half = int(np.ceil(reach_s(band_hz) * rate_hz))
    length = scipy.fft.next_fast_len(4 * half, real=True)
    frequencies = np.fft.rfftfreq(length, 1 / rate_hz)
    response = butterworth(frequencies, band_hz, zero_phase).astype(complex)
    # Above the band, fade out before Nyquist: a step there would ring for ever.
    fade_from = max(band_hz[1], 0.35 * rate_hz)
    fade = np.clip((frequencies - fade_from) / (rate_hz / 2 - fade_from), 0, 1)
    response *= np.cos(np.pi / 2 * fade) ** 2
    if instrument is not None:
        gain = instrument(np.maximum(frequencies, frequencies[1]))
        floor = (
            _WATER_LEVEL
            * np.abs(gain[(frequencies >= band_hz[0]) & (frequencies <= band_hz[1])]).min()
        )
        response *= np.conj(gain) / (np.abs(gain) ** 2 + floor**2)
    taps = np.roll(scipy.fft.irfft(response, length), half)[: 2 * half + 1]
    window = np.sin(np.pi / 2 * np.minimum(1, 4 * (1 - np.abs(np.linspace(-1, 1, taps.size))))) ** 2
    taps *= window
    # Exactly no gain at zero frequency, so that an offset of any size vanishes.
    return taps - window * taps.sum() / window.sum()


def apply_taps(samples: Floats, taps: Floats) -> Floats:
    """Return one trace filtered in float64. Its ends are continued with their value and slope."""
    half = taps.size // 2
    length = max(1024, 1 << int(np.ceil(np.log2(4 * taps.size))))
    hop = length - taps.size + 1
    blocks = -(-samples.size // hop)
    after = blocks * hop - samples.size + half
    padded = np.pad(samples - samples[0], half, mode="reflect", reflect_type="odd")
    padded = np.pad(padded, (0, after - half))
    windows = np.lib.stride_tricks.sliding_window_view(padded, length)[::hop]
    spectrum = scipy.fft.rfft(taps, length)
    out = np.empty((blocks, hop))
    # A few blocks at a time stay in the cache.
    step = max(1, 65536 // length)
    for first in range(0, blocks, step):
        product = scipy.fft.rfft(windows[first : first + step]) * spectrum
        out[first : first + step] = scipy.fft.irfft(product, length)[:, taps.size - 1 :]
    return out.reshape(-1)[: samples.size]


def band_pass(
    samples: Floats, rate_hz: float, band_hz: tuple[float, float], zero_phase: bool = True
) -> Floats:
    """Return traces [..., sample] filtered as the waveform reader filters them."""
    taps = band_pass_taps(rate_hz, band_hz, zero_phase)
    return np.apply_along_axis(apply_taps, -1, np.asarray(samples, float), taps)
