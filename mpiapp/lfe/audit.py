"""Hold the screened scan against the exact one, on a sample of the run's templates and days."""

from collections.abc import Callable

import numpy as np

from mpiapp.base.arrays import Arrays, Ints
from mpiapp.io.network import Day, Record
from mpiapp.kernels.bank import live_windows
from mpiapp.kernels.matched_filter import Audit, audit_screen
from mpiapp.lfe.days import Days
from mpiapp.lfe.sources import Templates

_DAYS, _TEMPLATES = 2, 16
_MOST_LOST, _MOST_OVER = 1e-4, 1.1


def audit(
    days: Days, count: int, key: object, of_day: Callable[[Day, Record, Ints], Audit]
) -> Audit | None:
    """Return, on the root, what `of_day` finds lost for some of `count` templates. Collective."""
    if days.study.settings.exact or not count:
        return None
    rows = np.unique(np.linspace(0, count - 1, _TEMPLATES).astype(int))

    def compute(day: Day, record: Record, _: Arrays | None) -> Arrays:
        return {"audit": np.array(of_day(day, record, rows))} if days.group.is_root else {}

    key = key, days.work.device, days.study.settings.min_channels
    parts = days.scan("lfe/audit", days.sample(days.all, _DAYS), lambda _: key, compute)
    return Audit.of_all(Audit(int(a), int(b), c) for a, b, c in (part["audit"] for part in parts))


def audit_templates(days: Days, templates: Templates) -> Audit | None:
    """Audit the scan of the paper's fixed steps. Collective."""
    study, settings = days.study, days.study.settings

    def of_day(_: Day, record: Record, rows: Ints) -> Audit:
        data, bank = record.data.reshape(-1, record.data.shape[-1]), templates.take(rows).bank()
        live = live_windows(record.valid.reshape(data.shape), bank.windows.shape[-1])
        rules = settings.threshold, settings.min_channels, days.work.device
        return audit_screen(data, live, bank, *rules, None, study.band)

    return audit(days, len(templates.stations), (templates, settings.threshold), of_day)


def describe(result: Audit) -> str:
    """Return the audit in words."""
    worst = f", the highest {result.largest_lost - 1:.0%} over its threshold" * (result.lost > 0)
    return f"the screen lost {result.lost:,} of {result.peaks:,} exact peaks in a sample{worst}"


def is_alarming(result: Audit) -> bool:
    """Return whether more was lost than the screen is built for."""
    return result.lost > 1 + _MOST_LOST * result.peaks or result.largest_lost > _MOST_OVER
