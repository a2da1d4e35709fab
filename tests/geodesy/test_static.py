"""Static offsets against Okada's published values, a closed form, and each other."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mpiapp.earth.geometry import LocalFrame
from mpiapp.earth.layers import Layers
from mpiapp.earth.static import PointSourceTable, Rectangles, half_space_offsets, layered_offsets
from mpiapp.earth.velocity import VelocityModel

FRAME = LocalFrame(0.0, 10.0)
UNIFORM = Layers.from_model(VelocityModel.uniform(6.0, 6.0 / np.sqrt(3)))


def rectangle(depth_km, strike, dip, rake, length_km=13.0, width_km=13.4, frame=FRAME):
    values = frame.latitude, frame.longitude, depth_km, strike, dip, rake, length_km, width_km
    return Rectangles(*(np.array([value], float) for value in values))


def in_layers(layers, patch, place, farthest_km):
    return layered_offsets(patch, *place, PointSourceTable.compute(layers, patch, farthest_km))[0]


@pytest.mark.parametrize(
    ("rake", "expected"), [(0, (-8.689e-3, -4.298e-3)), (90, (-4.682e-3, -3.527e-2))]
)
def test_half_space_gives_case_2_of_okada_1985(rake, expected):
    # His origin is the lower corner, at depth 4, of a 3 x 2 fault that strikes along x.
    dip = np.radians(70)
    patch = rectangle(4 - np.sin(dip), 90, 70, rake, 3, 2)
    place = FRAME.to_degrees(np.array([2 - 1.5]), np.array([3 - np.cos(dip)]))
    assert half_space_offsets(patch, *place)[0, 0] == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(
    "source",
    [(35, 290, 0, 80), (20, 290, 15, 90), (2.5, 10, 15, 100), (10, 140, 90, 0), (45, 200, 50, -60)],
)
def test_uniform_layers_match_cutde_within_one_percent(source):
    random = np.random.default_rng(1)
    km = np.geomspace(1, 500, 80) * np.exp(2j * np.pi * random.random(80))
    place, patch = FRAME.to_degrees(km.real, km.imag), rectangle(*source)
    exact = half_space_offsets(patch, *place)[0]
    error = np.hypot(*(in_layers(UNIFORM, patch, place, 520) - exact).T)
    size = np.hypot(*exact.T)
    # Against each station's own offset, but not one that lies on a node.
    worst = np.max(error / np.maximum(size, 0.001 * size.max()))
    print(f"{source}: {worst:.2%}")
    assert worst < 0.01


def test_a_soft_layer_gives_the_image_series_of_a_buried_screw_dislocation():
    """A long strike-slip fault in the half-space under a layer."""
    layer_km, top_km, bottom_km = 5.0, 8.0, 14.0
    model = VelocityModel(
        np.array([0, layer_km, layer_km]), *np.array([[3.5, 3.5, 6], [2, 2, 3.5], [2.2, 2.2, 2.8]])
    )
    soft, hard = 2.2 * 2**2, 2.8 * 3.5**2
    east_km = np.array([3.0, 8, 15, 30])
    images = np.arange(200)[:, None]
    angle = np.arctan(east_km / (top_km + 2 * images * layer_km))
    angle -= np.arctan(east_km / (bottom_km + 2 * images * layer_km))
    reflection = (soft - hard) / (soft + hard)
    expected = 2 * hard / (soft + hard) / np.pi * (reflection**images * angle).sum(axis=0)
    north_km = np.arange(-1000, 1001, 20.0)
    latitude, longitude = FRAME.to_degrees(0 * north_km, north_km)
    shape = [np.full(north_km.size, value) for value in (11.0, 0, 90, 0, 20, 6)]
    patches = Rectangles(latitude, longitude, *shape)
    table = PointSourceTable.compute(Layers.from_model(model), patches, 1050)
    offsets = layered_offsets(patches, *FRAME.to_degrees(east_km, 0 * east_km), table)
    assert offsets.sum(axis=0)[:, 1] == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize("dip", [0, 89.99, 90])
@pytest.mark.parametrize("strike", [0, 90, 180, 301])
def test_the_hanging_wall_moves_with_the_slip_and_edges_are_finite(strike, dip):
    patch = rectangle(5, strike, dip, 0, 10, 10)
    # Along strike and towards the dip: over the hanging wall, the centre, an edge and corners.
    local = np.array([2j, 0, 5, 5 + 5j, 5 - 5j, -5]) * np.exp(1j * np.radians(strike))
    offsets = half_space_offsets(patch, *FRAME.to_degrees(local.imag, local.real))[0]
    assert np.all(np.abs(offsets) < 1)
    assert offsets[0] @ [np.sin(np.radians(strike)), np.cos(np.radians(strike))] > 0.05


@given(st.floats(-75, 75), st.floats(-180, 180), st.floats(0, 360), st.floats(0, 90))
def test_offsets_do_not_depend_on_the_place_on_earth(latitude, longitude, strike, dip):
    def sizes(frame):
        place = frame.to_degrees(np.array([30.0, -45, 7]), np.array([11.0, 20, -60]))
        return np.hypot(*half_space_offsets(rectangle(25, strike, dip, 70, frame=frame), *place).T)

    assert sizes(LocalFrame(latitude, longitude)) == pytest.approx(sizes(FRAME), rel=1e-3)
