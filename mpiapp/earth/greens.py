"""Green's functions of flat layers by discrete wavenumbers (Bouchon 1981), through pygrt-kit.

They hold ground velocity in m/s at the surface for a step of 1 N m in moment at time zero. Read
as metres, the same samples are the displacement for a moment of 1 N m s at one instant.
"""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy.fft

from mpiapp.base.arrays import Floats
from mpiapp.base.errors import InputError
from mpiapp.earth.layers import Layers, run_grt
from mpiapp.earth.mechanism import as_matrix
from mpiapp.kernels.threads import thread_count

FUNDAMENTALS = ("EXZ", "EXR", "DDZ", "DDR", "DSZ", "DSR", "DST", "SSZ", "SSR", "SST")
"""Explosion, 45-degree dip slip, vertical dip slip and strike slip, on Z (up), R and T."""
FLAT_SHARE = 0.4
"""The spectra are exact up to this share of the sampling rate, and fade out above it."""

_METRES_PER_NM = 1e-15  # pygrt gives centimetres for 1e20 dyne cm
_DAMPING = 1.5  # what arrives a whole window late wraps round, exp(-pi * this) times as large
_GUARD_SAMPLES = 24
_SHALLOWEST_KM = 0.1
_SAC_HEADER_WORDS = 158
_SAC_BEGIN_WORD = 5


@dataclass(frozen=True)
class Sampling:
    """The samples to compute. The time taken grows as the square of their count."""

    rate_hz: float
    count: int
    lead_s: float = 0.0
    """How long before the origin, or before P, the first sample lies; rounded to a sample."""
    from_p: bool = False
    """Start each distance at its own first P arrival, which saves the empty samples before it."""


@dataclass(frozen=True)
class Greens:
    """The fundamental responses along some paths, each from one depth to one distance."""

    rate_hz: float
    start_s: Floats
    """[path]: the time of the first sample after the origin."""
    traces: Floats
    """[path, fundamental, sample], float32."""

    def __getitem__(self, paths: Any) -> "Greens":
        """Return the paths chosen by a slice, a mask or an array of indices."""
        return Greens(self.rate_hz, self.start_s[paths], self.traces[paths])

    def zrt(self, tensor_nm: Any, azimuth_deg: Any) -> Floats:
        """Return velocity [path, ZRT, sample] for a tensor [6] or tensors [path, 6].

        The azimuth is that of the station from the source. T is 90 degrees clockwise from R.
        """
        return _radiation(tensor_nm, azimuth_deg) @ self.traces

    def zne(self, tensor_nm: Any, azimuth_deg: Any, back_azimuth_deg: Any = None) -> Floats:
        """Return velocity [path, ZNE, sample]. Without a back azimuth the Earth is flat."""
        outward = azimuth_deg if back_azimuth_deg is None else np.add(back_azimuth_deg, 180)
        cos, sin = np.cos(np.radians(outward))[..., None], np.sin(np.radians(outward))[..., None]
        up, radial, transverse = np.moveaxis(self.zrt(tensor_nm, azimuth_deg), -2, 0)
        north, east = radial * cos - transverse * sin, radial * sin + transverse * cos
        return np.stack([up, north, east], axis=-2)


def compute_greens(
    layers: Layers, depth_km: float, distances_km: Any, sampling: Sampling
) -> Greens:
    """Return the responses to a source at one depth below sea level, at some distances."""
    below_surface_km = require_buried(layers, depth_km)
    distances, order = np.unique(np.round(distances_km, 4), return_inverse=True)
    rate_hz = sampling.rate_hz
    # Ringing ahead of an arrival wraps to the window's end, where undoing the damping inflates it.
    count = 2 * ((sampling.count + 2 * _GUARD_SAMPLES + 1) // 2)
    start_s = -(round(sampling.lead_s * rate_hz) + _GUARD_SAMPLES) / rate_hz
    reach_km = max(distances[-1], 1e-3)
    latest_p_s = np.hypot(reach_km, below_surface_km) / _mean_vp_km_s(layers, depth_km)
    end_s = start_s + count / rate_hz + (latest_p_s if sampling.from_p else 0)
    # The method repeats the source on rings: the nearest must be out of earshot. A sum over few
    # wavenumbers also errs at long periods, by the square of the depth over the ring's radius.
    ring_km = max(1.1 * (reach_km + layers.vp_km_s.max() * end_s), 12 * below_surface_km)
    with _at_frequency(layers, rate_hz / 2).model_file() as model:
        np.savetxt(model.parent / "distances", distances, fmt="%.4f")
        arguments = [
            "greenfn",
            f"-M{model.name}",
            f"-D{below_surface_km:.6f}/0",
            f"-N{count}/{1 / rate_hz:.15g}+w{_DAMPING}+a+f",
            "-Rdistances",
            f"-L{ring_km / reach_km:.6f}",
            f"-E{'p' if sampling.from_p else ''}{start_s:.15g}",
            f"-P{thread_count()}",
            "-Oout",
            "-Ges",
            "-s",
        ]
        run_grt(arguments, model.parent)
        begins_s, damped = _read_output(model.parent / "out")
    begins_s = np.round(begins_s * rate_hz) / rate_hz
    kept = slice(_GUARD_SAMPLES, _GUARD_SAMPLES + sampling.count)
    traces = _undamped(damped, begins_s, rate_hz)[..., kept] * _METRES_PER_NM
    return Greens(rate_hz, begins_s + _GUARD_SAMPLES / rate_hz, traces.astype(np.float32))[order]


def require_buried(layers: Layers, depth_km: float) -> float:
    """Return a source's depth under the layers' surface, and refuse one that is not under it."""
    if not depth_km >= layers.surface_km + _SHALLOWEST_KM:
        raise InputError(
            f"a source at a depth of {depth_km:g} km is not below the model's surface at "
            f"{layers.surface_km:g} km: depth is positive down"
        )
    return depth_km - layers.surface_km


def _mean_vp_km_s(layers: Layers, depth_km: float) -> float:
    crossed_km = np.diff(np.minimum([*layers.top_km, np.inf], depth_km))
    return float(crossed_km.sum() / np.sum(crossed_km / layers.vp_km_s))


def _at_frequency(layers: Layers, frequency_hz: float) -> Layers:
    """Models give their speeds at 1 Hz, and pygrt wants those at its highest frequency."""
    dispersion = np.log(frequency_hz) / np.pi
    return replace(
        layers,
        vp_km_s=layers.vp_km_s * (1 + dispersion / layers.qp),
        vs_km_s=layers.vs_km_s * (1 + dispersion / layers.qs),
    )


def _read_output(folder: Path) -> tuple[Floats, Floats]:
    """Return the start times [distance] and samples [distance, fundamental, sample]."""
    paths = sorted(folder.glob("*_*"), key=lambda path: float(path.name.rpartition("_")[2]))
    words = np.array(
        [[np.fromfile(path / f"{name}.sac", "f4") for name in FUNDAMENTALS] for path in paths]
    )
    return words[:, 0, _SAC_BEGIN_WORD].astype(float), words[..., _SAC_HEADER_WORDS:].astype(float)


def _undamped(damped: Floats, begins_s: Floats, rate_hz: float) -> Floats:
    """Fade the spectrum out below Nyquist, so that it does not ring, then undo the damping."""
    count = damped.shape[-1]
    decay_per_s = _DAMPING * np.pi * rate_hz / count
    frequencies = np.fft.rfftfreq(count, 1 / rate_hz)
    fade = np.clip((frequencies / rate_hz - FLAT_SHARE) / (0.5 - FLAT_SHARE), 0, 1)
    response = np.cos(np.pi / 2 * fade) ** 2
    times_s = begins_s[:, None, None] + np.arange(count) / rate_hz
    return scipy.fft.irfft(scipy.fft.rfft(damped) * response) * np.exp(decay_per_s * times_s)


def _radiation(tensor_nm: Any, azimuth_deg: Any) -> Floats:
    """Return the weights [..., ZRT, fundamental] of a tensor seen from an azimuth."""
    matrix, azimuth = as_matrix(tensor_nm), np.radians(azimuth_deg)
    (nn, ne, nd), (_, ee, ed), (_, _, dd) = np.moveaxis(matrix, (-2, -1), (0, 1))
    cos, sin, cos2, sin2 = (f(n * azimuth) for n in (1, 2) for f in (np.cos, np.sin))
    in_plane = {
        "EX": (nn + ee + dd) / 3,
        "DD": (2 * dd - nn - ee) / 6,
        "DS": -nd * cos - ed * sin,
        "SS": (nn - ee) / 2 * cos2 + ne * sin2,
    }
    across = {"DS": nd * sin - ed * cos, "SS": ne * cos2 - (nn - ee) / 2 * sin2}
    weights = np.zeros((*np.shape(across["DS"]), 3, len(FUNDAMENTALS)))
    for column, name in enumerate(FUNDAMENTALS):
        terms = across if name[2] == "T" else in_plane
        weights[..., "ZRT".index(name[2]), column] = terms[name[:2]]
    return weights
