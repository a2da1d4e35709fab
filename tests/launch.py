"""Start the program as users do."""

import os
import subprocess
import sys
from pathlib import Path

from mpiapp import load_config

FIELD_CONFIGS = Path(__file__).parent / "field"


def command(*arguments, ranks=1, report=False):
    """Drawing takes longer than most test runs, so `run` leaves it out unless asked."""
    arguments += ("--set", "report=false") if arguments[:1] == ("run",) and not report else ()
    mpiexec = (
        [str(Path(sys.executable).with_name("mpiexec")), "-n", str(ranks)] if ranks > 1 else []
    )
    return [*mpiexec, sys.executable, "-m", "mpiapp", *map(str, arguments)]


def cli(*arguments, ranks=1, report=False, cwd=None, env=None, timeout=900):
    return subprocess.run(
        command(*arguments, ranks=ranks, report=report),
        capture_output=True,
        text=True,
        cwd=cwd,
        env={**os.environ, **(env or {})},
        timeout=timeout,
    )


def catalog_bytes(folder):
    found = {path.name: path.read_bytes() for path in (folder / "catalogs").glob("*.csv")}
    assert found
    return found


def field_config(workflow, name, field_data, scratch, overrides=()):
    """Load tests/field/<workflow>/<name>.toml, with its paths led to the field data."""
    text = (FIELD_CONFIGS / workflow / f"{name}.toml").read_text()
    path = scratch / f"{workflow}-{name}.toml"
    path.write_text(text.replace("../../../../shared/data", str(field_data)))
    return load_config(path, overrides)
