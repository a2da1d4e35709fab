"""A run's results in other programs' formats. Each writer returns what it wrote."""

import json
from collections.abc import Callable
from functools import partial
from pathlib import Path
from urllib.parse import quote

import pandas as pd

from mpiapp.export.library import export_library
from mpiapp.export.located import kept, located_events
from mpiapp.export.quakeml import write_quakeml
from mpiapp.export.relocation import write_relocation_inputs
from mpiapp.export.tribe import export_tribe
from mpiapp.store.atomic import atomic_path
from mpiapp.store.results import Run

_ROWS_AT_ONCE = 50_000


def export_quakeml(run: Run, folder: Path) -> list[Path]:
    """Write one file a catalog."""
    catalogs = located_events(run)
    for name, events in catalogs.items():
        picks = run.catalogs.get("earthquake_picks") if name == "earthquakes" else None
        write_quakeml(name, events, picks, run.tables.get("stations"), folder / f"{name}.xml")
    return [folder / f"{name}.xml" for name in catalogs]


def export_stacks(run: Run, folder: Path) -> list[Path]:
    """Write one miniSEED file a family, as lfe.stacks reads them."""
    written = []
    for family, stream in run.stacks.items():
        if len(stream):
            written.append(folder / f"{quote(family, safe='')}.mseed")
            with atomic_path(written[-1]) as path:
                stream.write(str(path), "MSEED", reclen=512)
    return written


def export_geojson(run: Run, folder: Path) -> list[Path]:
    """Write one file of points a catalog. LFEs are given by family: events share its place."""
    tables = {
        **located_events(run),
        "lfe_families": kept(run, "lfe_families"),
        "relocation_families": kept(run, "relocation_families"),
        "stations": run.tables.get("stations"),
    }
    written = []
    for name, table in tables.items():
        if table is not None and name != "lfe_detections":
            written.append(folder / f"{name}.geojson")
            _write_points(table, written[-1])
    return written


def export_differential_times(program: str, run: Run, folder: Path) -> list[Path]:
    """Write the times of [repeaters], and under lfe/ those of [relocation], for a program."""
    tables, written = run.tables, []
    if "repeaters_pairs" in tables:
        pairs, events = tables["repeaters_pairs"], tables["repeaters_events"]
        write_relocation_inputs(program, pairs, events, tables["repeaters_stations"], folder)
        written += [path for path in folder.iterdir() if path.is_file()]
    if len(tables.get("relocation_times", ())):
        pairs = tables["relocation_times"].rename(
            columns={"family_1": "event_1", "family_2": "event_2"}
        )
        events = tables["relocation_origins"].rename(columns={"family": "event"})
        stations = tables["relocation_stations"]
        write_relocation_inputs(
            program, pairs, events.assign(magnitude=0.0), stations, folder / "lfe"
        )
        written += (folder / "lfe").iterdir()
    return sorted(written)


FORMATS: dict[str, Callable[[Run, Path], list[Path]]] = {
    "quakeml": export_quakeml,
    "mseed": export_stacks,
    "geojson": export_geojson,
    "library": export_library,
    "tribe": export_tribe,
    "hypodd": partial(export_differential_times, "hypodd"),
    "growclust": partial(export_differential_times, "growclust"),
}


def _write_points(table: pd.DataFrame, path: Path) -> None:
    with atomic_path(path) as unfinished, unfinished.open("w", encoding="utf-8") as file:
        file.write('{"type": "FeatureCollection", "features": [')
        separator = "\n"
        for first in range(0, len(table), _ROWS_AT_ONCE):
            text = table[first : first + _ROWS_AT_ONCE].to_json(
                orient="records", date_format="iso", date_unit="us", double_precision=15
            )
            for row in json.loads(text):
                point = {"type": "Point", "coordinates": [row["longitude"], row["latitude"]]}
                file.write(
                    separator
                    + json.dumps({"type": "Feature", "geometry": point, "properties": row})
                )
                separator = ",\n"
        file.write("\n]}\n")
