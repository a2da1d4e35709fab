from dataclasses import replace
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from mpiapp.base.errors import InputError
from mpiapp.earth.raster import Raster
from mpiapp.io.grids import read_grid, write_grid

LATITUDE, LONGITUDE = np.arange(14.0, 20), np.arange(-104.0, -96)
VALUES = 100 * LATITUDE[:, None] + LONGITUDE
CLEAN = xr.Dataset({"z": (("lat", "lon"), VALUES)}, {"lat": LATITUDE, "lon": LONGITUDE})


def read(folder, dataset, region=None, **options):
    dataset.to_netcdf(folder / "grid.nc", **options)
    return read_grid(folder / "grid.nc", region)


@pytest.mark.parametrize(
    "dataset",
    [
        CLEAN.rename(lat="y", lon="x"),
        CLEAN.rename(lat="Latitude", lon="LONGITUDE", z="elevation").assign(crs=0),
        CLEAN.isel(lat=slice(None, None, -1), lon=slice(None, None, -1)),
        CLEAN.transpose("lon", "lat"),
        CLEAN.assign_coords(lon=LONGITUDE + 360),
        CLEAN.expand_dims(time=[0]),
        CLEAN.assign(error=CLEAN["z"] * 0),
    ],
)
def test_every_layout_reads_alike(tmp_path, dataset):
    whole, part = read(tmp_path, dataset), read(tmp_path, dataset, (15.5, 17, -103, -100.5))
    assert np.array_equal(whole.longitude, LONGITUDE)
    assert np.array_equal(whole.values, VALUES)
    assert np.array_equal(part.values, VALUES[1:4, 1:5])


def test_packed_integers_and_fill_values(tmp_path):
    holed = CLEAN.where(CLEAN["z"] != VALUES[2, 3])
    packing = {"dtype": "int16", "scale_factor": 0.5, "add_offset": 1000, "_FillValue": -999}
    grid = read(tmp_path, holed, encoding={"z": packing}, format="NETCDF3_CLASSIC")
    assert np.array_equal(grid.values, holed["z"], equal_nan=True)
    assert np.isnan(grid.sample(16.5, -101))
    assert grid.sample(17, -101) == VALUES[3, 3]


def test_the_flat_format_of_gmt_3(tmp_path):
    with netCDF4.Dataset(tmp_path / "old.grd", "w", format="NETCDF3_CLASSIC") as file:
        file.createDimension("side", 2)
        file.createDimension("xysize", VALUES.size)
        for name, pair in (("x_range", (-104, -97)), ("y_range", (14, 19)), ("dimension", (8, 6))):
            file.createVariable(name, "f8", ("side",))[:] = pair
        file.createVariable("z", "f4", ("xysize",))[:] = VALUES[::-1].ravel()
    assert np.array_equal(
        read_grid(tmp_path / "old.grd", (15, 17, -103, -100)).values, VALUES[1:4, 1:5]
    )


@pytest.mark.parametrize("longitude", [np.arange(-180.0, 181), np.arange(0.5, 360)])
@pytest.mark.parametrize("west", [170, -10, -190, 350])
def test_a_region_across_the_seam_of_a_global_grid(tmp_path, longitude, west):
    values = np.sin(np.radians(longitude) + 1) + LATITUDE[:, None]
    dataset = xr.Dataset({"z": (("lat", "lon"), values)}, {"lat": LATITUDE, "lon": longitude})
    grid = read(tmp_path, dataset, (15, 17, west, west + 20))
    east = np.linspace(west, west + 20, 50)
    assert grid.longitude.size <= 22
    assert grid.sample(16, east) == pytest.approx(np.sin(np.radians(east) + 1) + 16, abs=1e-4)


@given(st.floats(13, 20), st.floats(-105, -96), st.sampled_from([0, 360]))
def test_sampling_a_plane_is_exact_inside_and_unknown_outside(latitude, longitude, turn):
    value = Raster(LATITUDE, LONGITUDE, VALUES).sample(latitude, longitude + turn)
    if 14 <= latitude <= 19 and -104 <= longitude <= -97:
        assert value == pytest.approx(100 * latitude + longitude)
    elif not (13.999 < latitude < 19.001 and -104.001 < longitude < -96.999):
        assert np.isnan(value)


@pytest.mark.parametrize("pixel", [False, True])
def test_a_written_grid_has_what_gmt_reads(tmp_path, pixel):
    grid = replace(Raster(LATITUDE, LONGITUDE, VALUES, "mGal"), pixel=pixel)
    write_grid(grid, tmp_path / "out.nc", "Title")
    with xr.open_dataset(tmp_path / "out.nc") as written:
        assert written.equals(CLEAN)
        assert list(written["lon"].actual_range) == [-104 - pixel / 2, -97 + pixel / 2]
        assert list(written["z"].actual_range) == [VALUES.min(), VALUES.max()]
    assert read_grid(tmp_path / "out.nc").pixel == pixel


def test_one_of_several_variables_is_chosen_by_name(tmp_path):
    with pytest.raises(
        InputError, match=r"holds the grids faa, error; name one, as in grid.nc\?faa"
    ):
        read(tmp_path, CLEAN.rename(z="faa").assign(error=-CLEAN["z"]))
    assert np.array_equal(read_grid(Path(f"{tmp_path}/grid.nc?error")).values, -VALUES)


@pytest.mark.parametrize(
    ("dataset", "region", "cause"),
    [
        (CLEAN.assign_coords(lat=LATITUDE * 1e5), None, "projected"),
        (CLEAN.rename(lat="lon", lon="lat"), None, "swapped"),
        (CLEAN.isel(lat=[0, 2, 1]), None, "only rise or only fall"),
        (CLEAN.rename(lat="row"), None, "no variable has latitude and longitude"),
        (CLEAN, (40, 50, -104, -100), "covers latitudes 14 to 19"),
        (CLEAN, (14, 19, 100, 104), "covers latitudes 14 to 19"),
    ],
)
def test_faulty_grids_are_named(tmp_path, dataset, region, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, dataset, region)


@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF4"])
@pytest.mark.parametrize("share", [0, 0.5, 0.95])
def test_a_cut_file_is_refused(tmp_path, kind, share):
    path = tmp_path / "cut.nc"
    CLEAN.interp(lon=np.linspace(-104, -97, 300)).to_netcdf(path, format=kind)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(InputError, match=r"cut\.nc"):
        read_grid(path)
