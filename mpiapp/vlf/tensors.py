"""One source from records to a moment tensor: the search, its errors, and what is unresolved."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mpiapp.base.arrays import Arrays, Floats
from mpiapp.base.verdicts import first_fault
from mpiapp.earth import mechanism
from mpiapp.earth.geometry import LocalFrame, geodesic
from mpiapp.vlf import inversion
from mpiapp.vlf.inversion import Fit, Inversion
from mpiapp.vlf.settings import VlfSettings
from mpiapp.vlf.significance import chance_of_fit
from mpiapp.vlf.synthetics import BASIS, Synthetics
from mpiapp.vlf.weights import MODEL_ERROR, sample_weights

OFFSETS_KM = np.arange(-20.0, 21.0, 5.0)
"""Where the epicentre is moved to, across the network's long axis, to show the trade-off."""
DRAWS_KEPT = 100
TOO_FEW = "too few usable components"

_LEAST_COMPONENTS = 3
_MOST_CHANCE = 1e-4
_THINNEST_NETWORK = 0.15
_MOST_CONDITION = 30.0
_MOST_ERROR_DEG = 20.0
_ONE_SIGMA = 0.683


@dataclass(frozen=True)
class Source:
    """Where to invert."""

    latitude: float
    longitude: float
    depths_km: tuple[float, ...]
    is_stack: bool


def invert(
    records: Floats,
    source: Source,
    stations: pd.DataFrame,
    synthetics: Synthetics,
    settings: VlfSettings,
    random: np.random.Generator,
    nulls: Floats | None = None,
) -> Arrays:
    """Return the solution for records [station, ZNE, sample].

    Scalars are columns of the catalog; `channel_*` has a row for each component used, `trial_*`
    for each depth and duration, and `moved_*` for each of OFFSETS_KM. `nulls` are the like records
    at other times, [draw, station, ZNE, every NULL_STEP-th sample of the signal].
    """
    layout, rate_hz = synthetics.layout, settings.rate_hz
    km, azimuth, _ = geodesic(
        source.latitude, source.longitude, stations["latitude"], stations["longitude"]
    )
    near = np.flatnonzero(km <= settings.max_distance_km)
    records, stations = records[near], stations.iloc[near]
    weights = sample_weights(
        records,
        np.hypot(km[near], np.median(source.depths_km)),
        layout,
        settings.max_noise_ratio,
        strong=not source.is_stack,
    )
    used = site, component = np.nonzero(weights.any(axis=-1))
    if site.size < _LEAST_COMPONENTS:
        return _arrays(components=site.size, status=TOO_FEW)
    signal, weights = layout.split(records)[1][used], weights[used]
    max_delay = round(settings.max_delay_s * rate_hz)
    max_shift = 0 if source.is_stack else round(settings.max_shift_s * rate_hz)
    problem = Inversion(signal, weights, site, synthetics.margin, max_delay, max_shift)

    def greens(depth_km: float, place: Any = (source.latitude, source.longitude)) -> Floats:
        return synthetics.of_step(place[0], place[1], depth_km, stations)[used]

    steps = np.array([greens(depth_km) for depth_km in source.depths_km])
    fits = [
        problem.fit(synthetics.spread(step, duration_s))
        for step in steps
        for duration_s in settings.durations_s
    ]
    depths_km, durations_s = (
        axis.ravel() for axis in np.meshgrid(source.depths_km, settings.durations_s, indexing="ij")
    )
    reductions = np.array([problem.variance_reduction(fit) for fit in fits])
    freedom = layout.independent_samples(int(np.count_nonzero(weights)))
    best = int(reductions.argmax())
    fit, depth_km, duration_s = fits[best], depths_km[best], durations_s[best]
    tensor = fit.coefficients @ BASIS
    chosen, drawn = inversion.bootstrap(fits, settings.bootstraps, random)
    errors = _errors(tensor, drawn @ BASIS, depths_km[chosen], durations_s[chosen])
    fitted = _fitted(problem, fit, synthetics.spread(greens(depth_km), duration_s), weights)
    if not source.is_stack:
        # A site's gain is common to its three components, so their bootstrap misses most of it.
        # It moves the moment by the site's share of the fit: one near a node counts for little.
        power = np.bincount(site, np.nansum((weights * fitted) ** 2, axis=1))
        gains = MODEL_ERROR * np.linalg.norm(power / power.sum()) / (1.5 * np.log(10))
        errors["magnitude_error"] = np.hypot(errors["magnitude_error"], gains)

    thinness, across = network_shape(stations.iloc[np.unique(site)])
    places = LocalFrame(source.latitude, source.longitude).to_degrees(*np.outer(across, OFFSETS_KM))
    moved = [
        problem.fit(synthetics.spread(greens(depth_km, place), duration_s))
        for place in zip(*places, strict=True)
    ]
    condition = inversion.condition_number(fit)
    doubts = {
        "the stations lie on a line": thinness < _THINNEST_NETWORK,
        "the records hardly see part of the tensor": condition > _MOST_CONDITION,
        "the bootstrap mechanisms scatter widely": errors["mechanism_error_deg"] > _MOST_ERROR_DEG,
    }
    limits = {
        "the depth is at an end of depths_km": len(source.depths_km) > 1
        and depth_km in (source.depths_km[0], source.depths_km[-1]),
        "the delay is at max_delay_s": 0 < max_delay == abs(fit.delay),
    }
    # Delay, depth, duration and the stations' shifts fit noise as the five coefficients do.
    unknowns = 5 + 3 + (np.unique(site).size if max_shift else 0)
    chance = inversion.chance_in_noise(reductions[best], freedom, unknowns)
    measured = np.nan
    if nulls is not None:
        ends_s = sorted({settings.durations_s[0], settings.durations_s[-1]})
        trials = np.concatenate([synthetics.spread(steps, end_s) for end_s in ends_s])
        lags = np.arange(-max_delay, max_delay + 1)
        measured = chance_of_fit(signal, nulls[:, near[site], component], weights, trials, lags)
    # The F test takes the stations for independent, so it gives the least that the chance can be.
    chance = np.fmax(chance, measured)
    faults = {
        "no better than a fit to noise": chance > _MOST_CHANCE,
        "variance reduction too low": reductions[best] < settings.min_variance_reduction,
    }
    return _arrays(
        depth_km=depth_km,
        **describe(tensor),
        variance_reduction=reductions[best],
        duration_s=duration_s,
        delay_s=fit.delay / rate_hz,
        **errors,
        stations=np.unique(site).size,
        components=site.size,
        condition_number=condition,
        resolved=not any(doubts.values()),
        warning="; ".join(text for text, holds in (doubts | limits).items() if holds),
        status=first_fault(faults),
        false_alarm_probability=chance,
        calibrated=np.isfinite(measured),
        channel_site=stations.index.to_numpy()[site],
        channel_component=component,
        channel_distance_km=km[near][site],
        channel_azimuth_deg=azimuth[near][site],
        channel_weight=weights.max(axis=1) / weights.max(),
        channel_shift_s=(fit.lags - fit.delay) / rate_hz,
        channel_variance_reduction=problem.channel_variance_reductions(fit),
        observed=signal.astype(np.float32),
        fitted=fitted,
        trial_depth_km=depths_km,
        trial_duration_s=durations_s,
        trial_variance_reduction=reductions,
        moved_offset_km=OFFSETS_KM,
        moved_azimuth_deg=np.full(OFFSETS_KM.size, np.degrees(np.arctan2(*across))),
        moved_variance_reduction=[problem.variance_reduction(other) for other in moved],
        **_elements("moved_", np.array([other.coefficients for other in moved]) @ BASIS),
        **_elements("drawn_", drawn[:DRAWS_KEPT] @ BASIS),
    )


def describe(tensor: Floats) -> dict[str, Any]:
    """Return the size, planes and elements of a tensor; the flatter plane counts as the fault."""
    fault, auxiliary = mechanism.nodal_planes(tensor)
    moment_nm = mechanism.scalar_moment(tensor)
    return {
        "magnitude": mechanism.magnitude_from_moment(moment_nm),
        **dict(zip(("strike", "dip", "rake"), fault, strict=True)),
        **_elements("", tensor),
        "moment_nm": moment_nm,
        "slip_azimuth_deg": mechanism.slip_azimuth_deg(*fault),
        **dict(zip(("strike2_deg", "dip2_deg", "rake2_deg"), auxiliary, strict=True)),
        "double_couple": 100 * mechanism.double_couple_share(tensor),
    }


def network_shape(stations: pd.DataFrame) -> tuple[float, Floats]:
    """Return the network's width over its length, and the unit (east, north) across it."""
    latitude, longitude = stations["latitude"], stations["longitude"]
    places = np.array(LocalFrame.around(latitude, longitude).to_km(latitude, longitude))
    spread, axes = np.linalg.eigh(np.cov(places, ddof=0))
    across = axes[:, 0] * (-1 if axes[0, 0] < 0 else 1)
    return float(np.sqrt(max(spread[0], 0) / max(spread[1], 1e-9))), across


def _errors(tensor: Floats, drawn: Floats, depths_km: Floats, durations_s: Floats) -> Arrays:
    """Return the deviations of the bootstrap; for angles, the one within which 68% lie."""
    names = "mechanism_error_deg slip_error_deg magnitude_error depth_error_km duration_error_s"
    if len(drawn) < 2:
        return _arrays(**dict.fromkeys(names.split(), np.nan))
    normal, slip = mechanism.fault_vectors(*mechanism.nodal_planes(tensor)[0])
    axes = np.linalg.eigh(mechanism.as_matrix(drawn))[1]
    pressure, tension = (
        axis * np.sign(axis @ like)[:, None]
        for axis, like in ((axes[..., 0], normal - slip), (axes[..., 2], normal + slip))
    )
    north, east, _ = (tension - pressure).T
    turn = np.angle((north + 1j * east) * (slip[0] - 1j * slip[1]), deg=True)
    values = (
        np.quantile(mechanism.kagan_angle_deg(tensor, drawn), _ONE_SIGMA),
        np.quantile(np.abs(turn), _ONE_SIGMA),
        mechanism.magnitude_from_moment(mechanism.scalar_moment(drawn)).std(),
        depths_km.std(),
        durations_s.std(),
    )
    return _arrays(**dict(zip(names.split(), values, strict=True)))


def _fitted(problem: Inversion, fit: Fit, greens: Floats, weights: Floats) -> Floats:
    return np.where(weights > 0, problem.waveforms(fit, greens), np.nan).astype(np.float32)


def _elements(prefix: str, tensors: Floats) -> Arrays:
    return {prefix + name: tensors[..., i] for i, name in enumerate(mechanism.ELEMENTS)}


def _arrays(**values: Any) -> Arrays:
    return {name: np.asarray(value) for name, value in values.items()}
