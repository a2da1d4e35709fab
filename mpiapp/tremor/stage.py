"""The tremor workflow: days on all ranks, then the catalog on the root."""

from functools import partial

import numpy as np
import pandas as pd

from mpiapp.base.arrays import Arrays, join_rows
from mpiapp.base.messages import as_warnings
from mpiapp.io.remarks import reading_notes
from mpiapp.store.outcome import Outcome
from mpiapp.tremor import catalog, detect, extents, places, review
from mpiapp.tremor.inputs import LabelTables, label_tables, open_study
from mpiapp.tremor.settings import TremorSettings
from mpiapp.tremor.study import Study
from mpiapp.workflow.job import Job


def run(job: Job, settings: TremorSettings) -> Outcome:
    """Detect, locate, label and clean. Collective."""
    study = open_study(job, settings)
    tables = job.ranks.on_root(lambda: label_tables(job.earlier, settings))
    days = job.work.map(
        "tremor/days",
        study.network.days(),
        lambda day: detect.detect(study, day, partial(job.random, "tremor bootstrap")),
        key=lambda day: [detect.day_key(study, day), job.seed],
    )
    outcome = Outcome(notes=_shortfalls(study))
    rows = _make_catalog(job, study, days, tables, outcome)
    excerpts = job.ranks.on_root(lambda: review.choose(rows, study))
    parts = job.work.map(
        "tremor/review",
        excerpts,
        partial(review.read, study),
        key=partial(review.key, study),
        name=lambda excerpt: excerpt[0],
    )
    outcome.tables["tremor_review"], arrays = review.gather(study, excerpts, parts)
    outcome.arrays |= arrays
    outcome.units |= {
        "tremor_review_outline": study.network.unit,
        "tremor_review_spectrogram": "dB",
    }
    return outcome


def check(job: Job, settings: TremorSettings) -> list[str]:
    """Open the inputs and describe the search. Collective."""
    study = open_study(job, settings)
    job.ranks.on_root(lambda: label_tables(job.earlier, settings))
    days = study.network.days()
    windows = sum(len(detect.windows_of(study, day)) for day in days)
    (west, south, top), (east, north, bottom) = study.volume.bounds_km
    return [
        f"{settings.method} on {settings.input}: {windows:,} windows in {len(days):,} day(s)",
        f"{np.unique(study.links.site).size} sites, {len(study.links.ends):,} pairs of stations",
        f"searching {east - west:.0f} x {north - south:.0f} km, {top:.0f} to {bottom:.0f} km deep, "
        f"from {study.volume.nodes_km[..., 0].size:,} coarse nodes",
        *as_warnings(_shortfalls(study)),
    ]


def _shortfalls(study: Study) -> list[str]:
    """Return why this network cannot meet the rules, if it cannot."""
    settings, links, index = study.settings, study.links, study.network.index
    if (sites := np.unique(links.site).size) < settings.min_stations:
        return [f"nothing can be located: {sites} sites are fewer than tremor.min_stations"]
    if settings.method == "polarization":
        calibrated = study.network.in_m_s or study.gains is not None
        unequal = "the energy pattern takes all gains for equal: give responses or site_gains"
        return [] if calibrated else [unequal]
    horizontals = index[index["component"] > 0].groupby("site")["component"].nunique()
    channels = horizontals.reindex(range(links.site.size), fill_value=1).to_numpy()
    pairs = (
        len(links.ends) if settings.components == "vertical" else channels[links.ends].prod(1).sum()
    )
    fixed = settings.rules == "papers" or settings.min_pairs
    if len(links.ends) < settings.min_stations:
        return [
            f"nothing can be located: only {len(links.ends)} pairs of stations lie within "
            "tremor.pair_distance_km"
        ]
    if fixed and pairs < settings.pairs_needed:
        return [
            f"nothing can be located: {pairs} pairs of components lie within "
            f"tremor.pair_distance_km, and tremor.min_pairs asks for {settings.pairs_needed}"
        ]
    return []


def _make_catalog(
    job: Job, study: Study, days: list[Arrays], tables: LabelTables, outcome: Outcome
) -> pd.DataFrame:
    """Return the rows, on the root. Collective, because all ranks share the relocation."""
    found = join_rows(days)
    placed = places.relocate(job.work, study, found)
    if not job.ranks.is_root:
        return pd.DataFrame()
    detections = catalog.detection_table(found)
    places.add_places(detections, study, placed)
    rows, leader = catalog.one_row_each(study, detections)
    rows = job.subject.within_study(rows)
    outcome.notes += reading_notes(days)
    with_data, triggered = found["windows"].sum(0).tolist()
    outcome.funnel += [
        ("windows with data", with_data),
        ("windows that trigger", triggered),
        ("sources located", found["window"].size),
        ("after merging windows", len(rows)),
    ]
    catalog.add_labels(rows, study, *tables, outcome.notes)
    limit_km = places.error_limit_km(study, placed)
    catalog.add_status(rows, study, limit_km, outcome)
    if study.settings.rules == "calibrated":
        extents.cover(rows, found, leader, study)
    unit_m_s = catalog.velocity_unit_m_s(study, found["peaks"], outcome.notes)
    catalog.add_sizes(rows, study, unit_m_s)
    outcome.notes += catalog.size_warnings(rows, found, study)
    catalog.add_clusters(rows, study, job.random("tremor clusters"), outcome)
    catalog.store(rows, found, study, unit_m_s, outcome)
    places.store(rows, study, placed, limit_km, outcome)
    extents.store_days(rows, found, study, np.isfinite(unit_m_s), outcome)
    return rows
