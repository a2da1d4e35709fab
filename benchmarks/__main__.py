"""Run every benchmark, one after another, each in a process of its own."""

import subprocess
import sys
from pathlib import Path

for script in sorted(Path(__file__).parent.glob("[a-z]*.py")):
    if "\ndef main(" in script.read_text():
        subprocess.run([sys.executable, "-m", f"benchmarks.{script.stem}"], check=True)
        print(flush=True)
