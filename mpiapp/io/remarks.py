"""What the readers skipped or had to guess, on its way to a workflow's notes."""

import logging
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

import numpy as np

from mpiapp.base.arrays import Arrays
from mpiapp.base.messages import listing

log = logging.getLogger(__name__)

FILLED = "constant or NaN stretches count as gaps in "
LEAPING = "spikes and steps that no digitizer passes are masked in "
EVERYWHERE = "pulses that reach all channels at the same instant are masked on "
MOST_NAMES = 3000
"""A channel that is left out or altered is named, however many there are."""
_listeners: list[set[str]] = []
_readings: list[dict[str, list[str]]] = []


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


def understood(path: object, describe: Callable[[], list[str]]) -> None:
    """Leave word of how a file was read, if `mpiapp check` is listening."""
    for readings in _readings:
        readings[str(path)] = describe()


@contextmanager
def readings_made() -> Iterator[dict[str, list[str]]]:
    """Collect, by file, what this process understood."""
    _readings.append({})
    try:
        yield _readings[-1]
    finally:
        _readings.pop()


def filled_gap(channel: str) -> str:
    """Return the problem of a channel whose gaps were filled with a constant."""
    return FILLED + channel


def as_problems(problems: Iterable[str]) -> Arrays:
    """Return problems as the entry of a checkpoint."""
    return {"problems": np.array(sorted(set(problems)), str)}


def reading_notes(parts: Iterable[Arrays]) -> list[str]:
    """Return the problems of some checkpoints, each once, and all masked channels in one note."""
    problems = sorted({text for part in parts for text in part["problems"].tolist()})
    masked = [
        kind + listing(names, MOST_NAMES)
        for kind in (FILLED, LEAPING, EVERYWHERE)
        if (names := [text.removeprefix(kind) for text in problems if text.startswith(kind)])
    ]
    alike = defaultdict(list)
    for text in (text for text in problems if not text.startswith((FILLED, LEAPING, EVERYWHERE))):
        skipped = re.fullmatch(r"(\S+)(: skipped where .*)", text)
        alike[skipped[2] if skipped else text].append(skipped[1] if skipped else "")
    others = [listing(names, MOST_NAMES) + text for text, names in alike.items()]
    return [*others, "; ".join(masked)] if masked else others
