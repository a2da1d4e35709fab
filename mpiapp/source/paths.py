"""The paths from families to stations, and the synthetic segments along them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mpiapp.base.arrays import Floats, Ints
from mpiapp.earth.geometry import geodesics_between
from mpiapp.earth.greens import Greens, Sampling
from mpiapp.earth.layers import Layers
from mpiapp.earth.traveltimes import TravelTimes, point_times
from mpiapp.earth.velocity import VelocityModel
from mpiapp.source.spectra import Analysis

_MARGIN_PERIODS = 2.0
_COUNT_STEP = 32
_OFF_INTERFACE_KM = 0.01


@dataclass(frozen=True)
class Paths:
    """Arrays [family, station], but for `depth_km`, which is [family]."""

    depth_km: Floats
    distance_km: Floats
    length_km: Floats
    azimuth_deg: Floats
    back_azimuth_deg: Floats
    p_s: Floats
    s_s: Floats

    @classmethod
    def between(
        cls, families: pd.DataFrame, stations: pd.DataFrame, model: VelocityModel
    ) -> "Paths":
        """Return the paths between two tables with latitude, longitude and depth_km."""
        distance_km, azimuth, back = geodesics_between(families, stations)
        depth_km = families["depth_km"].to_numpy(float)
        length_km = np.hypot(distance_km, depth_km[:, None] - stations["depth_km"].to_numpy())
        p_s, s_s = (point_times(model, phase, families, stations) for phase in ("P", "S"))
        return cls(depth_km, distance_km, length_km, azimuth, back, p_s, s_s)


def onto_lattice(
    layers: Layers, depths_km: Floats, distances_km: Floats, step: float
) -> tuple[Floats, Floats]:
    """Round paths so that depth and length change by at most the share `step` / 2 each.

    A source stays in its layer, whose rigidity sets the amplitude.
    """
    below_km = np.exp(step * np.round(np.log(depths_km - layers.surface_km) / step))
    tops_km = layers.at(layers.top_km, depths_km)
    bottoms_km = layers.at(np.append(layers.top_km[1:], np.inf), depths_km)
    off_km = np.minimum(_OFF_INTERFACE_KM, (bottoms_km - tops_km) / 2)
    rounded_km = np.clip(below_km + layers.surface_km, tops_km + off_km, bottoms_km - off_km)
    spread = step * np.round(np.arcsinh(distances_km / below_km) / step)
    return np.round(rounded_km, 4), np.round(below_km * np.sinh(spread), 3)


@dataclass(frozen=True)
class Lattice:
    """The Green's functions that some paths need."""

    row: Ints
    """[family, station]: the entry of the arrays below that serves a path; -1 if none is needed."""
    depth_km: Floats
    distance_km: Floats
    length_km: Floats
    s_s: Floats
    sampling: Sampling

    @classmethod
    def serving(
        cls,
        paths: Paths,
        used: tuple[Ints, Ints],
        model: VelocityModel,
        layers: Layers,
        analysis: Analysis,
        step: float,
    ) -> "Lattice":
        """Return the lattice for the paths of the (family, station) pairs in `used`."""
        rounded = onto_lattice(layers, paths.depth_km[used[0]], paths.distance_km[used], step)
        nodes, inverse = np.unique(np.stack(rounded, 1), axis=0, return_inverse=True)
        row = np.full(paths.distance_km.shape, -1)
        row[used] = inverse.reshape(-1)
        depth_km, distance_km = nodes.T
        p_s, s_s = (
            TravelTimes(model, phase, layers.surface_km, depth_km, distance_km.max())(
                distance_km[:, None], depth_km
            )[:, 0]
            for phase in ("P", "S")
        )
        margin_s = _MARGIN_PERIODS / analysis.band_hz[0]
        after_p_s = np.max(s_s - p_s) - analysis.before_s_wave_s + margin_s
        count = (margin_s / 2 + after_p_s) * analysis.rate_hz + analysis.window
        # In steps, so that one more event seldom outdates the kept Green's functions.
        count = _COUNT_STEP * int(np.ceil(count / _COUNT_STEP))
        sampling = Sampling(analysis.rate_hz, count, margin_s / 2, from_p=True)
        length_km = np.hypot(distance_km, depth_km - layers.surface_km)
        return cls(row, depth_km, distance_km, length_km, s_s, sampling)


@dataclass(frozen=True)
class Synthetics:
    """The motion that a step of 1 N m gives along each path, without the path's attenuation."""

    analysis: Analysis
    paths: Paths
    lattice: Lattice
    greens: Greens
    tensor: Floats
    kappas_s: Floats | None = None
    """Each station's own attenuation. It goes in here, so a change reads no record again."""

    def site_loss(self, frequencies_hz: Floats, channel: Ints) -> Floats:
        """Return the amplitude [channel, frequency] that the stations' own attenuation leaves."""
        kappas_s = np.zeros(channel.size) if self.kappas_s is None else self.kappas_s[channel // 3]
        within_hz = np.minimum(frequencies_hz, self.analysis.band_hz[1])
        return np.exp(-np.pi * kappas_s[:, None] * within_hz)

    def transforms(self, family: Ints, channel: Ints) -> Floats:
        """Return band-passed segments, transformed; a channel is 3 x station + component."""
        analysis, path = self.analysis, (family, channel // 3)
        row = self.lattice.row[path]
        greens = self.greens[row]
        motion = greens.zne(
            self.tensor, self.paths.azimuth_deg[path], self.paths.back_azimuth_deg[path]
        )[np.arange(row.size), channel % 3]
        # Fade out the last period, which lies beyond the window.
        to_end = np.arange(motion.shape[-1])[::-1] * analysis.band_hz[0] / analysis.rate_hz
        motion *= np.sin(np.pi / 2 * np.minimum(to_end, 1)) ** 2
        motion *= (self.lattice.length_km[row] / self.paths.length_km[path])[:, None]
        start_s = self.lattice.s_s[row] - analysis.segment_lead_s - greens.start_s
        first = np.round(start_s * analysis.rate_hz).astype(int)
        samples = np.clip(first[:, None] + np.arange(3 * analysis.window), -1, motion.shape[-1] - 1)
        # The last sample is zero, and stands for those before and after the trace.
        segments = np.take_along_axis(motion, samples, -1)
        loss = self.site_loss(analysis.segment_frequencies_hz, channel)
        return analysis.transform(segments) * analysis.band_pass * loss
