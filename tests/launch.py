"""Start the program as users do, one stage of it, or a test's own program on several ranks."""

import os
import subprocess
import sys
from importlib import import_module
from pathlib import Path

from mpiapp import load_config, pipeline
from mpiapp.parallel.ranks import Ranks
from mpiapp.store.outcome import Outcome

FIELD_CONFIGS = Path(__file__).parent / "field"
PROGRAMS = Path(__file__).parent / "parallel" / "programs"


def _python(*arguments, ranks):
    mpiexec = [Path(sys.executable).with_name("mpiexec"), "-n", ranks] if ranks > 1 else []
    return list(map(str, [*mpiexec, sys.executable, *arguments]))


def command(*arguments, ranks=1, report=False):
    """Drawing takes longer than most test runs, so `run` leaves it out unless asked."""
    arguments += ("--set", "report=false") if arguments[:1] == ("run",) and not report else ()
    return _python("-m", "mpiapp", *arguments, ranks=ranks)


def cli(*arguments, ranks=1, report=False, **options):
    return _finish(command(*arguments, ranks=ranks, report=report), **options)


def run_program(name, *arguments, ranks=1, **options):
    return _finish(_python(PROGRAMS / f"{name}.py", *arguments, ranks=ranks), **options)


def _finish(words, cwd=None, env=None, timeout=900):
    return subprocess.run(
        words,
        capture_output=True,
        text=True,
        cwd=cwd,
        env={**os.environ, **(env or {})},
        timeout=timeout,
    )


def run_stage(config, folder=None, name=None, **earlier_catalogs):
    """Return the outcome of a config's only or named workflow, without the store and the report."""
    (name,) = [name] if name else pipeline.chosen_workflows(config)
    job = pipeline.make_job(Ranks(), config, folder)
    job.earlier.outcomes["earlier"] = Outcome(earlier_catalogs)
    return import_module(f"mpiapp.{name}.stage").run(job, getattr(config, name))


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
