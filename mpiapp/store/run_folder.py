"""Claim a run folder, and keep its record of how far the run has come."""

import json
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from mpiapp.base.errors import InputError
from mpiapp.parallel.launcher import ONE_WORLD_FIX
from mpiapp.store.atomic import PARTIAL_SUFFIX, write_text
from mpiapp.store.lock import Held, Holder, Lock

RESULTS_NAME = "results.h5"
MARKER = ".mpiapp-run"
LOCK_NAME = ".mpiapp-lock"

_SAME_LAUNCH_S = 120.0
_claims: dict[Path, Lock] = {}


def is_run_folder(folder: Path) -> bool:
    """Return whether mpiapp made this folder."""
    if (folder / MARKER).is_file():
        return True
    # A copy made with `cp folder/*` has lost the hidden marker.
    return all((folder / name).is_file() for name in (RESULTS_NAME, "config.toml", "run.log"))


@contextmanager
def claim(folder: Path) -> Iterator[None]:
    """Make the folder and hold it against other runs, on any node. A dead run's lock gives way."""
    with ExitStack() as stack:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            if any(folder.iterdir()) and not is_run_folder(folder):
                raise InputError(
                    f"{folder}: holds other files and is not a run folder; choose another --out"
                )
            (folder / MARKER).open("a").close()
            lock = Lock(folder / LOCK_NAME)
            stack.enter_context(lock.held())
        except OSError as error:
            raise InputError(f"{folder}: cannot be the run folder: {error.strerror}") from None
        except Held as held:
            raise InputError(f"{folder}: {_explain_refusal(held.holder, lock.me)}") from None
        _claims[folder] = lock
        stack.callback(_claims.pop, folder)
        for leftover in folder.rglob(f".*{PARTIAL_SUFFIX}"):
            leftover.unlink()
        yield


def _explain_refusal(holder: Holder | None, me: Holder) -> str:
    message = "another run is using this folder"
    if holder is None:
        return message
    job = f", Slurm job {holder.job}" if holder.job else ""
    message += f" (process {holder.process} on {holder.host}{job})"
    # With the launcher's variables hidden, this is the only sign of separate worlds.
    twins = (holder.command, holder.job) == (me.command, me.job)
    if twins and abs(me.since_s - holder.since_s) < _SAME_LAUNCH_S:
        message += f". If one srun started both, its tasks are separate MPI worlds: {ONE_WORLD_FIX}"
    return message


def is_claimed(folder: Path) -> bool:
    """Return whether a live run holds the folder."""
    try:
        return Lock(folder / LOCK_NAME).seems_held()
    except OSError:
        return False


def read_state(folder: Path) -> dict[str, Any]:
    """Return {"state": ..., "stages": {stage: number of items}} as the last run left it."""
    try:
        return json.loads((folder / "work" / "state.json").read_text())
    except (OSError, ValueError):
        return {"state": "unknown", "stages": {}}


def write_state(folder: Path, state: str, stages: dict[str, int]) -> None:
    """Record the state of the run and the size of each stage that it has reached."""
    if folder in _claims and not _claims[folder].is_mine():
        raise InputError(
            f"{folder}: this run lost its lock, as when it is suspended; start it again"
        )
    write_text(folder / "work" / "state.json", json.dumps({"state": state, "stages": stages}))
