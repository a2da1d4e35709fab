"""Where the slip was, from the pattern and the size of the stations' offsets."""

from dataclasses import dataclass

import numpy as np

from mpiapp.base.arrays import Floats
from mpiapp.earth.geometry import LocalFrame
from mpiapp.geodesy.fault import AREA_PATCHES, Fault
from mpiapp.geodesy.offsets import OffsetNoise, fit_slip
from mpiapp.signal.statistics import MAD_TO_DEVIATION

_HUBER_DEVIATIONS = 2.0
_REWEIGHTINGS = 2
# Events grow rarer as this power of their moment: Gutenberg and Richter's b = 1.
_MOMENT_EXPONENT = 2 / 3
_LIKELIEST_PATCHES = 64


@dataclass(frozen=True)
class Sources:
    """Uniform slip on 1, 9 and 25 patches about each patch."""

    fault: Fault
    responses: Floats
    """Offsets for unit slip, [area, patch, station, component]."""
    area_km2: Floats
    """[area, patch]."""
    map_km: Floats
    """East + i north of each patch."""

    @classmethod
    def build(cls, fault: Fault, offsets: Floats) -> "Sources":
        """Sum the offsets [patch, station, component] of single patches."""
        areas = [fault.slip_areas(size) for size in AREA_PATCHES]
        responses = np.empty((len(areas), *offsets.shape), np.float32)
        for row, area in enumerate(areas):
            responses[row] = (area @ offsets.reshape(len(fault), -1)).reshape(offsets.shape)
        place = fault.patches.latitude, fault.patches.longitude
        east, north = LocalFrame.around(*place).to_km(*place)
        area_km2 = np.array([area @ fault.patches.area_km2 for area in areas])
        return cls(fault, responses, area_km2, east + 1j * north)

    def distances_km(self, patch: int) -> Floats:
        """Return the distance on the map from one patch to each."""
        return np.abs(self.map_km - self.map_km[patch])


def weigh_sources(
    sources: Sources, offset_mm: Floats, precision: Floats, noise: OffsetNoise
) -> tuple[Floats, Floats]:
    """Return the log posterior [area, patch], and how far each series is trusted (0 to 1).

    A large event far away moves all stations alike, as a common mode does; the prior on moment
    keeps it from being preferred. Huber's weights do the same for a station that moved alone.
    """
    responses = sources.responses.reshape(-1, *offset_mm.shape)
    base, used = precision[:, None] / noise.station_mm**2, precision > 0
    if not used.any():
        return np.zeros(sources.area_km2.shape), base
    trust, excess = np.ones(base.shape), 1.0
    for round_number in range(_REWEIGHTINGS + 1):
        slip, error = fit_slip(responses, offset_mm, base * trust, noise)
        ratio = np.maximum(slip / error, 0).astype(float)
        potency = np.maximum(slip, error) * sources.area_km2.ravel()
        posterior = (ratio / excess) ** 2 / 2 - _MOMENT_EXPONENT * np.log(potency)
        if round_number == _REWEIGHTINGS:
            break
        best = posterior.argmax()
        left = offset_mm - max(slip[best], 0) * responses[best]
        misfit = np.abs(left - np.median(left[used], axis=0)) * np.sqrt(base)
        # Real slip is no uniform square: what the best one leaves counts as noise.
        excess = max(MAD_TO_DEVIATION * float(np.median(misfit[used])), 1.0)
        trust = 1 / np.maximum(misfit / (_HUBER_DEVIATIONS * excess), 1)
    return posterior.reshape(sources.area_km2.shape), trust * used[:, None]


def central_patch(sources: Sources, posterior: Floats) -> int:
    """Return the patch whose expected distance from the source is least."""
    chance = _chance(posterior)
    likely = np.argsort(-chance, kind="stable")[:_LIKELIEST_PATCHES]
    return int(likely[(np.abs(sources.map_km[likely, None] - sources.map_km) @ chance).argmin()])


def location_error_km(sources: Sources, posterior: Floats, patch: int) -> float:
    """Return the root mean square distance of the source, anywhere in its patch, from a patch."""
    within_km2 = sources.fault.patches.area_km2[patch] / 6
    return float(np.sqrt(_chance(posterior) @ sources.distances_km(patch) ** 2 + within_km2))


def magnitude_spread(
    sources: Sources, posterior: Floats, slip_mm: Floats, error_mm: Floats, chosen: tuple[int, int]
) -> float:
    """Return the root mean square of what other places and areas would add to a magnitude."""
    potency = np.maximum(slip_mm, error_mm).reshape(posterior.shape) * sources.area_km2
    chance = np.exp(posterior - posterior.max())
    larger = np.log10(potency / potency[chosen]) / 1.5
    return float(np.sqrt(np.sum(chance * larger**2) / chance.sum()))


def _chance(posterior: Floats) -> Floats:
    chance = np.exp(posterior - posterior.max()).sum(axis=0)
    return chance / chance.sum()
