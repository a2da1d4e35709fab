"""Remember a scheduler's request to stop. Imports nothing heavy, so it can be armed at once."""

import signal

_STOP_SIGNALS = (signal.SIGUSR1, signal.SIGTERM)
_received: list[int] = []


def listen(*others: int) -> None:
    """From now on SIGUSR1, SIGTERM and any others ask for a stop at the next checkpoint."""
    for number in (*_STOP_SIGNALS, *others):
        signal.signal(number, lambda received, _frame: _received.append(received))


def stop_listening() -> None:
    """Let the signals end the process again: for verbs that have no checkpoint to stop at."""
    for number in _STOP_SIGNALS:
        signal.signal(number, signal.SIG_DFL)
    if _received:
        signal.raise_signal(_received[0])


def stop_requested() -> bool:
    """Return whether this process has been asked to stop."""
    return bool(_received)
