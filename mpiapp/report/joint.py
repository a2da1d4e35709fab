"""The report's section on slow slip and seismic bursts together."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from mpiapp.base.arrays import Floats, Ints
from mpiapp.base.times import DAY_NS, from_ns, to_ns
from mpiapp.export.located import kept, kinds_of
from mpiapp.report import coincidence
from mpiapp.report.burst_slip import describe_burst_slip
from mpiapp.signal.bursts import burst_days
from mpiapp.store.results import Run
from mpiapp.workflow.plotting import COLORS, Plate, new_figure, time_axis

_SERIES = (("lfe", "LFE"), ("tremor", "tremor"), ("long", "long-catalog"))


@dataclass
class Joint:
    """Sentences, a table of the slow slip events, and figures."""

    findings: list[str] = field(default_factory=list)
    events: pd.DataFrame | None = None
    plates: list[Plate] = field(default_factory=list)


def compare_with_gnss(run: Run) -> Joint:
    """Return the comparison; empty unless the run has both GNSS and an LFE or tremor catalog."""
    joint, slips = Joint(), kept(run, "slow_slip")
    if slips is None or not run.arrays["geodesy_time_ns"].size:
        return joint
    middles, halves = to_ns(slips["time"]) / DAY_NS, slips["duration_days"].fillna(0).to_numpy() / 2
    table = pd.DataFrame(
        {
            "Slow slip": slips["time"].dt.strftime("%Y-%m-%d"),
            "Days": 2 * halves,
            "Mw": slips["magnitude"].round(2),
        }
    )
    too_short = []
    for kind, label in _SERIES:
        if (daily := _stored_counts(run, kind) or _daily_counts(run, kind)) is None:
            continue
        first, counts = daily
        recorded = ~np.isnan(counts)
        if recorded.sum() < coincidence.FEWEST_DAYS:
            too_short.append(f"The {label} catalog covers {recorded.sum()} day(s).")
            continue
        bursts = burst_days(counts)
        result = coincidence.coincide(
            bursts,
            recorded,
            *(np.floor(middles + sign * halves).astype(int) - first for sign in (-1, 1)),
        )
        table[f"{label[0].upper()}{label[1:]} burst"] = np.where(
            result.covered, np.where(result.with_burst, "yes", "no"), "no seismic data"
        )
        joint.events = table
        joint.findings.append(
            f"{result.with_burst.sum()} of the {result.covered.sum()} slow slip events with "
            f"seismic data coincide with {label} bursts. "
            f"Chance gives {result.expected:.1f}, and as many or more with a probability of "
            f"{result.p_value:.2g}."
        )
        days = (
            first
            + coincidence.burst_middles(bursts, counts)
            - int(run.arrays["geodesy_time_ns"][0] // DAY_NS)
        )
        days = days[(days >= 0) & (days < run.arrays["geodesy_time_ns"].size)]
        if days.size:
            times = from_ns((first + np.arange(counts.size)) * DAY_NS)
            _add_stack(
                joint,
                run,
                kind,
                label,
                days,
                pd.DataFrame({"time": times, "count": counts, "burst": bursts}),
                slips,
            )
    findings, plates = describe_burst_slip(run)
    joint.findings += findings
    joint.plates += plates
    if too_short:
        advice = "" if joint.findings else " Name a longer one as activity.long_catalog."
        need = f"Bursts and chance need {coincidence.FEWEST_DAYS} at least.{advice}"
        joint.findings.append(" ".join([*too_short, need]))
    return joint


def _stored_counts(run: Run, kind: str) -> tuple[int, Floats] | None:
    """Return the same as `_daily_counts` for a catalog that [activity] has read from a file."""
    key = {"lfe": "detections", "tremor": "tremors", "long": "long_catalog"}[kind]
    rates = run.tables.get("activity_rates")
    if rates is None or key not in run.config.get("activity", {}):
        return None
    own = rates[(rates["catalog"] == kind) & (rates["zone"] == "all")]
    return (int(to_ns(own["time"])[0] // DAY_NS), own["events"].to_numpy()) if len(own) else None


def _daily_counts(run: Run, kind: str) -> tuple[int, Floats] | None:
    """Return the first day's number and the events of each day; NaN for a day without data."""
    events = kept(run, "lfe_detections" if kind == "lfe" else "tremors")
    if events is not None and "availability" in run.tables:
        pieces: Iterable[pd.DataFrame] = [events]
        if kind == "lfe":
            pieces = run.pieces("lfe_detections", ["time", "family"])
            pieces = (piece[kinds_of(run, piece) != "earthquake"] for piece in pieces)
        coverage = run.tables["availability"].groupby("time")["coverage"].max()
        numbers = to_ns(coverage.index) // DAY_NS
        counts = sum(
            pd.Series(to_ns(piece["time"]) // DAY_NS).value_counts().reindex(numbers, fill_value=0)
            for piece in pieces
        )
        return int(numbers[0]), np.where(coverage > 0, counts, np.nan)
    if (
        kind == "lfe"
        and (brought := run.catalogs.get("activity_daily")) is not None
        and len(brought)
    ):
        return int(to_ns(brought["time"])[0] // DAY_NS), brought["detections"].to_numpy(float)
    return None


def _add_stack(
    joint: Joint,
    run: Run,
    kind: str,
    label: str,
    days: Ints,
    daily: pd.DataFrame,
    slips: pd.DataFrame,
) -> None:
    along_mm = np.einsum(
        "scd,sc->sd", run.arrays["geodesy_positions_mm"], run.arrays["geodesy_slip_direction"]
    )
    stack, chance = coincidence.stack_at(along_mm, days), coincidence.shifted_stacks(along_mm, days)
    offset, chance_offsets = float(coincidence.offset_mm(stack)), coincidence.offset_mm(chance)
    if np.isnan(offset):
        return
    p_value = (1 + np.sum(chance_offsets >= offset)) / (1 + np.isfinite(chance_offsets).sum())
    joint.findings.append(
        f"Stacked at {days.size} {label} bursts, the stations move {offset:.2f} mm the way that "
        "slow slip moves them. "
        f"Chance gives as much with a probability of {p_value:.2g}."
    )
    figure, (rate, motion) = new_figure(1, 2, 3.0, width_ratios=[2, 1])
    rate.plot(daily["time"], daily["count"], color=COLORS.get(kind, COLORS["lfe"]), linewidth=0.7)
    rate.plot(
        daily["time"][daily["burst"]],
        daily["count"][daily["burst"]],
        ".",
        color="black",
        markersize=3,
    )
    limits = rate.get_xlim()
    for slip in slips.itertuples():
        half = pd.Timedelta(days=np.nan_to_num(slip.duration_days) / 2)
        rate.axvspan(
            slip.time - half, slip.time + half, color=COLORS["slow_slip"], alpha=0.25, linewidth=0
        )
    rate.set(ylabel="Events a day", xlim=limits)
    time_axis(rate)
    lags = np.arange(stack.size) - coincidence.STACK_HALF_DAYS
    motion.fill_between(
        lags, *pd.DataFrame(chance).quantile([0.025, 0.975]).to_numpy(), color="0.85"
    )
    motion.plot(lags, stack, color=COLORS["slow_slip"])
    motion.set(xlabel="Days after a burst's peak", ylabel="Motion along slip (mm)")
    caption = (
        f"Left: {label} rate, with burst days dotted and slow slip in green. Right: GNSS stacked "
        "at the bursts; "
        "grey holds 95% of the stacks at shifted times."
    )
    joint.plates.append(Plate(f"slow_slip_and_{kind}", figure, caption))
