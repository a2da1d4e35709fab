"""Index waveform files by their headers, and read pieces of them."""

import glob
import re
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mpiapp.base.arrays import Arrays, join_rows
from mpiapp.io import miniseed, noise
from mpiapp.io.pieces import Piece
from mpiapp.store.checkpoints import file_stamp

CODES = ["network", "station", "location", "channel"]
_SAC_FIELDS = ["stla", "stlo", "stel", "cmpaz", "cmpinc"]
_COLUMNS = {
    **dict.fromkeys(["path", "format", *CODES], str),
    **dict.fromkeys(["start_ns", "end_ns"], np.int64),
    **dict.fromkeys(["rate_hz", *_SAC_FIELDS], float),
    **dict.fromkeys(noise.COLUMNS, np.float32),
}
_NO_SAC = [np.nan] * len(_SAC_FIELDS)
_PACKED_SUFFIXES = (".gz", ".bz2", ".zip", ".tar", ".tgz")
_SDS_NAME = re.compile(r"(.*)\.[DELTCRO]\.\d{4}\.\d{3}")
# ObsPy's readers install process-wide hooks for their messages.
OBSPY_LOCK = threading.RLock()


@dataclass(frozen=True, kw_only=True)
class _Trace(Piece):
    """What `miniseed.Run` is, for the formats that ObsPy reads."""

    codes: miniseed.Codes
    format: str
    sac: list[float]

    @property
    def size(self) -> int:
        return self.samples.size

    def read(self, start_ns: int, end_ns: int) -> tuple[list[Piece], str]:
        piece = Piece(self.start_ns, self.rate_hz, self.samples).between(start_ns, end_ns)
        return [piece] if piece.samples.size else [], ""


def read_headers(paths: list[Path]) -> Arrays:
    """Return one row a trace as columns, and under "problems" what was skipped and why.

    Each channel's longest trace in a file has its noise measured, in the columns of `noise`.
    """
    rows: list[tuple[Any, ...]] = []
    problems: list[str] = []
    for path in paths:
        traces, problem = _open(path)
        problems += [problem] if problem else []
        filed_as = _SDS_NAME.fullmatch(path.name)
        longest = {trace.codes: trace for trace in sorted(traces, key=lambda trace: trace.size)}
        for trace in traces:
            name = ".".join(trace.codes)
            if filed_as and filed_as[1].replace("--", "") != name:
                problems.append(f"{path}: holds {name}, which is misfiled and skipped")
            elif trace.size > 1 and trace.rate_hz > 0:
                span = trace.start_ns, trace.end_ns, trace.rate_hz
                is_seed = isinstance(trace, miniseed.Run)
                kind, sac = ("MSEED", _NO_SAC) if is_seed else (trace.format, trace.sac)
                levels = noise.measure(trace) if trace is longest[trace.codes] else noise.UNMEASURED
                rows.append((str(path), kind, *trace.codes, *span, *sac, *levels))
            elif trace is longest[trace.codes]:
                problems.append(f"{name}: skipped where it is no series of samples")
    columns = {
        name: np.array([row[i] for row in rows], kind)
        for i, (name, kind) in enumerate(_COLUMNS.items())
    }
    return {**columns, "problems": np.array(list(dict.fromkeys(problems)), str)}


def join_headers(parts: list[Arrays]) -> tuple[pd.DataFrame, list[str]]:
    """Return the index of all traces and the problems, from the results of `read_headers`."""
    columns = join_rows(parts)
    problems = list(dict.fromkeys(columns.pop("problems").tolist()))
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
    pieces: list[Piece] = []
    problems: list[str] = []
    inside = (rows["end_ns"].to_numpy() > start_ns) & (rows["start_ns"].to_numpy() < end_ns)
    names = [rows[name].to_numpy()[inside] for name in ("path", "format", *CODES)]
    for path, kind, *codes in dict.fromkeys(zip(*names, strict=True)):
        stamp = file_stamp(Path(path)) if kind == "MSEED" else None
        traces, problem = _open_again(path, stamp) if stamp else _open(Path(path), kind)
        problems += [problem] if problem else []
        for trace in traces:
            is_wanted = trace.codes == tuple(codes) and trace.rate_hz > 0
            if is_wanted and trace.start_ns < end_ns and trace.end_ns > start_ns:
                found, problem = trace.read(start_ns, end_ns)
                pieces += found
                problems += [f"{path}: {problem}"] if problem else []
    return pieces, problems


def true_rate_hz(step_s: float) -> float:
    """Return the rate that a time step of seven digits stands for: 30 Hz for 0.03333333 s."""
    simple = Fraction(1 / step_s).limit_denominator(max(10, round(100 * step_s)))
    return float(simple) if abs(simple * step_s - 1) < 3e-7 else 1 / step_s


@lru_cache(maxsize=2)
def _open_again(path: str, _stamp: object) -> tuple[Sequence[Any], str]:
    """A miniSEED file of many channels is asked for once for each."""
    return _open(Path(path), "MSEED")


def _open(path: Path, kind: str | None = None) -> tuple[Sequence[Any], str]:
    if kind in (None, "MSEED") and (found := miniseed.open_runs(path)):
        return found[0], _damaged(path, "it ends inside a record, or holds other bytes") * found[1]
    traces, problem = _read_file(path, **({"format": kind} if kind else {}))
    return [_from_obspy(trace) for trace in traces], problem


def _from_obspy(trace: Any) -> _Trace:
    stats, kind = trace.stats, trace.data.dtype.name
    sac = stats.get("sac", {})
    is_series = trace.data.dtype.kind in "iuf" and 0 < stats.sampling_rate < np.inf
    rate_hz = float(stats.sampling_rate) if is_series else 0.0
    if is_series and stats._format != "MSEED":
        # ObsPy rounds SAC's step to microseconds, which is a second a day at 30 Hz.
        rate_hz = true_rate_hz(float(sac.get("delta", stats.delta)))
    samples = trace.data
    if is_series:
        samples = np.ascontiguousarray(samples, kind if kind in ("int32", "float32") else float)
    fields = [sac.get(field, np.nan) for field in _SAC_FIELDS]
    return _Trace(
        stats.starttime.ns,
        rate_hz,
        samples,
        codes=trace_codes(trace),
        format=stats._format,
        sac=fields,
    )


def _damaged(path: Path, cause: str) -> str:
    return f"{path}: truncated or damaged; only its whole records are used ({cause})"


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
    torn = traces and traces[0].stats._format == "MSEED" and traces[0].stats.mseed.filesize % 128
    if damage or torn:
        cause = _first_line(damage[0]) if damage else "it ends inside a record"
        return traces, _damaged(path, cause)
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


def _first_line(error: Any) -> str:
    return (str(error).strip().splitlines() or [type(error).__name__])[0]
