"""End the whole job, with one message, when any rank fails."""

import errno
import logging
import sys
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NoReturn

from mpiapp.base.errors import InputError, Stopped
from mpiapp.parallel.ranks import Ranks, SharedInputError, world

log = logging.getLogger(__name__)

_WAIT_FOR_ABORT_S = 10.0
# Launchers drop output that is still on its way when the job aborts.
_OUTPUT_DRAINS_S = 0.3


def describe(error: BaseException) -> tuple[str, int]:
    """Return the message and the exit status for an exception."""
    if isinstance(error, InputError | Stopped):
        return str(error), error.exit_status
    if isinstance(error, KeyboardInterrupt):
        return "interrupted; the same command resumes", 1
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return f"{error.filename}: no room on the disk; free some, and the same command resumes", 1
    if isinstance(error, MemoryError):
        return f"out of memory ({error}); lower parallel.memory_gib or run fewer ranks a node", 1
    return "".join(traceback.format_exception(error)).rstrip(), 1


@contextmanager
def abort_on_error(ranks: Ranks, folder: Path) -> Iterator[None]:
    """Abort all ranks if this one fails alone: they would otherwise wait for it for ever."""
    claim = folder / "work" / "first-failure"
    ranks.on_root(lambda: claim.unlink(missing_ok=True))
    try:
        yield
    except BaseException as error:
        message, status = describe(error)
        together = ranks.size == 1 or isinstance(error, SharedInputError | Stopped)
        if together:
            log.debug("ended: %s", message)
            raise
        if not _is_first(claim):
            time.sleep(_WAIT_FOR_ABORT_S)
        log.error("%s", message if status == 2 else f"rank {ranks.rank}: {message}")
        sys.stderr.flush()
        time.sleep(_OUTPUT_DRAINS_S)
        ranks.abort(status)


def _is_first(claim: Path) -> bool:
    with suppress(OSError):
        claim.parent.mkdir(exist_ok=True)
    try:
        claim.touch(exist_ok=False)
    except OSError as error:
        return not isinstance(error, FileExistsError)
    return True


def leave(error: Exception) -> NoReturn:
    """Print an exception that reached the top, once if all ranks raised it, and exit."""
    message, status = describe(error)
    # MPI itself may be what failed to load.
    ranks = world() if world.cache_info().currsize else Ranks()
    together = isinstance(error, SharedInputError | Stopped)
    if ranks.is_root or not together:
        label = "" if isinstance(error, Stopped) else "error: "
        print(f"{label}{message}", file=sys.stderr, flush=True)
    if together:
        ranks.wait()
    elif ranks.size > 1:
        time.sleep(_OUTPUT_DRAINS_S)
        ranks.abort(status)
    sys.exit(status)
