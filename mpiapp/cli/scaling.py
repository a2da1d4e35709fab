"""The verb `scaling`: time one config on several numbers of ranks.

Strong scaling gives every count the whole study. Weak scaling gives the largest count the whole
study, and each other count a share of its time span in proportion.
"""

import hashlib
import logging
import os
import shlex
import shutil
import subprocess
import sys
import time
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path

from mpiapp import pipeline
from mpiapp.base.errors import InputError
from mpiapp.base.times import from_ns
from mpiapp.cli.scaling_table import TIMING_NAME, Timing, read_timing, tabulate, write_timing
from mpiapp.config import Config, load_config
from mpiapp.kernels import threads
from mpiapp.parallel.ranks import Ranks, SharedInputError, world
from mpiapp.parallel.resources import peak_memory_gib
from mpiapp.store import run_folder
from mpiapp.store.checkpoints import digest

log = logging.getLogger(__name__)

_WARM_UP = timedelta(days=1)


@dataclass(frozen=True)
class Sweep:
    """What the command line asks for."""

    config: Path | None
    ranks: str | None
    kind: str
    folder: Path
    overrides: list[str]

    @property
    def kinds(self) -> list[str]:
        """The kinds of scaling to measure."""
        return ["strong", "weak"] if self.kind == "both" else [self.kind]

    @property
    def counts(self) -> list[int]:
        """The numbers of ranks, rising; by default the powers of two that the cores allow."""
        if self.ranks is None:
            return [2**power for power in range(len(threads.usable_cores()).bit_length())]
        words = self.ranks.replace(",", " ").split()
        if not words or not all(word.isdecimal() and int(word) > 0 for word in words):
            raise SharedInputError(f"--ranks {self.ranks}: expected whole numbers, such as 1,2,4")
        return sorted({int(word) for word in words})


def run_sweep(sweep: Sweep, launcher: str | None) -> None:
    """Start a run for each number of ranks, one after the other, and tabulate them."""
    if world().size > 1:
        raise SharedInputError("scaling starts the ranks itself: start it once, or add --measure")
    launches = {count: _launch_words(launcher, count) for count in sweep.counts}
    path = sweep.config or _demo_config(sweep.folder)
    config = load_config(path, sweep.overrides)
    overrides = list(sweep.overrides)
    if launcher is None:
        # Left alone, a lone rank would take every core, and more ranks would gain nothing.
        each = config.parallel.threads or 1
        overrides.append(f"parallel.threads={each}")
        if (wanted := each * sweep.counts[-1]) > (cores := len(threads.usable_cores())):
            log.warning("%d threads on %d cores cannot show how the run scales", wanted, cores)
    for count, launch in launches.items():
        log.info("scaling: %d rank(s)", count)
        command = [*launch, sys.executable, "-m", "mpiapp", "scaling", str(path), "--measure"]
        command += ["--kind", sweep.kind, "--ranks", ",".join(map(str, sweep.counts))]
        command += ["--out", str(sweep.folder), *(f"--set={change}" for change in overrides)]
        timings = [sweep.folder / f"{kind}-{count}" / TIMING_NAME for kind in sweep.kinds]
        for timing in timings:
            timing.unlink(missing_ok=True)
        if status := subprocess.run(command, check=False).returncode:
            log.error("scaling: `%s` ended with status %d", shlex.join(command), status)
            sys.exit(status if status == InputError.exit_status else 1)
        if not all(timing.exists() for timing in timings):
            raise InputError(f"--launcher: `{shlex.join(launch)}` did not start {count} rank(s)")
    names = [f"{kind}-{count}" for kind in sweep.kinds for count in sweep.counts]
    tabulate([read_timing(sweep.folder / name / TIMING_NAME) for name in names], sweep.folder)


def measure(sweep: Sweep) -> None:
    """Time the sweep's runs for the ranks of this launch. Collective."""
    ranks = world()
    if "weak" in sweep.kinds and (sweep.ranks is None or ranks.size not in sweep.counts):
        raise SharedInputError(
            f"--ranks must list all counts of a weak sweep, among them this launch's {ranks.size}"
        )
    path = ranks.on_root(lambda: sweep.config or _demo_config(sweep.folder))
    config = ranks.on_root(lambda: load_config(path, sweep.overrides))
    if config.data.waveforms is None:
        raise SharedInputError(f"{path}: scaling shares out waveforms, and data.waveforms is unset")
    job = pipeline.make_job(ranks, config, None)
    start, end = (
        from_ns([job.subject.network.start_ns, job.subject.network.end_ns])
        .round("us")
        .to_pydatetime()
    )
    thread_count = threads.thread_count()
    nodes = sum(ranks.allgather(ranks.on_this_node().is_root))

    # Otherwise the first count would pay for compiling, and flatter those after it.
    log.info("scaling: an untimed run to compile the kernels")
    warm_up = sweep.folder / f"warm-up-{sweep.kind}-{ranks.size}"
    _timed_run(ranks, _until(config, min(end, start + _WARM_UP)), warm_up)
    ranks.on_root(lambda: shutil.rmtree(warm_up))

    for kind in sweep.kinds:
        stop = end if kind == "strong" else start + (end - start) * ranks.size / sweep.counts[-1]
        folder = sweep.folder / f"{kind}-{ranks.size}"
        seconds = _timed_run(ranks, _until(config, stop), folder)
        peaks_gib = ranks.gather(peak_memory_gib())
        if ranks.is_root:
            timing = Timing(
                kind=kind,
                ranks=ranks.size,
                nodes=nodes,
                threads=thread_count,
                device=job.work.device,
                data_hours=(stop - start) / timedelta(hours=1),
                seconds=seconds,
                peak_memory_gib=max(peaks_gib),
                study=digest(config.model_dump(mode="json", exclude={"parallel"})),
                catalogs=_catalog_digest(folder),
            )
            write_timing(timing, folder / TIMING_NAME)


def _timed_run(ranks: Ranks, config: Config, folder: Path) -> float:
    ranks.on_root(lambda: _forget(folder))
    started = time.perf_counter()
    pipeline.execute(ranks, config, folder)
    seconds = max(ranks.allgather(time.perf_counter() - started))
    ranks.on_root(lambda: shutil.rmtree(folder / "work"))
    return seconds


def _forget(folder: Path) -> None:
    """Remove what an earlier sweep left: a resumed run would look fast."""
    with run_folder.claim(folder):
        (folder / TIMING_NAME).unlink(missing_ok=True)
        for name in ("work", "catalogs"):
            if (folder / name).exists():
                shutil.rmtree(folder / name)


def _until(config: Config, end: datetime) -> Config:
    return config.model_copy(update={"data": config.data.model_copy(update={"end": end})})


def _launch_words(launcher: str | None, count: int) -> list[str]:
    if launcher is None and count == 1:
        return []
    try:
        words = shlex.split("mpiexec -n {ranks}" if launcher is None else launcher)
    except ValueError as error:
        raise InputError(f"--launcher {launcher}: {error}") from None
    if not any("{ranks}" in word for word in words):
        raise InputError(f"--launcher {launcher}: write {{ranks}} where the count goes")
    # The environment's own mpiexec goes first, as mpi4py prefers the environment's library.
    path = os.pathsep.join([str(Path(sys.executable).parent), *os.get_exec_path()])
    if (program := shutil.which(words[0], path=path)) is None:
        raise InputError(f"{words[0]}: not found; install the extra mpich, or set --launcher")
    return [program, *(word.replace("{ranks}", str(count)) for word in words[1:])]


def _demo_config(folder: Path) -> Path:
    from mpiapp.synthetic.demo import write_inputs

    return write_inputs(folder / "demo", ["lfe"])


def _catalog_digest(folder: Path) -> str:
    hashes = []
    for path in sorted((folder / "catalogs").glob("*.csv")):
        with path.open("rb") as file:
            hashes.append((path.name, hashlib.file_digest(file, "sha256").hexdigest()))
    return digest(hashes)
