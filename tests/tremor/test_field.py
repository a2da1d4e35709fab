"""Real tremor. `pytest -s` prints the figures of docs/tremor.md."""

import numpy as np
import pytest

import mpiapp
from mpiapp.earth.geometry import distance_km
from tests.launch import field_config, run_stage
from tests.tremor.scenes import long

CASCADIA, SUMMIT = (48.0, -122.98), (19.406, -155.282)
both_locators = pytest.mark.parametrize("method", ["likelihood", long("delays")])


@pytest.fixture
def tremors(field_data, tmp_path):
    def run(name, method, *overrides):
        overrides = [f"tremor.method={method}", *overrides]
        config = field_config("tremor", name, field_data, tmp_path, overrides)
        return run_stage(config).catalogs["tremors"]

    return run


def off_km(place, rows):
    return distance_km(*place, rows["latitude"], rows["longitude"])


@both_locators
def test_cascadia_as_one_window_like_the_cross_check(tremors, method):
    rows = tremors("cascadia-tremor", method, "tremor.window_s=1800", "tremor.step_s=900")
    print(f"\nCascadia whole, {method}: {off_km(CASCADIA, rows).round(1)} km")
    assert len(rows) == 1
    assert off_km(CASCADIA, rows) <= 10


@both_locators
def test_cascadia_burst_by_burst(tremors, method):
    rows = tremors("cascadia-tremor", method)
    kept = rows[rows["status"] == "kept"]
    middle_km = off_km(CASCADIA, kept[["latitude", "longitude"]].median())
    each = dict(zip(off_km(CASCADIA, rows).round(1).tolist(), rows["status"], strict=True))
    print(f"\nCascadia, {method}: the median place {middle_km:.1f} km; each {each}")
    assert len(kept) >= 3
    assert middle_km <= 10


MISSES = pytest.mark.validation, pytest.mark.xfail(reason="it lies 20 km off")


@pytest.mark.parametrize("method", ["likelihood", pytest.param("delays", marks=MISSES)])
def test_an_hour_of_cascadia_tremor(tremors, field_data, method):
    stem = field_data / "cascadia-tremor" / "cascadia_hour"
    hour = f"data.waveforms={stem}_envelope.mseed", f"data.stations={stem}_stations.xml"
    rows = tremors("cascadia-tremor", method, *hour)
    kept = rows[rows["status"] == "kept"]
    minutes, km = kept["duration_s"].sum() / 60, np.median(off_km((47.98, -123.03), kept))
    print(f"\nCascadia's hour, {method}: {len(kept)} rows, {minutes:.1f} minutes, {km:.1f} km off")
    assert (kept["start"].to_numpy()[1:] >= kept["end"].to_numpy()[:-1]).all()
    assert minutes >= 20
    assert km <= 12


@pytest.mark.validation
@pytest.mark.parametrize("part", ["quiet", "aftershocks"])
def test_ridgecrest_holds_no_tremor(tremors, field_data, part):
    rows = tremors("ridgecrest", "likelihood", f"data.waveforms={field_data}/ridgecrest/{part}")
    print(f"\nRidgecrest, {part}: {rows['status'].value_counts().to_dict()}")
    assert (rows["label"] == "earthquake").sum() >= 3
    assert not (rows["status"] == "kept").any()


def test_byron_is_an_earthquake(tremors):
    assert set(tremors("byron", "likelihood")["label"]) == {"earthquake"}


@both_locators
def test_kilauea_lies_at_the_summit(tremors, method):
    rows = tremors("kilauea-tremor", method)
    print(f"\nKilauea, {method}: {off_km(SUMMIT, rows).round(1)} km")
    assert rows["status"].tolist() == ["kept"]
    assert off_km(SUMMIT, rows) <= 3


def test_one_event_is_stored_and_drawn(field_data, tmp_path):
    config = field_config("tremor", "kilauea-tremor", field_data, tmp_path)
    run = mpiapp.run(config, tmp_path / "run")
    assert run.catalogs["tremor_clusters"]["tremors"].tolist() == [1]
    assert len(list((run.folder / "figures").glob("tremor_*.png"))) == 5
