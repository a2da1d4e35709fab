"""The LFE workflow, from files to catalogs, finds on the GPU what it finds on the CPU."""

import pandas as pd
import pytest

import mpiapp
from mpiapp.synthetic.demo import write_inputs

SMALL = [
    "data.end=2005-03-19T21:00:00",
    "lfe.beam.max_templates=24",
    "lfe.beam.min_coherence=0",
    "lfe.false_detection_days=0",
    "grid.latitude=[17.4, 18.8, 0.1]",
    "grid.longitude=[-100.0, -98.9, 0.1]",
    "grid.depth_km=[32, 48, 8]",
]


@pytest.fixture(scope="module")
def run_on(tmp_path_factory):
    path = write_inputs(tmp_path_factory.mktemp("scene"), ["lfe"])

    def run(device):
        config = mpiapp.load_config(path, [*SMALL, f"parallel.device={device}"])
        return mpiapp.run(config, tmp_path_factory.mktemp(device))

    return run


def in_seconds(table):
    times = table.select_dtypes("datetimetz")
    start = pd.Timestamp("2005-03-19T20:00Z")
    return table.assign(**{name: (times[name] - start).dt.total_seconds() for name in times})


def test_the_gpu_gives_the_catalogs_of_the_cpu(any_gpu, run_on):
    cpu, gpu = run_on("cpu"), run_on("gpu")
    assert "on the GPU" in (gpu.folder / "run.log").read_text()
    assert len(cpu.catalogs["lfe_detections"]) > 20
    for name in ("lfe_families", "lfe_detections"):
        # A column that is rounded to three decimals may differ in the last.
        found, expected = (in_seconds(run.catalogs[name]) for run in (gpu, cpu))
        pd.testing.assert_frame_equal(found, expected, rtol=1e-5, atol=1.1e-3)
