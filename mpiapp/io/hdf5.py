"""Write results.h5, whole or not at all."""

from pathlib import Path

import h5py

from mpiapp.io.atomic import atomic_path
from mpiapp.io.results import FORMAT_VERSION, Datasets
from mpiapp.parallel.ranks import Ranks


def write_results(ranks: Ranks, path: Path, datasets: Datasets) -> None:
    """Write the root's datasets. Collective."""
    if ranks.is_root:
        with atomic_path(path) as partial, h5py.File(partial, "w", locking=False) as file:
            file.attrs["format_version"] = FORMAT_VERSION
            for name, (values, unit) in datasets.items():
                file.create_dataset(name, data=values).attrs["units"] = unit
    ranks.wait()
