"""The screen on the GPU: a matrix product and a batched inverse FFT for some templates at a time.

As in the exact scan, no plan of cuFFT depends on the other templates or on free memory.
"""

from typing import Any, NamedTuple

import numpy as np

from mpiapp.base.arrays import Floats, Ints
from mpiapp.kernels import screen_rms
from mpiapp.kernels.bank import Bank, Search
from mpiapp.kernels.gpu.device import on_device
from mpiapp.kernels.gpu.memory import runs_that_fit, used_channels
from mpiapp.kernels.gpu.runtime import THREADS, Gpu, blocks_for
from mpiapp.kernels.screen import CELL, STRIP, Scan, bands

_SCREEN_BYTES = 1 << 28
_MOST_TEMPLATES = 32
_WINDOWS_A_PLAN = 64
_TILE = 4
# With a candidate in fewer samples than this, the exact scan is the faster.
_SAMPLES_A_CANDIDATE = 16


class _Shape(NamedTuple):
    """How a record is cut, and how many templates share an inverse transform."""

    samples: int
    width: int
    slots: int
    length: int
    hop: int
    pairs: int
    templates: int

    @classmethod
    def of(cls, samples: int, bank: Bank, length: int, hop: int) -> "_Shape":
        if samples >= 2**31:
            raise ValueError(f"{samples:,} samples are too many for one scan on a GPU")
        (_, slots, width), pairs = bank.windows.shape, blocks_for(samples, 2 * hop)
        templates = min(_MOST_TEMPLATES, max(1, _SCREEN_BYTES // (8 * pairs * length)))
        return cls(samples, width, slots, length, hop, pairs, templates)

    @property
    def cells(self) -> int:
        return 2 * self.pairs * self.hop // CELL

    @property
    def terms(self) -> int:
        return blocks_for(self.templates * self.slots, _WINDOWS_A_PLAN) * _WINDOWS_A_PLAN

    def least_bytes(self, channels: int) -> int:
        """Return the memory for a record and one batch. cuFFT may need a copy of its input."""
        points = self.pairs * self.length
        record = channels * (6 * self.samples + 9 * points) + 12 * self.samples + 8 * points
        probes = 16 * screen_rms.PROBES * screen_rms.PROBE_SAMPLES
        batch = self.templates * (16 * points + 4 * self.samples + probes)
        return record + batch + (self.terms + _WINDOWS_A_PLAN) * 12 * self.length


def batch_size(bank: Bank, _length: int, memory_bytes: int) -> int:
    """Return how many templates to hand over at once; batches on the device are sized here."""
    return max(1, memory_bytes // (8 * bank.windows.shape[1] * bank.windows.shape[2]))


def scan(search: Search, bank: Bank, scale: Floats, length: int, hop: int) -> Scan:
    """Screen the record for each template. `scale` is NaN where the RMS is to be estimated."""
    shape = _Shape.of(search.data.shape[1], bank, length, hop)
    scale, failed, found = scale.copy(), np.zeros(len(scale), bool), [np.empty((0, 4))]
    scored = screen_rms.scored_samples(search, bank) if np.isnan(scale).any() else None
    with on_device() as cupy:
        gpu = Gpu(cupy, "screen")
        for run in runs_that_fit(gpu, bank.channels, shape.samples, shape.least_bytes):
            record = _Record(gpu, shape, search, used_channels(bank.channels[run]))
            for first in range(run.start, run.stop, shape.templates):
                rows = slice(first, min(first + shape.templates, run.stop))
                screens = _Screens(record, search, bank.take(rows))
                if scored is not None:
                    scale[rows] = screens.rms(scored[rows])
                peaks, failed[rows] = screens.peaks(search.floor, scale[rows])
                found.append(peaks + np.array([first, 0, 0, 0]))
                del screens  # Its memory is the next one's.
            del record
    return Scan(np.concatenate(found), scale, failed | np.isnan(scale))


class _Record:
    """Some channels on the device, levelled and transformed, and room for a batch of screens."""

    def __init__(self, gpu: Gpu, shape: _Shape, search: Search, used: Ints) -> None:
        self.gpu, self.shape, self.used = gpu, shape, used
        cupy, cufft = gpu.cupy, gpu.cupy.cuda.cufft
        samples, width, _, length, hop, pairs, templates = shape
        points, cells, grid = pairs * length, shape.cells + length // CELL, (blocks_for(samples),)
        self.data = cupy.empty((used.size, samples), np.float32)
        self.live = cupy.empty((used.size, samples), bool)
        self.cells = cupy.empty((used.size, cells, 3), np.float32)
        self.spectra = cupy.empty((used.size, points), np.complex64)
        inverse, levelled = cupy.empty(samples, np.float64), cupy.empty(samples, np.float32)
        plan = gpu.plan(length, pairs)
        for row, channel in enumerate(used):
            trace, live, spectra = self.data[row], self.live[row], self.spectra[row]
            trace.set(np.ascontiguousarray(search.data[channel], np.float32))
            live.set(np.ascontiguousarray(search.live[channel], bool))
            gpu.launch("invert_norms", grid, trace, live, samples, width, inverse)
            gpu.launch("level", grid, trace, inverse, samples, width, levelled)
            inputs = trace, levelled, inverse, samples, width, cells
            gpu.launch("fill_cells", (blocks_for(cells),), *inputs, self.cells[row])
            stretches = levelled, samples, length, hop, points
            gpu.launch("lay_stretches", (blocks_for(points),), *stretches, spectra)
            plan.fft(spectra, spectra, cufft.CUFFT_FORWARD)
        del plan, inverse, levelled
        self.power = self.strip_power(self.spectra, used.size * pairs)
        self.weights = cupy.zeros((shape.terms, length), np.complex64)
        self.window_plan = gpu.plan(length, _WINDOWS_A_PLAN)
        self.screens = cupy.zeros((templates, points), np.complex64)
        self.screen_plan = gpu.plan(length, templates * pairs)

    def strip_power(self, spectra: Any, rows: int) -> Any:
        """Return [row, strip] for the first rows of some spectra."""
        power = self.gpu.cupy.empty((rows, self.shape.length // 2 // STRIP), np.float32)
        inputs = spectra, self.shape.length, int(power.size)
        self.gpu.launch("strip_power", (blocks_for(power.size),), *inputs, power)
        return power


class _Screens:
    """The screens of one batch of templates over the whole record, on the device."""

    def __init__(self, record: _Record, search: Search, bank: Bank) -> None:
        self._record, self._earliest, gpu = record, bank.earliest(), record.gpu
        samples, width, slots, length, hop, pairs, _ = record.shape
        count, used, cells = len(bank.windows), bank.channels >= 0, record.shape.cells
        windows = gpu.upload(bank.windows * used[..., None], np.float32)
        channels, moveouts, needed, earliest = (
            gpu.upload(values, np.int64)
            for values in (
                np.where(used, record.used.searchsorted(bank.channels), -1),
                np.where(used, bank.moveouts - self._earliest[:, None], 0),
                bank.needed(search.min_channels),
                self._earliest,
            )
        )
        self._bank = windows, channels, moveouts, needed, earliest, slots, samples, width
        power = self._transform_windows(windows, moveouts, count * slots)
        total = power.get().reshape(count, slots, -1).sum(axis=1, dtype=float)
        strips, self._kept = bands(total, search.band)
        band = channels, gpu.upload(strips, np.int64)
        blocks = count * blocks_for(pairs, _TILE) * length // THREADS
        factors = record.spectra, record.weights, *band, count, slots, pairs, length
        gpu.launch("sum_channels", (blocks,), *factors, record.screens)
        record.screen_plan.fft(record.screens, record.screens, gpu.cupy.cuda.cufft.CUFFT_INVERSE)
        self._variances = gpu.cupy.empty((count, pairs, 2), np.float32)
        powers = record.power, power, *band, slots, pairs, total.shape[1], width
        gpu.launch("predict_variances", (blocks_for(pairs), count), *powers, self._variances)
        summed = gpu.cupy.empty((count, cells, 2), np.float32)
        terms = record.cells, channels, moveouts, needed, slots, record.cells.shape[1], cells
        gpu.launch("gather_cells", (blocks_for(cells), count), *terms, summed)
        self._screens = record.screens, summed, pairs, length, hop

    def rms(self, scored: Ints) -> Floats:
        """Return the estimate of each template's RMS; `scored` counts its samples with a score."""
        gpu, shape, count = self._record.gpu, self._record.shape, len(scored)
        totals = gpu.cupy.empty((count, blocks_for(shape.cells)), np.float64)
        gpu.launch("screen_squares", totals.shape[::-1], *self._screens, totals)
        probes = screen_rms.probe_samples(shape.samples, shape.hop)
        squares = gpu.cupy.empty((count, *probes.shape), np.float32)
        inputs = *self._screens, gpu.upload(probes, np.int64), probes.size
        gpu.launch("probe_screens", (blocks_for(probes.size), count), *inputs, squares)
        exact = self._scores(np.broadcast_to(probes, squares.shape)) ** 2
        # NumPy may order a sum by the array's shape, but a running sum has one order.
        whole = totals.get().cumsum(axis=1)[:, -1]
        sums = screen_rms.moments(squares.get().sum(axis=2), exact.sum(axis=2))
        return screen_rms.estimate(scored, whole, sums)

    def peaks(self, floor: float, scale: Floats) -> tuple[Floats, Any]:
        """Return rows of (template, sample, fraction, score), and which templates gave up."""
        gpu, shape, count = self._record.gpu, self._record.shape, len(scale)
        room = shape.samples // _SAMPLES_A_CANDIDATE + THREADS
        found = gpu.cupy.zeros(count, np.uint64)
        table = gpu.cupy.empty((count, room), np.int64)
        levels = gpu.upload(np.c_[floor * scale, scale, self._kept], np.float32)
        inputs = *self._screens, self._variances, levels, room, found, table
        gpu.launch("pick_candidates", (blocks_for(shape.cells * CELL), count), *inputs)
        counts = found.get().astype(np.int64)
        failed = counts > room
        counts[failed] = 0
        times = np.full((count, max(1, counts.max())), -2)
        for row in np.flatnonzero(counts).tolist():
            times[row, : counts[row]] = table[row][: int(counts[row])].get()
        before, top, after = self._scores(times[..., None] + np.arange(-1, 2)).transpose(2, 0, 1)
        peak = (top > floor * scale[:, None]) & (top > before) & (top >= after)
        rise, fall, template = (top - before)[peak], (top - after)[peak], np.nonzero(peak)[0]
        sample = times[peak] - self._earliest[template]
        return np.c_[template, sample, 0.5 * (rise - fall) / (rise + fall), top[peak]], failed

    def _transform_windows(self, windows: Any, moveouts: Any, terms: int) -> Any:
        """Leave the windows' spectra in the record's weights, and return their power."""
        record, (_, width, _, length, *_) = self._record, self._record.shape
        inputs = windows, moveouts, width, length, record.weights
        record.gpu.launch("lay_windows", (blocks_for(length), terms), *inputs)
        for first in range(0, terms, _WINDOWS_A_PLAN):
            some = record.weights[first : first + _WINDOWS_A_PLAN]
            record.window_plan.fft(some, some, record.gpu.cupy.cuda.cufft.CUFFT_FORWARD)
        return record.strip_power(record.weights, terms)

    def _scores(self, times: Ints) -> Floats:
        """Return the exact scores at `times` [template, ...]."""
        record, places = self._record, times[0].size
        scores = record.gpu.cupy.empty(times.shape, np.float32)
        inputs = record.data, record.live, *self._bank, record.gpu.upload(times, np.int64), places
        record.gpu.launch("exact_scores", (blocks_for(places), len(times)), *inputs, scores)
        return scores.get().astype(float)
