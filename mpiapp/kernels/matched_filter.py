"""The network matched filter (Frank et al. 2014, eqs. 3 and 5), on whichever device."""

from dataclasses import fields

import numpy as np
from numpy.typing import ArrayLike

from mpiapp.base.arrays import Bools, Floats
from mpiapp.kernels.bank import Bank, Peaks, live_windows
from mpiapp.kernels.blocks import aligned_zeros
from mpiapp.kernels.checks import back_end, finite_floats, whole_numbers

DEFAULT_MEMORY_BYTES = 1 << 29


def correlate(
    data: ArrayLike, templates: ArrayLike, moveouts: ArrayLike, device: str = "cpu"
) -> Floats:
    """Return the correlation sum of each template at each sample: Frank et al. 2014, eq. 3.

    `data` is [channel, n], `templates` [template, channel, m] and `moveouts` [template, channel]
    in whole samples. The result is float32 [template, n]; entry t sums, over the channels, the
    normalized correlation with the window that starts at t + moveout. No mean is removed. It is
    0 where any of the windows runs off the data, and a window of zeros adds 0. Each channel's term
    is within 1e-4 of float64.

    >>> data = np.array([[0, 0, 3, 4, 0, 0]])
    >>> correlate(data, [[[3, 4]]], [[0]]).astype(float).round(2).tolist()
    [[0.0, 0.8, 1.0, 0.6, 0.0, 0.0]]
    """
    samples, windows = finite_floats(data, "data", 2), finite_floats(templates, "templates", 3)
    delays = whole_numbers(moveouts, "moveouts").astype(np.int64)
    (count, channels, width), n = windows.shape, samples.shape[1]
    if channels != len(samples) or delays.shape != (count, channels) or not (channels and width):
        raise ValueError(
            "expected data [channel, n], templates [template, channel, m] and moveouts "
            f"[template, channel]; found {samples.shape}, {windows.shape} and {delays.shape}"
        )
    if samples.dtype != np.float32:
        # Correlation ignores each channel's scale, and float32 has a narrower range.
        peaks = np.abs(samples).max(axis=1, keepdims=True, initial=0)
        samples = np.ldexp(samples, -np.frexp(peaks)[1]).astype(np.float32)
    earliest, span = delays.min(axis=1), np.ptp(delays, axis=1)
    fits = span + width <= n
    bank = Bank.of(
        windows, np.where(fits[:, None], np.arange(channels), -1), delays - earliest[:, None]
    )
    out = aligned_zeros(count, n)
    live = live_windows(np.ones(samples.shape, bool), width)
    for rows in _batches(bank, device, DEFAULT_MEMORY_BYTES):
        back_end("matched_filter", device).sums(samples, live, bank.take(rows), out[rows])
    for row, shift, stop in zip(
        out, earliest.tolist(), np.maximum(0, n - width - span + 1).tolist(), strict=True
    ):
        row[stop:] = 0
        np.clip(row, -channels, channels, out=row)
        kept = max(0, n - abs(shift))
        if shift > 0:
            row[:kept], row[kept:] = row[n - kept :], 0
        elif shift < 0:
            row[n - kept :], row[: n - kept] = row[:kept], 0
    return out


def find_peaks(
    data: Floats,
    live: Bools,
    bank: Bank,
    floor: float,
    min_channels: int = 1,
    device: str = "cpu",
    memory_bytes: int = DEFAULT_MEMORY_BYTES,
    exact: bool = True,
    scale: Floats | None = None,
    band: tuple[float, float] | None = None,
) -> Peaks:
    """Return each template's peaks above `floor` x RMS, ordered by template and sample.

    `data` is float32 [channel, sample] and `live` comes from `live_windows`. Dividing the sum by
    the root of the live channels makes a threshold follow outages within the day; with no outage
    it is eq. 5. A template's result does not depend on the others in the bank.

    `scale` [template] stands in for the RMS. `exact=False` allows a screen in `band`, which is in
    cycles a sample.
    """
    if scale is not None:
        scale = np.array(scale, float)
        if scale.shape != (len(bank.windows),) or not (scale >= 0).all():
            raise ValueError("scale must hold one number for each template, none negative or NaN")
    parts = [Peaks(*np.empty((2, 0), np.int64), *np.empty((3, 0)))]
    for rows in _batches(bank, device, memory_bytes):
        known = None if scale is None else scale[rows]
        parts.append(
            back_end("matched_filter", device).peaks(
                data, live, bank.take(rows), float(floor), min_channels, known
            )
        )
        parts[-1].template += rows.start
    return Peaks(
        *(np.concatenate([getattr(part, f.name) for part in parts]) for f in fields(Peaks))
    )


def _batches(bank: Bank, device: str, memory_bytes: int) -> list[slice]:
    size = max(1, memory_bytes // back_end("matched_filter", device).bytes_per_template(bank))
    return [slice(first, first + size) for first in range(0, len(bank.windows), size)]
