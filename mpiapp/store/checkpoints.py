"""Finished pieces of work, keyed by everything that they depend on."""

import dataclasses
import hashlib
import logging
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np
import pandas as pd
from pydantic import BaseModel

from mpiapp import __version__
from mpiapp.base.arrays import Arrays
from mpiapp.store.atomic import atomic_path

log = logging.getLogger(__name__)

_KEY, _NAMES = "__key__", "__names__"


def digest(*parts: Any) -> str:
    """Return a key for settings, arrays, tables, dataclasses and plain values, nested at will.

    A Path stands for its name only: pass `file_stamp(path)` for what it holds.
    """
    state = hashlib.sha256(__version__.encode())
    _feed(state, parts)
    return state.hexdigest()[:32]


def file_stamp(path: Path) -> tuple[str, int, int]:
    """Return what changes when a file is changed: its name, size and time of last write."""
    try:
        status = path.stat()
    except OSError:
        return path.name, -1, -1
    return path.name, status.st_size, status.st_mtime_ns


def _feed(state: Any, part: Any) -> None:
    if isinstance(part, BaseModel):
        _feed(state, part.model_dump())
    elif dataclasses.is_dataclass(part):
        _feed(state, [getattr(part, field.name) for field in dataclasses.fields(part)])
    elif isinstance(part, pd.DataFrame):
        _feed(state, (list(part), pd.util.hash_pandas_object(part, index=False).to_numpy()))
    elif isinstance(part, dict):
        _feed(state, sorted(part.items(), key=lambda item: str(item[0])))
    elif isinstance(part, np.ndarray) and part.dtype != object:
        state.update(f"{part.dtype}{part.shape}".encode())
        state.update(np.ascontiguousarray(part).reshape(-1).view(np.uint8))
    elif isinstance(part, list | tuple | np.ndarray):
        state.update(f"[{len(part)}".encode())
        for item in part:
            _feed(state, item)
    elif part is None or isinstance(part, str | bytes | int | float | np.generic | Path):
        state.update(f"{part.item() if isinstance(part, np.generic) else part!r};".encode())
    elif hasattr(part, "isoformat"):
        state.update(part.isoformat().encode())
    else:
        raise TypeError(f"cannot key a checkpoint by a {type(part).__name__}")


class Checkpoints:
    """Named arrays in `folder/stage/item.npz`. With no folder, nothing is kept."""

    def __init__(self, folder: Path | None) -> None:
        self.folder = folder

    def load(self, stage: str, item: str, key: str) -> Arrays | None:
        """Return the arrays saved under this key; None if they are absent, outdated or damaged."""
        path = self._path(stage, item)
        if path is None or not path.exists():
            return None
        try:
            with path.open("rb") as file, np.load(file, allow_pickle=False) as saved:
                if saved[_KEY].item() != key:
                    return None
                # Reading a member whole verifies its CRC.
                arrays = {name: saved[name] for name in saved.files}
            if sorted(arrays) != arrays.pop(_NAMES).tolist():
                raise KeyError("an array is missing")
        except (OSError, ValueError, KeyError, EOFError, RuntimeError, zipfile.BadZipFile) as error:
            log.warning("%s is damaged (%s) and will be computed again", path, error)
            return None
        del arrays[_KEY]
        return arrays

    def save(self, stage: str, item: str, key: str, arrays: Arrays) -> None:
        """Keep arrays of numbers or fixed-width strings."""
        if (path := self._path(stage, item)) is None:
            return
        members: dict[str, Any] = {**arrays, _KEY: key}
        members[_NAMES] = sorted([*members, _NAMES])
        with atomic_path(path, durable=False) as partial, partial.open("wb") as file:
            np.savez(file, allow_pickle=False, **members)

    def load_or_compute(
        self, stage: str, item: str, key: str, compute: Callable[[], Arrays]
    ) -> Arrays:
        """Return the arrays saved under this key; compute and save them if there are none."""
        if (arrays := self.load(stage, item, key)) is None:
            arrays = {name: np.asarray(values) for name, values in compute().items()}
            self.save(stage, item, key, arrays)
        return arrays

    def _path(self, stage: str, item: str) -> Path | None:
        return self.folder and self.folder / stage / f"{quote(item, safe='')}.npz"
