"""The order of the stages, from a config to a finished run folder."""

import logging
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from importlib import import_module, metadata
from pathlib import Path
from platform import python_version

import tomli_w
from threadpoolctl import threadpool_limits

from mpiapp import __version__
from mpiapp.base.errors import Stopped
from mpiapp.base.messages import listing
from mpiapp.config import WORKFLOWS, Config, load_config
from mpiapp.io import sensors
from mpiapp.io.remarks import remarks_made
from mpiapp.kernels import threads
from mpiapp.parallel import memory, resources
from mpiapp.parallel.failure import abort_on_error
from mpiapp.parallel.ranks import Ranks, SharedInputError, world
from mpiapp.parallel.watchdog import watching_nodes
from mpiapp.store import run_folder
from mpiapp.store.atomic import write_text
from mpiapp.store.catalogs import write_csv
from mpiapp.store.hdf5 import write_results
from mpiapp.store.outcome import Outcome
from mpiapp.store.results import Run, lay_out, open_run, spread_datasets
from mpiapp.store.run_folder import RESULTS_NAME
from mpiapp.workflow.carry_over import reconcile
from mpiapp.workflow.description import describe
from mpiapp.workflow.job import Job
from mpiapp.workflow.work import Work

log = logging.getLogger(__name__)

_PACKAGES = ("numpy", "scipy", "numba", "obspy", "pandas", "h5py", "mpi4py", "pygrt-kit", "cutde")
_NOTES_LOGGED = 20


def run(
    config: str | Path | Config, out: str | Path | None = None, only: Sequence[str] = ()
) -> Run:
    """Run a config's workflows, resuming what `out` already holds, and return the results.

    `out` defaults to runs/<config's name> beside the config. `only` names the workflows to run;
    the results of the others stay as they are. Under an MPI launcher, every rank calls this.
    """
    ranks = world()
    if isinstance(config, Config):
        folder = Path("runs/mpiapp" if out is None else out)
    else:
        path = Path(config)
        folder = default_folder(path) if out is None else Path(out)
        config = ranks.on_root(lambda: load_config(path))
    execute(ranks, config, folder, [only] if isinstance(only, str) else only)
    return open_run(folder)


def default_folder(config_path: Path) -> Path:
    """Return the run folder of a config file for which none is named."""
    return config_path.parent / "runs" / config_path.stem


def chosen_workflows(config: Config, only: Sequence[str] = ()) -> list[str]:
    """Return the workflows to run, in order."""
    present = [name for name in WORKFLOWS if getattr(config, name) is not None]
    if not present:
        raise SharedInputError(
            f"the config switches no workflow on: add one of [{'], ['.join(WORKFLOWS)}]"
        )
    if unknown := [name for name in only if name not in present]:
        raise SharedInputError(
            f"--only {unknown[0]}: the config's workflows are {', '.join(present)}"
        )
    # Said now, not after hours of other workflows. --only may find stored results.
    for name in () if only else present:
        feeders, keys = describe(name).reads, describe(name).unless_given
        given = any(getattr(getattr(config, name), key) for key in keys)
        if keys and feeders[0] not in present and not given:
            raise SharedInputError(
                f"[{name}] needs [{feeders[0]}], or else {name}.{f' or {name}.'.join(keys)}"
            )
    return [name for name in present if name in only or not only]


def make_job(ranks: Ranks, config: Config, folder: Path | None) -> Job:
    """Give this rank its threads and device, and return its job. Collective."""
    node = ranks.on_this_node()
    share = resources.share_of_cores(node)
    threads.set_threads(config.parallel.threads or threads.threads_from_environment() or share)
    device = resources.choose_device(node, config.parallel.device)
    job = Job(ranks, folder, config.data, config.grid, config.parallel, config.seed, device)
    if config.lfe:
        job.subject.lfe_stations = config.lfe.stations
    job.work.allowance = memory.allowance(ranks, node)
    if (budget_gib := job.work.memory_bytes / 2**30) < 0.99 * config.parallel.memory_gib:
        log.info("planning on %.1f GiB a rank, as there is %s", budget_gib, job.work.allowance)
    return job


def execute(ranks: Ranks, config: Config, folder: Path, only: Sequence[str] = ()) -> None:
    """Do the work of `run`. Collective."""
    chosen_workflows(config, only)  # A bad config makes no folder.
    with ExitStack() as stack:
        ranks.on_root(lambda: stack.enter_context(run_folder.claim(folder)))
        execute_claimed(ranks, config, folder, only)


def execute_claimed(ranks: Ranks, config: Config, folder: Path, only: Sequence[str] = ()) -> None:
    """Do the same in a folder that the root holds already."""
    workflows = chosen_workflows(config, only)
    started = time.monotonic()
    with ExitStack() as stack:
        stack.enter_context(_logging_to(folder / "run.log", ranks))
        stack.enter_context(watching_nodes(ranks))
        stack.enter_context(abort_on_error(ranks, folder))
        stack.callback(threads.set_threads, None)
        job = make_job(ranks, config, folder)
        stack.enter_context(_recording_state(job.work))
        log.info(
            "mpiapp %s: %d rank(s) x %d thread(s) on the %s, into %s",
            __version__,
            ranks.size,
            threads.thread_count(),
            job.work.device.upper(),
            folder,
        )
        if ranks.is_root:  # Said at the start, while a long run can still be stopped.
            job.subject.on_network = lambda network: _log_notes("data", network.problems)
        earlier = ranks.kept_on_root(lambda: _earlier_run(config, folder, only))
        job.earlier.outcomes = dict(earlier.outcomes) if earlier else {}
        fresh: dict[str, Outcome] = {}
        for name in workflows:
            for other in filter(fresh.__contains__, describe(name).reads):
                fresh[other].gather(ranks)
            fresh[name] = _run_workflow(job, name, config)
        _describe_data(job)
        resolved = config.resolved()
        for name in workflows if ranks.broadcast(earlier is not None) else ():
            fresh[name].gather(ranks)
        for note in reconcile(earlier, fresh, resolved) if earlier else ():
            log.warning("%s", note)
        _store(ranks, job.earlier.outcomes | fresh, tomli_w.dumps(resolved), folder)
        # The report reads the file, and needs their memory.
        fresh, earlier, job.earlier.outcomes = {}, None, {}
        if config.report:
            _report(ranks, folder)
        log.info("finished in %.1f s", time.monotonic() - started)


def _earlier_run(config: Config, folder: Path, only: Sequence[str]) -> Run | None:
    """Return the stored results that --only builds on. A new folder gets its config at once."""
    if not (folder / RESULTS_NAME).exists():
        write_text(folder / "config.toml", config.to_toml())
        return None
    return open_run(folder) if only else None


def _run_workflow(job: Job, name: str, config: Config) -> Outcome:
    """Return the root's outcome; on the other ranks, their rows of its spread catalogs."""
    job.ranks.stop_if_requested()
    stage = import_module(f"mpiapp.{name}.stage")
    # BLAS sums in an order that depends on its threads; `thread_map` is the way to use cores.
    with threadpool_limits(1), remarks_made() as remarks:
        outcome = stage.run(job, getattr(config, name))
    remarks = set().union(*job.ranks.allgather(remarks))
    if job.ranks.is_root:
        # What the index of the archive found is said once, under "data".
        said = set(job.subject.network.problems if job.subject.has_network else ())
        outcome.notes = [note for note in dict.fromkeys(outcome.notes) if note not in said]
        job.earlier.outcomes[name] = outcome
        _log_notes(name, outcome.notes)
        outcome.notes += sorted(remarks)  # These are in the log already.
        log.info("%s: %s", name, "; ".join(f"{step} {left:,}" for step, left in outcome.funnel))
        return outcome
    spread = outcome.spread if outcome else []
    return Outcome({name: outcome.catalogs[name] for name in spread}, spread=spread)


def _describe_data(job: Job) -> None:
    if job.subject.has_network and job.ranks.is_root:
        tables = {
            "stations": job.subject.network.stations,
            "availability": job.subject.network.availability(),
            "stations_working": job.subject.network.stations_working(),
            "channels": sensors.channel_table(job.subject.network),
            "daily_noise": sensors.noise_table(job.subject.network),
        }
        units = {"noise_db": sensors.noise_unit(job.subject.network), "gain": "counts per m/s"}
        job.earlier.outcomes["data"] = Outcome(
            tables=tables, units=units, notes=job.subject.network.problems
        )


def _log_notes(name: str, notes: list[str]) -> None:
    for number, note in enumerate(notes):
        log.log(logging.WARNING if number < _NOTES_LOGGED else logging.DEBUG, "%s: %s", name, note)
    if len(notes) > _NOTES_LOGGED:
        log.warning("%s: %d more notes are in run.log", name, len(notes) - _NOTES_LOGGED)


def _store(ranks: Ranks, outcomes: dict[str, Outcome], config_toml: str, folder: Path) -> None:
    outcomes = {name: outcomes[name] for name in ("data", *WORKFLOWS) if name in outcomes}
    datasets = lay_out(outcomes, config_toml, _versions() if ranks.is_root else {})
    write_results(ranks, folder / RESULTS_NAME, datasets, spread_datasets(outcomes))
    del datasets
    if ranks.is_root:
        write_text(folder / "config.toml", config_toml)
    _write_catalogs(ranks, outcomes.values(), folder / "catalogs")
    ranks.wait()


def _write_catalogs(ranks: Ranks, outcomes: Iterable[Outcome], folder: Path) -> None:
    catalogs = set()
    for outcome in outcomes:
        for name, table in outcome.catalogs.items():
            if name in outcome.spread or ranks.is_root:
                write_csv(table, folder / f"{name}.csv", ranks if name in outcome.spread else None)
            catalogs.add(name)
    if not ranks.is_root:
        return
    # Not deleted: they may be the only copy, or the input of this very run.
    if others := [path.name for path in sorted(folder.glob("*.csv")) if path.stem not in catalogs]:
        log.warning("%s also holds files that are not of this run: %s", folder, listing(others))


def _report(ranks: Ranks, folder: Path) -> None:
    # Imported only now: the catalogs need not wait for Matplotlib.
    from mpiapp.report.build import build_report

    build_report(ranks, folder)


def _versions() -> dict[str, str]:
    found = {"mpiapp": __version__, "python": python_version()}
    for package in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            found[package] = metadata.version(package)
    return found


@contextmanager
def _recording_state(work: Work) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        with suppress(OSError):
            work.record_state("stopped" if isinstance(error, Stopped) else "failed")
        raise
    work.record_state("finished")


@contextmanager
def _logging_to(path: Path, ranks: Ranks) -> Iterator[None]:
    handler = logging.FileHandler(path, encoding="utf-8", delay=True)
    handler.setLevel(logging.DEBUG if ranks.is_root else logging.WARNING)
    handler.setFormatter(
        logging.Formatter(f"%(asctime)s rank {ranks.rank} %(levelname)s %(message)s")
    )
    logger = logging.getLogger("mpiapp")
    level = logger.level
    logger.setLevel(logging.DEBUG)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
        with suppress(OSError):
            handler.close()
