"""A 1-D Earth model."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from mpiapp.base.arrays import Floats

Phase = Literal["P", "S"]


@dataclass(frozen=True)
class VelocityModel:
    """Values at depths below sea level, joined by gradients; a repeated depth is a discontinuity.

    The first value continues upwards and the last downwards.
    """

    depth_km: Floats
    vp_km_s: Floats
    vs_km_s: Floats
    density_g_cm3: Floats
    qp: Floats | None = None
    qs: Floats | None = None

    @classmethod
    def uniform(cls, vp_km_s: float, vs_km_s: float, density_g_cm3: float = 2.7) -> "VelocityModel":
        """Return a half-space."""
        return cls(*(np.array([value], float) for value in (0, vp_km_s, vs_km_s, density_g_cm3)))

    def at(self, values: Floats, depth_km: Any) -> Floats:
        """Return one of the model's columns at some depths; on a discontinuity, the lower side."""
        return np.interp(depth_km, self.depth_km, values)

    def speed_km_s(self, phase: Phase, depth_km: Any) -> Floats:
        """Return the speed of P or S at some depths."""
        return self.at(self.vp_km_s if phase == "P" else self.vs_km_s, depth_km)


def density_from_vp(vp_km_s: Floats) -> Floats:
    """Return density in g/cm3 on the Nafe-Drake curve, in the polynomial of Brocher (2005)."""
    return np.polyval([0.000106, -0.0043, 0.0671, -0.4721, 1.6612, 0], np.clip(vp_km_s, 1.5, 8.5))
