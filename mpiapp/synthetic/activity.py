"""The activity of the demo's LFEs: two zones, and bursts that sweep the deeper one."""

import numpy as np
import pandas as pd

from mpiapp.base.verdicts import kept_rows
from mpiapp.store.results import Run
from mpiapp.synthetic.residuals import distance_from_trench_km, write_trench
from mpiapp.synthetic.scene import Scene, Score

NEEDS = ("lfe",)
CONFIG = """\
[activity]
trench = "trench.csv"
zones_km = { transient = [140, 185], sweet_spot = [195, 255] }

# The scene lasts hours, not years.
[activity.episodes]
window_days = 0.005
min_detections = 10
max_pause_days = 0.02

# Four families are the fewest that can show a migration.
[activity.migration]
false_share = 0.1
"""

_SWEEP_GAP_S = 3000


def plant(scene: Scene) -> None:
    """Write the trench; the LFEs are those of the `lfe` scene."""
    write_trench(scene.folder / "trench.csv")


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
    return scores
