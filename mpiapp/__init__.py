"""Catalogs of slow earthquakes from continuous waveforms and GNSS positions."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mpiapp.base import old_names

__version__ = "0.2.0"
__all__ = [
    "Beamformer",
    "Config",
    "InputError",
    "correlate",
    "load_config",
    "match",
    "open_run",
    "run",
]

old_names.serve()

if TYPE_CHECKING:
    from mpiapp.base.errors import InputError
    from mpiapp.config import Config, load_config
    from mpiapp.kernels.beam import Beamformer
    from mpiapp.kernels.matched_filter import correlate, match
    from mpiapp.pipeline import run
    from mpiapp.store.results import open_run

# Imported on first use, so that `--help` and the signal handlers need not wait for ObsPy or Numba.
_HOMES = {
    "Beamformer": "kernels.beam",
    "Config": "config",
    "InputError": "base.errors",
    "correlate": "kernels.matched_filter",
    "load_config": "config",
    "match": "kernels.matched_filter",
    "open_run": "store.results",
    "run": "pipeline",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        return old_names.old_attribute(__name__, name)
    return getattr(import_module(f"mpiapp.{_HOMES[name]}"), name)
