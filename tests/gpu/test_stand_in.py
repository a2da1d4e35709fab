"""The stand-in catches the faults that it is there to catch."""

import numpy as np
import pytest

from mpiapp.kernels.gpu.runtime import OPTIONS, THREADS

CODE = """
typedef long long Int;
#define KERNEL extern "C" __global__ void
KERNEL reverse(int* out, Int wait) {
    __shared__ int values[THREADS];
    values[threadIdx.x] = threadIdx.x + 1000 * wait;
    if (wait) __syncthreads();
    out[threadIdx.x] = values[THREADS - 1 - threadIdx.x] - 1000 * wait;
}
KERNEL uneven_barrier(Int stop) {
    if (threadIdx.x < stop) __syncthreads();
}
KERNEL uneven_vote(Int stop) {
    if (threadIdx.x < stop) __any_sync(0xFFFFFFFFu, 1);
}
KERNEL fill_shared(Int value) {
    extern __shared__ float dynamic_shared[];
    dynamic_shared[threadIdx.x] = value;
}
"""


@pytest.fixture
def launch(stand_in):
    module = stand_in.RawModule(code=CODE, options=OPTIONS)
    return lambda name, *args, **more: module.get_function(name)((1,), (THREADS,), args, **more)


def test_a_missing_barrier_gives_a_wrong_answer(stand_in, launch):
    out = stand_in.empty(THREADS, np.int32)
    for wait in (1, 0):
        launch("reverse", out, wait)
        assert np.array_equal(out.get(), np.arange(THREADS)[::-1]) == bool(wait)


@pytest.mark.parametrize("kernel", ["uneven_barrier", "uneven_vote"])
def test_waiting_for_a_thread_that_has_left_fails(launch, kernel):
    with pytest.raises(RuntimeError, match="for ever"):
        launch(kernel, 40)
    launch(kernel, THREADS)


def test_writing_out_of_bounds_fails(stand_in, launch):
    with pytest.raises(RuntimeError, match="outside an array"):
        launch("reverse", stand_in.empty(THREADS - 1, np.int32), 1)
    with pytest.raises(RuntimeError, match="shared memory"):
        launch("fill_shared", 1, shared_mem=4 * THREADS - 4)


def test_arguments_of_the_wrong_type_fail(stand_in, launch):
    with pytest.raises(AssertionError, match="out"):
        launch("reverse", stand_in.empty(THREADS, np.int64), 1)
    with pytest.raises(AssertionError, match="wait"):
        launch("reverse", stand_in.empty(THREADS, np.int32), np.int32(1))
