"""The tree of settings, and how it is read from and written to TOML."""

import difflib
import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import Any, get_args

import tomli_w
from pydantic import NonNegativeInt, ValidationError

from mpiapp.activity.settings import ActivitySettings
from mpiapp.base.errors import InputError
from mpiapp.base.settings import (
    DataSettings,
    DownloadSettings,
    GridSettings,
    ParallelSettings,
    Section,
)
from mpiapp.earthquakes.settings import EarthquakesSettings
from mpiapp.geodesy.settings import GeodesySettings
from mpiapp.io.text import read_text
from mpiapp.lfe.settings import LfeSettings
from mpiapp.relocation.settings import RelocationSettings
from mpiapp.repeaters.settings import RepeatersSettings
from mpiapp.residuals.settings import ResidualsSettings
from mpiapp.source.settings import SourceSettings
from mpiapp.tremor.settings import TremorSettings
from mpiapp.vlf.settings import VlfSettings
from mpiapp.workflow.description import in_order


class Config(Section):
    """Every setting of a run. A workflow's section switches it on."""

    title: str = ""
    """Heading of the report."""
    seed: NonNegativeInt = 0
    """Seed of every random draw."""
    report: bool = True
    """false leaves the figures and report.html to `mpiapp report`."""
    data: DataSettings = DataSettings()
    grid: GridSettings | None = None
    parallel: ParallelSettings = ParallelSettings()
    download: DownloadSettings | None = None
    lfe: LfeSettings | None = None
    relocation: RelocationSettings | None = None
    earthquakes: EarthquakesSettings | None = None
    repeaters: RepeatersSettings | None = None
    tremor: TremorSettings | None = None
    vlf: VlfSettings | None = None
    source: SourceSettings | None = None
    activity: ActivitySettings | None = None
    geodesy: GeodesySettings | None = None
    residuals: ResidualsSettings | None = None

    def resolved(self) -> dict[str, Any]:
        """Return plain values, with every default filled in and every path absolute."""
        return self.model_dump(mode="json", exclude_none=True)

    def to_toml(self) -> str:
        """Return the resolved config as a file's text."""
        return tomli_w.dumps(self.resolved())


def load_config(path: str | Path, overrides: Iterable[str] = ()) -> Config:
    """Read a TOML config; `overrides` are `section.key=value` strings, as for `--set`."""
    path = Path(path)
    try:
        tree = tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: not valid TOML: {error}") from None
    for override in overrides:
        _override(tree, override)
    try:
        return Config.model_validate(tree, context={"folder": path.absolute().parent})
    except ValidationError as error:
        faults = dict.fromkeys(_explain(fault) for fault in error.errors())
        raise InputError(f"{path}: {'; '.join(faults)}") from None


def section_type(annotation: Any) -> type[Section] | None:
    """Return the section class inside an annotation such as `tuple[Plane, ...] | None`."""
    if isinstance(annotation, type) and issubclass(annotation, Section):
        return annotation
    return next(filter(None, map(section_type, get_args(annotation))), None)


def _is_workflow(name: str) -> bool:
    section = section_type(Config.model_fields[name].annotation)
    return section is not None and section.__module__ == f"mpiapp.{name}.settings"


WORKFLOWS = in_order([name for name in Config.model_fields if _is_workflow(name)])
"""The sections that have a package of their own, in the order in which they run."""


def _override(tree: dict[str, Any], override: str) -> None:
    key, equals, text = override.partition("=")
    if not equals or not key.strip():
        raise InputError(f"--set {override}: expected KEY=VALUE, such as lfe.threshold=6")
    *sections, name = key.strip().split(".")
    for section in sections:
        tree = tree.setdefault(section, {})
        if not isinstance(tree, dict):
            raise InputError(f"--set {override}: {section} is a value, not a section")
    try:
        tree[name] = tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        tree[name] = text


def _all_keys(section: type[Section], prefix: str = "") -> Iterable[str]:
    for name, field in section.model_fields.items():
        yield prefix + name
        if inner := section_type(field.annotation):
            yield from _all_keys(inner, f"{prefix}{name}.")


def _explain(fault: Any) -> str:
    key = ".".join(part for part in fault["loc"] if isinstance(part, str))
    if fault["type"] == "extra_forbidden":
        known = list(_all_keys(Config))
        name = key.rpartition(".")[2]
        moved = [other for other in known if other.rpartition(".")[2] == name]
        nearest = difflib.get_close_matches(key, moved or known, n=1, cutoff=0)
        return f"unknown key {key}; the nearest is {nearest[0]}"
    if fault["type"] == "missing":
        return (
            f"{key} has too few values"
            if isinstance(fault["loc"][-1], int)
            else f"{key} is missing"
        )
    cause = fault["msg"].removeprefix("Value error, ")
    found = "" if isinstance(fault["input"], dict) else f" (found {fault['input']!r})"
    return f"{key}: {cause}{found}"
