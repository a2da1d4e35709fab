"""Geographic grids in NetCDF or as rows of x, y and z, as GMT, GEBCO and Slab2 write them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from mpiapp.base.arrays import Floats, Ints
from mpiapp.base.errors import InputError
from mpiapp.earth.raster import Raster, Region
from mpiapp.io.tables import LATITUDE, LONGITUDE, Column, read_table
from mpiapp.store.atomic import atomic_path

MAX_NODES = 250_000_000

_LATITUDES = ("lat", "latitude", "y")
_LONGITUDES = ("lon", "long", "longitude", "x")
_TEXT_SUFFIXES = (".xyz", ".txt", ".csv", ".tsv", ".dat", ".llz")
_USUAL_VARIABLES = ("z", "elevation", "altitude", "band1")


@dataclass
class _Layout:
    """The axes in the file's order, and how to read [rows, columns] of the values."""

    latitude: Floats
    longitude: Floats
    read: Callable[[slice, slice], Floats]
    variable: Any
    pixel: bool


def read_grid(path: Path, region: Region | None = None) -> Raster:
    """Return a grid, or only the nodes that cover `region`, as float32 in the file's unit.

    Reads COARDS and CF grids with their axes in any order and direction, and GMT 3's flat format.
    Longitudes rise from a first one within -180 to 180. As in GMT, "file.nc?name" picks a variable.
    """
    import netCDF4

    file, name = split_variable(path)
    if not file.is_file():
        raise InputError(f"{file}: no such file")
    if file.suffix.lower() in _TEXT_SUFFIXES:
        return _crop(_xyz_layout(file), region, file)
    try:
        with netCDF4.Dataset(file) as dataset:
            flat = {"x_range", "y_range", "dimension", "z"} <= set(dataset.variables)
            layout = _flat_layout(dataset) if flat else _coards_layout(dataset, name, file)
            # The library reads zeros from the missing part of a classic file.
            size = sum(v.size * np.dtype(v.dtype).itemsize for v in dataset.variables.values())
            if dataset.data_model.startswith("NETCDF3") and file.stat().st_size < size:
                raise InputError(f"{file}: the file is cut short")
            return _crop(layout, region, file)
    except (OSError, RuntimeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(
            f"{file}: not readable as a NetCDF grid ({cause}); `gmt grdconvert` makes one"
        ) from None


def read_depth_grid(path: Path, region: Region | None = None) -> Raster:
    """Return a surface in km, positive down.

    Slab2 is in km and negative down; other grids have either sign, and some are in metres.
    """
    grid = read_grid(path, region)
    known = grid.values[np.isfinite(grid.values)]
    typical = float(np.median(known)) if known.size else 1.0
    scale = np.sign(typical) / (1000 if abs(typical) > 800 else 1)
    return replace(grid, values=grid.values * scale, unit="km")


def split_variable(path: Path) -> tuple[Path, str]:
    """Return the file and the variable of "file.nc?name"; the variable may be empty."""
    name, mark, variable = path.name.rpartition("?")
    return (path.with_name(name), variable) if mark and name and not path.exists() else (path, "")


def write_grid(grid: Raster, path: Path, title: str) -> None:
    """Write a COARDS grid with the attributes from which GMT takes its region and registration."""
    import netCDF4

    with atomic_path(path) as partial, netCDF4.Dataset(partial, "w") as dataset:
        dataset.setncatts(
            {"Conventions": "CF-1.7", "title": title, "node_offset": np.int32(grid.pixel)}
        )
        for name, long_name, unit, axis in (
            ("lon", "longitude", "degrees_east", grid.longitude),
            ("lat", "latitude", "degrees_north", grid.latitude),
        ):
            dataset.createDimension(name, axis.size)
            variable = dataset.createVariable(name, "f8", (name,))
            half = grid.pixel * (axis[-1] - axis[0]) / (axis.size - 1) / 2
            variable.setncatts({"long_name": long_name, "standard_name": long_name, "units": unit})
            variable.actual_range = [axis[0] - half, axis[-1] + half]
            variable[:] = axis
        z = dataset.createVariable(
            "z", "f4", ("lat", "lon"), zlib=True, complevel=1, fill_value=np.nan
        )
        z.setncatts({"long_name": title, "units": grid.unit})
        z.actual_range = [float(f.reduce(grid.values, axis=None)) for f in (np.fmin, np.fmax)]
        z[:] = grid.values


def _numbers(values: Any, dtype: type = np.float64) -> Floats:
    return np.ma.filled(np.ma.asarray(values).astype(dtype), np.nan)


def _xyz_layout(path: Path) -> _Layout:
    """Rows come in any order, and nodes without a value may be left out."""
    columns = [
        replace(LONGITUDE, name="x", aliases=("longitude", *LONGITUDE.aliases)),
        replace(LATITUDE, aliases=(*LATITUDE.aliases, "y")),
        Column(
            "z", aliases=(*_USUAL_VARIABLES, "depth", "dep", "depth_km", "value"), required=False
        ),
    ]
    table = read_table(path, columns, ("x", "latitude", "z"))
    if "z" not in table or table.empty:
        raise InputError(f"{path}: needs rows of longitude, latitude and z")
    x = table["x"].to_numpy()
    # A grid across 180 degrees is the narrower in 0 to 360.
    x = x % 360 if np.ptp(x % 360) < np.ptp(x) - 1e-6 else x
    axes, places = [], []
    for values in (table["latitude"].to_numpy(), x):
        distinct = np.unique(values.round(6))
        steps = np.rint(np.diff(distinct) / np.diff(distinct).min(initial=360))
        axes.append(np.linspace(distinct[0], distinct[-1], int(min(steps.sum(), len(table))) + 1))
        nodes = np.interp(values, axes[-1], np.arange(axes[-1].size))
        places.append(np.rint(nodes).astype(int))
        if np.abs(nodes - places[-1]).max() > 0.05 or axes[0].size * axes[-1].size > MAX_NODES:
            raise InputError(f"{path}: the points lie on no regular grid; `gmt surface` makes one")
    grid = np.full((axes[0].size, axes[1].size), np.nan)
    grid[places[0], places[1]] = table["z"]
    return _Layout(axes[0], axes[1], lambda down, across: grid[down, across], None, False)


def _flat_layout(dataset: Any) -> _Layout:
    z = dataset["z"]
    columns, rows = map(int, dataset["dimension"][:])
    pixel = bool(getattr(z, "node_offset", 0))

    def axis(name: str, count: int) -> Floats:
        low, high = _numbers(dataset[name][:])
        half = pixel * (high - low) / count / 2
        return np.linspace(low + half, high - half, count)

    def read(down: slice, across: slice) -> Floats:
        return z[down.start * columns : down.stop * columns].reshape(-1, columns)[:, across]

    return _Layout(axis("y_range", rows)[::-1], axis("x_range", columns), read, z, pixel)


def _coards_layout(dataset: Any, name: str, path: Path) -> _Layout:
    def dimension(variable: Any, names: tuple[str, ...], unit: str) -> str | None:
        for candidate in variable.dimensions:
            axis = dataset.variables.get(candidate)
            units = str(getattr(axis, "units", "")).lower()
            if axis is not None and (candidate.lower() in names or units.endswith(unit)):
                return str(candidate)
        return None

    grids = {}
    for key, variable in dataset.variables.items():
        axes = dimension(variable, _LATITUDES, "north"), dimension(variable, _LONGITUDES, "east")
        if all(axes) and sum(n > 1 for n in variable.shape) <= 2:
            grids[key] = axes
    if not grids:
        raise InputError(f"{path}: no variable has latitude and longitude as its two axes")
    usual = [key for key in grids if len(grids) == 1 or key.lower() in _USUAL_VARIABLES]
    name = name or next(iter(usual), "")
    if name not in grids:
        raise InputError(
            f"{path}: holds the grids {', '.join(grids)}; "
            f"name one, as in {path.name}?{next(iter(grids))}"
        )
    variable, (y, x) = dataset[name], grids[name]
    transposed = variable.dimensions.index(x) < variable.dimensions.index(y)

    def read(down: slice, across: slice) -> Floats:
        values = variable[tuple({y: down, x: across}.get(d, 0) for d in variable.dimensions)]
        return values.T if transposed else values

    pixel = bool(getattr(dataset, "node_offset", 0))
    return _Layout(_numbers(dataset[y][:]), _numbers(dataset[x][:]), read, variable, pixel)


def _crop(layout: _Layout, region: Region | None, path: Path) -> Raster:
    if not (np.all(np.abs(layout.latitude) <= 90.001) and np.all(np.abs(layout.longitude) <= 720)):
        raise InputError(
            f"{path}: the axes are not degrees of latitude and longitude: are they swapped, or "
            "is the grid projected? `gmt grdproject -I` undoes a projection"
        )
    latitude, rows = _rising(layout.latitude, path)
    longitude, columns = _rising(np.unwrap(layout.longitude, period=360), path)
    if region:
        covers = (
            f"latitudes {latitude[0]:g} to {latitude[-1]:g} and "
            f"longitudes {longitude[0]:g} to {longitude[-1]:g}"
        )
        south, north, west, east = region
        longitude, columns = _turned_to(longitude, columns, (west + east) / 2)
        down, across = _covering(latitude, south, north), _covering(longitude, west, east)
        latitude, rows = latitude[down], rows[down]
        longitude, columns = longitude[across], columns[across]
        if min(rows.size, columns.size) < 2:
            raise InputError(
                f"{path}: covers {covers}, but latitudes {south:.1f} to {north:.1f} and "
                f"longitudes {west:.1f} to {east:.1f} are needed"
            )
    if rows.size * columns.size > MAX_NODES:
        raise InputError(
            f"{path}: {rows.size * columns.size:,} nodes exceed the limit of {MAX_NODES:,}: "
            "choose a smaller region, or thin the grid with `gmt grdsample`"
        )
    pieces = []
    for run in np.split(columns, np.flatnonzero(np.abs(np.diff(columns)) != 1) + 1):
        block = layout.read(slice(rows.min(), rows.max() + 1), slice(run.min(), run.max() + 1))
        flips = tuple(axis for axis, index in enumerate((rows, run)) if index[0] > index[-1])
        pieces.append(np.flip(_numbers(block, np.float32), flips))
    values = np.hstack(pieces)
    values[np.isinf(values)] = np.nan
    longitude = longitude - 360 * np.floor((longitude[0] + 180) / 360)
    unit = str(getattr(layout.variable, "units", ""))
    return Raster(latitude, longitude, values, unit, layout.pixel)


def _rising(axis: Floats, path: Path) -> tuple[Floats, Ints]:
    steps = np.diff(axis)
    if not steps.size or not (np.all(steps > 0) or np.all(steps < 0)):
        raise InputError(f"{path}: each axis needs two or more values that only rise or only fall")
    order = np.argsort(axis)
    return axis[order], order


def _turned_to(longitude: Floats, columns: Ints, middle: float) -> tuple[Floats, Ints]:
    """Shift an axis by whole turns towards `middle`; one that circles the globe is repeated."""
    longitude = longitude + 360 * np.round((middle - longitude.mean()) / 360)
    step = longitude[1] - longitude[0]
    if longitude[-1] - longitude[0] < 360 - 1.5 * step:
        return longitude, columns
    once = longitude < longitude[0] + 360 - step / 2
    turns = [longitude[once] + turn for turn in (-360, 0, 360)]
    return np.concatenate(turns), np.tile(columns[once], 3)


def _covering(axis: Floats, low: float, high: float) -> slice:
    first = max(int(np.searchsorted(axis, low, "right")) - 1, 0)
    return slice(first, int(np.searchsorted(axis, high, "left")) + 1)
