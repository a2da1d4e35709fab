"""Name the results of the relocation."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from scipy import sparse

from mpiapp.base.arrays import Arrays, Floats, Ints
from mpiapp.base.verdicts import Sieve
from mpiapp.earth.geometry import PLACE
from mpiapp.relocation.inputs import ERRORS, Stacks
from mpiapp.relocation.rays import Rays
from mpiapp.store.outcome import Outcome

_COLUMNS = [
    *("family", *PLACE, *ERRORS, "cluster", "cluster_error_km", "links"),
    *("moved_km", "origin_shift_s", "residual_s", "status"),
]


@dataclass
class Relocated:
    """One row a family. One that is in no cluster keeps its place, and has the cluster 0."""

    places_km: Floats
    shifts_s: Floats
    cluster: Ints
    errors_km: Floats
    """[family, axis]: of its offset from the mean of the families that it is linked to."""
    cluster_errors_km: Floats
    residuals_s: Floats
    """[pair, path]; NaN for a delay that was not used."""

    @classmethod
    def blank(cls, places_km: Floats, delays: tuple[int, ...]) -> Self:
        """Return families that have not moved."""
        count = len(places_km)
        errors_km = np.full((count, 3), np.nan), np.full(count, np.nan)
        cluster = np.zeros(count, np.int64)
        return cls(places_km, np.zeros(count), cluster, *errors_km, np.full(delays, np.nan))

    def add(
        self, cluster: int, members: Ints, links: Ints, unknowns: Floats, draws_km: Floats
    ) -> None:
        """Take in a cluster's fit. `links` [link, 2] and `draws_km` count within its members."""
        self.cluster[members] = cluster
        self.places_km[members], self.shifts_s[members] = unknowns[:, :3], unknowns[:, 3]
        graph = sparse.coo_array((np.ones(len(links)), tuple(links.T)), (members.size,) * 2)
        graph = (graph + graph.T).tocsr()
        near_km = np.array([graph @ draw for draw in draws_km]) / graph.sum(axis=1)[:, None]
        self.errors_km[members] = np.sqrt(np.mean((draws_km - near_km) ** 2, axis=0))
        squares = np.sum((draws_km - draws_km.mean(axis=1, keepdims=True)) ** 2, axis=-1)
        self.cluster_errors_km[members] = np.sqrt(squares.mean(axis=0))


def no_families() -> Outcome:
    """Return the outcome of a run that kept no family."""
    table = pd.DataFrame(columns=_COLUMNS, dtype=float).astype({"family": object, "status": object})
    return Outcome({"relocation_families": table}, funnel=[("families", 0)])


def outcome(stacks: Stacks, rays: Rays, pairs: Ints, measured: Arrays, found: Relocated) -> Outcome:
    """Return the families, the pairs, and the delays that were fitted."""
    names, count = stacks.families["family"].to_numpy(object), len(stacks.families)
    judged = Sieve(len(pairs))
    judged.reject("", np.isnan(measured["score"]), "too few stations in common")
    judged.reject("", ~measured["linked"], "no more alike than by chance")
    sieve, everyone = Sieve(count), np.arange(count)
    sieve.count("families")
    sieve.reject("with a neighbour", ~np.isin(everyone, pairs), "no neighbour")
    compared = np.isin(everyone, pairs[np.isfinite(measured["score"])])
    sieve.reject("compared", ~compared, "too few stations in common")
    sieve.reject("linked", found.cluster == 0, "like no neighbour")

    pair, path = np.nonzero(np.isfinite(found.residuals_s))
    residuals_s, stations = found.residuals_s[pair, path], len(stacks.stations)
    misfits = pd.Series(np.abs(residuals_s).repeat(2)).groupby(pairs[pair].ravel()).median()
    latitude, longitude = rays.frame.to_degrees(*found.places_km[:, :2].T)
    families = pd.DataFrame(
        {
            "family": names,
            "latitude": latitude.round(6),
            "longitude": longitude.round(6),
            "depth_km": found.places_km[:, 2].round(4),
            **dict(zip(ERRORS, found.errors_km.T.round(4), strict=True)),
            "cluster": found.cluster,
            "cluster_error_km": found.cluster_errors_km.round(4),
            "links": np.bincount(pairs[judged.kept].ravel(), minlength=count),
            "moved_km": np.linalg.norm(found.places_km - rays.to_km(stacks.families), axis=1),
            "origin_shift_s": found.shifts_s,
            "residual_s": misfits.reindex(everyone).to_numpy(),
            "status": sieve.status,
        }
    ).round({"moved_km": 4, "origin_shift_s": 4, "residual_s": 4})
    tables = {
        "relocation_pairs": pd.DataFrame(
            {
                "family_1": names[pairs[:, 0]],
                "family_2": names[pairs[:, 1]],
                "score": measured["score"],
                "false_link_share": measured["false_share"],
                "status": judged.status,
            }
        ),
        "relocation_times": pd.DataFrame(
            {
                "family_1": names[pairs[pair, 0]],
                "family_2": names[pairs[pair, 1]],
                "station": stacks.stations["id"].to_numpy(object)[path % stations],
                "phase": np.array(["P", "S"], object)[path // stations],
                "differential_time_s": measured["delay_s"][pair, path],
                "correlation": measured["correlation"][pair, path],
                "residual_s": residuals_s,
            }
        ),
        # What the times refer to, kept here lest [lfe] be run again without this workflow.
        "relocation_origins": stacks.families[["family", "origin", *PLACE]].rename(
            columns={"origin": "time"}
        ),
        "relocation_stations": stacks.stations,
    }
    null = measured["null"][np.isfinite(measured["null"])]
    arrays = {"relocation_null_scores": null}
    return Outcome({"relocation_families": families}, tables, arrays, funnel=sieve.funnel)
