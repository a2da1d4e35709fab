"""Figures of the LFE families (Frank et al. 2014, figures 1 and 3)."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from mpiapp.base.verdicts import KEPT, kept_rows
from mpiapp.earth.geometry import east_of
from mpiapp.lfe.completeness_figure import draw_completeness
from mpiapp.store.results import Run
from mpiapp.workflow.plotting import COLORS, Plate, map_axes, new_figure, plain, time_axis

_MOST_STATIONS_SHOWN = 15


def draw(run: Run) -> Iterator[Plate]:
    """Yield the map, the selection and the largest family."""
    families = run.catalogs["lfe_families"]
    kept = kept_rows(families)
    if len(kept):
        yield _locations(kept, run.tables["lfe_stations"])
        yield _largest_family(run, kept["family"][kept["detections"].idxmax()])
    if "lfe_rounds" in run.tables and len(run.tables["lfe_rounds"]):
        yield _rounds(run.tables["lfe_rounds"], families)
    elif families["detections"].any() and "library" not in run.config["lfe"]:
        yield _selection(families, run.config["lfe"]["selection"])
    if "lfe_planted" in run.tables:
        yield draw_completeness(run)


def _locations(kept: pd.DataFrame, stations: pd.DataFrame) -> Plate:
    figure, (plan, section) = new_figure(1, 2, 4.0, width_ratios=[3, 2], sharey=False)
    longitude = east_of(kept["longitude"], stations["longitude"].iloc[0])
    style = {
        "s": 30 if len(kept) < 100 else 8,
        "c": kept["detections"],
        "cmap": "viridis",
        "zorder": 4,
    }
    points = plan.scatter(longitude, kept["latitude"], **style)
    map_axes(plan, kept["latitude"].mean(), stations)
    plan.set_title(f"{len(kept):,} families")
    if len(kept) < 100:
        section.errorbar(
            kept["latitude"],
            kept["depth_km"],
            kept["depth_error_km"],
            fmt="none",
            ecolor=COLORS["rejected"],
        )
    section.scatter(kept["latitude"], kept["depth_km"], **style)
    section.set(
        xlabel="Latitude (°)",
        ylabel="Depth (km)",
        ylim=(1.25 * kept["depth_km"].max() + 1, min(0, kept["depth_km"].min())),
    )
    section.locator_params(axis="x", nbins=4)
    if kept["detections"].any():
        figure.colorbar(points, ax=section, label="Events")
    return Plate(
        "lfe_locations",
        figure,
        "The kept families, located by the P and S waves of their stacks. Triangles are stations.",
    )


def _largest_family(run: Run, name: str) -> Plate:
    index = run.tables["lfe_stack_index"]
    row = int(np.flatnonzero(index["family"] == name)[0])
    pieces = run.pieces("lfe_detections", ["time", "family"])
    times = pd.concat(piece["time"][piece["family"] == name] for piece in pieces)
    if len(times) > 1:
        figure, (waves, recurrence) = new_figure(1, 2, 4.4, width_ratios=[3, 2])
        recurrence.scatter(
            times.iloc[1:],
            times.diff().dt.total_seconds().iloc[1:],
            6,
            COLORS["lfe"],
            rasterized=True,
        )
        recurrence.set(
            yscale="log", ylabel="Time since the event before (s)", title=f"{len(times):,} events"
        )
        time_axis(recurrence)
    else:
        figure, waves = new_figure(1, 1, 4.4)
    _draw_stack(waves, run, row)
    waves.set_title(f"Stack of {plain(name)}")
    caption = (
        "The largest family. Its stack has the vertical in grey and a horizontal in blue, each "
        "scaled to its peak, with the predicted P and S in orange. Bursts show as "
        "vertical streaks of short intervals."
    )
    return Plate("lfe_family", figure, caption)


def _draw_stack(axes: Any, run: Run, row: int) -> None:
    entry, stack = run.tables["lfe_stack_index"].iloc[row], run.arrays["lfe_stacks"][row]
    p_s, s_s = run.arrays["lfe_p_travel_s"][row], run.arrays["lfe_s_travel_s"][row]
    start_s = (entry["start"] - entry["origin"]).total_seconds()
    seconds = start_s + np.arange(stack.shape[-1]) / entry["sampling_rate_hz"]
    shown = [site for site in np.argsort(s_s) if stack[site].any()][:_MOST_STATIONS_SHOWN]
    for level, site in enumerate(shown):
        horizontal = 1 + int(np.abs(stack[site, 1:]).max(axis=1).argmax())
        for component, color in ((0, "0.6"), (horizontal, COLORS["lfe"])):
            if peak := np.abs(stack[site, component]).max():
                axes.plot(
                    seconds,
                    level - 0.45 * stack[site, component] / peak,
                    color=color,
                    linewidth=0.6,
                )
        axes.vlines(
            [p_s[site], s_s[site]], level - 0.45, level + 0.45, COLORS["tremor"], linewidth=1
        )
    axes.set_yticks(
        range(len(shown)), [plain(run.tables["lfe_stations"]["station"][site]) for site in shown]
    )
    axes.set(
        xlabel="Time after the origin (s)",
        ylim=(len(shown) - 0.4, -0.6),
        xlim=(max(0, seconds[0]), seconds[-1]),
    )


def _rounds(rounds: pd.DataFrame, families: pd.DataFrame) -> Plate:
    figure, (growth, fates) = new_figure(1, 2, 3.0)
    growth.bar(rounds["round"], rounds["candidates"], color="0.8", label="Candidates tried")
    growth.plot(rounds["round"], rounds["families"], "o-", color=COLORS["lfe"], label="Families")
    growth.set(xlabel="Round", ylabel="Count")
    growth.locator_params(integer=True)
    growth.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2)
    counts = _fates(families).value_counts(ascending=True)
    colors = [COLORS["lfe"] if fate == KEPT else "0.8" for fate in counts.index]
    fates.bar_label(fates.barh(list(counts.index), counts, color=colors), padding=2)
    fates.set(xlabel="Candidates", xmargin=0.15)
    return Plate(
        "lfe_selection",
        figure,
        "Left: the families known after each round of discovery. A curve that still climbs means "
        "that more are left to find. Right: what became of the candidates.",
    )


def _fates(families: pd.DataFrame) -> pd.Series:
    return families["status"].str.replace(r"merged into .*", "merged", regex=True)


def _selection(families: pd.DataFrame, rules: dict[str, Any]) -> Plate:
    figure, axes = new_figure(1, 1, 3.2)
    for fate, group in sorted(families.groupby(_fates(families)), key=lambda item: item[0] == KEPT):
        style = (
            {"color": "black", "marker": "*", "s": 40} if fate == KEPT else {"s": 10, "alpha": 0.6}
        )
        axes.scatter(
            group["detections"].clip(lower=1),
            group["burstiness"],
            label=f"{fate} ({len(group):,})",
            **style,
        )
    axes.axhline(rules["min_burstiness"], color="0.5", linestyle="--", linewidth=0.8)
    axes.axvline(rules["min_detections"], color="0.5", linestyle="--", linewidth=0.8)
    axes.set(xscale="log", xlabel="Detections", ylabel="Burstiness")
    figure.legend(loc="outside right upper")
    return Plate(
        "lfe_selection",
        figure,
        "What became of each template. Dashed lines are the least detections and "
        "burstiness of a kept family.",
    )
