"""Normalized envelopes of one window, and the correlations of their pairs."""

from dataclasses import dataclass

import numpy as np

from mpiapp.base.arrays import Bools, Floats, Ints
from mpiapp.kernels.compile import fast_kernel
from mpiapp.tremor.rays import RayTable

_SLACK_S = 2.0
_SPARE_LAGS = 3
_LEAST_LIVE_SHARE = 1 / 3
_LEAST_COVERAGE = 0.9


@dataclass(frozen=True)
class Links:
    """The pairs of stations that may be correlated."""

    ends: Ints
    """[link, 2]."""
    max_lag_s: Floats
    """The largest delay that a source in the volume can cause, with some slack."""
    site: Ints
    """For each station, the first station of its mini-array."""

    @classmethod
    def build(cls, volume: RayTable, distance_km: tuple[float, float]) -> "Links":
        """Return the links whose length lies in a range; closer stations share a site."""
        places = volume.stations_km[:, :2]
        apart_km = np.linalg.norm(places[:, None] - places, axis=-1)
        site = np.arange(len(places))
        close = apart_km < max(distance_km[0], 1e-3)
        for station in range(site.size):
            site[station] = np.flatnonzero(close[station] & (site == np.arange(site.size)))[0]
        allowed = ~close & (apart_km <= distance_km[1]) & (site[:, None] != site)
        ends = np.argwhere(np.triu(allowed, 1))
        times = volume.node_times_s
        lags_s = np.array([np.abs(times[a] - times[b]).max() for a, b in ends], float)
        return cls(ends, lags_s + _SLACK_S, site)

    def reach(self, rate_hz: float, size: int) -> Ints:
        """Return the largest lag of each link, in samples of a window."""
        longest = size // 2 - _SPARE_LAGS
        return np.minimum(np.ceil(self.max_lag_s * rate_hz), longest).astype(np.int64)


@dataclass(frozen=True)
class Window:
    """The channels of one window, and those of their pairs that correlate."""

    rate_hz: float
    traces: Floats
    """[channel, sample], of zero mean and unit norm (Plata-Martinez et al. 2021, eq. 1)."""
    station: Ints
    component: Ints
    site: Ints
    channels: Ints
    """[pair, 2], in the order of their links."""
    link: Ints
    curves: Floats
    """Correlation [pair, lag], with zero lag in the middle; positive if the second is later."""
    delay_s: Floats
    """The lag of each pair's peak; NaN if it lies beyond what a source can cause."""

    @property
    def ends(self) -> Ints:
        """The stations of each pair."""
        return self.station[self.channels]

    def sites_in(self, pairs: Bools) -> int:
        """Return how many stations take part in some pairs, counting a mini-array once."""
        return int(np.count_nonzero(np.bincount(self.site[self.channels[pairs]].ravel())))


def usable_channels(envelopes: Floats, vertical: bool = False) -> Bools:
    """Return which of a window's [station, ZNE] to use: horizontals, or else the vertical.

    A channel must cover nearly all the time for which most of the network has data.
    """
    known = ~np.isnan(envelopes)
    counts = known.sum((0, 1))
    live = counts > counts.max() / 2
    if live.mean() < _LEAST_LIVE_SHARE:
        return np.zeros(envelopes.shape[:2], bool)
    usable = (known & live).sum(-1) >= _LEAST_COVERAGE * live.sum()
    preferred = usable & (np.array([True, False, False]) == vertical)
    return np.where(preferred.any(1, keepdims=True), preferred, usable)


def normalize(envelopes: Floats) -> Floats:
    """Return traces [..., sample] with zero mean and unit norm, and 0 where data are missing."""
    known = ~np.isnan(envelopes)
    filled = np.where(known, envelopes, 0.0)
    mean = filled.sum(-1, keepdims=True) / np.maximum(known.sum(-1, keepdims=True), 1)
    centred = (filled - mean) * known
    norm = np.sqrt(np.square(centred).sum(-1, keepdims=True))
    # What rounding leaves of a constant is no signal.
    return centred / np.where(norm > 1e-6 * np.abs(mean), norm, np.inf)


def correlate_window(
    envelopes: Floats, usable: Bools, rate_hz: float, links: Links, min_correlation: float
) -> Window:
    """Correlate the usable channels of [station, ZNE, sample] across each link."""
    station, component = np.nonzero(usable)
    traces = normalize(envelopes[usable])
    number = np.full(usable.shape, -1)
    number[usable] = np.arange(station.size)
    first, second = number[links.ends[:, 0]], number[links.ends[:, 1]]
    link, a, b = np.nonzero((first >= 0)[:, :, None] & (second >= 0)[:, None, :])
    channels = np.stack([first[link, a], second[link, b]], 1)
    reach = links.reach(rate_hz, traces.shape[-1])[link]
    curves, peaks, lags = lagged_products(traces, channels, reach)
    good = peaks > min_correlation
    return Window(
        rate_hz,
        traces,
        station,
        component,
        links.site[station],
        channels[good],
        link[good],
        curves[good],
        lags[good] / rate_hz,
    )


def lagged_products(traces: Floats, channels: Ints, reach: Ints) -> tuple[Floats, Floats, Floats]:
    """Return each pair's correlation [pair, lag], and its peak and lag within `reach` samples.

    The correlation is circular: padding with zeros would pull the peak of a pulse towards zero lag.
    """
    middle = int(reach.max(initial=0)) + _SPARE_LAGS
    around = np.arange(-middle, traces.shape[-1] + middle)
    wrapped = np.take(traces.astype(np.float32), around, axis=1, mode="wrap")
    curves = np.zeros((len(channels), 2 * middle + 1))
    peaks, lags = np.empty((2, len(channels)))
    _fill_curves(wrapped, np.ascontiguousarray(channels), reach, curves, peaks, lags)
    return curves, peaks, lags


@fast_kernel
def _fill_curves(
    wrapped: Floats, channels: Ints, reach: Ints, curves: Floats, peaks: Floats, lags: Floats
) -> None:
    middle = curves.shape[1] // 2
    size = wrapped.shape[1] - 2 * middle
    for pair in range(channels.shape[0]):
        first, curve = wrapped[channels[pair, 0], middle:], curves[pair]
        low, high = middle - reach[pair], middle + reach[pair]
        for lag in range(low - _SPARE_LAGS, high + _SPARE_LAGS + 1):
            second = wrapped[channels[pair, 1], lag:]
            total = np.float32(0)
            for i in range(size):
                total += first[i] * second[i]
            curve[lag] = total
        best = low
        for lag in range(low, high + 1):
            if curve[lag] > curve[best]:
                best = lag
        before, peak, after = curve[best - 1], curve[best], curve[best + 1]
        peaks[pair], lags[pair] = peak, np.nan
        if peak > before and peak >= after:
            shift = 0.5 * (before - after) / (before - 2 * peak + after)
            peaks[pair] = peak - 0.25 * (before - after) * shift
            lags[pair] = best - middle + shift
