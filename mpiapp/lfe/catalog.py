"""Name the results of the LFE workflow."""

import numpy as np
import pandas as pd

from mpiapp.base.arrays import Arrays, Floats, Ints
from mpiapp.base.times import from_ns
from mpiapp.earth.geometry import PLACE
from mpiapp.io.remarks import reading_notes
from mpiapp.kernels.matched_filter import Audit
from mpiapp.lfe import audit, choices, kinds, station_faults
from mpiapp.lfe.days import Days
from mpiapp.lfe.location import ERROR_COLUMNS
from mpiapp.lfe.match_pass import times_ns
from mpiapp.lfe.matching import mean_correlation
from mpiapp.lfe.owners import spread_in_time
from mpiapp.lfe.selection import Ledger
from mpiapp.lfe.stack_pass import Stacks
from mpiapp.lfe.study import Study
from mpiapp.store.outcome import Outcome

_ERRORS = (*ERROR_COLUMNS, "expected_false")
_DETECTION_TYPES = {
    "family": object,
    "correlation": float,
    "channels": int,
    "amplitude": float,
    "significance": float,
    "threshold": float,
}


def note_stacks(ledger: Ledger, stacks: Stacks, snr: Floats) -> None:
    """Record where the stacks lie, how well that is known, and how clear they are."""
    errors = dict(zip(ERROR_COLUMNS, stacks.errors_km.T, strict=True))
    ledger.note(stacks.sources, snr=snr, **errors, depth_resolved=stacks.resolved.astype(float))


def finish(
    days: Days,
    ledger: Ledger,
    stacks: Stacks,
    detections: pd.DataFrame,
    audited: Audit | None = None,
) -> Outcome:
    """Label the root's kept families, and return the outcome of a run on waveforms. Collective.

    Each family's `detections` are on one rank, in order of time.
    """
    study, sources, ranks = days.study, stacks.sources, days.ranks
    names, chosen = ranks.broadcast(list(ledger.names(sources))), choices.describe(study)
    if not study.settings.library:
        labels = kinds.classify(study, days.work, names, sources, detections)
        if len(sources) and ranks.is_root:
            ledger.note(sources, **{name: labels[name].to_numpy(object) for name in labels})
    starts_ns = study.clock.time_ns(sources.anchor - study.stack_span[0])
    detections = spread_in_time(ranks, names, detections)
    result = outcome(study, ledger, stacks, starts_ns, detections)
    result.spread = ["lfe_detections"]
    if audited:
        chosen.append(("audit", audit.describe(audited)))
        if audit.is_alarming(audited):
            result.notes.append(f"{audit.describe(audited)}: set lfe.exact = true")
    result.tables["lfe_choices"] = pd.DataFrame(chosen, columns=["what", "choice"])
    if study.settings.select_families:
        faults = station_faults.find_faults(days, names, sources, detections)
        result.catalogs["lfe_station_faults"] = faults
        result.notes += station_faults.notes_on(faults)
    result.notes += reading_notes(days.problems)
    return result


def outcome(
    study: Study, ledger: Ledger, stacks: Stacks, starts_ns: Ints, detections: pd.DataFrame
) -> Outcome:
    """Return the catalogs, and the stacks of the kept families, which start at `starts_ns`."""
    families = ledger.table
    for name in _ERRORS:
        families[name] = families[name].round(2) if name in families else np.nan
    families[["burstiness", "snr"]] = families[["burstiness", "snr"]].round(4)
    result = Outcome(
        funnel=ledger.sieve.funnel,
        units={"amplitude": study.network.unit, "lfe_stacks": study.network.unit},
    )
    # After the status, so that the columns before it keep their places.
    later = families.reindex(columns=["kind", "kind_reason", "depth_resolved", "threshold"])
    later[["kind", "kind_reason"]] = later[["kind", "kind_reason"]].astype(object).fillna("")
    later.loc[ledger.sieve.kept & (later["kind"] == ""), "kind"] = kinds.UNCLEAR
    earlier = families[["family", *PLACE, "detections", "burstiness", "snr", *_ERRORS]]
    result.catalogs["lfe_families"] = earlier.assign(status=ledger.sieve.status).join(later)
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
    result.arrays["lfe_band_hz"] = np.array(study.settings.band_hz, float)
    result.arrays["lfe_template_s"] = np.array([study.settings.template_s], float)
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
    if "counts" in events:
        channels = events["counts"].sum(axis=1, dtype=np.int64)
        threshold = study.settings.threshold * events["rms"] / np.sqrt(channels)
        measures = {"correlation": mean_correlation(events), "threshold": threshold}
        events = events | measures | {"channels": channels}
    origins_ns = times_ns(study.clock, events, stacks.sources.origin_s[events["family"]])
    origins_ns = (origins_ns + 50_000) // 100_000 * 100_000
    order = np.lexsort((events["family"], origins_ns))
    family = events["family"][order]
    return pd.DataFrame(
        {
            "time": from_ns(origins_ns[order]),
            "family": ledger.table["family"].to_numpy()[stacks.sources.number][family],
            "correlation": events["correlation"][order].astype(float).round(5),
            "channels": events["channels"][order].astype(np.int64),
            "amplitude": events["amplitude"][order],
            "significance": events["significance"][order].astype(float).round(3),
            "threshold": events["threshold"][order].astype(float).round(5),
            **({"size": events["size"][order].astype(float).round(4)} if "size" in events else {}),
        },
        copy=False,
    )
