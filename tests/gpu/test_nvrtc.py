"""NVIDIA's compiler takes the source for the V100, A100 and H100."""

import re

import pytest

from mpiapp.kernels.gpu import runtime
from tests.gpu.nvrtc import compile_source


def build(compiler, module, architecture):
    # CuPy adds -ftz=true to whatever it compiles.
    extra = ["-ftz=true", "--ptxas-options=-v"]
    options = [*runtime.OPTIONS, f"-arch={architecture}", *extra]
    return compile_source(compiler, runtime.source(module), options)


@pytest.mark.parametrize("architecture", ["sm_70", "sm_80", "sm_90"])
@pytest.mark.parametrize("module", ["beam", "matched_filter", "screen"])
def test_every_kernel_compiles_cleanly(compiler, module, architecture):
    log, ptx, machine_code = build(compiler, module, architecture)
    written = re.findall(r"(?m)^KERNEL (\w+)", runtime.source(module))
    assert written and set(re.findall(r"\.entry (\w+)", ptx)) == set(written)
    assert machine_code.startswith(b"\x7fELF") and "warning #" not in log
    assert not re.search(r"\b(atom|red)\.\S*\.f(32|64)", ptx), "float atomics have no fixed order"


def test_the_beam_does_nothing_to_a_float_but_add_it_exactly(compiler):
    _, ptx, _ = build(compiler, "beam", "sm_80")
    instructions = set(re.findall(r"(?m)^\s*(?:@\S+ )?([a-z][\w.]*\.f(?:32|64))\s", ptx))
    copies = {name for name in instructions if name.startswith(("ld.", "st.", "mov.", "selp."))}
    assert instructions - copies == {"add.rn.f32"}


def test_a_fault_in_the_source_is_reported(compiler):
    with pytest.raises(RuntimeError, match="undefined"):
        compile_source(compiler, "__global__ void f() { missing(); }", ["-arch=sm_80"])
