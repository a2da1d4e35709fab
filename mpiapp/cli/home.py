"""Give the libraries a place for their caches where there is no home to write in."""

import os
from pathlib import Path


def provide_cache_folders() -> None:
    """Without one, Matplotlib warns on every rank."""
    home = os.path.expanduser("~")  # noqa: PTH111 (Path.home raises for an unknown user)
    if Path(home).is_absolute() and os.access(home, os.W_OK):
        return
    from mpiapp.kernels.cache import private_folder

    folder = private_folder()
    os.environ.setdefault("XDG_CACHE_HOME", str(folder))
    os.environ.setdefault("MPLCONFIGDIR", str(folder / "matplotlib"))
