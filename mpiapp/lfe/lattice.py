"""The grid as coarse as the waves allow, and travel times between its nodes."""

import numpy as np

from mpiapp.base.arrays import Floats, Ints
from mpiapp.earth.grid import Grid


def strides_for(grid: Grid, times_s: Floats, step_s: float) -> Ints:
    """Return how many nodes along each axis change the times [node, station] by about `step_s`."""
    table, strides = times_s.reshape(*grid.shape, -1), []
    for axis, size in enumerate(grid.shape):
        lines = np.moveaxis(table, axis, 0)[:, ::5, ::5]
        change_s = float(np.percentile(np.abs(np.diff(lines, axis=0)), 90)) if size > 1 else step_s
        strides.append(int(np.clip(round(step_s / max(change_s, 1e-9)), 1, max(1, size // 3))))
    return np.array(strides)


def coarse_nodes(grid: Grid, strides: Ints) -> Ints:
    """Return every few nodes along each axis, as far from one end as from the other."""
    axes = (
        np.arange((size - 1) % stride // 2, size, stride)
        for size, stride in zip(grid.shape, strides, strict=True)
    )
    return np.ravel_multi_index(np.meshgrid(*axes, indexing="ij"), grid.shape).ravel()


def box_times(grid: Grid, times_s: Floats, axes: list[Floats]) -> Floats:
    """Return times [point, station] at all combinations of fractional places along the axes."""
    table = times_s.reshape(*grid.shape, -1)
    below = [np.floor(places).astype(int) for places in axes]
    pairs = [
        np.minimum(np.stack([low, low + 1], axis=1).ravel(), size - 1)
        for low, size in zip(below, grid.shape, strict=True)
    ]
    times = table[np.ix_(*pairs)]
    for axis, (places, low) in enumerate(zip(axes, below, strict=True)):
        ends = np.moveaxis(times, axis, 0)
        share = (places - low).astype(np.float32).reshape(-1, 1, 1, 1)
        times = np.moveaxis(ends[::2] + share * (ends[1::2] - ends[::2]), 0, axis)
    return times.reshape(-1, table.shape[-1])


def box_points(axes: list[Floats]) -> Floats:
    """Return the points [point, axis] of `box_times`."""
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
