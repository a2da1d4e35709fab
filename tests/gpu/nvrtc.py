"""NVIDIA's run-time compiler, from its wheel. It needs neither a GPU nor CuPy."""

import ctypes
from importlib.metadata import PackageNotFoundError, files


def load():
    """Return the library, or None if the wheel is not installed."""
    try:
        paths = {path.name: path.locate() for path in files("nvidia-cuda-nvrtc-cu12")}
    except PackageNotFoundError:
        return None
    for name, path in paths.items():
        # NVRTC opens this one by name, and would not find it in the wheel's folder.
        if name.startswith("libnvrtc-builtins.so"):
            ctypes.CDLL(str(path))
    return ctypes.CDLL(str(paths["libnvrtc.so.12"]))


def compile_source(library, code, options):
    """Return the log, the PTX and the machine code; raise RuntimeError with the log on failure."""
    program = ctypes.c_void_p()
    assert not library.nvrtcCreateProgram(
        ctypes.byref(program), code.encode(), b"module.cu", 0, None, None
    )

    def fetch(what):
        size = ctypes.c_size_t()
        assert not getattr(library, f"nvrtcGet{what}Size")(program, ctypes.byref(size))
        buffer = ctypes.create_string_buffer(size.value)
        assert not getattr(library, f"nvrtcGet{what}")(program, buffer)
        return buffer.raw

    try:
        flags = (ctypes.c_char_p * len(options))(*(option.encode() for option in options))
        failed = library.nvrtcCompileProgram(program, len(options), flags)
        log = fetch("ProgramLog").rstrip(b"\0").decode()
        if failed:
            raise RuntimeError(log)
        return log, fetch("PTX").decode(), fetch("CUBIN")
    finally:
        library.nvrtcDestroyProgram(ctypes.byref(program))
