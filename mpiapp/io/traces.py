"""Turn the raw pieces of one channel into filtered samples on the absolute time grid."""

from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import pairwise

import numpy as np

from mpiapp.base.arrays import Floats, Ints
from mpiapp.io.pieces import Piece
from mpiapp.io.remarks import FILLED, LEAPING
from mpiapp.io.responses import Epoch
from mpiapp.signal import faults, filters, resample
from mpiapp.signal.clock import Clock
from mpiapp.signal.runs import flat_runs, true_runs

COMPONENTS = "ZNE"
_FLAT_SAMPLES = 20
_EDGE_PERIODS = 2.0
_EDGE_SHARE = 0.05


@dataclass(frozen=True)
class Processing:
    """What is done to the samples on their way in."""

    rate_hz: float
    band_hz: tuple[float, float] | None = None
    """None only resamples, and leaves the response in: for envelopes and the like."""
    zero_phase: bool = True
    """False filters forwards only, which keeps onsets sharp."""

    @property
    def keep_hz(self) -> float:
        """The highest frequency that resampling must leave as it is."""
        return 1.5 * self.band_hz[1] if self.band_hz else 0.4 * self.rate_hz

    @property
    def margin_s(self) -> float:
        """How much data beyond a span the filters look at."""
        ringing = filters.reach_s(self.band_hz) if self.band_hz else 0.0
        return ringing + resample.half_width_s(self.rate_hz, self.keep_hz) + 10 / self.rate_hz


def cut_faults(piece: Piece, flat_s: float, leaps: bool = True) -> tuple[list[Piece], set[str]]:
    """Return the parts of a piece that the ground can have made, and the kinds of what was not.

    An infinite `flat_s` cuts only NaN and fill values.
    """
    samples, is_strict = piece.samples, bool(np.isfinite(flat_s))
    shortest = max(_FLAT_SAMPLES, int(min(flat_s * piece.rate_hz, 1e15)))
    chunks, leaping = faults.suspects(samples)
    # A user who raises flat_s says that the ground may rest for a while.
    runs = [flat_runs(samples, shortest), faults.filled_runs(samples, chunks, flat_s <= 1)]
    slack = (2.0, 0.0) if samples.dtype.kind == "i" else (0.0, 8 * np.finfo(samples.dtype).eps)
    runs.append(faults.ruled_runs(samples, shortest, *map(float, slack)))
    parts = _without(piece, np.concatenate(runs))
    kinds = {FILLED} if any(map(len, runs)) else set()
    sound = []
    for part in parts if leaps and is_strict else ():
        found = faults.leaps(
            part.samples, leaping if part is piece else faults.suspects(part.samples)[1]
        )
        sound += _without(part, found)
        kinds |= {LEAPING} if len(found) else set()
    return sound if leaps and is_strict else parts, kinds


def _without(piece: Piece, runs: Ints) -> list[Piece]:
    if not len(runs):
        return [piece]
    runs = runs[np.argsort(runs[:, 0])]
    firsts = [0, *np.maximum.accumulate(runs[:, 1]).tolist()]
    stops = [*runs[:, 0].tolist(), piece.samples.size]
    return [
        replace(piece.cut(first, stop), after_fault=first > 0 or piece.after_fault)
        for first, stop in zip(firsts, stops, strict=True)
        if stop > first
    ]


def onto_grid(pieces: list[Piece], processing: Processing, first_sample: int, count: int) -> Floats:
    """Return `count` float64 samples of the time grid from ordered pieces; NaN where none is."""
    clock = Clock(processing.rate_hz)
    out = np.full(count, np.nan)
    joined = [False, *(_is_torn_only(*pair) for pair in pairwise(pieces)), False]
    for number, piece in enumerate(pieces):
        end_ns = piece.end_ns - round(0.5e9 / piece.rate_hz)
        end_ns = pieces[number + 1].start_ns if joined[number + 1] else end_ns
        first = max(clock.sample_from(piece.start_ns), first_sample)
        stop = min(clock.sample_from(end_ns), first_sample + count)
        # A gap may fall between two samples of the grid, and must show all the same.
        if number and not joined[number] and first > first_sample and first < first_sample + count:
            first += not np.isnan(out[first - first_sample - 1])
        if stop <= first:
            continue
        lower_hz = min(piece.rate_hz, processing.rate_hz)
        reach = int(resample.half_width_s(lower_hz, processing.keep_hz) * piece.rate_hz) + 12
        before, after = (_beyond(pieces, joined, number, side, reach) for side in (-1, 1))
        samples = piece.samples
        if before.size or after.size:
            samples = np.concatenate([before[::-1], samples, after])
        delay_s = (int(clock.time_ns(first)) - piece.start_ns) * 1e-9 + before.size / piece.rate_hz
        out[first - first_sample : stop - first_sample] = resample.resample(
            samples, piece.rate_hz, delay_s, processing.rate_hz, stop - first, processing.keep_hz
        )
    return out


def _is_torn_only(piece: Piece, following: Piece) -> bool:
    """A timing tear of a sample or two is not worth a gap."""
    return not following.after_fault and following.start_ns - piece.end_ns < 2.5e9 / piece.rate_hz


def _beyond(pieces: list[Piece], joined: list[bool], number: int, side: int, count: int) -> Floats:
    """Return what a piece's neighbours recorded at the times of its next samples to one side.

    The resampler would mirror the piece instead, and that kink is a glitch under a microseism.
    """
    piece, times, values = pieces[number], [], []
    edge = piece.samples.size - 1 if side > 0 else 0
    reached = 0.0
    while reached < count and joined[number + (side > 0)]:
        number += side
        other = pieces[number]
        ratio = piece.rate_hz / other.rate_hz
        near = np.arange(min(other.samples.size, int(count / ratio) + 2))
        near = near if side > 0 else other.samples.size - 1 - near
        lead = (other.start_ns - piece.time_ns(edge)) * 1e-9 * piece.rate_hz
        times.append(side * (lead + near * ratio))
        values.append(other.samples[near])
        reached = times[-1][-1]
    if not times:
        return piece.samples[:0]
    known = np.concatenate([[0], *times]), np.concatenate([[piece.samples[edge]], *values])
    return np.interp(np.arange(1, min(count, int(reached)) + 1), *known)


def filter_runs(samples: Floats, processing: Processing, epoch: Epoch) -> None:
    """Band-pass each stretch between NaNs in place, to m/s if `epoch` has a response.

    The ends of a stretch, where the filter lacked data, become NaN too.
    """
    if processing.band_hz is None:
        return
    period = processing.rate_hz / processing.band_hz[0]
    for first, stop in true_runs(~np.isnan(samples)):
        run = samples[first:stop]
        if run.size < _EDGE_PERIODS * period:
            run[:] = np.nan
            continue
        run[:] = filters.apply_taps(run, _taps(processing, epoch))
        edge = int(np.ceil(min(_EDGE_PERIODS * period, _EDGE_SHARE * run.size)))
        run[:edge] = run[-edge:] = np.nan


@lru_cache(maxsize=1024)
def _taps(processing: Processing, epoch: Epoch) -> Floats:
    assert processing.band_hz
    gain = epoch.gain if epoch.response_key else None
    return filters.band_pass_taps(
        processing.rate_hz, processing.band_hz, processing.zero_phase, gain
    )
