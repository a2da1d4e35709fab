"""The five known slow slip events of northern Cascadia, and the paper's test on its own fault."""

import pandas as pd
import pytest

import mpiapp
from mpiapp.earth.geometry import distance_km
from tests.launch import field_config, run_stage


@pytest.mark.usefixtures("no_report")
def test_cascadias_known_events_are_kept_with_default_thresholds(field_data, tmp_path):
    run = mpiapp.run(
        field_config("geodesy", "cascadia-gnss", field_data, tmp_path), tmp_path / "run"
    )
    kept = run.catalogs["slow_slip"].query("status == 'kept'")
    kept = kept[kept["time"].dt.year >= 2007]
    reference = pd.read_csv(field_data / "cascadia-gnss" / "reference.csv")
    assert len(reference) == 5
    margin = pd.Timedelta(days=10)
    for known in reference.itertuples():
        start, end = (pd.Timestamp(day, tz="UTC") for day in (known.start, known.end))
        (found,) = kept[kept["time"].between(start - margin, end + margin)].itertuples()
        km = distance_km(known.latitude, known.longitude, found.latitude, found.longitude)
        print(
            f"{known.start}: {found.time:%Y-%m-%d}, {km:.0f} km, Mw {found.magnitude:.2f}", end=""
        )
        print(
            f" +- {found.magnitude_error:.2f}, {found.total_magnitude:.2f} in {found.parts} parts, "
            f"{found.duration_days:.0f} +- {found.duration_error_days:.0f} days"
        )
        assert km <= 60
        assert abs(found.magnitude - known.magnitude) <= 0.4
    control = dict(run.outcomes["geodesy"].funnel)["control: as clear, with slip reversed"]
    print(f"others: {len(kept) - len(reference)}; reversed: {control}")
    assert len(kept) - len(reference) <= 4
    assert control <= 1


@pytest.mark.validation
def test_cascadia_with_the_slip_turned_round_keeps_next_to_nothing(field_data, tmp_path):
    turned = ["geodesy.slip_azimuth_deg=55"]
    outcome = run_stage(field_config("geodesy", "cascadia-gnss", field_data, tmp_path, turned))
    print(f"\n{outcome.funnel}")
    assert dict(outcome.funnel)["kept"] <= 1
    assert "turned by 180 degrees" in outcome.notes[-1]


def test_guerreros_sites_resolve_a_large_event_without_any_positions(field_data, tmp_path):
    small = [
        f"geodesy.resolution.{key}" for key in ("locations=12", "magnitudes=[6.7]", "trials=5")
    ]
    config = field_config("geodesy", "guerrero", field_data, tmp_path, small)
    half_space = config.model_copy(update={"data": type(config.data)()})
    run = mpiapp.run(half_space, tmp_path / "run")
    typical = run.catalogs["slow_slip_resolution"].median()
    assert typical["time_error_days"] <= 1.5
    assert typical["magnitude_error"] <= 0.1
    assert typical["location_error_km"] <= 7 * 13
    assert any("SSNX" in note and "UIGF" in note for note in run.outcomes["geodesy"].notes)
