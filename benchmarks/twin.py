"""The twin of the Guerrero study under configs/guerrero.toml, on two ranks, from files to report.

    python -m benchmarks.twin FOLDER [DAYS [SEED [KEY=VALUE ...]]]

The archive takes 45 MB a day, and the run 125. An archive that is there is used again.
"""

import resource
import subprocess
import sys
import time
from pathlib import Path
from shutil import rmtree

import mpiapp
from benchmarks.field_records import FIELD_DATA
from benchmarks.harness import hardware
from mpiapp.synthetic.scoring import score_catalog
from tests.launch import command
from tests.lfe import scenes


def main(folder, days="100", seed="12", *overrides):
    twin = scenes.guerrero_twin(FIELD_DATA, int(days), int(seed))
    folder = Path(folder).resolve() / f"twin-{days}-{seed}"
    if not (folder / "stations.xml").exists():
        twin.write(folder)
    rmtree(out := folder / "run", ignore_errors=True)
    options = [f"--set={one}" for one in (*scenes.twin_paths(folder), *overrides)]
    options += ["--only=lfe", "--only=activity", "--out", out]
    started = time.perf_counter()
    subprocess.run(command("run", scenes.GUERRERO, *options, ranks=2, report=True), check=True)
    minutes = (time.perf_counter() - started) / 60
    gib = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 2**20
    print(f"{days} days on {hardware()}: {minutes:.1f} min, at most {gib:.1f} GiB a rank")
    print(score_catalog(mpiapp.open_run(out).catalogs, twin.events, twin.km(twin.families), 30))


if __name__ == "__main__":
    main(*sys.argv[1:])
