"""Planted families under a wrong model, stacks that are not alike, and the exports."""

import numpy as np
import pandas as pd
import pytest

import mpiapp
from mpiapp.base.errors import InputError
from mpiapp.base.verdicts import kept_rows
from mpiapp.cli.transfer import export_run
from mpiapp.earth.geometry import distance_km
from tests.launch import catalog_bytes, cli, field_config
from tests.relocation import scenes

pytestmark = pytest.mark.usefixtures("no_report")
SEED = 21


def relocated(folder, network, count, seed, **options):
    twin = scenes.planted(network, count, seed)
    return twin, mpiapp.run(scenes.write_stacks(twin, folder, **options), folder / "run")


def assert_better_and_honest(twin, run):
    print(figures := scenes.score(twin, run.catalogs, run.tables))
    assert figures["relocated"] >= 0.9 * len(twin.families)
    assert figures["after"] <= figures["absolute"] / 3
    assert figures["after"] < figures["before"]
    assert figures["within_2"] >= 0.85
    assert figures["stated"] <= 3 * figures["after"]


@pytest.fixture(scope="module")
def cloud(tmp_path_factory, no_report):
    return relocated(tmp_path_factory.mktemp("cloud"), "spread", 16, SEED)


def test_offsets_are_better_than_places_and_the_errors_cover_them(cloud):
    assert_better_and_honest(*cloud)


@pytest.mark.validation
@pytest.mark.parametrize("network", scenes.NETWORKS)
def test_many_families_on_a_line_of_stations_and_over_an_area(tmp_path, network):
    assert_better_and_honest(*relocated(tmp_path, network, 80, SEED + 1))


def test_unrelated_stacks_are_not_linked(tmp_path):
    _, run = relocated(tmp_path, "spread", 12, SEED, unrelated=True)
    pairs = run.tables["relocation_pairs"]
    assert pairs["score"].notna().sum() > 50
    assert len(kept_rows(pairs)) <= 1


def test_the_same_bytes_on_two_ranks(cloud, tmp_path):
    run = cloud[1]
    assert cli("run", run.folder.parent / "run.toml", "--out", tmp_path, ranks=2).returncode == 0
    assert catalog_bytes(tmp_path) == catalog_bytes(run.folder)


@pytest.mark.parametrize(
    ("program", "events"), [("hypodd", "event.dat"), ("growclust", "evlist.txt")]
)
def test_the_exports_hold_the_fitted_times(cloud, tmp_path, program, events):
    run = cloud[1]
    export_run(run.folder, [program], tmp_path)
    folder = tmp_path / program / "lfe"
    rows = [line.split() for line in (folder / "dt.cc").read_text().splitlines()]
    seconds = [float(row[1]) for row in rows if row[0] != "#"]
    wanted = run.tables["relocation_times"]["differential_time_s"]
    np.testing.assert_allclose(sorted(seconds), sorted(wanted), atol=1e-4)
    assert len((folder / events).read_text().splitlines()) == 16


def test_it_needs_the_stacks(cloud, tmp_path):
    config = mpiapp.load_config(cloud[1].folder.parent / "run.toml")
    with pytest.raises(InputError, match=r"\[relocation\] needs"):
        mpiapp.run(config.model_copy(update={"lfe": None}), tmp_path)


@pytest.mark.validation
def test_real_stacks_of_distant_families_are_not_linked(field_data, tmp_path):
    run = mpiapp.run(field_config("relocation", "lfe-stacks", field_data, tmp_path), tmp_path / "r")
    published = pd.read_csv(field_data / "lfe-stacks" / "reference.csv", dtype={"family": str})
    pairs = run.tables["relocation_pairs"]
    places = published.set_index("family")[["latitude", "longitude"]]
    ends = (places.loc[pairs[name]].to_numpy().T for name in ("family_1", "family_2"))
    apart = distance_km(*next(ends), *next(ends)) > 5
    print(f"{len(kept_rows(pairs))} of {len(pairs)} pairs linked; {apart.sum()} lie 5 km apart")
    assert apart.sum() >= 5
    assert kept_rows(pairs[apart]).empty
