"""Figures of the repeaters: where and when, their waveforms, and how alike the pairs are."""

from collections.abc import Iterator

import numpy as np
from matplotlib.ticker import MaxNLocator

from mpiapp.earth.geometry import east_of
from mpiapp.store.results import Run
from mpiapp.workflow.plotting import COLORS, Plate, map_axes, new_figure, plain, thinned, time_axis


def draw(run: Run) -> Iterator[Plate]:
    """Yield the plates that there is something to show in."""
    if len(run.catalogs["repeaters"]):
        yield _sequences(run)
        yield _waveforms(run)
    if len(run.tables["repeaters_likeness"]):
        yield _likeness(run)


def _sequences(run: Run) -> Plate:
    figure, (left, right) = new_figure(1, 2, height_in=3.8)
    sequences, members = run.catalogs["repeater_sequences"], thinned(run.catalogs["repeaters"])
    reference = sequences["longitude"].iloc[0]
    for table, label, size, color, marker in (
        (thinned(run.tables["repeaters_events"]), "Earthquakes", 6, COLORS["earthquake"], "o"),
        (sequences, "Sequences", 45, COLORS["repeater"], "^"),
    ):
        east = east_of(table["longitude"], reference)
        left.scatter(
            east, table["latitude"], size, color, marker=marker, label=label, rasterized=True
        )
    map_axes(left, sequences["latitude"].mean(), run.tables["repeaters_stations"], reference)
    figure.legend(loc="outside upper left", ncols=3)
    first, last = (sequences[name].to_numpy("datetime64[ns]") for name in ("time", "last_time"))
    right.hlines(sequences["sequence"], first, last, COLORS["rejected"], lw=0.8, rasterized=True)
    times = members["time"].to_numpy("datetime64[ns]")
    right.plot(times, members["sequence"], "o", ms=3.5, color=COLORS["repeater"], rasterized=True)
    right.set(ylabel="Sequence", ylim=(0.4, len(sequences) + 0.6))
    right.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    time_axis(right)
    return Plate(
        "repeaters_sequences",
        figure,
        "Sequences among the earthquakes searched (Plata-Martinez et al. 2021, Fig. 1B), and the "
        "times at which each repeats.",
    )


def _waveforms(run: Run) -> Plate:
    names = ("traces", "time_s", "correlation", "events", "station")
    traces, times_s, correlations, events, station = (
        run.arrays[f"repeaters_example_{n}"] for n in names
    )
    figure, axes = new_figure(height_in=1.8 + 0.35 * len(traces))
    for row, (trace, time_s) in enumerate(zip(traces, times_s, strict=True)):
        scaled = 0.55 * trace / np.abs(trace).max()
        axes.plot(time_s, scaled - row, color=COLORS["earthquake"], lw=0.6)
        axes.plot(time_s, scaled - len(traces) - 0.2, lw=0.5, alpha=0.8)
    labels = [f"{plain(e)}  {c:.3f}" for e, c in zip(events, correlations, strict=True)]
    axes.set_yticks([*-np.arange(len(traces)), -len(traces) - 0.2], [*labels, "All"])
    axes.set(xlabel="Time in the window (s)", title=f"Vertical at {plain(station[0])}")
    axes.margins(x=0)
    return Plate(
        "repeaters_waveforms",
        figure,
        "The first events of the longest sequence at the station where they are most alike, each "
        "scaled to its peak and labelled with its correlation with the first.",
    )


def _likeness(run: Run) -> Plate:
    figure, axes = new_figure()
    pairs, settings = thinned(run.tables["repeaters_likeness"]), run.config["repeaters"]
    for links, label, kind in (
        (False, "No link", "rejected"),
        (True, "Part of a link", "repeater"),
    ):
        own = pairs[pairs["links"] == links]
        axes.scatter(
            own["correlation"], own["coherence"], 9, COLORS[kind], label=label, rasterized=True
        )
    axes.axvline(settings["min_correlation"], color="0.3", lw=0.7, ls="--")
    axes.axhline(settings["min_coherence"], color="0.3", lw=0.7, ls="--")
    axes.set(xlabel="Correlation", ylabel="Coherence")
    figure.legend(loc="outside upper left", ncols=2)
    return Plate(
        "repeaters_likeness",
        figure,
        "Each stored pair of events at each station. Dashed lines are the thresholds; many points "
        "just short of them mean that the sequences depend on where they are set.",
    )
