"""Hold each response against itself, the Earth's noise and the neighbours, before it is used."""

from collections import defaultdict
from dataclasses import replace
from functools import lru_cache

import numpy as np
import pandas as pd

from mpiapp.base.arrays import Floats, ranges
from mpiapp.base.messages import listing
from mpiapp.base.times import DAY_NS, iso
from mpiapp.io import noise
from mpiapp.io.archive import CODES
from mpiapp.io.remarks import MOST_NAMES
from mpiapp.io.responses import Epoch, Epochs, vet

SHOWN_OCTAVE = 3
"""The octave of `noise.OCTAVES_HZ` that tables and figures show: LFEs and tremor lie in it."""

_DOUBTFUL_DB, _IMPOSSIBLE_DB = 20.0, 60.0
"""Beyond Peterson's models, in every octave."""
_UNLIKE_DB, _FOREIGN_DB = 26.0, 36.0
"""From the other stations, in every octave: factors of 20 and 63."""
_FEWEST_NEIGHBOURS = 2
_OWN = ("start_ns", "end_ns", "azimuth_deg", "dip_deg")


def vet_responses(epochs: Epochs, index: pd.DataFrame, problems: list[str]) -> Epochs:
    """Return the epochs with their responses corrected or refused, and say which and why."""
    verdicts: dict[str, tuple[Epoch, str]] = {}
    findings = defaultdict(list)
    vetted = {codes: list(spans) for codes, spans in epochs.items()}
    levels = {}
    for codes, rows in index.groupby(CODES):
        for number, epoch in enumerate(vetted.get(codes, [])):
            own = rows[(rows["start_ns"] < epoch.end_ns) & (rows["end_ns"] > epoch.start_ns)]
            if own.empty:
                continue
            if epoch.response_key:
                if epoch.response_key not in verdicts:
                    verdicts[epoch.response_key] = vet(epoch)
                model, doubt = verdicts[epoch.response_key]
                findings[doubt].append(".".join(codes))
                epoch = replace(model, **{name: getattr(epoch, name) for name in _OWN})
                vetted[codes][number] = epoch
            if epoch.response_key and (found := _typical_db(own, epoch)) is not None:
                levels[codes, number] = found
            if epoch.fault:
                findings[f"response not used, as {epoch.fault}"].append(".".join(codes))
    for (codes, number), (doubt, is_barred) in _judge_noise(levels).items():
        findings[f"response not used, as {doubt}" if is_barred else doubt].append(".".join(codes))
        if is_barred:
            vetted[codes][number] = vetted[codes][number].refused(doubt)
    problems += [
        f"{listing(names, MOST_NAMES)}: {text}" for text, names in findings.items() if text
    ]
    return vetted


@lru_cache(maxsize=4096)
def _gain_db(epoch: Epoch) -> Floats:
    return 20 * np.log10(np.maximum(np.abs(epoch.gain(noise.OCTAVES_HZ)), 1e-300))


def _typical_db(rows: pd.DataFrame, epoch: Epoch) -> Floats | None:
    """Return [quiet loud, octave] in dB of (m/s)**2/Hz, from the traces within an epoch."""
    slack_ns = (rows["end_ns"] - rows["start_ns"]) // 10
    inside = (rows["start_ns"] + slack_ns >= epoch.start_ns) & (
        rows["end_ns"] - slack_ns <= epoch.end_ns
    )
    counts_db = rows.loc[inside, noise.COLUMNS].median().to_numpy(float).reshape(2, -1)
    return None if np.isnan(counts_db).all() else counts_db - _gain_db(epoch)


def _beyond_db(levels_db: Floats, low_db: Floats, high_db: Floats) -> float:
    """Return how far even the quiet windows exceed `high_db`, or (negative) the loud fall short.

    A wrong gain moves all octaves alike, which towns, surf and earthquakes do not.
    """
    over, under = np.fmin.reduce(levels_db[0] - high_db), np.fmax.reduce(levels_db[1] - low_db)
    return float(over if over > 0 else under if under < 0 else 0.0)


def _judge_noise(
    levels: dict[tuple[tuple[str, ...], int], Floats],
) -> dict[tuple[tuple[str, ...], int], tuple[str, bool]]:
    """Return what is odd about a channel's noise in an epoch, and whether that bars its gain."""
    if not levels:
        return {}
    earthly = {key: _beyond_db(found, *noise.peterson_db()) for key, found in levels.items()}
    # Accelerometers record their own noise, so they are compared among themselves.
    table = pd.DataFrame(
        [found.ravel() for found in levels.values()],
        pd.MultiIndex.from_tuples([(codes[3][1:2] == "N", codes[1]) for codes, _ in levels]),
    )
    is_sane = [abs(db) < _IMPOSSIBLE_DB for db in earthly.values()]
    stations = table[is_sane].groupby(level=[0, 1]).median()
    usual = {}
    for kind, station in dict.fromkeys(table.index):
        peers = stations[[k == kind and name != station for k, name in stations.index]]
        if len(peers) >= _FEWEST_NEIGHBOURS:
            usual[kind, station] = peers.median().to_numpy().reshape(2, -1)
    verdicts = {}
    for (key, found), group in zip(levels.items(), table.index, strict=True):
        odd_db = _beyond_db(found, usual[group][1], usual[group][0]) if group in usual else 0.0
        clauses = []
        is_deaf = group[0] and 0 < earthly[key] < _IMPOSSIBLE_DB
        is_foreign = abs(odd_db) >= _FOREIGN_DB and odd_db * earthly[key] > 0
        if is_foreign or (abs(earthly[key]) >= _DOUBTFUL_DB and not is_deaf):
            side = "above Peterson's high" if earthly[key] > 0 else "below Peterson's low"
            clauses.append(f"{abs(earthly[key]):.0f} dB {side} noise model")
        if abs(odd_db) >= _UNLIKE_DB:
            clauses.append(
                f"{abs(odd_db):.0f} dB {'above' if odd_db > 0 else 'below'} the other stations"
            )
        if clauses:
            text = f"its noise lies {' and '.join(clauses)}; check the gain and its unit"
            verdicts[key] = text, is_foreign or abs(earthly[key]) >= _IMPOSSIBLE_DB
    return verdicts


def daily_noise(index: pd.DataFrame, epochs: Epochs | None, problems: list[str]) -> pd.DataFrame:
    """Return site, day and noise_db: the median over a station's channels in the shown octave.

    It is in dB of (m/s)**2/Hz, or of counts**2/Hz without `epochs`.
    """
    parts = [pd.DataFrame({"site": [], "day": []}, dtype=int).assign(noise_db=np.nan)]
    for codes, rows in index.groupby(CODES):
        rows = rows.dropna(subset=noise.QUIET, how="all")
        middle_ns = (rows["start_ns"] // 2 + rows["end_ns"] // 2).to_numpy()
        levels_db = rows[noise.QUIET].to_numpy(float)
        if epochs is not None:
            gains_db = np.full(levels_db.shape, np.nan)
            for epoch in sorted(epochs.get(codes, []), key=lambda epoch: epoch.start_ns):
                inside = (middle_ns >= epoch.start_ns) & (middle_ns < epoch.end_ns)
                if inside.any():
                    gains_db[inside] = _gain_db(epoch) if epoch.response_key else np.nan
            levels_db = levels_db - gains_db
        if np.unique(middle_ns // DAY_NS).size > 2:
            _name_odd_days(pd.DataFrame(levels_db, middle_ns // DAY_NS), ".".join(codes), problems)
        # Every day that a trace mostly fills, and the one that holds its middle.
        first = np.minimum(
            (rows["start_ns"].to_numpy() + DAY_NS // 2) // DAY_NS, middle_ns // DAY_NS
        )
        last = np.maximum((rows["end_ns"].to_numpy() - DAY_NS // 2) // DAY_NS, middle_ns // DAY_NS)
        counts = last - first + 1
        columns = {"site": rows["site"].to_numpy(), "noise_db": levels_db[:, SHOWN_OCTAVE]}
        days = ranges(first, counts)
        parts.append(
            pd.DataFrame({k: v.repeat(counts) for k, v in columns.items()}).assign(day=days)
        )
    return pd.concat(parts).groupby(["site", "day"], as_index=False).median()


def _name_odd_days(levels_db: pd.DataFrame, name: str, problems: list[str]) -> None:
    daily = levels_db.groupby(level=0).median()
    change_db = daily - daily.median()
    odd = (change_db.min(axis=1) >= _UNLIKE_DB) | (change_db.max(axis=1) <= -_UNLIKE_DB)
    if odd.any():
        days = listing((iso(day * DAY_NS)[:10] for day in daily.index[odd]), 5)
        problems.append(
            f"{name}: noise 20 times above or below its usual level in every octave, as from a "
            f"dead sensor or another gain, on {days}"
        )
