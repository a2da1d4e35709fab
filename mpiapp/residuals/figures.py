"""Maps of the residuals with the events, the profiles, and the counts across the trench."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.ticker import MaxNLocator

from mpiapp.base.arrays import Floats
from mpiapp.base.verdicts import kept_rows
from mpiapp.earth.geometry import east_of
from mpiapp.residuals.settings import KINDS, UNITS
from mpiapp.store.results import Run
from mpiapp.workflow.plotting import COLORS, Plate, map_axes, new_figure, thinning_step

_MARKERS = {"earthquake": "o", "tremor": "s", "repeater": "^"}
_ZOOM_MARGIN_DEG = 0.5


def draw(run: Run) -> Iterator[Plate]:
    """Yield a map for each grid, the profiles, and the events if there are any."""
    names = [name for name in UNITS if f"residuals_{name}_profile" in run.catalogs]
    for name in names:
        yield _maps(run, name)
    yield _profiles(run, names)
    events = kept_rows(run.catalogs["residuals_events"])
    if len(events):
        yield _events(run, names, events)


def _array(run: Run, name: str, what: str) -> Floats:
    return run.arrays[f"residuals_{name}_{what}_{UNITS[name].lower()}"]


def _paint(axes: Any, run: Run, name: str, what: str) -> float:
    """Draw a grid and the trench, and return the longitude about which the map is laid out."""
    latitude, longitude = (run.arrays[f"residuals_{name}_{x}"] for x in ("latitude", "longitude"))
    values = _array(run, name, what)
    known = np.abs(values[np.isfinite(values)])
    limit = max(np.quantile(known, 0.998), known.max() / 2, 1e-6) if known.size else 1
    mesh = axes.pcolormesh(
        longitude, latitude, values, cmap="RdBu_r", vmin=-limit, vmax=limit, rasterized=True
    )
    label = f"{what.capitalize()} {name} ({UNITS[name]})"
    axes.figure.colorbar(
        mesh,
        ax=axes,
        location="bottom",
        label=label,
        extend="both",
        ticks=MaxNLocator(5, symmetric=True),
    )
    trench, middle = run.tables["residuals_trench"], float(longitude.mean())
    axes.plot(east_of(trench["longitude"], middle), trench["latitude"], "k", lw=0.7)
    map_axes(axes, latitude.mean(), sea=False)
    axes.set_adjustable("box")
    axes.set(xlim=longitude[[0, -1]], ylim=latitude[[0, -1]], facecolor="#DDDDDD")
    return middle


def _maps(run: Run, name: str) -> Plate:
    figure, panels = new_figure(1, 2, sharex=True, sharey=True)
    for axes, what in zip(panels, ("observed", "residual"), strict=True):
        _paint(axes, run, name, what)
        axes.label_outer()
    caption = (
        f"The {name} grid, and the same less its average at each distance from the trench (line). "
        "Grey lies beyond the profiles."
    )
    return Plate(f"residuals_{name}", figure, caption)


def _profiles(run: Run, names: list[str]) -> Plate:
    figure, panels = new_figure(len(names), 1, 1 + 1.9 * len(names), sharex=True, squeeze=False)
    for axes, name in zip(panels[:, 0], names, strict=True):
        stacked, each = run.catalogs[f"residuals_{name}_profile"], _array(run, name, "profiles")
        shown = each[:: -(-len(each) // 200)]
        axes.plot(stacked["distance_km"], shown.T, color=COLORS["rejected"], lw=0.4)
        axes.plot(stacked["distance_km"], stacked[f"average_{UNITS[name].lower()}"], "k")
        axes.set(title=f"{len(each)} profiles", ylabel=f"{name.capitalize()} ({UNITS[name]})")
    panels[-1, 0].set_xlabel("Distance from the trench (km), positive on the upper plate")
    return Plate("residuals_profiles", figure, "Profiles across the trench, and their average.")


def _events(run: Run, names: list[str], events: pd.DataFrame) -> Plate:
    figure, (axes, bars) = new_figure(1, 2, 4.4)
    middle = _paint(axes, run, names[0], "residual")
    east = east_of(events["longitude"], middle)
    for kind, marker in _MARKERS.items():
        rows = np.flatnonzero(events["kind"] == kind)
        if rows.size:
            rows = rows[:: thinning_step(rows.size)]
            size, edge = (3.5, 0.3) if rows.size < 1000 else (1, 0)
            style = {"ms": size, "mew": edge, "mec": "white", "color": COLORS[kind], "ls": ""}
            axes.plot(east[rows], events["latitude"].iloc[rows], marker=marker, **style)
    margin = np.array([-_ZOOM_MARGIN_DEG, _ZOOM_MARGIN_DEG])
    axes.set(xlim=np.quantile(east, [0, 1]) + margin)
    axes.set(ylim=np.quantile(events["latitude"], [0, 1]) + margin)
    counts = run.catalogs["residuals_counts"]
    edges = np.append(counts["from_km"], counts["to_km"].iloc[-1])
    for name, kind in reversed(KINDS.items()):
        if (events["kind"] == kind).any():
            label = name.capitalize()
            bars.stairs(counts[name], edges, color=COLORS[kind], fill=True, alpha=0.7, label=label)
    for zone in run.catalogs["residuals_silent_zones"].itertuples():
        label = "" if zone.Index else "Silent zone"
        bars.axvspan(zone.from_km, zone.to_km, color=COLORS["lfe"], alpha=0.12, lw=0, label=label)
    bars.set(xlabel="Distance from the trench (km)", ylabel="Events")
    bars.set_xlim(min(events["distance_km"].min(), 0) - 10, events["distance_km"].max() + 10)
    bars.locator_params(axis="y", integer=True)
    bars.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2)
    caption = (
        f"Events on the residual {names[0]}, and their number against distance from the trench. "
        "A silent zone may also be a gap between what the networks can see."
    )
    return Plate("residuals_events", figure, caption)
