"""Draw every workflow's figures and write the report."""

from importlib import import_module
from pathlib import Path

import matplotlib

from mpiapp.io.atomic import atomic_path
from mpiapp.io.results import open_run
from mpiapp.parallel.ranks import Ranks
from mpiapp.plotting import STYLE


def build_report(ranks: Ranks, folder: Path) -> None:
    """Write figures/ from results.h5. Collective."""
    run = open_run(folder)
    with matplotlib.rc_context(STYLE):
        for workflow in ranks.share([name for name in run.outcomes if name != "data"]):
            for plate in import_module(f"mpiapp.{workflow}.figures").draw(run):
                with atomic_path(folder / "figures" / f"{plate.name}.png") as partial:
                    plate.figure.savefig(partial, format="png")
    ranks.wait()
