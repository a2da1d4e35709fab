"""The tables of what the scan would find on each day, and of rates that are corrected for it."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from mpiapp.base.arrays import Arrays, Bools, Floats, Ints, join_rows
from mpiapp.base.times import DAY_NS, HOUR_NS, from_ns, to_ns
from mpiapp.io.network import Day, Record
from mpiapp.lfe import planting
from mpiapp.lfe.days import Days
from mpiapp.lfe.known import Known
from mpiapp.lfe.passes import Passes
from mpiapp.lfe.planting import NEVER, STEPS_AN_OCTAVE
from mpiapp.lfe.sensitivity import Curve, as_size, sensitivities, usual_limits
from mpiapp.parallel.ranks import Ranks
from mpiapp.signal.rates import corrected_rates, pooled_sensitivity
from mpiapp.store.outcome import Outcome

_PLANTED_DAYS, _WHOLE_DAYS = 16, 2
_HALF_OCTAVES = np.arange(-2, 5)
_FEWEST_TRIALS = 50
_SIZE_STEPS = 40 * STEPS_AN_OCTAVE


def survey(
    passes: Passes, known: Known, thresholds: Floats, random: Callable[..., np.random.Generator]
) -> list[Arrays]:
    """Return, on the root, what `planting` finds of each day for learned families. Collective."""
    days, known = passes.days, known.with_events({n: c[:0] for n, c in known.events.items()})
    planted = days.sample(days.all, _PLANTED_DAYS)
    share = min(0.5, _WHOLE_DAYS * 86_400 / days.seconds(planted))

    def compute(day: Day, record: Record) -> Arrays:
        where = passes.scene(day, record, known.patterns), day, record
        rng = random("completeness", day)
        return planting.survey_day(passes, known, *where, thresholds, share * (day in planted), rng)

    key = thresholds, planted, random("completeness").random()
    return on_root(days, passes.scan("lfe/completeness", days.all, known, key, compute, False))


def on_root(days: Days, parts: list[Arrays]) -> list[Arrays]:
    """Return on the root, in order, the days that each stayed with the rank that scanned it."""
    return [next(filter(None, same), {}) for same in zip(*days.ranks.gather(parts), strict=True)]


def joined(parts: list[Arrays], kept: Bools) -> Arrays:
    """Return the days' hours and trials end to end, for the families that are kept."""
    parts = [part for part in parts if "hour" in part]
    if not parts or not kept.any():
        return {}
    found = join_rows([{name: part[name] for name in ("hour", "recorded")} for part in parts])
    found["limit"] = np.concatenate([part["limit"][:, kept] for part in parts])
    trials = join_rows([{name: part[name] for name in planting.no_trials()} for part in parts])
    trials = {name: column[kept[trials["tried"]]] for name, column in trials.items()}
    return found | trials | {"tried": (np.cumsum(kept) - 1)[trials["tried"]]}


def count_sizes(ranks: Ranks, events: Arrays, families: int) -> list[Ints]:
    """Return each family's steps of size and the count of each. Collective."""
    steps = np.round(STEPS_AN_OCTAVE * np.log2(np.fmax(events["size"], 1e-9))).astype(np.int64)
    cells = events["family"] * np.int64(2 * _SIZE_STEPS)
    cells += np.clip(steps + _SIZE_STEPS, 0, 2 * _SIZE_STEPS - 1)
    counted = np.hstack(ranks.allgather(np.stack(np.unique(cells, return_counts=True))))
    cells, counts = counted[:, np.argsort(counted[0])]
    cuts = np.searchsorted(cells, np.arange(1, families) * 2 * _SIZE_STEPS)
    return np.split(np.stack([cells % (2 * _SIZE_STEPS) - _SIZE_STEPS, counts]), cuts, axis=1)


def describe(ranks: Ranks, outcome: Outcome, surveyed: Arrays, sizes: list[Ints]) -> None:
    """Add completeness and rates to an outcome, from the root's `surveyed`. Collective."""
    if not ranks.broadcast(bool(surveyed)):
        return
    detected = np.unique(
        to_ns(outcome.catalogs["lfe_detections"]["time"]) // DAY_NS, False, False, True
    )
    detected_days, counts = np.hstack(ranks.allgather(np.stack(detected)))
    pieces: list[Arrays] = [{}] * ranks.size
    shared = None
    if ranks.is_root:
        names = outcome.tables["lfe_stack_index"]["family"].to_numpy()
        trials = surveyed["tried"], surveyed["ratio"], surveyed["found"]
        curve = Curve.fit(*trials[1:])
        limits = surveyed["limit"]
        np.add(
            limits,
            curve.family_steps(*trials, names.size),
            limits,
            where=limits < NEVER,
            casting="unsafe",
        )
        first, last = surveyed["hour"][[0, -1]] // 24
        hours = np.arange(24 * first, 24 * last + 24)
        recorded, every = np.zeros(hours.size), np.full((hours.size, names.size), NEVER, np.int16)
        rows = surveyed["hour"] - hours[0]
        recorded[rows], every[rows] = surveyed["recorded"], limits
        inside = (detected_days >= first) & (detected_days <= last)
        daily = np.bincount(detected_days[inside] - first, counts[inside], last - first + 1)
        _add_rates(outcome, hours, recorded, sensitivities(curve, every, recorded, sizes), daily)
        _add_trials(outcome, curve, *trials[1:])
        half_octave = STEPS_AN_OCTAVE // 2
        shown = half_octave * (np.round(usual_limits(every) / half_octave)[:, None] + _HALF_OCTAVES)
        shared = curve, names, shown
        pieces = [
            {"hour": hours[rows], "recorded": recorded[rows], "limit": every[rows]}
            for rows in (
                np.arange(hours.size).reshape(-1, 24)[some].ravel()
                for some in np.array_split(np.arange(hours.size // 24), ranks.size)
            )
        ]
    shared = ranks.broadcast(shared)
    assert shared
    outcome.catalogs["lfe_completeness"] = _by_day(ranks.exchange(pieces)[0], *shared)
    outcome.spread.append("lfe_completeness")


def _by_day(some: Arrays, curve: Curve, names: Ints, sizes: Floats) -> pd.DataFrame:
    """Return the chance that an event at any time of a day is found, for `sizes` [family, k]."""
    days = some["hour"][::24] // 24
    chances, steps = np.zeros((days.size, *sizes.shape)), np.arange(-2000, 2001)
    table = curve(as_size(steps)) * (steps > steps[0])
    for day in range(days.size):
        hours = slice(24 * day, 24 * day + 24)
        above = np.clip(sizes.astype(int) - some["limit"][hours, :, None], steps[0], steps[-1])
        chances[day] = np.sum(some["recorded"][hours, None, None] * table[above - steps[0]], axis=0)
    rounded = np.array([float(f"{size:.3g}") for size in as_size(sizes).ravel()])
    return pd.DataFrame(
        {
            "time": from_ns(np.repeat(days * DAY_NS, sizes.size)),
            "family": np.tile(np.repeat(names, sizes.shape[1]), days.size),
            "size": np.tile(rounded, days.size),
            "probability": (chances.ravel() / 24).round(3),
        }
    )


def _add_rates(
    outcome: Outcome, hours: Ints, recorded: Floats, sensitivity: Floats, daily: Floats
) -> None:
    families = outcome.catalogs["lfe_families"].set_index("family")
    families = families.loc[outcome.tables["lfe_stack_index"]["family"]]
    overall = pooled_sensitivity(sensitivity, families["detections"].to_numpy() + 0.01)
    recorded_h, usual_h = (hourly.reshape(-1, 24).sum(axis=1) for hourly in (recorded, overall))
    false = families["expected_false"].sum() * recorded_h / max(recorded_h.sum(), 1e-9)
    rate, error = corrected_rates(daily, usual_h / 24, false)
    outcome.catalogs["lfe_rates"] = pd.DataFrame(
        {
            "time": from_ns(hours[::24] * HOUR_NS),
            "detections": daily.astype(np.int64),
            "expected_false": false.round(2),
            "recorded_hours": recorded_h.round(2),
            "sensitivity": (usual_h / 24).round(4),
            "rate_per_day": rate.round(1),
            "rate_error_per_day": error.round(1),
        }
    )
    columns = {"recorded": recorded.round(4), "sensitivity": overall.round(4)}
    outcome.tables["lfe_hours"] = pd.DataFrame({"time": from_ns(hours * HOUR_NS), **columns})
    outcome.arrays["lfe_sensitivity"] = sensitivity
    outcome.units |= dict.fromkeys(("rate_per_day", "rate_error_per_day"), "1/day")


def _add_trials(outcome: Outcome, curve: Curve, ratio: Floats, found: Bools) -> None:
    table = pd.Series(found).groupby(ratio).agg(["size", "sum"]).reset_index()
    table.columns = ["size_over_limit", "planted", "found"]
    outcome.tables["lfe_planted"] = table.assign(fitted=curve(table["size_over_limit"].to_numpy()))
    if ratio.size < _FEWEST_TRIALS:
        outcome.notes.append(
            f"the record has room for only {ratio.size} planted copies, so completeness is rough"
        )
