"""Tribes to and from the real EQcorrscan, on the Rutford icequakes."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import mpiapp
from benchmarks.field_records import FIELD_DATA
from benchmarks.harness import ask_peer, verdict
from mpiapp.base.times import to_ns
from mpiapp.cli.transfer import export_run
from mpiapp.earth.geometry import PLACE
from mpiapp.earth.traveltimes import point_times
from mpiapp.parallel.ranks import Ranks
from mpiapp.pipeline import make_job
from tests.launch import field_config

SOURCE, SAMPLE_S = FIELD_DATA / "rutford-icequakes", 0.002


def share_found(theirs, ours, within_s):
    """Return the share of EQcorrscan's detections that the same family has here."""
    found = 0
    for name, time_ns in zip(theirs["names"], theirs["origins_ns"], strict=True):
        own_ns = to_ns(ours["time"][ours["family"].str.lower() == name])
        found += np.any(np.abs(own_ns - time_ns) <= within_s * 1e9)
    return found / len(theirs["names"])


def main(folder):
    def run(name, *overrides):
        config = field_config("lfe", SOURCE.name, FIELD_DATA, folder, ["report=false", *overrides])
        return mpiapp.run(config, folder / name)

    subject = make_job(Ranks(), field_config("lfe", SOURCE.name, FIELD_DATA, folder), None).subject
    events = pd.read_csv(SOURCE / "reference.csv", parse_dates=["time"])[3::6]
    stations = subject.network.stations
    travel_s = [point_times(subject.model, phase, events, stations) for phase in "PS"]
    shared = {"waveforms": str(SOURCE / "waveforms")}
    theirs = ask_peer(
        "eqcorrscan",
        "tribe",
        **shared,
        tribe=str(folder / "theirs.tgz"),
        origins=to_ns(events["time"]),
        places=events[PLACE].to_numpy(),
        stations=stations["station"].to_numpy(str),
        travel_s=np.stack(travel_s, axis=1),
    )
    ours = run("library", f"lfe.library='{folder}/theirs.tgz'").catalogs["lfe_detections"]
    print(f"{len(events)} templates: {len(theirs['names'])} detections there, {len(ours)} here")
    verdict("Theirs that are here within a sample", share_found(theirs, ours, SAMPLE_S), 0.95)

    blind = run("blind")
    export_run(blind.folder, ["tribe"], None)
    archive = blind.folder / "exports" / "tribe" / "families.tgz"
    theirs = ask_peer("eqcorrscan", "tribe", **shared, tribe=str(archive))
    ours = blind.catalogs["lfe_detections"]
    # EQcorrscan lists an event once for each template that fits, so here ours are sought there.
    apart_ns = [
        np.abs(theirs["origins_ns"][theirs["names"] == family.lower()] - time_ns).min(initial=10**9)
        for family, time_ns in zip(ours["family"], to_ns(ours["time"]), strict=True)
    ]
    share = np.mean(np.array(apart_ns) <= 2 * SAMPLE_S * 1e9)
    print(f"With our {len(blind.stacks)} families, it finds {share:.0%} of our {len(ours)} events")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
