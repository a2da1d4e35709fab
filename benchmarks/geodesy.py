"""The geodetic scan: its time for the paper's network, and its memory for 1,000 stations."""

import resource
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.harness import best_time_s, hardware, run_mpiapp, verdict
from mpiapp import open_run
from mpiapp.base.settings import ParallelSettings
from mpiapp.earth.geometry import LocalFrame
from mpiapp.earth.static import half_space_offsets
from mpiapp.geodesy.correlation import match_template, scan, slip_history, station_weights
from mpiapp.geodesy.fault import from_planes
from mpiapp.geodesy.settings import Plane
from mpiapp.synthetic.geodesy import flat_slip_mm

DAYS, EVENT_DAY = 3653, 2000
FRAME = LocalFrame(17.9, -99.2)
PLANES = (Plane(latitude=16.31, longitude=-99.8, depth_km=5, strike=290, dip=15), Plane(dip=0))
CONFIG = """\
[geodesy]
positions = "gnss"
stations = "stations.csv"
slip_azimuth_deg = 212
surrogates = 50
planes = [{latitude = 16.31, longitude = -99.8, depth_km = 5, strike = 290, dip = 15}, {dip = 0}]
"""


def network(stations: int, half_width_km: float):
    """Return the stations' places and ten years of positions, with gaps and one event."""
    random = np.random.default_rng(stations)
    km = random.uniform(-half_width_km, half_width_km, (2, stations))
    history = slip_history(np.arange(DAYS) - EVENT_DAY, 20)
    mm = flat_slip_mm(*km, 40, 6.7, 212)[..., None] * history
    mm += random.standard_normal(mm.shape)
    return FRAME.to_degrees(*km), np.where(random.random((stations, 1, DAYS)) < 0.03, np.nan, mm)


def time_scan() -> None:
    place, mm = network(29, 120)
    offsets = half_space_offsets(from_planes(PLANES, 212).patches, *place)

    def work():
        return scan(station_weights(offsets, 0.1), match_template(mm, 30, 0.7), 4, 0.15)

    assert len(offsets) == 1200 and abs(work().correlation.argmax() - EVENT_DAY) <= 2
    verdict("scan of 1,200 patches x 29 stations x 10 years (s)", best_time_s(work), at_most=2)


def measure_memory() -> None:
    """Run the whole program, from files to report, and take its largest resident size."""
    (latitude, longitude), mm = network(1000, 350)
    names = [f"S{row:04d}" for row in range(len(mm))]
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        (folder / "gnss").mkdir()
        sites = pd.DataFrame({"station": names, "latitude": latitude, "longitude": longitude})
        sites.to_csv(folder / "stations.csv", index=False)
        for name, series in zip(names, mm.round(2), strict=True):
            rows = (
                f"{53371 + day},{e},{n}" for day, (e, n) in enumerate(series.T.tolist()) if e == e
            )
            (folder / "gnss" / f"{name}.csv").write_text("mjd,east_mm,north_mm\n" + "\n".join(rows))
        (folder / "run.toml").write_text(CONFIG)
        event = (
            open_run(run_mpiapp(folder / "run.toml"))
            .catalogs["slow_slip"]
            .nlargest(1, "score")
            .iloc[0]
        )
    assert event["status"] == "kept" and abs(event["magnitude"] - 6.7) < 0.1
    peak_gib = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 2**20
    budget_gib = ParallelSettings().memory_gib
    verdict("peak memory of a run on 1,000 stations x 10 years (GiB)", peak_gib, at_most=budget_gib)


if __name__ == "__main__":
    print(hardware())
    time_scan()
    measure_memory()
