import os
import shutil
import subprocess

import pytest

from tests.launch import cli

# These tests submit and cancel jobs, so they run against the Slurm of with_slurm.sh alone.
if "MPIAPP_TEST_SLURM" not in os.environ:
    collect_ignore_glob = ["test_*.py"]


@pytest.fixture(scope="session")
def reference(tmp_path_factory):
    """The run folder of the demo's LFEs in one process, with inputs/mpiapp.toml as its config."""
    folder = tmp_path_factory.mktemp("reference")
    result = cli("demo", "--only", "lfe", "--out", folder)
    assert result.returncode == 0, result.stderr
    assert len((folder / "catalogs" / "lfe_detections.csv").read_text().splitlines()) > 50
    shutil.copy(folder / "inputs" / "demo.toml", folder / "inputs" / "mpiapp.toml")
    return folder


@pytest.fixture
def config(reference):
    return reference / "inputs" / "mpiapp.toml"


@pytest.fixture(autouse=True)
def _empty_queue():
    yield
    subprocess.run(["scancel", "--partition=all"], check=True)
