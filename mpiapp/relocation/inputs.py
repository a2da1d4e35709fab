"""Take the stacks and their places from the results of [lfe]."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mpiapp.base.arrays import Floats
from mpiapp.base.errors import InputError
from mpiapp.base.verdicts import kept_rows
from mpiapp.earth.geometry import PLACE
from mpiapp.workflow.job import Earlier

ERRORS = ["east_error_km", "north_error_km", "depth_error_km"]


@dataclass
class Stacks:
    """The kept families that have a place."""

    families: pd.DataFrame
    """family, its place and errors, and the stack's start, origin and sampling_rate_hz."""
    stations: pd.DataFrame
    traces: Floats
    """[family, station, ZNE, sample]"""

    @property
    def rate_hz(self) -> float:
        """The sampling rate."""
        return float(self.families["sampling_rate_hz"].iloc[0])

    @property
    def origins_s(self) -> Floats:
        """Each origin, after the start of its stack."""
        return (self.families["origin"] - self.families["start"]).dt.total_seconds().to_numpy()


def load_stacks(earlier: Earlier) -> Stacks | None:
    """Return the stacks, on the root; None if no family is kept."""
    lfe = earlier.outcomes.get("lfe")
    if lfe is None:
        raise InputError("[relocation] needs the stacks of [lfe]: add that section, and run it")
    if "lfe_stacks" not in lfe.arrays:
        return None
    places = kept_rows(lfe.catalogs["lfe_families"]).reindex(columns=["family", *PLACE, *ERRORS])
    index = lfe.tables["lfe_stack_index"]
    families = index.assign(row=np.arange(len(index))).merge(places.dropna(subset=PLACE))
    if families.empty:
        return None
    rows, traces = families.pop("row").to_numpy(), lfe.arrays["lfe_stacks"]
    whole = len(rows) == len(traces)
    return Stacks(families, lfe.tables["lfe_stations"], traces if whole else traces[rows])
