"""One config, run from nothing on one thread by today's mpiapp or by release 0.1.1."""

import json
import os
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from benchmarks.harness import ONE_THREAD, ROOT, SCRIPTS, measure_command, release_environment

VERSIONS = "0.1.1", "today"


class Timed(NamedTuple):
    cpu_s: float
    """From launch to exit, with the report."""
    workflow_s: float
    """From the files to the workflow's tables."""
    peak_gib: float
    catalogs: dict[str, pd.DataFrame]


def environment(version: str) -> dict[str, str]:
    """Return the variables under which this interpreter, with `-P`, imports a version."""
    return release_environment() if version == "0.1.1" else {**os.environ, "PYTHONPATH": str(ROOT)}


def timed(version: str, config: Path, changes=(), catalogs=()) -> Timed:
    """Run with `--set` for each of `changes`, and return the costs and some catalogs."""
    with tempfile.TemporaryDirectory() as out:
        options = [word for change in changes for word in ("--set", change)]
        command = [sys.executable, "-P", SCRIPTS / "either_run.py", config, out, *options]
        measure_command(command, environment(version) | ONE_THREAD)
        tables = {name: pd.read_csv(Path(out, "catalogs", f"{name}.csv")) for name in catalogs}
        return Timed(**json.loads(Path(out, "cost.json").read_text()), catalogs=tables)
