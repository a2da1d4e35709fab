"""Families of one run, sought in another archive: from its folder, its exports and 0.1.1's."""

import lzma
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mpiapp
from mpiapp.base.errors import InputError
from mpiapp.base.verdicts import kept_rows
from mpiapp.cli.transfer import export_run
from tests.launch import catalog_bytes, cli
from tests.small_network import SmallNetwork, bursts, find_lfes, seconds_of

pytestmark = pytest.mark.usefixtures("no_report")
LATER_S, DAY_S = 30 * 86_400, 86_400


@pytest.fixture(scope="module")
def first(tmp_path_factory, no_report):
    scene = SmallNetwork(tmp_path_factory.mktemp("first"), events=bursts(100)).write()
    run = mpiapp.run(scene.config(), scene.folder / "run")
    assert len(run.stacks) == 2
    export_run(run.folder, [], None)
    return run


def later(folder, library, stations=("S1", "S3", "S5"), start_s=LATER_S, lfe=""):
    """Half an hour of a few stations, with no grid and no model."""
    scene = SmallNetwork(folder, start_s, start_s + 1800, bursts(start_s + 77, size=1.2))
    scene.write([scene.trace(station, letter) for station in stations for letter in "ZNE"])
    (folder / "run.toml").write_text(
        '[data]\nwaveforms = "data"\nstations = "stations.csv"\n'
        f'[lfe]\nlibrary = "{library}"\n{lfe}'
    )
    return scene, folder / "run.toml"


def assert_finds(scene, catalogs, within_s=1.0):
    events = catalogs["lfe_detections"]
    assert len(events) == len(scene.events)
    np.testing.assert_allclose(seconds_of(events), scene.origins_s, atol=within_s)
    sources = [source for _, source, _ in scene.events]
    assert (pd.crosstab(events["family"].to_numpy(), sources) > 0).sum().tolist() == [1, 1]


@pytest.mark.parametrize("part", ["", "results.h5", "exports", "exports/library"])
def test_names_and_places_stay_on_fewer_stations(first, tmp_path, part):
    scene, config = later(tmp_path, first.folder / part)
    catalogs = mpiapp.run(config, tmp_path / "run").catalogs
    assert_finds(scene, catalogs)
    columns = ["family", "latitude", "longitude", "depth_km", "depth_error_km", "kind"]
    ours, theirs = (kept_rows(c["lfe_families"])[columns] for c in (catalogs, first.catalogs))
    pd.testing.assert_frame_equal(ours.reset_index(drop=True), theirs.reset_index(drop=True))


def test_exported_stacks_serve_and_say_that_they_lack_origins(first, tmp_path):
    scene, config = later(tmp_path, first.folder / "exports" / "mseed")
    outcome = find_lfes(config, ["data.velocity_model='model.csv'"])
    assert_finds(scene, outcome.catalogs, 1.5)
    assert "without origins" in outcome.notes[0]
    with pytest.raises(InputError, match=r"set lfe\.band_hz"):
        find_lfes(config, ["lfe.band_hz=[4,8]"])


def test_our_own_tribe_comes_back_with_its_names(first, tmp_path):
    tribe = first.folder / "exports" / "tribe" / "families.tgz"
    scene, config = later(tmp_path, tribe, lfe="threshold = 7\nselection.redundancy_within_s = 8")
    catalogs = find_lfes(config).catalogs
    assert_finds(scene, catalogs)
    assert set(catalogs["lfe_detections"]["family"]) == set(first.stacks)


def test_a_library_stored_by_the_first_release_works(tmp_path):
    stored = Path(__file__).parents[1] / "stored" / "format-1"
    (tmp_path / "old").mkdir()
    with lzma.open(stored / "results.h5.xz") as packed:
        (tmp_path / "old" / "results.h5").write_bytes(packed.read())
    scene, config = later(tmp_path, tmp_path / "old")
    catalogs = find_lfes(config).catalogs
    assert_finds(scene, catalogs)
    assert set(catalogs["lfe_detections"]["family"]) == set(
        mpiapp.open_run(tmp_path / "old").stacks
    )


def test_added_days_change_no_earlier_row_on_any_number_of_ranks(first, tmp_path):
    _, config = later(tmp_path, first.folder)
    mpiapp.run(config, tmp_path / "out")
    before = catalog_bytes(tmp_path / "out")["lfe_detections.csv"]
    later(tmp_path, first.folder, ("S1", "S2", "S3", "S4"), LATER_S + DAY_S)
    mpiapp.run(config, tmp_path / "out")
    after = catalog_bytes(tmp_path / "out")
    assert after["lfe_detections.csv"].startswith(before)
    assert after["lfe_detections.csv"].count(b"\n") == 1 + 56
    done = cli("run", config, "--out", tmp_path / "three", ranks=3)
    assert done.returncode == 0, done.stderr
    assert catalog_bytes(tmp_path / "three") == after


def test_a_station_of_the_same_code_elsewhere_is_not_the_same(first, tmp_path):
    _, config = later(tmp_path, first.folder, ("S1", "S2", "S3", "S5"))
    table = tmp_path / "stations.csv"
    table.write_text(table.read_text().replace("S2,17.85", "S2,17.95"))
    outcome = find_lfes(config)
    assert "S2" in outcome.notes[0]
    assert outcome.tables["lfe_stations"]["station"].tolist() == ["S1", "S3", "S5"]


@pytest.mark.parametrize(
    ("override", "cause"),
    [
        ("lfe.library='nowhere'", "no file or folder"),
        ("lfe.library='stations.csv'", "must be a finished run"),
        ("lfe.library='torn.tgz'", "torn.tgz"),
        ("lfe.band_hz=[2,8]", "was made in 1-2 Hz"),
        ("lfe.templates='stations.csv'", "not both"),
    ],
)
def test_a_wrong_library_is_refused_by_name(first, tmp_path, override, cause):
    _, config = later(tmp_path, first.folder)
    whole = (first.folder / "exports" / "tribe" / "families.tgz").read_bytes()
    (tmp_path / "torn.tgz").write_bytes(whole[: len(whole) // 2])
    with pytest.raises(InputError, match=cause):
        find_lfes(config, [override])


def test_a_run_cannot_overwrite_its_own_library(first, tmp_path):
    copy = shutil.copytree(first.folder, tmp_path / "copy")
    stored = (copy / "results.h5").read_bytes()
    with pytest.raises(InputError, match="own folder"):
        mpiapp.run(later(tmp_path, copy)[1], copy)
    assert (copy / "results.h5").read_bytes() == stored
