"""Read and clean the positions that [geodesy] names, across ranks."""

from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from pathlib import Path

import numpy as np
import pandas as pd

from mpiapp.base.arrays import Arrays, Floats
from mpiapp.base.errors import InputError
from mpiapp.base.messages import listing
from mpiapp.base.times import DAY_NS, instant_ns, to_ns
from mpiapp.earth.geometry import distance_km
from mpiapp.geodesy import cleaning
from mpiapp.geodesy.settings import CleaningSettings, GeodesySettings
from mpiapp.io import gnss
from mpiapp.io.events import read_events
from mpiapp.io.stations import read_station_table
from mpiapp.io.text import find_files
from mpiapp.store.checkpoints import digest, file_stamp
from mpiapp.workflow.job import Job

_USUAL_SCATTER_MM = (0.05, 30.0)
_ODD_RATIO = 20


@dataclass(frozen=True)
class Record:
    """Cleaned positions of the sites, on one axis of days."""

    stations: pd.DataFrame
    first_day: int
    """Days since 1970."""
    mm: Floats
    """[station, east north, day]; NaN in gaps."""
    notes: list[str]


def load_record(job: Job, settings: GeodesySettings) -> Record:
    """Return the cleaned record on every rank. Collective."""
    positions = settings.positions
    if positions is None:
        return job.ranks.on_root(lambda: _sites_alone(settings))
    if not job.subject.data.waveforms:
        span = {
            "start": settings.start or job.subject.data.start,
            "end": settings.end or job.subject.data.end,
        }
        settings = settings.model_copy(update=span)
    files = job.ranks.on_root(lambda: find_files(positions, "geodesy.positions"))
    parts = job.work.map(
        "geodesy/read", files, _read, key=lambda path: (path, file_stamp(path)), name=digest
    )
    return job.ranks.on_root(lambda: _assemble(files, parts, settings))


def _read(path: Path) -> Arrays:
    try:
        found = gnss.read_positions(path)
    except InputError as error:
        return {"problem": np.array(str(error))}
    return {
        "station": np.array([series.station for series in found]),
        "place": np.array([(series.latitude, series.longitude) for series in found]),
        "frame": np.array(found[0].frame),
        "zero_m": found[0].zero_m,
        "ends": np.cumsum([series.day.size for series in found])[:-1],
        "day": np.concatenate([series.day for series in found]),
        "mm": np.hstack([series.mm for series in found]),
    }


def _unpack(part: Arrays) -> list[gnss.Series]:
    days, mm = (np.split(part[name], part["ends"], axis=-1) for name in ("day", "mm"))
    return [
        gnss.Series(str(name), place[0], place[1], day, own, str(part["frame"]), part["zero_m"])
        for name, place, day, own in zip(part["station"], part["place"], days, mm, strict=True)
    ]


def _assemble(files: list[Path], parts: list[Arrays], settings: GeodesySettings) -> Record:
    lists = (settings.stations, settings.cleaning.steps, settings.cleaning.earthquakes)
    read = [(path, part) for path, part in zip(files, parts, strict=True) if path not in lists]
    notes = [f"skipped {part['problem']}" for _, part in read if "problem" in part]
    found = [(path.name, s) for path, part in read if "day" in part for s in _unpack(part)]
    if not found:
        raise InputError("; ".join(["geodesy.positions: no file is readable", *notes[:3]]))
    series, twice = gnss.join_series(found)
    notes += twice
    if stepped := [one.station for one in series if one.joins]:
        notes.append(
            "files that do not say where their positions count from are joined with a step: "
            f"{listing(stepped)}; one file a station needs none"
        )
    series = _placed(_wanted(series, settings.cleaning), settings.stations, notes)
    first = min(one.day[0] for one in series)
    stop = max(one.day[-1] for one in series) + 1
    first = max(first, instant_ns(settings.start) // DAY_NS) if settings.start else first
    stop = min(stop, -(-instant_ns(settings.end) // DAY_NS)) if settings.end else stop
    if stop <= first:
        raise InputError("geodesy.positions: no position lies between start and end")
    stations = pd.DataFrame(
        [(one.station, one.latitude, one.longitude) for one in series],
        columns=["station", "latitude", "longitude"],
    )
    mm = _cleaned(series, stations, int(first), int(stop - first), settings.cleaning, notes)
    days = np.isfinite(mm[:, 0]).sum(axis=1)
    scatter_mm = cleaning.daily_scatter_mm(mm).max(axis=1)
    usable = days > settings.template_days * settings.min_coverage
    notes += [f"{name}: too few days; left out" for name in stations["station"][~usable]]
    if not usable.any():
        raise InputError("geodesy.positions: no station has the days of one template")
    typical_mm = np.median(scatter_mm[usable])
    if not _USUAL_SCATTER_MM[0] < typical_mm < _USUAL_SCATTER_MM[1]:
        notes.append(f"positions scatter by {typical_mm:.2g} mm a day: is their unit right?")
    else:
        odd = usable & (
            (scatter_mm < typical_mm / _ODD_RATIO) | (scatter_mm > typical_mm * _ODD_RATIO)
        )
        notes += [
            f"{name}: scatters by {scatter:.2g} mm a day, unlike the rest: wrong unit? Left out"
            for name, scatter in zip(stations["station"][odd], scatter_mm[odd], strict=True)
        ]
        usable &= ~odd
    stations, mm = _one_per_site(stations[usable], mm[usable], settings.cleaning, notes)
    if settings.cleaning.common_mode:
        mm = cleaning.without_common_mode(mm, settings.min_stations)
    return Record(stations, int(first), mm, notes)


def _wanted(series: list[gnss.Series], settings: CleaningSettings) -> list[gnss.Series]:
    kept = [one for one in series if not _is_excluded(one.station, settings)]
    if not kept:
        raise InputError("geodesy.cleaning.exclude_stations leaves no station")
    return kept


def _is_excluded(station: str, settings: CleaningSettings) -> bool:
    return any(fnmatchcase(station.upper(), each.upper()) for each in settings.exclude_stations)


def _placed(series: list[gnss.Series], path: Path | None, notes: list[str]) -> list[gnss.Series]:
    """Give each series the position in the station table, which overrides that in its file."""
    listed = {}
    if path:
        table = read_station_table(path)
        listed = {row.station.upper(): (row.latitude, row.longitude) for row in table.itertuples()}
    placed = []
    for one in series:
        latitude, longitude = listed.get(one.station.upper(), (one.latitude, one.longitude))
        if np.isfinite(latitude + longitude):
            placed.append(replace(one, latitude=latitude, longitude=longitude))
        else:
            notes.append(f"{one.station}: no latitude and longitude; left out")
    if not placed:
        names = listing(one.station for one in series)
        have = f"{path} lists {listing(listed)}" if path else "set geodesy.stations"
        raise InputError(f"geodesy.positions: no latitude and longitude for {names}; {have}")
    return placed


def _cleaned(
    series: list[gnss.Series],
    stations: pd.DataFrame,
    first_day: int,
    days: int,
    settings: CleaningSettings,
    notes: list[str],
) -> Floats:
    steps = _steps(stations, settings, notes)
    periods = [
        [instant_ns(time) // DAY_NS - first_day for time in period] for period in settings.exclude
    ]
    mm = np.full((len(series), 2, days), np.nan)
    for row, one in enumerate(series):
        day = one.day - first_day
        used = (day >= 0) & (day < days)
        for start, end in periods:
            used &= (day < start) | (day > end)
        mm[row][:, day[used]] = one.mm[:, used]
        own = steps[steps["station"].isin(["", one.station.upper()])]
        large = np.unique(own["day"][own["magnitude"] >= settings.afterslip_magnitude])
        joins = [day - first_day for day in one.joins]
        mm[row] = cleaning.clean(
            mm[row],
            # Whatever an excluded period held has moved the station.
            [*(own["day"] - first_day), *(start for start, _ in periods), *joins],
            [(start - first_day, tau) for start in large for tau in settings.afterslip_days],
            settings.seasons,
            settings.outlier_deviations,
        )
    return mm


def _steps(stations: pd.DataFrame, settings: CleaningSettings, notes: list[str]) -> pd.DataFrame:
    """Return station (upper case, or "" for all), day and magnitude of every listed step."""
    names = stations["station"].str.upper()
    rows: list[tuple[str, int, float]] = []
    if settings.steps:
        listed = gnss.read_steps(settings.steps)
        listed["station"] = listed["station"].astype(str).str.upper()
        rows += listed[listed["station"].isin(["", *names])].itertuples(index=False, name=None)
        if len(listed) and not rows:
            notes.append(f"{settings.steps.name}: no step is at one of the stations")
    if settings.earthquakes:
        quakes = read_events(settings.earthquakes)
        magnitude, day = quakes["magnitude"].to_numpy(), to_ns(quakes["time"]) // DAY_NS
        if np.isnan(magnitude).any():
            raise InputError(f"{settings.earthquakes}: each earthquake needs a magnitude")
        for name, *place in zip(names, stations["latitude"], stations["longitude"], strict=True):
            km = distance_km(place[0], place[1], quakes["latitude"], quakes["longitude"])
            felt = np.flatnonzero(km <= cleaning.step_radius_km(magnitude))
            rows += [(name, day[k], magnitude[k]) for k in felt]
    return pd.DataFrame(rows, columns=["station", "day", "magnitude"])


def _one_per_site(
    stations: pd.DataFrame, mm: Floats, settings: CleaningSettings, notes: list[str]
) -> tuple[pd.DataFrame, Floats]:
    place = stations["latitude"].to_numpy(), stations["longitude"].to_numpy()
    sites = cleaning.group_sites(*place, np.isfinite(mm[:, 0]).sum(axis=1), settings.same_site_km)
    for main, *twins in sites:
        for twin in twins:
            mm[main] = cleaning.fill_from_twin(mm[main], mm[twin])
        if twins:
            names = ", ".join(stations["station"].iloc[[main, *twins]])
            notes.append(f"{names} stand within {settings.same_site_km:g} km: counted as one site")
    rows = [site[0] for site in sites]
    return stations.iloc[rows].reset_index(drop=True), mm[rows]


def _sites_alone(settings: GeodesySettings) -> Record:
    assert settings.stations
    table = read_station_table(settings.stations)[["station", "latitude", "longitude"]]
    table = table[[not _is_excluded(name, settings.cleaning) for name in table["station"]]]
    if table.empty:
        raise InputError(f"{settings.stations}: no station is left")
    notes: list[str] = []
    stations, mm = _one_per_site(table, np.zeros((len(table), 2, 0)), settings.cleaning, notes)
    return Record(stations, 0, mm, notes)
