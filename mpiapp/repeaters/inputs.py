"""Read what [repeaters] names, or take it from the run."""

import pandas as pd

from mpiapp.base.arrays import Floats
from mpiapp.base.errors import InputError
from mpiapp.base.times import SECOND_NS, iso, to_ns
from mpiapp.base.verdicts import kept_rows
from mpiapp.earth.velocity import VelocityModel
from mpiapp.io.events import read_events
from mpiapp.io.network import Network
from mpiapp.repeaters.cutting import Cutter, station_layouts
from mpiapp.repeaters.settings import RepeatersSettings
from mpiapp.repeaters.windows import Layout
from mpiapp.workflow.job import Job

_EVENT_COLUMNS = ["event", "time", "latitude", "longitude", "depth_km", "magnitude"]
_FALLBACK_MODEL = VelocityModel.uniform(6.0, 3.5)
_DEPTH_STEP_KM = 100


def load_events(job: Job, settings: RepeatersSettings) -> pd.DataFrame:
    """Return the events of the study, in order of time."""
    if settings.events:
        events = read_events(settings.events)
    elif (found := job.earlier.table("earthquakes")) is not None:
        events = kept_rows(found)
    else:
        raise InputError("repeaters.events is missing: name a catalog, or run [earthquakes] first")
    return job.subject.within_study(events).sort_values(["time", "event"], ignore_index=True)[
        _EVENT_COLUMNS
    ]


def open_cutter(job: Job, settings: RepeatersSettings, events: pd.DataFrame | None) -> Cutter:
    """Open the waveforms, and check them against the events if those are known. Collective."""
    own = settings.waveforms
    network = job.subject.open_network(own, "repeaters.waveforms") if own else job.subject.network
    layouts = job.ranks.on_root(lambda: _layouts(network, settings))
    deepest_km = 0.0
    if events is not None and len(events):
        what = settings.events or "the catalog"
        job.subject.require_near(network.stations, events["latitude"], events["longitude"], what)
        job.ranks.on_root(lambda: _require_overlap(network, to_ns(events["time"]), what))
        deepest_km = max(0.0, events["depth_km"].max())
    # In steps, so that adding a slightly deeper event leaves the checkpoints valid.
    deepest_km = _DEPTH_STEP_KM * (deepest_km // _DEPTH_STEP_KM + 1)
    model = job.subject.model if job.subject.data.velocity_model else _FALLBACK_MODEL
    return Cutter(network, model, layouts, settings.max_station_distance_km, float(deepest_km))


def _layouts(network: Network, settings: RepeatersSettings) -> list[Layout]:
    if not (network.index["component"] == 0).any():
        raise InputError("repeaters: the waveforms hold no vertical component")
    layouts = station_layouts(network.stations, settings)
    for band_hz in sorted({layout.band_hz for layout in layouts}):
        key = "repeaters.band_hz" if band_hz == settings.band_hz else "repeaters.groups.band_hz"
        network.require_rate(band_hz, key)
    return layouts


def _require_overlap(network: Network, times_ns: Floats, what: object) -> None:
    hour_ns = 3600 * SECOND_NS
    if times_ns[-1] < network.start_ns - hour_ns or times_ns[0] > network.end_ns:
        raise InputError(
            f"{what}: the events run from {iso(times_ns[0])} to {iso(times_ns[-1])}, "
            f"but the waveforms from {iso(network.start_ns)} to {iso(network.end_ns)}"
        )
