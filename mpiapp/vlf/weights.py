"""Which samples and components enter an inversion, and with what weight.

Records are [station, ZNE, sample], with NaN in gaps.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mpiapp.base.arrays import Bools, Floats

_FASTEST_KM_S = 8.0
_SLOWEST_KM_S = 2.5
_LEAST_SHARE_OF_WINDOW = 0.6
_DEAD_RATIO = 30.0
MODEL_ERROR = 0.3
"""The share of a station's amplitude that a flat layered model misses."""


@dataclass(frozen=True)
class Layout:
    """The time axis of the records cut around a source: noise, then signal."""

    rate_hz: float
    band_hz: tuple[float, float]
    noise_s: float
    farthest_km: float

    def window_s(self, distance_km: Floats) -> tuple[Floats, Floats]:
        """Return when the band-passed waves begin and end at some hypocentral distances."""
        low, high = self.band_hz
        return distance_km / _FASTEST_KM_S - 1.5 / high, distance_km / _SLOWEST_KM_S + 1 / low

    @property
    def signal_start(self) -> int:
        """The first sample of the signal, counted from the source's time."""
        return int(np.floor(self.window_s(np.zeros(()))[0] * self.rate_hz))

    @property
    def start(self) -> int:
        """The first sample of the noise, counted likewise."""
        return self.signal_start - round(self.noise_s * self.rate_hz)

    @property
    def stop(self) -> int:
        """The sample after the last."""
        return int(np.ceil(self.window_s(np.array(self.farthest_km))[1] * self.rate_hz)) + 1

    @property
    def signal_times_s(self) -> Floats:
        """The times of the signal's samples."""
        return np.arange(self.signal_start, self.stop) / self.rate_hz

    def split(self, records: Floats) -> tuple[Floats, Floats]:
        """Return the noise and the signal of records that run from `start` to `stop`."""
        first = self.signal_start - self.start
        return records[..., :first], records[..., first:]

    def windows(self, distance_km: Floats) -> Bools:
        """Return [station, 1, sample]: the samples of the signal that each station uses."""
        begin, end = self.window_s(distance_km[:, None, None])
        return (self.signal_times_s >= begin) & (self.signal_times_s <= end)

    def independent_samples(self, samples: float) -> float:
        """Return the degrees of freedom in a number of band-passed samples."""
        return 2 * (self.band_hz[1] - self.band_hz[0]) * samples / self.rate_hz


def peak(records: Floats) -> Floats:
    """Return the largest absolute value of each record; NaN for one that is all gap."""
    return np.fmax.reduce(np.abs(records), axis=-1, initial=np.nan)


def noise_weights(noise: Floats, max_ratio: float) -> Floats:
    """Return W_j of Maury et al. (2016), eq. 2, from the noise levels [station, component].

    It is 0 for a component more than `max_ratio` times as noisy as the quietest. A dead one, far
    quieter than its kind at the other stations, is dropped first: it would reject all the rest.
    """
    alive = noise > pd.DataFrame(noise).median().to_numpy() / _DEAD_RATIO
    used = alive & (noise <= max_ratio * noise.min(initial=np.inf, where=alive))
    return np.divide(1, noise, out=np.zeros(noise.shape), where=used)


def with_model_error(noise: Floats, signal: Floats, distance_km: Floats, ratio: float) -> Floats:
    """Return the levels to weight by, from the peaks of noise (NaN if unknown) and of signal.

    The misfit of a strong event comes from the Earth model and scales with the signal, which
    falls as the root of distance. A station `ratio` times off that curve has a wrong gain: NaN.
    """
    noise = np.nan_to_num(noise)
    spreading = np.sqrt(np.maximum(distance_km, 30.0))[:, None]
    clear = np.sqrt(np.maximum(signal**2 - noise**2, 0))
    expected = np.nanmedian(peak(clear)[:, None] * spreading) / spreading
    too_strong = clear > ratio * np.maximum(expected, noise)
    too_weak = peak(signal)[:, None] < expected / ratio
    levels = np.hypot(noise, MODEL_ERROR * expected)
    return np.where(np.isnan(signal) | too_strong | too_weak, np.nan, levels)


def sample_weights(
    records: Floats, distance_km: Floats, layout: Layout, max_noise_ratio: float, strong: bool
) -> Floats:
    """Return the weight of each sample of the signal; `strong` allows for model error."""
    noise, signal = layout.split(records)
    windows = layout.windows(distance_km)
    recorded = windows & ~np.isnan(signal)
    whole = recorded.sum(axis=-1) >= _LEAST_SHARE_OF_WINDOW * windows.sum(axis=-1)
    if not whole.any():
        return np.zeros(signal.shape)
    needed = min(noise.shape[-1], 2 * layout.rate_hz / layout.band_hz[0])
    levels = np.where(whole & ((~np.isnan(noise)).sum(axis=-1) >= needed), peak(noise), np.nan)
    if strong:
        peaks = peak(np.where(recorded & whole[..., None], signal, np.nan))
        levels = with_model_error(levels, peaks, distance_km, max_noise_ratio)
    return noise_weights(levels, max_noise_ratio)[..., None] * recorded
