"""The matched filter's pass over the days, with the templates split across a group's shards."""

from collections.abc import Sequence

import numpy as np

from mpiapp.base.arrays import Arrays, Floats, Ints, join_rows, ranges, take_rows
from mpiapp.io.network import Day, Record
from mpiapp.kernels.bank import live_windows
from mpiapp.kernels.matched_filter import find_peaks
from mpiapp.lfe.days import Days
from mpiapp.lfe.matching import measure_peaks
from mpiapp.lfe.sources import Templates
from mpiapp.signal.clock import Clock
from mpiapp.store.checkpoints import digest

_COLUMNS = ("template", "sample", "fraction", "significance", "rms", "sums", "counts", "amplitude")


def times_ns(clock: Clock, detections: Arrays, after_anchor_s: Floats) -> Ints:
    """Return the time that lies `after_anchor_s` [detection] after each detection's anchor."""
    rest_s = detections["fraction"].astype(float) / clock.rate_hz + after_anchor_s
    return clock.time_ns(detections["sample"]) + np.round(rest_s * 1e9).astype(np.int64)


def match(
    days: Days, stage: str, templates: Templates, origins_s: Floats, chosen: Sequence[Day]
) -> Arrays:
    """Return the detections above the threshold, by template and time. The root gets them all.

    `sample` and `fraction` place each one's anchor, and `day` is its owner. A checkpoint knows its
    templates by content, so only those that are new to a day are scanned.
    """
    study, settings, group = days.study, days.study.settings, days.group
    floor = min(settings.threshold, settings.threshold_floor)
    separation = settings.min_separation_s * study.clock.rate_hz
    parts = zip(templates.stations, templates.starts, templates.windows, strict=True)
    ids = np.array([digest(*part) for part in parts], "S32")
    # Equal templates are scanned once.
    distinct, firsts, copies = np.unique(ids, return_index=True, return_inverse=True)
    bank, leads = templates.take(firsts).bank(), templates.leads[firsts]

    def known(saved: Arrays | None) -> Arrays | None:
        """Return a checkpoint's rows for the present templates, numbered as in `distinct`."""
        if saved is None:
            return None
        rows = take_rows(
            {name: saved[name] for name in _COLUMNS},
            np.isin(saved["ids"], distinct)[saved["template"]],
        )
        numbers = np.searchsorted(distinct, saved["ids"]).astype(np.int32)
        rows["template"] = numbers[rows["template"]]
        return rows

    def compute(_: Day, record: Record, saved: Arrays | None) -> Arrays:
        missing = np.flatnonzero(
            group.broadcast(~np.isin(distinct, saved["ids"] if saved else distinct[:0]))
        )
        mine = missing[group.rank :: group.size]
        data = record.data.reshape(-1, record.data.shape[-1])
        live = live_windows(record.valid.reshape(data.shape), bank.windows.shape[-1])
        share = bank.take(mine)
        peaks = find_peaks(
            data,
            live,
            share,
            floor,
            settings.min_channels,
            days.work.device,
            days.work.memory_bytes // 8,
            settings.exact,
            None,
            study.band,
        )
        rows = measure_peaks(data, live, share, peaks, separation)
        rows["template"] = mine[rows["template"]].astype(np.int32)
        rows["sample"] += record.first_sample - leads[rows["template"]]
        rows = group.gather_rows(rows)
        return (
            {**join_rows(list(filter(None, [rows, known(saved)]))), "ids": distinct} if rows else {}
        )

    def owned(day: Day, saved: Arrays) -> Arrays:
        rows = known(saved)
        assert rows is not None
        rows = take_rows(rows, rows["significance"] > settings.threshold)
        rows = _for_every_copy(take_rows(rows, np.argsort(rows["template"], kind="stable")), copies)
        rows = take_rows(
            rows, days.owns(day, times_ns(study.clock, rows, origins_s[rows["template"]]))
        )
        return {**rows, "day": np.full(rows["sample"].size, days.all.index(day), np.int32)}

    rules = floor, separation, settings.min_channels, settings.exact
    key = rules, days.work.device, templates.windows.shape[1:]
    found = days.scan(
        stage,
        chosen,
        lambda _: key,
        compute,
        lambda saved: bool(np.isin(distinct, saved["ids"]).all()),
        owned,
    )
    rows = join_rows(found)
    no_rows = days.ranks.broadcast(take_rows(rows, slice(0)))
    return take_rows(rows, np.lexsort((rows["sample"], rows["template"]))) if rows else no_rows


def _for_every_copy(rows: Arrays, copies: Ints) -> Arrays:
    """Return rows, sorted by distinct template, once for each template that is a copy of theirs."""
    first, stop = (np.searchsorted(rows["template"], copies, side) for side in ("left", "right"))
    template = np.repeat(np.arange(copies.size, dtype=np.int32), stop - first)
    return take_rows(rows, ranges(first, stop - first)) | {"template": template}
