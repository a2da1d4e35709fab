"""The root's decisions on families and detections, and the record of them."""

import numpy as np
import pandas as pd

from mpiapp.base.arrays import Arrays, Bools, Floats, Ints, take_rows
from mpiapp.base.verdicts import Sieve
from mpiapp.earth.geometry import PLACE
from mpiapp.lfe import families, overlap
from mpiapp.lfe.match_pass import times_ns
from mpiapp.lfe.matching import mean_correlation
from mpiapp.lfe.owners import Owners
from mpiapp.lfe.settings import LfeSettings
from mpiapp.lfe.sources import Sources
from mpiapp.signal.clock import Clock

ECHO = "events belong to other families"
_ITSELF = 0.995


class Ledger:
    """Every family that was ever tried, with what became of it."""

    def __init__(self, names: list[str]) -> None:
        self.sieve = Sieve(len(names))
        self.table = pd.DataFrame({"family": pd.Series(names, dtype=object)}).assign(
            **dict.fromkeys(PLACE, np.nan), detections=0, burstiness=np.nan, snr=np.nan
        )

    def add(self, names: list[str], sources: Sources) -> None:
        """List more families, which are numbered on from the last."""
        more = Ledger(names)
        self.sieve.status = np.append(self.sieve.status, more.sieve.status)
        self.sieve.kept = np.append(self.sieve.kept, more.sieve.kept)
        self.table = pd.concat([self.table, more.table], ignore_index=True)
        self.note(sources)

    def names(self, sources: Sources) -> Ints:
        """Return the sources' names."""
        return self.table["family"].to_numpy()[sources.number]

    def note(self, sources: Sources, **columns: Floats) -> None:
        """Record the sources' positions and any other columns."""
        columns |= {name: getattr(sources, name) for name in PLACE}
        for name, values in columns.items():
            self.table.loc[sources.number, name] = values

    def reject(self, sources: Sources, step: str, fails: Bools, reason: str | list[str]) -> None:
        """Apply one step of the selection to some of the families."""
        self.sieve.reject(step, fails, reason, sources.number)

    def kept(self, sources: Sources) -> Bools:
        """Return which sources still stand."""
        return self.sieve.kept[sources.number]


def keep_families(detections: Arrays, kept: Bools) -> Arrays:
    """Return the detections of the kept families, numbered among those."""
    rows = take_rows(detections, kept[detections["family"]])
    rows["family"] = (np.cumsum(kept, dtype=np.int32) - 1)[rows["family"]]
    return rows


def tally(
    ledger: Ledger,
    sources: Sources,
    detections: Arrays,
    settings: LfeSettings,
    clock: Clock,
    owners: Owners | None = None,
) -> tuple[Ints, Ints]:
    """Record and return each family's detections and short intervals, from sorted rows."""
    counts = np.bincount(detections["family"], minlength=len(sources))
    short = families.short_intervals(
        detections["family"],
        detections["sample"] / clock.rate_hz,
        len(sources),
        settings.selection.burst_interval_s,
    )
    if owners:
        counts, short = owners.agree(sources, counts), owners.agree(sources, short)
    ledger.note(sources, detections=counts, burstiness=families.burstiness(short, counts))
    return counts, short


def screen(
    ledger: Ledger,
    sources: Sources,
    counts: Ints,
    short: Ints,
    settings: LfeSettings,
    label: str,
) -> None:
    """Reject the families whose `tally` shows too few repeats, or none in bursts."""
    rules = settings.selection
    too_few = counts < rules.min_detections
    ledger.reject(sources, f"enough detections{label}", too_few, "too few detections")
    random = families.burstiness(short, counts) < rules.min_burstiness
    random |= (short < rules.min_burst_intervals) & (rules.min_burstiness > 0)
    ledger.reject(sources, f"bursty{label}", random, "not bursty")


def drop_foreign(
    ledger: Ledger,
    sources: Sources,
    detections: Arrays,
    settings: LfeSettings,
    clock: Clock,
    label: str,
) -> Arrays:
    """Return the kept families' detections, less those that another family fits much better (ours).

    A narrow band lets a template detect a neighbour's larger events. Stacked, they would turn the
    next template into a blend of both sources. The column `best` marks each event's best fit.
    """
    rows = take_rows(detections, ledger.kept(sources)[detections["family"]])
    # A template's match with itself says nothing about how good it is.
    itself = mean_correlation(rows) > _ITSELF
    rivals = one_row_an_event(
        sources.origin_s, travel_times_s(sources), rows, settings, clock, itself
    )
    merit, rows["best"] = _merit(rows), rivals == overlap.STANDS
    own = rows["best"] | (merit >= settings.selection.own_share * merit[rivals])
    counts, owned = (
        np.bincount(family, minlength=len(sources))
        for family in (rows["family"], rows["family"][own])
    )
    too_few = owned < np.minimum(settings.selection.min_detections, counts / 2)
    ledger.reject(sources, f"best for some events{label}", too_few, ECHO)
    return take_rows(rows, own)


def merge(
    ledger: Ledger,
    sources: Sources,
    traces: Floats,
    before: int,
    detections: Arrays,
    settings: LfeSettings,
    clock: Clock,
    label: str,
) -> tuple[Bools, Bools, Arrays]:
    """Return which families remain, which of them gained members, and the detections regrouped.

    `traces` are the stacks [family, station, ZNE, sample], from `before` samples before the anchor.
    """
    rules, (count, stations, _, length) = settings.selection, traces.shape
    width = min(length, round(settings.later_template_s * clock.rate_hz))
    starts = np.clip(before + clock.samples(sources.s_s) - width // 2, 0, length - width)
    # Only the nearest stations: far ones hold noise, in which any two families differ.
    farther = np.argsort(sources.s_s, axis=1, kind="stable")[:, settings.stations_per_template :]
    np.put_along_axis(starts, farther, -1, axis=1)
    mean_s = sources.s_s.mean(axis=1)
    targets, lags = families.merge_targets(
        np.argsort(
            -np.bincount(detections["family"][detections["best"]], minlength=count), kind="stable"
        ),
        detections["family"],
        times_ns(clock, detections, mean_s[detections["family"]]),
        traces.reshape(count, 3 * stations, length),
        np.repeat(starts, 3, axis=1),
        width,
        mean_s * clock.rate_hz,
        clock.rate_hz,
        rules.redundancy_within_s,
        rules.min_redundancy,
        rules.min_similarity,
    )
    remains = targets == np.arange(count)
    names = ledger.names(sources)[targets]
    ledger.reject(sources, f"distinct{label}", ~remains, [f"merged into {name}" for name in names])
    shift = detections["fraction"] + lags[detections["family"]]
    whole = np.round(shift).astype(np.int64)
    moved = {"sample": detections["sample"] + whole, "fraction": (shift - whole).astype(np.float32)}
    rows = {**detections, **moved, "family": targets[detections["family"]].astype(np.int32)}
    order = np.lexsort((rows["sample"], rows["family"]))
    single = overlap.local_maxima(
        rows["family"][order],
        rows["sample"][order],
        rows["significance"][order],
        settings.min_separation_s * clock.rate_hz,
    )
    grown = np.bincount(targets, minlength=count) > 1
    return remains, grown[remains], keep_families(take_rows(rows, order[single]), remains)


def low_snr(snr: Floats, settings: LfeSettings) -> Bools:
    """Return which families the SNR cut of section 3.5 drops."""
    rules = settings.selection
    if rules.min_snr is not None:
        return snr < rules.min_snr
    fails = np.zeros(snr.size, bool)
    if snr.size >= rules.snr_drop_from_families:
        dropped = int(rules.snr_drop_fraction * snr.size + 1e-9)
        fails[np.argsort(snr, kind="stable")[:dropped]] = True
    return fails


def settle_overlaps(
    ledger: Ledger, sources: Sources, detections: Arrays, settings: LfeSettings, clock: Clock
) -> tuple[Arrays, Bools]:
    """Return one row an event, numbered among the families that are kept, and which those are.

    A family left with too few events of its own only echoed others, and gives its events back.
    """
    travel_s = travel_times_s(sources)

    def standing() -> Arrays:
        rows = take_rows(detections, ledger.kept(sources)[detections["family"]])
        rivals = one_row_an_event(sources.origin_s, travel_s, rows, settings, clock)
        return take_rows(rows, rivals == overlap.STANDS)

    events = standing()
    if settings.select_families:
        counts = np.bincount(events["family"], minlength=len(sources))
        echoes = (counts < settings.selection.min_detections) & ledger.kept(sources)
        ledger.reject(sources, "with events of their own", echoes, ECHO)
        events = standing() if echoes.any() else events
    kept = ledger.kept(sources)
    events = keep_families(events, kept)
    tally(ledger, sources.take(kept), events, settings, clock)
    return events, kept


def one_row_an_event(
    origins_s: Floats,
    travel_s: Floats,
    detections: Arrays,
    settings: LfeSettings,
    clock: Clock,
    last: Bools | None = None,
) -> Ints:
    """Return the detection that each yields to, or STANDS; those marked `last` yield to all.

    `origins_s` [family] counts from the anchor, and `travel_s` is [family, station, (P, S)].
    """
    family = detections["family"]
    best_first = np.lexsort(
        (family, -_merit(detections), np.zeros(family.size, bool) if last is None else last)
    )
    samples = detections["sample"] + detections["fraction"].astype(float)
    evidence = overlap.Evidence(
        detections["stations"],
        detections["sums"],
        detections["counts"],
        settings.threshold * detections["rms"],
    )
    times_s = samples / clock.rate_hz + origins_s[family]
    return overlap.explained_by(
        times_s, family, travel_s, best_first, evidence, settings.min_separation_s
    )


def travel_times_s(sources: Sources) -> Floats:
    """Return [family, station, (P, S)]."""
    return np.stack([sources.p_s, sources.s_s], axis=-1) - sources.origin_s[:, None, None]


def _merit(detections: Arrays) -> Floats:
    """Return the mean correlation, less where channels are out: a mean of few is high by chance.

    Rounded, so that among events that each match their own template the better template wins.
    """
    live = detections["counts"].sum(axis=1) / (3 * detections["counts"].shape[1])
    return np.round(mean_correlation(detections) * np.sqrt(live), 3)
