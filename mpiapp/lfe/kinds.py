"""Say whether a family is of LFEs or of ordinary earthquakes, and why.

An LFE lacks what a small earthquake has above 10 Hz. Its sizes are nearly alike, where theirs
follow Gutenberg and Richter, and it comes in bursts that no main shock leads.
"""

from collections import ChainMap

import numpy as np
import pandas as pd
import scipy.fft

from mpiapp.base.arrays import Arrays, Floats, Ints, join_rows
from mpiapp.base.times import DAY_NS, SECOND_NS, to_ns
from mpiapp.io.traces import Processing
from mpiapp.lfe.sources import Sources
from mpiapp.lfe.study import Study
from mpiapp.parallel.ranks import Ranks
from mpiapp.signal.statistics import robust_deviation
from mpiapp.store.checkpoints import digest
from mpiapp.store.outcome import join_tables
from mpiapp.workflow.work import Work

LFE, EARTHQUAKE, UNCLEAR = "lfe", "earthquake", "unclear"
LOW_HZ, HIGH_HZ = (2.0, 5.0), (10.0, 20.0)

_WINDOW_S, _NOISE_WINDOWS = 3.0, 5
_EVENTS, _STATIONS, _FEWEST_RECORDS = 8, 5, 4
_MOST_OF_LFE, _LEAST_OF_EARTHQUAKE = 0.3, 0.35
"""Of the power density in the high band over that in the low. A corner of 4 Hz gives under 0.3."""
_WIDE_SIZES = 20.0
_LEAST_BURSTINESS = 0.2


def classify(
    study: Study, work: Work, names: list[str], sources: Sources, events: pd.DataFrame
) -> pd.DataFrame:
    """Return kind and kind_reason of the root's families, from their catalog. Collective.

    Each family's `events` are on one rank, which judges it.
    """
    if study.settings.band_hz[0] >= HIGH_HZ[0]:
        verdicts = [(EARTHQUAKE, f"found above {HIGH_HZ[0]:g} Hz")] * len(names)
        return pd.DataFrame(verdicts, columns=["kind", "kind_reason"])
    events = events.assign(
        row=pd.Index(names).get_indexer(events["family"]), ns=to_ns(events["time"])
    )
    powers = work.ranks.broadcast(_band_powers(study, work, sources, events))
    records = pd.Series(powers["row"]).groupby(powers["row"]).indices
    rows, within_s = events.groupby("row").indices, study.settings.selection.burst_interval_s
    # An earthquake that merely fits a little is not one of the family's sizes.
    usual = events.groupby("row")[["correlation", "amplitude"]].transform("median")
    fits = events["correlation"] >= usual["correlation"]
    sizes = events["amplitude"].where(fits, events["amplitude"].clip(upper=usual["amplitude"]))
    times_s, sizes = events["ns"].to_numpy() * 1e-9, sizes.to_numpy()

    def verdict(row: int) -> tuple[str, str]:
        mine = rows.get(row, [])
        return judge(powers["power"][records.get(row, [])], times_s[mine], sizes[mine], within_s)

    found = dict(ChainMap(*work.ranks.gather({row: verdict(row) for row in rows})))
    verdicts = [found.get(row) or verdict(row) for row in range(len(names))]
    return pd.DataFrame(verdicts, columns=["kind", "kind_reason"])


def judge(powers: Floats, times_s: Floats, sizes: Floats, within_s: float) -> tuple[str, str]:
    """Return kind and reason. `powers` is [record, (event, noise), (low, high)], as densities."""
    spread = float(sizes.max() / np.median(sizes)) if sizes.size and sizes.all() else 1.0
    if spread > _WIDE_SIZES:
        leads = sizes.size > 4 and sizes.argmax() <= sizes.size / 10
        return (
            EARTHQUAKE,
            f"{'a main shock' if leads else 'an event'} {spread:.0f} times the median",
        )
    excess = powers[:, 0] - powers[:, 1]
    seen = excess[:, 0] > 0.5 * powers[:, 1, 0]
    bursty = sizes.size >= 10 and np.mean(np.diff(times_s) < within_s) > _LEAST_BURSTINESS
    if seen.sum() < _FEWEST_RECORDS:
        if bursty:
            return LFE, "bursts of like sizes; no spectrum"
        return UNCLEAR, "no spectrum, and few events or no bursts"
    ratios = excess[seen, 1] / excess[seen, 0]
    ratio, error = np.median(ratios), 1.25 * robust_deviation(ratios) / np.sqrt(ratios.size)
    low, high = np.median(excess[seen] / powers[seen, 1], axis=0)
    said = f"{HIGH_HZ[0]:g}-{HIGH_HZ[1]:g} Hz holds {max(ratio, 0):.2f} of the low band's power"
    if ratio + error < _MOST_OF_LFE and high < 1 + low / 10:
        return LFE, said
    if ratio + error < _MOST_OF_LFE and bursty:
        return LFE, f"{said}; bursts of like sizes"
    if ratio - error > _LEAST_OF_EARTHQUAKE or (high > 1 and high > low / 2):
        return EARTHQUAKE, f"{said}, {1 + high:.1f} times the noise"
    return UNCLEAR, f"{said}, give or take {error:.2f}"


def _band_powers(study: Study, work: Work, sources: Sources, events: pd.DataFrame) -> Arrays:
    """Return row and power of the clearest events of each family, at its nearest stations."""
    none = {"row": np.zeros(0, np.int64), "power": np.zeros((0, 2, 2))}
    top_hz = min(HIGH_HZ[1], 0.4 * float(study.network.index["rate_hz"].median()))
    if top_hz < 1.4 * HIGH_HZ[0]:
        return none
    most_days = int(np.clip(len(study.network.days()) // 20, 4, 32))
    chosen = work.ranks.gather(_clearest(work.ranks, events, most_days))
    records = work.ranks.on_root(lambda: _records(sources, join_tables(chosen)))
    processing = Processing(2.5 * top_hz, (0.5 * LOW_HZ[0], top_hz))
    groups = dict(iter(records.groupby(["day", "site"])))
    margin_ns = round((_NOISE_WINDOWS + 2) * _WINDOW_S * SECOND_NS)

    def span_ns(item: tuple[int, int]) -> tuple[int, int]:
        rows = groups[item]
        return int(rows["p_ns"].min()) - margin_ns, int(rows["s_ns"].max()) + margin_ns

    def compute(item: tuple[int, int]) -> Arrays:
        rows, record = groups[item], study.network.read(*span_ns(item), processing, [item[1]])
        p_at, s_at = (
            record.clock.samples((rows[name].to_numpy() - record.start_ns) * 1e-9)
            for name in ("p_ns", "s_ns")
        )
        power = _densities(record.data[0], processing.rate_hz, top_hz, p_at, s_at)
        whole = np.asarray((power > 0).all(axis=(1, 2)))
        return {"row": rows["row"].to_numpy()[whole], "power": power[whole]}

    parts = work.map(
        "lfe/kinds",
        list(groups),
        compute,
        lambda item: digest(groups[item], study.network.fingerprint(*span_ns(item), processing)),
        lambda item: f"{item[0]}-{item[1]}",
    )
    return join_rows([none, *parts])


def _clearest(ranks: Ranks, events: pd.DataFrame, most_days: int) -> pd.DataFrame:
    """Return this rank's clearest events of the few days that serve the most families."""
    events = events[["row", "ns", "significance"]].assign(day=events["ns"] // DAY_NS)
    usual = events.groupby("row")["significance"].transform("median")
    wanting = events[events["significance"] >= usual][["row", "day"]].drop_duplicates()
    wanting = join_tables(ranks.gather(wanting) or [wanting[:0]])
    days: list[int] = []
    while len(wanting) and len(days) < most_days:
        days.append(wanting["day"].mode()[0])
        wanting = wanting[~wanting["row"].isin(wanting["row"][wanting["day"] == days[-1]])]
    events = events[events["day"].isin(ranks.broadcast(days))]
    return (
        events.sort_values("significance", ascending=False, kind="stable")
        .groupby("row")
        .head(_EVENTS)
    )


def _records(sources: Sources, chosen: pd.DataFrame) -> pd.DataFrame:
    """Return row, day, site, p_ns and s_ns of some events at their nearest stations."""
    chosen = chosen.sort_values("row", kind="stable")
    rows = chosen["row"].to_numpy()
    sites = np.argsort(sources.s_s[rows], axis=1, kind="stable")[:, :_STATIONS]
    table = chosen[["row", "day", "ns"]].iloc[np.repeat(np.arange(rows.size), sites.shape[1])]
    for name, times_s in (("p_ns", sources.p_s), ("s_ns", sources.s_s)):
        travel_s = np.take_along_axis(times_s[rows], sites, 1) - sources.origin_s[rows, None]
        table = table.assign(**{name: table["ns"] + (1e9 * travel_s.ravel()).astype(np.int64)})
    return table.assign(site=sites.ravel()).reset_index(drop=True)


def _densities(traces: Floats, rate_hz: float, top_hz: float, p_at: Ints, s_at: Ints) -> Floats:
    """Return [event, (S wave, noise before P), (low, high)], summed over the components."""
    width = round(_WINDOW_S * rate_hz)
    before = p_at[:, None] - width * (np.arange(_NOISE_WINDOWS) + 1) - width // 3
    starts = np.column_stack([s_at - width // 3, before])
    windows = traces[:, np.clip(starts[..., None] + np.arange(width), 0, traces.shape[1] - 1)]
    spectra = np.sum(np.abs(scipy.fft.rfft(windows.astype(float) * np.hanning(width))) ** 2, axis=0)
    hertz = scipy.fft.rfftfreq(width, 1 / rate_hz)
    bands = LOW_HZ, (HIGH_HZ[0], 0.9 * top_hz)
    power = np.stack([spectra[..., (hertz >= a) & (hertz <= b)].mean(-1) for a, b in bands], -1)
    return np.stack([power[:, 0], np.median(power[:, 1:], axis=1)], axis=1)
