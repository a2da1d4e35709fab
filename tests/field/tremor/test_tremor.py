"""Real tremor, with every setting at its default."""

import numpy as np
import pytest

import mpiapp
from mpiapp.earth.geometry import distance_km
from tests.launch import field_config
from tests.tremor.scenes import run_stage


def kept_misses_km(name, method, place, field_data, scratch):
    config = field_config("tremor", name, field_data, scratch, [f"tremor.method={method}"])
    rows = run_stage(config).catalogs["tremors"]
    kept = rows[rows["status"] == "kept"]
    assert len(kept)
    each_km = distance_km(*place, kept["latitude"], kept["longitude"])
    middle_km = distance_km(*place, kept["latitude"].median(), kept["longitude"].median())
    print(f"\n{name}, {method}: {middle_km:.1f} km off; each of {len(rows)}: {each_km.round(1)}")
    return middle_km, each_km


@pytest.mark.parametrize("method", ["likelihood", "delays"])
def test_cascadia_agrees_with_enveloc(field_data, tmp_path, method):
    # The cross-check is one place for all 15 minutes; the catalog has a row for each burst.
    middle_km, each_km = kept_misses_km(
        "cascadia-tremor", method, (48.0, -122.98), field_data, tmp_path
    )
    assert middle_km <= 10
    assert np.median(each_km) <= 10


@pytest.mark.parametrize("method", ["likelihood", "delays"])
def test_kilauea_lies_at_the_summit(field_data, tmp_path, method):
    _, each_km = kept_misses_km("kilauea-tremor", method, (19.406, -155.282), field_data, tmp_path)
    assert each_km.max() <= 3


def test_one_event_in_counts_is_stored_and_drawn(field_data, tmp_path):
    run = mpiapp.run(
        field_config("tremor", "kilauea-tremor", field_data, tmp_path), tmp_path / "run"
    )
    assert run.catalogs["tremors"]["magnitude"].isna().tolist() == [True]
    assert len(list((run.folder / "figures").glob("tremor_*.png"))) == 5
