"""What each further paper-size day costs, from 100 Hz miniSEED to report, against release 0.1.1.

Both run one config on one day and on three, each on one core. The release's long run has a core
of its own, beside the three others. An argument names a folder in which the archive is kept.
"""

import os
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pandas as pd

from benchmarks.harness import hardware, measure_command, release_environment, verdict
from benchmarks.whole_day import ONE_DAY, WARM_UP
from mpiapp.synthetic import paper

DAYS, TEMPLATES = 3, 1120


def timed(config, variables, core, *changes):
    """Run from nothing; return its cost, and the numbers of families and detections."""
    with tempfile.TemporaryDirectory() as out:
        options = [word for change in changes for word in ("--set", change)]
        command = [sys.executable, "-P", "-m", "mpiapp", "run", config, "--out", out, *options]
        cost = measure_command(["taskset", "-c", str(core), *command], variables)
        tables = (Path(out, "catalogs", f"lfe_{name}.csv") for name in ("families", "detections"))
        return cost, *(len(pd.read_csv(table)) for table in tables)


def further_day_s(name, one, three):
    """Print two runs, and return what a day adds."""
    assert one[1] == three[1] == TEMPLATES
    wall_s, cpu_s = ((three[0][k] - one[0][k]) / (DAYS - 1) for k in range(2))
    print(
        f"  {name}: one day {one[0].wall_s:.1f} s, {DAYS} days {three[0].wall_s:.1f} s with "
        f"{three[2]:,} detections in {three[0].peak_gib:.2f} GiB;\n"
        f"    each further day {wall_s:.1f} s, of which {cpu_s:.1f} on the processor"
    )
    return wall_s


def main():
    print(f"Further days: 30 channels, 750,000 nodes, 1,120 templates twice; {hardware()}")
    cores, old, new = sorted(os.sched_getaffinity(0)), release_environment(), dict(os.environ)
    with tempfile.TemporaryDirectory() as temporary, ThreadPoolExecutor(len(cores[:2])) as pool:
        config = Path(sys.argv[1] if sys.argv[1:] else temporary, "paper.toml").absolute()
        if not config.exists():
            config.parent.mkdir(exist_ok=True)
            paper.write_archive(config.parent, DAYS)
        list(pool.map(lambda *on: timed(config, *on, *WARM_UP), (old, new), (cores[-1], cores[0])))
        old_three = pool.submit(timed, config, old, cores[-1])
        runs = (new, ONE_DAY), (new,), (old, ONE_DAY)
        rest = pool.submit(lambda: [timed(config, run[0], cores[0], *run[1:]) for run in runs])
        new_one, new_three, old_one = rest.result()
        theirs_s = further_day_s("0.1.1", old_one, old_three.result())
    verdict("times 0.1.1", theirs_s / further_day_s("today", new_one, new_three), at_least=3)
    verdict("peak memory, GiB", new_three[0].peak_gib, at_most=2)


if __name__ == "__main__":
    main()
