"""Figures of the Schuster spectrum, the tide and the daily cycle."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from mpiapp.activity.cycles import FALSE_RATE
from mpiapp.store.results import Run
from mpiapp.workflow.plotting import CATALOG_NAMES, COLORS, Plate, new_figure, plain

_MOST_ZONES = 5


def draw_cycles(run: Run) -> Iterator[Plate]:
    """Yield a plate for each catalog, with a row for each zone."""
    if (spectra := run.tables.get("activity_spectra")) is None:
        return
    for catalog, own in spectra.groupby("catalog", sort=False):
        zones = own["zone"].unique()[:_MOST_ZONES]
        figure, panels = new_figure(
            len(zones), 3, 0.6 + 1.8 * len(zones), squeeze=False, width_ratios=(3, 2, 2)
        )
        for zone, (spectrum, tide, day) in zip(zones, panels, strict=True):
            curve, lines, fits, rates = (
                table[(table["catalog"] == catalog) & (table["zone"] == zone)]
                for table in (
                    spectra,
                    run.catalogs["activity_periods"],
                    run.catalogs["activity_cycles"],
                    run.tables["activity_cycle_rates"],
                )
            )
            _spectrum(spectrum, curve, lines)
            spectrum.set_title(f"{plain(zone)}: {fits['events'].iloc[0]:,} events", fontsize=9)
            day.sharey(tide)
            for axes, name in ((tide, "tide"), (day, "day")):
                _cycle(axes, name, fits[fits["cycle"] == name], rates[rates["cycle"] == name])
            if len(seen := rates[rates["cycle"] == "detection"]):
                day.plot(seen["phase_deg"] / 15, seen["rate"], "--", color="black", lw=0.8)
            tide.set_ylabel("Rate / mean")
        labels = ("Period (hours)", "Phase after high tide (°)", "Hour (UTC)")
        for axes, label in zip(panels[-1], labels, strict=True):
            axes.set_xlabel(label)
        source = "the given tide" if "tides" in run.config["activity"] else "the solid Earth's tide"
        caption = (
            f"Cycles of the {CATALOG_NAMES[str(catalog)]}. Left: the Schuster spectrum; clustered "
            f"events with no period pass the dashed line in at most {FALSE_RATE:.0%} of catalogs. "
            f"Middle: the rate against {source}, with the daily cycle taken out. Right: the daily "
            "cycle, which may be only noise that hides events by day. Bars are one standard error, "
            "and p is the chance of as strong a cycle."
        )
        if catalog == "lfe" and "lfe_hours" in run.tables:
            caption += " The dashed curve at the right is what a steady rate would show."
        yield Plate(f"activity_cycles_{catalog}", figure, caption)


def _spectrum(axes: Any, curve: pd.DataFrame, lines: pd.DataFrame) -> None:
    axes.loglog(curve["period_hours"], curve["power"], color=COLORS["lfe"], lw=0.6)
    axes.plot(curve["period_hours"], curve["limit"], "--", color=COLORS["earthquake"], lw=0.8)
    for line in lines.drop_duplicates("near").itertuples():
        row = np.abs(np.log(curve["period_hours"] / line.period_hours)).nsmallest(3).index
        top = line.period_hours, curve["power"][row].max()
        axes.plot(*top, ".", color=COLORS["repeater"])
        label = line.near if line.near[1:].isdigit() else f"{line.period_hours:.3g} h"
        side = "right" if line.period_hours < 12.2 else "left"
        axes.annotate(f" {label} ", top, ha=side, va="bottom", fontsize=7)
    axes.set_ylabel("D² / events")
    axes.set_ylim(curve["power"].median() / 30, 4 * curve[["power", "limit"]].max(axis=None))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.tick_params(which="minor", labelbottom=False, labelleft=False)


def _cycle(axes: Any, name: str, fits: pd.DataFrame, rates: pd.DataFrame) -> None:
    is_day = name == "day"
    scale, first = (1 / 15, 0) if is_day else (1, -180)
    axes.set(xlim=(scale * first, scale * (first + 360)))
    axes.set_xticks(scale * (first + 90 * np.arange(5)))
    if fits.empty:
        axes.set_title("No tide is known", fontsize=9)
        return
    fit, angles = fits.iloc[0], np.linspace(first, first + 360, 73)
    middles = (rates["phase_deg"] - first) % 360 + first
    axes.axhline(1, color=COLORS["rejected"], lw=0.8)
    axes.errorbar(scale * middles, rates["rate"], rates["rate_error"], fmt=".", ms=4, lw=0.8)
    wave = 1 + fit["modulation"] * np.cos(np.radians(angles - fit["phase_deg"]))
    axes.plot(scale * angles, wave, color=COLORS["repeater"], lw=1)
    peak = f"{fit['phase_deg'] / 15:.1f} h" if is_day else f"{fit['phase_deg']:.0f}°"
    axes.set_title(
        f"{fit['modulation']:.0%} at {peak}, p = {fit['false_alarm_probability']:.1g}", fontsize=9
    )
