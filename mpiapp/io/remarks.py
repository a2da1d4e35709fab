"""What the readers skipped or had to guess, on its way to a workflow's notes."""

import logging
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import numpy as np

from mpiapp.base.arrays import Arrays
from mpiapp.base.messages import listing

log = logging.getLogger(__name__)

_FILLED_GAP = "constant or NaN stretches count as gaps in "
_listeners: list[set[str]] = []


def remark(text: str) -> None:
    """Warn at once of what was guessed about a text file, or left out of it."""
    log.warning("%s", text)
    for heard in _listeners:
        heard.add(text)


@contextmanager
def remarks_made() -> Iterator[set[str]]:
    """Collect the remarks of this process."""
    _listeners.append(set())
    try:
        yield _listeners[-1]
    finally:
        _listeners.pop()


def filled_gap(channel: str) -> str:
    """Return the problem of a channel whose gaps were filled with a constant."""
    return _FILLED_GAP + channel


def as_problems(problems: Iterable[str]) -> Arrays:
    """Return problems as the entry of a checkpoint."""
    return {"problems": np.array(sorted(set(problems)), str)}


def reading_notes(parts: Iterable[Arrays]) -> list[str]:
    """Return the problems of some checkpoints, each once, and all filled gaps in one note."""
    problems = sorted({text for part in parts for text in part["problems"].tolist()})
    filled = [text.removeprefix(_FILLED_GAP) for text in problems if text.startswith(_FILLED_GAP)]
    others = [text for text in problems if not text.startswith(_FILLED_GAP)]
    return [*others, _FILLED_GAP + listing(filled)] if filled else others
