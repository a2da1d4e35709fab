"""Read what [tremor] names, or take it from the run."""

from pathlib import Path

import numpy as np
import pandas as pd

from mpiapp.base.arrays import Floats, Ints
from mpiapp.base.errors import InputError
from mpiapp.base.messages import listing
from mpiapp.base.times import to_ns
from mpiapp.base.verdicts import kept_rows
from mpiapp.earth.volume import search_grid
from mpiapp.io.events import read_events
from mpiapp.io.stations import spellings
from mpiapp.io.tables import LATITUDE, LONGITUDE, TIME, Column, read_table, refuse_rows
from mpiapp.tremor.labels import LABELS
from mpiapp.tremor.rays import RayTable
from mpiapp.tremor.settings import TremorSettings
from mpiapp.tremor.study import Study
from mpiapp.workflow.job import Earlier, Job

_STATION = Column("station", "text", ("sta", "id", "code", "name"))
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
    return Study(settings, network, model, volume, drifts, gains)


def label_tables(
    earlier: Earlier, settings: TremorSettings
) -> tuple[pd.DataFrame | None, pd.DataFrame | None]:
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
        _STATION,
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
    return [rows[mine] for mine in _rows_by_station(table, stations, path)]


def read_gains(path: Path | None, stations: pd.DataFrame) -> Floats | None:
    """Return each station's site gain; 1 for those that the table leaves out."""
    if path is None:
        return None
    table = read_table(path, [_STATION, Column("gain", aliases=("site_gain", "amplification"))])
    refuse_rows(table["gain"] <= 0, path, "a gain must be positive")
    rows = _rows_by_station(table, stations, path)
    for station, mine in zip(stations["id"], rows, strict=True):
        if mine.size > 1:
            raise InputError(f"{path}: {station} has more than one gain")
    return np.array([table["gain"].iloc[mine[0]] if mine.size else 1.0 for mine in rows])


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


def _rows_by_station(table: pd.DataFrame, stations: pd.DataFrame, path: Path) -> list[Ints]:
    """Return the table's rows for each station, named as STA, NET.STA or NET.STA.LOC."""
    known = spellings(stations)
    unknown = table["station"][~table["station"].isin(np.ravel(known))]
    if len(unknown):
        raise InputError(
            f"{path}: there are no data of {listing(unknown)}; "
            f"the waveforms hold {listing(stations['id'])}"
        )
    return [np.flatnonzero(table["station"].isin(names)) for names in known]
