"""The network matched filter (Frank et al. 2014, eqs. 3 and 5), on whichever device."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mpiapp.base.arrays import Bools, Floats, Ints
from mpiapp.kernels import screen
from mpiapp.kernels.bank import Bank, Peaks, Search, live_windows
from mpiapp.kernels.blocks import aligned_zeros
from mpiapp.kernels.checks import back_end, finite_floats, whole_numbers

DEFAULT_MEMORY_BYTES = 1 << 29
_ROUNDING = 2e-5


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
    samples, windows, delays = _checked(data, templates, moveouts)
    (count, channels, width), n = windows.shape, samples.shape[1]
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


def match(
    data: ArrayLike,
    templates: ArrayLike,
    moveouts: ArrayLike,
    threshold: float = 5.0,
    exact: bool = False,
    device: str = "cpu",
) -> tuple[Ints, Ints, Floats]:
    """Return (template, sample, value) for each peak of `correlate` above `threshold` x its RMS.

    The arguments are `correlate`'s, and the RMS is that of the template's whole row. A peak is
    above the sample before it and not below the one after. Peaks are ordered by template and
    sample. Unless `exact`, a screen picks the samples at which the sum is computed: values are
    still exact, but the RMS is an estimate, which also admits peaks up to about 1% too low.

    >>> data = np.random.default_rng(0).standard_normal((1, 3000))
    >>> template, sample, value = match(data, [data[:, 700:800]], [[0]], threshold=8)
    >>> template.tolist(), sample.tolist(), value.round(3).tolist()
    ([0], [700], [1.0])
    """
    samples, windows, delays = _checked(data, templates, moveouts)
    if not 0 <= threshold < np.inf:
        raise ValueError(f"threshold must be a finite number of at least 0, not {threshold}")
    back_end("matched_filter", device)
    (count, channels, width), n = windows.shape, samples.shape[1]
    first = np.maximum(0, -delays.min(axis=1))
    stop = np.minimum(n, n - width + 1 - delays.max(axis=1))
    # A window of zeros keeps its slot, as it too must lie on the data. One more ends the sums at
    # the last sample, if the others would go on.
    slots = np.c_[
        np.tile(np.arange(channels), (count, 1)), np.where(delays.max(axis=1) <= -width, 0, -1)
    ]
    delays = np.c_[delays, np.full(count, 1 - width)] + first[:, None]
    unit = Bank.of(np.pad(windows, ((0, 0), (0, 1), (0, 0))), slots, delays).windows
    bank = Bank(unit, slots, np.where(slots >= 0, delays, 0))
    live = np.ones(samples.shape, bool)
    live[:, max(0, n - width + 1) :] = False
    # The zeros at a row's ends lower its RMS, by a share that most templates have in common.
    share = np.sqrt(np.maximum(0, stop - first) / max(n, 1))
    lowered = np.floor(64 * share) / 64
    found = [np.empty((0, 3))]
    for factor in np.unique(lowered[share > 0]):
        rows = np.flatnonzero((lowered == factor) & (share > 0))
        floor = threshold * factor
        peaks = find_peaks(samples, live, bank.take(rows), floor, channels + 1, device, exact=exact)
        template = rows[peaks.template]
        above = peaks.score > threshold * share[template] * peaks.rms[peaks.template]
        value = peaks.score * np.sqrt((slots >= 0).sum(axis=1))[template]
        found.append(np.c_[template, peaks.sample + first[template], value][above])
    table = np.concatenate(found)
    template, sample, value = table[np.argsort(table[:, 0], kind="stable")].T
    value = np.minimum(value, channels).astype(np.float32)
    return template.astype(np.int64), sample.astype(np.int64), value


def _checked(
    data: ArrayLike, templates: ArrayLike, moveouts: ArrayLike
) -> tuple[Floats, Floats, Ints]:
    """Return a user's arrays, the data as float32."""
    samples, windows = finite_floats(data, "data", 2), finite_floats(templates, "templates", 3)
    delays = whole_numbers(moveouts, "moveouts").astype(np.int64)
    count, channels, width = windows.shape
    if channels != len(samples) or delays.shape != (count, channels) or not (channels and width):
        raise ValueError(
            "expected data [channel, n], templates [template, channel, m] and moveouts "
            f"[template, channel]; found {samples.shape}, {windows.shape} and {delays.shape}"
        )
    if samples.dtype != np.float32:
        # Correlation ignores each channel's scale, and float32 has a narrower range.
        peaks = np.abs(samples).max(axis=1, keepdims=True, initial=0)
        samples = np.ldexp(samples, -np.frexp(peaks)[1]).astype(np.float32)
    return samples, windows, delays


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

    `scale` [template] stands in for the RMS. `exact=False` computes the sum only where a screen
    says that it may pass the floor. The screen keeps to `band`, the data's corners in cycles a
    sample, or else to each template's own. Without `scale`, it gives an RMS that is up to 1% low.
    """
    if scale is not None:
        scale = np.array(scale, float)
        if scale.shape != (len(bank.windows),) or not (scale >= 0).all():
            raise ValueError("scale must hold one number for each template, none negative or NaN")
    if band is not None and not 0 <= band[0] < min(band[1], 0.5):
        raise ValueError(f"band must be (low, high) in cycles a sample, up to 0.5; found {band}")
    search = Search(data, live, float(floor), min_channels, band, memory_bytes, device)
    rms = np.zeros(len(bank.windows)) if scale is None else scale
    found, left = [np.empty((0, 4))], np.arange(len(bank.windows))
    if not exact:
        found[0], rms, left = screen.peaks(search, bank, scale)
    for batch in _batches(bank, device, memory_bytes):
        if (rows := left[batch]).size:
            known = None if scale is None else scale[rows]
            part = back_end("matched_filter", device).peaks(
                data, live, bank.take(rows), search.floor, min_channels, known
            )
            found.append(np.c_[rows[part.template], part.sample, part.fraction, part.score])
            rms[rows] = part.rms
    return Peaks.above(np.concatenate(found), search.floor, rms)


class Audit(NamedTuple):
    """What the screen lost of the exact scan's peaks."""

    peaks: int
    lost: int
    largest_lost: float
    """The highest lost score over its threshold: 1.02 is 2% over. 0 if none was lost."""

    @classmethod
    def of_all(cls, audits: Iterable["Audit"]) -> "Audit":
        """Return several audits as one."""
        peaks, lost, largest = zip(cls(0, 0, 0.0), *audits, strict=True)
        return cls(sum(peaks), sum(lost), max(largest))


def audit_screen(
    data: Floats,
    live: Bools,
    bank: Bank,
    floor: float,
    min_channels: int = 1,
    device: str = "cpu",
    scale: Floats | None = None,
    band: tuple[float, float] | None = None,
) -> Audit:
    """Scan with and without the screen, as `find_peaks` does, and count what the screen lost.

    It costs an exact scan, so give it a few templates: the others do not change their result.
    """
    truth, screened = (
        find_peaks(data, live, bank, floor, min_channels, device, exact=way, scale=scale, band=band)
        for way in (True, False)
    )
    wanted, kept = (p.template * (data.shape[1] + 2) + p.sample for p in (truth, screened))
    # The two round differently, which can tip a peak over the floor, or a flat top by a sample.
    found = np.isin(wanted, np.r_[kept - 1, kept, kept + 1])
    level = floor * truth.rms[truth.template]
    lost = ~found & (truth.score > level + _ROUNDING)
    over = truth.score[lost] / level[lost]
    return Audit(len(wanted), int(lost.sum()), float(over.max(initial=0)))


def _batches(bank: Bank, device: str, memory_bytes: int) -> list[slice]:
    size = max(1, memory_bytes // back_end("matched_filter", device).bytes_per_template(bank))
    return [slice(first, first + size) for first in range(0, len(bank.windows), size)]
