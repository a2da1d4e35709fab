"""Every format gives the same series, and bad files say what is wrong."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mpiapp.base.errors import InputError
from mpiapp.io.gnss import join_series, read_positions, read_steps

DAY = np.array([12782, 12783, 12784, 12798])
MM = np.array([[998.5, 1001.25, 999.0, 1003.0], [-2.0, 0.5, 3.25, -7.0]])
DATES = pd.to_datetime(DAY, unit="D")
ROWS = list(zip(DATES, DAY + 40587, *MM, strict=True))

TENV3 = [
    "site YYMMMDD yyyy.yyyy __MJD week d reflon _e0(m) __east(m) ____n0(m) _north(m) u0(m) "
    "____up(m) _ant(m) sig_e(m) sig_n(m) sig_u(m) __corr_en __corr_eu __corr_nu _latitude(deg) "
    "_longitude(deg) __height(m)",
    *(
        f"ABCD {date:%y%b%d} 2005.0 {mjd} 1303 4 140.1 {17 + e // 1000:.0f} {e % 1000 / 1000:.6f} "
        f"3900000 {0.5 + n / 1000:.6f} 12 0.1 0.0 0.001 0.001 0.004 0.1 0.1 0.1 35.25 -219.875 12.1"
        for date, mjd, e, n in ROWS
    ),
]
POS = [
    "PBO Station Position Time Series. Reference Frame : IGS14",
    "4-character ID: ABCD",
    "dN            Difference in North component from NEU reference position, meters",
    "*YYYYMMDD HHMMSS JJJJJ.JJJJ X Y Z Sx Sy Sz Rxy Rxz Ryz NLat Elong Height dN dE dU Sn Se Su "
    "Rne Rnu Reu Soln",
    *(
        f" {date:%Y%m%d} 120000 {mjd}.5000 1 2 3 0 0 0 0 0 0 35.25 140.125 12.1 {n / 1000:.5f} "
        f"{e / 1000:.5f} 0.1 0 0 0 0 0 0 final"
        for date, mjd, e, n in ROWS
    ),
]
PBO = [
    "4-character ID, ABCD",
    "Offset from source file, 41.76 mm North, 62.78 mm East, 5.22 mm Vertical",
    "Reference position, 35.25 North Latitude, 140.125 East Longitude, 12.1 meters elevation",
    "Date, North (mm), East (mm), Vertical (mm), North Std. Deviation (mm), Quality,",
    *(f"{date:%Y-%m-%d},{n}, {e}, 2.1, 1.2, repro," for date, _, e, n in ROWS),
]
PLAIN = [
    "Station;Lat;LONGITUDE;Date;East (m);North (m)",
    *(
        f"ABCD;35,25;140,125;{d:%d.%m.%Y};" + f"{e / 1e3};{n / 1e3}".replace(".", ",")
        for d, _, e, n in ROWS[::-1]
    ),
    "",
    "ABCD;35,25;140,125;20.01.2005;NaN;",
]


def read(tmp_path, lines, name="other.txt", encoding="utf-8"):
    (tmp_path / name).write_text("\n".join(lines), encoding)
    return read_positions(tmp_path / name)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize("lines", [TENV3, TENV3[1:], [*TENV3, "ABCD 05JAN16 20"], POS, PBO, PLAIN])
def test_formats_agree(tmp_path, lines, encoding):
    (series,) = read(tmp_path, lines, encoding=encoding)
    assert (series.station, series.latitude, series.longitude) == ("ABCD", 35.25, 140.125)
    assert series.day.tolist() == DAY.tolist()
    assert np.diff(series.mm) == pytest.approx(np.diff(MM), abs=1e-6)


@given(st.lists(st.integers(4000, 25000), min_size=1, max_size=20, unique=True), st.booleans())
def test_decimal_years_give_their_days(tmp_path_factory, days, at_noon):
    dates = pd.to_datetime(days, unit="D")
    years = dates.year + (dates.day_of_year - 1 + at_noon / 2) / (365 + dates.is_leap_year)
    lines = ["# decimal_year e_mm n_mm", *(f"{year:.4f} 1 2" for year in years)]
    (series,) = read(tmp_path_factory.mktemp("years"), lines, "P123.dat")
    assert (series.station, series.day.tolist()) == ("P123", sorted(days))


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        ([], "no columns named east_mm"),
        (["date,east,north", "2005-01-01,1,2"], "no unit"),
        (["east_mm,north_mm", "1,2"], "no column named time"),
        (["date,east_mm,north_mm"], "no row"),
        (["title", "date,east_mm,north_mm", "2005-01-01,1,x"], "line 3"),
        (["mjd,east_mm,north_mm", "2453371,1,2"], "not within 1980"),
        (["date,east_mm,north_mm,lat,lon", "2005-01-01,1,2,140,35"], "swapped"),
    ],
)
def test_bad_files_name_the_cause(tmp_path, lines, cause):
    with pytest.raises(InputError, match=rf"other\.txt.*{cause}"):
        read(tmp_path, lines)


def test_years_are_joined_but_another_solution_is_not(tmp_path):
    parts = {"a.pos": POS[:6], "b.pos": POS[:4] + POS[6:], "c.tenv3": TENV3[:2]}
    found = [(name, read(tmp_path, lines)[0]) for name, lines in parts.items()]
    (series,), notes = join_series(found)
    assert series.mm == pytest.approx(MM)
    assert notes == ["c.tenv3: ABCD is taken from a.pos instead"]
    moved = read(tmp_path, [line.replace("35.25", "36.25") for line in POS])[0]
    with pytest.raises(InputError, match="two stations 111 km apart"):
        join_series([*found, ("far.pos", moved)])


def test_steps_come_from_nevadas_list_or_a_table(tmp_path):
    path = tmp_path / "steps.txt"
    path.write_text(
        "ABCD  99OCT16  1  Antenna_Type_Changed\nEFGH  12MAR20  2  812.8  95.2  7.4 usp1\n"
    )
    nevada = read_steps(path)
    path.write_text("date,site,Mw\n1999-10-16,ABCD,\n2012-03-20T18:02:47,EFGH,7.4\n")
    for steps in (nevada, read_steps(path)):
        assert steps["station"].tolist() == ["ABCD", "EFGH"]
        assert steps["day"].tolist() == [10880, 15419]
        assert steps["magnitude"].tolist() == pytest.approx([np.nan, 7.4], nan_ok=True)
