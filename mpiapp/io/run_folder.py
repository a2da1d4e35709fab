"""Claim a run folder, and keep its record of how far the run has come."""

import fcntl
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mpiapp.errors import InputError
from mpiapp.io.atomic import PARTIAL_SUFFIX, write_text

MARKER = ".mpiapp-run"


def is_run_folder(folder: Path) -> bool:
    """Return whether mpiapp made this folder."""
    if (folder / MARKER).is_file():
        return True
    # A copy made with `cp folder/*` has lost the hidden marker.
    return all((folder / name).is_file() for name in ("results.h5", "config.toml", "run.log"))


@contextmanager
def claim(folder: Path) -> Iterator[None]:
    """Make the folder and hold it against other runs. The lock dies with the process."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if any(folder.iterdir()) and not is_run_folder(folder):
            raise InputError(
                f"{folder}: holds other files and is not a run folder; choose another --out"
            )
        descriptor = os.open(folder / MARKER, os.O_CREAT | os.O_RDWR, 0o666)
    except OSError as error:
        raise InputError(f"{folder}: cannot be the run folder: {error.strerror}") from None
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"{folder}: another run is using this folder") from None
        for leftover in folder.rglob(f".*{PARTIAL_SUFFIX}"):
            leftover.unlink()
        yield
    finally:
        os.close(descriptor)


def is_claimed(folder: Path) -> bool:
    """Return whether a live run holds the folder."""
    try:
        with (folder / MARKER).open() as marker:
            fcntl.flock(marker, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False


def read_state(folder: Path) -> dict[str, Any]:
    """Return {"state": ..., "stages": {stage: number of items}} as the last run left it."""
    try:
        return json.loads((folder / "work" / "state.json").read_text())
    except (OSError, ValueError):
        return {"state": "unknown", "stages": {}}


def write_state(folder: Path, state: str, stages: dict[str, int]) -> None:
    """Record the state of the run and the size of each stage that it has reached."""
    write_text(folder / "work" / "state.json", json.dumps({"state": state, "stages": stages}))
