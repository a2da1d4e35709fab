"""What programs may rely on, read off the installed package.

At a release, from its checkout: `python -m tests.released.interface DEMO_RUN > VERSION.json`.
"""

import inspect
import json
import pkgutil
import re
import sys
from contextlib import suppress
from pathlib import Path

import typer

import mpiapp
from mpiapp.cli.app import app
from mpiapp.config import Config, section_type


def arguments(name):
    """Return [name, kind, default] of each argument; None for what is not ours to call."""
    found = pkgutil.resolve_name(name)
    if not callable(found) or (inspect.isclass(found) and issubclass(found, Exception | Config)):
        return None
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(found).parameters.values()
    ]


def config_keys(section=Config, prefix=""):
    """Return each key's type, without its limits."""
    keys = {}
    for name, field in section.model_fields.items():
        kinds = re.findall(
            r"\b(?:int|float|bool|str|tuple|dict|Path|None)\b", str(field.annotation)
        )
        keys[prefix + name] = sorted({*kinds, *re.findall(r"'(\w+)'[],]", str(field.annotation))})
        if inner := section_type(field.annotation):
            keys |= config_keys(inner, f"{prefix}{name}.")
    return keys


def flags():
    root = typer.main.get_command(app)
    verbs = {"": root, **root.commands}
    return {verb: [o for p in command.params for o in p.opts] for verb, command in verbs.items()}


def modules():
    return [m.name for m in pkgutil.walk_packages(mpiapp.__path__, "mpiapp.")]


def _documented_names(docs):
    """Return every function, class, method and constant that a name in backticks can mean."""
    words = set()
    for page in docs.glob("*.md"):
        words.update(re.findall(r"`([A-Za-z_][\w.]*)[`(]", page.read_text()))
    names = {f"mpiapp.{name}" for name in mpiapp.__all__}
    for home in modules():
        with suppress(ImportError):
            for name, value in vars(pkgutil.resolve_name(home)).items():
                if name[0] != "_" and (getattr(value, "__module__", "") == home or name.isupper()):
                    members = [f"{name}.{m}" for m in vars(value)] if inspect.isclass(value) else []
                    for path in (f"{home}.{tail}" for tail in (name, *members)):
                        endings = {path.lower().split(".", n)[-1] for n in range(3)}
                        exact = {path.split(".", n)[-1] for n in range(6)}
                        if words & exact or {word for word in words if "." in word} & endings:
                            names.add(path)
    return sorted(name for name in names if "._" not in name)


if __name__ == "__main__":
    run = mpiapp.open_run(sys.argv[1])
    parts = {
        "modules": dict.fromkeys(modules()),
        "names": {name: arguments(name) for name in _documented_names(Path("docs"))},
        "config": config_keys(),
        "flags": flags(),
        "columns": {name: list(table) for name, table in run.catalogs.items()},
    }
    # An entry a line.
    blocks = [
        f'"{part}": {{\n' + ",\n".join(json.dumps({k: v})[1:-1] for k, v in rows.items()) + "\n}"
        for part, rows in parts.items()
    ]
    print("{\n" + ",\n".join(blocks) + "\n}")
