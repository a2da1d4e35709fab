"""Every kind of kept event of a run in one form, for the report and the exports."""

import pandas as pd

from mpiapp.base.verdicts import kept_rows
from mpiapp.earth.geometry import PLACE
from mpiapp.store.results import Run


def kept(run: Run, *names: str) -> pd.DataFrame | None:
    """Return the first of some tables that the run has, if any; of a catalog, its kept rows."""
    for name in names:
        if name in run.catalogs:
            return kept_rows(run.catalogs[name])
        if name in run.tables:
            return run.tables[name]
    return None


def kinds_of(run: Run, table: pd.DataFrame) -> pd.Series:
    """Return the kind of each row's family. Where the run labelled none, all are LFEs."""
    families = run.catalogs.get("lfe_families")
    if families is None or "kind" not in families:
        return pd.Series("lfe", table.index)
    return table["family"].map(families.set_index("family")["kind"])


def located_events(run: Run) -> dict[str, pd.DataFrame]:
    """Return the run's catalogs of events with a time and a place. LFEs take their family's."""
    found = {}
    if (detections := kept(run, "lfe_detections")) is not None:
        found["lfe_detections"] = detections.join(
            run.catalogs["lfe_families"].set_index("family")[PLACE], on="family"
        ).assign(kind=kinds_of(run, detections))
    for name in (
        "tremors",
        "vlf_events",
        "moment_tensors",
        "slow_slip",
        "earthquakes",
        "repeaters",
    ):
        if (table := kept(run, name)) is not None:
            found[name] = table.dropna(subset=["time", "latitude", "longitude"])
    return found
