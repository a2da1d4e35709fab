"""The figure of what the scan would find, and of the rate that is corrected for it."""

import numpy as np

from mpiapp.store.results import Run
from mpiapp.workflow.plotting import COLORS, Plate, new_figure, time_axis


def draw_completeness(run: Run) -> Plate:
    """Return the planted copies, the daily cycle of detection, and the counts by day."""
    figure, (found, cycle, days) = new_figure(1, 3, 2.9, width_ratios=(2, 2, 3))
    planted, hours = run.tables["lfe_planted"], run.tables["lfe_hours"]
    share = planted["found"] / planted["planted"]
    error = np.sqrt(planted["fitted"] * (1 - planted["fitted"]) / planted["planted"])
    found.plot(planted["size_over_limit"], planted["fitted"], color=COLORS["repeater"], lw=1)
    found.errorbar(planted["size_over_limit"], share, error, fmt=".", color=COLORS["lfe"], lw=0.8)
    found.set_xscale("log", base=2)
    found.xaxis.set_major_formatter("{x:g}")
    found.set(xlabel="Size / limit of its hour", ylabel="Share found", ylim=(-0.03, 1.03))
    found.set_title(f"{planted['planted'].sum():,} planted copies")

    by_hour = hours[["sensitivity", "recorded"]].groupby(hours["time"].dt.hour).sum()
    usual = by_hour["sensitivity"] / by_hour["recorded"].where(by_hour["recorded"] > 0)
    cycle.stairs(usual, np.arange(25), baseline=None, color=COLORS["lfe"])
    cycle.set(xlabel="Hour (UTC)", ylabel="Sensitivity", xlim=(0, 24), xticks=range(0, 25, 6))
    cycle.set_ylim(0, 1.15 * usual.max())

    rates = run.catalogs["lfe_rates"]
    noon = rates["time"] + np.timedelta64(12, "h")
    days.bar(noon, rates["detections"], 1, color="0.8", label="Counted")
    style = {"fmt": ".", "color": COLORS["lfe"], "ms": 5 if len(rates) < 100 else 1, "lw": 0.6}
    days.errorbar(
        noon, rates["rate_per_day"], rates["rate_error_per_day"], label="Corrected", **style
    )
    days.set_ylabel("LFEs a day")
    days.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2)
    time_axis(days)
    return Plate(
        "lfe_completeness",
        figure,
        "Left: copies of the stacks that were added to the record and sought like any event. "
        "Middle: the events that an hour shows, over those of a usual hour; a daily cycle of "
        "this shape in the catalog is only noise. Right: each day's count, and what a whole day "
        "of usual noise and stations would have given, with one Poisson error.",
    )
