"""configs/guerrero.toml against the published lists, and its own stations for the LFEs."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from mpiapp import InputError, load_config, pipeline
from mpiapp.io.trench import read_trench
from mpiapp.parallel.ranks import Ranks
from tests.small_network import SmallNetwork, find_lfes

CONFIGS = Path(__file__).parents[1] / "configs"


@pytest.fixture
def config():
    return load_config(CONFIGS / "guerrero.toml")


def test_the_stations_are_mases_in_the_papers_numbers(config, field_data):
    lines = (field_data / "guerrero" / "mase_stations.txt").read_text().splitlines()
    fetched, for_lfes = set(config.download.stations), set(config.lfe.stations)
    assert {"TONA"} < for_lfes < fetched < {line.split()[2] for line in lines}
    assert (len(for_lfes), len(fetched)) == (10, 29)


def test_the_trench_puts_the_published_families_into_the_papers_zones(config, field_data):
    longitude, latitude = np.loadtxt(field_data / "guerrero" / "frank2014_family_lonlat.txt").T
    km, by_usgs = (
        np.abs(read_trench(path, latitude, longitude).locate(latitude, longitude)[0])
        for path in (config.activity.trench, field_data / "guerrero" / "trench_usgs_2017_cam.csv")
    )
    assert km == pytest.approx(by_usgs, abs=5)
    # Frank et al. (2014) count 52 families in the transient zone.
    transient = pd.Series(km).between(*config.activity.zones_km["transient"])
    assert transient.sum() == pytest.approx(52, abs=5)


def test_both_guerrero_configs_have_one_fault(config):
    alone = load_config(CONFIGS / "geodesy-guerrero.toml").geodesy
    assert config.geodesy.planes == alone.planes
    assert config.geodesy.cleaning.exclude == alone.cleaning.exclude


def test_lfe_stations_act_like_an_archive_of_those_alone_and_leave_the_rest_whole(tmp_path):
    scene = SmallNetwork(tmp_path, 0, 600, [(100.037, "A", 6), (300.52, "A", 2)]).write()
    path, chosen = scene.config([0]), 'lfe.stations=["S[345]", "S1", "S9"]'
    fewer = find_lfes(path, ['data.exclude_channels=["*.S2.*"]']).catalogs["lfe_detections"]
    assert len(fewer) == 2
    pd.testing.assert_frame_equal(find_lfes(path, [chosen]).catalogs["lfe_detections"], fewer)
    subject = pipeline.make_job(Ranks(), load_config(path, [chosen]), None).subject
    assert subject.lfe_network.stations["station"].tolist() == ["S1", "S3", "S4", "S5"]
    assert len(subject.network.stations) == 5
    assert "in lfe.stations, but without data: S9" in subject.network.problems
    with pytest.raises(InputError, match=r"lfe\.stations matches no station.*S1"):
        find_lfes(path, ['lfe.stations=["TONA"]'])
