"""Fetch waveforms and responses from an FDSN service into an SDS archive."""

import io
import logging
import time
import warnings
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import obspy
from obspy.clients.fdsn import Client, header

from mpiapp.base.errors import InputError
from mpiapp.base.messages import listing
from mpiapp.base.settings import DataSettings, DownloadSettings
from mpiapp.base.times import DAY_NS, SECOND_NS, instant_ns
from mpiapp.io.archive import OBSPY_LOCK, trace_codes
from mpiapp.io.matching import MAX_DAYS
from mpiapp.io.remarks import MOST_NAMES
from mpiapp.kernels import seed
from mpiapp.parallel.progress import progress
from mpiapp.store.atomic import atomic_path, write_text
from mpiapp.store.checkpoints import file_stamp

log = logging.getLogger(__name__)
T = TypeVar("T")

_FORBIDDEN = (header.FDSNUnauthorizedException, header.FDSNForbiddenException)
# ObsPy knows this name only from 1.5 on.
_NEWER_SERVICES = {"EARTHSCOPE": "https://service.earthscope.org"}
_SHORTEST_REQUEST_S = 60
_GIVE_UP_AFTER_FAILURES = 20
_LONGEST_WAIT_S = 120


class ServiceError(Exception):
    """A request failed on its last try."""


class RestrictedError(ServiceError):
    """The service wants a login for these data."""


class TooLargeError(ServiceError):
    """The service wants a smaller request."""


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

    def mark(self, root: Path, kind: str) -> Path:
        """Return the hidden file that records it as "empty", "restricted" or "failed"."""
        return self.path(root).with_name(f".{self.path(root).name}.{kind}")


def service_address(service: str) -> str:
    """Return what ObsPy's client takes for download.service, in any version."""
    is_known = service.upper() in header.URL_MAPPINGS
    return service if is_known else _NEWER_SERVICES.get(service.upper(), service)


def download(
    data: DataSettings, settings: DownloadSettings, ask_again: bool = False
) -> Counter[str]:
    """Fetch what the archive lacks, and count the channel days by what became of them.

    `ask_again` repeats the requests that found no data or were refused before.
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
        client = Client(
            service_address(settings.service), timeout=settings.timeout_s, _discover_services=False
        )
    except ValueError as error:
        raise InputError(f"download.service: {error}") from None
    wanted = _channel_days(_update_stations(client, settings, data.stations, span_ns), *span_ns)
    # What failed goes last, and the latest failure last of all: it can never block the rest.
    wanted.sort(key=lambda item: file_stamp(item.mark(root, "failed"))[2])
    fetcher, counts, restricted = _Fetcher(client, settings, root, ask_again), Counter[str](), []
    fetcher.has_any = any(item.path(root).exists() for item in wanted)
    with (
        progress("download", len(wanted), shown=True) as advance,
        ThreadPoolExecutor(settings.connections) as pool,
    ):
        for item, result in zip(wanted, pool.map(fetcher.fetch, wanted), strict=True):
            counts[result] += 1
            restricted += [".".join(item.codes)] * (result == "restricted")
            advance()
    if restricted:
        log.warning(
            "restricted, and so left out: %s; --ask-again asks again",
            listing(restricted, MOST_NAMES),
        )
    return counts


@dataclass
class _Fetcher:
    """Fetches channel days, and gives up on a service that yields nothing."""

    client: Client
    settings: DownloadSettings
    root: Path
    ask_again: bool
    has_any: bool = False
    failures_in_a_row: int = 0
    refusals: list[tuple[str, ...]] = field(default_factory=list)

    def fetch(self, item: ChannelDay) -> str:
        if item.path(self.root).exists():
            return "already there"
        for kind, result in (("empty", "without data"), ("restricted", "restricted")):
            if item.mark(self.root, kind).exists() and not self.ask_again:
                return result
        if self.failures_in_a_row >= _GIVE_UP_AFTER_FAILURES:
            return "failed"
        # Closed channels say nothing of one that was not tried, nor of a service that proved open.
        is_closed = not self.has_any and len(self.refusals) >= _GIVE_UP_AFTER_FAILURES
        if is_closed and item.codes in self.refusals:
            return "failed"
        try:
            records = self._request(item.codes, item.start_ns, item.start_ns + DAY_NS)
        except RestrictedError:
            self.refusals.append(item.codes)
            return self._mark(item, "restricted", "restricted")
        except ServiceError as error:
            log.warning("%s: %s", item.path(self.root).name, error)
            self.failures_in_a_row += 1
            return self._mark(item, "failed", "failed")
        self.failures_in_a_row = 0
        if not records:
            return self._mark(item, "empty", "without data")
        with atomic_path(item.path(self.root)) as unfinished:
            unfinished.write_bytes(records)
        self.has_any = True
        return self._mark(item, "", "fetched")

    def _mark(self, item: ChannelDay, kind: str, result: str) -> str:
        for other in ("empty", "restricted", "failed"):
            item.mark(self.root, other).unlink(missing_ok=True)
        if kind:
            write_text(item.mark(self.root, kind), "")
        return result

    def _request(self, codes: tuple[str, ...], start_ns: int, end_ns: int) -> bytes:
        """Ask for a span, or for its halves if it is too large."""
        try:
            ask = partial(_request_span, self.client, codes, start_ns, end_ns)
            return _with_retries(self.settings, ask) or b""
        except TooLargeError:
            if end_ns - start_ns < 2 * _SHORTEST_REQUEST_S * SECOND_NS:
                raise
        middle_ns = (start_ns + end_ns) // (2 * SECOND_NS) * SECOND_NS
        halves = self._request(codes, start_ns, middle_ns), self._request(codes, middle_ns, end_ns)
        # The record across the middle comes with both.
        return b"".join(dict.fromkeys(record for half in halves for record in _records(half)))


def _records(reply: bytes) -> list[bytes]:
    rows = seed.scan_records(np.frombuffer(reply, np.uint8))[0][:, [seed.OFFSET, seed.LENGTH]]
    return [reply[at : at + length] for at, length in rows] if rows[:, 1].all() else [reply]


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
            if isinstance(error, _FORBIDDEN):
                raise RestrictedError(cause) from None
            if isinstance(error, header.FDSNRequestTooLargeException) or "code: 414" in cause:
                raise TooLargeError(cause) from None
            if isinstance(error, header.FDSNBadRequestException):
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
    inventory = _request_inventory(client, settings, query)
    if not inventory:
        raise InputError(
            f"[download]: {settings.service} has no such channels between data.start and data.end"
        )
    inventory.sender = "mpiapp download"
    if path.exists() and b"mpiapp download" not in path.read_bytes()[:4096]:
        log.warning("%s was not written by this verb, and is left as it is", path)
        return inventory
    with atomic_path(path) as unfinished:
        inventory.write(str(unfinished), "STATIONXML")
    return inventory


def _request_inventory(client: Client, settings: DownloadSettings, query: dict[str, Any]) -> Any:
    """Ask for the responses at once, or else for halves of the stations, then of the channels."""
    try:
        return _with_retries(settings, lambda: client.get_stations(level="response", **query))
    except TooLargeError:
        for key in ("network", "station", "channel"):
            codes = query[key].split(",")
            if len(codes) == 1 and set(codes[0]) & set("*?"):
                listed = _with_retries(settings, partial(client.get_stations, level=key, **query))
                codes = sorted({part.code for part in _parts(listed or [], key)})
            if len(codes) > 1:
                break
            query = {**query, key: codes[0] if codes else query[key]}
        else:
            raise
    middle = len(codes) // 2
    first, second = (
        _request_inventory(client, settings, {**query, key: ",".join(half)})
        for half in (codes[:middle], codes[middle:])
    )
    return first + second if first and second else first or second


def _parts(inventory: Any, level: str) -> list[Any]:
    parts = list(inventory)
    for _ in range(("network", "station", "channel").index(level)):
        parts = [inner for part in parts for inner in part]
    return parts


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


def _request_span(client: Client, codes: tuple[str, ...], start_ns: int, end_ns: int) -> bytes:
    """Return the service's own records, once they prove whole and the right ones."""
    network, station, location, channel = codes
    span, reply = [obspy.UTCDateTime(ns=time_ns) for time_ns in (start_ns, end_ns)], io.BytesIO()
    client.get_waveforms(network, station, location or "--", channel, *span, filename=reply)
    if records := reply.getvalue():
        with OBSPY_LOCK, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            stream = obspy.read(io.BytesIO(records), "MSEED", headonly=True)
        lost = seed.scan_records(np.frombuffer(records, np.uint8))[1]
        if lost or len(records) % 128 or set(map(trace_codes, stream)) != {codes}:
            raise ValueError("the reply is cut short or holds another channel")
    return records
