"""The Byron earthquake of 2019 from raw counts, against the solution of mttime."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest

import mpiapp
from mpiapp.earth import mechanism
from mpiapp.vlf import tensors
from tests import launch

pytestmark = pytest.mark.usefixtures("no_report")

REFERENCE = mechanism.double_couple(233, 66, -6)
REFERENCE_MAGNITUDE = mechanism.magnitude_from_moment(3.833e15)


@pytest.mark.parametrize(
    "overrides",
    [pytest.param([], marks=pytest.mark.validation), ["vlf.depths_km=[10]"]],
    ids=["defaults", "at 10 km"],
)
def test_byron(field_data, tmp_path_factory, overrides):
    scratch = tmp_path_factory.getbasetemp()
    config = launch.field_config("vlf", "byron", field_data, scratch, overrides)
    row = mpiapp.run(config, scratch / "byron").catalogs["moment_tensors"].squeeze()
    angle = mechanism.kagan_angle_deg(REFERENCE, row[list(mechanism.ELEMENTS)].to_numpy(float))
    print(
        "\nMw {magnitude:.2f}, {strike:.0f}/{dip:.0f}/{rake:.0f}, VR {variance_reduction:.1f}%, "
        "{depth_km} km, Kagan angle {angle:.1f}".format(angle=angle, **row)
    )
    assert (row["status"], row["resolved"], row["components"]) == ("kept", True, 24)
    assert row["magnitude"] == pytest.approx(4.36, abs=0.1)
    assert angle <= 15
    assert row["variance_reduction"] >= 65
    assert row["warning"] == ""


@pytest.mark.validation
def test_any_four_of_byrons_stations_state_an_error_that_covers_the_magnitude(
    field_data, tmp_path_factory, monkeypatch
):
    scratch, invert, rows = tmp_path_factory.getbasetemp(), tensors.invert, []

    def also_from_four(records, *rest):
        for left_out in combinations(range(8), 4):
            fewer = records.copy()
            fewer[list(left_out)] = np.nan
            found = invert(fewer, *rest)
            rows.append({k: float(found[k]) for k in ("magnitude", "magnitude_error", "depth_km")})
        return invert(records, *rest)

    monkeypatch.setattr(tensors, "invert", also_from_four)
    launch.run_stage(
        launch.field_config("vlf", "byron", field_data, scratch, ["vlf.bootstraps=100"])
    )
    table = pd.DataFrame(rows)
    errors = (table["magnitude"] - REFERENCE_MAGNITUDE).abs() / table["magnitude_error"]
    print(f"\n{table.describe().round(2)}\nwithin one error: {np.mean(errors <= 1):.0%}", end="")
    print(f", within two: {np.mean(errors <= 2):.0%}")
    assert len(table) == 70
    assert table["magnitude"].mean() == pytest.approx(REFERENCE_MAGNITUDE, abs=0.05)
    assert np.mean(errors <= 1) >= 0.68 and np.mean(errors <= 2) >= 0.9
