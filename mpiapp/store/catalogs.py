"""Write catalogs as CSV."""

import csv
import io
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pandas as pd

from mpiapp.base.arrays import Floats
from mpiapp.parallel.ranks import Ranks
from mpiapp.store.atomic import atomic_path

_FORMULA_START = ("=", "+", "-", "@", "\t")
_ROWS_AT_ONCE = 200_000


def write_csv(table: pd.DataFrame, path: Path, ranks: Ranks | None = None) -> None:
    """Write a catalog with ISO 8601 UTC times, and text that no spreadsheet takes for a formula.

    With `ranks` it is collective: each formats its own rows, and the root writes them in turn.
    """
    ranks = ranks or Ranks()
    with ExitStack() as stack:
        if ranks.is_root:
            file = stack.enter_context(stack.enter_context(atomic_path(path)).open("wb"))
            file.write(_line(table.columns))
        for lines in ranks.in_turn(_blocks(table)):
            file.write(lines)


def _blocks(table: pd.DataFrame) -> Iterator[bytes]:
    """Yield the rows as text. pandas would take five times as long, with an object a field."""
    columns = [
        values.to_numpy() if values.dtype.kind in "biuf" else values for _, values in table.items()
    ]
    for first in range(0, len(table) if columns else 0, _ROWS_AT_ONCE):
        fields = [_fields(values[first : first + _ROWS_AT_ONCE]) for values in columns]
        if len(fields) == 1:
            fields = [np.where(fields[0] == b"", b'""', fields[0])]
        commas = np.full((len(fields[0]), 1), ord(","), np.uint8)
        padded = np.hstack([part for f in fields for part in (f[:, None].view(np.uint8), commas)])
        padded[:, -1] = ord("\n")
        yield padded[padded != 0].tobytes()


def _fields(values: pd.Series | Floats) -> Floats:
    """Return a column as bytes. A number or a text that recurs is formatted once."""
    if isinstance(values, pd.Series) and values.dtype.kind == "M":
        stamps = values.dt.round("us").to_numpy("datetime64[us]")
        return np.where(np.isnat(stamps), b"", np.strings.add(stamps.astype("S27"), b"Z"))
    if values.dtype.kind == "f":
        # By their bits, which tell 0 from -0.
        codes, bits = pd.factorize(np.asarray(values).view(f"i{values.dtype.itemsize}"))
        numbers = bits.view(values.dtype)
        texts = np.where(np.isnan(numbers), b"", numbers.astype("S"))
        return texts.astype(f"S{max(1, np.strings.str_len(texts).max())}")[codes]
    codes, distinct = pd.factorize(values)
    if values.dtype.kind in "biu":
        return np.array([str(number) for number in distinct.tolist()], "S")[codes]
    safe = [f"'{text}" if str(text).startswith(_FORMULA_START) else text for text in distinct]
    # The last entry serves the code -1 of a missing value.
    return np.array([_line([text, ""])[:-2] for text in (*safe, "")], "S")[codes]


def _line(fields: Iterable[object]) -> bytes:
    line = io.StringIO()
    csv.writer(line, lineterminator="\n").writerow(fields)
    return line.getvalue().encode()
