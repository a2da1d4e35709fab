"""Figures of what the network can see: its noise, the filter at work, and the resolution test."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.signal import lombscargle

from mpiapp.base.times import DAY_NS
from mpiapp.earth.geometry import east_of
from mpiapp.geodesy.correlation import (
    match_template,
    slip_history,
    station_weights,
    template_velocity,
    weighted_correlation,
)
from mpiapp.geodesy.noise import RECORD_DAYS, draw_noise, power_density
from mpiapp.geodesy.stack import weighted_stack
from mpiapp.store.results import Run
from mpiapp.workflow.plotting import COLORS, Plate, map_axes, new_figure, plain

_ERRORS = {
    "location_error_km": "Location (km)",
    "time_error_days": "Time (days)",
    "duration_error_days": "Duration (days)",
    "magnitude_error": "Mw",
}
_PAPER_MAGNITUDE, _PAPER_DURATION_DAYS = 6.1, 20


def noise(run: Run) -> Plate:
    """Show the most complete station's north component beside its fitted noise."""
    stations = run.tables["geodesy_stations"]
    row = int(stations["days"].idxmax())
    mm = run.arrays["geodesy_positions_mm"][row, 1].astype(float)
    mm = mm[np.isfinite(mm).argmax() :][:RECORD_DAYS]
    law = [np.array(stations[f"north_{name}"][row]) for name in ("noise_mm", "spectral_index")]
    drawn = draw_noise(law[0], law[1], mm.size, np.random.default_rng(0))
    day = np.flatnonzero(np.isfinite(mm))
    figure, (left, right) = new_figure(1, 2, 3.0, width_ratios=[3, 2])
    frequencies = np.fft.rfftfreq(mm.size)[1:-1]
    for values, shift, color, label in (
        (mm, 0, COLORS["lfe"], "Measured"),
        (drawn, -8 * law[0], COLORS["repeater"], "Drawn from the fit"),
    ):
        if day.size:
            centred = values[day] - values[day].mean()
            left.plot(day, centred + shift, ".", ms=1.5, color=color)
            density = 2 * lombscargle(day * 1.0, centred, 2 * np.pi * frequencies)
            right.loglog(frequencies, density + 1e-12, color=color, lw=0.4, alpha=0.7, label=label)
    right.plot(
        frequencies, power_density(law[0], law[1], frequencies), "k", label=f"n = {law[1]:.2f}"
    )
    left.set(xlabel="Days", ylabel="North (mm)", title=plain(stations["station"][row]))
    right.set(xlabel="Frequency (1/day)", ylabel="Power (mm² day)")
    right.legend(loc="lower left")
    caption = "Cleaned positions, and below them noise drawn from the fitted power law (fig. 2)."
    return Plate("geodesy_noise", figure, caption)


def filter_at_work(run: Run, kept: pd.DataFrame) -> Plate:
    """Show the template, and what its weights and duration do for the strongest event."""
    settings, row = run.config["geodesy"], int(kept["score"].idxmax())
    template, coverage = settings["template_days"], settings["min_coverage"]
    lag = (run.arrays["geodesy_time_ns"] - kept["time"][row].value) / DAY_NS
    near = np.abs(lag) <= 5 * template
    lag, mm = lag[near], run.arrays["geodesy_positions_mm"][..., near].astype(float)
    weights = station_weights(run.arrays["geodesy_model_offset_mm"][row], settings["station_cut"])
    figure, ((shape, stations), (lengths, stacks)) = new_figure(2, 2, 5.2)
    velocity = template_velocity(template)
    days = np.arange(velocity.size) - (velocity.size - 1) / 2
    shape.plot(days, slip_history(days, template), "k", label="Slip")
    shape.plot(days, velocity / velocity.max(), "k--", label="Velocity")
    shape.set(xlabel="Days", ylabel="Share of the largest", title="Template")
    for length in (template // 3, 2 * template // 3, template):
        match = match_template(mm, length, coverage)
        lengths.plot(
            lag, weighted_correlation(weights[None], match, 1)[0], lw=0.8, label=f"{length} days"
        )
    lengths.set(xlabel="Days", ylabel="Weighted correlation", title="By template duration")
    for day, color, label in (
        (np.abs(lag).argmin(), COLORS["slow_slip"], "At the event"),
        (np.abs(lag + 3 * template).argmin(), COLORS["rejected"], f"{3 * template} days before"),
    ):
        used = (weights != 0) & match.active[:, day, None]
        signed = np.sign(weights) * match.correlation[..., day]
        stations.plot(np.abs(weights[used]), signed[used], "o", ms=3, color=color, label=label)
    stations.set(xlabel="Weight", ylabel="Correlation", title="By station and component")
    stacks.plot(
        lag, weighted_stack(mm, np.ones(weights.shape)), color=COLORS["rejected"], label="Raw"
    )
    stacks.plot(lag, weighted_stack(mm, weights), "k", lw=0.8, label="Weighted")
    stacks.set(xlabel="Days", ylabel="Displacement (mm)", title="Stacks")
    for axes in (shape, stations, lengths, stacks):
        axes.legend()
    caption = "The template, and the filter around the strongest event (figs. 1, 4, 5 and 6)."
    return Plate("geodesy_filter", figure, caption)


def resolution(run: Run) -> Iterator[Plate]:
    """Yield the errors against magnitude, and their maps at one magnitude."""
    table = run.catalogs["slow_slip_resolution"]
    duration = table["duration_days"][
        (table["duration_days"] - _PAPER_DURATION_DAYS).abs().idxmin()
    ]
    table = table[table["duration_days"] == duration]
    figure, grid = new_figure(2, 2, 5.2, sharex=True)
    for axes, (name, label) in zip(grid.flat, _ERRORS.items(), strict=True):
        curves = table.pivot(index="magnitude", columns="patch", values=name)
        axes.plot(curves.index, curves.to_numpy(), color=COLORS["rejected"], lw=0.5)
        axes.plot(curves.median(axis=1), "o-", color=COLORS["slow_slip"], ms=4)
        axes.set(title=label, ylim=(0, None))
    for axes in grid[1]:
        axes.set_xlabel("Planted Mw")
    yield Plate(
        "geodesy_resolution_curves",
        figure,
        f"Median size of the error for planted events of {duration:g} days: each location in "
        "grey, the median location in green (fig. 8).",
    )
    magnitude = table["magnitude"][(table["magnitude"] - _PAPER_MAGNITUDE).abs().idxmin()]
    table = table[table["magnitude"] == magnitude]
    reference = float(table["longitude"].iloc[0])
    figure, grid = new_figure(2, 2, 5.6)
    for axes, (name, label) in zip(grid.flat, _ERRORS.items(), strict=True):
        map_axes(axes, table["latitude"].mean(), run.tables["geodesy_stations"], reference)
        place = east_of(table["longitude"], reference), table["latitude"]
        dots = axes.scatter(*place, 45, table[name], cmap="viridis_r", vmin=0, zorder=4)
        figure.colorbar(dots, shrink=0.85)
        axes.set_title(label)
    yield Plate(
        "geodesy_resolution_maps",
        figure,
        f"The same errors by location, for Mw {magnitude:g} (fig. 9). Triangles are stations.",
    )
