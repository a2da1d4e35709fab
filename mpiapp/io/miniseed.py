"""A miniSEED file as runs of records, each sample at the time that its own record states."""

import bz2
import gzip
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from pathlib import Path

import numpy as np

from mpiapp.base.arrays import Bools, Floats, Ints
from mpiapp.io.pieces import Piece
from mpiapp.kernels import seed
from mpiapp.signal.runs import true_runs

Codes = tuple[str, ...]

_PLAIN = {1: "i2", 3: "i4", 4: "f4", 5: "f8"}
_TEXT = 0
_UNPACK = {".gz": gzip.decompress, ".bz2": bz2.decompress}
_TIMING_SAMPLES = 0.05
_TICK_NS = 100_000


@dataclass(frozen=True)
class Run:
    """Records of one channel, rate and encoding, each within half a sample of the last."""

    codes: Codes
    rate_hz: float
    """As stated. 0 for a log."""
    raw: Ints
    rows: Ints

    @cached_property
    def _firsts(self) -> Ints:
        return np.append(0, np.cumsum(self.rows[:, seed.COUNT]))

    @property
    def size(self) -> int:
        """The number of samples."""
        return int(self._firsts[-1])

    @property
    def start_ns(self) -> int:
        """The time of the first sample."""
        return int(self.rows[0, seed.START_NS])

    @property
    def end_ns(self) -> int:
        """The time of the sample that would follow the last."""
        first, _, start_ns, rate_hz = self._clocks[-1]
        return start_ns + round((self.size - int(self._firsts[first])) * 1e9 / rate_hz)

    def read(self, start_ns: int, end_ns: int) -> tuple[list[Piece], str]:
        """Return the samples in a span of time, and what was wrong with their records."""
        starts_ns = self.rows[:, seed.START_NS]
        low, high = np.searchsorted(starts_ns, [start_ns, end_ns])
        low, high = max(0, low - 2), min(len(starts_ns), high + 1)
        samples, sound = _decode(self.raw, self.rows[low:high])
        problem = ""
        if 2 * sound.sum() < sound.size and sound.size > 4:
            # Some dataloggers never write the value to check against.
            problem, sound[:] = "most records fail their check value, and are used unchecked", True
        elif not sound.all():
            problem = "damaged; records that fail their check value count as gaps"
        pieces = []
        stretches = true_runs(sound) + low
        for first, stop, clock_ns, rate_hz in self._clocks:
            if stop <= low or first >= high:
                continue
            for begin, end in np.clip(stretches, first, stop).tolist():
                lead, a, b = (int(self._firsts[k] - self._firsts[low]) for k in (first, begin, end))
                time_ns = clock_ns + round((a - lead) * 1e9 / rate_hz)
                pieces.append(Piece(time_ns, rate_hz, samples[a:b]).between(start_ns, end_ns))
        return [piece for piece in pieces if piece.samples.size], problem

    @cached_property
    def _clocks(self) -> list[tuple[int, int, int, float]]:
        """Return (first record, stop, start_ns, true rate) of stretches that keep even time.

        They come from the whole run, so that a sample's time does not depend on what is read.
        """
        starts_ns, firsts = self.rows[:, seed.START_NS], self._firsts[:-1]
        step_ns = 1e9 / self.rate_hz
        late_ns = (starts_ns - starts_ns[0]) - firsts * step_ns
        allowed_ns = max(_TIMING_SAMPLES * step_ns, _TICK_NS) + 1000
        if np.abs(late_ns).max() <= allowed_ns:
            return [(0, len(firsts), self.start_ns, self.rate_hz)]
        slips_ns, counts = np.diff(late_ns), np.diff(firsts)
        usual_drift = np.median(slips_ns / counts) if counts.size > 2 else 0.0
        tears = np.flatnonzero(np.abs(slips_ns - usual_drift * counts) > 2 * allowed_ns) + 1
        clocks = []
        for begin, end in pairwise([0, *tears.tolist(), len(firsts)]):
            for first, last in _straight_stretches(firsts, late_ns, begin, end - 1, allowed_ns):
                rise_ns = late_ns[last] - late_ns[first]
                drift = rise_ns / (firsts[last] - firsts[first]) if abs(rise_ns) > allowed_ns else 0
                rate_hz = 1e9 / (step_ns + drift) if drift else self.rate_hz
                clocks.append((first, last + (last == end - 1), int(starts_ns[first]), rate_hz))
        return clocks


def open_runs(path: Path) -> tuple[list[Run], bool] | None:
    """Return a file's runs and whether bytes were lost; None if it is a case for ObsPy."""
    try:
        if unpack := _UNPACK.get(path.suffix):
            raw = np.frombuffer(unpack(path.read_bytes()), np.uint8)
        else:
            raw = np.asarray(np.memmap(path, np.uint8, "r"))
    except (OSError, ValueError, EOFError, zlib.error):
        return None
    if raw.size < 128 or raw[:6].tobytes().strip(b"0123456789 \0") or chr(raw[6]) not in "DRQMV":
        return None
    rows, lost = seed.scan_records(raw)
    known = np.isin(rows[:, seed.ENCODING], [*_PLAIN, _TEXT, seed.STEIM_1, seed.STEIM_2])
    if not (len(rows) and known.all() and rows[:, seed.LENGTH].all()):
        return None
    if chr(raw[6]) == "V":  # Full SEED starts with its metadata.
        lost -= rows[0, seed.OFFSET]
    return split_runs(raw, rows), lost > 0


def split_runs(raw: Ints, rows: Ints) -> list[Run]:
    """Return the runs among the records that `scan_records` found."""
    rows = rows[rows[:, seed.COUNT] > 0]
    # The quality letter too: versions of the same samples may alternate.
    labels = raw[rows[:, seed.OFFSET, None] + [6, *range(8, 20)]]
    if (labels == labels[:1]).all():
        groups = [slice(None)] if len(rows) else []
    else:
        _, group = np.unique(np.ascontiguousarray(labels).view("V13").ravel(), return_inverse=True)
        order = np.argsort(group, kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(group[order])) + 1)  # type: ignore[assignment]
    runs = []
    for members in groups:
        own, codes = rows[members], _codes(labels[members][0].tobytes())
        rates_hz = _rates_hz(own)
        step_ns = 1e9 / np.where(rates_hz > 0, rates_hz, 1)[:-1]
        slips_ns = np.diff(own[:, seed.START_NS]) - own[:-1, seed.COUNT] * step_ns
        breaks = np.abs(slips_ns) > np.maximum(step_ns / 2, _TICK_NS)
        breaks |= np.abs(np.diff(rates_hz)) > 1e-4 * rates_hz[1:]
        breaks |= np.diff(own[:, [seed.ENCODING, seed.BIG_ENDIAN]], axis=0).any(axis=1)
        for first, stop in pairwise([0, *(np.flatnonzero(breaks) + 1), len(own)]):
            runs.append(Run(codes, float(rates_hz[first]), raw, own[first:stop]))
    return runs


def _codes(label: bytes) -> Codes:
    text = label.decode("ascii", "ignore" if label.isascii() else "replace").replace("\0", " ")
    parts = text[11:13], text[1:6], text[6:8].replace("--", ""), text[8:11]
    return tuple(part.replace(" ", "").replace("\N{REPLACEMENT CHARACTER}", "") for part in parts)


def _rates_hz(rows: Ints) -> Floats:
    factor, multiplier = rows[:, seed.FACTOR], rows[:, seed.MULTIPLIER]
    rates_hz = np.where(factor >= 0, factor, 1 / np.maximum(-factor, 1))
    rates_hz = rates_hz * np.maximum(multiplier, 1) / np.maximum(-multiplier, 1)
    measured_hz = rows[:, seed.RATE_BITS].astype(np.int32).view(np.float32)
    is_measured = np.isfinite(measured_hz) & (measured_hz > 0)
    return np.where(is_measured, measured_hz, rates_hz) * (rows[:, seed.ENCODING] != _TEXT)


def _straight_stretches(
    x: Ints, y: Floats, first: int, last: int, allowed: float
) -> Iterator[tuple[int, int]]:
    """Yield, in order, pairs of points between which y stays near a line (Douglas-Peucker)."""
    pending = [(first, last)]
    while pending:
        a, b = pending.pop()
        if b - a > 1:
            misses = np.abs(y[a : b + 1] - np.interp(x[a : b + 1], x[[a, b]], y[[a, b]]))
            if misses.max() > allowed:
                pending += [(a + int(misses.argmax()), b), (a, a + int(misses.argmax()))]
                continue
        yield a, b


def _decode(raw: Ints, rows: Ints) -> tuple[Floats, Bools]:
    encoding, big_endian = rows[0, [seed.ENCODING, seed.BIG_ENDIAN]].tolist()
    counts = rows[:, seed.COUNT]
    if encoding not in _PLAIN:
        out = np.empty(counts.sum(), np.int32)
        return out, seed.decode_steim(raw, rows, seed.steim_layout(encoding, big_endian), out)
    kind = np.dtype("<>"[big_endian] + _PLAIN[encoding])
    sound = rows[:, seed.DATA] + counts * kind.itemsize <= rows[:, seed.LENGTH]
    begins = rows[:, seed.OFFSET] + rows[:, seed.DATA]
    parts = [
        raw[begin : begin + size] if fits else np.zeros(size, np.uint8)
        for begin, size, fits in zip(begins, counts * kind.itemsize, sound, strict=True)
    ]
    native = np.int32 if kind.kind == "i" else kind.newbyteorder("=")
    return np.concatenate(parts).view(kind).astype(native, copy=False), sound
