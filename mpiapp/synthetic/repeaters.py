"""Repeating earthquakes for the demo, each sequence beside an event that does not repeat it."""

from itertools import combinations

import pandas as pd

from mpiapp.store.results import Run
from mpiapp.synthetic.earthquakes import add_events, match, slot_times
from mpiapp.synthetic.scene import Scene, Score

CONFIG = "[repeaters]\n"
NEEDS = ("earthquakes",)

# Latitude, longitude, depth in km, and the number of ruptures.
_PATCHES = [(17.68, -99.55, 21.0, 4), (17.86, -99.30, 27.0, 3), (17.90, -99.72, 29.0, 2)]


def plant(scene: Scene) -> None:
    """Plant the sequences, shuffled in time, and a single event 1 km from each."""
    random = scene.random("repeaters")
    rows = []
    for number, (latitude, longitude, depth_km, ruptures) in enumerate(_PATCHES):
        rows += [(latitude, longitude, depth_km, f"sequence {number}")] * ruptures
        rows.append((latitude + 0.009, longitude, depth_km, f"neighbour {number}"))
    events = pd.DataFrame(rows, columns=["latitude", "longitude", "depth_km", "patch"])
    events["time"] = random.permutation(slot_times(random, len(events), 1))
    events["magnitude"] = random.uniform(1.9, 2.1, len(events))
    add_events(scene, events)
    scene.truth["repeaters"] = events[events["patch"].str.startswith("sequence")]


def compare(run: Run, truth: dict[str, pd.DataFrame]) -> list[Score]:
    """Score the pairs of planted earthquakes that share a sequence."""
    members = match(truth["earthquakes"], run.catalogs["repeaters"])
    planted, found = _pairs(truth["repeaters"], "patch"), _pairs(members, "sequence_found")
    sequences = truth["repeaters"]["patch"].nunique(), members["sequence_found"].nunique()
    recovered = f"{len(planted & found)}, and {len(found - planted)} false"
    return [
        Score("sequences", *map(str, sequences)),
        Score("pairs of events in one sequence", str(len(planted)), recovered),
    ]


def _pairs(events: pd.DataFrame, label: str) -> set[tuple[pd.Timestamp, pd.Timestamp]]:
    groups = events.groupby(label)["time"]
    return {pair for _, times in groups for pair in combinations(sorted(times), 2)}
