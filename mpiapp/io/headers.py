"""What a table's headers mean: their names however spelled, and the units or zones beside them."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Literal

_LENGTHS_M = {"km": 1000.0, "m": 1.0, "cm": 0.01, "mm": 0.001, "ft": 0.3048, "mi": 1609.344}
_SCALES = (
    _LENGTHS_M,
    {"s": 1.0, "ms": 0.001, "min": 60.0, "h": 3600.0},
    {"kms": 1000.0, "ms": 1.0},
    {"deg": 1.0},
    {"degn": 1.0, "degs": -1.0, "deg": 1.0, "n": 1.0, "s": -1.0},
    {"dege": 1.0, "degw": -1.0, "deg": 1.0, "e": 1.0, "w": -1.0, "o": -1.0},
    {"gcm3": 1000.0, "kgm3": 1.0},
    dict.fromkeys(["mag", "mw", "ml", "mb", "md", "ms", "me", "mj", "mjma", "mc"], 1.0),
)
_SPELLINGS = (
    (r"^(decimal)?(degrees?|grados|dd)|^(?=north|south|east|west)", "deg"),
    (r"(?<=deg)(n)orth$|(?<=deg)(s)outh$|(?<=deg)(e)ast$|(?<=deg)(w)est$", r"\1\2\3\4"),
    (r"met(er|re|ro)s?", "m"),
    (r"^kilo", "k"),
    (r"^milli", "m"),
    (r"(per)?se[cg](ond|undo)?s?$", "s"),
    (r"^(minutes?|mins)$", "min"),
    (r"^(hours?|hrs?)$", "h"),
    (r"^(feet|foot)$", "ft"),
    (r"^miles?$", "mi"),
    (r"^gm?cc$", "gcm3"),
    (r"(?<=m)(asl|amsl|bsl|snm)$", ""),
)
_ASIDE = re.compile(r"(.+?)\s*[(\[{](.*)[)\]}]\W*|(.+?)\s*[/,]\s*(.+)")


@dataclass(frozen=True)
class Column:
    """A wanted column. Headers match whatever their case, accents, spaces and punctuation."""

    name: str
    kind: Literal["number", "text", "time"] = "number"
    aliases: tuple[str, ...] = ()
    required: bool = True
    unit: str = ""
    """What values are converted to if the table states another. By default the name's ending."""

    @property
    def optional(self) -> "Column":
        """The same column, which may be absent or have empty cells."""
        return replace(self, required=False)

    def scale(self, stated: str) -> float | None:
        """Return the factor from a unit in the table; None if it is no unit of this column."""
        ending = self.name.rpartition("_")[2] if "_" in self.name else ""
        own, unit = unit_key(self.unit) or ending, unit_key(stated)
        scales = next((scales for scales in _SCALES if own in scales), {})
        return scales[unit] / scales[own] if unit in scales else None


@lru_cache(maxsize=4096)
def header_key(header: str) -> str:
    """Return a header without its case, accents, spaces and punctuation."""
    return re.sub(r"[^a-z0-9]", "", unicodedata.normalize("NFKD", header).lower())


@lru_cache(maxsize=1024)
def unit_key(unit: str) -> str:
    """Return a unit in its shortest spelling, without punctuation."""
    key = header_key(re.sub("[°º]", "deg", unit))
    for spelling, short in _SPELLINGS:
        key = re.sub(spelling, short, key)
    return key


def is_unit(text: str) -> bool:
    """Return whether a text is a unit of any kind that is known here."""
    return any(unit_key(text) in scales for scales in _SCALES)


@lru_cache(maxsize=4096)
def readings(header: str) -> tuple[tuple[str, str], ...]:
    """Return the ways to take a header as a key and an aside: Depth/km, dep (m), time_JST."""
    header = header.strip()
    found = [(header_key(header), "")]
    if aside := _ASIDE.fullmatch(header):
        found.append((header_key(aside[1] or aside[3]), aside[2] or aside[4] or ""))
    for gap in re.finditer(r"[\s_.]+|(?<=[a-z])(?=[A-Z])", header):
        found.append((header_key(header[: gap.start()]), header[gap.end() :]))
    return tuple(found)


def find_column(column: Column, names: Sequence[str]) -> tuple[list[int], str]:
    """Return the places of the headers that fit a column best, and the unit of the first."""
    spellings = [column.name, *column.aliases]
    for spelling in spellings:
        stem, _, ending = (
            spelling.partition("_") if "/" in column.unit else spelling.rpartition("_")
        )
        implied = ending if stem and column.kind == "number" and column.scale(ending) else ""
        key, bare = header_key(spelling), header_key(stem if implied else spelling)
        if places := [place for place, name in enumerate(names) if header_key(name) == key]:
            return places, implied
        stated = {
            place: aside
            for place, name in enumerate(names)
            for found, aside in readings(name)[1:]
            if found in (key, bare) and _is_aside(column, aside, name)
        }
        if stated:
            return list(stated), next(iter(stated.values()))
        if column.kind == "number" and not implied:
            # Run together, as in depthm or HGTM.
            for unit in _LENGTHS_M if column.scale("km") else ():
                if places := [p for p, name in enumerate(names) if header_key(name) == key + unit]:
                    return places, unit
    return [], ""


def _is_aside(column: Column, aside: str, name: str) -> bool:
    if column.kind == "number" and column.scale(aside) is not None:
        return True
    # A row of units has a dash or a blank for a column without one.
    return not header_key(aside) and name.rstrip().endswith((")", "]"))
