"""Wording that the notes and errors of all workflows share."""

from collections.abc import Iterable


def listing(names: Iterable[object], most: int = 12) -> str:
    """Return names for a message: each once, and only the first few of many."""
    texts = list(dict.fromkeys(map(str, names)))
    more = f" and {len(texts) - most:,} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + more


def as_warnings(notes: Iterable[str]) -> list[str]:
    """Return notes as `mpiapp check` prints them."""
    return [f"warning: {note}" for note in notes]
