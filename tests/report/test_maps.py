"""Coasts and scale bars, read from the pixels of drawn maps."""

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_rgb
from pyproj import Geod
from scipy.ndimage import find_objects, label

from mpiapp.workflow.map_layers import SEA_COLOR
from mpiapp.workflow.plotting import map_axes, new_figure


def drawn(longitude, latitude, half_deg):
    """Return the axes of a map about a place, and its pixels [y, x, colour] from the bottom."""
    figure, axes = new_figure()
    map_axes(axes, latitude)
    # The data come after the call, as in several of the report's figures.
    axes.plot(longitude + half_deg * np.r_[-1, 1], latitude + half_deg * np.r_[-1, 1], alpha=0)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return axes, np.asarray(canvas.buffer_rgba())[::-1, :, :3] / 255


@pytest.mark.parametrize(
    ("land", "water"),
    [
        pytest.param((-99.50, 17.55), (-100.0, 16.5), id="Chilpancingo and the Pacific"),
        pytest.param((236.3, 47.8), (236.2, 48.25), id="the Olympics, counted from 0 to 360"),
        pytest.param((178.0, -17.8), (181.0, -17.6), id="Viti Levu and the sea past 180"),
        pytest.param((-180.0, 67.0), (-179.0, 69.7), id="Chukotka, on the seam"),
        pytest.param((135.77, 35.01), (136.1, 35.3), id="Kyoto and Lake Biwa"),
        pytest.param((0.0, -73.0), (0.0, -68.0), id="Antarctica, on its seam"),
    ],
)
def test_land_is_white_and_water_tinted(land, water):
    axes, pixels = drawn(*np.mean([land, water], axis=0), np.abs(np.subtract(land, water)).max())
    for place, color in ((land, "white"), (water, SEA_COLOR)):
        x, y = axes.transData.transform(place).astype(int)
        assert np.abs(pixels[y - 2 : y + 3, x - 2 : x + 3] - to_rgb(color)).max() < 0.04


@pytest.mark.parametrize(
    ("latitude", "half_deg", "bar_km"), [(0, 0.5, 50), (60, 1, 100), (-78, 0.002, 0.2)]
)
def test_the_scale_bar_has_a_round_length_on_the_ellipsoid(latitude, half_deg, bar_km):
    axes, pixels = drawn(-25.0, latitude, half_deg)
    left, bottom, right, top = axes.bbox.extents.astype(int)
    assert np.ptp(axes.get_ylim()) < 3 * half_deg, "the coasts must not widen the map"
    dark = pixels[bottom + 3 : top - 3, left + 3 : right - 3].max(axis=-1) < 0.4
    width = max(box[1].stop - box[1].start for box in find_objects(label(dark)[0]))
    degrees = width / axes.bbox.width * np.ptp(axes.get_xlim())
    metres = Geod(ellps="WGS84").inv(0, latitude, degrees, latitude)[2]
    assert metres / 1000 == pytest.approx(bar_km, rel=0.03)
