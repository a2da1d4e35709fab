"""Read what [source] names, or take it from the run."""

from fnmatch import filter as matching

import numpy as np

from mpiapp.base.arrays import Floats
from mpiapp.base.errors import InputError
from mpiapp.base.messages import listing
from mpiapp.earth.geometry import PLACE
from mpiapp.io.events import read_events
from mpiapp.io.lfe_catalog import LfeCatalog, load_lfe_catalog
from mpiapp.io.network import Network
from mpiapp.io.station_terms import STATION, value_by_station
from mpiapp.io.tables import Column, read_table, refuse_rows
from mpiapp.io.traces import COMPONENTS
from mpiapp.source.settings import SourceSettings
from mpiapp.workflow.job import Earlier

_LARGEST_KAPPA_S = 0.5


def load_catalog(earlier: Earlier, settings: SourceSettings) -> LfeCatalog:
    """Return the catalog, on the root. Each origin of source.events is a family of its own."""
    if not settings.events:
        catalog = load_lfe_catalog(settings.detections, settings.families, earlier.table, "source")
        unknown = catalog.families[PLACE].isna().any(axis=1)
        if len(unknown) and unknown.all() and (path := settings.families or settings.detections):
            raise InputError(
                f"{path}: no family has latitude, longitude and depth_km, and a moment needs them; "
                "give them in source.families"
            )
        return catalog
    events = read_events(settings.events).rename(columns={"event": "family"})
    events = events.sort_values("time", kind="stable", ignore_index=True)
    detections = events[["time", "family"]].assign(correlation=np.nan)
    return LfeCatalog(detections, events, np.arange(len(events)), [])


def given_kappas(network: Network, settings: SourceSettings) -> Floats | None:
    """Return each station's kappa beyond source.kappa_s; None if the user gives neither."""
    if not settings.sites:
        return np.zeros(len(network.stations)) if "kappa_s" in settings.model_fields_set else None
    table = read_table(settings.sites, [STATION, Column("kappa_s", aliases=("kappa", "kappa0"))])
    refuse_rows(table["kappa_s"].abs() > _LARGEST_KAPPA_S, settings.sites, "is kappa in seconds?")
    kappas_s = value_by_station(table, "kappa_s", network.stations, settings.sites)
    return np.nan_to_num(kappas_s - settings.kappa_s)


def channel_names(network: Network) -> list[str]:
    """Return NET.STA.LOC.component for each channel number."""
    return [f"{station}.{letter}" for station in network.stations["id"] for letter in COMPONENTS]


def require_usable(network: Network, settings: SourceSettings) -> None:
    """Refuse waveforms and settings that cannot give a moment in N m."""
    if not network.in_m_s and settings.gain_counts_per_m_s is None:
        raise InputError(
            "[source] needs ground velocity in m/s, and the waveforms are in counts: give "
            "StationXML with responses in data.stations and leave data.remove_response on, or set "
            "source.gain_counts_per_m_s (1 if the files already hold m/s)"
        )
    if network.in_m_s and settings.gain_counts_per_m_s is not None:
        raise InputError("source.gain_counts_per_m_s: the stations have responses; remove this key")
    network.require_rate(settings.band_hz, "source.band_hz")
    names = channel_names(network)
    for pattern in settings.min_amplitude_m_s:
        if not matching(names, pattern):
            raise InputError(
                f"source.min_amplitude_m_s: {pattern!r} matches none of {listing(names)}"
            )


def assumptions(settings: SourceSettings) -> list[str]:
    """Return a note on the defaults that hold in Guerrero only."""
    unset = [f"source.{k}" for k in ("mechanism_deg", "q0") if k not in settings.model_fields_set]
    return [f"not set, so taken as in Guerrero: {', '.join(unset)}"] if unset else []
