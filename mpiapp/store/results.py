"""The layout of results.h5, and a finished run as Python objects."""

import json
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import h5py
import numpy as np
import pandas as pd

from mpiapp.base.arrays import Arrays, Floats
from mpiapp.base.errors import InputError
from mpiapp.base.times import from_ns, to_ns
from mpiapp.store.outcome import TIME_UNIT, Outcome
from mpiapp.store.run_folder import RESULTS_NAME

if TYPE_CHECKING:
    from obspy import Stream

FORMAT_VERSION = 1

Datasets = dict[str, tuple[Floats, str]]
"""Path in the file -> (values, unit)."""


@dataclass
class Run:
    """A finished run: `catalogs`, `tables` and `arrays` by name, and `stacks` by family."""

    folder: Path
    outcomes: dict[str, Outcome]
    """By workflow; "data" holds the stations and their availability."""
    config: dict[str, Any]
    versions: dict[str, str]

    @property
    def catalogs(self) -> dict[str, pd.DataFrame]:
        """The tables of catalogs/*.csv, at full precision."""
        return {k: v for outcome in self.outcomes.values() for k, v in outcome.catalogs.items()}

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """Supporting tables."""
        return {k: v for outcome in self.outcomes.values() for k, v in outcome.tables.items()}

    @property
    def arrays(self) -> Arrays:
        """Supporting arrays."""
        return {k: v for outcome in self.outcomes.values() for k, v in outcome.arrays.items()}

    @cached_property
    def stacks(self) -> Mapping[str, "Stream"]:
        """The stack of each LFE family as an ObsPy stream, timed like its reference event."""
        from mpiapp.store.stack_streams import StackStreams

        return StackStreams(self.tables, self.arrays)


def open_run(folder: str | Path) -> Run:
    """Open the results of a finished run."""
    with _opened(Path(folder)) as file:
        return Run(
            Path(folder),
            {name: _read_outcome(file[name]) for name in _texts(file["workflows"])},
            tomllib.loads(_texts(file["config"])[0]),
            json.loads(_texts(file["versions"])[0]),
        )


def stored_workflows(folder: Path) -> list[str]:
    """Return the workflows that a run has results of, without reading those."""
    with _opened(folder) as file:
        return [name for name in _texts(file["workflows"]) if name != "data"]


@contextmanager
def _opened(folder: Path) -> Iterator[Any]:
    path = folder / RESULTS_NAME
    if not path.is_file():
        raise InputError(f"{path}: no such file; is this a run folder, and has the run finished?")
    try:
        with h5py.File(path, "r", locking=False) as file:
            if (version := file.attrs["format_version"]) > FORMAT_VERSION:
                raise InputError(f"{path}: format version {version} needs a newer mpiapp")
            yield file
    except (OSError, KeyError) as error:
        raise InputError(f"{path}: damaged, or not written by mpiapp: {error}") from None


def lay_out(outcomes: dict[str, Outcome], config_toml: str, versions: dict[str, str]) -> Datasets:
    """Return every dataset of results.h5. Text has a fixed width, which MPI-IO needs."""
    datasets: Datasets = {
        "workflows": _encode(list(outcomes)),
        "config": _encode([config_toml]),
        "versions": _encode([json.dumps(versions)]),
    }
    for workflow, outcome in outcomes.items():
        for kind, tables in (("catalogs", outcome.catalogs), ("tables", outcome.tables)):
            for name, table in tables.items():
                group = f"{workflow}/{kind}/{name}"
                datasets[f"{group}/_columns"] = _encode(list(table))
                for column, values in table.items():
                    datasets[f"{group}/{column}"] = _encode(values, outcome.unit_of(column))
        for name, array in outcome.arrays.items():
            datasets[f"{workflow}/arrays/{name}"] = _encode(
                np.asarray(array), outcome.unit_of(name)
            )
        datasets[f"{workflow}/notes"] = _encode(outcome.notes)
        datasets[f"{workflow}/funnel/step"] = _encode([step for step, _ in outcome.funnel])
        datasets[f"{workflow}/funnel/left"] = (
            np.array([n for _, n in outcome.funnel], np.int64),
            "1",
        )
    return datasets


def _encode(values: Any, unit: str = "text") -> tuple[Floats, str]:
    kind = "O" if isinstance(values, list) else values.dtype.kind
    if kind == "M":
        return to_ns(values), TIME_UNIT
    if kind in "biufc":
        return np.asarray(values), unit
    codes, texts = pd.factorize(
        values if isinstance(values, pd.Series) else np.array(values, object).ravel()
    )
    encoded = np.array([*(str(text).encode() for text in texts), b" "])
    encoded[-1] = b""
    return encoded[codes].reshape(np.shape(values)), "text"


def _texts(dataset: Any) -> list[str]:
    return [text.decode() for text in dataset[()]]


def _decode(dataset: Any) -> Floats:
    values = dataset[...]
    if values.dtype.kind != "S":
        return values
    texts, codes = np.unique(values, return_inverse=True)
    return np.array([text.decode() for text in texts], object)[codes].reshape(values.shape)


def _read_outcome(group: Any) -> Outcome:
    outcome = Outcome(notes=_texts(group["notes"]))
    steps, left = _texts(group["funnel/step"]), group["funnel/left"][()].tolist()
    outcome.funnel = list(zip(steps, left, strict=True))
    for kind, tables in (("catalogs", outcome.catalogs), ("tables", outcome.tables)):
        for name, table in group.get(kind, {}).items():
            columns: dict[str, Any] = {}
            for column in _texts(table["_columns"]):
                values, unit = _decode(table[column]), table[column].attrs["units"]
                is_time = unit == TIME_UNIT and not column.endswith("_ns")
                columns[column] = from_ns(values) if is_time else values
                outcome.units[column] = unit
            tables[name] = pd.DataFrame(columns)
    for name, dataset in group.get("arrays", {}).items():
        outcome.arrays[name], outcome.units[name] = _decode(dataset), dataset.attrs["units"]
    return outcome
