"""Cut a table's lines into cells, leave out what is no row, and read numbers with their units."""

import csv
import io
import re
from pathlib import Path

import numpy as np
import pandas as pd

from mpiapp.base.errors import InputError
from mpiapp.io.headers import Column, header_key
from mpiapp.io.remarks import remark

SPACES = r"\s+"
SEPARATORS = (",", ";", "\t", "|", SPACES)
_SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])")
_TOTALS = ("total", "totals", "grandtotal")
_WITH_UNIT = r"^([-+]?\d*\.?\d+(?:[eE][-+]?\d+)?)\s*([^\d\s.+-].{0,14})$"
_DEGREES_MINUTES = (
    r"^(\d{1,3})[°º ]\s*(\d\d?(?:\.\d+)?)['\u2032]\s*"
    r"(?:(\d\d?(?:\.\d+)?)(?:\"|\u2033|''))?\s*([NSEWO])$"
)


def split_row(line: str, separator: str) -> list[str]:
    """Return the cells of one line."""
    if separator == SPACES:
        return line.split()
    return next(csv.reader([line[:100_000]], delimiter=separator, skipinitialspace=True), [])


def split_header(line: str, separator: str) -> list[str]:
    """Return the names in one line. Between spaces, "Depth (km)" is still one."""
    if separator == SPACES:
        return [name.strip('"') for name in re.findall(r'"[^"]*"|\S+(?: [(\[][^)\]]*[)\]])?', line)]
    return split_row(line, separator)


def read_cells(
    lines: list[str], skipped: int, separator: str, names: list[str], wanted: set[int], path: Path
) -> pd.DataFrame:
    """Return the rows as text, by line number. `wanted` are the places that will be used."""
    width = len(names) + 1
    # The parser takes its width from the first row: give it one with room for an overflow.
    ruler = (" " if separator == SPACES else separator).join("x" * width)
    try:
        cells = pd.read_csv(
            io.StringIO("\n".join([ruler, *lines])),
            sep=separator,
            header=None,
            usecols=range(width),
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        ).iloc[1:]
    except pd.errors.ParserError as error:
        raise InputError(f"{path}: rows do not fit the header: {str(error).strip()}") from None
    cells.index += skipped
    cells = _without_ending(_without_gaps(cells, names), len(names), separator, path)
    overflow = cells[cells[len(names)].to_numpy() != ""]
    is_lost = overflow[len(names)].str.strip() != ""
    if len(names) - 1 not in wanted:
        # A last column of free text, such as a place, may run on.
        is_lost &= ~overflow[len(names) - 1].str.contains(r"^\W*[^\W\d]")
    if is_lost.any():
        raise InputError(
            f"{path}, line {is_lost.idxmax()}: more values than the {len(names)} columns; "
            "put quotes around a value that holds the separator"
        )
    return cells


def _without_gaps(cells: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """Leave out blank rows, comments, rules and repeats of the header."""
    first = cells[0].str.strip()
    is_marked = first.str.startswith(("#", "%", "--", "==", "*-"))
    doubtful = cells[(first == "") | is_marked | (first == names[0].strip())]
    dropped = []
    for line, row in zip(doubtful.index, doubtful.to_numpy(), strict=True):
        texts = [cell.strip() for cell in row]
        repeats_header = texts[: len(names)] == [name.strip() for name in names]
        is_comment = texts[0].startswith(("#", "%")) and not _SPREADSHEET_ERROR.fullmatch(texts[0])
        if not "".join(texts).strip("-=+*|: ") or is_comment or repeats_header:
            dropped.append(line)
    return cells.drop(dropped)


def _without_ending(cells: pd.DataFrame, width: int, separator: str, path: Path) -> pd.DataFrame:
    """Leave out the notes and the totals below the rows."""
    keep = len(cells)
    while keep > 1 and width > 1 and _is_note(cells.iloc[keep - 1].str.strip().tolist(), separator):
        keep -= 1
    # A lone word just under the rows may be a row that was cut short.
    if keep < len(cells):
        is_apart = cells.index[keep] > cells.index[keep - 1] + 1
        first = cells.iloc[keep, 0].strip()
        if is_apart or " " in first or first.upper() in ("STOP", "END", "EOF"):
            remark(f"{path}, from line {cells.index[keep]}: taken for notes, and left out")
            cells = cells.iloc[:keep]
    last = cells.iloc[-1, :width] if len(cells) > 1 else None
    if last is not None and header_key(last.iloc[0]) in _TOTALS and (last.str.strip() == "").any():
        remark(f"{path}, line {cells.index[-1]}: taken for a line of totals, and left out")
        return cells.iloc[:-1]
    return cells


def _is_note(texts: list[str], separator: str) -> bool:
    is_prose = not any(re.match(r"[-+]?\.?\d[\d.,:/TZ-]*$", text) for text in texts)
    return bool(re.match(r"\W*[^\W\d]", texts[0])) and (
        is_prose if separator == SPACES else not any(texts[1:])
    )


def parse_texts(cells: pd.Series) -> pd.Series:
    """Return cells without their padding, or the quote that keeps a spreadsheet from a formula."""
    codes, texts = pd.factorize(cells)
    clean = [re.sub(r"^'(?=[=+@-])", "", text.strip()) for text in texts]
    return pd.Series(np.array(clean, dtype=object)[codes], cells.index, dtype=object)


def parse_numbers(cells: pd.Series, column: Column, unit: str) -> tuple[pd.Series, str]:
    """Return values in the column's unit (NaN where a cell is none), and the unit stated.

    `unit` is the header's; a cell such as "812.5 m" or "99.5 W" has its own.
    """
    scales = column.scale(unit) or 1.0
    try:
        values = cells.astype(float)
    except ValueError:
        tidy = cells.str.strip().str.replace("\N{MINUS SIGN}", "-").str.replace(",", ".")
        is_plain = pd.to_numeric(tidy, errors="coerce").notna()
        values = tidy.where(is_plain, "nan").astype(float)
        parts = tidy[~is_plain].str.extract(_WITH_UNIT).dropna()
        sixty = tidy[~is_plain].str.extract(_DEGREES_MINUTES).dropna(subset=[0])
        if len(sixty):
            degrees = sixty[[0, 1, 2]].astype(float).fillna(0) @ [1, 1 / 60, 1 / 3600]
            parts = pd.concat(
                [parts.drop(sixty.index, errors="ignore"), pd.DataFrame({0: degrees, 1: sixty[3]})]
            )
        own = parts[1].map({text: column.scale(text) for text in set(parts[1])}).dropna()
        if len(own):
            # Bare numbers among cells of one unit share it; among several they cannot be told.
            shared = own.iloc[0] if own.nunique() == 1 else np.nan
            is_signed = bool(column.scale("deg"))
            scales = pd.Series(scales if unit or is_signed else shared, cells.index)
            scales[own.index], values[own.index] = own, parts[0][own.index].astype(float)
            values[own.index[(own < 0) & (values[own.index] < 0)]] = np.nan
            unit = unit or parts[1][own.index[0]]
    if not isinstance(scales, pd.Series) and scales < 0 and (values < 0).any():
        # Under "Lon (W)", -99.5 can only mean west too.
        values = values.abs() if not (values > 0).any() else values
    # Dividing keeps 1250 m at exactly 1.25 km.
    values = (
        values
        / np.where(np.abs(scales) < 1, np.round(1 / scales, 9), 1)
        * np.where(np.abs(scales) < 1, 1, scales)
    )
    return values.where(np.isfinite(values)), unit
