"""Paper-size days from 100 Hz miniSEED to catalog: against the peers, and on two ranks."""

import json
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks import beam, matched_filter
from benchmarks.harness import hardware, verdict
from mpiapp.synthetic import paper

ONE_DAY = "data.end=2005-03-20"
WARM_UP = "data.end=2005-03-19T00:30:00", "lfe.beam.max_templates=8", "grid.depth_km=[40,41,1]"


def timed_run(config, *changes, ranks=1):
    """Run from nothing; return rank 0's figures, with the seconds from launch to the catalogs."""
    out = config.parent / "run"
    shutil.rmtree(out, ignore_errors=True)
    launcher = [Path(sys.executable).with_name("mpiexec"), "-n", str(ranks)] if ranks > 1 else []
    options = [word for change in changes for word in ("--set", change)]
    started = time.time()
    subprocess.run(
        [*launcher, sys.executable, "-m", "benchmarks.timed_run", config, "--out", out, *options],
        check=True,
        capture_output=True,
    )
    figures = [json.loads((out / f"timing-{rank}.json").read_text()) for rank in range(ranks)]
    return figures[0] | {
        "seconds": figures[0]["catalog_at"] - started,
        "peak_gib": max(each["peak_gib"] for each in figures),
        "catalog": (out / "catalogs" / "lfe_detections.csv").read_bytes(),
    }


def warm_up(config):
    """Compile the kernels, which is done once on a machine."""
    timed_run(config, *WARM_UP)


def against_peers(day):
    beam_ns = beam.peer_ns(paper.moveouts(), paper.band_noise(10, beam.PEER_SAMPLES) ** 2)
    match_ns = [
        matched_filter.peer_ns(*matched_filter.make_case(64, width, paper.DAY_SAMPLES // 4))[0]
        for width in (80, 160)
    ]
    beam_s = 1e-9 * beam_ns * 750_000 * paper.DAY_SAMPLES
    match_s = 1e-9 * sum(match_ns) * 1120 * 15 * paper.DAY_SAMPLES
    assert day["correlations"] >= 2 * 1120 * 15 * paper.DAY_SAMPLES
    outside_s = day["seconds"] - day["beam_s"] - day["match_s"]
    events = day["catalog"].count(b"\n") - 1
    print(
        f"one day: {day['seconds']:.1f} s to the catalog of {events:,} events "
        f"({paper.EVENTS_A_DAY:,} planted): beam {day['beam_s']:.1f},"
    )
    print(
        f"  matched filter {day['match_s']:.1f}, the rest {outside_s:.1f}; then "
        f"{day['report_s']:.1f} s for the report"
    )
    print(
        f"the peers' kernels, scaled from subsets: beampower {beam_s:,.0f} s, EQcorrscan "
        f"{match_s:,.0f} s"
    )
    verdict("times the peers' kernels", (beam_s + match_s) / day["seconds"], at_least=300)
    verdict("peak memory, GiB", day["peak_gib"], at_most=2)
    verdict("share of the time outside the two kernels", outside_s / day["seconds"], at_most=0.333)


def main():
    print(
        f"Whole days: 30 channels, 750,000 nodes, 1,120 templates twice; a core a rank of "
        f"{hardware()}"
    )
    with tempfile.TemporaryDirectory() as folder:
        config = paper.write_archive(Path(folder), days=4)
        warm_up(config)
        against_peers(timed_run(config, ONE_DAY))
        alone = timed_run(config)
        print(f"four days on one rank: {alone['seconds']:.1f} s")
        for split, shards, target in (("days", 1, 1.8), ("grid and templates", 2, 1.6)):
            pair = timed_run(config, f"parallel.shards={shards}", ranks=2)
            assert pair["catalog"] == alone["catalog"]
            sent = ", ".join(
                f"{name} {pair.get(f'{name}_bytes', 0) / 2**20:,.1f}"
                for name in ("day", "stack", "maxloc")
            )
            print(
                f"  two ranks: {pair['seconds']:.1f} s, {pair['peak_gib']:.2f} GiB; MiB through "
                f"collectives: {sent}"
            )
            verdict(
                f"speed-up of 2 ranks, split by {split}",
                alone["seconds"] / pair["seconds"],
                at_least=target,
            )


if __name__ == "__main__":
    main()
