"""The relocation workflow: windows, pairs, links, and a fit for each cluster of linked families."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from mpiapp.base.arrays import Floats, Ints
from mpiapp.relocation import catalog
from mpiapp.relocation.delays import choose_pairs
from mpiapp.relocation.inputs import ERRORS, Stacks, load_stacks
from mpiapp.relocation.links import false_link_shares, measure_pairs
from mpiapp.relocation.rays import Rays
from mpiapp.relocation.settings import RelocationSettings
from mpiapp.relocation.solver import Delays, Fit
from mpiapp.relocation.windows import Windows, cut_windows
from mpiapp.store.outcome import Outcome
from mpiapp.workflow.job import Job

_LEAST_CORRELATION = 0.3


def run(job: Job, settings: RelocationSettings) -> Outcome:
    """Relocate the kept families of [lfe]."""
    ranks, model = job.ranks, job.subject.model
    stacks = ranks.kept_on_root(lambda: load_stacks(job.earlier))
    if ranks.broadcast(stacks is None):
        return catalog.no_families()
    rays = Rays(model, stacks.families, stacks.stations) if stacks else None
    prepared = ranks.broadcast(_prepare(stacks, rays, settings) if stacks and rays else None)
    assert prepared
    windows, pairs, travel_s, gradients = prepared
    measured = measure_pairs(job, windows, pairs, travel_s, gradients, settings.max_separation_km)
    if not (stacks and rays):
        return Outcome()
    measured["false_share"] = false_link_shares(measured["score"], measured["null"])
    measured["linked"] = measured["false_share"] <= settings.false_link_share
    found = catalog.Relocated.blank(rays.to_km(stacks.families), measured["delay_s"].shape)
    for number, members in enumerate(_clusters(len(travel_s), pairs[measured["linked"]]), 1):
        rows = np.flatnonzero(measured["linked"] & np.isin(pairs[:, 0], members))
        ends = np.searchsorted(members, pairs[rows])
        pair, path = np.nonzero(measured["correlation"][rows] >= _LEAST_CORRELATION)
        values = (measured[name][rows[pair], path] for name in ("delay_s", "correlation"))
        delays = Delays(ends[pair, 0], ends[pair, 1], path, *values)
        errors_km = _start_errors_km(stacks, rays)[members]
        fit = Fit(rays, delays, found.places_km[members], errors_km, windows.period_s)
        fit.solve()
        draws_km = fit.draw_errors_km(job.random("relocation errors", members[0]))
        found.add(number, members, ends, fit.unknowns, draws_km)
        found.residuals_s[rows[pair], path] = fit.residuals_s()
    return catalog.outcome(stacks, rays, pairs, measured, found)


def check(job: Job, settings: RelocationSettings) -> list[str]:
    """Return what will be compared."""
    _ = job.subject.model
    return [
        f"each family of [lfe] is compared with up to {settings.neighbours} others "
        f"within {settings.max_separation_km:g} km"
    ]


def _prepare(
    stacks: Stacks, rays: Rays, settings: RelocationSettings
) -> tuple[Windows, Ints, Floats, Floats]:
    places_km = rays.to_km(stacks.families)
    travel_s = rays.times_s(places_km)
    windows = cut_windows(stacks.traces, stacks.rate_hz, stacks.origins_s, travel_s)
    pairs = choose_pairs(places_km, travel_s, settings.neighbours, settings.max_separation_km)
    return windows, pairs, travel_s, rays.gradients_s_km(places_km)


def _clusters(count: int, links: Ints) -> list[Ints]:
    """Return the families of each group that links join, the largest first."""
    graph = sparse.coo_array((np.ones(len(links)), tuple(links.T)), (count, count))
    labels = connected_components(graph, directed=False)[1]
    groups = [np.flatnonzero(labels == label) for label in np.unique(labels[links])]
    return sorted(groups, key=len, reverse=True)


def _start_errors_km(stacks: Stacks, rays: Rays) -> Floats:
    """Return the absolute errors. Given origins have none, and get a tenth of the shortest path."""
    errors_km = stacks.families[ERRORS].to_numpy(float)
    return np.maximum(np.nan_to_num(errors_km, nan=rays.nearest_km / 10), rays.nearest_km / 100)
