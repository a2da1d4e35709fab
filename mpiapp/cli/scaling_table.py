"""The table and the plot of a scaling sweep."""

import logging
import sys
from pathlib import Path
from typing import Any

import matplotlib
import pandas as pd
from matplotlib.figure import Figure
from pydantic import BaseModel, PositiveFloat, PositiveInt, ValidationError

from mpiapp.base.errors import InputError
from mpiapp.store.atomic import atomic_path, write_text
from mpiapp.store.catalogs import write_csv
from mpiapp.workflow.plotting import COLORS, STYLE, new_figure

log = logging.getLogger(__name__)

TIMING_NAME = "timing.json"


class Timing(BaseModel):
    """One timed run."""

    kind: str
    """Either "strong" or "weak"."""
    ranks: PositiveInt
    nodes: PositiveInt
    threads: PositiveInt
    device: str
    data_hours: PositiveFloat
    seconds: PositiveFloat
    peak_memory_gib: float
    study: str
    """Digest of the config, less [parallel]."""
    catalogs: str
    """Digest of the catalog files."""


def write_timing(timing: Timing, path: Path) -> None:
    """Leave a run's timing in its folder."""
    write_text(path, timing.model_dump_json(indent=1))


def read_timing(path: Path) -> Timing:
    """Read what `write_timing` wrote."""
    try:
        return Timing.model_validate_json(path.read_bytes())
    except (OSError, ValidationError):
        raise InputError(f"{path}: damaged, or not written by `mpiapp scaling`") from None


def tabulate_folder(folder: Path) -> None:
    """Tabulate the runs that the jobs of a sweep have left in `folder`."""
    timings = [read_timing(path) for path in sorted(folder.glob(f"*/{TIMING_NAME}"))]
    if not timings:
        raise InputError(f"{folder}: holds no timed runs; have the sweep's jobs finished?")
    if len({timing.study for timing in timings}) > 1:
        raise InputError(f"{folder}: holds runs of different configs; give each sweep its own")
    for run in sorted([*folder.glob("strong-*/"), *folder.glob("weak-*/")]):
        if not (run / TIMING_NAME).exists():
            log.warning("%s has not finished, and is left out", run)
    tabulate(timings, folder)


def tabulate(timings: list[Timing], folder: Path) -> None:
    """Print the table and write scaling.csv and scaling.png; exit 1 if the catalogs differ."""
    table = scaling_table(timings)
    write_csv(table, folder / "scaling.csv")
    with matplotlib.rc_context(STYLE), atomic_path(folder / "scaling.png") as partial:
        plot(table).savefig(partial, format="png")
    print(table.to_string(index=False, float_format="{:.2f}".format))
    print(f"\nTable: {folder / 'scaling.csv'}\nPlot:  {folder / 'scaling.png'}")
    if len(table[["threads", "device"]].drop_duplicates()) > 1:
        log.warning("the runs differ in threads or device, and not in ranks alone")
    if (table["same_catalogs"] == "no").any():
        log.error("the catalogs of the strong sweep depend on the number of ranks")
        sys.exit(1)


def scaling_table(timings: list[Timing]) -> pd.DataFrame:
    """Return the runs with their speed-up and efficiency against the smallest count of each kind.

    Speed-up is the ratio of data hours per second, and efficiency is speed-up per ratio of ranks:
    T1 / (n Tn) for strong scaling, and T1 / Tn for weak.
    """
    table = pd.DataFrame([timing.model_dump() for timing in timings])
    table = table.sort_values(["kind", "ranks"], ignore_index=True)
    base = table.groupby("kind").transform("first")
    table["speedup"] = table["data_hours"] / base["data_hours"] * base["seconds"] / table["seconds"]
    table["efficiency"] = table["speedup"] * base["ranks"] / table["ranks"]
    same = (table["catalogs"] == base["catalogs"]).map({True: "yes", False: "no"})
    table["same_catalogs"] = same.where(table["kind"] == "strong", "")
    return table.drop(columns=["study", "catalogs"])


def plot(table: pd.DataFrame) -> Figure:
    """Return a panel for each kind: speed-up for strong scaling, and efficiency for weak."""
    kinds = table.groupby("kind")
    figure, panels = new_figure(1, len(kinds), squeeze=False)
    for axes, (_, runs) in zip(panels[0], kinds, strict=True):
        _plot_kind(axes, runs)
    return figure


def _plot_kind(axes: Any, runs: pd.DataFrame) -> None:
    first, ranks = runs.iloc[0], runs["ranks"]
    axes.set_xscale("log", base=2)
    if first["kind"] == "strong":
        values, ideal = runs["speedup"], ranks / first["ranks"]
        axes.set_yscale("log", base=2)
        axes.yaxis.set_major_formatter("{x:g}")
        axes.set_ylabel(f"Speed-up over {first['ranks']} rank(s)")
        axes.set_title(f"Strong scaling: {round(first['data_hours'], 1):,g} h of data")
    else:
        values, ideal = runs["efficiency"], ranks / ranks
        axes.set(ylabel="Efficiency", ylim=(0, 1.15 * values.max()))
        axes.set_title(f"Weak scaling: {first['data_hours'] / first['ranks']:,.4g} h a rank")
    axes.plot(ranks, ideal, "--", color=COLORS["rejected"], label="Ideal")
    axes.plot(ranks, values, "o-", color=COLORS["lfe"], label="Measured")
    for count, value, seconds in zip(ranks, values, runs["seconds"], strict=True):
        label = f"{seconds:,.{1 if seconds < 100 else 0}f} s"
        axes.annotate(label, (count, value), (0, -14), textcoords="offset points", ha="center")
    axes.set_xticks(ranks, map(str, ranks))
    axes.minorticks_off()
    axes.margins(0.12)
    axes.set_xlabel(f"Ranks ({first['threads']} thread(s) each, {first['device'].upper()})")
    axes.legend(loc="upper left" if first["kind"] == "strong" else "lower left")
