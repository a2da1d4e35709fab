"""What a workflow hands to the run store."""

from dataclasses import dataclass, field

import pandas as pd

from mpiapp.base.arrays import Arrays
from mpiapp.parallel.ranks import Ranks

_UNIT_BY_NAME = {
    "latitude": "degrees_north",
    "longitude": "degrees_east",
    "strike": "degrees",
    "dip": "degrees",
    "rake": "degrees",
}
# Longer endings first, so that "_m_s" is not taken for "_s".
_UNIT_BY_ENDING = {
    "_km_s": "km/s",
    "_km_h": "km/h",
    "_m_s": "m/s",
    "_latitude": "degrees_north",
    "_longitude": "degrees_east",
    "_days": "days",
    "_hours": "hours",
    "_mgal": "mGal",
    "_deg": "degrees",
    "_km2": "km^2",
    "_km": "km",
    "_mm": "mm",
    "_nm": "N m",
    "_ns": "ns since 1970-01-01T00:00:00Z",
    "_hz": "Hz",
    "_pa": "Pa",
    "_j": "J",
    "_m": "m",
    "_s": "s",
}
TIME_UNIT = _UNIT_BY_ENDING["_ns"]


def join_tables(parts: list[pd.DataFrame]) -> pd.DataFrame:
    """Return tables end to end. Those with no rows have no say in the types."""
    return pd.concat([part for part in parts if len(part)] or parts[:1], ignore_index=True)


@dataclass
class Outcome:
    """The results of one workflow. Names are unique across workflows: start them with its name."""

    catalogs: dict[str, pd.DataFrame] = field(default_factory=dict)
    """Stored, and written as catalogs/<name>.csv. Columns hold numbers, text or UTC timestamps."""
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    """Stored only: what figures, exports and other workflows need."""
    arrays: Arrays = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    """Units of the columns and arrays whose names do not end in one."""
    funnel: list[tuple[str, int]] = field(default_factory=list)
    """Each step of the selection and how many candidates are left after it."""
    notes: list[str] = field(default_factory=list)
    """What was skipped or is doubtful. Each is logged as a warning and opens the report."""
    spread: list[str] = field(default_factory=list)
    """The catalogs of which each rank's outcome has only its own rows, in rank order."""

    def gather(self, ranks: Ranks) -> None:
        """Move the rows of the spread catalogs to the root. Collective."""
        for name in self.spread:
            table = self.catalogs[name]
            self.catalogs[name] = join_tables(ranks.gather(table) or [table[:0].copy()])
        self.spread = []

    def unit_of(self, name: str) -> str:
        """Return the unit of a column or array; "1" where it has none."""
        endings = (unit for ending, unit in _UNIT_BY_ENDING.items() if name.endswith(ending))
        return self.units.get(name) or _UNIT_BY_NAME.get(name) or next(endings, "1")
