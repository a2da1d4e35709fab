"""The ways in which a run ends early, with their exit status."""


class InputError(ValueError):
    """Bad config or input. The message names the file or key and the cause."""

    exit_status = 2


class Stopped(Exception):
    """A signal stopped every rank at a checkpoint; the same command resumes."""

    exit_status = 75
