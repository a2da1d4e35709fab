"""Tens of millions of detections, from checkpoints through selection to the files and the report.

    python -m benchmarks.many_events [RANKS [FAMILIES ...]]

Each family has 10,000 events in 50 days. The scan's checkpoints are made up, since no record of
that size would be scanned in minutes; so the last stacking and the location are left out too.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.harness import verdict
from mpiapp.__main__ import main as command_line
from mpiapp.lfe import learned
from mpiapp.lfe.known import Known, no_events
from mpiapp.lfe.passes import Passes
from mpiapp.lfe.pursuit import as_columns
from mpiapp.lfe.rounds import Learner
from mpiapp.parallel.ranks import world
from mpiapp.parallel.resources import peak_memory_gib
from tests.launch import command
from tests.small_network import SmallNetwork, bursts

DAYS, EVENTS_A_DAY = 50, 200


def run_rank(families):
    """Run the command line, with one family copied and each day's events drawn at random."""
    real_scan, real_stack = Passes.scan, Passes.stack

    def copies(learner, known, _):
        rows = np.zeros(families, int)
        sources = known.sources.take(rows)
        sources.number[:] = len(learner.ledger.table) + np.arange(families)
        learner._enter(sources)
        stacks = known.traces[rows], known.variances[rows], known.stacked[rows]
        return Known(known.study, sources, *stacks, no_events())

    def made_up(day, record):
        rng, count = np.random.default_rng(day.start_ns), families * EVENTS_A_DAY
        first, stop = (record.clock.sample_from(ns) for ns in (day.start_ns, day.end_ns))
        measures = rng.uniform((8, -0.5, 0.3, 0.5, 15), (20, 0.5, 0.9, 2, 15), (count, 5))
        samples = rng.integers(first + 600, stop - 600, count)
        events = as_columns(np.arange(count) % families, samples, measures)
        return events | {"amplitude": events["size"] * 200}

    def scan(passes, stage, chosen, known, key, compute, gathered=True):
        compute = made_up if stage == "lfe/match" else compute
        return real_scan(passes, stage, chosen, known, key, compute, gathered)

    def stack(passes, stage, known, *rest):
        return known if stage == "lfe/stack" else real_stack(passes, stage, known, *rest)

    Learner.polish, Passes.scan, Passes.stack = copies, scan, stack
    learned.locate_into = lambda stacks, *_: np.ones(len(stacks.sources), bool)
    try:
        command_line()
    finally:
        Path(sys.argv[2]).with_name(f"peak-{world().rank}").write_text(str(peak_memory_gib()))


def main(ranks="8", *counts):
    for families in counts or ("500", "5000"):
        with tempfile.TemporaryDirectory() as name:
            scene = SmallNetwork(folder := Path(name), 0, 1800, bursts(100), 10).write()
            # Minutes on each side of every midnight, so that the days are whole.
            for day in range(1, DAYS + 1):
                scene.start_s, scene.end_s = 86_400 * day - 300, 86_400 * day + 300 * (day < DAYS)
                scene.write()
            config = scene.config(lfe="completeness = false\nlearning_days = 1")
            launch = [*command(ranks=int(ranks))[:-1], __spec__.name, f"--families={families}"]
            started = time.perf_counter()
            subprocess.run([*launch, "run", config, "--out", folder / "run"], check=True)
            minutes = (time.perf_counter() - started) / 60
            with (folder / "run" / "catalogs" / "lfe_detections.csv").open("rb") as file:
                rows = sum(block.count(b"\n") for block in iter(lambda: file.read(1 << 24), b""))
            assert rows - 1 == int(families) * DAYS * EVENTS_A_DAY, rows
            assert (folder / "run" / "report.html").is_file()
            root, *others = (float((folder / f"peak-{n}").read_text()) for n in range(int(ranks)))
            print(f"{rows - 1:,} events of {families} families, {ranks} ranks: {minutes:.1f} min")
            verdict(f"  GiB on rank 0, beside {max(others):.2f} on any other", root, at_most=4)


if __name__ == "__main__":
    if sys.argv[1:] and sys.argv[1].startswith("--families="):
        run_rank(int(sys.argv.pop(1).partition("=")[2]))
    else:
        main(*sys.argv[1:])
