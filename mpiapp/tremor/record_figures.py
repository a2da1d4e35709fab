"""Figures that only some runs have: tremor day by day, and places from verticals alone."""

import numpy as np
import pandas as pd
from matplotlib.ticker import MaxNLocator

from mpiapp.earth.geometry import LocalFrame, east_of
from mpiapp.store.results import Run
from mpiapp.workflow.plotting import COLORS, Plate, map_axes, new_figure, thinned, time_axis

_USUAL, _VERTICAL = "#0072B2", "#D55E00"
_LABELS = {"latitude": "Latitude (°)", "longitude": "Longitude (°)", "depth_km": "Depth (km)"}


def by_day(run: Run) -> Plate:
    """Return the hours and the energy of each day."""
    days = run.catalogs["tremor_daily"]
    figure, (hours, energy) = new_figure(2, 1, 3.8, sharex=True)
    bars = {"x": days["time"].to_numpy("datetime64[ns]"), "width": 1.0, "align": "edge"}
    hours.bar(height=days["searched_hours"], color="#DDDDDD", label="Searched", **bars)
    hours.bar(height=days["tremor_hours"], color=COLORS["tremor"], label="Tremor", **bars)
    hours.set(ylabel="Hours")
    figure.legend(loc="outside upper center", ncols=2)
    energy.bar(height=days["energy_j"].fillna(0), color=COLORS["tremor"], **bars)
    energy.set(ylabel="Energy (J)" if days["energy_j"].notna().any() else "Energy is unknown")
    time_axis(energy)
    return Plate("tremor_daily", figure, "Kept tremor in each UTC day.")


def from_verticals(run: Run, frame: LocalFrame, kept: pd.DataFrame) -> Plate:
    """Return each tremor's usual place joined to that from verticals alone."""
    both = kept.merge(run.catalogs["tremor_verticals"], on="tremor", suffixes=("", "_z"))
    both["longitude_z"] = east_of(both["longitude_z"], frame.longitude)
    figure, (views, counts) = new_figure(2, 3, 5.0, height_ratios=[3, 2])
    shown = thinned(both)
    planes = ("longitude", "latitude"), ("longitude", "depth_km"), ("latitude", "depth_km")
    for axes, (x, y) in zip(views, planes, strict=True):
        ends = (shown[[name, f"{name}_z"]].to_numpy().T for name in (x, y))
        axes.plot(*ends, color="black", linewidth=0.3, zorder=0, rasterized=True)
        for suffix, color, label in (("", _USUAL, "Horizontals"), ("_z", _VERTICAL, "Verticals")):
            style = {"s": 10, "c": color, "linewidths": 0, "label": label, "rasterized": True}
            axes.scatter(shown[x + suffix], shown[y + suffix], **style)
        axes.set(xlabel=_LABELS[x], ylabel=_LABELS[y])
        axes.yaxis.set_inverted(y == "depth_km")
    figure.legend(*views[0].get_legend_handles_labels(), loc="outside upper center", ncols=2)
    map_axes(views[0], frame.latitude)
    for axes, (name, label) in zip(counts, _LABELS.items(), strict=True):
        values = both[[name, f"{name}_z"]].to_numpy()
        axes.hist(values, 15, color=[_USUAL, _VERTICAL], histtype="step")
        axes.set(xlabel=label, ylabel="Tremors")
        axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    for axes in (*views, *counts):
        axes.locator_params("x", nbins=3)
    shifts = ", ".join(
        f"{axis} {np.mean(km := both[f'{axis}_shift_km']):.1f} ± {np.std(km):.1f} km"
        for axis in ("north", "east", "depth")
    )
    caption = (
        f"Verticals alone locate {len(both):,} of the {len(kept):,} kept tremors, shifted by: "
        f"{shifts}. After figure 9 of Maury et al. (2016)."
    )
    return Plate("tremor_verticals", figure, caption)
