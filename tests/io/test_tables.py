import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mpiapp import InputError
from mpiapp.base.times import from_ns
from mpiapp.io.events import read_events
from mpiapp.io.lfe_catalog import read_families
from mpiapp.io.stations import read_station_table
from mpiapp.io.tables import TIME, Column, read_table
from mpiapp.io.velocity import read_velocity_model
from mpiapp.store.catalogs import write_csv

CLEAN = (
    "event,time,latitude,longitude,depth_km\n"
    "Peña,2005-03-19T01:02:03.5Z,17.5,-99.25,40\n"
    "007,2005-04-02T10:00:00Z,18.125,-99.5,42.5\n"
)


def saved(tmp_path, text, encoding="utf-8", name="table.csv"):
    (tmp_path / name).write_bytes(text.encode(encoding))
    return tmp_path / name


def dates(first, second):
    return CLEAN.replace("2005-03-19T01:02:03.5Z", first).replace("2005-04-02T10:00:00Z", second)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        *(
            (CLEAN, encoding)
            for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "latin-1")
        ),
        *(
            (text, "utf-8")
            for text in (
                CLEAN.replace("\n", "\r\n"),
                CLEAN.replace("\n", "\r"),
                CLEAN.replace(",", ";").replace(".", ","),
                CLEAN.replace(",", "\t"),
                CLEAN.replace(",", "   "),
                CLEAN.replace(",", " , "),
                CLEAN.replace("\n", ",,\n"),
                "Events of 2005, by time\n\n" + CLEAN.replace("\n", "\n\n,,,,\n"),
                "# " + CLEAN + "# the end\n",
                CLEAN.replace("latitude,longitude,depth_km", "Lat,LONGITUDE,Depth (km)"),
                CLEAN.replace("-99.25", "260.75").replace("-99.5", "260.5"),
                dates("2005/03/19 01:02:03.5", "2005/04/02 10:00"),
                dates("19/03/2005 01:02:03.5", "02/04/2005 10:00"),
                dates("3/19/2005 1:02:03.5 AM", "4/2/2005 10:00 AM"),
                dates("19.03.2005 01:02:03.5", "2 Apr 2005 10:00"),
                dates("2005-03-18T19:02:03.5-06:00", "20050402T100000"),
                dates("2005-03-19,01:02:03.5", "2005-04-02,10:00:00").replace("time", "Date,Time"),
            )
        ),
    ],
)
def test_every_spelling_gives_the_clean_table(tmp_path, text, encoding):
    clean = read_events(saved(tmp_path, CLEAN))
    assert clean["event"].tolist() == ["Peña", "007"]
    assert clean["time"][0] == pd.Timestamp("2005-03-19 01:02:03.5", tz="UTC")
    pd.testing.assert_frame_equal(read_events(saved(tmp_path, text, encoding)), clean)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (dates("03/04/2005 01:00", "05/06/2005 01:00"), "order of day, month and year"),
        (dates("2005-03-19", "yesterday"), "line 3, column time: 'yesterday' is not a time"),
        (dates("2005-03-19", "10:00:00"), "line 3, column time"),
        (CLEAN.replace("18.125", "north"), "line 3, column latitude: 'north' is not a number"),
        (CLEAN.replace("18.125", ""), "line 3, column latitude: the value is missing"),
        (CLEAN.replace("18.125", "18,125"), "line 3: more values"),
        (CLEAN.replace(",40", ',"1,040"'), "none for thousands"),
        (CLEAN.replace("007,2005-04-02T10:00:00Z", "#REF!,#REF!"), "line 3, column time"),
        (CLEAN.replace("latitude,longitude", "longitude,latitude"), "swapped"),
        (CLEAN.replace(",40", ",-40"), "positive down"),
        (CLEAN.replace(",40", ",40000"), "in metres"),
        (CLEAN.replace("depth_km", "hondura"), "no column named depth_km"),
        (CLEAN.replace("007", "Peña"), "two events are named Peña"),
        ("", "no column named"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_named(tmp_path, text, cause):
    with pytest.raises(InputError, match=rf"table\.csv.*{cause}"):
        read_events(saved(tmp_path, text))


@given(
    st.lists(
        st.tuples(
            st.integers(0, 4 * 10**15),
            st.floats(-1e30, 1e30),
            st.sampled_from(["=1+1", "<script>", "-x", "a,b", 'a"b', "NA", "ñ"]),
        ),
        max_size=8,
    )
)
def test_catalogs_read_back_as_written_and_hold_no_formula(tmp_path, rows):
    times, values, names = ([row[i] for row in rows] for i in range(3))
    table = pd.DataFrame(
        {"time": from_ns(np.array(times) * 1000), "x": np.array(values, float), "name": names}
    )
    write_csv(table, tmp_path / "out.csv")
    back = read_table(tmp_path / "out.csv", [TIME, Column("x"), Column("name", "text")])
    assert back.to_numpy().tolist() == table.to_numpy().tolist()
    assert ",=" not in (tmp_path / "out.csv").read_text()


@pytest.mark.parametrize(
    "text",
    [
        "station,lat,lon,elevation_m\nAB1,17.5,-99.5,1250\n",
        "Latitude,Longitude,Elevation,Name\n17.5,-99.5,1.25,AB1\n",
        "#Network|Station|Latitude|Longitude|Elevation\nTO|AB1|17.5|-99.5|1250.0\n",
        " 9 TO AB1 17.5 -99.5 1250 T3K23 9377\n",
        "100TO AB1 17.5 -99.5 1250 XXXXX\n",
        "AB1 17.5 260.5 1250.0\n",
    ],
)
def test_station_tables(tmp_path, text):
    table = read_station_table(saved(tmp_path, text))
    assert table.iloc[0, [1, 3, 4, 5]].tolist() == ["AB1", 17.5, -99.5, -1.25]
    assert table["network"].iloc[0] == ("TO" if "TO" in text else "*")


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("m.csv", "depth_km,vp,vs\n0,5,3\n10,5,3\n10,7,4\n"),
        ("m.csv", "Depth,Vp,Vs\n0,5000,3000\n10000,5000,3000\n10000,7000,4000\n"),
        ("m.csv", "top_km,vp_km_s,vs_km_s\n0,5,3\n10,7,4\n"),
        ("m.txt", "0 5 3\n10 5 3\n10 7 4\n"),
        (
            "m.tvel",
            "1 P\n1 S\n0 1.5 0 1\n2 1.5 0 1\n2 5 3 2.6\n10 5 3 2.6\n"
            "10 7 4 3\n2889 7 4 3\n2889 8 0 10\n",
        ),
        ("m.nd", "0 5 3 2.6 500 200\n10 5 3 2.6 500 200\nmantle\n10 7 4 3 500 200\n"),
        (
            "m.d",
            "MODEL.01\nx\nISOTROPIC\nH(KM) VP(KM/S) VS(KM/S) RHO(GM/CC)\n10 5 3 2.6\n0 7 4 3\n",
        ),
    ],
)
def test_velocity_models(tmp_path, name, text):
    model = read_velocity_model(saved(tmp_path, text, name=name))
    assert model.speed_km_s("S", [-1, 9.9, 10.1, 3000]).tolist() == [3, 3, 4, 4]
    assert (np.abs(model.density_g_cm3 - 2.8) < 0.4).all()


def test_rows_of_a_model_are_joined_by_gradients_unless_they_are_layers(tmp_path):
    path = saved(tmp_path, "depth,vp,vs\n0,5,3\n10,7,4\n")
    assert [read_velocity_model(path, layers).speed_km_s("P", 5) for layers in (False, True)] == [
        6,
        5,
    ]


@pytest.mark.parametrize(
    ("rows", "cause"), [("0,5,3\n-10,7,4", "positive down"), ("0,3,5", "vs < vp"), ("", "no rows")]
)
def test_impossible_models_are_named(tmp_path, rows, cause):
    with pytest.raises(InputError, match=cause):
        read_velocity_model(saved(tmp_path, f"depth,vp,vs\n{rows}\n"))


def with_status(first, second):
    lines = zip(CLEAN.splitlines(), ("status", first, second), strict=True)
    return "\n".join(map(",".join, lines))


@pytest.mark.parametrize(
    ("statuses", "names"),
    [
        (("may be chance", "kept"), ["007"]),
        (("Kept", ""), ["Peña", "007"]),
        (("reviewed", "automatic"), ["Peña", "007"]),
        (("reviewed", "deleted"), ["Peña"]),
    ],
)
def test_the_rejected_rows_of_a_catalog_are_no_events(tmp_path, statuses, names):
    assert read_events(saved(tmp_path, with_status(*statuses)))["event"].tolist() == names


def test_a_status_that_keeps_no_row_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"table\.csv: no row has the status kept, only A, B"):
        read_events(saved(tmp_path, with_status("A", "B")))


def test_a_line_of_totals_is_no_family(tmp_path, caplog):
    text = "family,latitude,longitude,detections\nA,17.5,-99,4\nB,17.6,-99,5\nTotal,,,9\n"
    assert read_families(saved(tmp_path, text))["family"].tolist() == ["A", "B"]
    assert "line 4" in caplog.text
    placed = text.replace("Total,,", "Total,17.7,-99")
    assert len(read_families(saved(tmp_path, placed))) == 3


def test_an_empty_table_of_families_and_a_mistyped_status_are_named(tmp_path, caplog):
    (path := tmp_path / "families.csv").touch()
    with pytest.raises(InputError, match="no column named family or latitude"):
        read_families(path)
    path.write_text("family,lat,lon,status\nA,18,-99,kept.\nB,18,-99,Kept")
    read_families(path)
    assert "1 of 2 rows are left out as kept." in caplog.text
