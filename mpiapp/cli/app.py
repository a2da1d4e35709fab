"""The command line. Verbs import what they need when called, so that --help is quick."""

import io
import logging
import os
import sys
import warnings
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from mpiapp import __version__
from mpiapp.cli.home import provide_cache_folders
from mpiapp.cli.memory import reuse_freed_memory
from mpiapp.parallel import signals

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
log = logging.getLogger("mpiapp")

_DEFAULT_CONFIG = Path("mpiapp.toml")
_DEMO_FOLDER = Path("mpiapp-demo")


class Device(StrEnum):
    auto = "auto"
    cpu = "cpu"
    gpu = "gpu"


class ScalingKind(StrEnum):
    both = "both"
    strong = "strong"
    weak = "weak"


ConfigArgument = Annotated[Path, typer.Argument(envvar="MPIAPP_CONFIG", help="The config file.")]
FolderArgument = Annotated[Path, typer.Argument(help="A run folder, or the config that made it.")]
Overrides = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Override a setting.")
]
Only = Annotated[
    list[str] | None, typer.Option(metavar="WORKFLOW", help="Run this workflow alone.")
]


@app.callback(invoke_without_command=True)
def _default(
    context: typer.Context,
    version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False,
) -> None:
    """Find slow earthquakes in continuous waveforms and GNSS positions.

    With no verb: run $MPIAPP_CONFIG or ./mpiapp.toml, and with neither, the demo.
    """
    if version:
        print(__version__)
        raise typer.Exit
    if context.invoked_subcommand not in (None, "run", "demo"):
        signals.stop_listening()
    if context.invoked_subcommand is None:
        if named := os.environ.get("MPIAPP_CONFIG"):
            run(Path(named))
        elif _DEFAULT_CONFIG.exists():
            run(_DEFAULT_CONFIG)
        else:
            demo()


@app.command()
def run(
    config: ConfigArgument = _DEFAULT_CONFIG,
    out: Annotated[
        Path | None, typer.Option(help="The run folder; by default runs/NAME beside NAME.toml.")
    ] = None,
    only: Only = None,
    overrides: Overrides = None,
    device: Annotated[Device | None, typer.Option(help="Where the kernels run.")] = None,
    follow: Annotated[
        bool, typer.Option("--follow", help="Keep the results current as the archive grows.")
    ] = False,
) -> None:
    """Run a config's workflows. The same command resumes a run."""
    from mpiapp import pipeline
    from mpiapp.cli import follow as following
    from mpiapp.config import load_config
    from mpiapp.parallel.ranks import world

    changes = [*(overrides or []), *([f"parallel.device={device}"] if device else [])]
    settings = world().on_root(lambda: load_config(config, changes))
    execute = following.follow if follow else pipeline.execute
    execute(world(), settings, out or pipeline.default_folder(config), only or ())


@app.command()
def demo(
    out: Annotated[Path, typer.Option(help="The run folder; the inputs go inside.")] = _DEMO_FOLDER,
    only: Only = None,
    overrides: Overrides = None,
) -> None:
    """Plant a synthetic Guerrero scene, search it, and compare."""
    from mpiapp.synthetic.demo import run_demo

    run_demo(out, only or [], overrides or [])


@app.command()
def init(
    config: Annotated[Path, typer.Argument(help="The file to write.")] = _DEFAULT_CONFIG,
) -> None:
    """Write a commented config to start from."""
    from mpiapp.cli.starter import write_starter

    write_starter(config)


@app.command()
def check(config: ConfigArgument = _DEFAULT_CONFIG, overrides: Overrides = None) -> None:
    """Say what data a config finds, what is wrong, and what the run will need."""
    from mpiapp.cli.check import check_config

    check_config(config, overrides or [])


@app.command()
def status(folder: FolderArgument = _DEFAULT_CONFIG) -> None:
    """Say how far a run has come."""
    from mpiapp.cli.status import print_status

    print_status(_run_folder(folder))


@app.command()
def report(folder: FolderArgument = _DEFAULT_CONFIG) -> None:
    """Make report.html and the figures again from a run's results."""
    from mpiapp.parallel.ranks import world
    from mpiapp.report.build import build_report

    build_report(world(), _run_folder(folder))


@app.command()
def export(
    folder: FolderArgument = _DEFAULT_CONFIG,
    formats: Annotated[
        list[str] | None,
        typer.Option(
            "--format",
            help="quakeml, mseed, geojson, library, tribe, hypodd or growclust; by default all.",
        ),
    ] = None,
    out: Annotated[Path | None, typer.Option(help="By default exports/ in the run folder.")] = None,
) -> None:
    """Write a run's results in other programs' formats."""
    from mpiapp.cli.transfer import export_run

    export_run(_run_folder(folder), formats or [], out)


@app.command()
def download(
    config: ConfigArgument = _DEFAULT_CONFIG,
    overrides: Overrides = None,
    ask_again: Annotated[
        bool,
        typer.Option("--ask-again", help="Repeat the requests that found no data or were refused."),
    ] = False,
) -> None:
    """Fetch a config's waveforms and responses from an FDSN service. The same command resumes."""
    from mpiapp.cli.transfer import download_config

    raise typer.Exit(download_config(config, overrides or [], ask_again))


@app.command()
def bench() -> None:
    """Measure this machine's kernel rates, which `check` uses to predict a run's time."""
    from mpiapp.cli import bench as verb

    verb.bench()


@app.command()
def doctor(
    folder: Annotated[Path, typer.Argument(help="Where runs will write.")] = Path(),
) -> None:
    """Check MPI, the network, threads, memory, GPUs and HDF5. Start it as you would a run."""
    from mpiapp.cli.doctor import diagnose

    raise typer.Exit(diagnose(folder))


@app.command()
def scaling(
    config: Annotated[
        Path | None, typer.Argument(help="The config to time; by default the demo's LFEs.")
    ] = None,
    ranks: Annotated[
        str | None, typer.Option(metavar="1,2,4", help="Rank counts; by default up to the cores.")
    ] = None,
    kind: Annotated[
        ScalingKind, typer.Option(help="Strong keeps the data fixed; weak grows them.")
    ] = ScalingKind.both,
    out: Annotated[Path, typer.Option(help="The sweep's folder.")] = Path("runs/scaling"),
    overrides: Overrides = None,
    launcher: Annotated[
        str | None, typer.Option(help="What starts the ranks; by default 'mpiexec -n {ranks}'.")
    ] = None,
    measure: Annotated[
        bool, typer.Option("--measure", help="Only time this launch's ranks, as in a batch job.")
    ] = False,
    tabulate: Annotated[
        bool, typer.Option("--tabulate", help="Only make the table and plot of the runs in --out.")
    ] = False,
) -> None:
    """Measure strong and weak scaling over rank counts, with a table and a plot."""
    from mpiapp.cli import scaling as verb
    from mpiapp.cli.scaling_table import tabulate_folder
    from mpiapp.parallel.ranks import world

    sweep = verb.Sweep(config, ranks, kind.value, out, overrides or [])
    if tabulate:
        world().on_root(lambda: tabulate_folder(out))
    elif measure:
        verb.measure(sweep)
    else:
        verb.run_sweep(sweep, launcher)


def _run_folder(folder_or_config: Path) -> Path:
    if folder_or_config.suffix != ".toml" or folder_or_config.is_dir():
        return folder_or_config
    from mpiapp.pipeline import default_folder

    return default_folder(folder_or_config)


class _Console(logging.Handler):
    """Looks up stderr for each line, so that lines pass above a progress bar."""

    def emit(self, record: logging.LogRecord) -> None:
        from mpiapp.parallel.ranks import world

        serious = record.levelno >= logging.WARNING
        if serious or world().is_root:
            label = f"{record.levelname.lower()}: " if serious else ""
            sys.stderr.write(f"{label}{record.getMessage()}\n")
            sys.stderr.flush()


def _log_warning(message: object, category: type, filename: str, lineno: int, *_: object) -> None:
    """A library's warning names no station or file of the user's, so it goes to run.log alone."""
    log.debug("%s at %s:%d: %s", category.__name__, filename, lineno, message)


def launch() -> None:
    """Run the command line, and turn what it raises into one message and an exit status."""
    # BLAS runs on one thread (see the pipeline); this spares each rank a pool of idle ones.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    reuse_freed_memory()
    provide_cache_folders()
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A batch job's locale may be ASCII, and a station's name need not be.
        sys.stdout.reconfigure(errors="backslashreplace")
    log.addHandler(_Console(logging.INFO))
    log.setLevel(logging.INFO)
    warnings.showwarning = _log_warning  # type: ignore[assignment]
    try:
        app(prog_name="mpiapp")
    except Exception as error:
        from mpiapp.parallel.failure import leave

        leave(error)
