"""Join an archive's index with station metadata, and say what does not fit."""

from fnmatch import fnmatchcase

import pandas as pd

from mpiapp.base.errors import InputError
from mpiapp.base.messages import listing
from mpiapp.base.settings import DataSettings
from mpiapp.base.times import DAY_NS, instant_ns, iso
from mpiapp.earth.geometry import wrap_longitude
from mpiapp.io.archive import CODES, touching
from mpiapp.io.network import Network
from mpiapp.io.stations import ANY, NEVER_NS, read_stations, stations_from_sac

MAX_DAYS = 36_600

_COMPONENT = {"Z": 0, "U": 0, "3": 0, "N": 1, "1": 1, "Y": 1, "E": 2, "2": 2, "X": 2}
# SEED's letters for seismometers, the most sensitive first; X is a synthetic.
_INSTRUMENTS = "HLPXN"
_BANDS = "HBCFESDGMLV"


def match_stations(
    index: pd.DataFrame, problems: list[str], data: DataSettings, key: str = "data.waveforms"
) -> Network:
    """Return the network of the traces in `index`, which came from the config key `key`."""
    problems = list(problems)
    index = _select_channels(index, problems, data, key)
    sites, epochs = read_stations(data.stations) if data.stations else stations_from_sac(index)
    positions = {tuple(row[:3]): tuple(row[3:]) for row in sites.itertuples(index=False)}
    rows, unplaced = [], []
    for codes in sorted(set(index[CODES[:3]].itertuples(index=False, name=None))):
        network, station, location = codes
        spellings = [(n, station, c) for n in (network, ANY) for c in (location, ANY)]
        spellings += [(ANY, ".".join(codes), ANY), (ANY, f"{network}.{station}", ANY)]
        # Old files often have no network code, and metadata another location code.
        spellings += [
            known for known in positions if known[1] == station and network in ("", known[0])
        ]
        if place := next((positions[s] for s in spellings if s in positions), None):
            rows.append((".".join(codes), *codes, *place))
        else:
            unplaced.append(".".join(codes))
    if not rows:
        listed = [".".join(code for code in codes[:2] if code != ANY) for codes in positions]
        raise InputError(
            f"data.stations: no station in {data.stations} has data. It lists {listing(listed)}; "
            f"the waveforms hold {listing(unplaced)}"
        )
    if unplaced:
        problems.append(f"skipped, with data but no position: {listing(unplaced)}")
    stations = pd.DataFrame(rows, columns=["id", *sites.columns])
    stations["longitude"] = wrap_longitude(stations["longitude"])
    index = index.merge(stations[CODES[:3]].reset_index(names="site"), on=CODES[:3])
    channels = set(index[CODES].itertuples(index=False, name=None))
    epochs = {codes: spans for codes, spans in epochs.items() if codes in channels}
    unoriented = [
        ".".join(codes)
        for codes in sorted(channels)
        if codes[3][-1] in "12" and all(e.azimuth_deg is None for e in epochs.get(codes, []))
    ]
    if unoriented:
        problems.append(f"no azimuth, so used unrotated as north and east: {listing(unoriented)}")
    in_m_s = data.remove_response and any(
        e.response_key for spans in epochs.values() for e in spans
    )
    span = _study_span(index, data)
    network = Network(stations, index, epochs, in_m_s, data.flat_s, *span, problems)
    days = network.days()
    have = {day.start_ns // DAY_NS for day in days}
    missing = [iso(day * DAY_NS)[:10] for day in range(min(have), max(have)) if day not in have]
    # An archive of event files is not expected to cover its days.
    by_event = (
        len(missing) > len(days) and (index["end_ns"] - index["start_ns"]).max() < DAY_NS / 24
    )
    if missing and not by_event:
        problems.append(f"no data on {listing(missing)}")
    return network


def _select_channels(
    index: pd.DataFrame, problems: list[str], data: DataSettings, key: str
) -> pd.DataFrame:
    if index.empty:
        raise InputError(f"{key}: no readable waveform. {listing(problems, 3)}")
    channels = index[CODES].drop_duplicates()
    names = channels.agg(".".join, axis=1)

    def matches(patterns: tuple[str, ...]) -> pd.Series:
        return names.map(
            lambda name: any(
                fnmatchcase(name, p) or fnmatchcase(name.rsplit(".")[-1], p) for p in patterns
            )
        )

    wanted = matches(data.channels) & ~matches(data.exclude_channels)
    seismic = channels["channel"].map(
        lambda code: code[-1:] in _COMPONENT and (len(code) < 3 or code[1] in _INSTRUMENTS)
    )
    if (wanted & ~seismic).any():
        problems.append(f"skipped, not ground motion: {listing(names[wanted & ~seismic])}")
    if not (wanted & seismic).any():
        raise InputError(f"data.channels: no seismic channel is selected among {listing(names)}")
    channels = channels[wanted & seismic]
    sensors = sorted(
        {code[:-1] for code in channels["channel"]},
        key=lambda code: (_INSTRUMENTS.find(code[1:2]), _BANDS.find(code[:1]) % 99, code),
    )
    channels = channels.assign(
        component=[_COMPONENT[code[-1]] for code in channels["channel"]],
        sensor=[sensors.index(code[:-1]) for code in channels["channel"]],
    )
    return index.merge(channels, on=CODES)


def _study_span(index: pd.DataFrame, data: DataSettings) -> tuple[int, int]:
    start_ns = instant_ns(data.start) if data.start else -NEVER_NS
    end_ns = instant_ns(data.end) if data.end else NEVER_NS
    inside = touching(index, start_ns, end_ns)
    if inside.empty:
        raise InputError(
            "data.start, data.end: no data between them; the archive runs from "
            f"{iso(index['start_ns'].min())} to {iso(index['end_ns'].max())}"
        )
    start_ns = max(start_ns, int(inside["start_ns"].min()))
    end_ns = min(end_ns, int(inside["end_ns"].max()))
    if (days := (end_ns - start_ns) // DAY_NS) > MAX_DAYS:
        raise InputError(
            f"data.waveforms: {iso(start_ns)} to {iso(end_ns)} is {days:,} days, beyond the limit "
            f"of {MAX_DAYS:,}: a clock is wrong, so set data.start and data.end"
        )
    return start_ns, end_ns
