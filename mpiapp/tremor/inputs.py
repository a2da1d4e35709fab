"""Read what [tremor] names, or take it from the run."""

from pathlib import Path

import numpy as np
import pandas as pd

from mpiapp.base.arrays import Floats
from mpiapp.base.errors import InputError
from mpiapp.base.times import to_ns
from mpiapp.base.verdicts import kept_rows
from mpiapp.earth.grid import Grid
from mpiapp.earth.volume import search_grid
from mpiapp.io.events import read_events
from mpiapp.io.grids import read_depth_grid
from mpiapp.io.station_terms import STATION, rows_by_station, value_by_station
from mpiapp.io.tables import LATITUDE, LONGITUDE, TIME, Column, read_table, refuse_rows
from mpiapp.tremor.depths import Slab
from mpiapp.tremor.labels import LABELS
from mpiapp.tremor.rays import RayTable
from mpiapp.tremor.settings import LocationSettings, TremorSettings
from mpiapp.tremor.study import Study
from mpiapp.workflow.job import Earlier, Job

LabelTables = tuple[pd.DataFrame | None, pd.DataFrame | None]

_LONGEST_DELAY_S = 30
_FASTEST_DRIFT = 1e-3


def open_study(job: Job, settings: TremorSettings) -> Study:
    """Open and check the inputs. Collective."""
    network, model = job.subject.network, job.subject.model
    stations = network.stations
    region = job.subject.grid if job.subject.grid_settings else None
    if region:
        job.subject.require_near(stations, region.latitude, region.longitude, "[grid]")

    def check_rates() -> None:
        if settings.method == "polarization":
            network.require_rate(settings.polarization.band_hz, "tremor.polarization.band_hz")
        try:
            if settings.input == "waveforms":
                network.require_rate(settings.band_hz, "tremor.band_hz")
        except InputError as error:
            raise InputError(f'{error}; for envelopes, set tremor.input = "envelopes"') from None

    job.ranks.on_root(check_rates)
    drifts = job.ranks.on_root(lambda: read_drifts(settings.clock_drift, stations))
    gains = job.ranks.on_root(lambda: read_gains(settings.polarization.site_gains, stations))
    grid = search_grid(stations, region, settings.depth_km, settings.grid_step_km)
    # Built once, so that ranks on different processors search the very same volume.
    volume = job.ranks.on_root(lambda: RayTable.build(grid, stations, model))
    delays_s = job.ranks.on_root(lambda: read_delays(settings.location.corrections, stations))
    slab = job.ranks.on_root(lambda: read_slab(settings.location, grid, volume))
    return Study(settings, network, model, volume, drifts, gains, delays_s, slab)


def label_tables(earlier: Earlier, settings: TremorSettings) -> LabelTables:
    """Return the earthquakes and the corrected labels, where there are any."""
    paths = settings.labels
    earthquakes = (
        read_events(paths.earthquakes) if paths.earthquakes else earlier.table("earthquakes")
    )
    if earthquakes is not None:
        earthquakes = kept_rows(earthquakes)
    return earthquakes, read_corrections(paths.corrections) if paths.corrections else None


def read_drifts(path: Path | None, stations: pd.DataFrame) -> list[Floats]:
    """Return each station's rows of (start_ns, end_ns, drift_s), in order of time."""
    if path is None:
        return [np.empty((0, 3))] * len(stations)
    columns = [
        STATION,
        Column("start", "time", ("start_time", "deployed", "sync")),
        Column("end", "time", ("end_time", "recovered")),
        Column("drift_s", aliases=("drift", "skew_s", "skew")),
    ]
    table = read_table(path, columns).sort_values("start")
    rows = np.column_stack([to_ns(table["start"]), to_ns(table["end"]), table["drift_s"]])
    span_s = (table["end"] - table["start"]).dt.total_seconds()
    refuse_rows(span_s <= 0, path, "end must be after start")
    too_fast = table["drift_s"].abs() > _FASTEST_DRIFT * span_s
    refuse_rows(too_fast, path, "no clock drifts so fast: is it in seconds?")
    return [rows[mine] for mine in rows_by_station(table, stations, path)]


def read_gains(path: Path | None, stations: pd.DataFrame) -> Floats | None:
    """Return each station's site gain; 1 for those that the table leaves out."""
    if path is None:
        return None
    table = read_table(path, [STATION, Column("gain", aliases=("site_gain", "amplification"))])
    refuse_rows(table["gain"] <= 0, path, "a gain must be positive")
    return np.nan_to_num(value_by_station(table, "gain", stations, path), nan=1.0)


def read_delays(path: Path | None, stations: pd.DataFrame) -> Floats:
    """Return each station's correction; 0 for those that the table leaves out."""
    if path is None:
        return np.zeros(len(stations))
    table = read_table(path, [STATION, Column("delay_s", aliases=("delay", "correction_s"))])
    refuse_rows(table["delay_s"].abs() > _LONGEST_DELAY_S, path, "is the delay in seconds?")
    return np.nan_to_num(value_by_station(table, "delay_s", stations, path))


def read_slab(settings: LocationSettings, box: Grid, volume: RayTable) -> Slab | None:
    """Return the surface near which the sources lie, if one is given."""
    if settings.slab is None:
        return None
    region = (box.latitude[0], box.latitude[-1], box.longitude[0], box.longitude[-1])
    slab = Slab.under(volume, read_depth_grid(settings.slab, region), settings.slab_spread_km)
    top, bottom = volume.bounds_km[:, 2]
    if not (np.abs(slab.depth_km - np.clip(slab.depth_km, top, bottom)) < slab.spread_km).any():
        raise InputError(
            f"{settings.slab}: the surface does not pass through the search volume, which is "
            f"{top:.0f} to {bottom:.0f} km deep; see [grid] and tremor.depth_km"
        )
    return slab


def read_corrections(path: Path) -> pd.DataFrame:
    """Return time, label and, if given, latitude and longitude; rows with no label are left out."""
    label = Column("label", "text", ("class", "type"), required=False)
    table = read_table(path, [TIME, label, LATITUDE.optional, LONGITUDE.optional])
    if "label" not in table:
        raise InputError(f"{path}: no column named label")
    table = table[table["label"] != ""]
    letters = table["label"].astype(str).str.lower().str.replace(r"[^a-z]", "", regex=True)
    known = letters.map({name.lower().replace(" ", ""): name for name in LABELS})
    if known.isna().any():
        line = known.isna().idxmax()
        raise InputError(
            f"{path}, line {line}: {table['label'][line]!r} is none of {', '.join(LABELS)}"
        )
    return table.assign(label=known)
