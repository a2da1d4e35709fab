"""What all benchmarks share: timing, the verdict on a target, and the peers' environments."""

import os
import platform
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

ROOT, SCRIPTS = Path(__file__).parents[1], Path(__file__).parent / "peers"
PEERS = Path(os.environ.get("MPIAPP_PEERS", ROOT / ".venv-peers"))
RELEASE_COMMIT = "6fc2d69"
ONE_THREAD = {f"{kind}_NUM_THREADS": "1" for kind in ("OMP", "OPENBLAS", "NUMBA")}
# The pip commands that install each peer. They are never dependencies of mpiapp.
RECIPES = {
    "beampower": [["--no-binary", "beampower", "beampower"]],
    "eqcorrscan": [
        ["setuptools<80", "wheel", "numpy", "scipy", "obspy==1.4.2"],
        ["--no-build-isolation", "eqcorrscan"],
    ],
    "pyfftw": [["pyfftw"]],
    "enveloc": [["enveloc"]],
}


def peer_python(name: str) -> Path:
    """Return the interpreter of a peer's own environment, which is built on first use."""
    python, done = PEERS / name / "bin" / "python", PEERS / name / "installed"
    if not done.exists():
        subprocess.run([sys.executable, "-m", "venv", PEERS / name], check=True)
        env = {**os.environ, "CMAKE_ARGS": "-DCMAKE_CUDA_COMPILER=NOTFOUND"}
        for arguments in RECIPES[name]:
            subprocess.run([python, "-m", "pip", "install", "-q", *arguments], check=True, env=env)
        done.touch()
    return python


def release_environment() -> dict[str, str]:
    """Return the variables under which this interpreter, with `-P`, imports mpiapp 0.1.1.

    It comes from the git history on first use, and shares today's libraries: only mpiapp differs.
    """
    folder = PEERS / f"mpiapp-{RELEASE_COMMIT}"
    if not (folder / "installed").exists():
        command = ["git", "-C", ROOT, "archive", RELEASE_COMMIT, "mpiapp"]
        archive = subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout
        folder.mkdir(parents=True, exist_ok=True)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        (folder / "installed").touch()
    return {**os.environ, "PYTHONPATH": str(folder)}


def ask_peer(name: str, script: str = "", **arrays) -> dict:
    """Run benchmarks/peers/run_<name>.py on one thread; it maps one .npz file to another."""
    return _ask([peer_python(name), SCRIPTS / f"run_{script or name}.py"], os.environ, arrays)


def ask_release(name: str, **arrays) -> dict:
    """Run benchmarks/peers/release_<name>.py in the same way, on mpiapp 0.1.1."""
    command = [sys.executable, "-P", SCRIPTS / f"release_{name}.py"]
    return _ask(command, release_environment(), arrays)


def _ask(command: list, variables, arrays: dict) -> dict:
    with tempfile.TemporaryDirectory() as folder:
        question, answer = Path(folder, "in.npz"), Path(folder, "out.npz")
        np.savez(question, **arrays)
        subprocess.run([*command, question, answer], check=True, env=variables | ONE_THREAD)
        return dict(np.load(answer))


def run_mpiapp(config: Path) -> Path:
    """Run a config from nothing in a process of its own, and return the run folder."""
    out = config.with_name("run")
    shutil.rmtree(out, ignore_errors=True)
    subprocess.run([sys.executable, "-m", "mpiapp", "run", config, "--out", out], check=True)
    return out


class Cost(NamedTuple):
    wall_s: float
    cpu_s: float


def measure_command(command: list, variables) -> Cost:
    """Run a command to its end, showing its output only if it fails."""
    started = time.perf_counter()
    with tempfile.TemporaryFile("w+") as output:
        process = subprocess.Popen(command, env=variables, stdout=output, stderr=output)
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
        if process.returncode:
            output.seek(0)
            raise RuntimeError(f"{command} failed:\n{output.read()}")
    cpu_s = usage.ru_utime + usage.ru_stime
    return Cost(time.perf_counter() - started, cpu_s)


def best_time_s(work, repeats: int = 3, clock=time.perf_counter) -> float:
    """Return the shortest time of `work()`; by default, wall time."""
    times = []
    for _ in range(repeats):
        started = clock()
        work()
        times.append(clock() - started)
    return min(times)


def cpu_time_s(work, repeats: int = 3) -> float:
    """Return the least CPU time of `work()`, which other load on the machine changes little."""
    return best_time_s(work, repeats, time.process_time)


def verdict(
    what: str, value: float, at_least: float | None = None, at_most: float | None = None
) -> None:
    """Print a figure beside its target."""
    met = value >= at_least if at_least is not None else value <= at_most
    target = f">= {at_least:,g}" if at_least is not None else f"<= {at_most:,g}"
    print(
        f"{what:<68} {value:>10,.4g}   target {target:<9} {'met' if met else 'MISSED'}", flush=True
    )


def hardware() -> str:
    """Return the processor and the number of cores."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    return f"{names[0] if names else platform.processor()}, {os.cpu_count()} cores"
