"""A lock that holds across nodes and dies with its holder, without the file system's locks.

Cluster file systems refuse flock, or honour it within one node only. They do create files
exclusively, so the lock is a file that names its holder, who touches it every second. A holder on
this machine is looked up among the processes; one elsewhere is alive while the file is touched.
"""

import json
import logging
import os
import socket
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass
from pathlib import Path

log = logging.getLogger(__name__)

BEAT_S = 1.0
DEAD_AFTER_S = 30.0
# A lock older than this is not watched first. It allows for clocks that differ between nodes.
_LONG_DEAD_S = 600.0


@dataclass(frozen=True)
class Holder:
    """The process that made a lock."""

    host: str
    process: int
    process_start: str
    scope: str
    """Equal for two processes that see the same process numbers and the same folder."""
    job: str
    command: str
    since_s: float


class Held(Exception):
    """A live process holds the lock. `holder` is None if the file does not say which."""

    def __init__(self, holder: Holder | None) -> None:
        self.holder = holder


class Lock:
    """The lock at `path`, on behalf of this process."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.me = Holder(
            socket.gethostname(),
            os.getpid(),
            _process_start(os.getpid()),
            _scope(path.parent),
            os.environ.get("SLURM_JOB_ID", ""),
            " ".join(sys.argv),
            time.time(),
        )
        self._text = json.dumps(asdict(self.me))

    @contextmanager
    def held(self) -> Iterator[None]:
        """Hold the lock, or raise Held."""
        self._take(self.path)
        released = threading.Event()
        heart = threading.Thread(target=self._beat, args=(released,), name="lock", daemon=True)
        heart.start()
        try:
            yield
        finally:
            released.set()
            heart.join()
            with suppress(OSError):
                if self.is_mine():
                    self.path.unlink()

    def is_mine(self) -> bool:
        """Return whether this object holds the lock: one silent for too long can lose it."""
        seen = _look(self.path)
        return seen is not None and seen[0] == self._text

    def seems_held(self) -> bool:
        """Return, without waiting, whether a live process seems to hold the lock."""
        if (seen := _look(self.path)) is None:
            return False
        holder = _parse(seen[0])
        if holder and holder.scope == self.me.scope:
            return _is_running(holder)
        return time.time() - seen[1] < DEAD_AFTER_S

    def _beat(self, released: threading.Event) -> None:
        while not released.wait(BEAT_S):
            with suppress(OSError):
                if self.is_mine():
                    os.utime(self.path)

    def _take(self, path: Path) -> None:
        while not self._create(path):
            if (seen := _look(path)) is None or not self._is_abandoned(path, seen):
                continue
            # Clearing a dead lock takes a lock too, or a slow rival would clear the new one.
            gate = path.with_name(f"{path.name}+")
            self._take(gate)
            try:
                if _look(path) == seen:
                    path.unlink(missing_ok=True)
            finally:
                gate.unlink(missing_ok=True)

    def _create(self, path: Path) -> bool:
        try:
            file = path.open("x", encoding="utf-8")
        except FileExistsError:
            return False
        try:
            with file:
                file.write(self._text)
        except OSError:
            path.unlink()
            raise
        return True

    def _is_abandoned(self, path: Path, seen: tuple[str, float]) -> bool:
        """Return True if the holder is dead, False if the lock has changed hands; or raise Held."""
        text, touched_s = seen
        holder = _parse(text)
        if holder and holder.scope == self.me.scope:
            if _is_running(holder):
                raise Held(holder)
            return True
        if time.time() - touched_s > _LONG_DEAD_S:
            return True
        started, announced = time.monotonic(), False
        while (waited_s := time.monotonic() - started) < DEAD_AFTER_S:
            time.sleep(BEAT_S / 10)
            now = _look(path)
            if now is None or now[0] != text:
                return False
            if now != seen:
                raise Held(holder)
            if waited_s > 3 * BEAT_S and not announced:
                announced = True
                log.info("%s: waiting %.0f s to be sure that its run is dead", path, DEAD_AFTER_S)
        return True


def _look(path: Path) -> tuple[str, float] | None:
    """Return a file's text and time. NFS answers an open from the server, a stat from its cache."""
    try:
        # A link that leads nowhere can be neither created nor read: let that be an error.
        descriptor = os.open(path, os.O_RDONLY | os.O_NOFOLLOW)
    except FileNotFoundError:
        return None
    with os.fdopen(descriptor, encoding="utf-8", errors="replace") as file:
        return file.read(), os.fstat(descriptor).st_mtime


def _parse(text: str) -> Holder | None:
    try:
        return Holder(**json.loads(text))
    except (ValueError, TypeError):
        return None


def _scope(folder: Path) -> str:
    # The inode tells a folder from a copy that was made while it was locked.
    parts = [socket.gethostname(), str(folder.stat().st_ino)]
    with suppress(OSError):
        parts.append(Path("/proc/sys/kernel/random/boot_id").read_text().strip())
        parts.append(str(Path("/proc/self/ns/pid").readlink()))
    return " ".join(parts)


def _process_start(process: int) -> str:
    """Return what tells a process from a later one with its number; "" if the system hides it."""
    try:
        fields = Path(f"/proc/{process}/stat").read_bytes().rpartition(b")")[2].decode().split()
    except OSError:
        return ""
    return "ended" if fields[0] == "Z" else fields[19]


def _is_running(holder: Holder) -> bool:
    try:
        os.kill(holder.process, 0)
    except ProcessLookupError:
        return False
    except PermissionError:
        pass
    return _process_start(holder.process) in ("", holder.process_start)
