"""Join an archive's index with station metadata, and say what does not fit."""

from collections import defaultdict
from fnmatch import fnmatchcase

import numpy as np
import pandas as pd

from mpiapp.base.errors import InputError
from mpiapp.base.messages import listing
from mpiapp.base.settings import DataSettings
from mpiapp.base.times import DAY_NS, instant_ns, iso
from mpiapp.earth.geometry import wrap_longitude
from mpiapp.io import noise, quality, sites
from mpiapp.io.archive import CODES, touching
from mpiapp.io.epochs import epoch_at, plan_for, steady_spans
from mpiapp.io.network import Network
from mpiapp.io.remarks import MOST_NAMES
from mpiapp.io.responses import NEVER_NS, Epochs
from mpiapp.io.stations import ANY, read_stations, stations_from_sac

MAX_DAYS = 36_600

# SEED's letters for seismometers, the most sensitive first; X is a synthetic.
_INSTRUMENTS = "HLPXN"
_BANDS = "HBCFESDGMLV"


def match_stations(
    index: pd.DataFrame, problems: list[str], data: DataSettings, key: str = "data.waveforms"
) -> Network:
    """Return the network of the traces in `index`, which came from the config key `key`."""
    problems = list(problems)
    index = _select_channels(index, problems, data, key)
    sac = stations_from_sac(index)
    metadata = read_stations(data.stations) if data.stations else sac
    if not (metadata.sites or sac.sites):
        given = f"{data.stations} gives no position" if data.stations else "is missing"
        raise InputError(f"data.stations {given}, and the waveforms have no SAC coordinates")
    metadata.sites = metadata.sites or sac.sites
    stations, unplaced = sites.place_stations(index, metadata, _study_span(index, data), problems)
    if stations.empty:
        listed = [".".join(code for code in site[:2] if code != ANY) for site in metadata.sites]
        raise InputError(
            f"data.stations: no station in {data.stations} has data. It lists {listing(listed)}; "
            f"the waveforms hold {listing(unplaced)}"
        )
    if unplaced:
        problems.append(f"skipped, with data but no position: {listing(unplaced, MOST_NAMES)}")
    stations["longitude"] = wrap_longitude(stations["longitude"])
    hosts = stations[CODES[:3]].assign(site=sites.join_split_sensors(stations, index, problems))
    index = index.merge(hosts, on=CODES[:3])
    channels = set(index[CODES].drop_duplicates().itertuples(index=False, name=None))
    epochs = sites.epochs_of(channels, metadata, sac, problems)
    index = _with_components(index, epochs, problems)
    used, index["site"] = np.unique(index["site"], return_inverse=True)
    stations = stations.loc[used].reset_index(drop=True)
    span = _study_span(index, data)
    studied = touching(index, *span)
    if data.remove_response:
        epochs = quality.vet_responses(epochs, studied, problems)
    in_m_s = data.remove_response and _has_responses(studied, epochs, problems)
    daily = quality.daily_noise(studied, epochs if in_m_s else None, problems)
    index = index.drop(columns=noise.COLUMNS)
    network = Network(stations, index, epochs, in_m_s, data.flat_s, *span, problems, daily)
    shared = [" = ".join(ids) for _, ids in stations["id"].groupby(network.places) if len(ids) > 1]
    if shared:
        problems.append(f"at one place, and so counted as one station: {listing(shared)}")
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


def _with_components(index: pd.DataFrame, epochs: Epochs, problems: list[str]) -> pd.DataFrame:
    """Add `component`, and `feeds_vertical` for oblique sensors; drop what cannot be oriented."""
    component, feeds = np.full(len(index), -1), np.zeros(len(index), bool)
    findings = defaultdict(list)
    starts_ns, ends_ns = index["start_ns"].to_numpy(), index["end_ns"].to_numpy()
    sensors = defaultdict(dict)  # type: ignore[var-annotated]
    for (site, sensor, *codes), rows in index.groupby(["site", "sensor", *CODES]).indices.items():
        sensors[site, sensor][tuple(codes)] = rows
    for channels in sensors.values():
        every = np.concatenate(list(channels.values()))
        for span in steady_spans(epochs, channels, starts_ns[every].min(), ends_ns[every].max()):
            present = {
                codes: inside
                for codes, rows in channels.items()
                if (inside := rows[(starts_ns[rows] < span[1]) & (ends_ns[rows] > span[0])]).size
            }
            made = plan_for({codes: epoch_at(epochs, codes, *span) for codes in present})
            for codes, rows in present.items():
                letter = codes[3][-1].upper()
                if letter in made.components:
                    component[rows] = made.components[letter]
                feeds[rows] |= any(
                    letter in dict(r.weights) for r in made.recipes if not r.component
                )
                for _, text in (remark for remark in made.remarks if remark[0] == letter):
                    findings[text].append(".".join(codes))
    problems += [f"{text}: {listing(names, MOST_NAMES)}" for text, names in findings.items()]
    if (component < 0).all():
        raise InputError(f"data.stations: no channel can be oriented. {listing(problems[-3:])}")
    return index.assign(component=component, feeds_vertical=feeds)[component >= 0].reset_index(
        drop=True
    )


def _has_responses(index: pd.DataFrame, epochs: Epochs, problems: list[str]) -> bool:
    """Return whether any of the data have a usable response, and name the channels with none."""
    spans = index.groupby(CODES).agg({"start_ns": "min", "end_ns": "max"})
    lacking, dated = [], []
    for codes, start_ns, end_ns in spans.itertuples():
        usable = [epoch for epoch in epochs.get(codes, []) if epoch.response_key]
        if not any(e.start_ns < end_ns and e.end_ns > start_ns for e in usable):
            lacking.append(".".join(codes))
            dated += lacking[-1:] if usable else []
    if dated:
        problems.append(f"the dates of the responses miss the data of {listing(dated, MOST_NAMES)}")
    if 0 < len(lacking) < len(spans):
        problems.append(f"skipped, with no usable response: {listing(lacking, MOST_NAMES)}")
    elif lacking and (dated or any(e.fault for spans in epochs.values() for e in spans)):
        problems.append("no response is usable: amplitudes stay in counts, and give no magnitude")
    return len(lacking) < len(spans)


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
        lambda code: bool(code) and (len(code) < 3 or code[1].upper() in _INSTRUMENTS)
    )
    if (wanted & ~seismic).any():
        problems.append(
            f"skipped, not ground motion: {listing(names[wanted & ~seismic], MOST_NAMES)}"
        )
    if not (wanted & seismic).any():
        raise InputError(f"data.channels: no seismic channel is selected among {listing(names)}")
    channels = channels[wanted & seismic]
    sensors = sorted(
        {code[:-1] for code in channels["channel"]},
        key=lambda code: (_INSTRUMENTS.find(code[1:2]), _BANDS.find(code[:1]) % 99, code),
    )
    channels = channels.assign(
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
