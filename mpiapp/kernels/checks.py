"""Checks on what users hand to the public kernels, which check no bounds themselves."""

from importlib import import_module
from types import ModuleType

import numpy as np
from numpy.typing import ArrayLike

from mpiapp.base.arrays import Floats, Ints


def finite_floats(values: ArrayLike, name: str, dimensions: int) -> Floats:
    """Return contiguous float32 as it is, and anything else as float64."""
    array = np.asarray(values)
    if array.ndim != dimensions or array.dtype.kind not in "biuf":
        raise ValueError(
            f"{name} must be real with {dimensions} dimensions, not {array.dtype} {array.shape}"
        )
    array = np.ascontiguousarray(array, np.float32 if array.dtype == np.float32 else float)
    if np.ma.is_masked(values) or not all(np.isfinite(part).all() for part in array):
        raise ValueError(f"{name} holds NaN, infinite or masked values; fill gaps with zeros")
    return array


def whole_numbers(values: ArrayLike, name: str) -> Ints:
    """Return a two-dimensional array of integers, from floats too if they are whole."""
    array = np.asarray(values)
    if array.ndim != 2:
        raise ValueError(f"{name} must have 2 dimensions, not the shape {array.shape}")
    if array.dtype.kind in "iu":
        return array
    if not (np.isfinite(array) & (array == np.round(array))).all():
        raise ValueError(f"{name} must be whole samples")
    return array.astype(np.int64)


def back_end(name: str, device: str) -> ModuleType:
    """Return the module that computes a kernel on a device."""
    if device not in ("cpu", "gpu"):
        raise ValueError(f"device must be 'cpu' or 'gpu', not {device!r}")
    return import_module(f"mpiapp.kernels.{f'gpu.{name}' if device == 'gpu' else f'{name}_cpu'}")
