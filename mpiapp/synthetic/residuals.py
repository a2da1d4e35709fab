"""A curved trench with one seamount, and offshore earthquakes with a silent zone.

The trench is a circle about a pole, so the distance from it is known without the estimator.
"""

from pathlib import Path

import numpy as np
import pandas as pd

from mpiapp.base.arrays import Floats
from mpiapp.base.messages import listing
from mpiapp.earth import geometry
from mpiapp.earth.geometry import WGS84, walk
from mpiapp.earth.raster import Raster
from mpiapp.io.grids import read_grid, write_grid
from mpiapp.store.catalogs import write_csv
from mpiapp.store.results import Run
from mpiapp.synthetic.scene import DIP_AZIMUTH_DEG, Scene, Score

CONFIG = """\
[residuals]
trench = "trench.csv"
bathymetry = "bathymetry.nc"
gravity = "gravity.nc"
earthquakes = "offshore_earthquakes.csv"
"""

_RADIUS_KM = 2000.0
_HALF_ARC_DEG = 22.0
_POLE_LONGITUDE, _POLE_LATITUDE, _MIDDLE_DEG = WGS84.fwd(
    -99.95, 16.35, DIP_AZIMUTH_DEG, 1000 * _RADIUS_KM
)
_SEAMOUNT = {"distance_km": 25.0, "arc_deg": 0.8, "sigma_km": 10.0}
_HEIGHTS = {"bathymetry": 1500.0, "gravity": 45.0}
_SILENT_KM = (30, 50)


def distance_from_trench_km(latitude: Floats, longitude: Floats) -> Floats:
    """Return the true distance, positive on the upper plate."""
    return _RADIUS_KM - geometry.distance_km(_POLE_LATITUDE, _POLE_LONGITUDE, latitude, longitude)


def write_trench(path: Path) -> None:
    """Write the trench, a point about every 10 km."""
    latitude, longitude = place(0.0, np.linspace(-_HALF_ARC_DEG, _HALF_ARC_DEG, 151))
    write_csv(pd.DataFrame({"longitude": longitude, "latitude": latitude}), path)


def plant(scene: Scene) -> None:
    """Write the trench, both grids and a catalog of offshore earthquakes."""
    write_trench(scene.folder / "trench.csv")
    latitude, longitude = (
        np.arange(14 * 30, 23 * 30 + 1) / 30,
        np.arange(-107 * 30, -92 * 30 + 1) / 30,
    )
    km = distance_from_trench_km(latitude[:, None], longitude)
    trough, slope = np.exp(-((km / 25) ** 2)), (1 + np.tanh((km - 55) / 30)) / 2
    regional = {
        "bathymetry": -3700 - 1500 * trough + 4700 * slope,
        "gravity": 10 - 110 * trough + 60 * slope,
    }
    for name, unit in (("bathymetry", "m"), ("gravity", "mGal")):
        values = regional[name] + _HEIGHTS[name] * _seamount(latitude, longitude)
        grid = Raster(latitude, longitude, values, unit)
        write_grid(grid, scene.folder / f"{name}.nc", f"Synthetic {name}")
    random = scene.random("offshore earthquakes")
    km = np.append(random.uniform(5, _SILENT_KM[0], 120), random.uniform(_SILENT_KM[1], 90, 200))
    latitude, longitude = place(km, random.uniform(-2, 2, km.size))
    quakes = pd.DataFrame({"latitude": latitude, "longitude": longitude, "depth_km": 5 + km / 4})
    write_csv(quakes, scene.folder / "offshore_earthquakes.csv")


def compare(run: Run, truth: dict[str, pd.DataFrame]) -> list[Score]:
    """Set the residuals beside the seamount, and the silent zones beside the planted one."""
    scores = []
    for name, height in _HEIGHTS.items():
        grid = read_grid(run.folder / "grids" / f"residual_{name}.nc")
        error = np.nanmax(np.abs(grid.values / height - _seamount(grid.latitude, grid.longitude)))
        found = f"{np.nanmax(grid.values):.0f}, worst error {error:.1%}"
        scores.append(Score(f"seamount in the {name} ({grid.unit})", f"{height:.0f}", found))
    zones = run.catalogs["residuals_silent_zones"]
    # Beside other workflows, the gap between their events and this scene's is a second zone.
    found = listing(f"{zone.from_km:.0f}-{zone.to_km:.0f}" for zone in zones.itertuples()) or "none"
    planted = "{}-{}".format(*_SILENT_KM)
    return [*scores, Score("silent zone (km from the trench)", planted, found)]


def place(distance_km: Floats | float, arc_deg: Floats | float) -> tuple[Floats, Floats]:
    """Return (latitude, longitude) at a distance from the trench and an angle from its middle."""
    return walk(_POLE_LATITUDE, _POLE_LONGITUDE, _MIDDLE_DEG + arc_deg, _RADIUS_KM - distance_km)


def _seamount(latitude: Floats, longitude: Floats) -> Floats:
    summit = place(_SEAMOUNT["distance_km"], _SEAMOUNT["arc_deg"])
    km = geometry.distance_km(*summit, latitude[:, None], longitude)
    return np.exp(-0.5 * (km / _SEAMOUNT["sigma_km"]) ** 2)
