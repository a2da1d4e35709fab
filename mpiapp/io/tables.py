"""The one reader of users' tables."""

import csv
import io
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd

from mpiapp.base.errors import InputError
from mpiapp.base.messages import listing
from mpiapp.base.verdicts import is_kept
from mpiapp.earth.geometry import wrap_longitude
from mpiapp.io.dates import parse_times
from mpiapp.io.remarks import remark
from mpiapp.io.text import read_text

HEADER_WITHIN_LINES = 200
_SPACES = r"\s+"
_SEPARATORS = (",", ";", "\t", "|", _SPACES)
_MISSING = ("", "nan", "na", "n/a", "#n/a", "null", "none", "-")
_SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])")
_TOTALS = ("total", "totals", "grandtotal")


@dataclass(frozen=True)
class Column:
    """A wanted column. Headers match whatever their case, spaces and punctuation."""

    name: str
    kind: Literal["number", "text", "time"] = "number"
    aliases: tuple[str, ...] = ()
    required: bool = True

    @property
    def optional(self) -> "Column":
        """The same column, which may be absent or have empty cells."""
        return replace(self, required=False)


TIME = Column("time", "time", ("origin_time", "datetime", "date_time", "time_utc", "utc", "date"))
LATITUDE = Column("latitude", aliases=("lat", "latitude_deg", "lat_deg", "latitude_n"))
LONGITUDE = Column("longitude", aliases=("lon", "long", "longitude_deg", "lon_deg", "longitude_e"))
DEPTH = Column("depth_km", aliases=("depth", "dep", "z_km"))
MAGNITUDE = Column("magnitude", aliases=("mag", "mw", "ml"))
STATUS = Column("status", "text", required=False)


def read_table(
    path: Path, columns: Sequence[Column], headerless: Sequence[str] | None = None
) -> pd.DataFrame:
    """Return the wanted columns under their own names; absent optional ones are left out.

    Finds the encoding, the separator, the header below any title, and decimal commas. Times come
    back as UTC timestamps, longitudes within -180 to 180, and the index holds the line numbers.
    A file with no header is read with the names in `headerless`, if given.
    """
    return parse_table(read_text(path), path, columns, headerless)


class NoHeaderError(InputError):
    """No line of the table names the required columns."""


def parse_table(
    text: str, path: Path, columns: Sequence[Column], headerless: Sequence[str] | None = None
) -> pd.DataFrame:
    """Do what `read_table` does for text that came from `path`."""
    lines = text.split("\n", HEADER_WITHIN_LINES)
    skipped, separator, names = _find_header(lines[:HEADER_WITHIN_LINES], path, columns, headerless)
    cells = _read_cells(lines[skipped:], skipped, separator, names, path)
    table = pd.DataFrame(index=cells.index)
    numbers = []
    for column in columns:
        place = _place(column, names, path)
        if place is None:
            continue
        values = cells[place]
        if (
            column.kind == "time"
            and header_key(names[place]) == "time"
            and "date" in map(header_key, names)
        ):
            day = cells[[header_key(name) for name in names].index("date")]
            values = values.where(values.str.len() > 18, day + " " + values)
        table[column.name] = _convert(values, column, path)
        numbers += [values] if column.kind == "number" else []
    _check_one_decimal_mark(numbers, path)
    _check_coordinates(table, path)
    return table


def without_rejected(table: pd.DataFrame, path: Path) -> pd.DataFrame:
    """Return the kept rows of a user's catalog. If none is, the column may mean something else."""
    kept = is_kept(table)
    if kept.size and not kept.any():
        raise InputError(
            f"{path}: no row has the status kept, only {listing(table['status'], 5)}; "
            "to use every row, remove the column status"
        )
    remark_on_rejected(table, path)
    return table[kept].drop(columns="status", errors="ignore")


def remark_on_rejected(table: pd.DataFrame, path: Path) -> None:
    """Say how many rows of a user's catalog are not kept, and why: a status may be mistyped."""
    if (rejected := ~is_kept(table)).any():
        reasons = listing(table["status"][rejected], 5)
        remark(f"{path}: {rejected.sum():,} of {len(table):,} rows are left out as {reasons}")


def refuse_rows(faulty: pd.Series, path: object, cause: str) -> None:
    """Raise an error that names the first faulty line of a table, if there is one."""
    if faulty.any():
        raise InputError(f"{path}, line {faulty.idxmax()}: {cause}")


def header_key(header: str) -> str:
    """Return a header without its case, spaces and punctuation."""
    return re.sub(r"[^a-z0-9]", "", header.lower())


def _place(column: Column, names: Sequence[str], path: Path) -> int | None:
    keys = [header_key(name) for name in names]
    for key in map(header_key, (column.name, *column.aliases)):
        if keys.count(key) > 1:
            raise InputError(f"{path}: two columns are named {names[keys.index(key)]}")
        if key in keys:
            return keys.index(key)
    return None


def _split(line: str, separator: str) -> list[str]:
    if separator == _SPACES:
        return line.split()
    return next(csv.reader([line[:100_000]], delimiter=separator, skipinitialspace=True), [])


def _find_header(
    lines: list[str], path: Path, columns: Sequence[Column], headerless: Sequence[str] | None
) -> tuple[int, str, list[str]]:
    """Return the number of lines above the data, the separator and the column names."""
    needed = [c.name for c in columns if c.required] or [c.name for c in columns]
    best: tuple[int, list[str], list[str]] = (0, [], needed)
    for number, line in enumerate(lines):
        for separator in _SEPARATORS:
            names = _split(line.lstrip("#% "), separator)
            keys = set(map(header_key, names))
            found = [c for c in columns if keys & set(map(header_key, (c.name, *c.aliases)))]
            lacking = [c.name for c in columns if c.required and c not in found]
            if found and not lacking:
                return number + 1, separator, names
            if len(found) > best[0]:
                best = (len(found), names, lacking)
    for number, line in enumerate(lines if headerless and not best[0] else ()):
        for separator in (";", "\t", _SPACES, ","):
            cells = _split(line, separator)
            numeric = any(re.fullmatch(r"\s*[-+]?\d*[.,]?\d+([eE][-+]?\d+)?\s*", c) for c in cells)
            if headerless and len(cells) >= len(headerless) and numeric and line[0] not in "#%>":
                return number, separator, [*headerless, *[""] * (len(cells) - len(headerless))]
    found_text = f"; the header has {', '.join(best[1])}" if best[0] else ""
    raise NoHeaderError(f"{path}: no column named {' or '.join(best[2])}{found_text}")


def _read_cells(
    lines: list[str], skipped: int, separator: str, names: list[str], path: Path
) -> pd.DataFrame:
    spare = 8
    width = len(names) + spare
    # The parser takes its width from the first row: give it one with room for trailing separators.
    ruler = (" " if separator == _SPACES else separator).join("x" * width)
    try:
        cells = pd.read_csv(
            io.StringIO("\n".join([ruler, *lines])),
            sep=separator,
            header=None,
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        ).iloc[1:]
    except pd.errors.ParserError as error:
        raise InputError(f"{path}: rows do not fit the header: {str(error).strip()}") from None
    cells.index += skipped
    first = cells[0].str.strip()
    doubtful = cells[(first == "") | first.str.startswith("#") | (first == names[0].strip())]
    for line, row in zip(doubtful.index, doubtful.to_numpy(), strict=True):
        texts = [cell.strip() for cell in row]
        repeats_header = texts[: len(names)] == [name.strip() for name in names]
        is_comment = texts[0].startswith("#") and not _SPREADSHEET_ERROR.fullmatch(texts[0])
        if not any(texts) or is_comment or repeats_header:
            first[line] = None
    cells = cells[first.notna()]
    if len(cells) > 1 and _is_line_of_totals(cells.iloc[-1, : len(names)]):
        remark(f"{path}, line {cells.index[-1]}: taken for a line of totals, and left out")
        cells = cells.iloc[:-1]
    overflow = cells.index[cells[len(names)].to_numpy() != ""]
    if overflow.size and cells.loc[overflow[0], len(names)].strip():
        raise InputError(
            f"{path}, line {overflow[0]}: more values than the {len(names)} columns; "
            "put quotes around a value that holds the separator"
        )
    return cells


def _is_line_of_totals(row: pd.Series) -> bool:
    """Its label stands in the first column, and it has no value for some of the others."""
    return header_key(row.iloc[0]) in _TOTALS and (row.str.strip() == "").any()


def _convert(cells: pd.Series, column: Column, path: Path) -> pd.Series:
    if column.kind == "number":
        values = _parse_numbers(cells)
    elif column.kind == "time":
        values = parse_times(cells, f"{path}: column {column.name}")
    else:
        codes, texts = pd.factorize(cells)
        clean = [re.sub(r"^'(?=[=+@-])", "", text.strip()) for text in texts]
        values = pd.Series(np.array(clean, dtype=object)[codes], cells.index, dtype=object)
    unread = cells[values == ""] if column.kind == "text" else cells[values.isna()]
    if not column.required:
        unread = unread[~unread.str.strip().str.lower().isin(_MISSING)]
    if len(unread):
        cell = unread.iloc[0].strip()
        cause = f"{cell!r} is not a {column.kind}" if cell else "the value is missing"
        raise InputError(f"{path}, line {unread.index[0]}, column {column.name}: {cause}")
    return values


def _parse_numbers(cells: pd.Series) -> pd.Series:
    try:
        values = cells.astype(float)
    except ValueError:
        tidy = cells.str.strip().str.replace("\N{MINUS SIGN}", "-")
        tidy = tidy.str.replace(",", ".")
        readable = pd.to_numeric(tidy, errors="coerce").notna()
        values = tidy.where(readable, "nan").astype(float)
    return values.where(np.isfinite(values))


def _check_one_decimal_mark(columns: list[pd.Series], path: Path) -> None:
    """Refuse 1,352 beside 17.5: one of the two marks must group thousands."""
    texts = ["".join(cells.to_numpy()) for cells in columns]
    found = [
        next((c for c, text in zip(columns, texts, strict=True) if mark in text), None)
        for mark in ",."
    ]
    if found[0] is not None and found[1] is not None:
        comma, point = (
            found[0][found[0].str.contains(",")],
            found[1][found[1].str.contains(".", regex=False)],
        )
        raise InputError(
            f"{path}: line {comma.index[0]} has {comma.iloc[0]!r} and line {point.index[0]} has "
            f"{point.iloc[0]!r}; use one decimal mark, and none for thousands"
        )


def _check_coordinates(table: pd.DataFrame, path: Path) -> None:
    for name, limit, hint in (
        ("latitude", 90, "are latitude and longitude swapped?"),
        ("longitude", 360, "expected degrees"),
    ):
        if name in table and (outside := table[name].abs() > limit).any():
            line = outside.idxmax()
            raise InputError(
                f"{path}, line {line}: {name} {table[name][line]} is impossible: {hint}"
            )
    if "longitude" in table:
        table["longitude"] = wrap_longitude(table["longitude"])
