"""Index waveform files by their headers, and read pieces of them."""

import glob
import re
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mpiapp.base.arrays import Arrays, Floats, join_rows

CODES = ["network", "station", "location", "channel"]
_SAC_FIELDS = ["stla", "stlo", "stel", "cmpaz", "cmpinc"]
_COLUMNS = {
    **dict.fromkeys(["path", "format", *CODES], str),
    **dict.fromkeys(["start_ns", "end_ns"], np.int64),
    **dict.fromkeys(["rate_hz", *_SAC_FIELDS], float),
}
_PACKED_SUFFIXES = (".gz", ".bz2", ".zip", ".tar", ".tgz")
_SDS_NAME = re.compile(r"(.*)\.[DELTCRO]\.\d{4}\.\d{3}")
# ObsPy's readers install process-wide hooks for their messages.
OBSPY_LOCK = threading.RLock()


@dataclass(frozen=True)
class Piece:
    """Evenly spaced samples of one channel."""

    start_ns: int
    rate_hz: float
    samples: Floats

    @property
    def end_ns(self) -> int:
        """The time of the sample that would follow the last."""
        return self.time_ns(self.samples.size)

    def time_ns(self, sample: int) -> int:
        """Return the time of a sample."""
        return self.start_ns + round(sample * 1e9 / self.rate_hz)

    def cut(self, first: int, stop: int) -> "Piece":
        """Return the samples first:stop."""
        return Piece(self.time_ns(first), self.rate_hz, self.samples[first:stop])

    def between(self, start_ns: int, end_ns: int) -> "Piece":
        """Return the samples from `start_ns` to before `end_ns`."""
        first, stop = (
            np.ceil((t - self.start_ns) * 1e-9 * self.rate_hz - 1e-3) for t in (start_ns, end_ns)
        )
        return self.cut(max(0, int(first)), max(0, int(stop)))


def read_headers(paths: list[Path]) -> Arrays:
    """Return one row a trace as columns, and under "problems" what was skipped and why."""
    rows: list[tuple[Any, ...]] = []
    problems: list[str] = []
    for path in paths:
        traces, problem = _read_file(path, headonly=True)
        problems += [problem] if problem else []
        filed_as = _SDS_NAME.fullmatch(path.name)
        for trace in traces:
            stats = trace.stats
            if filed_as and filed_as[1].replace("--", "") != trace.id.replace("--", ""):
                problems.append(f"{path}: holds {trace.id}, which is misfiled and skipped")
            elif stats.npts > 1 and stats.sampling_rate > 0:
                end_ns = stats.starttime.ns + round(stats.npts * 1e9 / stats.sampling_rate)
                sac = [stats.get("sac", {}).get(field, np.nan) for field in _SAC_FIELDS]
                span = stats.starttime.ns, end_ns, stats.sampling_rate
                rows.append((str(path), stats._format, *trace_codes(trace), *span, *sac))
    columns = {
        name: np.array([row[i] for row in rows], kind)
        for i, (name, kind) in enumerate(_COLUMNS.items())
    }
    return {**columns, "problems": np.array(list(dict.fromkeys(problems)), str)}


def join_headers(parts: list[Arrays]) -> tuple[pd.DataFrame, list[str]]:
    """Return the index of all traces and the problems, from the results of `read_headers`."""
    columns = join_rows(parts)
    problems = columns.pop("problems").tolist()
    return pd.DataFrame(columns), problems


def touching(index: pd.DataFrame, start_ns: int, end_ns: int) -> pd.DataFrame:
    """Return the rows of an index whose traces reach into a span of time."""
    return index[(index["end_ns"] > start_ns) & (index["start_ns"] < end_ns)]


def trace_codes(trace: Any) -> tuple[str, str, str, str]:
    """Return network, station, location and channel; "--" is the empty location."""
    stats = trace.stats
    return stats.network, stats.station, stats.location.replace("--", ""), stats.channel


def read_pieces(rows: pd.DataFrame, start_ns: int, end_ns: int) -> tuple[list[Piece], list[str]]:
    """Return the samples in a time span of the one channel that index `rows` list, and problems."""
    from obspy import UTCDateTime

    pieces: list[Piece] = []
    problems: list[str] = []
    for row in touching(rows, start_ns, end_ns).drop_duplicates("path").itertuples():
        codes = row.network, row.station, row.location, row.channel
        options: dict[str, Any] = {"format": row.format}
        if row.format == "MSEED":
            options |= {"starttime": UTCDateTime(ns=start_ns), "endtime": UTCDateTime(ns=end_ns)}
            if (row.station + row.channel).isalnum():
                options["sourcename"] = f"*.{row.station}.*.{row.channel}"
        traces, problem = _read_file(Path(row.path), **options)
        problems += [problem] if problem else []
        for trace in traces:
            if trace_codes(trace) == codes and trace.data.dtype.kind in "iuf":
                kind = trace.data.dtype.name
                samples = np.ascontiguousarray(
                    trace.data, kind if kind in ("int32", "float32") else float
                )
                piece = Piece(trace.stats.starttime.ns, trace.stats.sampling_rate, samples)
                pieces.append(piece.between(start_ns, end_ns))
    return [piece for piece in pieces if piece.samples.size], problems


def _read_file(path: Path, **options: Any) -> tuple[list[Any], str]:
    import obspy

    try:
        with path.open("rb") as file:
            head = file.read(100)
    except OSError as error:
        return [], f"{path}: skipped: {error.strerror}"
    if not head:
        return [], f"{path}: skipped: the file is empty"
    if b"obspy.core.stream" in head:
        return [], f"{path}: skipped: a pickle can run code; convert it to miniSEED"
    maybe_packed = "format" not in options or path.suffix in _PACKED_SUFFIXES
    with OBSPY_LOCK, _no_pickles(), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            traces = list(
                obspy.read(glob.escape(str(path)), check_compression=maybe_packed, **options)
            )
        except Exception as error:
            cause = "not a waveform file" if isinstance(error, TypeError) else _first_line(error)
            return [], f"{path}: skipped: {cause}"
    damage = [w.message for w in caught if w.category.__name__ == "InternalMSEEDWarning"]
    # A record's length is a power of two, 128 bytes at least.
    torn = bool(traces) and traces[0].stats._format == "MSEED" and _is_torn(traces)
    if damage or torn:
        cause = _first_line(damage[0]) if damage else "it ends inside a record"
        return traces, f"{path}: truncated or damaged; only its whole records are used ({cause})"
    return traces, ""


@contextmanager
def _no_pickles() -> Iterator[None]:
    """Hide that format from ObsPy, which would load one from inside a compressed file too."""
    from obspy.core.util.base import ENTRY_POINTS

    formats = ENTRY_POINTS["waveform"]
    ENTRY_POINTS["waveform"] = {name: entry for name, entry in formats.items() if name != "PICKLE"}
    try:
        yield
    finally:
        ENTRY_POINTS["waveform"] = formats


def _is_torn(traces: list[Any]) -> bool:
    shortest = min(trace.stats.mseed.record_length for trace in traces)
    return bool(traces[0].stats.mseed.filesize % shortest)


def _first_line(error: Any) -> str:
    return (str(error).strip().splitlines() or [type(error).__name__])[0]
