"""Beach balls of general moment tensors, on the lower hemisphere in equal area."""

from typing import Any

import numpy as np
from contourpy import contour_generator
from matplotlib.collections import LineCollection, PathCollection
from matplotlib.path import Path

from mpiapp.base.arrays import Floats
from mpiapp.earth.mechanism import as_matrix

_RADIUS, _AZIMUTH = np.meshgrid(np.linspace(0, 1, 24), np.linspace(0, 2 * np.pi, 73))
_EAST, _NORTH = _RADIUS * np.sin(_AZIMUTH), _RADIUS * np.cos(_AZIMUTH)
_STRETCH = np.sqrt(2 - _RADIUS**2)
_RAYS = np.stack([_NORTH * _STRETCH, _EAST * _STRETCH, 1 - _RADIUS**2], axis=-1)


def _radiation(tensor: Floats) -> Any:
    """Return the contours of P radiation over the unit disc."""
    amplitude = np.sum(_RAYS @ as_matrix(tensor) * _RAYS, axis=-1)
    return contour_generator(_EAST, _NORTH, amplitude, fill_type="OuterCode", line_type="Separate")


def compressions(tensor: Floats) -> Path:
    """Return the part of the unit disc where first motions are outwards."""
    return Path.make_compound_path(*map(Path, *_radiation(tensor).filled(0, np.inf)))


def draw_balls(axes: Any, x: Any, y: Any, tensors: Floats, color: Any, radius_pt: float) -> None:
    """Draw a beach ball at each place."""
    # A white disc, the compressions and the rim for each, so that later balls cover earlier ones.
    disc, colors = Path.unit_circle(), np.broadcast_to(color, len(tensors))
    balls = axes.scatter(np.repeat(x, 3), np.repeat(y, 3), radius_pt**2, linewidths=0.5, zorder=4)
    balls.set(
        paths=[path for tensor in tensors for path in (disc, compressions(tensor), disc)],
        facecolors=[face for color in colors for face in ("white", color, "none")],
        edgecolors=["none", "none", "black"] * len(tensors),
    )


def draw_large_ball(axes: Any, tensor: Floats, others: Floats, color: str) -> None:
    """Fill the axes with one beach ball, under the nodal lines of other tensors."""
    axes.add_collection(PathCollection([compressions(tensor)], facecolors=color, linewidths=0))
    lines = [line for other in others for line in _radiation(other).lines(0)]
    axes.add_collection(LineCollection(lines, colors="0.3", linewidths=0.4, alpha=0.3))
    axes.plot(_EAST[:, -1], _NORTH[:, -1], "k", linewidth=0.8)
    axes.set(aspect="equal", xlim=(-1.05, 1.05), ylim=(-1.05, 1.05))
    axes.set_axis_off()
