"""The layout of results.h5, and a finished run as Python objects."""

import json
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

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
_ROWS_AT_ONCE = 1 << 20

Datasets = dict[str, tuple[Floats, str]]
"""Path in the file -> (values, unit)."""


class Thinning(NamedTuple):
    """Of the `rows` in a group of the file, every `step`th was read."""

    group: str
    rows: int
    step: int


@dataclass
class Run:
    """A finished run: `catalogs`, `tables` and `arrays` by name, and `stacks` by family."""

    folder: Path
    outcomes: dict[str, Outcome]
    """By workflow; "data" holds the stations and their availability."""
    config: dict[str, Any]
    versions: dict[str, str]
    thinned: dict[str, "Thinning"] = field(default_factory=dict)
    """The catalogs of which only some rows were read. `open_run` reads all."""

    def rows_in(self, catalog: str) -> int:
        """Return the length of a catalog, thinned or not."""
        return (
            self.thinned[catalog].rows if catalog in self.thinned else len(self.catalogs[catalog])
        )

    def lfe_band_and_template(self) -> tuple[tuple[float, float], float]:
        """Return the band in Hz and template_s in force. Runs of 0.1.1 have them in the config."""
        arrays, settings = self.arrays, self.config["lfe"]
        low_hz, high_hz = map(float, arrays.get("lfe_band_hz", settings["band_hz"]))
        return (low_hz, high_hz), float(arrays.get("lfe_template_s", [settings["template_s"]])[0])

    def pieces(self, catalog: str, columns: Sequence[str]) -> Iterator[pd.DataFrame]:
        """Yield some columns of all rows of a catalog, thinned or not, in one or more pieces."""
        if catalog not in self.thinned:
            yield self.catalogs[catalog][list(columns)]
            return
        with _opened(self.folder) as file:
            group, rows, _ = self.thinned[catalog]
            for first in range(0, rows, _ROWS_AT_ONCE):
                yield _read_table(file[group], columns, slice(first, first + _ROWS_AT_ONCE))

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
    return open_thinned(Path(folder), {})


def open_thinned(folder: Path, most_rows: Mapping[str, int]) -> Run:
    """Open a run with some catalogs thinned evenly to a number of rows."""
    with _opened(folder) as file:
        workflows = _texts(file["workflows"])
        thinned: dict[str, Any] = {}
        for workflow, (name, most) in product(workflows, most_rows.items()):
            if (table := file.get(f"{workflow}/catalogs/{name}")) is not None:
                rows = len(table[_texts(table["_columns"])[0]])
                thinned |= (
                    {name: Thinning(table.name, rows, -(-rows // most))} if rows > most else {}
                )
        return Run(
            folder,
            {name: _read_outcome(file[name], thinned) for name in workflows},
            tomllib.loads(_texts(file["config"])[0]),
            json.loads(_texts(file["versions"])[0]),
            thinned,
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


def spread_datasets(outcomes: dict[str, Outcome]) -> list[str]:
    """Return the datasets of `lay_out` that hold only this rank's rows."""
    return [
        f"{workflow}/catalogs/{name}/{column}"
        for workflow, outcome in outcomes.items()
        for name in outcome.spread
        for column in outcome.catalogs[name]
    ]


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


def _decode(values: Floats) -> Floats:
    if values.dtype.kind != "S":
        return values
    if values.itemsize <= 8:
        # Short names are hashed as numbers, twenty times faster than they sort.
        codes, numbers = pd.factorize(values.astype("S8").ravel().view(np.uint64))
        texts = numbers.view("S8")
    else:
        texts, codes = np.unique(values, return_inverse=True)
    return np.array([text.decode() for text in texts], object)[codes].reshape(values.shape)


def _read_table(group: Any, names: Sequence[str], rows: slice) -> pd.DataFrame:
    columns: dict[str, Any] = {}
    for name in names:
        values = _decode(group[name][rows])
        is_time = group[name].attrs["units"] == TIME_UNIT and not name.endswith("_ns")
        columns[name] = from_ns(values) if is_time else values
    return pd.DataFrame(columns, copy=False)


def _read_outcome(group: Any, thinned: dict[str, Thinning]) -> Outcome:
    outcome = Outcome(notes=_texts(group["notes"]))
    steps, left = _texts(group["funnel/step"]), group["funnel/left"][()].tolist()
    outcome.funnel = list(zip(steps, left, strict=True))
    for kind, tables in (("catalogs", outcome.catalogs), ("tables", outcome.tables)):
        for name, table in group.get(kind, {}).items():
            columns, step = _texts(table["_columns"]), thinned[name].step if name in thinned else 1
            outcome.units |= {column: table[column].attrs["units"] for column in columns}
            tables[name] = _read_table(table, columns, slice(None, None, step))
    for name, dataset in group.get("arrays", {}).items():
        outcome.arrays[name], outcome.units[name] = _decode(dataset[...]), dataset.attrs["units"]
    return outcome
