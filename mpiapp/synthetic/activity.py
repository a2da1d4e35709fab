"""The demo's LFEs in two zones, with bursts that sweep the deeper one, and four years of them.

The years come as a table, as a published catalog would. Their bursts go with slip in the GNSS.
"""

import numpy as np
import pandas as pd

from mpiapp.base.times import DAY_NS, from_ns, to_ns
from mpiapp.base.verdicts import kept_rows
from mpiapp.earth.geometry import PLACE
from mpiapp.store.catalogs import write_csv
from mpiapp.store.results import Run
from mpiapp.synthetic import geodesy, long_catalog
from mpiapp.synthetic.residuals import distance_from_trench_km, write_trench
from mpiapp.synthetic.scene import Scene, Score

NEEDS = ("lfe",)
CONFIG = """\
[activity]
trench = "trench.csv"
zones_km = { transient = [140, 185], sweet_spot = [195, 255] }
long_catalog = "long_catalog.csv"
long_families = "long_families.csv"

# The scene lasts hours, not years.
[activity.episodes]
window_days = 0.005
min_detections = 10
max_pause_days = 0.02

# Four families are the fewest that can show a migration.
[activity.migration]
false_share = 0.1
"""

TIDE = 0.2, 40.0
"""Modulation and phase in degrees, in the sweet spot. The transient zone has none."""

_SWEEP_GAP_S = 3000
# Centre, and the days between bursts with slip too small to be found alone.
_ZONES = {"transient": ((17.77, -99.52), 70), "sweet_spot": ((18.31, -99.42), 40)}
_BURST_MAGNITUDE = 5.75
_FAMILIES_IN_ZONE = 12
_OUTAGE_DAYS = 820, 845


def plant(scene: Scene) -> None:
    """Write the trench and the long catalog; the LFEs of the waveforms are those of `lfe`."""
    write_trench(scene.folder / "trench.csv")
    rng, days = scene.random("long catalog"), geodesy.DAYS.size
    first_ns = to_ns(geodesy.DAYS)[0]
    large = geodesy.EVENTS["duration_days"].to_numpy()
    during_events = np.c_[(to_ns(geodesy.EVENTS["time"]) - first_ns) / DAY_NS, large, 250 * large]
    families, events, slips = [], [], []
    for zone, (centre, interval_days) in _ZONES.items():
        middles = np.cumsum(rng.gamma(4, interval_days / 4, days))
        middles = middles[middles < days - 5]
        durations, sizes = rng.uniform(3, 7, middles.size), rng.lognormal(0, 0.25, middles.size)
        bursts = np.vstack([during_events, np.c_[middles, durations, 700 * sizes]])
        times = long_catalog.clustered_days(rng, days, 20, bursts)
        times = times[(times < _OUTAGE_DAYS[0]) | (times >= _OUTAGE_DAYS[1])]
        times_ns = first_ns + np.round(times * DAY_NS / 1e7).astype(np.int64) * 10**7
        tide = TIDE if zone == "sweet_spot" else (0.0, 0.0)
        times_ns = long_catalog.modulated(rng, times_ns, centre, tide, 0.3)
        names = np.array([f"{zone[0].upper()}{k + 1:02d}" for k in range(_FAMILIES_IN_ZONE)])
        places = np.round(centre + rng.uniform(-0.1, 0.1, (names.size, 2)), 3)
        families.append(pd.DataFrame(places, pd.Index(names, name="family"), PLACE[:2]))
        members = rng.choice(names, times_ns.size)
        events.append(pd.DataFrame({"time": from_ns(times_ns), "family": members}))
        slip = {
            "time": from_ns(first_ns + (middles * DAY_NS).astype(np.int64)),
            **dict(zip(PLACE, (*centre, 40.0), strict=True)),
            "duration_days": durations,
            "magnitude": _BURST_MAGNITUDE + np.log10(sizes) / 1.5,
        }
        slips.append(pd.DataFrame(slip).assign(zone=zone))
    write_csv(pd.concat(families).reset_index(), scene.folder / "long_families.csv")
    write_csv(pd.concat(events).sort_values("time"), scene.folder / "long_catalog.csv")
    scene.truth["burst_slip"] = pd.concat(slips, ignore_index=True)


def compare(run: Run, truth: dict[str, pd.DataFrame]) -> list[Score]:
    """Set the families of each zone, and the speed of each sweep, beside the planted ones."""
    families, events = truth["lfe_families"].set_index("family"), truth["lfe_events"]
    families["km"] = distance_from_trench_km(families["latitude"], families["longitude"])
    zones = run.catalogs["activity_zones"].iloc[1:]
    scores = [
        Score(
            f"families in the zone {zone.zone}",
            str(families["km"].between(zone.from_km, zone.to_km).sum()),
            str(zone.families),
        )
        for zone in zones.itertuples()
    ]
    events = events.assign(
        km=events["family"].map(families["km"]),
        hours=(events["time"] - events["time"].min()).dt.total_seconds() / 3600,
    )
    deep = events[events["km"] >= zones["from_km"].max()]
    found = kept_rows(run.catalogs["activity_migrations"])
    for _, sweep in deep.groupby((deep["hours"].diff() > _SWEEP_GAP_S / 3600).cumsum()):
        speed = 1 / np.polyfit(sweep["km"], sweep["hours"], 1)[0]
        during = found[
            (found["start"] < sweep["time"].max()) & (found["end"] > sweep["time"].min())
        ]
        measured = [f"{row.speed_km_h:.1f} {row.direction}" for row in during.itertuples()]
        planted = f"{abs(speed):.1f} {'downdip' if speed > 0 else 'updip'}"
        scores.append(Score("migration (km/h)", planted, ", ".join(measured) or "none"))
    return scores + _compare_tides(run)


def _compare_tides(run: Run) -> list[Score]:
    cycles, scores = run.catalogs["activity_cycles"], []
    for row in cycles[(cycles["cycle"] == "tide") & cycles["zone"].isin(_ZONES)].itertuples():
        planted = f"{TIDE[0]:.0%} at {TIDE[1]:.0f}°" if row.zone == "sweet_spot" else "none"
        found = f"{row.modulation:.0%} at {row.phase_deg:.0f}°"
        found = found if row.false_alarm_probability <= 0.05 else "none"
        scores.append(Score(f"tidal modulation in {row.zone}, over four years", planted, found))
    return scores
