"""Fetch waveforms and responses from an FDSN service into an SDS archive."""

import io
import logging
import time
import warnings
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import obspy
from obspy.clients.fdsn import Client, header

from mpiapp.base.errors import InputError
from mpiapp.base.settings import DataSettings, DownloadSettings
from mpiapp.base.times import DAY_NS, instant_ns
from mpiapp.io.archive import OBSPY_LOCK, trace_codes
from mpiapp.io.matching import MAX_DAYS
from mpiapp.parallel.progress import progress
from mpiapp.store.atomic import atomic_path, write_text

log = logging.getLogger(__name__)
T = TypeVar("T")

_REFUSALS = (
    header.FDSNBadRequestException,
    header.FDSNUnauthorizedException,
    header.FDSNForbiddenException,
)
_GIVE_UP_AFTER_FAILURES = 20
_LONGEST_WAIT_S = 120


class ServiceError(Exception):
    """A request failed on its last try."""


@dataclass(frozen=True)
class ChannelDay:
    """What one request asks for, and one file of the archive holds."""

    codes: tuple[str, str, str, str]
    start_ns: int

    def path(self, root: Path) -> Path:
        """Return its place in an SDS archive."""
        day, (network, station, _, channel) = obspy.UTCDateTime(ns=self.start_ns), self.codes
        name = f"{'.'.join(self.codes)}.D.{day.year}.{day.julday:03d}"
        return root / str(day.year) / network / station / f"{channel}.D" / name

    def empty_mark(self, root: Path) -> Path:
        """Return the hidden file that records that the service has no data for it."""
        return self.path(root).with_name(f".{self.path(root).name}.empty")


def download(
    data: DataSettings, settings: DownloadSettings, ask_again: bool = False
) -> Counter[str]:
    """Fetch what the archive lacks, and count the channel days by what became of them.

    `ask_again` repeats the requests that found no data before.
    """
    if not (data.waveforms and data.stations and data.start and data.end):
        raise InputError("download needs data.waveforms, data.stations, data.start and data.end")
    root, span_ns = data.waveforms, (instant_ns(data.start), instant_ns(data.end))
    if (
        data.stations.suffix != ".xml"
        or root.is_file()
        or any(mark in f"{root}{data.stations}" for mark in "*?")
    ):
        raise InputError(
            "download needs a folder as data.waveforms and an .xml file as data.stations"
        )
    if (days := (span_ns[1] - span_ns[0]) // DAY_NS) > MAX_DAYS:
        raise InputError(
            f"data.start to data.end is {days:,} days, beyond the limit of {MAX_DAYS:,}"
        )
    try:
        client = Client(settings.service, timeout=settings.timeout_s, _discover_services=False)
    except ValueError as error:
        raise InputError(f"download.service: {error}") from None
    wanted = _channel_days(_update_stations(client, settings, data.stations, span_ns), *span_ns)
    counts: Counter[str] = Counter()
    failures_in_a_row = 0

    def fetch(item: ChannelDay) -> str:
        nonlocal failures_in_a_row
        if item.path(root).exists():
            return "already there"
        if item.empty_mark(root).exists() and not ask_again:
            return "without data"
        if failures_in_a_row >= _GIVE_UP_AFTER_FAILURES:
            return "failed"
        try:
            records = _with_retries(settings, lambda: _request_day(client, item))
        except ServiceError as error:
            log.warning("%s: %s", item.path(root).name, error)
            failures_in_a_row += 1
            return "failed"
        failures_in_a_row = 0
        if not records:
            write_text(item.empty_mark(root), "")
            return "without data"
        with atomic_path(item.path(root)) as partial:
            partial.write_bytes(records)
        return "fetched"

    with (
        progress("download", len(wanted), shown=True) as advance,
        ThreadPoolExecutor(settings.connections) as pool,
    ):
        for result in pool.map(fetch, wanted):
            counts[result] += 1
            advance()
    return counts


def _with_retries(settings: DownloadSettings, request: Callable[[], T]) -> T | None:
    """Return the reply, or None if the service has no such data."""
    for attempt in range(settings.retries + 1):
        if attempt:
            time.sleep(min(_LONGEST_WAIT_S, settings.retry_wait_s * 2 ** (attempt - 1)))
        try:
            return request()
        except header.FDSNNoDataException:
            return None
        except Exception as error:
            # ObsPy lets through whatever the network and its parsers raise.
            cause = " ".join(str(error).split())[:200] or type(error).__name__
            if isinstance(error, _REFUSALS):
                break
    raise ServiceError(f"gave up after {attempt + 1} request(s): {cause}")


def _update_stations(
    client: Client, settings: DownloadSettings, path: Path, span_ns: tuple[int, int]
) -> Any:
    """Return the service's inventory, and write it unless the user has their own file there."""
    query = {
        "network": settings.network,
        "station": ",".join(settings.stations),
        "location": settings.location,
        "channel": settings.channels,
        "starttime": obspy.UTCDateTime(ns=span_ns[0]),
        "endtime": obspy.UTCDateTime(ns=span_ns[1]),
    }
    inventory = _with_retries(settings, lambda: client.get_stations(level="response", **query))
    if not inventory:
        raise InputError(
            f"[download]: {settings.service} has no such channels between data.start and data.end"
        )
    inventory.sender = "mpiapp download"
    if path.exists() and b"mpiapp download" not in path.read_bytes()[:4096]:
        log.warning("%s was not written by this verb, and is left as it is", path)
        return inventory
    with atomic_path(path) as partial:
        inventory.write(str(partial), "STATIONXML")
    return inventory


def _channel_days(inventory: Any, start_ns: int, end_ns: int) -> list[ChannelDay]:
    """Return whole days only: a file for a day that has not ended would pass for complete."""
    end_ns = min(end_ns, time.time_ns() // DAY_NS * DAY_NS)
    found: set[ChannelDay] = set()
    for network in inventory:
        for station in network:
            for channel in station:
                codes = network.code, station.code, channel.location_code.strip("- "), channel.code
                if any(set(code) & set("/\\") or code.startswith(".") for code in codes):
                    log.warning("%s cannot name a file, and is skipped", ".".join(codes))
                    continue
                first = max(start_ns, channel.start_date.ns if channel.start_date else start_ns)
                last = min(end_ns, channel.end_date.ns if channel.end_date else end_ns)
                found.update(
                    ChannelDay(codes, day) for day in range(first // DAY_NS * DAY_NS, last, DAY_NS)
                )
    return sorted(found, key=lambda item: (item.start_ns, item.codes))


def _request_day(client: Client, item: ChannelDay) -> bytes:
    """Return the service's own records, once they prove whole and the right ones."""
    network, station, location, channel = item.codes
    start, reply = obspy.UTCDateTime(ns=item.start_ns), io.BytesIO()
    client.get_waveforms(
        network, station, location or "--", channel, start, start + 86_400, filename=reply
    )
    if records := reply.getvalue():
        with OBSPY_LOCK, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            stream = obspy.read(io.BytesIO(records), "MSEED", headonly=True)
        whole = len(records) % min(trace.stats.mseed.record_length for trace in stream) == 0
        if not whole or set(map(trace_codes, stream)) != {item.codes}:
            raise ValueError("the reply is cut short or holds another channel")
    return records
