"""The column `status`: "kept", or the first reason for which a row was rejected."""

from typing import Any

import numpy as np
import pandas as pd

from mpiapp.base.arrays import Bools, Ints, Rows

KEPT = "kept"
# Agencies' catalogs have a column of this name too, which says how far an event has been reviewed.
_STANDING = (KEPT, "", "automatic", "manual", "preliminary", "reviewed", "confirmed", "final")


def is_kept(table: pd.DataFrame) -> Bools:
    """Return which rows are not rejected; all of them if the table has no status."""
    if "status" not in table:
        return np.ones(len(table), bool)
    codes, statuses = pd.factorize(table["status"])
    # The last entry serves the code -1 of a missing status.
    return np.array([*(str(status).lower() in _STANDING for status in statuses), True])[codes]


def kept_rows(table: pd.DataFrame) -> pd.DataFrame:
    """Return the rows that are not rejected."""
    return table[is_kept(table)] if "status" in table else table


def first_fault(faults: dict[str, Any]) -> str:
    """Return the status of one candidate, from the reasons against it and whether each holds."""
    return next((reason for reason, holds in faults.items() if holds), KEPT)


class Sieve:
    """Gives each candidate the first reason that rejects it, and counts what each step leaves."""

    def __init__(self, count: int) -> None:
        self.status = np.full(count, KEPT, object)
        self.kept = np.ones(count, bool)
        self.funnel: list[tuple[str, int]] = []

    @property
    def left(self) -> Ints:
        """The candidates that no step has rejected."""
        return np.flatnonzero(self.kept)

    def count(self, step: str) -> None:
        """Record how many candidates are left after a step."""
        self.funnel.append((step, int(self.kept.sum())))

    def reject(self, step: str, fails: Any, reason: Any, among: Rows = slice(None)) -> None:
        """Apply one step. `fails`, and `reason` if it varies, follow the candidates `among`."""
        rows = np.arange(self.kept.size)[among]
        fresh = np.asarray(fails, bool) & self.kept[rows]
        self.status[rows[fresh]] = np.broadcast_to(np.asarray(reason, object), rows.shape)[fresh]
        self.kept[rows[fresh]] = False
        self.count(step)
