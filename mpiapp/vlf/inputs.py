"""What the workflow is given: tremors or events, and the Green's functions for them."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from mpiapp.base.arrays import Bools
from mpiapp.base.errors import InputError
from mpiapp.base.times import SECOND_NS, to_ns
from mpiapp.base.verdicts import kept_rows
from mpiapp.earth.geometry import PLACE, geodesics_between
from mpiapp.earth.greens import require_buried
from mpiapp.earth.layers import Layers
from mpiapp.io.events import check_depths, read_events
from mpiapp.io.traces import Processing
from mpiapp.io.tremors import read_tremor_table
from mpiapp.store.checkpoints import digest
from mpiapp.vlf.settings import SearchSettings, VlfSettings
from mpiapp.vlf.synthetics import Synthetics, distance_lattice, sampling
from mpiapp.vlf.tensors import OFFSETS_KM
from mpiapp.vlf.weights import Layout
from mpiapp.workflow.job import Earlier, Job
from mpiapp.workflow.shared_greens import shared_greens
from mpiapp.workflow.subject import Subject

_TREMOR_COLUMNS = ("time", *PLACE, "duration_s", "magnitude", "amplitude")
_USUAL_DEPTH_KM = 40.0
_UPPER_CRUST_KM = 20.0
_LATEST_RECORD_NS = 120 * SECOND_NS
_DISTANCE_STEP_KM = 25.0


def processing(settings: VlfSettings) -> Processing:
    """Return how records are filtered and sampled."""
    return Processing(settings.rate_hz, settings.band_hz)


def read_tremors(path: Path) -> pd.DataFrame:
    """Return the kept rows of a table of tremors."""
    tremors = kept_tremors(read_tremor_table(path, _TREMOR_COLUMNS[:3]))
    check_depths(tremors["depth_km"], path)
    return tremors


def kept_tremors(catalog: pd.DataFrame) -> pd.DataFrame:
    """Return a catalog's kept rows in order of time, once each; absent columns are NaN."""
    place = ["time", "latitude", "longitude"]
    catalog = kept_rows(catalog).reindex(columns=_TREMOR_COLUMNS)
    return catalog.drop_duplicates(place).sort_values(place, ignore_index=True)


def find_tremors(earlier: Earlier, settings: VlfSettings) -> pd.DataFrame:
    """Return, on the root, the user's tremors or else those of this run."""
    if settings.tremors:
        return read_tremors(settings.tremors)
    if (catalog := earlier.table("tremors")) is None:
        raise InputError("[vlf] needs the section [tremor], or vlf.tremors, or vlf.events")
    return kept_tremors(catalog)


def trial_depths(settings: VlfSettings, catalog_km: float, surface_km: float) -> tuple[float, ...]:
    """Return vlf.depths_km, or else round depths about that of the catalog.

    In the upper crust they reach the surface: there the best fit can lie far from the hypocentre.
    """
    if settings.depths_km:
        return settings.depths_km
    middle_km = _USUAL_DEPTH_KM if np.isnan(catalog_km) else catalog_km
    shallow = middle_km < _UPPER_CRUST_KM
    step_km = 2.0 if shallow else 5.0
    top = int(max(surface_km, 0) / step_km + 1.25)
    first = max(round(middle_km / step_km) - 3, top)
    return tuple(step_km * step for step in range(top if shallow else first, first + 7))


def make_layout(settings: VlfSettings, sources: pd.DataFrame, stations: pd.DataFrame) -> Layout:
    """Return the time axis that reaches the farthest station that any source uses."""
    km = geodesics_between(sources, stations)[0]
    slant_km = np.hypot(km, [[np.median(depths_km)] for depths_km in sources["depths_km"]])
    farthest_km = slant_km.max(initial=0, where=km <= settings.max_distance_km)
    rounded_km = float(_DISTANCE_STEP_KM * np.ceil(farthest_km / _DISTANCE_STEP_KM))
    return Layout(settings.rate_hz, settings.band_hz, settings.noise_s, rounded_km)


@dataclass(frozen=True)
class Medium:
    """Synthetics, and a key to all that they depend on besides the settings."""

    synthetics: Synthetics
    key: str


def make_medium(job: Job, settings: VlfSettings, sources: pd.DataFrame) -> Medium:
    """Compute the Green's functions for the sources' trial depths. Collective."""
    layers = Layers.from_model(job.subject.model, job.subject.network.surface_km)
    layout = make_layout(settings, sources, job.subject.network.stations)
    depths_km = np.unique(np.concatenate(sources["depths_km"].tolist()))
    moved_km = max(OFFSETS_KM.max(), np.sqrt(2) * settings.search.radius_km)
    lattice_km = distance_lattice(layout, layout.farthest_km + moved_km)
    greens = shared_greens(job.work, layers, depths_km[:, None], lattice_km, sampling(layout))
    reach_s = settings.max_delay_s + settings.max_shift_s + settings.durations_s[-1] / 2
    margin = int(np.ceil(reach_s * settings.rate_hz)) + 2
    return Medium(
        Synthetics.from_greens(greens, depths_km, lattice_km, layout, margin, settings.pulse),
        digest(layers, lattice_km, layout, job.subject.network.stations),
    )


def require_usable(job: Job, settings: VlfSettings) -> None:
    """Refuse a band, a catalog or depths that cannot serve. Collective."""
    network, layers = (
        job.subject.network,
        Layers.from_model(job.subject.model, job.subject.network.surface_km),
    )

    def examine() -> None:
        network.require_rate(settings.band_hz, "vlf.band_hz")
        if settings.search.teleseisms:
            read_events(settings.search.teleseisms)
        if settings.depths_km:
            try:
                require_buried(layers, settings.depths_km[0])
            except InputError as error:
                raise InputError(f"vlf.depths_km: {error}") from None

    job.ranks.on_root(examine)


def load_events(job: Job, settings: VlfSettings) -> pd.DataFrame:
    """Return the origins of vlf.events on every rank. Collective."""
    path = settings.events
    assert path
    events = job.ranks.on_root(lambda: read_events(path)).rename(columns={"event": "source"})
    job.subject.require_near(
        job.subject.network.stations, events["latitude"], events["longitude"], path
    )
    return events


def add_trial_depths(subject: Subject, settings: VlfSettings, sources: pd.DataFrame) -> None:
    """Give each source the column depths_km."""
    surface_km = subject.network.surface_km
    sources["depths_km"] = [
        trial_depths(settings, depth_km, surface_km) for depth_km in sources["depth_km"]
    ]


def stations_of(subject: Subject, settings: VlfSettings, events: pd.DataFrame) -> Bools:
    """Return [event, station]: those within reach, and none for an event outside the study."""
    network, times_ns = subject.network, to_ns(events["time"])
    # Records that were cut for an event may start after its origin.
    during = (times_ns >= network.start_ns - _LATEST_RECORD_NS) & (times_ns < network.end_ns)
    near = geodesics_between(events, network.stations)[0] <= settings.max_distance_km
    return near & during[:, None]


def known_earthquakes(earlier: Earlier, settings: SearchSettings) -> pd.DataFrame | None:
    """Return, on the root, the user's earthquakes and those that this run located."""
    parts = [read_events(settings.teleseisms)] if settings.teleseisms else []
    if (local := earlier.table("earthquakes")) is not None:
        parts.append(kept_rows(local))
    names = ["event", "time", "latitude", "longitude", "magnitude"]
    parts = [part.reindex(columns=names) for part in parts if len(part)]
    return pd.concat(parts, ignore_index=True) if parts else None
