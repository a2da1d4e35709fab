"""Turn the raw pieces of one station into three filtered components on the absolute time grid."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from mpiapp.base.arrays import Floats
from mpiapp.io.archive import Piece
from mpiapp.io.stations import Epoch
from mpiapp.signal import filters, resample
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


def join_pieces(pieces: list[Piece]) -> list[Piece]:
    """Return the pieces in order, without overlaps, and joined where one continues another."""
    chains: list[list[Piece]] = []
    for piece in sorted(pieces, key=lambda piece: (piece.start_ns, -piece.end_ns)):
        if chains:
            head, last = chains[-1][0], chains[-1][-1]
            piece = piece.between(last.end_ns - round(0.5e9 / last.rate_hz), piece.end_ns)
            if not piece.samples.size:
                continue
            count = sum(link.samples.size for link in chains[-1])
            slips_ns = (
                piece.start_ns - head.time_ns(count),
                piece.end_ns - head.time_ns(count + piece.samples.size),
            )
            if max(map(abs, slips_ns)) * 1e-9 * head.rate_hz < 0.05:
                chains[-1].append(piece)
                continue
        chains.append([piece])
    return [
        Piece(chain[0].start_ns, chain[0].rate_hz, np.concatenate([link.samples for link in chain]))
        if len(chain) > 1
        else chain[0]
        for chain in chains
    ]


def cut_filled_gaps(piece: Piece, flat_s: float) -> tuple[list[Piece], bool]:
    """Return the parts of a piece that are neither constant nor NaN, and whether any was."""
    flats = flat_runs(piece.samples, max(_FLAT_SAMPLES, int(min(flat_s * piece.rate_hz, 1e15))))
    if not flats.size and (
        piece.samples.dtype.kind == "i" or np.isfinite(piece.samples.sum(dtype=float))
    ):
        return [piece], False
    alive = np.isfinite(piece.samples)
    for first, stop in flats:
        alive[first:stop] = False
    return [piece.cut(first, stop) for first, stop in true_runs(alive)], True


def onto_grid(pieces: list[Piece], processing: Processing, first_sample: int, count: int) -> Floats:
    """Return `count` float64 samples of the time grid from ordered pieces; NaN where none is."""
    clock = Clock(processing.rate_hz)
    out = np.full(count, np.nan)
    for piece, following in zip(pieces, [*pieces[1:], None], strict=False):
        end_ns = piece.end_ns - round(0.5e9 / piece.rate_hz)
        # A timing tear of a sample or two is not worth a gap.
        if following and following.start_ns - piece.end_ns < 2.5e9 / piece.rate_hz:
            end_ns = following.start_ns
        first = max(clock.sample_from(piece.start_ns), first_sample)
        stop = min(clock.sample_from(end_ns), first_sample + count)
        if stop > first:
            delay_s = (int(clock.time_ns(first)) - piece.start_ns) * 1e-9
            out[first - first_sample : stop - first_sample] = resample.resample(
                piece.samples,
                piece.rate_hz,
                delay_s,
                processing.rate_hz,
                stop - first,
                processing.keep_hz,
            )
    return out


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


def rotate(traces: dict[int, Floats], azimuths_deg: dict[int, float]) -> dict[int, Floats]:
    """Return components 1 and 2, which point to the given azimuths, as north and east."""
    if all(abs((azimuths_deg[c] - 90 * (c - 1) + 180) % 360 - 180) < 1 for c in azimuths_deg):
        return traces
    vertical = {c: trace for c, trace in traces.items() if c == 0}
    if len(azimuths_deg) < 2:
        return vertical
    first, second = np.radians([azimuths_deg[1], azimuths_deg[2]])
    determinant = np.sin(second - first)
    if abs(determinant) < 0.5:
        return traces
    north = (traces[1] * np.sin(second) - traces[2] * np.sin(first)) / determinant
    east = (traces[2] * np.cos(first) - traces[1] * np.cos(second)) / determinant
    return {**vertical, 1: north, 2: east}


@lru_cache(maxsize=1024)
def _taps(processing: Processing, epoch: Epoch) -> Floats:
    assert processing.band_hz
    gain = epoch.gain if epoch.response_key else None
    return filters.band_pass_taps(
        processing.rate_hz, processing.band_hz, processing.zero_phase, gain
    )
