"""A TREP-like locator: the place and rake that explain energies and particle motion.

Cruz-Atienza et al. (2015) name the three terms of the cost, as Maury et al. (2016) report. Their
form, their weights and the ray model here are ours.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.ndimage import median_filter
from scipy.optimize import least_squares

from mpiapp.base.arrays import Bools, Floats, Ints
from mpiapp.earth.mechanism import as_matrix, double_couple
from mpiapp.signal.statistics import known_median
from mpiapp.tremor.location import Location, within_box
from mpiapp.tremor.rays import RayTable

_RAKES_DEG = np.arange(0.0, 180.0, 15.0)
_NODES_ACROSS = 20
_NEIGHBOURS = 3
_STARTS = 3
_SCATTERED = 0.4
_SCATTERED_LIMITS = (0.02, 0.95)
# The mean square of the S radiation pattern over the sphere.
_MEAN_RADIATION = 0.4
_NED_TO_ENU = np.array([[0.0, 1, 0], [1, 0, 0], [0, 0, -1]])


def products(motion: Floats) -> Floats:
    """Return ZZ, NN, EE and NE [4, sample] of motion [ZNE, sample]."""
    motion = motion.astype(float)
    return motion[[0, 1, 2, 1]] * motion[[0, 1, 2, 2]]


def trigger_level(energies: Floats, width: int, gains_removed: bool) -> Floats:
    """Return the network's amplitude above the day's median, as a share of that median.

    After Husker et al. (2010): remove site gains, median-filter the amplitude, subtract the day's
    median and average. Where gains are unknown, the median of a channel of energies
    [station, component, sample] stands for its gain.
    """
    amplitudes = np.sqrt(np.abs(energies.reshape(-1, energies.shape[-1])))
    rise, level = np.zeros((2, amplitudes.shape[1]))
    for amplitude, median in zip(amplitudes, known_median(amplitudes), strict=True):
        if median > 0:
            known = ~np.isnan(amplitude)
            gain = 1.0 if gains_removed else median
            smooth = median_filter(np.where(known, amplitude, median), width)
            rise += known * (smooth - median) / gain
            level += known * median / gain
    return rise / np.where(level > 0, level, np.inf)


@dataclass(frozen=True)
class Radiator:
    """S waves from slip on a fault of known strike and dip, part direct and part scattered."""

    volume: RayTable
    strike_deg: float
    dip_deg: float
    decay_per_s: float
    """2 pi f / Q."""
    surface_vs_km_s: Floats
    """At each station."""

    def predict(self, points_km: Floats, rake_deg: Floats, scattered: Floats) -> Floats:
        """Return ZZ, NN, EE and NE [source, station, 4], but for a common factor."""
        times_s, gradients = self.volume.trace(points_km)
        # Rays leave against the gradient of their time. The axes are east, north and up.
        ray = gradients * [-1, -1, 1] / (np.linalg.norm(gradients, axis=-1, keepdims=True) + 1e-30)
        azimuth = np.arctan2(ray[..., 0], ray[..., 1])
        east, north, flat = np.sin(azimuth), np.cos(azimuth), np.hypot(ray[..., 0], ray[..., 1])
        tensor = as_matrix(double_couple(self.strike_deg, self.dip_deg, rake_deg))
        force = ray @ (_NED_TO_ENU @ tensor @ _NED_TO_ENU)
        sh = force[..., 0] * north - force[..., 1] * east
        sv = (force[..., 0] * east + force[..., 1] * north) * ray[..., 2] - force[..., 2] * flat
        sine = np.minimum(np.hypot(gradients[..., 0], gradients[..., 1]) * self.surface_vs_km_s, 1)
        radial = sv * np.sqrt(1 - sine**2)
        z, n, e = sv * sine, radial * north - sh * east, radial * east + sh * north
        direct = np.stack([z * z, n * n, e * e, n * e], -1) / _MEAN_RADIATION
        share = scattered[:, None, None]
        loss = np.exp(-self.decay_per_s * times_s) / self.volume.distances_km(points_km) ** 2
        return ((1 - share) * direct + share / 3 * np.array([1, 1, 1, 0])) * loss[..., None]

    @cached_property
    def coarse(self) -> tuple[Floats, Floats]:
        """Trial sources [trial, (east, north, depth, rake, scattered)] and their features."""
        nodes = self.volume.nodes_km
        stride = -(-max(nodes.shape[:2]) // _NODES_ACROSS)
        points = nodes[::stride, ::stride].reshape(-1, 3)
        trials = [
            np.c_[points, np.tile([rake, _SCATTERED], (len(points), 1))] for rake in _RAKES_DEG
        ]
        features = [self.features(trial).astype(np.float32) for trial in trials]
        return np.concatenate(trials), np.concatenate(features)

    def features(self, sources: Floats) -> Floats:
        """Return what is compared [source, station, 5], for sources laid out as in `coarse`."""
        return _features(self.predict(sources[:, :3], sources[:, 3], sources[:, 4]))


def locate_by_polarization(
    radiator: Radiator,
    signal: Floats,
    noise: Floats,
    site: Ints,
    weights: tuple[float, float, float],
    min_stations: int,
    start: Location | None = None,
) -> Location | None:
    """Return the source of a window's mean products [station, 4], with a rake from 0 to 180.

    Energy does not tell slip from its reverse, so the rake is given in the sense of a thrust.
    """
    volume, excess = radiator.volume, signal - noise
    with np.errstate(invalid="ignore", divide="ignore"):
        # The share of each channel's energy that is signal; below a third it is left out.
        trust = np.nan_to_num(excess[:, :3] / signal[:, :3])
        trust[trust < 1 / 3] = 0
        observed = np.nan_to_num(_features(excess), posinf=0, neginf=0)
    stations = np.unique(site[trust.any(1)]).size
    if stations < min_stations:
        return None
    operator = _misfit_operator(volume, trust, site, weights)

    def residuals(sources: Floats) -> Floats:
        return (radiator.features(sources) - observed).reshape(len(sources), -1) @ operator.T

    if start:
        starts = np.array([[*start.point_km, start.rake_deg, _SCATTERED]])
    else:
        trials, features = radiator.coarse
        differences = (features - observed.astype(np.float32)).reshape(len(trials), -1)
        costs = (differences @ (operator.T @ operator).astype(np.float32) * differences).sum(1)
        starts = trials[np.argsort(costs, kind="stable")[:_STARTS]]
    low = np.array([*volume.bounds_km[0] - 1e-6, -np.inf, _SCATTERED_LIMITS[0]])
    high = np.array([*volume.bounds_km[1] + 1e-6, np.inf, _SCATTERED_LIMITS[1]])
    nudges = 1e-3 * np.eye(5)

    def jacobian(source: Floats) -> Floats:
        moved = residuals(np.vstack([source, source + nudges]))
        return (moved[1:] - moved[0]).T / 1e-3

    fits = [
        least_squares(
            lambda x: residuals(x[None])[0], x0, jacobian, (low, high), x_scale="jac", ftol=1e-5
        )
        for x0 in starts
    ]
    best = min(fits, key=lambda fit: fit.cost)
    used = trust > 0
    facts = used.sum() - 1 + 2 * used[:, 1:].all(1).sum()
    variance = 2 * best.cost / max(facts - best.x.size, 1)
    prior = np.diag(1 / np.minimum(high - low, 1e3) ** 2)
    covariance = np.linalg.inv(best.jac.T @ best.jac / max(variance, 1e-6) + prior)
    predicted = radiator.features(best.x[None])[0]
    return Location(
        best.x[:3],
        within_box(volume, np.sqrt(covariance.diagonal()[:3])),
        float(np.corrcoef(observed[:, :3][used], predicted[:, :3][used])[0, 1]),
        trust / trust.sum(),
        0,
        stations,
        float(best.x[3] % 180),
    )


def _features(energies: Floats) -> Floats:
    """Return the log energies, and the horizontal polarization as a vector at twice its azimuth."""
    nn, ee, ne = energies[..., 1], energies[..., 2], energies[..., 3]
    pointing = np.stack([nn - ee, 2 * ne], -1) / (nn + ee)[..., None]
    return np.concatenate([np.log(energies[..., :3]), pointing], -1)


def _misfit_operator(
    volume: RayTable, trust: Floats, site: Ints, weights: tuple[float, float, float]
) -> Floats:
    """Return the matrix that turns differences of features [station x 5] into residuals."""
    count = len(trust)
    pick = np.eye(5 * count).reshape(count, 5, -1)
    used: Bools = trust > 0
    # The source's size is unknown: it leaves with the weighted mean.
    mean = np.average(pick[:, :3][used], axis=0, weights=trust[used] ** 2)
    rows = [weights[0] * trust[used][:, None] * (pick[:, :3][used] - mean)]
    places = volume.stations_km[:, :2]
    apart_km = np.linalg.norm(places[:, None] - places, axis=-1)
    apart_km[(site[:, None] == site) | ~used.any(1)] = np.inf
    for other in np.argsort(apart_km, axis=1, kind="stable")[:, :_NEIGHBOURS].T:
        both = np.minimum(trust, trust[other]) * (site != site[other])[:, None]
        change = (pick[:, :3] - pick[other, :3]) * both[..., None]
        rows.append(weights[1] / np.sqrt(_NEIGHBOURS) * change[both > 0])
    level = trust[:, 1:].min(1)
    pointing = (pick[:, 3:] * level[:, None, None])[level > 0]
    rows.append(weights[2] * pointing.reshape(-1, 5 * count))
    return np.concatenate(rows)
