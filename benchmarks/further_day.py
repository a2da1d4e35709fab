"""What a further paper-size day costs, from 100 Hz miniSEED to report, against release 0.1.1.

Each runs one config on four days and on six, and the difference in CPU time counts. An argument
names a folder in which the archive is kept.
"""

import sys
import tempfile
from pathlib import Path

from benchmarks.harness import hardware, verdict
from benchmarks.versions import VERSIONS, timed
from benchmarks.whole_day import WARM_UP
from mpiapp.synthetic import paper

ENDS, TEMPLATES = ("data.end=2005-03-23", "data.end=2005-03-25"), 1120


def further_day(version, config):
    """Print two runs; return what a day adds, and the peak memory."""
    timed(version, config, [*WARM_UP, "report=false"])
    tables = "lfe_families", "lfe_detections"
    one, two = (timed(version, config, [end], tables) for end in ENDS)
    families, detections = (len(two.catalogs[name]) for name in tables)
    assert len(one.catalogs["lfe_families"]) == families == TEMPLATES
    day_s = (two.cpu_s - one.cpu_s) / 2
    print(
        f"  {version}: four days {one.cpu_s:.1f} s; six {two.cpu_s:.1f} s, with {detections:,} "
        f"detections in {two.peak_gib:.2f} GiB; a further day {day_s:.1f} s"
    )
    return day_s, two.peak_gib


def main():
    print(f"Further days: 30 channels, 750,000 nodes, 1,120 templates twice; {hardware()}")
    with tempfile.TemporaryDirectory() as temporary:
        config = Path(sys.argv[1] if sys.argv[1:] else temporary, "paper.toml").absolute()
        if not config.exists():
            config.parent.mkdir(exist_ok=True)
            paper.write_archive(config.parent, days=6)
        (theirs_s, _), (ours_s, peak_gib) = (further_day(name, config) for name in VERSIONS)
    verdict("a further day, times 0.1.1", theirs_s / ours_s, at_least=3)
    verdict("peak memory of six days, GiB", peak_gib, at_most=2)


if __name__ == "__main__":
    main()
