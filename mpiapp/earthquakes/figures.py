"""Figures of the earthquakes: map and density, depth and time, and the quality of the picks."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.collections import PolyCollection

from mpiapp.base.verdicts import is_kept, kept_rows
from mpiapp.earth.geometry import KM_PER_DEGREE, east_of
from mpiapp.store.results import Run
from mpiapp.workflow.plotting import COLORS, Plate, map_axes, new_figure, thinned, time_axis

_MOST_ERROR_BARS = 300
_PHASE_COLORS = {"P": COLORS["lfe"], "S": COLORS["repeater"]}


def draw(run: Run) -> Iterator[Plate]:
    """Yield the plates; with no kept event, none."""
    events = kept_rows(run.catalogs["earthquakes"])
    if events.empty:
        return
    yield _map(run, thinned(events))
    yield _history(events)
    yield _picks(events, run.catalogs["earthquake_picks"])


def _map(run: Run, events: pd.DataFrame) -> Plate:
    figure, (left, right) = new_figure(1, 2, height_in=4)
    reference, middle = events["longitude"].iloc[0], events["latitude"].mean()
    east = east_of(events["longitude"], reference)
    if len(events) <= _MOST_ERROR_BARS:
        north_deg = events["north_error_km"] / KM_PER_DEGREE
        east_deg = events["east_error_km"] / KM_PER_DEGREE / np.cos(np.radians(middle))
        left.errorbar(east, events["latitude"], north_deg, east_deg, "none", ecolor="0.5", lw=0.6)
    dots = left.scatter(
        east,
        events["latitude"],
        12,
        events["depth_km"],
        cmap="viridis_r",
        rasterized=True,
        zorder=2.5,
    )
    figure.colorbar(dots, label="Depth (km)", location="bottom", shrink=0.8)
    cells, side = run.catalogs["earthquake_density"], run.config["earthquakes"]["density_cell_deg"]
    centres = np.column_stack([east_of(cells["longitude"], reference), cells["latitude"]])
    corners = centres[:, None] + side / 2 * np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])
    squares = PolyCollection(list(corners), array=cells["events"], cmap="Oranges", rasterized=True)
    squares.set_clim(0, cells["events"].max())
    right.add_collection(squares)
    figure.colorbar(
        squares, label=f"Events in {side:g}° x {side:g}°", location="bottom", shrink=0.8
    )
    for axes, title in ((left, "Epicentres"), (right, "Density")):
        map_axes(axes, middle, run.tables.get("stations"), reference)
        axes.set_title(title)
    return Plate(
        "earthquakes_map",
        figure,
        "Kept earthquakes, with one standard error where they are few, and their number in each "
        "cell (Plata-Martinez et al. 2021, Fig. 1B). Triangles are stations.",
    )


def _history(events: pd.DataFrame) -> Plate:
    figure, (top, bottom) = new_figure(2, 1, height_in=4, sharex=True)
    shown = thinned(events.assign(count=np.arange(1, len(events) + 1)))
    times = shown["time"].to_numpy("datetime64[ns]")
    top.step(times, shown["count"], where="post", color=COLORS["earthquake"])
    top.set(ylabel="Events so far", ylim=(0, None))
    errors = shown["depth_error_km"] if len(shown) <= _MOST_ERROR_BARS else None
    bottom.errorbar(
        times,
        shown["depth_km"],
        errors,
        fmt=".",
        color=COLORS["earthquake"],
        lw=0.6,
        rasterized=True,
    )
    bottom.set_ylabel("Depth (km)")
    bottom.invert_yaxis()
    time_axis(bottom)
    return Plate("earthquakes_history", figure, "The number and the depths of kept earthquakes.")


def _picks(events: pd.DataFrame, picks: pd.DataFrame) -> Plate:
    figure, (left, right) = new_figure(1, 2, height_in=3, sharey=True, width_ratios=(3, 1))
    picks = thinned(picks).merge(events[["event", "time"]], on="event", suffixes=("", "_origin"))
    travel_s = (picks["time"] - picks["time_origin"]).dt.total_seconds()
    kept, residuals = is_kept(picks), picks["residual_s"]
    limit = 1.5 * np.abs(residuals[kept].to_numpy()).max(initial=0.02)
    for phase, color in _PHASE_COLORS.items():
        rows = kept & (picks["phase"] == phase)
        left.scatter(travel_s[rows], residuals[rows], 6, color, label=phase, rasterized=True)
        bins = np.linspace(-limit, limit, 41)
        right.hist(residuals[rows], bins, histtype="step", color=color, orientation="horizontal")
    outliers = travel_s[~kept], residuals[~kept].clip(-limit, limit)
    left.scatter(*outliers, 14, COLORS["rejected"], marker="x", label="Outliers", rasterized=True)
    left.set(xlabel="Travel time (s)", ylabel="Pick less prediction (s)")
    figure.legend(loc="outside upper left", ncols=3)
    right.set_xlabel("Picks")
    return Plate(
        "earthquakes_picks",
        figure,
        "Residuals of the picks. A trend with travel time, or P apart from S, points to the "
        "velocity model. Outliers beyond the axis are drawn at its ends.",
    )
