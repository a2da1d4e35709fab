"""Activity on 2 million detections, from CSV files to catalogs and figures.

python -m benchmarks.activity
"""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.harness import best_time_s, hardware, run_mpiapp, verdict
from mpiapp import open_run
from mpiapp.base.times import from_ns
from mpiapp.signal.coincidence import redundancy
from mpiapp.store.catalogs import write_csv
from mpiapp.synthetic.residuals import place, write_trench

DETECTIONS = 2_000_000
DAYS = 1_095
MIGRATIONS = 600
SPEED_KM_H = 30.0
START_NS = int(np.datetime64("2005-01-01", "ns").astype(np.int64))
CONFIG = """\
[activity]
detections = "detections.csv"
families = "families.csv"
trench = "trench.csv"
tremors = "tremors.csv"
working_stations = "stations.csv"
zones_km = { transient = [140, 170], sweet_spot = [205, 250] }
"""


def write_inputs(folder: Path) -> None:
    """Write 1,120 families with steady activity, six episodes updip and migrations downdip."""
    random = np.random.default_rng(0)
    km = np.concatenate([random.uniform(140, 170, 52), random.uniform(180, 250, 1068)])
    latitude, longitude = place(km, random.uniform(-1, 1, km.size))
    names = np.array([f"F{number:04d}" for number in range(km.size)])
    starts_s = (np.arange(MIGRATIONS) + random.uniform(0.2, 0.8, MIGRATIONS)) * DAYS * 86_400
    starts_s /= MIGRATIONS
    moving = random.choice(np.flatnonzero(km > 205), (MIGRATIONS, 700))
    travelled_km = np.where(np.arange(MIGRATIONS)[:, None] % 2, km[moving] - 205, 250 - km[moving])
    moving_s = random.normal(starts_s[:, None] + 3600 * travelled_km / SPEED_KM_H, 180)
    episodic = random.integers(0, 52, (6, 5000))
    episodic_s = 86_400 * random.normal(np.linspace(80, DAYS - 80, 6)[:, None], 2, episodic.shape)
    steady = random.integers(0, km.size, DETECTIONS - moving.size - episodic.size)
    family = np.concatenate([moving.ravel(), episodic.ravel(), steady])
    steady_s = random.uniform(0, DAYS * 86_400, steady.size)
    times_s = np.concatenate([moving_s.ravel(), episodic_s.ravel(), steady_s])

    def times(seconds):
        return from_ns(START_NS + np.round(seconds * 1e6).astype(np.int64) * 1000)

    tables = {
        "families": {
            "family": names,
            "latitude": latitude,
            "longitude": longitude,
            "depth_km": random.normal(42, 3, km.size),
        },
        "detections": {
            "time": times(times_s),
            "family": names[family],
            "correlation": random.uniform(0.2, 0.6, family.size).round(4),
            "amplitude": (1e-6 * random.lognormal(0, 0.5, family.size)).round(10),
        },
        "tremors": {"start": times(starts_s), "duration_s": 5400},
        "stations": {
            "date": times(86_400 * np.arange(DAYS)),
            "stations": random.binomial(10, 0.9, DAYS),
        },
    }
    for name, columns in tables.items():
        write_csv(pd.DataFrame(columns), folder / f"{name}.csv")
    write_trench(folder / "trench.csv")
    (folder / "activity.toml").write_text(CONFIG)


def whole_run(folder: Path) -> None:
    write_inputs(folder)
    seconds = best_time_s(lambda: run_mpiapp(folder / "activity.toml"), repeats=2)
    catalogs = open_run(folder / "run").catalogs
    zones = catalogs["activity_zones"].set_index("zone")
    speeds = catalogs["activity_migrations"].query("status == 'kept'")["speed_km_h"]
    assert zones["detections"]["all"] == DETECTIONS
    assert zones["episodes"]["transient"] == 6
    assert 0.95 < len(speeds) / MIGRATIONS < 1.1
    verdict(
        "planted migrations within 20% of their speed",
        np.mean(abs(speeds / SPEED_KM_H - 1) < 0.2),
        at_least=0.95,
    )
    verdict("activity on 2 million detections, files to figures (s)", seconds, at_most=30)


def all_pairs() -> None:
    """Time 5,000 families in groups of 10 that detect the same events."""
    random = np.random.default_rng(1)
    events = DETECTIONS // 10
    times_ns = np.repeat(random.integers(0, DAYS * 86_400 * 10**9, events), 10)
    family = (10 * random.integers(0, 500, events)[:, None] + np.arange(10)).ravel()
    assert (redundancy(times_ns, family, 5000, 5.0) > 2 / 3).nnz == 5000 * 9
    seconds = best_time_s(lambda: redundancy(times_ns, family, 5000, 5.0))
    verdict("redundancy of 5,000 families with 2 million detections (s)", seconds, at_most=5)


if __name__ == "__main__":
    print(hardware())
    with tempfile.TemporaryDirectory() as scratch:
        whole_run(Path(scratch))
    all_pairs()
