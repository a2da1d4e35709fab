"""The workflow with lfe.library: one pass over the days, for families that are known already."""

from collections.abc import Callable
from functools import partial

import numpy as np

from mpiapp.base.arrays import Arrays, Bools, Floats, join_rows, take_rows
from mpiapp.io.network import Day, Record
from mpiapp.lfe import catalog, completeness, families, selection
from mpiapp.lfe.audit import audit
from mpiapp.lfe.days import Days
from mpiapp.lfe.library import LibraryStudy
from mpiapp.lfe.library_day import EVENT_COLUMNS, StackDay, TribeDay
from mpiapp.lfe.location import ERROR_COLUMNS
from mpiapp.lfe.match_pass import times_ns
from mpiapp.lfe.owners import Owners
from mpiapp.lfe.selection import Ledger
from mpiapp.lfe.stack_pass import Stacks
from mpiapp.signal.statistics import known_median
from mpiapp.store.checkpoints import digest
from mpiapp.store.outcome import Outcome

NO_CHANNEL = "no channel in the data"

_CARRIED = (*ERROR_COLUMNS, "snr", "kind", "kind_reason", "depth_resolved")
_MANY_FALSE = 0.1


def run(days: Days, study: LibraryStudy, random: Callable[..., np.random.Generator]) -> Outcome:
    """Return the catalogs. Collective."""
    library, sources, ranks = study.library, study.sources, days.ranks
    scanner = partial(StackDay if library.cuts is None else TribeDay, days, study)
    unused = {"library", "cache_waveforms", "stations"}
    rules = study.settings.model_dump(exclude=unused), study.is_given("threshold"), days.work.device
    key = digest(rules, study.site_keys, random("completeness").random())

    def compute(day: Day, record: Record, _: Arrays | None) -> Arrays:
        return scanner(day, record).scan(random("completeness", day))

    def owned(day: Day, arrays: Arrays) -> Arrays:
        events = {name: arrays[name] for name in EVENT_COLUMNS}
        origins_ns = times_ns(study.clock, events, sources.origin_s[events["family"]])
        return arrays | take_rows(events, days.owns(day, origins_ns))

    parts = days.scan("lfe/library", days.all, lambda _: key, compute, trim=owned, gathered=False)
    owners, notes = Owners(ranks), list(library.notes)
    events = join_rows([{n: part.pop(n) for n in EVENT_COLUMNS} for part in parts if part])
    events = owners.deal(sources, events)
    parts = completeness.on_root(days, parts)
    events = take_rows(events, _one_an_event(study, events, owners, notes))

    ledger, stacks = _enter(study)
    counts, _ = selection.tally(ledger, sources, events, study.settings, study.clock, owners)
    kept = ledger.kept(sources)
    if ranks.is_root:
        false = np.sum([part["false"] for part in parts], axis=0)
        thresholds = known_median(np.array([part["thresholds"] for part in parts], float).T)
        ledger.note(sources, expected_false=false, threshold=thresholds.round(2))
        notes += _note_on_false(false, counts)
    stacks, events = stacks.take(kept), selection.keep_families(events, kept)
    audited = audit(days, len(sources), key, lambda d, record, rows: scanner(d, record).audit(rows))
    sizes = completeness.count_sizes(ranks, events, int(kept.sum()))
    if library.cuts is not None:
        del events["size"]
    detections = catalog.detections(study, ledger, stacks, events)
    del events
    outcome = catalog.finish(days, ledger, stacks, detections, audited)
    outcome.notes[:0] = notes
    outcome.units["lfe_stacks"] = library.unit or "unknown"
    if study.settings.completeness and library.cuts is None:
        completeness.describe(ranks, outcome, completeness.joined(parts, kept), sizes)
    return outcome


def _enter(study: LibraryStudy) -> tuple[Ledger, Stacks]:
    """Return the library's families, with all that it knows of them."""
    library, sources = study.library, study.sources
    table, stacks = library.families, Stacks.blank(study, sources)
    stacks.traces, stacks.stacked = library.traces, table["stacked"].to_numpy(np.int64)
    ledger = Ledger(list(table["family"]))
    ledger.sieve.count("families in the library")
    ledger.note(sources, snr=families.stack_snr(library.traces))
    ledger.table = ledger.table.assign(**{n: table[n].to_numpy() for n in _CARRIED if n in table})
    ledger.reject(sources, "with channels here", ~np.any(library.traces, (1, 2, 3)), NO_CHANNEL)
    return ledger, stacks


def _one_an_event(study: LibraryStudy, events: Arrays, owners: Owners, notes: list[str]) -> Bools:
    """Return which rows stay. Stacks have competed already; a tribe's templates have not."""
    settings, is_tribe = study.settings, study.library.cuts is not None
    key = "selection.redundancy_within_s" if is_tribe else "min_separation_s"
    stay = np.ones(events["family"].size, bool)
    if not (is_tribe or study.is_given(key)):
        return stay
    is_asked = is_tribe and study.is_given(key)
    within_s = settings.selection.redundancy_within_s if is_asked else settings.min_separation_s
    origins_s = times_ns(study.clock, events, study.sources.origin_s[events["family"]]) * 1e-9
    best = owners.best_within(events, origins_s, within_s)
    if study.is_given(key):
        return best
    if repeats := sum(owners.ranks.allgather(int(np.sum(~best)))):
        notes.append(
            f"{repeats:,} rows lie within {within_s:g} s of a better one of another template, as "
            f"in EQcorrscan; set lfe.{key} to keep one row an event"
        )
    return stay


def _note_on_false(false: Floats, counts: Floats) -> list[str]:
    if not false.sum() > max(1, _MANY_FALSE * counts.sum()):
        return []
    return [
        f"noise alone would give about {false.sum():,.0f} of the {counts.sum():,} detections: "
        "set a higher lfe.threshold"
    ]
