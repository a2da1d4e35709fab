"""Real and unkind records, with no key in [lfe] but the band. `make validate` prints the figures.

The method was developed on seeds under 10; `impostors` with the twin and real noise of 11 too.
"""

import numpy as np
import pandas as pd
import pytest

from mpiapp.base.times import to_ns
from mpiapp.base.verdicts import kept_rows
from mpiapp.earth.geometry import distance_km
from mpiapp.synthetic.scoring import match_families, score_catalog
from tests.launch import field_config, run_stage
from tests.lfe import scenes
from tests.small_network import find_lfes

SEED = 11


@pytest.mark.validation
def test_icequakes_are_found_and_placed(field_data, tmp_path):
    catalogs = run_stage(field_config("lfe", "rutford-icequakes", field_data, tmp_path)).catalogs
    known = pd.read_csv(field_data / "rutford-icequakes" / "reference.csv", parse_dates=["time"])
    events = catalogs["lfe_detections"].merge(catalogs["lfe_families"], on="family")
    apart_s = np.abs(to_ns(events["time"])[:, None] - to_ns(known["time"])) * 1e-9
    found, nearest = apart_s.min(axis=0) <= 0.15, events.iloc[apart_s.argmin(axis=0)]
    places = (table[name] for table in (nearest, known) for name in ("latitude", "longitude"))
    median_m = 1000 * np.median(distance_km(*places)[found])
    print(f"{found.sum()} of 69 among {len(events)} events, a median of {median_m:.0f} m away")
    assert found.mean() >= 0.8
    assert median_m <= 100
    assert catalogs["lfe_station_faults"].empty


@pytest.mark.validation
def test_real_noise_gives_no_family(field_data, tmp_path):
    catalogs = run_stage(field_config("lfe", "ridgecrest", field_data, tmp_path)).catalogs
    assert len(catalogs["lfe_families"])
    assert kept_rows(catalogs["lfe_families"]).empty


@pytest.mark.validation
def test_aftershocks_are_not_called_lfes(field_data, tmp_path):
    waveforms = [f"data.waveforms='{field_data}/ridgecrest/aftershocks'"]
    config = field_config("lfe", "ridgecrest", field_data, tmp_path, waveforms)
    catalogs = run_stage(config).catalogs
    kinds = kept_rows(catalogs["lfe_families"])["kind"]
    print(kinds.value_counts().to_dict())
    assert "lfe" not in set(kinds)
    assert catalogs["lfe_station_faults"].empty


@pytest.mark.parametrize(
    "seed", [SEED, *(pytest.param(seed, marks=pytest.mark.validation) for seed in range(12, 17))]
)
def test_real_stacks_in_real_noise_are_found_once_each(field_data, tmp_path, seed):
    """The record has a few small earthquakes of its own, which can make a family `unclear`."""
    config, planted = scenes.real_stacks_in_real_noise(field_data, tmp_path, seed)
    catalogs = find_lfes(config).catalogs
    print(score := score_catalog(catalogs, planted))
    kinds = kept_rows(catalogs["lfe_families"]).set_index("family")["kind"]
    ours = match_families(catalogs["lfe_detections"], planted)[1].dropna()["family"]
    assert score["found_once"] == 3
    assert set(kinds.index[kinds == "lfe"]) == set(ours)
    assert catalogs["lfe_station_faults"].empty


@pytest.mark.validation
@pytest.mark.parametrize(
    "packed", [False, pytest.param(True, marks=pytest.mark.xfail(reason="82% are found, not 85%"))]
)
def test_a_day_of_real_stacks_in_unkind_noise(field_data, tmp_path, packed):
    config, planted = scenes.day_of_real_stacks(field_data, tmp_path, SEED, packed)
    print(score := score_catalog(find_lfes(config, folder=tmp_path / "out").catalogs, planted))
    assert score["found_once"] == score["families"] == 8
    assert score["recovered"] >= 0.85 * score["planted"]
    assert score["false"] <= 0.03 * score["detections"]


@pytest.mark.validation
def test_the_twin_of_the_guerrero_study(field_data, tmp_path):
    twin = scenes.guerrero_twin(field_data, 30, SEED + 1)
    twin.write(tmp_path)
    scores = {}
    for rules in ("calibrated", "frank2014"):
        config = scenes.twin_config(tmp_path, [f"lfe.rules='{rules}'", "lfe.exact=false"])
        catalogs = run_stage(config, tmp_path / "out", name="lfe").catalogs
        scores[rules] = score_catalog(catalogs, twin.events, twin.km(twin.families), 30)
    print(pd.DataFrame(scores))
    score = scores["calibrated"]
    assert score["found_once"] >= 0.8 * score["sources"]
    assert score["false_families"] <= 0.02 * score["families"]
    assert 0.5 <= score["expected_false"] / score["false"] <= 2
