"""Three origins in the layouts of agencies and authors. Each must equal the clean table."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mpiapp import InputError
from mpiapp.io.events import read_events, read_places
from mpiapp.io.lfe_catalog import read_detections
from mpiapp.io.tables import TIME, parse_table
from mpiapp.io.tremors import read_tremor_table

TIMES = pd.to_datetime(
    ["2014-03-05T03:07:09.5Z", "2014-03-17T16:45:58.25Z", "2014-04-21T23:31:02.75Z"], format="mixed"
)
PLACES = np.array([[16.25, -98.75, 22.5], [16.5, -98.125, 31.0], [17.125, -99.5, 40.25]])
SIZES = [2.5, 3.1, 1.8]


def table(header, row, hours=0, footer=""):
    """Return a text with `row` formatted for each origin, on a clock `hours` ahead of UTC."""
    rows = [
        row.format(
            t=time + pd.Timedelta(hours=hours),
            utc=time,
            s=time.second + time.microsecond / 1e6,
            of_day=(time - time.normalize()).total_seconds(),
            y=y, x=x, west=-x, z=z, z_m=1000 * z, m=size, n=n, family=("7a", "31", "7a")[n],
            p=f"{y},{x},{z}",
        )
        for n, (time, (y, x, z), size) in enumerate(zip(TIMES, PLACES, SIZES, strict=True))
    ]  # fmt: skip
    return "\n".join([*[header] * bool(header), *rows, footer])


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (tmp_path / "catalog.txt").write_text(text)
        return tmp_path / "catalog.txt"

    return save


def assert_clean(found, time="time"):
    assert found[time].tolist() == TIMES.tolist()
    np.testing.assert_allclose(found[["latitude", "longitude", "depth_km"]], PLACES)


DATE, CLOCK, SPLIT = "{t:%Y-%m-%d}", "{t:%H:%M:%S.%f}", "{t:%Y,%m,%d,%H,%M},{s}"
ISO, BARE = f"{DATE}T{CLOCK}", "{t:%Y %m %d %H %M} {s}"
LAYOUTS = {
    "clean": table("time,latitude,longitude,depth_km", ISO + "Z,{p}"),
    "JST": table("Date,Time(JST),Lat,Lon,Depth", f"{DATE},{CLOCK},{{p}}", 9),
    "JST after a bar": table("time_JST,Lat,Lon,Depth", ISO + ",{p}", 9),
    "offset": table("Date,Time [UTC-06:00],Lat,Lon,Depth", f"{DATE},{CLOCK},{{p}}", -6),
    "half an hour": table("Origin time (UTC+5:30),Lat,Lon,Depth", ISO + ",{p}", 5.5),
    "region": table("time (Asia/Tokyo),Lat,Lon,Depth", ISO + ",{p}", 9),
    "zone of the date": table("Date (JST),Time,Lat,Lon,Depth", f"{DATE},{CLOCK},{{p}}", 9),
    "zone of the hour": table("yr,mo,dy,hr(JST),mn,sec,lat,lon,dep", SPLIT + ",{p}", 9),
    "zone in the cells": table("time,lat,lon,dep", f"{DATE} {CLOCK} JST,{{p}}", 9),
    "zone in a column": table("time,timezone,lat,lon,dep", ISO + ",-6,{p}", -6),
    "zone among the units": table("time,lat,lon,dep\nJST,deg,deg,km", ISO + ",{p}", 9),
    "hour": table("Date,Hour,Lat,Lon,Depth", f"{DATE},{CLOCK},{{p}}"),
    "clock first": table("Origin Time,Origin Date,Lat,Lon,Depth", f"{CLOCK},{DATE},{{p}}"),
    "date and parts": table("date,hh,mm,ss,lat,lon,dep", DATE + ",{t:%H,%M},{s},{p}"),
    "patterns": table("dd/mm/yyyy,hh:mm:ss,lat,lon,dep", "{t:%d/%m/%Y}," + CLOCK + ",{p}"),
    "no colons": table("yyyymmdd,hhmmss,lat,lon,dep", "{t:%Y%m%d,%H%M%S.%f},{p}"),
    "clock of another name": table("date,uhrzeit,lat,lon,dep", f"{DATE},{CLOCK},{{p}}"),
    "split": table("year,month,day,hour,minute,second,lat,lon,depth", SPLIT + ",{p}"),
    "split, short": table("YYYY,MM,DD,HH,MM,SS,LAT,LON,DEP", SPLIT + ",{p}"),
    "split, last": table("lat,lon,dep,sec,min,hour,day,month,year",
                         "{p},{s},{t:%M,%H,%d,%m,%Y}"),
    "month by name": table("year,month,day,hour,min,sec,lat,lon,dep",
                           "{t:%Y,%b,%d,%H,%M},{s},{p}"),
    "day of the year": table("year,doy,hr,min,sec,lat,lon,dep", "{t:%Y,%j,%H,%M},{s},{p}"),
    "second of the day": table("year,month,day,s_of_day,lat,lon,dep", "{t:%Y,%m,%d},{of_day},{p}"),
    "split, no header": table("", BARE + " {y} {x} {z} {m}"),
    "split, longitude first": table("", BARE + " {x} {y} {z}"),
    "split, commas": table("", SPLIT + ",{p},{m}"),
    "whole, no header": table("", ISO + " {y} {x} {z} {m}"),
    "Slow Earthquake Database": table(
        "year,month,day,hour,min,sec,lat,lon,dep,mag,catalog,ref,udate",
        SPLIT + ",{p},,Own-LFE,Nobody (2021),2021-02-03",
    ),
    "row of units": table("time,lat,lon,depth\nUTC,deg,deg,m", ISO + ",{y},{x},{z_m}"),
    "units in brackets": table("time,lat,lon,depth\n,[°],[°],[km]", ISO + ",{p}"),
    "units in cells": table("time,lat,lon,depth", ISO + ",{y} N,{west} W,{z_m} m"),
    "degrees west": table("time,Lat (°N),Lon (°W),Depth/km", ISO + ",{y},{west},{z}"),
    "SSN": table(
        '"Sismos de prueba"\n"Total: 3 eventos."\nFecha,Hora,Magnitud,Latitud,Longitud,'
        'Profundidad,"Referencia de localizacion","Fecha UTC","Hora UTC",Estatus',
        f'{DATE},{CLOCK},"no calculable",{{p}},"9 km al SUR de X, GRO",'
        "{utc:%Y-%m-%d,%H:%M:%S.%f},revisado",
        -6,
        '\n"Fecha y hora son locales."\n"Fin."',
    ),
    "EMSC": table(
        "Date;Time UTC;Latitude;Longitude;Depth;Depth Type;Magnitude Type;Magnitude;Region Name;"
        "Last Update;Eqid;",
        f"{DATE};{CLOCK};{{y}};{{x}};{{z}};f;ML;{{m}};OAXACA, MEXICO;2015-01-01 10:00;4{{n}};",
    ),
    "ISC": table(
        "DATA_TYPE EVENT_CATALOGUE\nISC Bulletin\n--EVENT--|---ORIGIN---|---MAGNITUDES---...\n"
        "  EVENTID,TYPE,AUTHOR,DATE,TIME,LAT,LON,DEPTH,DEPFIX,AUTHOR,TYPE,MAG",
        f"4{{n}},ke,ISC,{DATE},{CLOCK},{{p}}, ,ISC,mb,{{m}},MEX,MD,9.9",
        footer="\nSTOP\n",
    ),
    "FDSN text": table(
        "#EventID|Time|Latitude|Longitude|Depth/km|Author|MagType|Magnitude|EventLocationName",
        f"4{{n}}|{ISO}|{{y}}|{{x}}|{{z}}|us|mb|{{m}}|OAXACA, MEXICO",
    ),
    "ComCat": table(
        "time,latitude,longitude,depth,mag,magType,net,id,updated,place,type,depthError,status",
        ISO + 'Z,{p},{m},mb,us,us4{n},2020-01-01T00:00:00Z,"9 km S of X, Mexico",earthquake,2,'
        "reviewed",
    ),
    "SCEDC": table(
        "#YYY/MM/DD HH:mm:SS.ss ET GT MAG M LAT LON DEPTH Q EVID NPH NGRM",
        "{t:%Y/%m/%d %H:%M:%S.%f} eq l {m} l {y} {x} {z} A 4{n} 20 300",
    ),
    "GrowClust": table("yr mon day hr min sec evid latR lonR depR mag",
                       BARE + " 4{n} {y} {x} {z} {m}"),
}  # fmt: skip


@pytest.mark.parametrize("name", LAYOUTS)
def test_each_layout_gives_the_clean_origins(saved, name):
    path = saved(LAYOUTS[name])
    assert_clean(read_events(path))
    assert_clean(read_places(path))


@pytest.mark.parametrize("name", ["EMSC", "ISC", "FDSN text", "SCEDC", "GrowClust"])
def test_agencies_names_and_first_magnitudes_are_kept(saved, name):
    events = read_events(saved(LAYOUTS[name]))
    assert (events["event"].tolist(), events["magnitude"].tolist()) == (["40", "41", "42"], SIZES)


def test_a_guess_is_reported_and_a_clean_table_is_not(saved, caplog):
    read_events(saved(LAYOUTS["clean"]))
    assert not caplog.text
    read_events(saved(LAYOUTS["split, no header"]))
    assert "no header; read as year" in caplog.text and "taken as UTC" in caplog.text
    read_events(saved("Times in JST\n" + LAYOUTS["hour"]))
    assert "the title says JST" in caplog.text
    read_events(saved(table("date,lat,lon,dep", DATE + ",{p}")))
    assert "every time is 00:00" in caplog.text


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (LAYOUTS["JST"].replace("JST", "XYZ"), r"'XYZ' is not one known time zone.*UTC\+9"),
        (LAYOUTS["JST"].replace("JST", "CST"), "'CST' is not one known time zone"),
        (LAYOUTS["JST"].replace("JST", "local"), "'local' is not one known time zone"),
        (LAYOUTS["JST"].replace("Date", "Date(UTC)"), "different zones"),
        (LAYOUTS["zone in the cells"].replace("JST", "IST"), "IST is not one known zone"),
        (table("date,time,lat,lon,dep", DATE + ",{t:%H%M},{p}"), "no certain time of day"),
        (LAYOUTS["split"].replace(",16,45,", ",16,75,"), "line 3: '75' is no minute"),
        (LAYOUTS["split"].replace(",03,17,", ",17,03,"), "line 3.*not a time"),
        (table("", "{y} {x} {z} {m}"), "add a line that names the columns"),
        (table("time,lat,lon,depth", ISO + ",{p} furlongs"), "line 2, column depth_km"),
        (table("time,lat,lon,depth\nUTC,deg,deg,leagues", ISO + ",{p}"), "line 2"),
    ],
)
def test_what_cannot_be_told_is_refused(saved, text, cause):
    with pytest.raises(InputError, match=rf"catalog\.txt.*{cause}"):
        read_events(saved(text))


@pytest.mark.parametrize(
    ("header", "cells", "expected"),
    [
        ("time", "2016-03-01T00:00:60.00", "2016-03-01T00:01:00"),
        ("time", "2016-12-31T23:59:60.00Z", "2017-01-01T00:00:00"),
        ("time", "2016-12-31T23:59:60.25+01:00", "2016-12-31T23:00:00.25"),
        ("time", "20160301T000060", "2016-03-01T00:01:00"),
        ("time", "2016-02-29 24:00:00", "2016-03-01T00:00:00"),
        ("date,time", "2016/02/29,23:59:60.0", "2016-03-01T00:00:00"),
        ("year,month,day,hour,min,sec", "2016,2,29,23,59,60.00", "2016-03-01T00:00:00"),
    ],
)
def test_second_60_is_the_first_of_the_next_minute(tmp_path, header, cells, expected):
    found = parse_table(f"{header}\n{cells}\n", tmp_path, [TIME])
    assert found["time"].tolist() == [pd.Timestamp(expected, tz="UTC")]


@given(
    st.lists(st.integers(0, 4 * 10**12), min_size=1, max_size=4),
    st.permutations(["year", "month", "day", "hour", "minute", "second"]),
    st.integers(-12, 14),
    st.sampled_from(",;\t|"),
)
def test_split_times_in_any_order_and_zone_come_back(times_ms, order, hours, separator):
    times = pd.to_datetime(times_ms, unit="ms", utc=True)
    local = times + pd.Timedelta(hours=hours)
    parts = {name: getattr(local, name) for name in order}
    parts["second"] = parts["second"] + local.microsecond / 1e6
    written = pd.DataFrame(parts).rename(columns={"hour": f"hour (UTC{hours:+d})"})
    found = parse_table(written.to_csv(sep=separator, index=False), "split.csv", [TIME])
    assert found["time"].tolist() == times.tolist()


SHELLY = "{t:%Y %m %d} {of_day} {t:%H %M} {s} 5.1 0.25 0.2 4000.5 {family} {y} {x} {z} 18"
SHELLY_HEADER = (
    "year month day s_of_day hr min sec ccsum meancc med_cc seqday ID latitude longitude depth "
    "n_chan"
)
LFES = {
    "clean": table("time,family,latitude,longitude,depth_km", ISO + ",{family},{p}"),
    "Shelly": table(f"% A title\n% {SHELLY_HEADER}", SHELLY),
    "Shelly, commas": table(SHELLY_HEADER, SHELLY).replace(" ", ","),
    "Shelly, no header": table("", SHELLY),
    "Frank": table("", BARE + " {family} {y} {x} {z}"),
    "Frank, tabs": table("", BARE + " {family} {y} {x} {z}").replace(" ", "\t"),
    "Frank, commented": table("# LFEs of 2014", BARE + " {family} {y} {x} {z}"),
}


@pytest.mark.parametrize("name", LFES)
def test_published_lfe_catalogs(saved, name):
    found = read_detections(saved(LFES[name]))
    assert_clean(found)
    assert found["family"].tolist() == ["7a", "31", "7a"]
    if "Shelly" in name:
        assert found.loc[0, ["correlation", "channels"]].tolist() == [0.25, 18]


BOSTOCK = "004 140305  4  429.500 1.4 7\n052 140317 17 2758.250 1.9 9\n004 140421 24 1862.750 1.5 6"


@pytest.mark.parametrize(
    "text",
    [
        BOSTOCK,
        "\n".join(line.rsplit(" ", 2)[0] for line in BOSTOCK.split("\n")),
        "\n".join(",".join(line.split()) for line in BOSTOCK.split("\n")),
        "# LFEs of 2014\n\n" + BOSTOCK,
    ],
)
def test_bostocks_hours_count_from_one(saved, text, caplog):
    found = read_detections(saved(text))
    assert found["time"].tolist() == TIMES.tolist()
    assert found["family"].tolist() == ["004", "052", "004"]
    assert "hour from 1 to 24" in caplog.text


@pytest.mark.parametrize(
    ("text", "time"),
    [
        (table("start,duration_s,latitude,longitude,depth_km", ISO + ",120,{p}"), "start"),
        (table("lat,lon,depth,starttime,energy,duration ", f" {{p}}, {DATE} {CLOCK}, 7.5, 120 "),
         "start"),
        (table("start_date,start_time,Duration (min),lat,lon,dep", f"{DATE},{CLOCK},2,{{p}}"),
         "start"),
        (table("", f"{DATE},{CLOCK},{{p}},{{m}},120,0.7"), "time"),
        (table("", f"{DATE} {CLOCK} {{y}} {{x}} {{z}} {{m}} 120 0.7"), "time"),
    ],
)  # fmt: skip
def test_published_tremor_catalogs(saved, text, time):
    found = read_tremor_table(saved(text), ["time"])
    assert_clean(found, time)
    assert found["duration_s"].tolist() == [120] * 3


@pytest.mark.parametrize(
    "address",
    [
        "smi:local/event/4{n}",
        "quakeml:agency.example/fdsnws/event/1/query?eventid=4{n}&amp;format=quakeml",
        "smi:agency.example/fdsnws/event/1/query?format=xml&amp;eventid=4{n}",
        "smi:ISC/evid=4{n}",
    ],
)
def test_quakeml_events_are_named_by_their_own_part_of_the_address(saved, address):
    event = (
        f'<event publicID="{address}"><origin publicID="smi:local/o{{n}}">'
        f"<time><value>{ISO}Z</value></time><latitude><value>{{y}}</value></latitude>"
        "<longitude><value>{x}</value></longitude><depth><value>{z_m}</value></depth>"
        "</origin></event>"
    )
    head = (
        '<q:quakeml xmlns="http://quakeml.org/xmlns/bed/1.2" '
        'xmlns:q="http://quakeml.org/xmlns/quakeml/1.2"><eventParameters publicID="smi:local/p">'
    )
    events = read_events(saved(table(head, event, footer="</eventParameters></q:quakeml>")))
    assert_clean(events)
    assert events["event"].tolist() == ["40", "41", "42"]
