"""The verbs `download` and `export`."""

import sys
from pathlib import Path

from mpiapp.base.errors import InputError
from mpiapp.config import load_config
from mpiapp.export.formats import FORMATS
from mpiapp.io.download import ServiceError, download
from mpiapp.store.results import open_run


def download_config(path: Path, overrides: list[str], ask_again: bool) -> int:
    """Fetch a config's data, and return the exit status."""
    config = load_config(path, overrides)
    if config.download is None:
        raise InputError(f"{path}: the section [download] is missing")
    try:
        counts = download(config.data, config.download, ask_again)
    except ServiceError as error:
        print(f"error: {config.download.service}: {error}", file=sys.stderr)
        return 1
    print(
        "Channel days:",
        ", ".join(f"{count:,} {result}" for result, count in sorted(counts.items())) or "none",
    )
    if counts["failed"]:
        print(
            "error: some requests failed; the same command fetches what is missing", file=sys.stderr
        )
        return 1
    if counts["restricted"] and not counts["fetched"] + counts["already there"]:
        print("error: all of these data are restricted, and there is no login", file=sys.stderr)
        return 1
    return 0


def export_run(folder: Path, formats: list[str], out: Path | None) -> None:
    """Write the formats asked for, or all that the run has something for."""
    if unknown := [name for name in formats if name not in FORMATS]:
        raise InputError(f"--format {unknown[0]}: the formats are {', '.join(FORMATS)}")
    run, out = open_run(folder), out or folder / "exports"
    for name in formats or FORMATS:
        if written := FORMATS[name](run, out / name):
            print(f"{out / name}: {len(written):,} file(s)")
        elif formats:
            raise InputError(f"--format {name}: the run in {folder} has nothing of that kind")
