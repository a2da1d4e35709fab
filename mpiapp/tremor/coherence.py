"""How far a window's envelopes agree on a source, and how far they do with the sites shifted apart.

Each pair's correlation counts in units of its spread by chance (Bartlett's formula), so one
threshold serves windows with other stations, gaps or noise.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.fft

from mpiapp.base.arrays import Bools, Floats
from mpiapp.kernels.threads import thread_map
from mpiapp.signal.calibration import Tail
from mpiapp.signal.statistics import MAD_TO_DEVIATION
from mpiapp.tremor.envelopes import Envelopes
from mpiapp.tremor.pairs import Links, lagged_products, normalize, usable_channels
from mpiapp.tremor.rays import RayTable
from mpiapp.tremor.search import Curves, sum_at_nodes

_LINEAR_DEVIATIONS = 3.0
_NEAR_STATIONS = 8
_NULL_WINDOWS = 300
_PAIR_QUANTILE = 0.9
_QUIET_QUANTILE = 0.9
# In a shorter record, shifted stations still overlap.
_FEWEST_WINDOW_LENGTHS = 2


def middle(series: Floats) -> Floats:
    """Return the upper median of what is known of series [..., sample], as [..., 1]."""
    place = np.isfinite(series).sum(-1, keepdims=True) // 2
    return np.take_along_axis(np.sort(series), place, -1)


def compress(envelopes: Floats) -> Floats:
    """Return envelopes [..., sample] whose peaks grow as logarithms, so that no glitch rules."""
    centred = envelopes - middle(envelopes)
    knee = _LINEAR_DEVIATIONS * MAD_TO_DEVIATION * middle(np.abs(centred))
    return np.arcsinh(centred / np.where(knee > 0, knee, np.inf))


def station_traces(envelopes: Floats, usable: Bools) -> Floats:
    """Return one trace of unit norm for each of [station, ZNE, sample], without its trend."""
    channels = np.zeros(envelopes.shape)
    channels[usable] = normalize(compress(envelopes[usable]))
    traces = channels.sum(1)
    ramp = normalize(np.where(traces != 0, np.linspace(-1, 1, traces.shape[-1]), np.nan))
    traces -= ramp * (ramp * traces).sum(-1, keepdims=True)
    return traces / np.maximum(np.linalg.norm(traces, axis=-1, keepdims=True), 1e-12)


def chance_variances(traces: Floats) -> Floats:
    """Return the variance [trace, trace] of the correlation of unit traces shifted at random."""
    power = np.abs(scipy.fft.rfft(traces)) ** 2
    live = np.count_nonzero(traces, -1)
    return 2 * power @ power.T / traces.shape[-1] / np.maximum(np.maximum.outer(live, live), 1)


@dataclass(frozen=True)
class Meter:
    """Measures the coherence of windows."""

    volume: RayTable
    links: Links
    rate_hz: float
    vertical: bool

    @cached_property
    def _near(self) -> Floats:
        """[station, node]: in a wide network, the stations far from a node have no say there."""
        inverse_squares = self.volume.node_weights
        last = np.sort(inverse_squares, 0)[-min(_NEAR_STATIONS, len(inverse_squares))]
        return 1 / (1 + (last / inverse_squares) ** 2)

    def measure(self, envelopes: Floats, usable: Bools) -> float:
        """Return the weighted sum of correlations at the best node, in standard deviations."""
        traces, heard = station_traces(envelopes, usable), np.any(usable, 1)
        live = heard[self.links.ends].all(1)
        if not live.any():
            return 0.0
        ends, reach = self.links.ends[live], self.links.reach(self.rate_hz, traces.shape[-1])[live]
        curves = Curves(lagged_products(traces, ends, reach)[0], ends, self.rate_hz)
        spreads = np.sqrt(chance_variances(traces)[tuple(ends.T)])
        sums = sum_at_nodes(self.volume, curves, 1 / np.maximum(spreads, 1e-6), self._near)[0]
        linked, squares = np.zeros((heard.size, heard.size), np.float32), self._near**2
        linked[tuple(ends.T)] = 1
        return float((sums / np.sqrt((linked @ squares * squares).sum(0) + 1e-30)).max())


@dataclass(frozen=True)
class Null:
    """What windows of a record give when each site is taken from another time."""

    coherence: Tail
    """Its counts are those of one day."""
    pair_correlation: float
    """One pair of components in ten reaches this at a given lag."""

    @property
    def quiet_below(self) -> float:
        """The coherence under which a window is taken for noise."""
        return float(np.quantile(self.coherence.null, _QUIET_QUANTILE))


def shift_apart(
    meter: Meter, envelopes: Envelopes, size: int, per_day: float, random: np.random.Generator
) -> Null | None:
    """Return the null of windows of `size` samples; None if the record is too short for one."""
    values, links = envelopes.values, meter.links
    recorded = np.flatnonzero(np.isfinite(values).any((0, 1)))
    if recorded.size < _FEWEST_WINDOW_LENGTHS * size or not len(links.ends):
        return None

    def trial(starts: Floats) -> tuple[float, Floats]:
        places = recorded[(starts[links.site, None] + np.arange(size)) % recorded.size]
        window = np.take_along_axis(values, places[:, None], 2)
        usable = usable_channels(window, meter.vertical)
        first = normalize(compress(window[np.arange(len(window)), usable.argmax(1)]))
        ends = links.ends[np.any(usable, 1)[links.ends].all(1)]
        return meter.measure(window, usable), (first @ first.T)[tuple(ends.T)]

    trials = thread_map(trial, random.integers(recorded.size, size=(_NULL_WINDOWS, len(values))))
    trials = [(coherence, pairs) for coherence, pairs in trials if pairs.size]
    if len(trials) < _NULL_WINDOWS / 10:
        return None
    return Null(
        Tail.fit(np.array([coherence for coherence, _ in trials]), len(trials) / per_day),
        float(np.quantile(np.concatenate([pairs for _, pairs in trials]), _PAIR_QUANTILE)),
    )
