"""A first look at every day: each channel's usual noise, and the days to learn families from."""

import numpy as np

from mpiapp.base.arrays import Arrays, Floats
from mpiapp.io.network import Day, Record
from mpiapp.lfe import features
from mpiapp.lfe.days import Days
from mpiapp.lfe.seeds import block_energy
from mpiapp.signal.statistics import known_median

_WINDOWS_A_BLOCK, _BLOCKS_OF_BACKGROUND = 4, 100


def survey(days: Days) -> tuple[Floats, list[list[Day]]]:
    """Return the noise [channel], and sets of lfe.learning_days days, the most active set first.

    Each set is spread over the whole record, so that no stretch is left out. Collective.
    """
    study = days.study
    block = _WINDOWS_A_BLOCK * study.samples(study.settings.template_s)

    def compute(_: Day, record: Record, __: Arrays | None) -> Arrays:
        traces = record.data.reshape(-1, record.data.shape[-1])
        return {"noise": features.noise_rms(traces), "activity": np.array(_activity(traces, block))}

    parts = days.ranks.broadcast(days.scan("lfe/survey", days.all, lambda _: block, compute))
    noise = np.array([part["noise"] for part in parts])
    levels = np.array([np.median(row[row > 0]) if row.any() else 1.0 for row in noise.T])
    activity = np.array([float(part["activity"]) for part in parts])
    stretches = np.array_split(np.arange(len(parts)), min(len(parts), study.settings.learning_days))
    ranked = [rows[np.argsort(-activity[rows], kind="stable")] for rows in stretches]
    return levels, [
        [days.all[rows[rank]] for rows in ranked if rank < rows.size]
        for rank in range(ranked[0].size)
    ]


def _activity(traces: Floats, block: int) -> float:
    """Return how much of the time most stations are louder together than in the hour around."""
    energy = block_energy(traces, block)
    count = energy.shape[1] // _BLOCKS_OF_BACKGROUND * _BLOCKS_OF_BACKGROUND
    if not count:
        return 0.0
    logs = np.log(np.where(energy[:, :count] > 0, energy[:, :count], np.nan))
    logs = logs.reshape(-1, _BLOCKS_OF_BACKGROUND)
    excess = (logs - known_median(logs)[:, None]).reshape(len(traces), -1)
    # Bounded, so that an earthquake counts for no more than a burst as long.
    return float(np.nansum(np.clip(known_median(excess.T), 0.15, 0.65) - 0.15))
