"""Figures of the relocation: where the families moved, and what the links rest on."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from mpiapp.base.arrays import Floats
from mpiapp.base.verdicts import is_kept, kept_rows
from mpiapp.earth.geometry import LocalFrame
from mpiapp.relocation.inputs import ERRORS
from mpiapp.store.results import Run
from mpiapp.workflow.plotting import COLORS, Plate, new_figure

_LABELS = "East (km)", "North (km)", "Depth (km)"


def draw(run: Run) -> Iterator[Plate]:
    """Yield the places before and after, and the links against their null."""
    moved = kept_rows(run.catalogs["relocation_families"])
    if len(moved):
        origins = run.tables["relocation_origins"].set_index("family")
        yield _places(origins.loc[moved["family"]], moved)
    if "relocation_pairs" in run.tables and run.tables["relocation_pairs"]["score"].notna().any():
        null = run.arrays["relocation_null_scores"][:]
        yield _links(run.tables["relocation_pairs"], null, run.tables["relocation_times"])


def _places(before: pd.DataFrame, after: pd.DataFrame) -> Plate:
    frame = LocalFrame.around(after["latitude"], after["longitude"])
    old_km, new_km = (
        np.array([*frame.to_km(table["latitude"], table["longitude"]), table["depth_km"]])
        for table in (before, after)
    )
    errors_km, few = after[ERRORS].to_numpy().T, len(after) < 200
    figure, panels = new_figure(1, 3, 3.3)
    for axes, (x, y) in zip(panels, ((0, 1), (0, 2), (1, 2)), strict=True):
        if few:
            ends = (np.array([old_km[axis], new_km[axis]]) for axis in (x, y))
            axes.plot(*ends, color="0.88", linewidth=0.5, zorder=1)
        axes.scatter(old_km[x], old_km[y], 10 if few else 2, COLORS["rejected"], label="Absolute")
        axes.errorbar(
            *(new_km[x], new_km[y], errors_km[y], errors_km[x], "o"),
            color=COLORS["lfe"],
            markersize=2.5 if few else 1,
            elinewidth=0.7 if few else 0.2,
            label="Relocated",
        )
        axes.set(xlabel=_LABELS[x], ylabel=_LABELS[y])
        axes.set_aspect("equal", adjustable="datalim")
        if y == 2:
            axes.invert_yaxis()
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper right", ncols=2)
    return Plate(
        "relocation_places",
        figure,
        f"The {len(after):,} relocated families, in {after['cluster'].nunique():,} cluster(s), "
        f"about {frame.latitude:.3f}° N, {frame.longitude:.3f}° E. Bars are one standard error of "
        "a family's offset from those that it is linked to. A cluster as a whole is placed no "
        "better than before.",
    )


def _links(pairs: pd.DataFrame, null: Floats, times: pd.DataFrame) -> Plate:
    figure, (chance, misfit) = new_figure(1, 2, 2.8)
    scores, linked = pairs["score"].to_numpy(), is_kept(pairs)
    measured = np.isfinite(scores)
    bins = np.histogram_bin_edges(np.append(scores[measured], null), 30)
    chance.hist(
        [scores[linked], scores[measured & ~linked]],
        bins,
        stacked=True,
        color=[COLORS["lfe"], COLORS["rejected"]],
        label=["Linked", "Not linked"],
    )
    expected = np.histogram(null, bins)[0] * measured.sum() / max(null.size, 1)
    chance.stairs(expected, bins, color="black", label="By chance")
    chance.set(xlabel="Score", ylabel="Pairs")
    chance.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, columnspacing=1)
    bins = np.histogram_bin_edges(times["residual_s"], 60)
    for phase, color in (("P", COLORS["tremor"]), ("S", COLORS["lfe"])):
        counts = np.histogram(times["residual_s"][times["phase"] == phase], bins)[0]
        misfit.stairs(counts, bins, color=color, label=phase)
    misfit.set(xlabel="Residual (s)", ylabel="Differential times")
    misfit.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2)
    return Plate(
        "relocation_links",
        figure,
        "Left: how well each pair's stacks agree at their best offset, and what the same stacks "
        "give with each wave's phase turned at random. Right: what the fit leaves of the "
        "differential times. Side peaks are times that are a cycle off; they get little weight.",
    )
