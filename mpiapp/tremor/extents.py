"""The time that each row covers, and the hours and energy of tremor in each day."""

import numpy as np
import pandas as pd

from mpiapp.base.arrays import Arrays, Ints
from mpiapp.base.times import DAY_NS, HOUR_NS, SECOND_NS, from_ns, to_ns
from mpiapp.base.verdicts import is_kept, kept_rows
from mpiapp.store.outcome import Outcome
from mpiapp.tremor.cleaning import sound_alike
from mpiapp.tremor.stretches import PAUSE_S, Profiles
from mpiapp.tremor.study import Study


def cover(rows: pd.DataFrame, found: Arrays, leader: Ints, study: Study) -> None:
    """Widen the rows of tremor from their bursts to their stretches, which they share out."""
    rate_hz, merge_km = study.settings.envelope_rate_hz, study.settings.cleaning.merge_km
    parts = np.split(found["profile"].astype(float), np.cumsum(found["profile_size"]))[:-1]
    profiles = Profiles(
        found["profile_first"],
        np.array([study.clock.sample_from(int(ns) - 1) for ns in found["time_ns"]], np.int64),
        [part * peak for part, peak in zip(parts, found["peak_power"], strict=True)],
    )
    place = np.full(leader.size, -1)
    place[rows["row"]] = np.arange(len(rows))
    points_km = rows[["east_km", "north_km", "depth_km"]].to_numpy()
    times_s = study.volume.trace(points_km)[0]

    def same_place(a: int, b: int) -> bool:
        a, b = place[leader[a]], place[leader[b]]
        apart_km = np.hypot(*(points_km[a] - points_km[b])[:2])
        return bool(apart_km <= merge_km or sound_alike(times_s[a], times_s[b]))

    spans_ns = np.stack([to_ns(rows["start"]), to_ns(rows["end"])])
    integrals = rows["integral"].to_numpy().copy()
    trusted = (leader == np.arange(leader.size)) | ~(found["cut"] | (found["offset"] > 1))
    # Rejected rows take no time from kept ones.
    for group in (is_kept(rows), rows["status"] == "isolated"):
        members = np.flatnonzero(np.isin(leader, rows["row"][group]) & trusted)
        for chain in profiles.chains(members, same_place, PAUSE_S * rate_hz):
            heads = np.array([member for member in chain if leader[member] == member], int)
            if heads.size:
                heads = heads[np.argsort(place[heads])]
                edges, sums = profiles.share_out(chain, heads, rate_hz)
                # A sample stands for the half step on each side of it.
                edges_ns = study.clock.time_ns(edges) - round(SECOND_NS / rate_hz / 2)
                spans_ns[:, place[heads]] = edges_ns[:-1], edges_ns[1:]
                least = found["peak_power"][heads]
                integrals[place[heads]] = np.maximum(sums, least) / rate_hz
    rows["start"], rows["end"] = from_ns(spans_ns[0]), from_ns(spans_ns[1])
    widened = is_kept(rows) | (rows["status"] == "isolated")
    rows.loc[widened, "duration_s"] = (np.diff(spans_ns, axis=0)[0] / SECOND_NS)[widened]
    rows["integral"] = integrals


def store_days(
    rows: pd.DataFrame, found: Arrays, study: Study, has_energy: bool, outcome: Outcome
) -> None:
    """Put each day's tremor and thresholds into the outcome. A row over midnight is divided."""
    kept = kept_rows(rows).sort_values("start", kind="stable")
    starts_ns, ends_ns = to_ns(kept["start"]), to_ns(kept["end"])
    # Time in which two sources are active counts once.
    new_ns = np.maximum(starts_ns, np.append(starts_ns[:1], np.maximum.accumulate(ends_ns)[:-1]))
    joules_per_ns = np.nan_to_num(kept["energy_j"].to_numpy()) / np.maximum(ends_ns - starts_ns, 1)
    days_ns = np.array([day.start_ns // DAY_NS * DAY_NS for day in study.network.days()], np.int64)

    def within(day_ns: int, firsts_ns: Ints) -> Ints:
        return np.maximum(np.minimum(ends_ns, day_ns + DAY_NS) - np.maximum(firsts_ns, day_ns), 0)

    step_hours = study.window_samples[1] / study.settings.envelope_rate_hz / 3600
    days = pd.DataFrame(
        {
            "time": from_ns(days_ns),
            "tremors": np.diff(
                np.searchsorted(np.sort(kept["time_ns"]), [days_ns, days_ns + DAY_NS]), axis=0
            )[0],
            "tremor_hours": [within(day, new_ns).sum() / HOUR_NS for day in days_ns],
            "energy_j": [within(day, starts_ns) @ joules_per_ns for day in days_ns]
            if has_energy
            else np.nan,
            "searched_hours": found["windows"][:, 0] * step_hours,
            "min_coherence": found["thresholds"][:, 0],
            "min_correlation": found["thresholds"][:, 1],
        }
    )
    outcome.catalogs["tremor_daily"] = days
    fixed = int((days["min_coherence"].isna() & (days["searched_hours"] > 0)).sum())
    if fixed and study.settings.rules == "calibrated" and study.settings.method != "polarization":
        outcome.notes.append(
            f"{fixed:,} day(s) hold too little data to shift the stations apart, so the papers' "
            "thresholds decide there and the rate of false detections is unknown"
        )
