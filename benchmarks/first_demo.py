"""The demo on two ranks with no kernel compiled, as `make demo` runs it, against release 0.1.1.

An argument names an empty folder in which the compiled kernels are left.
"""

import sys
import tempfile
from pathlib import Path

from benchmarks.harness import ONE_THREAD, hardware, measure_command, verdict
from benchmarks.versions import VERSIONS, environment


def first_demo_s(version, kernels):
    """Print and return the wall time of a demo that starts with an empty cache."""
    launcher = [Path(sys.executable).with_name("mpiexec"), "-n", "2"]
    variables = environment(version) | ONE_THREAD | {"NUMBA_CACHE_DIR": str(kernels)}
    with tempfile.TemporaryDirectory() as folder:
        command = [*launcher, sys.executable, "-P", "-m", "mpiapp", "demo", "--out", folder]
        cost = measure_command(command, variables)
        assert Path(folder, "report.html").exists()
    print(f"  {version}: {cost.wall_s:.0f} s, and {cost.cpu_s:.0f} s of CPU time")
    return cost.wall_s


def main():
    print(f"The first demo: {hardware()}")
    with tempfile.TemporaryDirectory() as temporary:
        kernels = Path(sys.argv[1] if sys.argv[1:] else temporary).absolute()
        if any(kernels.rglob("*.nbc")):
            sys.exit(f"{kernels} already holds compiled kernels")
        theirs_s, ours_s = (first_demo_s(version, kernels) for version in VERSIONS)
    verdict("the first demo, times 0.1.1", theirs_s / ours_s, at_least=2)


if __name__ == "__main__":
    main()
