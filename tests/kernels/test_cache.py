"""The cache of compiled kernels, as processes that share it see it."""

import fcntl
import os
import subprocess
import sys

import pytest

from mpiapp.kernels import ahead, screen_scan

CALLEE = """
from mpiapp.kernels.compile import inner
FACTOR = 2
@inner
def plus_one(x):
    return x + 1
"""
CALLER = """
import logging
import sys
from callee import FACTOR, plus_one
from mpiapp.kernels.compile import kernel
@kernel
def first(x):
    return FACTOR * plus_one(x)
@kernel
def second(x):
    return x.no_such_attribute if isinstance(x, float) else -x
logging.basicConfig(level="INFO", stream=sys.stdout, format="%(message)s")
exec(sys.argv[1])
"""
TRY_THE_LOCK = """
import fcntl, pathlib
try:
    second(0.5)
except Exception:
    fcntl.flock(next(pathlib.Path().rglob("*second*.lock")).open(), fcntl.LOCK_EX | fcntl.LOCK_NB)
    print("free")
"""


@pytest.fixture
def python(tmp_path):
    (tmp_path / "callee.py").write_text(CALLEE)
    (tmp_path / "caller.py").write_text(CALLER)

    def run(code):
        env = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        command = [sys.executable, "-B", tmp_path / "caller.py", code]
        # The time limit only turns a deadlock into a failure.
        return subprocess.check_output(command, env=env, cwd=tmp_path, text=True, timeout=300)

    return run


def test_no_lock_stops_a_warm_start_or_the_compiling_of_another_kernel(python, tmp_path):
    assert python("print(first(1))").splitlines()[0].startswith("compiling")
    (path,) = tmp_path.rglob("*.lock")
    with path.open() as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        said = python(f"print(first(1), second(3))\n{TRY_THE_LOCK}").splitlines()
        assert said[1:] == ["4 -3", "free"]
        assert python("print(first(1), second(3))") == "4 -3\n"


def test_a_change_in_another_file_compiles_the_caller_again(python, tmp_path):
    assert python("print(first(1))").endswith("4\n")
    (tmp_path / "callee.py").write_text(CALLEE.replace("x + 1", "x + 2"))
    assert python("print(first(1))").endswith("6\n")


def test_kernels_in_a_read_only_package_are_used(python, tmp_path):
    python("print(first(1))")
    (built,) = (tmp_path / "cache").iterdir()
    built.rename(tmp_path / "__pycache__")
    # Root may write anywhere, so the answer is staged.
    read_only = "import os; os.access = lambda _, mode: mode != os.W_OK"
    assert python(f"{read_only}; print(first(1))") == "4\n"
    (tmp_path / "callee.py").write_text(CALLEE.replace("x + 1", "x + 2"))
    assert python(f"{read_only}; print(first(1))").endswith("6\n")


@pytest.mark.parametrize("cold", [True, False])
def test_a_second_process_compiles_only_when_cold_and_ends_with_the_run(monkeypatch, cold):
    started, real = [], subprocess.Popen

    def start(*arguments, **options):
        started.append(real(*arguments, **options))
        return started[-1]

    monkeypatch.setattr(subprocess, "Popen", start)
    monkeypatch.setattr(os, "cpu_count", lambda: 2)
    monkeypatch.setattr(screen_scan.scan_groups._cache, "is_empty", lambda: cold)
    with pytest.raises(KeyError), ahead.compiling_aside():
        raise KeyError
    assert len(started) == cold and all(helper.poll() is not None for helper in started)


def test_compiling_ahead_fills_the_cache():
    ahead.compile_largest()
    assert not screen_scan.scan_groups._cache.is_empty()
