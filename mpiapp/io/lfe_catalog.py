"""The LFE catalog that a workflow starts from: the user's tables, or those of this run."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from mpiapp.base.arrays import Bools, Ints
from mpiapp.base.errors import InputError
from mpiapp.base.messages import listing
from mpiapp.base.times import from_ns
from mpiapp.base.verdicts import is_kept
from mpiapp.earth.geometry import PLACE
from mpiapp.io.events import check_depths, remark_on_dates_alone
from mpiapp.io.remarks import remark
from mpiapp.io.tables import (
    DEPTH,
    LATITUDE,
    LONGITUDE,
    STATUS,
    TIME,
    Column,
    read_table,
    remark_on_rejected,
)

_FAMILY = Column("family", "text", ("family_id", "template", "template_name", "template_id", "fam"))
_MEASURES = (
    Column("correlation", aliases=("cc", "mean_cc", "cc_mean", "avg_cc"), required=False),
    Column("channels", aliases=("n_channels", "nchan", "no_chans"), required=False),
    Column("amplitude", aliases=("amp", "amplitude_m_s"), required=False),
)
_GROUP = Column("reference_group", "text", ("published_group", "group"), required=False)
_KIND = Column("kind", "text", required=False)
_MOST_SINGLES = 20
_DETECTION_COLUMNS = ["time", "family", *(column.name for column in _MEASURES)]


@dataclass
class LfeCatalog:
    """Kept families of one kind and their detections. What a table did not give is NaN."""

    detections: pd.DataFrame
    """time, family, correlation, channels and amplitude, in order of time."""
    families: pd.DataFrame
    """family, latitude, longitude and depth_km, and whatever else its source had."""
    family_row: Ints
    """For each detection, the position of its family in `families`."""
    notes: list[str]


def load_lfe_catalog(
    detections: Path | None,
    families: Path | None,
    run_table: Callable[[str], pd.DataFrame | None],
    section: str,
) -> LfeCatalog:
    """Return the tables at the paths that are given, and this run's in place of the others.

    Call it on the root, with `Earlier.table` as `run_table`. The paths are the config keys
    `<section>.detections` and `<section>.families`. Families alone give no detections; detections
    alone give families at the coordinates in their rows, or at none.
    """
    events = read_detections(detections) if detections else run_table("lfe_detections")
    sources = read_families(families) if families else None
    if sources is None and (events is None or "latitude" not in events or not detections):
        sources = run_table("lfe_families")
    if events is None:
        if sources is None:
            raise InputError(
                f"[{section}] needs an LFE catalog: add [lfe] to the config, "
                f"or set {section}.detections and {section}.families"
            )
        events = pd.DataFrame({"time": from_ns([]), "family": np.array([], object)})
    if sources is None:
        places = events.reindex(columns=["family", *PLACE, *{"kind"} & set(events)])
        sources = places.groupby("family").first().reset_index()
    where = f"{detections or '[lfe]'} and {families or '[lfe]'}"
    return _join(events.reindex(columns=_DETECTION_COLUMNS), sources, where)


def read_detections(path: Path) -> pd.DataFrame:
    """Return time, family, and any of correlation, channels, amplitude, kind and coordinates."""
    time = Column("time", "time", (*TIME.aliases, "detect_time", "detection_time"))
    place = [LATITUDE.optional, LONGITUDE.optional, DEPTH.optional]
    family = replace(_FAMILY, aliases=(*_FAMILY.aliases, "id"))
    table = read_table(path, [time, family, *_MEASURES, *place, _KIND])
    remark_on_dates_alone(table["time"], path)
    if len(table) > _MOST_SINGLES and table["family"].is_unique:
        remark(f"{path}: each row has a family of its own; name the families' column family")
    if "depth_km" in table:
        check_depths(table["depth_km"], path)
    return table.reset_index(drop=True)


def read_families(path: Path) -> pd.DataFrame:
    """Return family, latitude, longitude, depth_km, and any of status, kind and reference_group.

    A file with no header holds longitude and latitude, as for GMT. Unnamed families are numbered.
    """
    name = Column("family", "text", (*_FAMILY.aliases, "id", "name"), required=False)
    columns = [name, LATITUDE.optional, LONGITUDE.optional, DEPTH.optional, STATUS, _KIND, _GROUP]
    table = read_table(path, columns, headerless=("longitude", "latitude"))
    if absent := [column for column in PLACE[:2] if column not in table]:
        raise InputError(f"{path}: no column named {' or '.join(absent)}")
    if "family" not in table:
        table.insert(0, "family", [str(row + 1) for row in range(len(table))])
    if "depth_km" not in table:
        table["depth_km"] = np.nan
    check_depths(table["depth_km"], path)
    if (twice := table["family"].duplicated()).any():
        line = twice.idxmax()
        raise InputError(f"{path}, line {line}: a second family is named {table['family'][line]!r}")
    remark_on_rejected(table, path)
    return table.reset_index(drop=True)


def _of_one_kind(sources: pd.DataFrame, kept: Bools, notes: list[str]) -> Bools:
    """Return the kept families without the earthquakes, unless there is nothing else."""
    if "kind" not in sources:
        return kept
    is_earthquake = kept & (sources["kind"].astype(str).str.lower() == "earthquake").to_numpy()
    if not is_earthquake.any():
        return kept
    count, total = is_earthquake.sum(), kept.sum()
    if count == total:
        notes.append(
            f"all {total:,} families are of kind earthquake, and are used: "
            "these results describe earthquakes, not LFEs"
        )
        return kept
    notes.append(
        f"{count:,} of {total:,} families are of kind earthquake, and are left out with their "
        f"detections: {listing(sources['family'][is_earthquake])}"
    )
    return kept & ~is_earthquake


def _join(events: pd.DataFrame, sources: pd.DataFrame, where: str) -> LfeCatalog:
    notes = []
    codes, names = pd.factorize(events["family"])
    rows = pd.Index(sources["family"]).get_indexer(names)
    if (unknown := names[rows < 0]).size:
        if unknown.size == names.size:
            raise InputError(
                f"{where} share no family: the detections name {listing(unknown)}, "
                f"and the families are {listing(sources['family'])}"
            )
        notes.append(
            f"{np.sum(rows[codes] < 0):,} detections are left out, because their families are "
            f"not listed: {listing(unknown)}"
        )
    kept = is_kept(sources)
    if len(sources) and not kept.any():
        notes.append(f"no family has the status 'kept': {listing(sources['status'], 5)}")
    kept = _of_one_kind(sources, kept, notes)
    # The last entry serves the row -1 of the families that are not listed.
    row = np.append(np.where(kept, np.cumsum(kept) - 1, -1), -1)[rows][codes]
    times = pd.DatetimeIndex(events["time"]).asi8
    order = np.argsort(times)
    # Sorting only the ties by family is several times quicker than sorting all by both.
    same = np.diff(times[order]) == 0
    tied = np.flatnonzero(np.append(same, False) | np.append(False, same))
    ties = np.sort(order[tied])
    order[tied] = ties[np.lexsort((row[ties], times[ties]))]
    order = order[row[order] >= 0]
    fresh = np.ones(order.size, bool)
    fresh[1:] = (np.diff(times[order]) != 0) | (np.diff(row[order]) != 0)
    if not fresh.all():
        notes.append(f"{np.sum(~fresh):,} detections repeat a family and a time, and count once")
    order = order[fresh]
    return LfeCatalog(
        events.iloc[order].reset_index(drop=True),
        sources[kept].reset_index(drop=True),
        row[order],
        notes,
    )
