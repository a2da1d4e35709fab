"""The image of the Containerfile under srun and Apptainer."""

import os
import re

from mpiapp import open_run
from mpiapp.pipeline import WORKFLOWS
from tests.cluster.slurm import BatchJob, call, start, wait_for_a_searched_day
from tests.launch import catalog_bytes

# Root's containers ask for every capability, and some virtual machines lack this one.
OPTIONS = ["--drop-caps", "CAP_SYS_RESOURCE"]
SESSION = ["--bind", "/run/spool,/run/local"]
NO_HOME = ["env", "--unset=NUMBA_CACHE_DIR", "HOME=/nonexistent"]


def homeless(folder):
    return ["--no-home", "--bind", f"{folder}:/mnt", "--pwd", "/mnt"]


def in_image(*options):
    return ["apptainer", "exec", *OPTIONS, *options, os.environ["IMAGE"]]


def test_eight_ranks_run_the_demo_without_a_home(tmp_path):
    container = in_image(*homeless(tmp_path), *SESSION)
    output = call("srun", "-n", 8, *container, *NO_HOME, "python", "-m", "mpiapp")
    assert "written by 8 ranks through MPI-IO" in output
    assert "nonexistent" not in output
    assert "compiling" not in output
    run = open_run(tmp_path / "mpiapp-demo")
    assert set(run.outcomes) == {"data", *WORKFLOWS}
    assert len(run.catalogs["lfe_detections"]) > 50


def test_ucx_and_ofi_are_on_offer_and_the_doctor_names_the_transport(tmp_path):
    settings = call(*in_image(), "grep", "-v", "^#", "/etc/openmpi/openmpi-mca-params.conf")
    assert not re.search("ucx|ofi", settings), settings
    container = in_image(*homeless(tmp_path), *SESSION)
    # Open MPI takes UCX by itself only where there is a fast card.
    forced = ["OMPI_MCA_pml=ucx", "OMPI_MCA_pml_ucx_tls=any", "OMPI_MCA_pml_ucx_devices=any"]
    doctor = ["env", *forced, "python", "-m", "mpiapp", "doctor"]
    assert "UCX over TCP" in call("srun", "-N", 2, "-n", 4, *container, *doctor)


def test_an_unknown_user_can_run_it(tmp_path):
    tmp_path.chmod(0o777)
    user = ["setpriv", "--reuid=4242", "--regid=4242", "--clear-groups", *NO_HOME]
    output = call(*in_image(*homeless(tmp_path)), *user, "mpiapp", "demo", "--only", "residuals")
    assert "nonexistent" not in output
    assert (tmp_path / "mpiapp-demo" / "results.h5").stat().st_uid == 4242


def test_a_job_in_the_image_is_stopped_requeued_and_gives_the_hosts_catalog(
    reference, config, tmp_path
):
    site = {"APPTAINER_OPTIONS": " ".join([*OPTIONS, "--bind", str(reference)])}
    shape = ["--nodes=2", "--ntasks-per-node=1", "--cpus-per-task=1"]
    job = BatchJob("cpu.sbatch", shape, ["run", config, "--out", "run"], tmp_path, site)
    wait_for_a_searched_day(tmp_path / "run")
    call("scancel", "--batch", "--signal=USR1", job.id)
    assert job.result() == ("COMPLETED", 0, 1), job.output
    assert "stopped at a checkpoint" in job.output
    assert catalog_bytes(tmp_path / "run") == catalog_bytes(reference)


def test_cleanenv_is_refused_with_the_fix(tmp_path):
    demo = ["python", "-m", "mpiapp", "demo", "--only", "lfe"]
    job = start("srun", "-n", 2, "--wait=1", *in_image("--cleanenv"), *demo, cwd=tmp_path)
    output, _ = job.communicate(timeout=300)
    assert job.returncode != 0
    assert re.search(r"separate MPI worlds.*--cleanenv", output), output
