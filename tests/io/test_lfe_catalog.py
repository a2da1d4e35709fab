"""Later workflows never get earthquakes mixed in with LFEs."""

import pandas as pd
import pytest

from mpiapp.io.lfe_catalog import load_lfe_catalog


def load(folder, kinds, from_files):
    families = pd.DataFrame(
        {"family": [*"ABCD"], "latitude": 18.0, "longitude": -99.0, "depth_km": 40.0}
    ).assign(status=["kept", "kept", "kept", "too few"], **({"kind": kinds} if kinds else {}))
    times = pd.date_range("2020-01-01 00:01", periods=8, freq="min", tz="UTC")
    tables = {
        "lfe_detections": pd.DataFrame({"time": times, "family": [*"ABCDABCD"]}),
        "lfe_families": families,
    }
    if not from_files:
        return load_lfe_catalog(None, None, tables.get, "activity")
    for name, table in tables.items():
        table.to_csv(folder / name, index=False)
    return load_lfe_catalog(*(folder / name for name in tables), {}.get, "activity")


@pytest.mark.parametrize("from_files", [False, True])
@pytest.mark.parametrize(
    ("kinds", "used", "note"),
    [
        (None, "ABC", ""),
        (["lfe", "unclear", "lfe", "earthquake"], "ABC", ""),
        (["earthquake", "lfe", "unclear", "earthquake"], "BC", "1 of 3 families are of kind earth"),
        (["Earthquake", "", "earthquake", "lfe"], "B", "2 of 3 families are of kind earthquake"),
        (
            ["earthquake"] * 3 + ["lfe"],
            "ABC",
            "all 3 families are of kind earthquake, and are used",
        ),
    ],
)
def test_earthquakes_are_left_out_unless_they_are_all(tmp_path, from_files, kinds, used, note):
    catalog = load(tmp_path, kinds, from_files)
    assert catalog.families["family"].tolist() == [*used]
    assert catalog.detections["family"].tolist() == [*used] * 2
    assert catalog.families["family"][catalog.family_row].tolist() == [*used] * 2
    assert [note in text for text in catalog.notes] == [True] * bool(note)
