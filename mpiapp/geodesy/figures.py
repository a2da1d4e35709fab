"""The figures of Rousset et al. (2017), from a finished run."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num

from mpiapp.base.arrays import Floats
from mpiapp.base.verdicts import kept_rows
from mpiapp.earth.geometry import east_of
from mpiapp.earth.mechanism import moment_from_magnitude
from mpiapp.geodesy import method_figures
from mpiapp.geodesy.correlation import slip_history
from mpiapp.geodesy.findings import REVERSED
from mpiapp.store.results import Run
from mpiapp.workflow.plotting import COLORS, Plate, map_axes, new_figure, plain, time_axis

_GREEN, _GREY, _MODEL = COLORS["slow_slip"], COLORS["rejected"], COLORS["repeater"]
_MOST_STACKS = 12
_MOST_SERIES = 10


def draw(run: Run) -> Iterator[Plate]:
    """Yield the plates that the run has data for."""
    catalog = run.catalogs["slow_slip"]
    kept = kept_rows(catalog).reset_index(drop=True)
    if run.arrays["geodesy_time_ns"].size:
        yield _detections(run, catalog, kept)
        yield _map(run, kept)
        if len(kept):
            yield _stacks(run, kept)
            yield _strongest(run, kept)
            yield _statistics(run, kept)
            yield method_figures.filter_at_work(run, kept)
        yield method_figures.noise(run)
    if "slow_slip_resolution" in run.catalogs:
        yield from method_figures.resolution(run)


def _dates(run: Run) -> Floats:
    return run.arrays["geodesy_time_ns"].astype("datetime64[ns]")


def _detections(run: Run, catalog: pd.DataFrame, kept: pd.DataFrame) -> Plate:
    arrays, settings, dates = run.arrays, run.config["geodesy"], _dates(run)
    figure, (top, middle, bottom) = new_figure(3, 1, 5.6, sharex=True, height_ratios=[3, 3, 1.3])
    correlation, score = arrays["geodesy_correlation"], arrays["geodesy_score"]
    dated = arrays["geodesy_detection_days"]
    top.plot(dates, correlation, color=_GREY, lw=0.6, label="Best patch")
    top.plot(dates[dated], correlation[dated], "k.", ms=3, label="Detections")
    top.axhline(arrays["geodesy_threshold"], color="k", lw=0.6, ls=":", label="Peak threshold")
    half = pd.to_timedelta(kept["duration_days"] / 2, unit="D")
    top.hlines(kept["correlation"], kept["time"] - half, kept["time"] + half, _GREEN)
    top.plot(kept["time"], kept["correlation"], "o", color=_GREEN, mfc="none", label="Kept")
    top.set_ylabel("Weighted correlation")
    top.legend(ncols=4, loc="lower left", bbox_to_anchor=(0, 1))
    middle.plot(dates[np.isfinite(score)], score[np.isfinite(score)], color="k", lw=0.6)
    rate = settings["false_alarm_rate"]
    level = np.quantile(arrays["geodesy_surrogate_maxima"], 1 - rate)
    middle.axhline(level, color=_MODEL, lw=0.8, label=f"Reached by {rate:.0%} of noise records")
    middle.plot(catalog["time"], catalog["score"], "o", color=_GREY, ms=4, label="Rejected")
    if len(control := catalog[catalog["status"] == REVERSED]):
        middle.plot(control["time"], control["score"], "x", color=_MODEL, label="Reversed slip")
    middle.plot(kept["time"], kept["score"], "o", color=_GREEN, ms=5, label="Kept")
    middle.set_ylabel("Score")
    middle.legend(ncols=4, loc="lower left", bbox_to_anchor=(0, 1))
    bottom.fill_between(dates, arrays["geodesy_active_stations"], color=_GREY, lw=0)
    bottom.set(ylabel="Active\nstations", ylim=(0, None))
    for axes in (top, middle):
        for first, last in settings["cleaning"]["exclude"]:
            axes.axvspan(pd.Timestamp(first), pd.Timestamp(last), color="0.92", lw=0, zorder=0)
    bottom.set_xlim(dates[0], dates[-1])
    time_axis(bottom)
    return Plate(
        "geodesy_detections",
        figure,
        "Top: the highest correlation over the fault, the dates on which enough patches peak, and "
        "the kept events with their durations (Rousset et al. 2017, figs. 3d and 10). Middle: "
        "slip over its error, with the best station left out and the other events subtracted, "
        "against the level of noise records.",
    )


def _draw_fault(axes: Any, run: Run) -> float:
    """Draw the patches and the stations, and return the map's middle longitude."""
    patches = run.tables["geodesy_patches"]
    reference = float(patches["longitude"].iloc[0])
    axes.plot(east_of(patches["longitude"], reference), patches["latitude"], ".", ms=2, color=_GREY)
    map_axes(axes, patches["latitude"].mean(), run.tables["geodesy_stations"], reference)
    return reference


def _map(run: Run, kept: pd.DataFrame) -> Plate:
    figure, axes = new_figure(height_in=4.8)
    reference = _draw_fault(axes, run)
    if len(kept):
        span = date2num(_dates(run)[[0, -1]])
        dots = axes.scatter(
            east_of(kept["longitude"], reference),
            kept["latitude"],
            _marker_size(kept["magnitude"]),
            date2num(kept["time"]),
            vmin=span[0],
            vmax=span[1],
            edgecolors="k",
            linewidths=0.5,
            alpha=0.85,
            zorder=4,
        )
        ticks = AutoDateLocator(minticks=3, maxticks=8)
        figure.colorbar(dots, ticks=ticks, format=ConciseDateFormatter(ticks), shrink=0.8)
        for magnitude in (6, 6.5, 7):
            axes.scatter(
                [], [], _marker_size(magnitude), "w", edgecolors="k", label=f"Mw {magnitude}"
            )
    figure.legend(ncols=4, loc="outside upper center")
    caption = (
        "Kept events by time and magnitude, over the centres of the fault's patches (fig. 12)."
    )
    return Plate("geodesy_map", figure, caption)


def _marker_size(magnitude: Any) -> Floats:
    return 60 * 3.0 ** (np.asarray(magnitude) - 6)


def _lag_days(run: Run, kept: pd.DataFrame, row: int, first: int, count: int) -> Floats:
    middle = (kept["time"][row].tz_localize(None) - _dates(run)[0]) / pd.Timedelta(days=1)
    return first + np.arange(count) - middle


def _stacks(run: Run, kept: pd.DataFrame) -> Plate:
    rows = sorted(kept.nlargest(_MOST_STACKS, "score").index)
    columns = min(len(rows), 3)
    lines = -(-len(rows) // columns)
    figure, grid = new_figure(lines, columns, 0.6 + 1.7 * lines, squeeze=False)
    for axes, row in zip(grid.flat, rows, strict=False):
        stack, model = (run.arrays[f"geodesy_stack{name}_mm"][row] for name in ("", "_model"))
        lag = _lag_days(run, kept, row, run.arrays["geodesy_stack_first_day"][row], stack.size)
        shown = np.isfinite(model)
        axes.plot(lag[shown], stack[shown], "k.", ms=2)
        axes.plot(lag, model, color=_MODEL)
        event = kept.loc[row]
        title = f"{event.time:%Y-%m-%d}, Mw {event.magnitude:.1f}, {event.duration_days:.0f} d"
        axes.set_title(title, fontsize=9)
    for axes in grid.flat[len(rows) :]:
        axes.remove()
    figure.supxlabel("Days from the middle of the event", fontsize=9)
    figure.supylabel("Weighted stack (mm)", fontsize=9)
    which = "each kept event" if len(rows) == len(kept) else f"the {len(rows)} strongest events"
    caption = f"The stack of {which}, and the ramp that gives its duration and size (figs. 7, 11a)."
    return Plate("geodesy_stacks", figure, caption)


def _strongest(run: Run, kept: pd.DataFrame) -> Plate:
    row = int(kept["score"].idxmax())
    event, arrays, stations = kept.loc[row], run.arrays, run.tables["geodesy_stations"]
    measured, model = arrays["geodesy_offset_mm"][row], arrays["geodesy_model_offset_mm"][row]
    figure, (place, *series) = new_figure(1, 3, 4.4, width_ratios=[2, 1, 1])
    reference = _draw_fault(place, run)
    longitude = east_of(stations["longitude"], reference)
    largest = float(np.hypot(*model.T).max())
    for offsets, color in ((measured, "k"), (model, _MODEL)):
        arrows = place.quiver(
            longitude,
            stations["latitude"],
            *offsets.T,
            color=color,
            scale=6 * largest,
            width=0.006,
            zorder=4,
        )
    key_mm = float(f"{largest:.1g}")
    place.quiverkey(arrows, 0.15, 0.03, key_mm, f"{key_mm:g} mm")
    place.plot(east_of(event.longitude, reference), event.latitude, "*", color=_GREEN, ms=12)
    place.set_title(f"{event.time:%Y-%m-%d}, Mw {event.magnitude:.1f}")
    lag = _lag_days(run, kept, row, 0, _dates(run).size)
    near = np.abs(lag) <= max(2 * event.duration_days, 45)
    ramp = slip_history(lag[near], event.duration_days)
    seen = np.flatnonzero(np.isfinite(measured[:, 0]))
    chosen = seen[np.argsort(-np.hypot(*model[seen].T))][:_MOST_SERIES]
    spacing_mm = np.ceil(max(1.5 * largest, 6))
    levels = -spacing_mm * np.arange(chosen.size)
    for k, (axes, name) in enumerate(zip(series, ("East", "North"), strict=True)):
        for level, station in zip(levels, chosen, strict=True):
            mm, fit = (
                arrays["geodesy_positions_mm"][station, k, near],
                model[station, k] * (ramp - 0.5),
            )
            axes.plot(lag[near], mm - np.nanmean(mm - fit) + level, "k.", ms=1.5)
            axes.plot(lag[near], fit + level, color=_MODEL, lw=1)
        names = [plain(name) if k == 0 else "" for name in stations["station"][chosen]]
        axes.set_yticks(levels, names, fontsize=7)
        axes.set(title=name, xlabel="Days", ylim=(-spacing_mm * chosen.size, spacing_mm))
    return Plate(
        "geodesy_strongest_event",
        figure,
        "The strongest event: measured offsets and positions in black, those of the fitted source "
        f"in red (figs. 3a, 11b and 11c). The series are {spacing_mm:g} mm apart.",
    )


def _statistics(run: Run, kept: pd.DataFrame) -> Plate:
    figure, (left, right) = new_figure(1, 2, 3.2)
    intervals = kept["recurrence_days"].dropna()
    left.hist(intervals, 18, range=(0, 1.05 * max(intervals, default=100)), color=_GREEN, ec="w")
    left.set(xlabel="Days since the previous event", ylabel="Events")
    left.yaxis.get_major_locator().set_params(integer=True)
    right.semilogy(kept["magnitude"], kept["duration_days"], "k+")
    span = np.array([kept["magnitude"].min() - 0.3, kept["magnitude"].max() + 0.3])
    for law in run.tables["geodesy_scaling"].itertuples():
        label = {"slow": r"$T \propto M_0$", "fast": r"$T \propto M_0^{1/3}$"}.get(
            law.law, f"Fit: power {law.slope:.2f} ± {law.slope_error:.2f}"
        )
        days = 10**law.log10_intercept * moment_from_magnitude(span) ** law.slope
        right.plot(span, days, "-" if law.law == "free" else "--", lw=1, label=label)
    right.set(xlabel="Mw", ylabel="Duration (days)")
    right.set_ylim(1, 10 * kept["duration_days"].max())
    right.legend()
    caption = "Recurrence intervals (fig. 13), and duration against magnitude (fig. 14)."
    return Plate("geodesy_recurrence_scaling", figure, caption)
