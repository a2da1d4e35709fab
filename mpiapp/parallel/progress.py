"""Progress with time left: a bar on a terminal, plain lines in a batch log."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TimeRemainingColumn

log = logging.getLogger(__name__)

_LINE_EVERY_S = 30.0


@contextmanager
def progress(label: str, total: int, shown: bool) -> Iterator[Callable[[], None]]:
    """Yield a function to call after each of `total` steps."""
    if not shown or total == 0:
        yield lambda: None
        return
    started = last_line = time.monotonic()
    done = 0
    on_terminal = sys.stderr.isatty()
    bar = Progress(
        "{task.description}",
        BarColumn(),
        TaskProgressColumn(),
        TimeRemainingColumn(),
        console=Console(stderr=True),
        transient=True,
        disable=not on_terminal,
        speed_estimate_period=3600,
    )
    task = bar.add_task(label, total=total)

    def advance() -> None:
        nonlocal done, last_line
        done += 1
        bar.advance(task)
        now = time.monotonic()
        if not on_terminal and done < total and now - last_line > _LINE_EVERY_S:
            left = timedelta(seconds=round((now - started) * (total - done) / done))
            log.info("%s: %d%%, %s left", label, 100 * done // total, left)
            last_line = now

    if on_terminal:
        bar.start()
    try:
        yield advance
    finally:
        if on_terminal:
            bar.stop()
    if done == total:
        log.info("%s: done in %.1f s", label, time.monotonic() - started)
