"""Find and decode users' files, however their editor saved them."""

import codecs
import glob
import os
from pathlib import Path

from mpiapp.base.errors import InputError
from mpiapp.io.remarks import remark
from mpiapp.store.run_folder import is_run_folder

MAX_TEXT_BYTES = 4 << 30

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path) -> str:
    """Return a file's text with Unix line ends, from UTF-8, UTF-16, UTF-32 or Windows-1252."""
    try:
        if (size := path.stat().st_size) > MAX_TEXT_BYTES:
            raise InputError(
                f"{path}: {size / 2**30:.1f} GiB of text exceed the limit of "
                f"{MAX_TEXT_BYTES >> 30} GiB"
            )
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8-sig")
    head = raw[:400]
    if encoding == "utf-8-sig" and head.count(0) > len(head) // 3:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        # GSI's positions are always in Shift JIS.
        is_gsi = raw.startswith(b"+SITE/INF")
        text = raw.decode("cp932" if is_gsi else "cp1252", errors="replace")
        if not is_gsi:
            remark(
                f"{path}: not UTF-8, so read as Windows-1252; if names look wrong, save it as UTF-8"
            )
    if "\0" in text[:4096]:
        raise InputError(f"{path}: not a text file; save a spreadsheet as CSV")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def find_files(pattern: Path, key: str) -> list[Path]:
    """Return, sorted, the files of a file, folder or glob given as the config key `key`."""
    matches = [str(pattern)] if pattern.exists() else glob.glob(str(pattern), recursive=True)  # noqa: PTH207
    files: set[Path] = set()
    visited: set[Path] = set()
    for match in matches:
        if not Path(match).is_dir():
            files.add(Path(match))
        for folder, subfolders, names in os.walk(match, followlinks=True):
            real = Path(folder).resolve()
            if real in visited:
                subfolders.clear()
                continue
            visited.add(real)
            # A run folder inside an archive holds exports, which must not pass for data.
            subfolders[:] = sorted(
                name
                for name in subfolders
                if not name.startswith(".") and not is_run_folder(Path(folder, name))
            )
            files.update(Path(folder, name) for name in names if not name.startswith("."))
    if not files:
        raise InputError(f"{key}: no file at {pattern}")
    return sorted(files)
