"""The one reader of users' tables."""

import re
from collections.abc import Sequence
from datetime import UTC
from pathlib import Path

import pandas as pd

from mpiapp.base.errors import InputError
from mpiapp.base.messages import listing
from mpiapp.base.verdicts import is_kept
from mpiapp.earth.geometry import wrap_longitude
from mpiapp.io import layouts
from mpiapp.io.cells import (
    SEPARATORS,
    SPACES,
    parse_numbers,
    parse_texts,
    read_cells,
    split_header,
    split_row,
)
from mpiapp.io.dates import zone_of
from mpiapp.io.headers import Column, find_column, header_key, is_unit, unit_key
from mpiapp.io.remarks import remark, understood
from mpiapp.io.text import read_text
from mpiapp.io.time_columns import find_time, read_time

HEADER_WITHIN_LINES = 200
_SAMPLED_ROWS = 30
_MISSING = (
    *("", "-", "--", "nan", "nat", "na", "n/a", "#n/a"),
    *("null", "none", "unknown", "no calculable"),
)
_NUMBER = re.compile(r"\s*[-+]?\d*[.,]?\d+([eE][-+]?\d+)?\s*")

TIME = Column("time", "time", ("origin_time", "datetime", "date_time", "utc", "date"))
LATITUDE = Column("latitude", aliases=("lat", "latitud", "evla", "stla", "latr"), unit="degn")
LONGITUDE = Column(
    "longitude", aliases=("lon", "long", "lng", "longitud", "evlo", "stlo", "lonr"), unit="dege"
)
DEPTH = Column("depth_km", aliases=("depth", "dep", "z_km", "profundidad", "prof", "evdp", "depr"))
MAGNITUDE = Column("magnitude", aliases=("mag", "magnitud", "mw", "ml"), unit="mag")
STATUS = Column("status", "text", required=False)


def read_table(
    path: Path, columns: Sequence[Column], headerless: Sequence[str] | None = None
) -> pd.DataFrame:
    """Return the wanted columns under their own names; absent optional ones are left out.

    Finds the encoding, the separator, the header below any title, units, and decimal commas. Times
    come back as UTC timestamps, longitudes within -180 to 180, and the index holds the line
    numbers. `attrs["units"]` has the units that the table states. A file with no header is read as
    one of `layouts`, or else with the names in `headerless`, if given.
    """
    return parse_table(read_text(path), path, columns, headerless)


class NoHeaderError(InputError):
    """No line of the table names the required columns."""


def parse_table(
    text: str, path: Path, columns: Sequence[Column], headerless: Sequence[str] | None = None
) -> pd.DataFrame:
    """Do what `read_table` does for text that came from `path`."""
    wants_time = any(column.kind == "time" for column in columns)
    plain = layouts.plain_bostock(layouts.plain_isc(text), path) if wants_time else text
    lines = plain.split("\n", HEADER_WITHIN_LINES)
    skipped, separator, names = _find_header(lines[:HEADER_WITHIN_LINES], path, columns, headerless)
    is_guessed = not any(names[0] in line for line in text.split("\n", skipped)[:skipped])
    wanted = {place for column in columns for place in _places(column, names)}
    cells = read_cells(lines[skipped:], skipped, separator, names, wanted, path)
    if len(cells) and (
        units := _row_of_units(cells.iloc[0, : len(names)].tolist(), names, columns)
    ):
        names, cells = units, cells.iloc[1:]
    table = pd.DataFrame(index=cells.index)
    numbers, stated = [], {}
    for column in columns:
        if column.kind == "time" and (roles := find_time(column, names)):
            values, shown = read_time(roles, cells, names, column, path)
            if not any(found.aside for found in roles.values()):
                _remark_on_zone(lines[: max(0, skipped - 1)], path)
        elif column.kind != "time" and (found := find_column(column, names))[0]:
            if len(found[0]) > 1 and header_key(names[found[0][0]]) == header_key(
                names[found[0][1]]
            ):
                raise InputError(f"{path}: two columns are named {names[found[0][0]]}")
            shown = cells[found[0][0]]
            if column.kind == "number":
                values, stated[column.name] = parse_numbers(shown, column, found[1])
                numbers.append(shown[values.notna()])
            else:
                values = parse_texts(shown)
        else:
            continue
        _require_read(values, shown, column, path)
        table[column.name] = values
    _check_one_decimal_mark(numbers, path)
    _check_coordinates(table, path)
    table.attrs["units"] = {name: unit_key(unit) for name, unit in stated.items() if unit}
    table.attrs["guessed"] = is_guessed
    understood(path, lambda: first_and_last(table))
    return table


def first_and_last(table: pd.DataFrame) -> list[str]:
    """Return a table's size and its first and last row, as `mpiapp check` shows them."""
    lines = [f"{len(table):,} row{'s' * (len(table) != 1)}"]
    for label, row in zip(
        ("first", "last"), table.iloc[[0, -1][: len(table)]].to_dict("records"), strict=False
    ):
        values = [f"{name} {_shown(value)}" for name, value in row.items()]
        lines.append(f"{label:>5}: {', '.join(values)}")
    return lines


def _shown(value: object) -> str:
    if pd.isna(value) or value == "":
        return "-"
    if isinstance(value, pd.Timestamp):
        return value.strftime("%Y-%m-%dT%H:%M:%S.%f").rstrip("0").rstrip(".") + "Z"
    return f"{value:.9g}" if isinstance(value, float) else str(value)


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


def _places(column: Column, names: Sequence[str]) -> list[int]:
    if column.kind == "time":
        return [found.place for found in find_time(column, names).values()]
    return find_column(column, names)[0]


def _find_header(
    lines: list[str], path: Path, columns: Sequence[Column], headerless: Sequence[str] | None
) -> tuple[int, str, list[str]]:
    """Return the number of lines above the data, the separator and the column names.

    A title may name some columns too, so the line above the data that names most is the header.
    """
    needed = [c.name for c in columns if c.required] or [c.name for c in columns]
    best: tuple[int, list[str], list[str]] = (0, [], needed)
    header: tuple[float, int, str, list[str]] | None = None
    data = []
    for number, line in enumerate(lines):
        is_data = _is_data(line)
        if is_data and header:
            break
        data += [number] * is_data
        for separator in (
            SEPARATORS if re.search("[A-Za-z]", line) and len(data) < _SAMPLED_ROWS else ()
        ):
            names = split_header(line.lstrip("#% "), separator)
            found = [column for column in columns if _places(column, names)]
            lacking = [c.name for c in columns if c.required and c not in found]
            # Of two lines that name as many, the later; of two separators, the earlier.
            score = len(found) + number / len(lines)
            if found and not lacking and (not header or score > header[0]):
                header = score, number + 1, separator, names
            if len(found) > best[0]:
                best = (len(found), names, lacking)
    # One word of a title or a comment makes no header for rows of another width.
    if header and (header[0] >= 2 or _fits_rows(lines, *header[1:])):
        return header[1:]
    if best[0] < 2 and (bare := _bare_layout(lines, path, columns, headerless)):
        return bare
    if header:
        return header[1:]
    found_text = f"; the header has {', '.join(best[1])}" if best[0] else ""
    cure = "; add a line that names the columns" if data and not best[0] else ""
    raise NoHeaderError(f"{path}: no column named {' or '.join(best[2])}{found_text}{cure}")


def _is_data(line: str) -> bool:
    cells = re.split(r"[\s,;|]+", line.strip()[:2000])
    numeric = sum(bool(re.match(r"\"?[-+]?\.?\d", cell)) for cell in cells)
    return not line.lstrip().startswith(("#", "%", ">")) and numeric >= max(
        1, min(3, len(cells) / 2)
    )


def _fits_rows(lines: list[str], skipped: int, separator: str, names: list[str]) -> bool:
    row = next((line for line in lines[skipped:] if _is_data(line)), None)
    return row is None or len(split_row(row, separator)) == len(names)


def _bare_layout(
    lines: list[str], path: Path, columns: Sequence[Column], headerless: Sequence[str] | None
) -> tuple[int, str, list[str]] | None:
    data = [number for number, line in enumerate(lines) if _is_data(line)]
    for separator in (";", "\t", SPACES, ",") if data else ():
        rows = [split_row(lines[number], separator) for number in data]
        names = layouts.dated_layout(rows) if any(c.kind == "time" for c in columns) else None
        if names and all(_places(column, names) for column in columns if column.required):
            remark(
                f"{path}: no header; read as {', '.join(names)}, with times taken as UTC. "
                "If not so, add a header, with any zone as in time(JST)"
            )
            return data[0], separator, [*names, *[""] * (max(map(len, rows)) - len(names))]
    for number in data if headerless else ():
        for separator in (";", "\t", SPACES, ","):
            cells = split_row(lines[number], separator)
            if headerless and len(cells) >= len(headerless) and any(map(_NUMBER.fullmatch, cells)):
                return number, separator, [*headerless, *[""] * (len(cells) - len(headerless))]
    return None


def _row_of_units(
    cells: list[str], names: list[str], columns: Sequence[Column]
) -> list[str] | None:
    """Return the names with their units, if the first row holds units and no values."""
    units = [cell.strip().strip("()[]") for cell in cells]
    numeric = [place for c in columns if c.kind != "text" for place in _places(c, names)]
    is_value = any(re.match(r"[-+]?\.?\d", units[place]) for place in numeric)
    if is_value or not any(is_unit(units[place]) or zone_of(units[place]) for place in numeric):
        return None
    named = list(names)
    for column in (column for column in columns if column.kind != "text"):
        for place in _places(column, names):
            is_stated = column.kind == "number" and find_column(column, names)[1]
            if column.kind == "time" or (column.scale(units[place]) and not is_stated):
                named[place] = f"{names[place]} ({units[place]})" if units[place] else names[place]
            elif header_key(units[place]) and column.scale("km") and not is_stated:
                return None
    return named


def _remark_on_zone(title: list[str], path: Path) -> None:
    for word in re.findall(r"\b[A-Z]{3,4}\b(?:[-+]\d[\d:]*)?", " ".join(title)):
        if zone_of(word) not in (None, UTC):
            remark(
                f"{path}: times are taken as UTC, though the title says {word}; "
                f"if they are not, name the column time({word})"
            )
            return


def _require_read(values: pd.Series, cells: pd.Series, column: Column, path: Path) -> None:
    unread = cells[values == ""] if column.kind == "text" else cells[values.isna()]
    if not column.required:
        unread = unread[~unread.str.strip().str.lower().isin(_MISSING)]
    if len(unread):
        cell = unread.iloc[0].strip()
        cause = f"{cell!r} is not a {column.kind}" if cell else "the value is missing"
        raise InputError(f"{path}, line {unread.index[0]}, column {column.name}: {cause}")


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
