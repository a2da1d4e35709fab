import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyproj import Geod

from mpiapp.base.errors import InputError
from mpiapp.earth.trench import Trench
from mpiapp.io.trench import read_trench

WGS84 = Geod(ellps="WGS84")
CORNERS = np.array([(0, 0), (1, 0.2), (1.5, 1.2), (2.6, 0.9), (3, 2)])


@given(st.floats(-65, 62), st.floats(-180, 180), st.integers(0, 100))
def test_distances_match_a_search_along_the_line(latitude, longitude, seed):
    north, east = (CORNERS + np.array([latitude, longitude])).T
    trench = Trench(north, (east + 180) % 360 - 180)
    legs = [WGS84.npts(east[i], north[i], east[i + 1], north[i + 1], 2000, 0, 0) for i in range(4)]
    dense = np.concatenate(legs).T
    travelled_km = np.append(0, np.cumsum(WGS84.line_lengths(*dense))) / 1000
    point = np.random.default_rng(seed).uniform((0.8, -1), (2, 3)) + np.array([latitude, longitude])
    km = WGS84.inv(*dense, *np.broadcast_arrays(point[1], point[0], dense[0])[:2])[2] / 1000
    across, along = trench.locate(*point)
    if 0 < km.argmin() < km.size - 1:
        assert abs(across) == pytest.approx(km.min(), abs=0.05)
        assert np.interp(along, travelled_km, km) == pytest.approx(km.min(), abs=0.05)
    assert trench.reversed().locate(*point)[0] == pytest.approx(-across, abs=0.05)


def test_sides_and_ends_on_the_equator():
    trench = Trench([0, 0, 0], [179, 179, -179])
    across, along = trench.locate([-1, 1, 1, np.nan], [180, 178, -178, 0])
    assert across == pytest.approx([110.57, -110.57, -110.57, np.nan], abs=0.05, nan_ok=True)
    assert along == pytest.approx([111.32, -111.32, 333.96, np.nan], abs=0.05, nan_ok=True)
    assert trench.dipping(170) is trench
    assert trench.dipping(20).locate(1, 180)[0] > 0
    assert trench.facing([1, 2, -1], [180] * 3).locate(1, 180)[0] > 0


def read(folder, text, *near):
    (folder / "trench.txt").write_text(text)
    return read_trench(folder / "trench.txt", *near)


@pytest.mark.parametrize(
    "text",
    [
        "-101 17\n-100 16.5\n-99 16\n",
        "# GMT\n> first\n259\t17\n260\t16.5\n> second\n260\t16.5\n261\t16\n",
        "Lat;Lon\n17;-101\n16,5;-100\n16;-99\n",
        "lon,lat,slab\n140,35,jap\n142,40,jap\n259,17,cam\n260,16.5,cam\n261,16,cam\n",
        ">\n-101 17\n-100 16.5\n-99 16\n>\n-127 50\n-125 41\n",
    ],
)
def test_each_form_of_a_line(tmp_path, text):
    expected_km = WGS84.line_length([-101, -100, -99], [17, 16.5, 16]) / 1000
    assert read(tmp_path, text, [18], [-99.5]).length_km == pytest.approx(expected_km)


@pytest.mark.parametrize(
    ("text", "near", "cause"),
    [
        ("-101 17\n-101 17\n", (), "two or more different points"),
        ("lon,lat\n", (), "two or more different points"),
        ("17 -101\n16 -99\n", (), "swapped"),
        ("101 17\n99 16\n", ([18], [-99.5]), "is a sign wrong"),
        ("-101 17\n-99 16\n-100 16.5\n-98 15.5\n", (), "doubles back"),
        (">\n-101 17\n-99 16\n>\n-127 50\n-125 41\n", (), "2 separate lines"),
    ],
)
def test_faulty_lines_are_named(tmp_path, text, near, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, text, *near)
