"""Which families are one source: their stacks are alike, once the noise in each is allowed for."""

import numpy as np

from mpiapp.base.arrays import Arrays, Bools, Floats, Ints, join_rows, take_rows
from mpiapp.kernels.bank import live_windows
from mpiapp.kernels.compile import fast_kernel
from mpiapp.kernels.matched_filter import find_peaks
from mpiapp.lfe.known import Known
from mpiapp.lfe.overlap import local_maxima
from mpiapp.lfe.patterns import Probes
from mpiapp.workflow.work import Work

SAME_SOURCE = 0.85
_LESS_FOR_NOISE = 0.25
_WORTH_A_LOOK = 0.4


def similar_pairs(known: Known, rows: Ints, work: Work) -> Arrays:
    """Return, for the families `rows`, each other that is alike: one, other, similarity, lag, gain.

    The other's stack is `gain` times this one's, `lag` samples later. The stacks, end to end, are a
    short record that the matched filter searches. Collective.
    """
    study, ranks, (before, length) = known.study, work.ranks, known.study.stack_span
    (bank, _, leads), mine = known.patterns.screen, rows[ranks.rank :: ranks.size]
    channels = known.waves.shape[1]
    by_channel = known.traces.reshape(len(known), channels, length).transpose(1, 0, 2)
    record = np.ascontiguousarray(by_channel).reshape(channels, -1)
    present = np.repeat(known.variances.reshape(-1, channels).T > 0, length, axis=1)
    used = np.maximum((bank.channels[mine] >= 0).sum(axis=1), 1)
    peaks = find_peaks(
        record,
        present & live_windows(np.ones((1, record.shape[1]), bool), bank.windows.shape[-1]),
        bank.take(mine),
        5.0,
        1,
        work.device,
        work.memory_bytes // 8,
        study.settings.exact,
        _WORTH_A_LOOK * np.sqrt(used) / 5,
        study.band,
    )
    one = mine[peaks.template]
    anchor = peaks.sample - leads[one]
    other = np.clip((anchor - before + length // 2) // length, 0, len(known) - 1)
    best = local_maxima(one * len(known) + other, anchor, peaks.score, length) & (one != other)
    one, other, anchor = one[best], other[best], anchor[best]
    measures = np.zeros((one.size, 3))
    variances = known.variances.reshape(-1, channels)
    _compare(record, variances, known.patterns.probes, before, one, other, anchor, measures)
    pairs = {"one": one, "other": other, "similarity": measures[:, 0], "gain": measures[:, 2]}
    pairs["lag"] = anchor + measures[:, 1] - before - other * length
    pairs = join_rows(ranks.allgather(pairs))
    return take_rows(pairs, np.lexsort((pairs["other"], pairs["one"])))


def merge_targets(known: Known, pairs: Arrays) -> tuple[Ints, Floats, Floats]:
    """Return the family that each joins (itself if none), and the lag and gain of its stack.

    The clearest stack leads, and none joins one that has joined another: a chain stays a chain.
    """
    shares = known.patterns.noise_share
    targets, lags, gains = np.arange(len(known)), np.zeros(len(known)), np.ones(len(known))
    limit = SAME_SOURCE - _LESS_FOR_NOISE * np.maximum(shares[pairs["one"]], shares[pairs["other"]])
    pairs = take_rows(pairs, pairs["similarity"] >= limit)
    ranks = np.argsort(np.argsort(shares, kind="stable"))
    turned = ranks[pairs["one"]] > ranks[pairs["other"]]
    lead, rest = (
        np.where(turned, pairs[a], pairs[b]) for a, b in (("other", "one"), ("one", "other"))
    )
    lag, gain = np.where(turned, -1, 1) * pairs["lag"], pairs["gain"] ** np.where(turned, -1, 1)
    for row in np.lexsort((-pairs["similarity"], ranks[rest])):
        if targets[rest[row]] == rest[row] and targets[lead[row]] == lead[row]:
            targets[rest[row]], lags[rest[row]], gains[rest[row]] = lead[row], lag[row], gain[row]
    return targets, lags, gains


def regrouped(
    events: Arrays, targets: Ints, lags: Floats, gains: Floats, separation: float
) -> tuple[Arrays, Bools]:
    """Return the events in the families that they join, each once, and which families remain."""
    family = events["family"]
    shift = events["fraction"] + lags[family]
    whole = np.round(shift).astype(np.int64)
    rows: Arrays = events | {
        "family": targets[family].astype(np.int32),
        "sample": events["sample"] + whole,
        "fraction": (shift - whole).astype(np.float32),
        "size": (events["size"] * gains[family]).astype(np.float32),
        "weight": events["weight"] * (targets[family] == family),
    }
    rows = take_rows(rows, np.lexsort((rows["sample"], rows["family"])))
    merit = rows["significance"] + 1000 * (rows["weight"] > 0)
    once = local_maxima(rows["family"], rows["sample"], merit, separation)
    return take_rows(rows, once), targets == np.arange(targets.size)


@fast_kernel
def _compare(
    record: Floats,
    variances: Floats,
    probes: Probes,
    before: int,
    ones: Ints,
    others: Ints,
    anchors: Ints,
    out: Floats,
) -> None:
    """Fill `out` with similarity, sub-sample lag and gain. Each station counts by its weight."""
    width, length = probes.windows.shape[2], record.shape[1] // len(variances)
    for row in range(ones.size):
        one, other = ones[row], others[row]
        level = slope = ours = theirs = 0.0
        for slot in range(probes.channels.shape[1]):
            channel, start = probes.channels[one, slot], anchors[row] + probes.starts[one, slot]
            if channel < 0 or variances[other, channel] <= 0:
                continue
            if not other * length < start < (other + 1) * length - width:
                continue
            a = record[channel, one * length + before + probes.starts[one, slot] :]
            b = record[channel, start - 1 :]
            product = change = first = second = np.float32(0)
            for j in range(width):
                product += a[j] * b[j + 1]
                change += a[j] * (b[j + 2] - b[j])
                first += a[j] * a[j]
                second += b[j + 1] * b[j + 1]
            noise = variances[one, channel] + variances[other, channel]
            weight = (probes.weights[one, slot] / probes.norms[one, slot]) ** 2 / noise
            level, slope = level + weight * product, slope + weight * change
            ours += weight * (first - width * variances[one, channel])
            theirs += weight * (second - width * variances[other, channel])
        out[row, 2] = 1.0
        if min(ours, theirs, level) > 0:
            turn = probes.turns[one]
            across = slope / (2 * np.sin(turn))
            out[row, 0] = np.hypot(level, across) / np.sqrt(ours * theirs)
            out[row, 1], out[row, 2] = np.arctan2(across, level) / turn, np.sqrt(theirs / ours)
