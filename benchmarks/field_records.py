"""Earthquakes at Ridgecrest, and the location of real LFE stacks, against release 0.1.1.

Both run the field tests' configs on one thread. Times are CPU times with the kernels compiled.
"""

import os
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.harness import ROOT, hardware, verdict
from benchmarks.versions import VERSIONS, timed
from mpiapp.earth.geometry import distance_km
from mpiapp.synthetic.earthquakes import match

FIELD_DATA = Path(os.environ.get("MPIAPP_FIELD_DATA", ROOT.parent / "shared" / "data")).absolute()


def both_versions(name, warm_up, catalog):
    """Return the runs of tests/field/<name>.toml, each after a small one that compiles."""
    with tempfile.TemporaryDirectory() as folder:
        config, text = Path(folder, "run.toml"), (ROOT / f"tests/field/{name}.toml").read_text()
        config.write_text(text.replace("../../../../shared/data", str(FIELD_DATA)))
        for version in VERSIONS:
            timed(version, config, [warm_up, "report=false"])
        return [timed(version, config, catalogs=[catalog]) for version in VERSIONS]


def costs(version, run):
    return f"  {version}: {run.workflow_s:.1f} s, or {run.cpu_s:.1f} from launch to report"


def dated(table):
    return table.assign(time=pd.to_datetime(table["time"], utc=True).dt.as_unit("ns"))


def earthquakes():
    print(f"[earthquakes] on ridgecrest/aftershocks; {hardware()}")
    runs = both_versions("earthquakes/ridgecrest", "data.end=2019-07-07T07:52:00", "earthquakes")
    reference, found = dated(pd.read_csv(FIELD_DATA / "ridgecrest" / "reference.csv")), []
    for version, run in zip(VERSIONS, runs, strict=True):
        kept = dated(run.catalogs["earthquakes"].query("status == 'kept'"))
        found.append(set(match(reference, kept)["time"]))
        print(f"{costs(version, run)}; {len(kept):,} events, {len(found[-1]):,} in the reference")
    assert found[0]
    verdict("earthquakes, times 0.1.1", runs[0].workflow_s / runs[1].workflow_s, at_least=10)
    verdict("reference events that only 0.1.1 finds", len(found[0] - found[1]), at_most=0)


def stacks():
    print(f"Locating lfe-stacks on a regional grid; {hardware()}")
    runs = both_versions("lfe/lfe-stacks", "grid.latitude=[40,40.1,0.02]", "lfe_families")
    reference = pd.read_csv(FIELD_DATA / "lfe-stacks" / "reference.csv")
    for version, run in zip(VERSIONS, runs, strict=True):
        both = run.catalogs["lfe_families"].merge(reference, on="family")
        km = distance_km(*(both[f"{n}_{side}"] for side in "xy" for n in ("latitude", "longitude")))
        print(f"{costs(version, run)}; {len(both)} stacks, a median of {np.median(km):.1f} km off")
    verdict("locating stacks, times 0.1.1", runs[0].workflow_s / runs[1].workflow_s, at_least=5)


if __name__ == "__main__":
    if not FIELD_DATA.is_dir():
        sys.exit(f"no field data at {FIELD_DATA}; set MPIAPP_FIELD_DATA")
    for part in sys.argv[1:] or ("earthquakes", "stacks"):
        {"earthquakes": earthquakes, "stacks": stacks}[part]()
