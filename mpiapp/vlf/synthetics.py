"""Band-passed waveforms of the five deviatoric tensors, for any source and station."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy.fft
from scipy.interpolate import make_interp_spline
from scipy.ndimage import convolve1d

from mpiapp.base.arrays import Floats
from mpiapp.earth.geometry import geodesic
from mpiapp.earth.greens import Greens, Sampling
from mpiapp.signal import filters
from mpiapp.vlf.weights import Layout

BASIS = np.array(
    [
        [2 / np.sqrt(3), -1 / np.sqrt(3), -1 / np.sqrt(3), 0, 0, 0],
        [0, 1, -1, 0, 0, 0],
        [0, 0, 0, 1, 0, 0],
        [0, 0, 0, 0, 1, 0],
        [0, 0, 0, 0, 0, 1],
    ]
)
"""Five orthogonal tensors of 1 N m without a volume change, as mrr to mtp."""

# The cost of Green's functions grows as the square of their samples: compute few.
_UPSAMPLING = 4
_LEAD_SAMPLES = 16
_STEPS_PER_WAVELENGTH = 12
_SURFACE_WAVE_KM_S = 3.0


def distance_lattice(layout: Layout, reach_km: float) -> Floats:
    """Return distances up to `reach_km` between which waveforms can be interpolated."""
    step_km = _SURFACE_WAVE_KM_S / layout.band_hz[1] / _STEPS_PER_WAVELENGTH
    # Above a shallow source the near field changes faster than the waves do.
    near = [0.02, 0.2, 0.4, 0.7, 1, 1.5, 2, 2.5]
    return step_km * np.array([*near, *np.arange(3, reach_km / step_km + 2)])


def sampling(layout: Layout) -> Sampling:
    """Return the samples of Green's functions that a layout needs, with room for a taper."""
    rate_hz = layout.rate_hz / _UPSAMPLING
    count = _LEAD_SAMPLES + layout.stop // _UPSAMPLING + 1 + _taper_samples(layout)
    return Sampling(rate_hz, count, _LEAD_SAMPLES / rate_hz)


def _taper_samples(layout: Layout) -> int:
    return round(2 * layout.rate_hz / _UPSAMPLING / layout.band_hz[0])


def pulse_taps(shape: str, duration_s: float, rate_hz: float) -> Floats:
    """Return the share of the moment released in each sample, centred on the middle one."""
    width = max(duration_s * rate_hz, 1e-6)
    half = int(np.ceil(width / 2 - 0.5))
    x = np.clip(np.arange(-half - 0.5, half + 1) / width + 0.5, 0, 1)
    released = {
        "boxcar": x,
        "triangle": np.where(x < 0.5, 2 * x**2, 1 - 2 * (1 - x) ** 2),
        "hann": x - np.sin(2 * np.pi * x) / (2 * np.pi),
    }
    return np.diff(released[shape])


@dataclass
class Synthetics:
    """g_ij of Maury et al. (2016), eq. 2, on the signal's samples and `margin` more each side."""

    layout: Layout
    margin: int
    pulse: str
    splines: dict[float, Any]
    """By depth: the fundamental responses as a function of distance."""

    @classmethod
    def from_greens(
        cls,
        greens: Greens,
        depths_km: Floats,
        lattice_km: Floats,
        layout: Layout,
        margin: int,
        pulse: str,
    ) -> "Synthetics":
        """Filter paths that run over the depths, and within each depth over the lattice."""
        count = greens.traces.shape[-1]
        taper = np.sin(np.pi / 2 * np.minimum(np.arange(count, 0, -1) / _taper_samples(layout), 1))
        spare = filters.reach_s(layout.band_hz) * greens.rate_hz + 2 * margin / _UPSAMPLING
        length = scipy.fft.next_fast_len(count + round(spare), real=True)
        response = _UPSAMPLING * filters.butterworth(
            np.fft.rfftfreq(length, 1 / greens.rate_hz), layout.band_hz, zero_phase=True
        )
        # What the filter spreads before the first sample lies at the end of the transform.
        kept = np.arange(layout.signal_start - margin, layout.stop + margin)
        kept += _UPSAMPLING * _LEAD_SAMPLES
        by_depth = greens.traces.reshape(len(depths_km), len(lattice_km), -1, count)
        splines = {}
        for depth_km, traces in zip(depths_km, by_depth, strict=True):
            spectra = scipy.fft.rfft(traces * taper**2, length) * response
            filtered = scipy.fft.irfft(spectra, _UPSAMPLING * length)[..., kept]
            splines[float(depth_km)] = make_interp_spline(lattice_km, filtered)
        return cls(layout, margin, pulse, splines)

    def of_step(
        self, latitude: Any, longitude: Any, depth_km: float, stations: pd.DataFrame
    ) -> Floats:
        """Return velocity [..., station, ZNE, basis tensor, sample] for a step in moment."""
        km, azimuth, back_azimuth = geodesic(
            np.expand_dims(latitude, -1),
            np.expand_dims(longitude, -1),
            stations["latitude"],
            stations["longitude"],
        )
        paths = Greens(self.layout.rate_hz, np.zeros(km.size), self.splines[depth_km](km.ravel()))
        waves = paths.zne(BASIS[:, None], azimuth.ravel(), back_azimuth.ravel())
        return waves.transpose(1, 2, 0, 3).reshape(*km.shape, 3, len(BASIS), -1)

    def spread(self, waveforms: Floats, duration_s: float) -> Floats:
        """Return waveforms [..., sample] for the same moment released over a duration."""
        return convolve1d(waveforms, pulse_taps(self.pulse, duration_s, self.layout.rate_hz))
