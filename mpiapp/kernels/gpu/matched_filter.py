"""The matched filter on the GPU: the record stays there, and only peaks come back.

cuFFT repeats its rounding only for the same plan. Every plan here therefore follows from the
record's length and the templates' width alone, never from the bank or from free memory.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mpiapp.base.arrays import Bools, Floats, Ints
from mpiapp.kernels.bank import Bank, Peaks
from mpiapp.kernels.gpu.device import on_device
from mpiapp.kernels.gpu.memory import runs_that_fit, used_channels
from mpiapp.kernels.gpu.runtime import THREADS, Gpu, blocks_for

# One inverse transform takes as many terms (used slots of templates) as these allow.
_PRODUCT_BYTES = 1 << 28
_MOST_TERMS = 32
_MOST_SUM_BYTES = 1 << 31
_MOST_GRID_ROWS = 65535
# A sum and a count, and a peak of three doubles at every other sample at worst.
_BYTES_A_SUM = 4 + 4 + 12
_SAMPLES_A_PEAK = 256
_SQUARES_A_BLOCK = 32 * THREADS


class _Shape(NamedTuple):
    """How a record is cut for overlap-save."""

    samples: int
    width: int
    length: int
    pairs: int
    terms: int

    @classmethod
    def of(cls, samples: int, width: int) -> "_Shape":
        if samples >= 2**32:
            raise ValueError(f"{samples:,} samples are too many for one scan on a GPU")
        length = max(1024, 1 << (4 * width - 1).bit_length())
        pairs = blocks_for(samples, 2 * (length - width + 1))
        terms = min(_MOST_TERMS, max(1, _PRODUCT_BYTES // (8 * pairs * length)))
        return cls(samples, width, length, pairs, terms)

    @property
    def points(self) -> int:
        """The complex points of one channel's transforms."""
        return self.pairs * self.length

    def least_bytes(self, channels: int) -> int:
        """Return the memory for a record and one template. cuFFT may need a copy of its input."""
        record = channels * 8 * (self.samples + self.points)
        return record + 16 * self.terms * (self.points + self.length) + _BYTES_A_SUM * self.samples


class _Sums(NamedTuple):
    """Some templates' sums and live channels, [template, sample], still on the device."""

    rows: slice
    values: Any
    counts: Any


def bytes_per_template(bank: Bank) -> int:
    """Return the host memory that one template takes; batches on the device are sized here."""
    return 8 * bank.windows.shape[1] * bank.windows.shape[2]


def sums(data: Floats, live: Bools, bank: Bank, out: Floats) -> None:
    """Fill `out` [template, sample] with the sum of the correlations of the live windows."""
    out[:] = 0

    def copy(gpu: Gpu, batch: _Sums) -> None:
        out[batch.rows] = batch.values.get()

    _scan(data, live, bank, copy)


def peaks(
    data: Floats,
    live: Bools,
    bank: Bank,
    floor: float,
    min_channels: int,
    scale: Floats | None = None,
) -> Peaks:
    """Return the peaks above `floor` x RMS, among the samples with `min_channels` live channels."""
    needed = bank.needed(min_channels)
    rms, found = np.zeros(len(needed)) if scale is None else scale, [np.empty((0, 3))]

    def pick(gpu: Gpu, batch: _Sums) -> None:
        scores = batch.values, batch.counts, gpu.upload(needed[batch.rows], np.int64)
        if scale is None:
            rms[batch.rows] = _rms(gpu, *scores)
        found.append(_pick_peaks(gpu, *scores, floor * rms[batch.rows]))
        found[-1][:, 0] += batch.rows.start * data.shape[1]

    _scan(data, live, bank, pick)
    rows = np.concatenate(found)
    cell, fraction, score = rows[np.argsort(rows[:, 0])].T
    template, sample = np.divmod(cell.astype(np.int64), data.shape[1])
    return Peaks(template, sample, fraction, score, rms)


def _scan(data: Floats, live: Bools, bank: Bank, consume: Callable[[Gpu, _Sums], None]) -> None:
    """Hand `consume` the sums of batch after batch of templates."""
    if not data.size:
        return
    shape = _Shape.of(data.shape[1], bank.windows.shape[2])
    with on_device() as cupy:
        gpu = Gpu(cupy, "matched_filter")
        for rows in runs_that_fit(gpu, bank.channels, shape.samples, shape.least_bytes):
            correlator = _Correlator(gpu, shape, data, live, used_channels(bank.channels[rows]))
            each = _BYTES_A_SUM * shape.samples + bytes_per_template(bank)
            size = min(gpu.batch_size(each, _MOST_SUM_BYTES), _MOST_GRID_ROWS)
            for first in range(rows.start, rows.stop, size):
                batch = slice(first, min(first + size, rows.stop))
                if (bank.channels[batch] >= 0).any():
                    consume(gpu, _Sums(batch, *correlator.sums(bank.take(batch))))
            del correlator  # Its memory is the next one's.


class _Correlator:
    """Some channels of a record on the device, with what all templates share about them."""

    def __init__(self, gpu: Gpu, shape: _Shape, data: Floats, live: Bools, used: Ints) -> None:
        self._gpu, self._shape, self._used = gpu, shape, used
        cupy, cufft = gpu.cupy, gpu.cupy.cuda.cufft
        samples, width, length, pairs, terms = shape
        self._data = cupy.empty((used.size, samples), np.float32)
        self._scales = cupy.empty((used.size, samples), np.float32)
        self._spectra = cupy.empty((used.size, shape.points), np.complex64)
        plan = gpu.plan(length, pairs)
        for row, channel in enumerate(used):
            trace, points = self._data[row], self._spectra[row]
            trace.set(np.ascontiguousarray(data[channel], np.float32))
            inputs = trace, gpu.upload(live[channel], bool), samples, width, length
            gpu.launch("prepare_channel", (pairs,), *inputs, points, self._scales[row])
            plan.fft(points, points, cufft.CUFFT_FORWARD)
        del plan
        self._window_spectra = cupy.empty((terms, length), np.complex64)
        self._window_plan = gpu.plan(length, terms)
        self._products = cupy.empty((terms, shape.points), np.complex64)
        self._product_plan = gpu.plan(length, terms * pairs)

    def sums(self, bank: Bank) -> tuple[Any, Any]:
        """Return the sums and the numbers of live channels, both [template, sample]."""
        gpu, (samples, width, length, _, terms) = self._gpu, self._shape
        in_use = bank.channels >= 0
        owners = np.nonzero(in_use)[0]
        windows = gpu.upload(bank.windows[in_use], np.float32)
        channels = gpu.upload(np.searchsorted(self._used, bank.channels[in_use]), np.int64)
        moveouts = gpu.upload(bank.moveouts[in_use], np.int64)
        term_starts = gpu.upload(np.searchsorted(owners, np.arange(len(in_use) + 1)), np.int64)
        values = gpu.cupy.zeros((len(in_use), samples), np.float32)
        counts = gpu.cupy.zeros((len(in_use), samples), np.int32)
        for first in range(0, owners.size, terms):
            stop = min(first + terms, owners.size)
            self._correlate(windows, channels, first, stop)
            low, high = int(owners[first]), int(owners[stop - 1]) + 1
            gpu.launch(
                "add_terms",
                (blocks_for(samples), high - low),
                *(self._products, self._scales, self._data),
                *(windows, channels, moveouts, term_starts[low:], first, stop),
                *(samples, width, length, self._shape.points),
                *(values[low:], counts[low:]),
            )
        return values, counts

    def _correlate(self, windows: Any, channels: Any, first: int, stop: int) -> None:
        """Leave the raw correlations of the terms first:stop in the products."""
        gpu, (_, width, length, _, terms) = self._gpu, self._shape
        cufft, points = gpu.cupy.cuda.cufft, self._shape.points
        padded, products = self._window_spectra, self._products
        inputs = windows, first, stop, width, length
        gpu.launch("pad_windows", (blocks_for(length), terms), *inputs, padded)
        self._window_plan.fft(padded, padded, cufft.CUFFT_FORWARD)
        factors = self._spectra, padded, channels, first, stop, points, length
        gpu.launch("multiply_spectra", (blocks_for(points), terms), *factors, products)
        self._product_plan.fft(products, products, cufft.CUFFT_INVERSE)


def _rms(gpu: Gpu, values: Any, counts: Any, needed: Any) -> Floats:
    rows, samples = values.shape
    blocks = blocks_for(samples, _SQUARES_A_BLOCK)
    totals = gpu.cupy.empty((rows, blocks, 2), np.float64)
    inputs = values, counts, needed, samples, _SQUARES_A_BLOCK
    gpu.launch("sum_squares", (blocks, rows), *inputs, totals)
    # NumPy may order a sum by the array's shape, but a running sum has one order.
    squares, counted = totals.get().cumsum(axis=1)[:, -1].T
    return np.sqrt(squares / np.maximum(counted, 1))


def _pick_peaks(gpu: Gpu, values: Any, counts: Any, needed: Any, levels: Floats) -> Floats:
    """Return rows of (flat index into `values`, fraction, score), in any order."""
    rows, samples = values.shape
    inputs = values, counts, needed, gpu.upload(levels, np.float64), samples
    room = blocks_for(values.size, _SAMPLES_A_PEAK)
    while True:
        found, table = gpu.cupy.zeros(1, np.uint64), gpu.cupy.empty((room, 3), np.float64)
        gpu.launch("pick_peaks", (blocks_for(samples), rows), *inputs, room, found, table)
        if (count := int(found.get()[0])) <= room:
            return table.get()[:count]
        room = count
