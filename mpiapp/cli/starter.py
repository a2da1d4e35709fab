"""The verb `init` and the config reference, both generated from the settings."""

import json
import textwrap
from collections.abc import Iterator
from inspect import cleandoc
from pathlib import Path
from typing import Any, get_origin

from pydantic.fields import FieldInfo
from pydantic_core import to_jsonable_python

from mpiapp.base.errors import InputError
from mpiapp.base.settings import Section
from mpiapp.config import Config, section_type
from mpiapp.store.atomic import write_text

# Written uncommented: the least that the main job needs.
_TO_EDIT = {
    "data.waveforms": "archive",
    "data.stations": "stations.xml",
    "data.velocity_model": "model.csv",
    "grid.latitude": [17.1, 19.08, 0.02],
    "grid.longitude": [-100.7, -98.225, 0.025],
    "grid.depth_km": [5, 79, 1],
}
_SWITCHED_ON = ("data", "grid", "lfe", "parallel")


def write_starter(path: Path) -> None:
    """Write a config with every key and its default, unless the file exists."""
    if path.exists():
        raise InputError(f"{path}: exists already, and is left as it is")
    write_text(path, starter_text())
    print(f"Wrote {path}. Edit [data] and [grid], then: mpiapp check {path}")


def starter_text() -> str:
    """Return the commented config."""
    lines = [
        "# A workflow's section switches it on. Keys behind # show their default.",
        "# Paths are relative to this file.",
    ]
    for name, header, section in _sections(Config):
        if name:
            mark = "" if name.split(".")[0] in _SWITCHED_ON else "# "
            lines += ["", "", mark + header, *_comment(cleandoc(section.__doc__ or ""))]
        for key, field in _values(section):
            lines += ["", *_comment(field.description or "")]
            if (example := _TO_EDIT.get(f"{name}.{key}")) is not None:
                lines.append(f"{key} = {_toml(example)}")
            else:
                lines.append(f"# {key} = {_default(field) or '...'}")
    return "\n".join(lines) + "\n"


def reference_text() -> str:
    """Return docs/config.md."""
    lines = [
        "# Config reference",
        "",
        "Generated from the settings by `make docs`. A workflow's section switches it on.",
        "Paths are relative to the config file, also in `--set KEY=VALUE`, which takes a TOML",
        "value or a bare string.",
    ]
    for name, header, section in _sections(Config):
        lines += ["", f"## `{header}`", "", _one_line(section.__doc__)] if name else []
        lines += ["", "| Key | Default | Meaning |", "|---|---|---|"]
        for key, field in _values(section):
            default = (
                "required" if field.is_required() else _default(field) and f"`{_default(field)}`"
            )
            lines.append(f"| `{key}` | {default} | {_one_line(field.description)} |")
    return "\n".join(lines) + "\n"


def _sections(
    section: type[Section], name: str = "", header: str = ""
) -> Iterator[tuple[str, str, type[Section]]]:
    yield name, header, section
    for key, field in section.model_fields.items():
        if inner := section_type(field.annotation):
            full = f"{name}.{key}".lstrip(".")
            repeats = get_origin(field.annotation) is tuple
            yield from _sections(inner, full, f"[[{full}]]" if repeats else f"[{full}]")


def _values(section: type[Section]) -> list[tuple[str, FieldInfo]]:
    return [(key, f) for key, f in section.model_fields.items() if not section_type(f.annotation)]


def _default(field: FieldInfo) -> str:
    value = None if field.is_required() else field.get_default(call_default_factory=True)
    return "" if value is None else _toml(value)


def _toml(value: Any) -> str:
    # For numbers, strings, booleans, lists of them and an empty table, JSON is TOML.
    return json.dumps(to_jsonable_python(value), ensure_ascii=False)


def _comment(text: str) -> list[str]:
    return textwrap.wrap(_one_line(text), 100, initial_indent="## ", subsequent_indent="## ")


def _one_line(text: str | None) -> str:
    return " ".join((text or "").split()).replace("|", r"\|")
