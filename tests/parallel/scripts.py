"""Start one of this folder's programs on several ranks."""

import os
import subprocess
import sys
from pathlib import Path

PROGRAMS = Path(__file__).parent / "programs"


def run_program(name, *arguments, ranks=1, env=None):
    mpiexec = [Path(sys.executable).with_name("mpiexec"), "-n", ranks] if ranks > 1 else []
    return subprocess.run(
        list(map(str, [*mpiexec, sys.executable, PROGRAMS / f"{name}.py", *arguments])),
        capture_output=True,
        text=True,
        env={**os.environ, **(env or {})},
        timeout=300,
    )
