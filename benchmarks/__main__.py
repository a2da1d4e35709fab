"""Run every benchmark, one after another, each in a process of its own."""

import subprocess
import sys

NAMES = "headline tribes many_events beam matched_filter whole_day growth"
NAMES += " tremor source activity geodesy"

for name in NAMES.split():
    subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], check=True)
    print(flush=True)
