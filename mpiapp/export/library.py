"""The families alone, to be scanned for elsewhere with lfe.library."""

from pathlib import Path

import tomli_w

from mpiapp.parallel.ranks import Ranks
from mpiapp.store.hdf5 import write_results
from mpiapp.store.outcome import Outcome
from mpiapp.store.results import Run, lay_out
from mpiapp.store.run_folder import RESULTS_NAME

_ARRAYS = "lfe_stacks", "lfe_p_travel_s", "lfe_s_travel_s", "lfe_band_hz", "lfe_template_s"


def export_library(run: Run, folder: Path) -> list[Path]:
    """Write a results.h5 that has the stacks, their times and their families, and no event."""
    if not len(run.stacks):
        return []
    lfe = run.outcomes["lfe"]
    families = Outcome(
        {"lfe_families": lfe.catalogs["lfe_families"]},
        {name: lfe.tables[name] for name in ("lfe_stack_index", "lfe_stations")},
        {name: lfe.arrays[name] for name in _ARRAYS if name in lfe.arrays},
        lfe.units,
    )
    # The days with data turn a family's count into the rate that sets its threshold.
    days = Outcome(tables={k: v for k, v in run.tables.items() if k == "availability"})
    datasets = lay_out({"data": days, "lfe": families}, tomli_w.dumps(run.config), run.versions)
    write_results(Ranks(), folder / RESULTS_NAME, datasets)
    return [folder / RESULTS_NAME]
