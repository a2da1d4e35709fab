"""What is measured on one channel of one event (Farge et al. 2020, sections 3 and 4).

A segment is three windows of band-passed velocity: the S window, and one on each side of it.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.fft
from scipy.ndimage import uniform_filter1d

from mpiapp.base.arrays import Arrays, Bools, Floats
from mpiapp.signal.filters import band_pass_taps, butterworth
from mpiapp.signal.multitaper import multitaper_psd

NOISE_WINDOWS = 5
_QUIET_RATIO = 2.0
_EDGE_SHARE = 0.05
_SMOOTHING_PERIODS = 0.5


@dataclass(frozen=True)
class Attenuation:
    """The loss along a path, with Q(f) = q0 f^exponent."""

    q0: float
    exponent: float
    vs_km_s: float
    kappa_s: float = 0.0

    def __call__(self, frequencies_hz: Floats, lengths_km: Floats) -> Floats:
        """Return the amplitude that is left, [path, frequency] (eq. 6)."""
        per_km = frequencies_hz ** (1 - self.exponent) / (self.q0 * self.vs_km_s)
        return np.exp(-np.pi * (lengths_km[:, None] * per_km + self.kappa_s * frequencies_hz))


@dataclass(frozen=True)
class Analysis:
    """The windows and bands that records and synthetics share."""

    rate_hz: float
    band_hz: tuple[float, float]
    plateau_hz: tuple[float, float]
    window: int
    """Samples in the S window."""
    before_s_wave_s: float
    time_bandwidth: float
    attenuation: Attenuation

    @property
    def middle(self) -> slice:
        """The S window within a segment."""
        return slice(self.window, 2 * self.window)

    @property
    def segment_lead_s(self) -> float:
        """How long before the S arrival a segment starts."""
        return self.before_s_wave_s + self.window / self.rate_hz

    @cached_property
    def frequencies_hz(self) -> Floats:
        """The frequencies of a window's spectrum."""
        return np.fft.rfftfreq(self.window, 1 / self.rate_hz)

    @cached_property
    def segment_frequencies_hz(self) -> Floats:
        """The frequencies of a segment's transform."""
        return np.fft.rfftfreq(3 * self.window, 1 / self.rate_hz)

    @cached_property
    def band_pass(self) -> Floats:
        """The gain of the waveform reader's filter at the frequencies of a segment."""
        taps = band_pass_taps(self.rate_hz, self.band_hz)
        lags = (np.arange(taps.size) - taps.size // 2) % (3 * self.window)
        return scipy.fft.rfft(np.bincount(lags, taps, 3 * self.window)).real

    def within(self, band_hz: tuple[float, float]) -> Bools:
        """Return which frequencies of a window's spectrum lie in a band, its ends included."""
        return (self.frequencies_hz > 0.9999 * band_hz[0]) & (
            self.frequencies_hz < 1.0001 * band_hz[1]
        )

    def transform(self, segments: Floats) -> Floats:
        """Return the Fourier transforms of segments, with their far ends tapered."""
        ramp = np.minimum(1, (1 - np.abs(np.linspace(-1, 1, 3 * self.window))) / (2 * _EDGE_SHARE))
        return scipy.fft.rfft(segments * np.sin(np.pi / 2 * ramp) ** 2)

    def power(self, windows: Floats) -> Floats:
        """Return the multitaper spectra of windows."""
        return multitaper_psd(windows, self.rate_hz, self.time_bandwidth)

    def velocity(self, transforms: Floats) -> Floats:
        """Return the S windows of transformed segments."""
        return scipy.fft.irfft(transforms, 3 * self.window)[..., self.middle]

    def analytic(self, transforms: Floats) -> Floats:
        """Return the analytic signals of whole segments (eq. 2)."""
        return 2 * scipy.fft.ifft(transforms, 3 * self.window)

    def loss(self, frequencies_hz: Floats, lengths_km: Floats) -> Floats:
        """Return the attenuation, held level above the band so that undoing it is safe."""
        return self.attenuation(np.minimum(frequencies_hz, self.band_hz[1]), lengths_km)


def impulsivity_and_amplitude(
    analysis: Analysis, segments: Floats, valid: Bools
) -> tuple[Floats, Floats]:
    """Return I (eq. 1) and A (eq. 2) in the plateau's band; NaN where too few samples are valid.

    The S window must be whole. Where up to half of the rest is missing, what is left stands for it.
    """
    gain = butterworth(analysis.segment_frequencies_hz, analysis.plateau_hz, zero_phase=True)
    signal = analysis.analytic(analysis.transform(segments) * gain)
    energy = signal.real**2 * valid
    inside = energy[..., analysis.middle].sum(axis=-1)
    share = (valid.sum(axis=-1) - analysis.window) / (2 * analysis.window)
    usable = valid[..., analysis.middle].all(axis=-1) & (share >= 0.5) & (inside > 0)
    background = inside + (energy.sum(axis=-1) - inside) / np.maximum(share, 0.5)
    amplitude = np.abs(signal[..., analysis.middle]).max(axis=-1)
    return inside / np.where(usable, background, np.nan), np.where(usable, amplitude, np.nan)


def plateau(analysis: Analysis, transforms: Floats) -> Floats:
    """Return the geometric mean of the displacement spectrum over the plateau, in m s (eq. 5)."""
    s = 2j * np.pi * analysis.segment_frequencies_hz
    integral = np.append(0, 1 / s[1:])
    power = analysis.power(analysis.velocity(transforms * integral))
    # A pulse of spectral level W has the one-sided power density 2 W^2 / duration.
    level = power[..., analysis.within(analysis.plateau_hz)] * analysis.window / analysis.rate_hz
    return np.exp(np.mean(np.log(np.maximum(level / 2, 1e-300)), axis=-1) / 2)


def peak_position(values: Floats) -> Floats:
    """Return where rows are largest, as an index refined by a parabola."""
    best = np.argmax(values, axis=-1)
    around = np.clip(best[:, None] + [-1, 0, 1], 0, values.shape[-1] - 1)
    before, top, after = np.take_along_axis(values, around, -1).T
    bend = 2 * top - before - after
    inside = (best > 0) & (best < values.shape[-1] - 1) & (bend > 0)
    return best + (after - before) / np.where(inside, 2 * bend, np.inf)


def velocity_spectrum_maximum(analysis: Analysis, power: Floats) -> Floats:
    """Return the frequency in the band at which velocity spectra peak: the MVS corner."""
    band = analysis.within(analysis.band_hz)
    return np.interp(
        peak_position(power[:, band]), np.arange(band.sum()), analysis.frequencies_hz[band]
    )


def mean_instantaneous_frequency(analysis: Analysis, transforms: Floats) -> Floats:
    """Return the mean over the S window of the smoothed instantaneous frequency: the MIF corner."""
    signal = analysis.analytic(transforms)
    width = round(_SMOOTHING_PERIODS * analysis.rate_hz / analysis.band_hz[0]) | 1
    # Smoothing the turn from sample to sample as a phasor needs no unwrapping.
    turns = uniform_filter1d(signal[:, 1:] * signal[:, :-1].conj(), width)
    return np.mean(np.angle(turns[:, analysis.middle]), axis=-1) * analysis.rate_hz / (2 * np.pi)


def noise_power(analysis: Analysis, windows: Floats, valid: Bools) -> Floats:
    """Return the mean spectrum of the quiet windows [channel, window, sample]; 0 if none is whole.

    In a burst, most of the windows may hold earlier events, so a median would not do.
    """
    power = analysis.power(windows)
    total = np.where(valid.all(axis=-1), power.sum(axis=-1), np.inf)
    quiet = np.isfinite(total) & (total <= _QUIET_RATIO * total.min(axis=1, keepdims=True))
    return np.sum(power * quiet[..., None], axis=1) / np.maximum(quiet.sum(axis=1), 1)[:, None]


def measure(analysis: Analysis, segments: Floats, noise: Floats, lengths_km: Floats) -> Arrays:
    """Return each channel's plateau, corners and velocity spectra, with attenuation undone."""
    transforms = analysis.transform(segments)
    transforms /= analysis.loss(analysis.segment_frequencies_hz, lengths_km)
    power = analysis.power(analysis.velocity(transforms))
    noise = noise / analysis.loss(analysis.frequencies_hz, lengths_km) ** 2
    return {
        "plateau": plateau(analysis, transforms),
        "corner_mvs_hz": velocity_spectrum_maximum(analysis, power),
        "corner_mif_hz": mean_instantaneous_frequency(analysis, transforms),
        # As amplitudes, because the squares of small ones lie outside float32.
        "spectrum": np.sqrt(power).astype(np.float32),
        "noise": np.sqrt(noise).astype(np.float32),
    }
