"""Give the data their positions and epochs, whatever codes the metadata know them by."""

from collections import defaultdict
from dataclasses import replace

import numpy as np
import pandas as pd

from mpiapp.base.arrays import Floats, Ints
from mpiapp.base.messages import listing
from mpiapp.base.times import iso
from mpiapp.earth.geometry import PLACE, distance_km
from mpiapp.io.archive import CODES
from mpiapp.io.inventories import ANY, SITE_FIELDS, Metadata
from mpiapp.io.remarks import MOST_NAMES
from mpiapp.io.responses import Epochs

_MOVED_KM = 0.05
_SAME_CODE_KM, _SAME_PLACE_KM, _SAME_POINT_KM = 0.5, 0.03, 0.001
_APERTURE_SHARE = 0.01


def place_stations(
    index: pd.DataFrame, metadata: Metadata, span_ns: tuple[int, int], problems: list[str]
) -> tuple[pd.DataFrame, list[str]]:
    """Return id, codes and place of each station, by the epoch that holds most of its data.

    Also returns the ids that have no position.
    """
    known = defaultdict(list)
    for site in metadata.sites:
        known[site[:3]].append(site)
    by_station = defaultdict(list)
    for codes in known:
        by_station[codes[1]].append(codes)
    rows, unplaced = [], []
    for codes, traces in index.groupby(CODES[:3]):
        network, station, location = codes
        spellings = [(n, station, c) for n in (network, ANY) for c in (location, ANY)]
        spellings += [(ANY, ".".join(codes), ANY), (ANY, f"{network}.{station}", ANY)]
        # Old files often have no network code, and metadata another location code.
        spellings += [
            other for other in by_station[station] if network in ("", other[0]) or other[0] == ANY
        ]
        options = [pd.DataFrame(known[s], columns=SITE_FIELDS) for s in spellings if s in known]
        if options:
            place = _position(options, traces, span_ns, ".".join(codes), problems)
            rows.append((".".join(codes), *codes, *place))
        else:
            unplaced.append(".".join(codes))
    return pd.DataFrame(rows, columns=["id", *CODES[:3], *PLACE]), unplaced


def _position(
    options: list[pd.DataFrame],
    traces: pd.DataFrame,
    span_ns: tuple[int, int],
    name: str,
    problems: list[str],
) -> tuple[float, ...]:
    starts_ns, ends_ns = (traces[end].clip(*span_ns).to_numpy() for end in ("start_ns", "end_ns"))
    for sites in options:
        recorded = sites["channel"].isin([ANY, *traces["channel"].unique()])
        sites = sites[recorded] if recorded.any() else sites
        held_s = np.array(
            [
                (np.clip(ends_ns, *span) - np.clip(starts_ns, *span)).sum(dtype=float) * 1e-9
                for span in zip(sites["start_ns"], sites["end_ns"], strict=True)
            ]
        )
        if held_s.any():
            break
    else:
        sites = options[0]
        away_ns = np.maximum(sites["start_ns"] - ends_ns.max(), starts_ns.min() - sites["end_ns"])
        nearest = sites.loc[away_ns[::-1].idxmin()]
        if _apart_km(sites, nearest).max() > _MOVED_KM and (ends_ns > starts_ns).any():
            problems.append(f"{name}: no epoch holds its data; placed by the nearest in time")
        return tuple(nearest[PLACE])
    # A file runs a few seconds past the end of an epoch as a rule.
    sites = sites.assign(held_s=held_s)[held_s >= min(60, held_s.max())]
    by_place = sites.groupby([*PLACE, "channel"])["held_s"].transform("sum")
    best = sites.loc[by_place.round()[::-1].idxmax()]
    apart_km = _apart_km(sites, best) * (sites["channel"] == best["channel"])
    if apart_km.max() > _MOVED_KM:
        moved_ns = max(sites["start_ns"][apart_km.idxmax()], best["start_ns"])
        problems.append(
            f"{name}: moved by {apart_km.max():.2f} km on {iso(moved_ns)[:10]}, with data on both "
            f"sides; all are placed at {best['latitude']:.4f}, {best['longitude']:.4f}. Study "
            "each side alone with data.start and data.end"
        )
    return tuple(best[PLACE])


def _apart_km(sites: pd.DataFrame, one: pd.Series) -> pd.Series:
    across_km = distance_km(
        sites["latitude"], sites["longitude"], one["latitude"], one["longitude"]
    )
    return np.hypot(across_km, sites["depth_km"] - one["depth_km"])


def epochs_of(
    channels: set[tuple[str, ...]], metadata: Metadata, sac: Metadata, problems: list[str]
) -> Epochs:
    """Return the epochs of the channels that have data. SAC headers fill in directions."""
    unclaimed, wanting = defaultdict(list), defaultdict(list)
    for codes in sorted(metadata.epochs.keys() - channels):
        unclaimed[codes[1], codes[3]].append(codes)
    for codes in sorted(channels - metadata.epochs.keys()):
        wanting[codes[1], codes[3]].append(codes)
    found = {codes: list(metadata.epochs[codes]) for codes in channels & metadata.epochs.keys()}
    borrowed, doubtful = [], []
    for key, takers in wanting.items():
        for codes in takers:
            offers = [o for o in unclaimed[key] if o[0] in (codes[0], ANY, "") or not codes[0]]
            exact = [other for other in offers if other[2] == codes[2]]
            rivals = [other for other in takers if other[0] == codes[0]]
            if len(exact) == 1 or len(offers) == len(rivals) == 1:
                source = (exact or offers)[0]
                found[codes] = list(metadata.epochs[source])
                if source[0] != ANY or source[2] != codes[2]:
                    borrowed.append(f"{'.'.join(codes)} as {'.'.join(source)}")
            elif offers:
                doubtful.append((codes, offers))
    if borrowed:
        problems.append(
            f"response and direction taken from other codes: {listing(borrowed, MOST_NAMES)}"
        )
    has_responses = [codes for codes, spans in metadata.epochs.items() if spans[0].response_key]
    if has_responses and not found:
        doubtful = [(codes, has_responses) for codes in sorted(channels)]
    if doubtful:
        problems.append(
            "responses and directions go unused, as the codes do not match: the waveforms hold "
            f"{listing('.'.join(codes) for codes, _ in doubtful)}, and data.stations lists "
            f"{listing('.'.join(codes) for _, offers in doubtful for codes in offers)}"
        )
    for codes, headers in sac.epochs.items():
        if codes not in found:
            found[codes] = list(headers)
        elif len(headers) == 1:
            angles = {"azimuth_deg": headers[0].azimuth_deg, "dip_deg": headers[0].dip_deg}
            found[codes] = [
                replace(e, **angles) if e.azimuth_deg is None and e.dip_deg is None else e  # type: ignore[arg-type]
                for e in found[codes]
            ]
    return {codes: found[codes] for codes in sorted(found)}


def join_split_sensors(
    stations: pd.DataFrame, index: pd.DataFrame, problems: list[str]
) -> pd.Series:
    """Return for each row of `stations` the row that stands for it.

    Some networks give each component of a sensor its own location code.
    """
    channels = index.groupby(CODES[:3])["channel"].agg(lambda codes: frozenset(codes))
    hosts = pd.Series(stations.index, stations.index)
    for _, rows in stations.groupby(CODES[:2]):
        held: dict[int, frozenset[str]] = {}
        for row, site in rows.iterrows() if len(rows) > 1 else ():
            own = channels[tuple(site[CODES[:3]])]
            near = _apart_km(rows, site) <= _SAME_PLACE_KM
            fitting = (k for k, codes in held.items() if near[k] and _complement(codes, own))
            hosts[row] = next(fitting, row)
            held[hosts[row]] = held.get(hosts[row], frozenset()) | own
    joined = [" + ".join(ids) for _, ids in stations["id"].groupby(hosts) if len(ids) > 1]
    if joined:
        problems.append(f"components of one sensor, joined under the first name: {listing(joined)}")
    return hosts


def _complement(first: frozenset[str], second: frozenset[str]) -> bool:
    sensors = [{code[:-1] for code in codes} for codes in (first, second)]
    letters = {code[-1] for code in first | second}
    return not first & second and sensors[0] == sensors[1] and len(letters) <= 3


def aperture_km(stations: pd.DataFrame) -> float:
    """Return about the largest distance between two stations."""
    latitude, longitude = stations["latitude"].to_numpy(), stations["longitude"].to_numpy()
    end = distance_km(latitude[0], longitude[0], latitude, longitude).argmax()
    return float(distance_km(latitude[end], longitude[end], latitude, longitude).max())


def places_of(stations: pd.DataFrame) -> Ints:
    """Return for each station the first one at its place: sensors there are one witness."""
    latitude, longitude = stations["latitude"].to_numpy(), stations["longitude"].to_numpy()
    codes, places = stations["station"].to_numpy(), np.arange(len(stations))
    # In a small array, a few metres make another place.
    most_km = max(_SAME_POINT_KM, _APERTURE_SHARE * aperture_km(stations))
    for row in range(1, places.size):
        apart_km: Floats = distance_km(
            latitude[row], longitude[row], latitude[:row], longitude[:row]
        )
        limit_km = np.minimum(
            most_km, np.where(codes[:row] == codes[row], _SAME_CODE_KM, _SAME_PLACE_KM)
        )
        near = np.flatnonzero((apart_km <= limit_km) & (places[:row] == np.arange(row)))
        places[row] = near[0] if near.size else row
    return places
