"""Which templates of a matched filter can have their channels on the device together."""

from collections.abc import Callable, Iterator

import numpy as np

from mpiapp.base.arrays import Ints
from mpiapp.kernels.gpu.runtime import Gpu

# The rest is for cuFFT's code and tables, the windows and the pool's rounding.
_USABLE_SHARE = 0.9


def used_channels(channels: Ints) -> Ints:
    """Return, in order, the rows of the data that some slot uses."""
    return np.unique(channels[channels >= 0])


def runs_that_fit(
    gpu: Gpu, channels: Ints, samples: int, least_bytes: Callable[[int], int]
) -> Iterator[slice]:
    """Cut the templates into runs whose channels fit on the device together; most often one."""
    if least_bytes(used_channels(channels).size) > _USABLE_SHARE * gpu.free_bytes():
        gpu.keep_no_plans()
    pending, free_bytes = [slice(0, len(channels))], int(_USABLE_SHARE * gpu.free_bytes())
    while pending:
        rows = pending.pop()
        count = used_channels(channels[rows]).size
        if not count:
            continue
        if least_bytes(count) <= free_bytes:
            yield rows
        elif rows.stop - rows.start > 1:
            middle = (rows.start + rows.stop) // 2
            pending += [slice(middle, rows.stop), slice(rows.start, middle)]
        else:
            raise MemoryError(
                f"a template on {count} channels of {samples:,} samples needs "
                f"{least_bytes(count) / 1e6:,.0f} MB on the GPU, which has "
                f"{free_bytes / 1e6:,.0f} MB to spare; use one rank a GPU, a lower sampling rate "
                "or the CPU"
            )
