"""Every figure of the first table in docs/performance.md, against 0.1.1 and EQcorrscan.

The first demo has the machine to itself, and compiles the kernels for the rest. Those count CPU
time on one thread, so two run at once. Arguments choose some of the parts.
"""

import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor

from benchmarks.harness import ONE_THREAD, ROOT, peer_python, release_environment

_LOSSES = "tests/kernels/test_screen_losses.py"
# The longest first.
PARTS = {
    "day": ["benchmarks.further_day"],
    "earthquakes": ["benchmarks.field_records", "earthquakes"],
    "stacks": ["benchmarks.field_records", "stacks"],
    "losses": ["pytest", "-qs", "-m", "validation", "-p", "no:cacheprovider", _LOSSES],
    "match": ["benchmarks.match"],
    "beam": ["benchmarks.beam_networks"],
    "repeaters": ["benchmarks.repeaters"],
}


def run_part(name, arguments, variables):
    """Print a part's output when it ends, and return whether it ran to its end."""
    started = time.perf_counter()
    merged = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    done = subprocess.run([sys.executable, "-m", *arguments], cwd=ROOT, env=variables, **merged)
    state = "FAILED after" if done.returncode else "took"
    print(f"== {name} {state} {time.perf_counter() - started:.0f} s\n{done.stdout}", flush=True)
    return not done.returncode


def main():
    chosen = sys.argv[1:] or ["demo", *PARTS]
    if unknown := set(chosen) - {"demo", *PARTS}:
        sys.exit(f"no part {unknown.pop()}: choose from demo, {', '.join(PARTS)}")
    release_environment()
    if "match" in chosen:
        peer_python("eqcorrscan")
    started, variables, passed = time.perf_counter(), os.environ | ONE_THREAD, []
    with tempfile.TemporaryDirectory() as kernels:
        if "demo" in chosen:
            variables["NUMBA_CACHE_DIR"] = kernels
            passed.append(run_part("demo", ["benchmarks.first_demo", kernels], variables))
        with ThreadPoolExecutor(min(2, len(os.sched_getaffinity(0)))) as pool:
            names = [name for name in PARTS if name in chosen]
            passed += pool.map(lambda name: run_part(name, PARTS[name], variables), names)
    print(f"{time.perf_counter() - started:.0f} s in all")
    sys.exit(not all(passed))


if __name__ == "__main__":
    main()
