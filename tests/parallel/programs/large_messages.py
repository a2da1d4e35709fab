"""Send arrays of the given number of MiB through each collective, and check every number."""

import sys

import numpy as np

from mpiapp.parallel.ranks import world

ranks, count = world(), int(sys.argv[1]) << 17
last, STEP = ranks.size - 1, 1 << 22


def numbers(sender):
    return {"numbers": np.arange(count) if ranks.rank == sender else np.zeros(0, int)}


def check(message):
    values = message["numbers"]
    assert values.size == count and values.flags.writeable and values.flags.aligned
    for first in range(0, count, STEP):
        assert np.array_equal(
            values[first : first + STEP], np.arange(first, min(first + STEP, count))
        )


check(ranks.broadcast(numbers(0)))
for message in ranks.gather(numbers(last))[last:]:
    check(message)
message = None
check(ranks.allgather(numbers(last))[last])
message = ranks.scatter([*[None] * last, numbers(0)] if ranks.is_root else None)
if ranks.rank == last:
    check(message)
    print("all arrived")
