"""Name the results of the LFE workflow."""

import numpy as np
import pandas as pd

from mpiapp.base.arrays import Arrays, Ints
from mpiapp.base.times import from_ns
from mpiapp.lfe.location import ERROR_COLUMNS
from mpiapp.lfe.match_pass import times_ns
from mpiapp.lfe.matching import mean_correlation
from mpiapp.lfe.selection import Ledger
from mpiapp.lfe.stack_pass import Stacks
from mpiapp.lfe.study import Study
from mpiapp.store.outcome import Outcome

_DETECTION_TYPES = {
    "family": object,
    "correlation": float,
    "channels": int,
    "amplitude": float,
    "significance": float,
    "threshold": float,
}


def outcome(
    study: Study, ledger: Ledger, stacks: Stacks, starts_ns: Ints, detections: pd.DataFrame
) -> Outcome:
    """Return the catalogs, and the stacks of the kept families, which start at `starts_ns`."""
    families = ledger.table
    for name in (*ERROR_COLUMNS, "expected_false"):
        families[name] = families[name].round(2) if name in families else np.nan
    families[["burstiness", "snr"]] = families[["burstiness", "snr"]].round(4)
    result = Outcome(
        funnel=ledger.sieve.funnel,
        units={"amplitude": study.network.unit, "lfe_stacks": study.network.unit},
    )
    result.catalogs["lfe_families"] = families.assign(status=ledger.sieve.status)
    result.catalogs["lfe_detections"] = detections
    result.tables["lfe_stations"] = study.network.stations

    sources, names = stacks.sources, families["family"].to_numpy()[stacks.sources.number]
    anchors_ns = study.clock.time_ns(sources.anchor)
    result.tables["lfe_stack_index"] = pd.DataFrame(
        {
            "family": names,
            "start": from_ns(starts_ns),
            "origin": from_ns(anchors_ns + np.round(sources.origin_s * 1e9).astype(np.int64)),
            "sampling_rate_hz": study.clock.rate_hz,
            "stacked": stacks.stacked,
        }
    )
    result.arrays["lfe_stacks"] = stacks.traces
    result.arrays["lfe_p_travel_s"] = sources.p_s - sources.origin_s[:, None]
    result.arrays["lfe_s_travel_s"] = sources.s_s - sources.origin_s[:, None]
    if on_edge := int(np.sum(stacks.on_edge & ledger.kept(sources))):
        result.notes.append(
            f"{on_edge} of the {len(names)} families lie on the edge of [grid], or beyond it"
        )
    return result


def no_detections() -> pd.DataFrame:
    """Return the catalog of events of a run that scanned for none."""
    columns: Arrays = {name: np.empty(0, kind) for name, kind in _DETECTION_TYPES.items()}
    return pd.DataFrame({"time": from_ns([]), **columns})


def detections(study: Study, ledger: Ledger, stacks: Stacks, events: Arrays) -> pd.DataFrame:
    """Return the catalog of events, whose `family` is a row of `stacks`, in order of time."""
    family, channels = events["family"], events["counts"].sum(axis=1, dtype=np.int64)
    origins_ns = times_ns(study.clock, events, stacks.sources.origin_s[family])
    table = pd.DataFrame(
        {
            "time": from_ns((origins_ns + 50_000) // 100_000 * 100_000),
            "family": ledger.table["family"].to_numpy()[stacks.sources.number][family],
            "correlation": mean_correlation(events).round(5),
            "channels": channels,
            "amplitude": events["amplitude"],
            "significance": events["significance"].astype(float).round(3),
            "threshold": (study.settings.threshold * events["rms"] / np.sqrt(channels)).round(5),
        }
    )
    return table.iloc[np.lexsort((family, origins_ns))].reset_index(drop=True)
