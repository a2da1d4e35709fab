"""The sentences and figures of the slip that goes with each zone's bursts."""

import numpy as np
import pandas as pd

from mpiapp.base.times import from_ns
from mpiapp.store.results import Run
from mpiapp.workflow.plotting import CATALOG_NAMES, COLORS, Plate, new_figure, plain, time_axis

_FALSE_RATE = 0.05
_MOST_ZONES = 5


def describe_burst_slip(run: Run) -> tuple[list[str], list[Plate]]:
    """Return a sentence for each zone and a plate for each catalog, without the large events."""
    if (table := run.catalogs.get("slow_slip_bursts")) is None:
        return [], []
    findings, plates = [], []
    for catalog, own in table.groupby("catalog", sort=False):
        shown = own[own["days"] == own["days"].iloc[-1]][:_MOST_ZONES]
        name = CATALOG_NAMES[str(catalog)]
        if shown["days"].iloc[0] != "all":
            name += " between the slow slip events"
        findings += [_finding(name, row) for _, row in shown.iterrows()]
        plates.append(_plate(run, str(catalog), name, shown))
    return findings, plates


def _finding(name: str, row: pd.Series) -> str:
    seen = row["false_alarm_probability"] <= _FALSE_RATE and row["slip_mm"] > 0
    verdict = f"which is Mw {row['magnitude']:.1f}" if seen else "which may be chance"
    return (
        f"Zone {row['zone']}, {row['bursts']} bursts of the {name}: each goes with "
        f"{row['slip_mm']:.1f} ± {row['slip_error_mm']:.1f} mm of slip on "
        f"{row['area_km2']:,.0f} km², {verdict}. Shifted times give as much with a probability of "
        f"{row['false_alarm_probability']:.2g}."
    )


def _plate(run: Run, catalog: str, name: str, shown: pd.DataFrame) -> Plate:
    figure, panels = new_figure(
        len(shown), 2, 0.6 + 1.7 * len(shown), squeeze=False, width_ratios=(5, 2)
    )
    times = from_ns(run.arrays["geodesy_time_ns"])
    for (split, control), (number, row) in zip(panels, shown.iterrows(), strict=True):
        during, between = run.arrays["geodesy_burst_motion_mm"][number]
        split.plot(times, between, color=COLORS["rejected"], lw=0.5, label="Other days")
        split.plot(times, during, color=COLORS["slow_slip"], lw=1.2, label="Burst days")
        split.set(title=f"{plain(row['zone'])}: {row['bursts']} bursts", ylabel="Summed slip (mm)")
        time_axis(split)
        counts = control.hist(run.arrays["geodesy_burst_control_mm"][number], 20, color="0.8")[0]
        point = row["slip_mm"], np.max(counts) / 2
        control.errorbar(*point, xerr=row["slip_error_mm"], fmt="o", color=COLORS["slow_slip"])
        control.set_ylabel("Shifts")
    panels[0, 0].legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, borderaxespad=0)
    panels[-1, 1].set_xlabel("Slip in a burst (mm)")
    caption = (
        f"GNSS motion split by the rate of the {name}. Left: daily changes, as slip under the "
        "zone, summed over burst days and over the others; the trend is removed, so loading runs "
        "downwards. Right: the fitted slip with its standard error, and in grey the same fit "
        "with the bursts shifted in time."
    )
    return Plate(f"slow_slip_in_bursts_{catalog}", figure, caption)
