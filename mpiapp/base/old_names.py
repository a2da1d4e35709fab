"""The paths of earlier releases, which keep working: one table, and the importer that reads it."""

import sys
from collections.abc import Callable, Sequence
from functools import partial, wraps
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder
from inspect import isfunction
from pkgutil import resolve_name
from types import ModuleType
from typing import Any, TypeVar

T = TypeVar("T", bound=type)


def _moved(old: str, new: str, names: str) -> dict[str, str]:
    return {old + name: new + name for name in names.split()}


MOVED = {
    **_moved("", "base.", "arrays errors messages settings verdicts"),
    **_moved("", "workflow.", "carry_over job plotting shared_greens"),
    **_moved("io.", "store.", "atomic checkpoints hdf5 lock outcome results run_folder"),
    **_moved("io.", "export.", "located quakeml relocation"),
    **_moved(
        "io.dates:", "base.times:", "DAY_NS SECOND_NS from_ns instant_ns iso names_by_time to_ns"
    ),
    "earthquakes.volume": "earthquakes.arrivals",
    "earthquakes.arrivals:Volume": "earthquakes.arrivals:ArrivalTable",
    "tremor.volume": "tremor.rays",
    "tremor.rays:Volume": "tremor.rays:RayTable",
    "tremor.rays:search_grid": "earth.volume:search_grid",
    "io.exports": "export.formats",
    "io.stack_streams": "store.stack_streams",
    "io.tables:write_csv": "store.catalogs:write_csv",
}
"""Old path -> today's, under `mpiapp`. A colon precedes a name that left a module which stays."""


def serve() -> None:
    """Make every path of the table importable. Nothing is imported until it is asked for."""
    sys.meta_path.insert(0, _Finder())


class _Finder:
    def find_spec(self, name: str, path: Sequence[str] | None, _: Any = None) -> ModuleSpec | None:
        package, _, old = name.partition(".")
        if package != "mpiapp":
            return None
        if old in MOVED and ":" not in MOVED[old]:
            return ModuleSpec(name, _Alias())  # type: ignore[arg-type]
        lost_names = any(key.startswith((f"{old}:", f"{old}.")) for key in MOVED)
        if lost_names and (spec := PathFinder.find_spec(name, path)):
            loader: Any = spec.loader
            loader.exec_module = partial(_with_old_names, loader.exec_module)
            return spec
        return None


class _Alias:
    def create_module(self, _: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        # The very same module, so that classes compare equal and a patch of one reaches the other.
        today = MOVED[module.__name__.removeprefix("mpiapp.")]
        sys.modules[module.__name__] = import_module(f"mpiapp.{today}")


def _with_old_names(execute: Callable[[ModuleType], None], module: ModuleType) -> None:
    execute(module)
    vars(module)["__getattr__"] = partial(old_attribute, module.__name__)


def old_attribute(module: str, name: str) -> Any:
    """Return what a module or package held under this name in an earlier release."""
    for path in (f"{module}:{name}", f"{module}.{name}"):
        if today := MOVED.get(path.removeprefix("mpiapp.")):
            return resolve_name(f"mpiapp.{today}")
    raise AttributeError(f"module {module!r} has no attribute {name!r}")


def keep_members_of(**parts: type) -> Callable[[T], T]:
    """Let a class that was split answer for its parts, unseen by type checkers."""

    def forward(part: str, name: str, member: Any) -> Any:
        if isfunction(member):
            return wraps(member)(lambda whole, *a, **k: member(getattr(whole, part), *a, **k))
        return property(
            lambda whole: getattr(getattr(whole, part), name),
            lambda whole, value: setattr(getattr(whole, part), name, value),
        )

    def decorate(whole: T) -> T:
        for part, kind in parts.items():
            for name in {*vars(kind), *kind.__annotations__}:
                if not name.startswith("_"):
                    setattr(whole, name, forward(part, name, getattr(kind, name, None)))
        return whole

    return decorate
