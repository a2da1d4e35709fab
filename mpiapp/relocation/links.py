"""Measure the pairs on all ranks, and decide which of them are links."""

import numpy as np

from mpiapp.base.arrays import Arrays, Floats, Ints, join_rows
from mpiapp.relocation.delays import FEWEST_PATHS, Comparison
from mpiapp.relocation.windows import Windows
from mpiapp.signal.calibration import Tail, false_discovery_rates
from mpiapp.store.checkpoints import digest
from mpiapp.workflow.job import Job

_PAIRS_AT_ONCE = 256
_NULL_TRIALS = 400


def measure_pairs(
    job: Job, windows: Windows, pairs: Ints, travel_s: Floats, gradients: Floats, most_km: float
) -> Arrays:
    """Return, on the root, each pair's score, null scores, and delay and correlation by path.

    What was not measured is NaN. Collective.
    """
    if not len(pairs):
        none = np.zeros((0, travel_s.shape[1]))
        return {"score": np.zeros(0), "null": none, "delay_s": none, "correlation": none}
    every, trials = -(-len(pairs) // (4 * _NULL_TRIALS)), -(-_NULL_TRIALS // len(pairs))

    def measure(row: int) -> Arrays:
        one, two = pairs[row]
        comparison = Comparison(windows, one, two)
        paths, scores = comparison.paths, np.full(1 + trials, np.nan)
        delays_s, correlations = np.full((2, 1, travel_s.shape[1]), np.nan)
        if paths.size >= FEWEST_PATHS:
            shape = 1 + trials * (row % every == 0), paths.size
            turns = job.random("relocation null", one, two).random(shape)
            turns[0] = 0
            expected_s = travel_s[one, paths] - travel_s[two, paths]
            middle = (gradients[one, paths] + gradients[two, paths]) / 2
            scores[: len(turns)], best_s = comparison.search(expected_s, middle, most_km, turns)
            delays_s[0, paths], correlations[0, paths] = comparison.peaks_near(best_s[0])
        return {
            "score": scores[:1],
            "null": scores[None, 1:],
            "delay_s": delays_s,
            "correlation": correlations,
        }

    def block(first: int) -> Arrays:
        return join_rows([measure(row) for row in range(len(pairs))[first:][:_PAIRS_AT_ONCE]])

    key = digest(windows, pairs, travel_s, gradients, most_km, job.seed)
    firsts = range(0, len(pairs), _PAIRS_AT_ONCE)
    parts = job.work.map("relocation/pairs", firsts, block, lambda _: key)
    return join_rows(parts) if parts else {}


def false_link_shares(scores: Floats, null: Floats) -> Floats:
    """Return the share of false links among those that score as high as each; NaN for no score."""
    measured, null = np.isfinite(scores), null[np.isfinite(null)]
    shares = np.full(scores.size, np.nan)
    if null.size:
        expected = Tail.fit(null, null.size / measured.sum()).expected(scores[measured])
        shares[measured] = false_discovery_rates(scores[measured], expected)
    return shares
