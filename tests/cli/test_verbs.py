import errno
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import mpiapp
from mpiapp import Config, InputError, load_config
from mpiapp.cli.starter import reference_text, starter_text
from mpiapp.config import section_type
from mpiapp.parallel.failure import describe
from mpiapp.store import checkpoints
from tests.launch import catalog_bytes, cli
from tests.small_network import SmallNetwork, bursts


@pytest.fixture(scope="module")
def scene(tmp_path_factory):
    return SmallNetwork(tmp_path_factory.mktemp("cli"), events=bursts(100)).write()


def test_help_loads_nothing_heavy():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "mpiapp", "--help"],
        capture_output=True,
        text=True,
    )
    assert "demo" in done.stdout
    assert not re.search(r"\b(numpy|numba|obspy|pandas|pydantic|mpi4py)\b", done.stderr)


def test_init_writes_a_config_that_loads_and_overwrites_none(tmp_path):
    assert cli("init", cwd=tmp_path).returncode == 0
    assert load_config(tmp_path / "mpiapp.toml").lfe.threshold == 5
    again = cli("init", cwd=tmp_path)
    assert (again.returncode, "exists already" in again.stderr) == (2, True)


def test_the_commented_defaults_of_the_main_job_are_the_defaults(tmp_path):
    text = starter_text()
    text = text[: text.index("\n# [")]
    (tmp_path / "plain.toml").write_text(text)
    (tmp_path / "full.toml").write_text(re.sub(r"(?m)^# (\w+ = (?!\.\.\.))", r"\1", text))
    assert load_config(tmp_path / "full.toml") == load_config(tmp_path / "plain.toml")


def test_the_config_reference_is_current_and_explains_every_key():
    assert (Path(__file__).parents[2] / "docs" / "config.md").read_text() == reference_text(), (
        "run `make docs`"
    )
    sections = [Config]
    for section in sections:
        for name, field in section.model_fields.items():
            inner = section_type(field.annotation)
            sections += [inner] if inner else []
            assert inner or field.description, name


@pytest.mark.parametrize(
    "path", sorted((Path(__file__).parents[2] / "configs").glob("*.toml")), ids=lambda p: p.name
)
def test_the_example_configs_load_and_their_resolved_form_loads_to_the_same(path, tmp_path):
    config = load_config(path)
    (tmp_path / "resolved.toml").write_text(config.to_toml())
    assert load_config(tmp_path / "resolved.toml") == config


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_config_saved_on_windows_with_overrides(tmp_path, encoding):
    (tmp_path / "c.toml").write_bytes('[data]\r\nwaveforms = "a"\r\n[lfe]\r\n'.encode(encoding))
    config = load_config(
        tmp_path / "c.toml", ["data.stations=other/", "lfe.band_hz=[2, 8]", "data.start=2005-01-01"]
    )
    assert (config.data.waveforms, config.data.stations) == (tmp_path / "a", tmp_path / "other")
    assert (config.lfe.band_hz, config.data.start.isoformat()) == (
        (2, 8),
        "2005-01-01T00:00:00+00:00",
    )


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[lfe]\ntreshold = 5", "unknown key lfe.treshold; the nearest is lfe.threshold"),
        ("[lfe]\nmin_coherence = 0.2", "the nearest is lfe.beam.min_coherence"),
        ("[lfe]\nband_hz = [2, 1]", "lfe.band_hz: the first value must be below"),
        ("[lfe]\nthreshold = nan", "lfe.threshold"),
        ("[grid]\nlatitude = [1, 2]", "grid.latitude has too few values"),
        ("[lfe", "not valid TOML"),
    ],
)
def test_a_bad_config_names_file_key_and_cause(tmp_path, text, cause):
    (tmp_path / "c.toml").write_text(text)
    with pytest.raises(InputError, match=rf"c\.toml.*{re.escape(cause)}"):
        load_config(tmp_path / "c.toml")


def test_check_reports_and_writes_nothing(scene):
    config = scene.config()
    before = set(scene.folder.rglob("*"))
    done = cli("check", config)
    assert done.returncode == 0
    for words in ("AA.S3.", "BHE BHN BHZ", "1,521 nodes", "memory:", "time:"):
        assert words in done.stdout
    assert set(scene.folder.rglob("*")) == before


def test_no_verb_runs_the_named_config_and_status_tells_of_it(scene):
    assert cli(env={"MPIAPP_CONFIG": str(scene.config())}).returncode == 0
    folder = scene.folder / "runs" / "run"
    assert {
        "results.h5",
        "catalogs",
        "report.html",
        "figures",
        "config.toml",
        "run.log",
        "work",
    } <= {p.name for p in folder.iterdir()}
    status = cli("status", folder).stdout
    assert re.search(r"finished.*lfe/beam +1 of 1 done.*lfe_detections.csv +28 rows", status, re.S)
    run = mpiapp.open_run(folder)
    assert [len(stream) for stream in run.stacks.values()] == [15, 15]


def test_no_event_gives_empty_tables_and_status_0(scene, tmp_path):
    assert (
        cli(
            "run",
            scene.config(),
            "--out",
            tmp_path,
            "--set",
            "lfe.beam.min_coherence=1",
            report=True,
        ).returncode
        == 0
    )
    assert [text.count(b"\n") for text in catalog_bytes(tmp_path).values()] == [1, 1, 1]
    assert ("coherent", 0) in mpiapp.open_run(tmp_path).outcomes["lfe"].funnel
    assert "coherent" in (tmp_path / "report.html").read_text()


def test_a_folder_of_other_files_is_never_used(scene, tmp_path):
    (tmp_path / "results.h5").write_text("my thesis")
    with pytest.raises(InputError, match="not a run folder"):
        mpiapp.run(scene.config(), tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["my thesis"]


@pytest.mark.usefixtures("no_report")
def test_a_full_disk_loses_no_finished_work(scene, tmp_path, monkeypatch):
    mpiapp.run(scene.config(), tmp_path)
    catalogs, results, real = (
        catalog_bytes(tmp_path),
        (tmp_path / "results.h5").read_bytes(),
        np.savez,
    )

    def fill_up(file, **arrays):
        real(file, **arrays)
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(checkpoints.np, "savez", fill_up)
    with pytest.raises(OSError, match="No space") as caught:
        mpiapp.run(load_config(scene.config(), ["lfe.threshold=4"]), tmp_path)
    assert re.match(r".*\.npz: no room on the disk", describe(caught.value)[0])
    assert (catalog_bytes(tmp_path), (tmp_path / "results.h5").read_bytes()) == (catalogs, results)
    assert not list(tmp_path.rglob("*.partial"))
    # Nothing can be written to work/ still, and nothing needs to be.
    mpiapp.run(scene.config(), tmp_path)
    assert catalog_bytes(tmp_path) == catalogs
