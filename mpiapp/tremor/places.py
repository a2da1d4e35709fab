"""The catalog's places and errors, from all its arrival times, and what the network resolves."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mpiapp.base.arrays import Arrays, Floats
from mpiapp.base.verdicts import is_kept
from mpiapp.earth.geometry import wrap_longitude
from mpiapp.kernels.threads import thread_map
from mpiapp.signal.statistics import known_mean, known_median
from mpiapp.store.checkpoints import digest
from mpiapp.store.outcome import Outcome
from mpiapp.tremor.depths import Band, Slab
from mpiapp.tremor.posterior import FIELDS, Posterior, ellipse
from mpiapp.tremor.study import Study
from mpiapp.tremor.timing import Timing
from mpiapp.workflow.work import Work

_ROWS_PER_CHECKPOINT = 256
_PROBES = 6
_PULSE = 0.7
_MOST_TO_LEARN_FROM = 300
_TIMES_RESOLUTION = 3.0
_PLACE, _ERRORS = list(FIELDS[:3]), list(FIELDS[3:6])


@dataclass(frozen=True)
class Placed:
    """What the arrival times give."""

    posterior: Posterior
    usual: pd.DataFrame
    """FIELDS for each detection."""
    vertical: pd.DataFrame
    noise_s: float
    """The median error of an arrival time, without that of its path."""


def relocate(work: Work, study: Study, found: Arrays) -> Placed | None:
    """Return, on the root, the detections' places; None if the locator's stay. Collective."""
    if not study.settings.relocates:
        return None

    arrivals_s = work.ranks.on_root(lambda: found["arrivals_s"].astype(float))
    learned = work.ranks.on_root(lambda: _learn(study, found))
    posterior = Posterior(study.volume, *learned)
    key = digest(posterior)
    parts = work.map(
        "tremor/places",
        range(0, len(arrivals_s), _ROWS_PER_CHECKPOINT),
        lambda first: _locate(posterior, arrivals_s[first : first + _ROWS_PER_CHECKPOINT]),
        key=lambda first: (key, arrivals_s[first : first + _ROWS_PER_CHECKPOINT]),
    )
    fields = np.concatenate([np.empty((0, 2, len(FIELDS))), *(part["fields"] for part in parts)])
    usual, vertical = (pd.DataFrame(part, columns=FIELDS) for part in fields.swapaxes(0, 1))
    noise_s = np.nan_to_num(known_median(arrivals_s[:, 0, 1].reshape(1, -1))[0])
    return Placed(posterior, usual, vertical, float(noise_s))


def _learn(study: Study, found: Arrays) -> tuple[Timing, Slab | Band | None]:
    """Return what the catalog's lasting sources say of the paths and of their own depths."""
    arrivals_s, volume = found["arrivals_s"][:, 0].astype(float), study.volume
    # P waves and codas spoil the times of an earthquake's envelopes.
    lasting = (found["concentration"] < _PULSE) & ~(found["coda_s"] > 2 * found["rise_s"])
    # Two windows see each burst, but its paths err only once.
    central = found["offset"] <= study.window_samples[1] / study.window_samples[0]
    rows = np.flatnonzero(lasting & central & (np.isfinite(arrivals_s[:, 0]).sum(1) > 4))
    rows = rows[np.unique(found["window"][rows], return_index=True)[1]]
    rows = rows[:: rows.size // _MOST_TO_LEARN_FROM + 1]
    points_km = np.column_stack([found[name][rows] for name in _PLACE])
    learn = study.settings.location.learn_corrections
    timing = Timing.fit(volume, points_km, arrivals_s[rows], study.delays_s, learn)
    if study.slab or study.settings.rules == "papers" or not np.ptp(volume.bounds_km[:, 2]):
        return timing, study.slab
    return timing, Band.fit(
        np.array(thread_map(Posterior(volume, timing).by_layer, arrivals_s[rows]))
    )


def _locate(posterior: Posterior, arrivals_s: Floats) -> Arrays:
    return {"fields": np.array(thread_map(lambda both: [*map(posterior.locate, both)], arrivals_s))}


def add_places(rows: pd.DataFrame, study: Study, placed: Placed | None) -> None:
    """Add the coordinates, the error ellipse, the mirror, and whether the box holds a row back."""
    volume = study.volume
    at_limits = volume.at_limits(rows[_PLACE].to_numpy())
    rows[list(FIELDS[6:])] = np.nan
    if placed:
        # With too few times there is only the locator's place, which may be anywhere.
        unknown = dict(zip(_ERRORS, np.ptp(volume.bounds_km, axis=0), strict=True))
        rows[list(FIELDS)] = placed.usual.fillna(rows[list(FIELDS)]).fillna(unknown)
        room_km = np.abs(rows[_PLACE].to_numpy()[:, None] - volume.bounds_km).min(1)
        at_limits &= room_km < 2 * rows[_ERRORS].to_numpy()
    rows["at_edge"], rows["depth_at_limit"] = at_limits[:, :2].any(1), at_limits[:, 2]
    for prefix in ("", "mirror_"):
        rows[f"{prefix}latitude"], rows[f"{prefix}longitude"] = _degrees(study, rows, prefix)
    axes = ellipse(*rows[[*_ERRORS[:2], "east_north_km2"]].to_numpy().T)
    rows["error_major_km"], rows["error_minor_km"], rows["error_azimuth_deg"] = axes


def resolution_km(placed: Placed) -> float:
    """Return the median long error of sources at mid-depth under the stations, timed by all."""
    volume = placed.posterior.volume
    probes_km = volume.stations_km[:: len(volume.stations_km) // _PROBES + 1].copy()
    probes_km[:, 2] = volume.bounds_km[:, 2].mean()
    times_s = volume.trace(np.clip(probes_km, *volume.bounds_km))[0]
    times_s += placed.posterior.timing.delays_s
    arrivals_s = np.stack([times_s, np.full(times_s.shape, placed.noise_s)], 1)
    free = Posterior(volume, placed.posterior.timing)
    return float(
        np.median([free.locate(each)[FIELDS.index("own_error_km")] for each in arrivals_s])
    )


def error_limit_km(study: Study, placed: Placed | None) -> float:
    """Return the largest error that is kept."""
    settings = study.settings
    if not placed or settings.rules == "papers" or settings.cleaning.max_error_km:
        return settings.error_limit_km
    return float(np.fmax(settings.error_limit_km, _TIMES_RESOLUTION * resolution_km(placed)))


def store(
    rows: pd.DataFrame, study: Study, placed: Placed | None, limit_km: float, outcome: Outcome
) -> None:
    """Put the stations' corrections and the places from verticals into the outcome."""
    if not placed:
        return
    timing, kept = placed.posterior.timing, is_kept(rows)
    outcome.catalogs["tremor_stations"] = pd.DataFrame(
        {
            "station": study.network.stations["id"],
            "delay_s": timing.delays_s,
            "delay_error_s": np.sqrt(
                np.maximum(timing.covariance.diagonal() - timing.covariance.mean(), 0)
            ),
            "arrivals": np.isfinite(timing.residuals_s).sum(0),
            "residual_s": known_median(timing.residuals_s.T),
            "residual_rms_s": np.sqrt(known_mean(timing.residuals_s**2, 0)),
        }
    )
    outcome.tables["tremor_resolution"] = pd.DataFrame(
        {
            "path_scatter_s": [timing.scatter_s],
            "noise_s": placed.noise_s,
            "error_limit_km": limit_km,
        }
    )
    if mirrored := int(rows["mirror_probability"][kept].notna().sum()):
        outcome.notes.append(
            f"{mirrored:,} of {kept.sum():,} kept tremors may as well lie at a second place "
            "(mirror_latitude, mirror_longitude); their errors cover both"
        )
    if study.settings.location.compare_verticals:
        vertical = placed.vertical.iloc[rows["row"]].set_index(rows.index)
        both = kept & vertical["east_km"].notna()
        latitude, longitude = _degrees(study, vertical[both])
        shifts_km = (vertical[_PLACE] - rows[_PLACE])[both]
        outcome.catalogs["tremor_verticals"] = pd.DataFrame(
            {
                "tremor": rows["tremor"][both],
                "latitude": latitude,
                "longitude": longitude,
                "depth_km": vertical["depth_km"][both],
                **{name.replace("_km", "_shift_km"): shifts_km[name] for name in _PLACE},
            }
        ).reset_index(drop=True)


def _degrees(study: Study, rows: pd.DataFrame, prefix: str = "") -> tuple[Floats, Floats]:
    east_km, north_km = rows[[f"{prefix}east_km", f"{prefix}north_km"]].to_numpy().T
    latitude, longitude = study.volume.frame.to_degrees(*np.nan_to_num([east_km, north_km]))
    unknown = np.isnan(east_km)
    return np.where(unknown, np.nan, latitude), np.where(unknown, np.nan, wrap_longitude(longitude))
