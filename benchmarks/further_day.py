"""What a further paper-size day costs, from 100 Hz miniSEED to report, against release 0.1.1.

Each runs one config on one day and on two, and the difference in CPU time counts. An argument
names a folder in which the archive is kept.
"""

import sys
import tempfile
from pathlib import Path

from benchmarks.harness import hardware, verdict
from benchmarks.versions import VERSIONS, timed
from benchmarks.whole_day import ONE_DAY, WARM_UP
from mpiapp.synthetic import paper

TWO_DAYS, TEMPLATES = "data.end=2005-03-21", 1120


def further_day(version, config):
    """Print two runs; return what the second day adds, and the peak memory."""
    timed(version, config, [*WARM_UP, "report=false"])
    tables = "lfe_families", "lfe_detections"
    one, two = (timed(version, config, [end], tables) for end in (ONE_DAY, TWO_DAYS))
    families, detections = (len(two.catalogs[name]) for name in tables)
    assert len(one.catalogs["lfe_families"]) == families == TEMPLATES
    print(
        f"  {version}: one day {one.cpu_s:.1f} s; two {two.cpu_s:.1f} s, with {detections:,} "
        f"detections in {two.peak_gib:.2f} GiB; a further day {two.cpu_s - one.cpu_s:.1f} s"
    )
    return two.cpu_s - one.cpu_s, two.peak_gib


def main():
    print(f"Further days: 30 channels, 750,000 nodes, 1,120 templates twice; {hardware()}")
    with tempfile.TemporaryDirectory() as temporary:
        config = Path(sys.argv[1] if sys.argv[1:] else temporary, "paper.toml").absolute()
        if not config.exists():
            config.parent.mkdir(exist_ok=True)
            paper.write_archive(config.parent, days=2)
        (theirs_s, _), (ours_s, peak_gib) = (further_day(name, config) for name in VERSIONS)
    verdict("a further day, times 0.1.1", theirs_s / ours_s, at_least=3)
    verdict("peak memory of two days, GiB", peak_gib, at_most=2)


if __name__ == "__main__":
    main()
