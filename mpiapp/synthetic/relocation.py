"""The demo's relative locations: those of the LFE families, which are planted already."""

import numpy as np
import pandas as pd

from mpiapp.base.arrays import Floats
from mpiapp.base.verdicts import kept_rows
from mpiapp.earth.geometry import LocalFrame
from mpiapp.store.results import Run
from mpiapp.synthetic.scene import Scene, Score

CONFIG = """\
[relocation]
"""
NEEDS = ("lfe",)


def plant(scene: Scene) -> None:
    """Add nothing."""


def compare(run: Run, truth: dict[str, pd.DataFrame]) -> list[Score]:
    """Return how far the offsets between linked families are from the planted ones."""
    planted, moved = truth["lfe_families"], kept_rows(run.catalogs["relocation_families"])
    scores = [Score("families relocated", str(len(planted)), str(len(moved)))]
    if moved.empty:
        return scores
    frame = LocalFrame.around(planted["latitude"], planted["longitude"])

    def km(table: pd.DataFrame) -> Floats:
        return np.column_stack(
            [*frame.to_km(table["latitude"], table["longitude"]), table["depth_km"]]
        )

    moved, links = moved.set_index("family"), kept_rows(run.tables["relocation_pairs"])
    before = run.tables["relocation_origins"].set_index("family").loc[moved.index]
    nearest = np.linalg.norm(km(before)[:, None] - km(planted), axis=-1).argmin(axis=1)
    one, two = (moved.index.get_indexer(links[name]) for name in ("family_1", "family_2"))
    old_km, new_km = (
        np.median(np.linalg.norm(off_km[one] - off_km[two], axis=1))
        for off_km in (km(table) - km(planted)[nearest] for table in (before, moved))
    )
    found = f"{new_km:.2f} km off ({old_km:.2f} before)"
    return [*scores, Score("median offset between linked families", "", found)]
