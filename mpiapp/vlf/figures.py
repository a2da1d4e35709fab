"""Figures 5 to 8 and 11 of Maury et al. (2016), from the stored results."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from mpiapp.base.arrays import Floats
from mpiapp.base.verdicts import KEPT, kept_rows
from mpiapp.earth.geometry import east_of
from mpiapp.earth.mechanism import ELEMENTS, fault_vectors
from mpiapp.store.results import Run
from mpiapp.vlf.beachball import draw_balls, draw_large_ball
from mpiapp.workflow.plotting import COLORS, Plate, map_axes, new_figure, plain

_COLOR = COLORS["vlf"]
_STATIONS_DRAWN = 14
_BALLS_DRAWN = 300


def draw(run: Run) -> Iterator[Plate]:
    """Yield the plates for which there are results."""
    solved = run.catalogs["moment_tensors"].dropna(subset="variance_reduction")
    solved = solved.sort_values("variance_reduction", ascending=False, kind="stable")
    kept = kept_rows(solved)
    if len(solved):
        best = (kept if len(kept) else solved).iloc[0]
        yield _inversion(run, best)
        yield _trade_off(run, best)
    if len(kept) > 1:
        yield _mechanisms(run, kept)
    if "vlf_examples" in run.tables:
        yield _single_events(run)


def _rows(run: Run, table: str, source: pd.Series) -> pd.DataFrame:
    return run.tables[table][run.tables[table]["source"] == source["source"]]


def _tensors(table: Any) -> Floats:
    return table[list(ELEMENTS)].to_numpy(float)


def _map(axes: Any, places: pd.DataFrame, stations: pd.DataFrame | None) -> Floats:
    """Frame a map around some places, and return their longitudes on it."""
    reference = places["longitude"].iloc[0]
    map_axes(axes, places["latitude"].mean(), stations, reference)
    axes.locator_params(axis="x", nbins=3)
    # The limits change after the layout is made: labels of one width cannot be pushed off the page.
    axes.yaxis.set_major_formatter("{x:.2f}")
    east = east_of(places["longitude"], reference)
    corners = np.column_stack([east, places["latitude"]])
    room = 0.05 + 0.05 * np.ptp(corners, axis=0).max()
    axes.update_datalim([corners.min(axis=0) - room, corners.max(axis=0) + room])
    return east


def _inversion(run: Run, source: pd.Series) -> Plate:
    channels = _rows(run, "vlf_channels", source)
    sites = channels.drop_duplicates("site").sort_values("distance_km")
    shown = sites.iloc[:_STATIONS_DRAWN]
    rows_in = 0.6 + 0.36 * len(shown)
    figure = Figure(figsize=(7.5, 2.6 + rows_in), layout="constrained")
    top, bottom = figure.subfigures(2, 1, height_ratios=(2.6, rows_in), squeeze=False)[:, 0]
    place, ball, trials = top.subplots(1, 3, width_ratios=(1, 0.9, 1))

    epicentre = pd.DataFrame([source])
    east = _map(place, epicentre, run.tables["stations"].iloc[sites["site"]])
    place.scatter(east, source["latitude"], 110, _COLOR, marker="*", edgecolors="k", zorder=4)
    place.set_title(plain(source["source"])[:24])

    draw_large_ball(ball, _tensors(source), _tensors(_rows(run, "vlf_bootstrap", source)), _COLOR)
    plane = "{strike:.0f}/{dip:.0f}/{rake:.0f}".format(**source)
    size = "" if np.isnan(source["magnitude"]) else f"Mw {source['magnitude']:.2f}, "
    ball.set_title(f"{size}{plane}\nVR {source['variance_reduction']:.0f}%", loc="center")

    grid = _rows(run, "vlf_trials", source).pivot_table(
        "variance_reduction", "depth_km", "duration_s"
    )
    mesh = trials.pcolormesh(grid.columns, grid.index, grid.to_numpy(), shading="nearest")
    trials.plot(source["duration_s"], source["depth_km"], "k+")
    trials.set(xlabel="Duration (s)", ylabel="Depth (km)")
    trials.invert_yaxis()
    top.colorbar(mesh, label="VR (%)")

    _waveforms(bottom.subplots(1, 3, sharex=True, sharey=True), run, channels, shown)
    stack = f", a stack of {source['tremors']:,} tremors" if "tremors" in source else ""
    rejected = "" if source["status"] == KEPT else f" It is rejected: {source['status']}."
    return Plate(
        "vlf_inversion",
        figure,
        f"The best fitted source{stack} (Maury et al. 2016, Figure 5). Above: the stations used, "
        "the mechanism with bootstrap nodal lines in grey, and variance reduction (VR) against "
        "depth and duration. Below: velocity (colour) and its fit (black) at the nearest "
        f"stations, each scaled to its own peak; rejected components are blank.{rejected}",
    )


def _waveforms(panels: Any, run: Run, channels: pd.DataFrame, shown: pd.DataFrame) -> None:
    times_s = run.arrays["vlf_times_s"]
    observed, fitted = run.arrays["vlf_observed_m_s"], run.arrays["vlf_fitted_m_s"]
    for level, site in enumerate(shown["site"]):
        rows = channels[channels["site"] == site]
        scale = 0.55 / np.nanmax(np.abs(observed[rows.index]))
        for row, component in rows["component"].items():
            axes = panels["ZNE".index(component)]
            axes.plot(times_s, scale * observed[row] - level, color=_COLOR, linewidth=1.3)
            axes.plot(times_s, scale * fitted[row] - level, color="black", linewidth=0.6)
    labels = [f"{plain(row.station)}\n{row.distance_km:.0f} km" for row in shown.itertuples()]
    panels[0].set_yticks(-np.arange(len(shown)), labels, fontsize=7)
    for axes, name in zip(panels, ("Up", "North", "East"), strict=True):
        axes.set(title=name, xlabel="Time (s)")
        axes.spines["left"].set_visible(False)
        axes.tick_params(left=False)


def _trade_off(run: Run, source: pd.Series) -> Plate:
    moved = _rows(run, "vlf_moved", source)
    figure, axes = new_figure(height_in=2.6)
    colors = np.where(moved["offset_km"] == 0, "black", _COLOR)
    draw_balls(axes, moved["offset_km"], moved["variance_reduction"], _tensors(moved), colors, 13)
    axes.margins(0.08, 0.25)
    axes.set(
        xlabel=f"Epicentre moved towards N{moved['azimuth_deg'].iloc[0]:.0f}°E (km)",
        ylabel="Variance reduction (%)",
    )
    return Plate(
        "vlf_trade_off",
        figure,
        "The same source inverted at epicentres moved across the long axis of the network (Maury "
        "et al. 2016, Figure 11). Where the mechanism turns and the fit does not fall, the "
        "mechanism is only as good as the location.",
    )


def _mechanisms(run: Run, kept: pd.DataFrame) -> Plate:
    figure, ((balls, sizes), (depths, arrows)) = new_figure(2, 2, height_in=6.6)
    drawn = kept.iloc[:_BALLS_DRAWN].iloc[::-1]
    colors = np.where(drawn["resolved"], _COLOR, COLORS["rejected"])
    draw_balls(balls, _map(balls, drawn, None), drawn["latitude"], _tensors(drawn), colors, 8)
    balls.set_title("Mechanisms")

    dots = sizes.scatter(
        _map(sizes, kept, run.tables["stations"]),
        kept["latitude"],
        kept["variance_reduction"],
        kept["magnitude"],
        edgecolors="black",
        linewidths=0.4,
        plotnonfinite=True,
    )
    figure.colorbar(dots, label="Mw")
    sizes.set_title("Magnitudes")

    counts = kept["depth_km"].value_counts()
    tried_km = np.unique(run.tables["vlf_trials"]["depth_km"])
    depths.barh(counts.index, counts, 0.8 * np.diff(tried_km).min(initial=5), color=_COLOR)
    depths.set(title="Depths", xlabel="Sources", ylabel="Depth (km)")
    depths.set_ylim(tried_km[-1] + 3, tried_km[0] - 3)
    depths.locator_params(axis="x", integer=True)

    normal, slip = fault_vectors(drawn["strike"], drawn["dip"], drawn["rake"])
    zeros = np.zeros(len(drawn))
    for vectors, color, name in ((slip, _COLOR, "Slip"), (normal, "black", "Fault normal")):
        options = {"angles": "xy", "scale_units": "xy", "scale": 1, "width": 0.005}
        arrows.quiver(
            zeros, zeros, vectors[:, 1], vectors[:, 0], color=color, label=name, **options
        )
    mean = np.angle(np.exp(1j * np.radians(kept["slip_azimuth_deg"])).sum(), deg=True) % 360
    arrows.set(xlim=(-1, 1), ylim=(-1, 1), aspect="equal", xlabel="East", ylabel="North")
    arrows.set_title(f"Mean slip towards N{mean:.0f}°E")
    arrows.locator_params(nbins=4)
    arrows.legend()
    return Plate(
        "vlf_mechanisms",
        figure,
        "All kept moment tensors (Maury et al. 2016, Figures 6 and 7). Grey beach balls are "
        "unresolved. The dots of the magnitudes grow with variance reduction. Arrows are unit "
        "vectors of the flatter nodal plane, seen from above.",
    )


def _single_events(run: Run) -> Plate:
    events, examples = run.catalogs["vlf_events"], run.tables["vlf_examples"]
    figure, (place, traces) = new_figure(
        1, 2, height_in=max(3.4, 0.8 + 0.55 * len(examples)), width_ratios=(1, 1.5)
    )
    east = _map(place, events, run.tables["stations"])
    azimuth = np.radians(events["slip_azimuth_deg"])
    colors = np.where(events["during_tremor"], _COLOR, "black")
    place.scatter(east, events["latitude"], 16, colors, zorder=4)
    place.quiver(
        east, events["latitude"], np.sin(azimuth), np.cos(azimuth), color=colors, scale=9, zorder=4
    )
    place.set_title(f"{len(events):,} events, {events['during_tremor'].sum():,} during tremor")

    times_s = run.arrays["vlf_example_times_s"]
    shown = times_s >= -times_s[-1]
    for level in range(len(examples)):
        observed, fitted, envelope = (
            run.arrays[f"vlf_example_{name}_m_s"][level]
            for name in ("observed", "fitted", "envelope")
        )
        scale = 0.35 / np.nanmax(np.abs(observed))
        if np.isfinite(envelope[shown]).any():
            height = 0.55 * envelope[shown] / np.nanmax(envelope[shown])
            traces.fill_between(
                times_s[shown], -level, height - level, color=COLORS["tremor"], alpha=0.35, lw=0
            )
        traces.plot(times_s[shown], scale * observed[shown] - level, color=_COLOR, linewidth=1.2)
        traces.plot(run.arrays["vlf_times_s"], scale * fitted - level, "k", linewidth=0.5)
    labels = [
        f"{row.time:%Y-%m-%d %H:%M}\n{plain(row.station)} Mw {row.magnitude:.1f}"
        for row in examples.itertuples()
    ]
    traces.set_yticks(-np.arange(len(examples)), labels, fontsize=7)
    traces.set(xlabel="Time (s)", title="The clearest events")
    traces.spines["left"].set_visible(False)
    traces.tick_params(left=False)
    return Plate(
        "vlf_events",
        figure,
        "Single VLF events (Maury et al. 2016, Figure 8). Left: epicentres and slip directions, "
        "black where there was no tremor. Right: vertical velocity (colour) and its fit (black), "
        "over the 2-8 Hz envelope (orange), each scaled to its own peak.",
    )
