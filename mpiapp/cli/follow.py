"""`run --follow`: run again whenever an input file changes. Checkpoints make a pass cheap."""

import logging
import signal
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from mpiapp import pipeline
from mpiapp.base.errors import InputError, Stopped
from mpiapp.config import Config
from mpiapp.io.text import find_files
from mpiapp.parallel import signals
from mpiapp.parallel.ranks import Ranks
from mpiapp.store import run_folder
from mpiapp.store.checkpoints import digest, file_stamp

log = logging.getLogger(__name__)

_SHORTEST_WAIT_S, _LISTEN_EVERY_S = 1.0, 0.1
_WAIT_OVER_LOOK = 20
"""Listing a large archive loads a shared file system, so it takes a twentieth of the time."""


def follow(ranks: Ranks, config: Config, folder: Path, only: Sequence[str]) -> None:
    """Keep a run folder current until a signal comes. Collective.

    Between passes a signal ends it normally; within one, as it ends any run.
    """
    if "lfe" in pipeline.chosen_workflows(config, only) and ranks.is_root:
        assert config.lfe
        if not (config.lfe.library or config.lfe.stacks):
            log.warning("without lfe.library, new days can change the families and earlier rows")
    signals.listen(signal.SIGINT)
    with ExitStack() as stack:
        ranks.on_root(lambda: stack.enter_context(run_folder.claim(folder)))
        seen, has_run = "", False
        while seen := _next_change(ranks, config, folder, seen):
            if not (has_run or _archive_opens(ranks, config, folder)):
                continue
            try:
                pipeline.execute_claimed(ranks, config, folder, only)
            except InputError as error:
                # At first it is the config's fault; later, that of a file which may yet be mended.
                if not has_run:
                    raise
                if ranks.is_root:
                    log.warning("%s; the catalogs stay as they were", error)
            has_run = True
            log.info("following: waiting for the files to change")
    log.info("stopped following")


def _next_change(ranks: Ranks, config: Config, folder: Path, seen: str) -> str:
    """Return the state of the files once it is not `seen`; "" after a signal."""

    def look() -> tuple[str, float]:
        started = time.monotonic()
        return _state_of_files(config, folder), time.monotonic() - started

    with suppress(Stopped):
        while True:
            state, look_s = ranks.on_root(look)
            if state != seen:
                return state
            for _ in range(
                round(max(_SHORTEST_WAIT_S, _WAIT_OVER_LOOK * look_s) / _LISTEN_EVERY_S)
            ):
                time.sleep(_LISTEN_EVERY_S)
                ranks.stop_if_requested()
    return ""


def _state_of_files(config: Config, folder: Path) -> str:
    files: list[Path] = []
    for pattern in _paths(config.model_dump(exclude={"download"})):
        with suppress(InputError):
            files += find_files(pattern, "")
    # The run's own catalogs may be among its inputs, and every pass writes them.
    own = (folder / "catalogs").absolute()
    return digest([(path, file_stamp(path)) for path in files if path.absolute().parent != own])


def _paths(value: Any) -> Iterator[Path]:
    if isinstance(value, Path):
        yield value
    elif isinstance(value, dict | list | tuple):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _paths(item)


def _archive_opens(ranks: Ranks, config: Config, folder: Path) -> bool:
    """Return whether there is anything to read yet: a new archive starts empty."""
    if not config.data.waveforms:
        return True
    try:
        _ = pipeline.make_job(ranks, config, folder).subject.network
    except InputError as error:
        if ranks.is_root:
            log.warning("%s; waiting for the files to change", error)
        return False
    return True
