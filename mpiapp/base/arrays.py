"""Names for the array types in signatures, and the steps on columns that all layers share."""

from collections.abc import Sequence
from dataclasses import fields
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

# The dtype is left open: kernels take float32, science functions float64, and most code either.
Floats = NDArray[Any]
Ints = NDArray[Any]
Bools = NDArray[Any]
Arrays = dict[str, NDArray[Any]]
Rows = Ints | Bools | slice

T = TypeVar("T")


def take_rows(columns: Arrays, rows: Rows) -> Arrays:
    """Return some rows of equally long arrays."""
    return {name: values[rows] for name, values in columns.items()}


def take_fields(columns: T, rows: Rows) -> T:
    """Return some rows of a dataclass whose fields are equally long arrays."""
    kind: Any = type(columns)
    return kind(*(getattr(columns, field.name)[rows] for field in fields(kind)))


def join_rows(parts: Sequence[Arrays]) -> Arrays:
    """Return the rows of several sets of arrays, one after another; of no set, no arrays."""
    names = parts[0] if parts else ()
    return {name: np.concatenate([part[name] for part in parts]) for name in names}


def ranges(firsts: Ints | int, sizes: Ints) -> Ints:
    """Return `sizes[i]` consecutive numbers from each `firsts[i]`, one range after another."""
    return np.repeat(firsts - np.cumsum(sizes) + sizes, sizes) + np.arange(sizes.sum())
