"""Differential times, events and stations as hypoDD and GrowClust read them."""

import re
from pathlib import Path

import pandas as pd

from mpiapp.store.atomic import atomic_path, write_text
from mpiapp.store.catalogs import write_csv


def write_relocation_inputs(
    program: str, pairs: pd.DataFrame, events: pd.DataFrame, stations: pd.DataFrame, folder: Path
) -> None:
    """Write dt.cc, the lists that `program` ("hypodd" or "growclust") needs, and ids.csv.

    Both take whole numbers for events and short codes for stations; ids.csv maps them back.
    """
    numbers = dict(zip(events["event"], range(1, len(events) + 1), strict=True))
    # GrowClust takes a line whose third character is blank to start with a network's code.
    usable = r"[A-Za-z0-9]\w{2,4}" if program == "growclust" else r"[A-Za-z0-9]\w{0,4}"
    is_usable = stations["station"].map(lambda code: bool(re.fullmatch(usable, code, re.ASCII)))
    ambiguous = stations["station"].duplicated(keep=False) | ~is_usable
    codes = {
        name: f"_{row:04d}" if unusable else code
        for row, (name, code, unusable) in enumerate(
            zip(stations["id"], stations["station"], ambiguous, strict=True)
        )
    }
    with atomic_path(folder / "dt.cc") as partial, partial.open("w") as file:
        last = None
        for pair in pairs.itertuples():
            if (heading := (numbers[pair.event_1], numbers[pair.event_2])) != last:
                # The times already count from the listed origins, so their correction is 0.
                file.write(f"# {heading[0]} {heading[1]} 0.0\n")
            last = heading
            # hypoDD takes a weight; GrowClust takes the correlation and weighs it itself.
            quality = pair.correlation**2 if program == "hypodd" else pair.correlation
            file.write(
                f"{codes[pair.station]:<7} {pair.differential_time_s:9.4f} {quality:.4f} "
                f"{pair.phase}\n"
            )
    lines = []
    for event in events.fillna({"magnitude": 0.0}).itertuples():
        time = event.time.round("10ms" if program == "hypodd" else "1ms")
        clock = (
            time.strftime("%Y%m%d %H%M%S%f")[:-4]
            if program == "hypodd"
            else time.strftime("%Y %m %d %H %M %S.%f")[:-3]
        )
        place = f"{event.latitude:.5f} {event.longitude:.5f} {event.depth_km:.3f}"
        lines.append(f"{clock} {place} {event.magnitude:.2f} 0.0 0.0 0.0 {numbers[event.event]}\n")
    write_text(folder / ("event.dat" if program == "hypodd" else "evlist.txt"), "".join(lines))
    sites = [
        f"{codes[s.id]:<7} {s.latitude:.5f} {s.longitude:.5f} {round(-1000 * s.depth_km)}\n"
        for s in stations.itertuples()
    ]
    write_text(folder / ("station.dat" if program == "hypodd" else "stlist.txt"), "".join(sites))
    ids = [("event", str(number), name) for name, number in numbers.items()] + [
        ("station", code, name) for name, code in codes.items()
    ]
    write_csv(pd.DataFrame(ids, columns=["kind", "id", "name"]), folder / "ids.csv")
