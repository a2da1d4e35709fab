"""Figures 1, 2 and 4 to 7 of Frank et al. 2014, for any catalog."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.colors import LinearSegmentedColormap, LogNorm
from matplotlib.dates import date2num
from matplotlib.ticker import MaxNLocator

from mpiapp.activity.cycle_figures import draw_cycles
from mpiapp.activity.distributions import BOX_COLUMNS, boxes
from mpiapp.activity.settings import WHOLE_REGION
from mpiapp.base.arrays import Floats
from mpiapp.base.verdicts import is_kept, kept_rows
from mpiapp.earth.geometry import KM_PER_DEGREE, east_of
from mpiapp.store.results import Run
from mpiapp.workflow.plotting import (
    COLORS,
    MOST_POINTS,
    Plate,
    map_axes,
    new_figure,
    plain,
    time_axis,
)

_MOST_PANELS = 6
_ZONE_COLORS = ("#F0E442", "#D55E00", "#009E73", "#CC79A7", "#56B4E9")
_BLUES = LinearSegmentedColormap.from_list("lfe", ["#C6DFF0", COLORS["lfe"], "#001A2B"])


def draw(run: Run) -> Iterator[Plate]:
    """Yield the plates for which the catalog has what they show."""
    yield from _as_in_the_paper(run)
    yield from draw_cycles(run)


def _as_in_the_paper(run: Run) -> Iterator[Plate]:
    families, events = run.catalogs["activity_families"], run.tables["activity_events"]
    located = families["distance_km"].notna().any()
    if located:
        yield _places(run, families.dropna(subset="distance_km"))
    if events.empty:
        return
    events = events.assign(day=_days(events["time"]))
    if located:
        yield _amplitudes(run)
        yield _history(run, events)
    yield _recurrence(run, events)
    yield _daily(run)
    if is_kept(run.catalogs["activity_migrations"]).any():
        yield _migrations(run, events)


def _days(times: pd.Series) -> Floats:
    return date2num(times.dt.tz_localize(None).to_numpy())


def _distance_label(run: Run, column: str = "distance_km") -> str:
    azimuth = run.arrays["activity_dip_azimuth_deg"][0]
    if np.isnan(azimuth):
        return f"Distance {'from' if column == 'distance_km' else 'along'} the trench (km)"
    return f"Distance towards N{(azimuth - 90 * (column != 'distance_km')) % 360:.0f}°E (km)"


def _shade_zones(run: Run, span: Any) -> None:
    for number, zone in enumerate(run.catalogs["activity_zones"].iloc[1:].itertuples()):
        color = _ZONE_COLORS[number % len(_ZONE_COLORS)]
        span(
            zone.from_km,
            zone.to_km,
            color=color,
            alpha=0.18,
            lw=0,
            zorder=-1,
            label=plain(zone.zone),
        )


def _legend(axes: Any) -> None:
    if axes.get_legend_handles_labels()[0]:
        axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=4, borderaxespad=0)


def _bars(axes: Any, spans: pd.DataFrame, heights: tuple[float, float], **style: Any) -> None:
    """Mark spans of time. The edge keeps those that are narrower than a pixel in sight."""
    start, end = _days(spans["start"]), _days(spans["end"])
    bars = np.column_stack([start, end - start])
    axes.broken_barh(bars, heights, lw=0.2, transform=axes.get_xaxis_transform(), **style)


def _cloud(axes: Any, x: Floats, y: Floats) -> None:
    """Draw points, or their density where they are too many to tell apart."""
    known = np.isfinite(y)
    x, y = x[known], y[known]
    if x.size <= MOST_POINTS:
        axes.plot(x, y, ".", ms=3 if x.size < 2000 else 1.5, mew=0, color=COLORS["lfe"])
        return
    shape = 160, 700
    extent = [x.min(), x.max() + 1e-6, y.min(), y.max() + 1e-6]
    column = ((x - extent[0]) / (extent[1] - extent[0]) * shape[1]).astype(int)
    row = ((y - extent[2]) / (extent[3] - extent[2]) * shape[0]).astype(int)
    cells = np.minimum(row, shape[0] - 1) * shape[1] + np.minimum(column, shape[1] - 1)
    counts = np.bincount(cells, minlength=shape[0] * shape[1]).reshape(shape)
    image = axes.imshow(
        np.ma.masked_equal(counts, 0),
        cmap=_BLUES,
        norm=LogNorm(1, max(counts.max(), 2)),
        extent=extent,
        origin="lower",
        aspect="auto",
        interpolation="nearest",
    )
    axes.figure.colorbar(image, ax=axes, label="LFEs in a pixel", pad=0.01)


def _draw_boxes(axes: Any, table: pd.DataFrame, positions: Any, width: float) -> None:
    names = {"low": "whislo", "q25": "q1", "median": "med", "q75": "q3", "high": "whishi"}
    axes.bxp(
        table.rename(columns=names).to_dict("records"),
        positions=positions,
        widths=0.7 * width,
        showfliers=False,
        manage_ticks=False,
        boxprops={"color": COLORS["lfe"]},
        medianprops={"color": COLORS["repeater"]},
    )


def _places(run: Run, families: pd.DataFrame) -> Plate:
    figure, whole = new_figure(height_in=4.6)
    whole.remove()
    deep = families["depth_km"].notna().any()
    panels = figure.subplot_mosaic([["map", "count"], ["map", "depth" if deep else "count"]])
    families = families.sort_values("density", kind="stable")
    reference = families["longitude"].iloc[0]
    dots: dict[str, Any] = {"c": families["density"], "s": 12 if len(families) > 100 else 30}
    dots |= {"cmap": "viridis", "vmin": 0, "vmax": max(families["density"].max(), 1), "lw": 0}
    axes = panels["map"]
    points = axes.scatter(east_of(families["longitude"], reference), families["latitude"], **dots)
    map_axes(axes, families["latitude"].mean(), run.tables.get("stations"), reference)
    if (trench := run.tables.get("activity_trench")) is not None:
        east = east_of(trench["longitude"], reference)
        reach_deg = 1.2 * families["distance_km"].abs().max() / KM_PER_DEGREE
        near = np.hypot(east - reference, trench["latitude"] - families["latitude"].mean())
        axes.plot(
            np.where(near < reach_deg, east, np.nan), trench["latitude"], "k", lw=1, label="Trench"
        )
    _legend(axes)
    radius_km = run.config["activity"]["density_radius_km"]
    figure.colorbar(
        points,
        ax=axes,
        location="bottom",
        label=f"Other families within {radius_km:g} km",
        ticks=MaxNLocator(6, integer=True),
    )
    bins = run.catalogs["activity_distance"]
    axes = panels["count"]
    axes.stairs(bins["families"], [*bins["from_km"], bins["to_km"].iloc[-1]], fill=True)
    axes.set(xlabel=_distance_label(run), ylabel="Families")
    axes.yaxis.set_major_locator(MaxNLocator(6, integer=True))
    _shade_zones(run, axes.axvspan)
    _legend(axes)
    if deep:
        panels["depth"].sharex(axes)
        panels["depth"].scatter(families["distance_km"], families["depth_km"], **dots)
        panels["depth"].set(xlabel=_distance_label(run), ylabel="Depth (km)")
        panels["depth"].invert_yaxis()
        _shade_zones(run, panels["depth"].axvspan)
    caption = "LFE families on the map and against distance, coloured by location density."
    return Plate("activity_families", figure, caption)


def _amplitudes(run: Run) -> Plate:
    bins, histogram = run.catalogs["activity_distance"], run.tables["activity_amplitudes"]
    figure, panels = new_figure(1, 3 if len(histogram) else 1, 3.0, squeeze=False)
    counts = panels[0, -1]
    counts.stairs(bins["detections"], [*bins["from_km"], bins["to_km"].iloc[-1]], fill=True)
    counts.set(xlabel="Distance (km)", ylabel="LFEs")
    _shade_zones(run, counts.axvspan)
    if histogram.empty:
        counts.set_xlabel(_distance_label(run))
        return Plate("activity_amplitudes", figure, "LFEs against distance. No amplitude is known.")
    unit = run.outcomes["activity"].unit_of("median_amplitude")
    whole, by_distance = panels[0, :2]
    whole.stairs(histogram["count"], [*histogram["low"], histogram["high"].iloc[-1]], fill=True)
    whole.set(xscale="log", yscale="log", xlabel=f"Amplitude ({unit})", ylabel="LFEs")
    whole.tick_params(which="minor", labelbottom=False, labelleft=False)
    decades = np.log10([histogram["low"].iloc[0], histogram["high"].iloc[-1]])
    whole.set_xlim(10 ** np.floor(decades[0]), 10 ** np.ceil(decades[1]))
    whole.set_ylim(0.5, max(2 * histogram["count"].max(), 10))
    filled = bins.dropna(subset="amplitude_median")
    if len(filled):
        table = filled[[f"amplitude_{name}" for name in BOX_COLUMNS]].set_axis(BOX_COLUMNS, axis=1)
        width_km = bins["to_km"][0] - bins["from_km"][0]
        _draw_boxes(by_distance, table, filled["from_km"] + width_km / 2, width_km)
    by_distance.set(xlabel="Distance (km)", ylabel=f"Amplitude ({unit})", xlim=counts.get_xlim())
    caption = (
        "Amplitudes of all LFEs; their quartiles against distance, with whiskers to 1.5 times the "
        "interquartile range; and the number of LFEs. Zones are shaded."
    )
    return Plate("activity_amplitudes", figure, caption)


def _history(run: Run, events: pd.DataFrame) -> Plate:
    figure, axes = new_figure()
    shown = events
    if len(events) > MOST_POINTS:
        shown = events[~(events["correlation"] < events["correlation"].median())]
    distance_km = run.catalogs["activity_families"]["distance_km"].to_numpy()
    _cloud(axes, shown["day"].to_numpy(), distance_km[shown["family_row"]])
    _shade_zones(run, axes.axhspan)
    if len(tremors := run.tables.get("activity_tremors", pd.DataFrame())):
        _bars(axes, tremors, (0.975, 0.025), color=COLORS["tremor"], label="Tremor")
    axes.set_ylabel(_distance_label(run))
    time_axis(axes)
    _legend(axes)
    which = "Every LFE" if len(shown) == len(events) else "The better-correlated half of the LFEs"
    return Plate("activity_history", figure, f"{which}, in time and at the family's distance.")


def _recurrence(run: Run, events: pd.DataFrame) -> Plate:
    zones = list(run.catalogs["activity_zones"]["zone"][1:])[:_MOST_PANELS] or [WHOLE_REGION]
    figure, panels = new_figure(len(zones), 1, 1 + 1.8 * len(zones), sharex=True, squeeze=False)
    family_zone = run.catalogs["activity_families"]["zone"].to_numpy()
    episodes = run.catalogs["activity_episodes"]
    for axes, zone in zip(panels[:, 0], zones, strict=True):
        belongs = (family_zone == zone) | (zone == WHOLE_REGION)
        shown = events[belongs[events["family_row"]] & (events["recurrence_s"] > 0)]
        _cloud(axes, shown["day"].to_numpy(), np.log10(shown["recurrence_s"].to_numpy()))
        theirs = episodes[episodes["zone"] == zone]
        _bars(axes, theirs, (0, 1), color=COLORS["slow_slip"], alpha=0.2, zorder=-1)
        axes.set(title=f"{plain(zone)}: {len(theirs)} episode(s)", ylabel="Recurrence interval (s)")
        axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))
        axes.yaxis.set_major_formatter("$10^{{{x:g}}}$")
        time_axis(axes)
    caption = (
        "Time since the previous LFE of the same zone. Bursts are vertical streaks, and episodes "
        "are shaded."
    )
    return Plate("activity_recurrence", figure, caption)


def _daily(run: Run) -> Plate:
    daily = run.catalogs["activity_daily"]
    known = daily.dropna(subset="stations")
    shape = (3, 1, 5.4) if len(known) else (1, 1, 2.8)
    figure, panels = new_figure(*shape, squeeze=False, height_ratios=(2, 1, 2)[: shape[0]])
    axes, days = panels[0, 0], _days(daily["time"])
    edges = np.append(days, days[-1] + 1)
    axes.stairs(daily["detections"], edges, fill=True)
    if "rate_per_day" in daily:
        style = {"baseline": None, "color": "black", "lw": 0.8}
        axes.stairs(daily["rate_per_day"], edges, label="Corrected for detection", **style)
        axes.legend(loc="lower left", bbox_to_anchor=(0, 1))
    axes.set_ylabel("LFEs a day")
    time_axis(axes)
    if known.empty:
        return Plate("activity_daily", figure, "LFEs on each UTC day.")
    stations, by_stations = panels[1:, 0]
    stations.sharex(axes)
    stations.stairs(daily["stations"], edges, fill=True, color=COLORS["rejected"])
    stations.set_ylabel("Working stations")
    table = boxes(known["detections"].to_numpy(float), known["stations"].to_numpy())
    _draw_boxes(by_stations, table, table.index, 1)
    by_stations.set(xlabel="Working stations", ylabel="LFEs a day")
    by_stations.set_xlim(table.index.min() - 1, table.index.max() + 1)
    by_stations.locator_params(axis="x", integer=True)
    stations.locator_params(axis="y", integer=True)
    caption = (
        "LFEs and working stations on each UTC day, and the quartiles of the daily count for each "
        "number of stations. Level boxes mean that outages do not shape the catalog."
    )
    return Plate("activity_daily", figure, caption)


def _migrations(run: Run, events: pd.DataFrame) -> Plate:
    figure, (axes, speeds) = new_figure(1, 2, width_ratios=(3, 1))
    kept = kept_rows(run.catalogs["activity_migrations"])
    column = "distance_km" if run.config["activity"]["migration"]["axis"] == "dip" else "along_km"
    start, end, best = _days(kept["start"]), _days(kept["end"]), kept["score"].argmax()
    around = 3 * (end[best] - start[best])
    first, last = start[best] - around, end[best] + around
    shown = events[events["day"].between(first, last)]
    position_km = run.catalogs["activity_families"][column].to_numpy()
    _cloud(axes, shown["day"].to_numpy(), position_km[shown["family_row"]])
    for row in np.flatnonzero((start >= first) & (end <= last)):
        found = kept.iloc[row]
        axes.plot(
            [start[row], end[row]], found[["from_km", "to_km"]], color=COLORS["repeater"], lw=1
        )
        axes.annotate(
            f"{found['speed_km_h']:.3g} km/h",
            (end[row], found["to_km"]),
            (3, 0),
            textcoords="offset points",
            va="center",
            fontsize=8,
            color=COLORS["repeater"],
        )
    axes.set_ylabel(_distance_label(run, column))
    time_axis(axes)
    slowest, fastest = run.config["activity"]["migration"]["speed_km_h"]
    edges = np.geomspace(slowest, fastest, 25)
    directions = dict(list(kept.groupby("direction")["speed_km_h"]))
    speeds.hist(list(directions.values()), edges, stacked=True, label=list(directions))
    speeds.set(xscale="log", xlabel="Speed (km/h)", ylabel="Migrations")
    speeds.yaxis.set_major_locator(MaxNLocator(6, integer=True))
    speeds.legend(loc="lower right", bbox_to_anchor=(1, 1))
    caption = "The clearest migration and its neighbours, and the speeds of all migrations."
    return Plate("activity_migrations", figure, caption)
