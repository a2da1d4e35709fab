"""What one day can show: the size that each family needs in each hour, and copies that test it."""

from itertools import pairwise

import numpy as np

from mpiapp.base.arrays import Arrays, Floats, Ints, ranges
from mpiapp.base.times import HOUR_NS
from mpiapp.io.network import Day, Record
from mpiapp.lfe.known import Known
from mpiapp.lfe.passes import Passes
from mpiapp.lfe.peeling import add_event
from mpiapp.lfe.pursuit import Scene
from mpiapp.signal.statistics import known_median

STEPS_AN_OCTAVE, NEVER = 16, np.iinfo(np.int16).max
"""Limits are kept as whole steps of log size; NEVER where no size would be found."""

_RATIOS = 2.0 ** np.array([-0.75, -0.5, -0.25, 0, 0.25, 0.5, 0.75, 1, 1.5, 2.5])
_FEWEST_COPIES, _COPIES_A_PIECE = 120, 8


def survey_day(
    passes: Passes,
    known: Known,
    scene: Scene,
    day: Day,
    record: Record,
    thresholds: Floats,
    share: float,
    rng: np.random.Generator,
) -> Arrays:
    """Return hour, recorded and limit [hour, family], and the trials on a `share` of the day.

    A trial has a family, a ratio of its size to the limit, and whether it was found. Collective.
    """
    hours = np.arange(day.start_ns // HOUR_NS, (day.end_ns - 1) // HOUR_NS + 1)
    edges_ns = np.clip(np.append(hours, hours[-1] + 1) * HOUR_NS, day.start_ns, day.end_ns)
    edges = np.array([record.clock.sample_from(ns) for ns in edges_ns]) - record.first_sample
    noise, seconds = _hourly_noise(scene, edges, record.clock.rate_hz)
    limits = np.array([least_sizes(scene, power, thresholds) for power in noise])
    steps = np.clip(np.round(STEPS_AN_OCTAVE * np.log2(limits)), -NEVER, NEVER).astype(np.int16)
    trials = _try_copies(passes, known, scene, edges, limits, thresholds, share, rng)
    return {"hour": hours, "recorded": seconds / 3600, "limit": steps, **trials}


def no_trials() -> Arrays:
    """Return the columns of trials, with no row."""
    return {"tried": np.zeros(0, np.int64), "ratio": np.zeros(0), "found": np.zeros(0, bool)}


def _hourly_noise(scene: Scene, edges: Ints, rate_hz: float) -> tuple[Floats, Floats]:
    """Return the median power of a window [hour, channel], and the seconds that hold data.

    A channel that lacks half of those seconds has NaN.
    """
    width = scene.probes.windows.shape[-1]
    noise, seconds = np.full((edges.size - 1, len(scene.data)), np.nan), np.zeros(edges.size - 1)
    for hour, (first, stop) in enumerate(pairwise(edges)):
        if not (count := (stop - first) // width):
            continue
        windows = scene.data[:, first : first + count * width].reshape(-1, count, width)
        live = scene.live[:, first : first + count * width : width]
        power = np.einsum("cwn,cwn->cw", windows, windows) * scene.gains[:, None] ** 2.0 / width
        enough = live.sum(axis=0) >= min(scene.min_channels, live.any(axis=1).sum() or 1)
        works = 2 * (live & enough).sum(axis=1) > enough.sum()
        noise[hour, works] = known_median(np.where(live, power, np.nan)[works])
        seconds[hour] = enough.mean() * (stop - first) / rate_hz
    return noise, seconds


def least_sizes(scene: Scene, noise: Floats, thresholds: Floats) -> Floats:
    """Return the size at which each family's expected significance is its threshold, or inf.

    `noise` [channel] is the power of a window. The significance is that of `pursuit`.
    """
    probes, width = scene.probes, scene.probes.windows.shape[-1]
    used = (probes.channels >= 0) & (noise > 0)[probes.channels]
    power = np.where(used, noise[probes.channels], 1)
    weights, signal = probes.weights * used, probes.norms.astype(float) ** 2 / width

    def shortfall(inverse_squares: Floats) -> Floats:
        """(threshold / significance)^2 is nearly a straight line in 1 / size^2."""
        own = signal / inverse_squares[:, None]
        scaled = weights / np.sqrt(np.maximum(power + own, 0.5))
        parts = (scaled * np.sqrt(own / (power + own))).reshape(len(own), -1, 3).sum(axis=2)
        if parts.shape[1] > 1:
            parts = np.minimum(parts, np.sort(parts, axis=1)[:, -2:-1])
        variance = np.sum(scaled**2 * scene.variances, axis=1)
        return thresholds**2 * variance / parts.sum(axis=1) ** 2

    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        guess = np.sum(signal * used / power, axis=1) / np.maximum(used.sum(axis=1), 1) * 10
        for _ in range(3):
            here, there = shortfall(guess), shortfall(1.1 * guess)
            guess = np.maximum(guess * (1 + 0.1 * (1 - here) / (there - here)), guess / 20)
        reached = (np.abs(shortfall(guess) - 1) < 0.1) & (used.sum(axis=1) >= scene.min_channels)
        return np.where(reached, guess**-0.5, np.inf)


def _try_copies(
    passes: Passes,
    known: Known,
    scene: Scene,
    edges: Ints,
    limits: Floats,
    thresholds: Floats,
    share: float,
    rng: np.random.Generator,
) -> Arrays:
    """Join pieces from all over the day, add copies to them, and scan them as the day was."""
    (before, length), width = passes.study.stack_span, scene.probes.windows.shape[-1]
    gap, span = max(length // 2, 3 * width), int(edges[-1] - edges[0])
    each = min(_COPIES_A_PIECE, (span - length) // gap)
    if not share or each < 1:
        return no_trials()
    piece = length + each * gap
    count = max(round(share * span / piece), min(_FEWEST_COPIES // each, span // piece))
    firsts = edges[0] + ((np.arange(count) + rng.random(count)) / count * (span - piece)).astype(
        int
    )
    samples = ranges(firsts, np.full(count, piece))
    data, live = scene.data.take(samples, 1) * scene.gains[:, None], scene.live.take(samples, 1)
    live.reshape(len(live), count, piece)[..., 1 - width :] = False

    places = (np.arange(each) + rng.uniform(0.4, 0.6, (count, each))) * gap
    starts = (places + piece * np.arange(count)[:, None]).ravel()
    family = np.resize(rng.permutation(len(known)), starts.size)
    anchors = starts.astype(int) + before
    hour = np.searchsorted(edges, samples[anchors], "right") - 1
    ratio = rng.choice(_RATIOS, starts.size)
    size = ratio * limits[hour, family]
    # The hours that have a gap are charged for it once, by their `recorded`.
    rows = np.flatnonzero(np.isfinite(size) & live[:, anchors].any(axis=0))
    for row in rows:
        add_event(data, known.waves[family[row]], float(starts[row]), float(size[row]))
    planted = scene._replace(
        data=data, gains=np.ones_like(scene.gains), rest=data.copy(), live=live
    )
    events = passes.explain(planted, known)
    same = family[rows, None] == events["family"]
    same &= np.abs(anchors[rows, None] - events["sample"]) < passes.separation / 2 + 1
    same &= events["significance"] >= thresholds[events["family"]]
    return {"tried": family[rows], "ratio": ratio[rows], "found": same.any(axis=1)}
