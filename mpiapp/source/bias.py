"""The bias test: sources of known scaling on the user's own paths, in the user's own noise.

It shows what the selection, band, window and noise do to each estimator. It shares the model and
the mechanism with the estimators, so it cannot show errors in those.
"""

import numpy as np
import scipy.fft

from mpiapp.base.arrays import Arrays, Floats
from mpiapp.source.brune import brune_source
from mpiapp.source.paths import Synthetics
from mpiapp.source.selection import Limits
from mpiapp.source.spectra import (
    NOISE_WINDOWS,
    Analysis,
    impulsivity_and_amplitude,
    measure,
    noise_power,
)


def planted_corners_hz(moments_nm: Floats, exponent: float, middle_hz: float) -> Floats:
    """Return corners that go as moment^-exponent and are `middle_hz` at the median moment."""
    return middle_hz * (moments_nm / np.median(moments_nm)) ** -exponent


def replant(
    synthetics: Synthetics, channels: Arrays, limits: Limits, random: np.random.Generator
) -> Arrays:
    """Select and measure channels again, with sources of their planted_nm and planted_hz."""
    analysis, frequencies_hz = synthetics.analysis, synthetics.analysis.segment_frequencies_hz
    family, channel = channels["family"], channels["channel"]
    lengths_km = synthetics.paths.length_km[family, channel // 3]
    loss = analysis.loss(frequencies_hz, lengths_km)
    source = channels["planted_nm"][:, None] * brune_source(frequencies_hz, channels["planted_hz"])
    signal = synthetics.transforms(family, channel) * source
    noise = _noise_like(analysis, channels["noise"], 1 + -(-NOISE_WINDOWS // 3), random)
    noise[:, 0] += signal
    segments = scipy.fft.irfft(noise * loss[:, None], 3 * analysis.window)
    before = segments[:, 1:].reshape(family.size, -1, analysis.window)[:, :NOISE_WINDOWS]
    power = noise_power(analysis, before, np.ones(before.shape, bool))
    shown = impulsivity_and_amplitude(analysis, segments[:, 0], np.ones(segments[:, 0].shape, bool))
    passes = limits.passes(*shown, channels["floor_m_s"])
    return channels | measure(analysis, segments[:, 0], power, lengths_km) | {"passes": passes}


def _noise_like(
    analysis: Analysis, spectra: Floats, count: int, random: np.random.Generator
) -> Floats:
    """Return transformed segments [channel, count] of Gaussian noise with the given spectra."""
    frequencies_hz = analysis.segment_frequencies_hz
    nearest = np.abs(frequencies_hz[:, None] - analysis.frequencies_hz).argmin(axis=1)
    # The tapers blur the edges of the band. Those of a filtered spike show by how much.
    spike = analysis.band_pass * (-1) ** np.arange(frequencies_hz.size)
    blurred = analysis.power(analysis.velocity(spike)) * analysis.window * analysis.rate_hz / 2
    shape = analysis.band_pass / np.sqrt(blurred[nearest])
    white = scipy.fft.rfft(random.standard_normal((len(spectra), count, 3 * analysis.window)))
    return white * (spectra[:, nearest] * shape)[:, None] * np.sqrt(analysis.rate_hz / 2)
