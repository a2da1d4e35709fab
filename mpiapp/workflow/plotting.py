"""One look for every figure. Each workflow's `figures.draw(run)` yields plates made with these."""

from dataclasses import dataclass
from typing import Any

import matplotlib.dates
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

from mpiapp.earth.geometry import east_of
from mpiapp.workflow.map_layers import add_map_layers

# Okabe and Ito's colours, which colour-blind readers can tell apart; one for each kind of event.
COLORS = {
    "lfe": "#0072B2",
    "tremor": "#E69F00",
    "vlf": "#CC79A7",
    "slow_slip": "#009E73",
    "earthquake": "#555555",
    "repeater": "#D55E00",
    "station": "#000000",
    "rejected": "#BBBBBB",
}
CATALOG_NAMES = {"lfe": "LFE catalog", "tremor": "tremor catalog", "long": "long catalog"}
MOST_POINTS = 20_000
"""More markers than this hide each other, and slow a PDF or a page."""

STYLE: Any = {
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "axes.prop_cycle": cycler(color=list(COLORS.values())[:6]),
    "legend.frameon": False,
    "legend.fontsize": 8,
    "pdf.fonttype": 42,
    "savefig.dpi": 150,
}


@dataclass
class Plate:
    """A figure, its file name without the suffix, and a caption that says how to read it."""

    name: str
    figure: Figure
    caption: str


def new_figure(
    rows: int = 1, columns: int = 1, height_in: float = 3.6, **options: Any
) -> tuple[Figure, Any]:
    """Return a figure one page wide, and its axes as `subplots` does."""
    figure = Figure(figsize=(7.5, height_in), layout="constrained")
    return figure, figure.subplots(rows, columns, **options)


def thinned(table: pd.DataFrame) -> pd.DataFrame:
    """Return every row, or evenly spaced ones if they are more than MOST_POINTS."""
    return table.iloc[:: thinning_step(len(table))]


def thinning_step(count: int) -> int:
    """Return the least step that leaves at most MOST_POINTS of some rows."""
    return max(1, -(-count // MOST_POINTS))


def plain(text: object) -> str:
    """Return a user's name for something, safe from Matplotlib's reading of $...$ as math."""
    return str(text).replace("$", r"\$")


def map_axes(
    axes: Any,
    latitude: float,
    stations: pd.DataFrame | None = None,
    reference: float | None = None,
    sea: bool = True,
) -> None:
    """Make axes a map that is true to scale at `latitude`, with coasts, a scale bar and stations.

    `sea` tints the water; turn it off where colour shows data.
    """
    add_map_layers(axes, latitude, sea)
    axes.set(xlabel="Longitude (°)", ylabel="Latitude (°)")
    axes.set_aspect(1 / np.cos(np.radians(latitude)), adjustable="datalim")
    axes.locator_params(axis="x", nbins=4)
    axes.locator_params(axis="y", nbins=5)
    if stations is not None and len(stations):
        longitude = east_of(
            stations["longitude"], stations["longitude"].iloc[0] if reference is None else reference
        )
        axes.scatter(
            longitude,
            stations["latitude"],
            28,
            "white",
            marker="v",
            edgecolors=COLORS["station"],
            linewidths=0.8,
            label="Stations",
            zorder=3,
        )


def time_axis(axes: Any) -> None:
    """Label the x axis with dates that do not collide."""
    locator = matplotlib.dates.AutoDateLocator(minticks=3, maxticks=8)
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(matplotlib.dates.ConciseDateFormatter(locator))
