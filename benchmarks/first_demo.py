"""The demo on two ranks with no kernel compiled, as `make demo` runs it, against release 0.1.1."""

import os
import sys
import tempfile
from pathlib import Path

from benchmarks.harness import hardware, measure_command, release_environment, verdict


def first_demo_s(name, variables):
    """Print and return the wall time of a demo that starts with an empty cache."""
    launcher = [Path(sys.executable).with_name("mpiexec"), "-n", "2"]
    with tempfile.TemporaryDirectory() as folder:
        command = [
            *launcher,
            sys.executable,
            "-P",
            "-m",
            "mpiapp",
            "demo",
            "--out",
            f"{folder}/run",
        ]
        cost = measure_command(command, {**variables, "NUMBA_CACHE_DIR": f"{folder}/kernels"})
        kernels = len(list(Path(folder, "kernels").rglob("*.nbc")))
        assert kernels and Path(folder, "run", "report.html").exists()
    print(f"  {name}: {cost.wall_s:.0f} s, {cost.cpu_s:.0f} on the processors; {kernels} kernels")
    return cost.wall_s


def main():
    print(f"The first demo: {hardware()}")
    ours_s = first_demo_s("today", os.environ)
    verdict("times 0.1.1", first_demo_s("0.1.1", release_environment()) / ours_s, at_least=2)


if __name__ == "__main__":
    main()
