"""The verb `status`."""

from pathlib import Path

from mpiapp.base.errors import InputError
from mpiapp.store import run_folder
from mpiapp.store.run_folder import RESULTS_NAME


def print_status(folder: Path) -> None:
    """Print the state of a run, the checkpoints of each stage, and its catalogs."""
    if not run_folder.is_run_folder(folder):
        raise InputError(f"{folder}: not a run folder")
    record = run_folder.read_state(folder)
    state = record["state"]
    if run_folder.is_claimed(folder):
        state = "running"
    elif state == "unknown" and (folder / RESULTS_NAME).exists():
        state = "finished"
    elif state != "finished":
        cause = state if state in ("stopped", "failed") else "ended early"
        state = f"{cause}; the same command resumes"
    print(f"{folder}: {state}")
    for stage, total in record["stages"].items():
        if saved := len(list((folder / "work" / stage).glob("*.npz"))):
            print(f"  {stage:<28} {min(saved, total):,} of {total:,} done")
    for catalog in sorted((folder / "catalogs").glob("*.csv")):
        with catalog.open("rb") as lines:
            print(f"  {'catalogs/' + catalog.name:<36} {sum(1 for _ in lines) - 1:,} rows")
