import os
import subprocess

import pytest

from tests.launch import cli
from tests.small_network import SmallNetwork, bursts

# These tests submit and cancel jobs, so they run against the Slurm of with_slurm.sh alone.
if "MPIAPP_TEST_SLURM" not in os.environ:
    collect_ignore_glob = ["test_*.py"]


@pytest.fixture(scope="session")
def config(tmp_path_factory):
    """A small search for LFEs around two midnights, so in four days, as mpiapp.toml."""
    later_s = 2 * 86_400
    events = [*bursts(-700, 7), *bursts(40, 7), *bursts(later_s - 700, 7), *bursts(later_s + 40, 7)]
    scene = SmallNetwork(tmp_path_factory.mktemp("scene"), events=events, rate_hz=10)
    for middle_s in (0, later_s):
        scene.start_s, scene.end_s = middle_s - 750, middle_s + 750
        scene.write()
    path = scene.folder / "mpiapp.toml"
    path.write_text(f"report = false\n{scene.config().read_text()}")
    return path


@pytest.fixture(scope="session")
def reference(config):
    """The run folder of that search in one process."""
    folder = config.parent / "reference"
    result = cli("run", config, "--out", folder)
    assert result.returncode == 0, result.stderr
    assert len((folder / "catalogs" / "lfe_detections.csv").read_text().splitlines()) > 50
    return folder


@pytest.fixture(autouse=True)
def _empty_queue():
    yield
    subprocess.run(["scancel", "--me"], check=True)
