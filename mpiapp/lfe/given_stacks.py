"""Locate stacks that the user brings, one waveform file a family (lfe.stacks)."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from mpiapp.base.arrays import Arrays, join_rows, take_rows
from mpiapp.lfe import catalog, families
from mpiapp.lfe.selection import Ledger
from mpiapp.lfe.stack_pass import Stacks, place
from mpiapp.lfe.study import Study
from mpiapp.parallel.ranks import SharedInputError
from mpiapp.store.outcome import Outcome
from mpiapp.workflow.work import Work

_LONGEST_STACK_S = 3600


def locate_given_stacks(study: Study, work: Work) -> Outcome:
    """Return the families of lfe.stacks, located. Collective."""
    # Stacks have nominal dates and any unit, and may well be silent before the first arrival.
    files = {
        Path(path): replace(study.network, index=rows, in_m_s=False, flat_s=np.inf)
        for path, rows in study.network.index.groupby("path")
    }
    spans = {
        path: (int(n.index["start_ns"].min()), int(n.index["end_ns"].max()))
        for path, n in files.items()
    }
    longest = max(spans, key=lambda path: spans[path][1] - spans[path][0])
    if (length_ns := spans[longest][1] - spans[longest][0]) > _LONGEST_STACK_S * 1e9:
        raise SharedInputError(
            f"{longest}: spans {length_ns * 1e-9:,.0f} s, too long for one of lfe.stacks"
        )
    length = study.samples(length_ns * 1e-9)

    def compute(path: Path) -> Arrays:
        record = files[path].read(*spans[path], study.processing)
        traces = np.zeros((1, *record.data.shape[:2], length), np.float32)
        traces[..., : record.data.shape[-1]] = record.data[..., :length]
        # The station nearest to the source may be one that this stack lacks.
        located = study.locator.locate(traces, early=length // 2)
        return {"traces": traces, "anchor": np.array([record.first_sample]), **located}

    def key(path: Path) -> object:
        method = type(study.locator).__name__, study.settings.location, study.onset_samples
        return (
            files[path].fingerprint(*spans[path], study.processing),
            length,
            study.grid_key,
            method,
        )

    stems = [path.stem for path in files]
    names = stems if len(set(stems)) == len(stems) else [f"{p.parent.name}/{p.name}" for p in files]
    parts = work.map(
        "lfe/locate", list(files), compute, key, dict(zip(files, names, strict=True)).__getitem__
    )
    if not parts:
        return Outcome()
    found, ledger = join_rows(parts), Ledger(names)
    ledger.sieve.count("stacks")
    ledger.sieve.reject("located", found["node"] < 0, "no data")
    rows = ledger.sieve.left
    traces, found = found.pop("traces")[rows], take_rows(found, rows)
    sources = study.node_sources(rows, found["anchor"], found["node"], found["origin_s"])
    flags = np.zeros((2, rows.size), bool)
    stacks = Stacks(sources, traces, np.zeros(rows.size, np.int64), found["errors_km"], *flags)
    place(stacks, study, np.arange(rows.size), found, 0.0)
    catalog.note_stacks(ledger, stacks, families.stack_snr(traces))
    starts_ns = study.clock.time_ns(sources.anchor)
    result = catalog.outcome(study, ledger, stacks, starts_ns, catalog.no_detections())
    result.notes += study.network.problems
    return result
