"""The geodetic matched filter on synthetics: its false alarms, and the paper's resolution test.

python -m benchmarks.geodesy_validation [records]        count false alarms on pure noise
python -m benchmarks.geodesy_validation RUN_FOLDER       set a resolution test beside the paper
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import binom

from benchmarks.harness import verdict
from mpiapp import open_run
from mpiapp.earth.geometry import LocalFrame
from mpiapp.earth.static import half_space_offsets
from mpiapp.geodesy import cleaning, stage
from mpiapp.geodesy.fault import from_planes
from mpiapp.geodesy.inputs import Record
from mpiapp.geodesy.location import Sources
from mpiapp.geodesy.settings import GeodesySettings, Plane
from mpiapp.parallel.ranks import Ranks
from mpiapp.synthetic.geodesy import background_mm
from mpiapp.workflow.job import Job

STATIONS, DAYS, SHORT_DAYS = 16, 1461, 300
PLANE = Plane(latitude=17.3, longitude=-99.7, depth_km=25, strike=285, dip=10, patches=(20, 12))


def lowest_probabilities(records: int, rate: float = 0.2, days: int = DAYS) -> np.ndarray:
    """Return the false-alarm probability of the strongest event in each record of pure noise.

    It is 1 where nothing is kept at this `rate`.
    The noise is white plus flicker, a third of its power common to all stations, with trends,
    seasons, outliers, missing days, outages and stations that start late.
    """
    settings = GeodesySettings(
        positions=Path("unused"), planes=(PLANE,), surrogates=39, false_alarm_rate=rate
    )
    place = LocalFrame(18, -99.5).to_degrees(
        *np.random.default_rng(0).uniform(-110, 110, (2, STATIONS))
    )
    fault = from_planes(settings.planes, None)
    sources = Sources.build(fault, half_space_offsets(fault.patches, *place))
    lowest = []
    for seed in range(records):
        random = np.random.default_rng([1, seed])
        mm = background_mm(STATIONS, days, random)
        for series in mm:
            outage = random.integers(days)
            series[:, random.random(days) < 0.03] = np.nan
            series[:, outage : outage + 60] = np.nan
            series[:, : max(random.integers(-days, days // 2), 0)] = np.nan
        record = Record(pd.DataFrame(), 0, np.array([cleaning.clean(s) for s in mm]), [])
        outcome = stage.search(Job(Ranks(), None, seed=seed), settings, record, sources)
        kept = outcome.catalogs["slow_slip"].query("status == 'kept'")
        lowest.append(min(kept["false_alarm_probability"], default=1.0))
    return np.array(lowest)


def count_false_alarms(records: int, days: int) -> None:
    print(f"{days} days")
    lowest = lowest_probabilities(records, days=days)
    for rate in (0.05, 0.1, 0.2):
        low, high = binom.interval(0.95, records, rate)
        count = np.sum(lowest <= rate)
        print(
            f"false_alarm_rate {rate:<5g} records with a kept event: {count:>3} of {records} "
            f"({count / records:.1%}); chance allows {low:.0f} to {high:.0f}"
        )


def compare_with_paper(folder: Path) -> None:
    table = open_run(folder).catalogs["slow_slip_resolution"]
    shares = pd.DataFrame(
        {
            "mean time error <= 1 day": table["time_bias_days"].abs() <= 1,
            "median time error <= 1 day": table["time_error_days"] <= 1,
            "mean Mw error <= 0.1": table["magnitude_bias"].abs() <= 0.1,
            "trials with Mw within 0.1": table["magnitude_in_tenth"],
            "mean Mw error <= 0.1, place known": table["known_place_magnitude_bias"].abs() <= 0.1,
            "trials with Mw within 0.1, place known": table["known_place_magnitude_in_tenth"],
            "place within 7 patches": table["location_error_km"] <= 7 * 13,
            "the same, by correlation": table["correlation_location_error_km"] <= 7 * 13,
        }
    )
    print(f"Share of {table['patch'].nunique()} locations, by planted Mw")
    print(shares.groupby(table["magnitude"]).mean().T.round(2).to_string())
    print(table.groupby("magnitude").median().filter(like="error").T.round(2).to_string())
    above = shares[table["magnitude"] > 6.2].mean()
    for name, share in above.items():
        verdict(f"above Mw 6.2: {name}", share, at_least=0.9 if "Mw" in name else 0.5)


if __name__ == "__main__":
    argument = sys.argv[1] if len(sys.argv) > 1 else "200"
    if argument.isdigit():
        for length_days in (SHORT_DAYS, DAYS):
            count_false_alarms(int(argument), length_days)
    else:
        compare_with_paper(Path(argument))
