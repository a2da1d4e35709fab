"""Ten times the days, templates or nodes; and selection on a catalog of the paper's size."""

import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import mpiapp
from benchmarks.harness import hardware, verdict
from benchmarks.whole_day import ONE_DAY, timed_run, warm_up
from mpiapp.base.times import from_ns
from mpiapp.lfe import selection
from mpiapp.lfe.settings import LfeSettings
from mpiapp.lfe.sources import Sources
from mpiapp.parallel.ranks import Ranks
from mpiapp.signal.clock import Clock
from mpiapp.store.catalogs import write_csv
from mpiapp.store.hdf5 import write_results
from mpiapp.store.outcome import Outcome
from mpiapp.store.results import lay_out
from mpiapp.synthetic import paper


def crowded_catalog(sources, copies, events):
    """Return `copies` families for each source, which all detect its events, over three years."""
    rng, count = np.random.default_rng(0), sources * copies
    source = np.arange(count) // copies
    s_s = rng.uniform(0, 20, (sources, 10))[source]
    families = Sources(
        np.arange(count),
        np.zeros(count, int),
        *np.zeros((3, count)),
        np.full(count, -12.0),
        s_s - 5,
        s_s,
    )
    stacks = rng.standard_normal((sources, 10, 3, 600), np.float32)[source]
    bursts = rng.integers(0, 3 * 365 * 864_000, (sources, events // 10, 1))
    samples = (
        11 * 10**9
        + np.sort((bursts + 600 * np.arange(10)).reshape(sources, events))[source].ravel()
    )
    rows = samples.size
    detections = {
        "family": np.repeat(np.arange(count, dtype=np.int32), events),
        "sample": samples,
        "fraction": np.zeros(rows, "f4"),
        "significance": rng.uniform(5, 9, rows).astype("f4"),
        "rms": np.full(rows, 0.2, "f4"),
        "sums": rng.uniform(1, 2, (rows, 5)).astype("f4"),
        "counts": np.full((rows, 5), 3, np.int8),
        "stations": np.tile(np.arange(5, dtype=np.int32), (rows, 1)),
    }
    return families, stacks, detections


def select(families, stacks, detections):
    ledger = selection.Ledger([f"F{n}" for n in families.number])
    rules = LfeSettings(), Clock(10.0)
    counts, short = selection.tally(ledger, families, detections, *rules)
    selection.screen(ledger, families, counts, short, rules[0], "")
    detections = selection.drop_foreign(ledger, families, detections, *rules, "")
    assert ledger.kept(families).all()
    remains, _, detections = selection.merge(ledger, families, stacks, 200, detections, *rules, "")
    return selection.settle_overlaps(ledger, families.take(remains), detections, *rules)


def large_catalog(folder):
    select(*crowded_catalog(4, 2, 20))
    for sources, copies in ((1250, 4), (5000, 1)):
        case = crowded_catalog(sources, copies, 400)
        started = time.perf_counter()
        events, kept = select(*case)
        assert kept.sum() == sources
        verdict(
            f"seconds to select and merge 5,000 families into {sources:,}, 2M detections",
            time.perf_counter() - started,
            at_most=60,
        )
    names = np.array([f"F{n:04d}" for n in range(5000)], object)[events["family"]]
    table = pd.DataFrame(
        {
            "time": from_ns(events["sample"] * 10**8),
            "family": names,
            "correlation": events["significance"] / 10,
        }
    )
    started = time.perf_counter()
    write_results(
        Ranks(), folder / "results.h5", lay_out({"lfe": Outcome({"events": table})}, "", {})
    )
    write_csv(table, folder / "events.csv")
    assert mpiapp.open_run(folder).catalogs["events"].equals(table)
    print(
        f"{len(table):,} events written as HDF5 and CSV and read back: "
        f"{time.perf_counter() - started:.1f} s"
    )


def main():
    print(f"Growth, on one core of {hardware()}")
    with tempfile.TemporaryDirectory() as folder:
        large_catalog(Path(folder))
        config = paper.write_archive(Path(folder), days=10)
        warm_up(config)
        small = [ONE_DAY, "lfe.beam.max_templates=112", "grid.depth_km=[5,79,10]"]
        base = timed_run(config, *small)
        print(
            f"1 day, 112 templates, 80,000 nodes: {base['seconds']:.1f} s, {base['peak_gib']:.2f} "
            "GiB"
        )
        for left_out, what in enumerate(("days", "templates", "nodes")):
            grown = timed_run(config, *small[:left_out], *small[left_out + 1 :])
            verdict(
                f"10 times the {what}: times the time",
                grown["seconds"] / base["seconds"],
                at_most=11,
            )
            verdict("  peak memory, GiB", grown["peak_gib"], at_most=2)


if __name__ == "__main__":
    main()
