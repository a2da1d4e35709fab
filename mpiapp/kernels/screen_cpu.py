"""The screen on the CPU: block after block, and in each, one group of templates after another."""

import numpy as np

from mpiapp.base.arrays import Bools, Floats, Ints
from mpiapp.kernels import fft, screen_block, screen_exact, screen_rms, screen_scan
from mpiapp.kernels.bank import Bank, Search
from mpiapp.kernels.blocks import aligned_zeros
from mpiapp.kernels.fft import POINT
from mpiapp.kernels.screen import CELL, STRIP, Scan, bands
from mpiapp.kernels.screen_block import OUT_OF_RANGE, QUAD, SCRATCH_ROWS, Block
from mpiapp.kernels.screen_exact import Windows
from mpiapp.kernels.screen_scan import CHECKS, KEPT, LEVEL, SCALE, SQUARES, Scratch, Spectra
from mpiapp.kernels.simd import LANES
from mpiapp.kernels.threads import thread_map, thread_ranges

_NO_PROBES = np.empty(0, np.int64)


def batch_size(bank: Bank, length: int, memory_bytes: int) -> int:
    """Return how many templates to scan at once: the groups that would fit at full bandwidth."""
    group_bytes = 2 * LANES * length * bank.channels.shape[1]
    return LANES * max(1, memory_bytes // group_bytes)


def scan(search: Search, bank: Bank, scale: Floats, length: int, hop: int) -> Scan:
    """Prepare each block once, and take every group of templates through it.

    `scale` is NaN if the RMS is to be estimated. Peaks are then held from a little under the floor
    that the record so far gives, and a block in which that proves too high is scanned again.
    """
    scanner, samples = _Scanner(search, bank, scale, length, hop), search.data.shape[1]
    starts, everyone = range(-CELL, samples - CELL, LANES * hop), np.ones(len(scale), bool)
    if not np.isnan(scale).any():
        found = [scanner.peaks(start, everyone)[0] for start in starts]
        return Scan(np.concatenate(found), scale, scanner.failed())
    probes, sums = screen_rms.probes(samples, hop), np.zeros((6, len(scale)))
    found, levels = [], []
    for start in starts:
        numbers = np.flatnonzero((probes - start - CELL) // (LANES * hop) == 0)
        rows, screened = scanner.peaks(start, everyone, probes[numbers] - start)
        found.append(rows)
        levels.append(scanner.tallies[:, LEVEL].copy())
        if numbers.size:
            strides = screen_rms.strides(sums)[:, None]
            weights = (strides * (numbers % strides == 0)).astype(np.float32)
            exact = scanner.exact_squares(start, probes[numbers] - start, weights)
            sums += screen_rms.moments(weights * screened, weights * exact)
    scored = screen_rms.scored_samples(search, bank)
    scale = screen_rms.estimate(scored, scanner.tallies[:, SQUARES], sums)
    scanner.tallies[:, SCALE] = scale
    for number, start in enumerate(starts):
        if (again := levels[number] > search.floor * scale).any():
            rows, _ = scanner.peaks(start, again, samples_so_far=samples)
            found[number] = np.r_[found[number][~again[found[number][:, 0].astype(int)]], rows]
    return Scan(np.concatenate(found), scale, scanner.failed() | np.isnan(scale))


class _Scanner:
    """The templates as the kernels take them, one block of the record, and each thread's room."""

    def __init__(self, search: Search, bank: Bank, scale: Floats, length: int, hop: int) -> None:
        count, _, self._width = bank.windows.shape
        self._search, self._hop, self._plan = search, hop, fft.real_plan(length)
        self._record = np.ascontiguousarray(search.data), np.ascontiguousarray(search.live)
        self._rows = np.unique(bank.channels[bank.channels >= 0])
        self._groups = thread_ranges(-(-count // LANES))
        self._channels = thread_ranges(self._rows.size)
        threads = max(len(self._groups), len(self._channels))
        self._rooms = aligned_zeros(threads, SCRATCH_ROWS, length * LANES)
        self._scratch = [_scratch(room[0], hop) for room in self._rooms]
        self._block = Block.empty(self._rows.size, length, hop)
        self.tallies = np.zeros((count, CHECKS + 1))
        self.tallies[:, SCALE] = scale
        self._windows = _windows(bank, self._rows, search.min_channels)
        self._spectra = self._transform(length)

    def failed(self) -> Bools:
        """Return the templates for which the screen has given up."""
        return np.isinf(self.tallies[:, CHECKS])

    def peaks(
        self, start: int, wanted: Bools, probes: Ints = _NO_PROBES, samples_so_far: int = 0
    ) -> tuple[Floats, Floats]:
        """Return rows of some templates' peaks in a block, and their screens' squares at probes."""
        screened = np.zeros((wanted.size, probes.size), np.float32)
        found, wanted = [np.empty((0, 4))], wanted & ~self.failed()
        if not wanted.any():
            return found[0], screened
        self._prepare(start)
        # So many checks for each sample take as long as the exact scan.
        allowance, samples = 2 / (self._width / 4 + 40), self._search.data.shape[1]
        allowed = allowance * (0.5 * max(samples_so_far, start + LANES * self._hop) + samples / 4)
        inputs = self._block, self._windows, self._spectra, self._plan
        limits = wanted & ~self.failed(), start, self._search.floor, allowed

        def correlate(thread: int) -> None:
            (group, stop), room = self._groups[thread], self._scratch[thread]
            while group < stop:
                hits, group = screen_scan.scan_groups(
                    *inputs, (group, stop), *limits, self.tallies, probes, screened, room
                )
                found.append(room.found[:hits].copy())

        thread_map(correlate, range(len(self._groups)))
        return np.concatenate(found), screened

    def exact_squares(self, start: int, probes: Ints, weights: Floats) -> Floats:
        """Return [template, probe] in the block last scanned, where `weights` are not 0."""
        squares, weights = np.zeros_like(weights), weights * ~self.failed()[:, None]

        def probe(thread: int) -> None:
            inputs = self._block, self._windows, self._groups[thread], start, probes, weights
            screen_exact.probe(*inputs, squares, self._scratch[thread].screen)

        thread_map(probe, range(len(self._groups)))
        return squares

    def _prepare(self, start: int) -> None:
        quads = int(self._spectra.quads.min()), int(self._spectra.quads.max())

        def prepare(thread: int) -> None:
            inputs = *self._record, self._rows, self._channels[thread], start, self._width, quads
            screen_block.prepare(*inputs, self._block, self._rooms[thread], self._plan)

        thread_map(prepare, range(len(self._channels)))
        if (weak := self._block.states == OUT_OF_RANGE).any():
            self.tallies[np.append(weak, False)[self._windows.channels].any(axis=1), CHECKS] = (
                np.inf
            )

    def _transform(self, length: int) -> Spectra:
        (count, slots), nyquist = self._windows.channels.shape, length // 2
        # Pages outside the bands stay empty, and cost nothing.
        spectra = Spectra(
            aligned_zeros(self._groups[-1][1], nyquist // QUAD + 1, slots, QUAD * LANES),
            np.zeros((self._groups[-1][1], 2), np.int64),
            np.zeros((count, slots, nyquist // STRIP), np.float32),
            np.zeros((count, 2), np.int64),
        )

        def transform(thread: int) -> None:
            whole = aligned_zeros(*spectra.weights.shape[1:])
            power = np.zeros((slots, nyquist // STRIP, LANES), np.float32)
            for group in range(*self._groups[thread]):
                rows = slice(group * LANES, min((group + 1) * LANES, count))
                inputs = self._windows, rows.start, self._rooms[thread], self._plan
                screen_scan.transform_group(*inputs, whole, power)
                own = power.transpose(2, 0, 1)[: rows.stop - rows.start]
                spectra.power[rows] = own / np.float32(STRIP * self._width)
                total = power.sum(axis=0, dtype=float).T[: len(own)]
                strips, self.tallies[rows, KEPT] = bands(total, self._search.band)
                first, stop = strips.min() * STRIP // QUAD, strips.max() * STRIP // QUAD
                stop += stop == nyquist // QUAD
                spectra.strips[rows], spectra.quads[group] = strips, (first, stop)
                spectra.weights[group, first:stop] = whole[first:stop]

        thread_map(transform, range(len(self._groups)))
        return spectra


def _scratch(screen: Floats, hop: int) -> Scratch:
    return Scratch(
        aligned_zeros(LANES, screen.size + (QUAD + 1) * POINT),
        screen,
        aligned_zeros(screen_scan.CELL_ROWS, hop // CELL, LANES),
        # Peaks are at least two samples apart. Pages that stay empty cost nothing.
        aligned_zeros(2 * LANES * LANES * (hop // 2 + 1), 8).view(np.float64),
    )


def _windows(bank: Bank, rows: Ints, min_channels: int) -> Windows:
    """Return a bank whose channels count among `rows`."""
    (count, slots, width), used, earliest = bank.windows.shape, bank.channels >= 0, bank.earliest()
    samples = aligned_zeros(count, slots, -(-width // LANES) * LANES)
    np.multiply(bank.windows, used[..., None], out=samples[..., :width])
    return Windows(
        samples,
        np.where(used, rows.searchsorted(bank.channels), -1),
        np.where(used, bank.moveouts - earliest[:, None], 0),
        earliest,
        bank.needed(min_channels),
    )
