"""What the launcher meant to start, and whether MPI agrees."""

import os
import re
from contextlib import suppress
from importlib import metadata
from pathlib import Path

from mpiapp.base.errors import InputError

ONE_WORLD_FIX = (
    "use `srun --mpi=pmix` with Open MPI or `srun --mpi=pmi2` with MPICH, and leave out "
    "Apptainer's --cleanenv and --containall"
)
_RANK_VARIABLES = ("PMI_RANK", "PMIX_RANK", "OMPI_COMM_WORLD_RANK", "PALS_RANKID")


def is_mpi_launch() -> bool:
    """Return whether this process is to join an MPI world."""
    if os.environ.get("MPIAPP_MPI") == "0":
        return False
    return any(name in os.environ for name in _RANK_VARIABLES) or tasks_started()[1] > 1


def tasks_started() -> tuple[str, int]:
    """Return the launcher's name and the number of tasks that it says it started."""
    # mpiexec starts its own daemons with srun, so its count goes before Slurm's.
    if tasks := count_in("OMPI_COMM_WORLD_SIZE"):
        return "Open MPI's mpiexec", tasks
    by_slurm = count_in("SLURM_STEP_NUM_TASKS")
    if (tasks := count_in("PMI_SIZE")) and (tasks != by_slurm or "MPI_LOCALNRANKS" in os.environ):
        return "MPICH's mpiexec", tasks
    if by_slurm and not _typed_in_slurms_shell():
        return "srun", by_slurm
    return "no launcher", 1


def _typed_in_slurms_shell() -> bool:
    """A shell under `srun --pty` keeps the step's count, but what is typed there runs once.

    The tasks of an srun that is typed there inherit SLURM_PTY_PORT too, but have no terminal.
    """
    if "SLURM_PTY_PORT" not in os.environ or count_in("SLURM_PROCID"):
        return False
    if (task := count_in("SLURM_TASK_PID")) is None:
        return True
    return task != os.getpid() and (_has_terminal(task) or _has_terminal(os.getpid()))


def _has_terminal(process: int) -> bool:
    try:
        status = Path(f"/proc/{process}/stat").read_bytes()
    except OSError:
        return False
    return status.rpartition(b")")[2].split()[4] != b"0"


def require_one_world(size: int, library: str) -> None:
    """Refuse a launch whose tasks each believe that they are alone."""
    launcher, tasks = tasks_started()
    if size > 1 or tasks == 1:
        return
    fix = ONE_WORLD_FIX if launcher == "srun" else "use the mpiexec that belongs to that library"
    raise InputError(
        f"{launcher} started {tasks} tasks, but they are {tasks} separate MPI worlds of {library}, "
        f"and each would do all the work: {fix}. For independent runs, set MPIAPP_MPI=0"
    )


def suit_mpich_to_slurm() -> None:
    """Have the extra `mpich` use OFI when srun starts it on several nodes.

    Its UCX address can make a line too long for Slurm's PMI, and MPI then never starts.
    """
    if "PMI_FD" in os.environ and (count_in("SLURM_STEP_NUM_NODES") or 0) > 1:
        with suppress(metadata.PackageNotFoundError):
            if metadata.version("mpich") and "MPI4PY_LIBMPI" not in os.environ:
                os.environ.setdefault("MPIR_CVAR_CH4_NETMOD", "ofi")


def library_name() -> str:
    """Return the name and version of the MPI library, without starting MPI if it is not running."""
    import mpi4py

    if not is_mpi_launch():
        mpi4py.rc.initialize = False
    from mpi4py import MPI

    first_line = MPI.Get_library_version().strip("\0 \n").splitlines()[0]
    return " ".join(first_line.split(",")[0].replace("Version:", "").split())


def loaded_libraries() -> list[str]:
    """Return the MPI libraries in this process. Two mean that h5py and mpi4py disagree."""
    try:
        maps = Path("/proc/self/maps").read_text(errors="replace")
    except OSError:
        return []
    return sorted(set(re.findall(r"/.*/libmpi(?:ch)?\.so[.\d]*", maps)))


def count_in(variable: str) -> int | None:
    """Return the whole number that an environment variable holds, if it holds one."""
    text = os.environ.get(variable, "")
    return int(text) if text.isdecimal() else None
