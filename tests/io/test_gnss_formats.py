"""One station's motion as each provider writes it, whole and year by year. pyproj gives X, Y, Z."""

import numpy as np
import pandas as pd
import pyproj
import pytest

from mpiapp import InputError, load_config
from mpiapp.io.gnss import join_series, read_positions
from mpiapp.io.grids import read_grid
from mpiapp.io.stations import read_station_table
from tests.launch import run_stage

SITE = (16.9, -99.8)
DATES = pd.date_range("2015-12-20 12:00", periods=24)
MM = np.outer([1.5, -0.75], np.arange(24))


def positions(mm, dates=DATES, site=SITE):
    """Return east and north in metres, X, Y, Z, latitude and longitude, by day."""
    local = pyproj.Transformer.from_pipeline(
        f"+inv +proj=topocentric +ellps=GRS80 +lat_0={site[0]} +lon_0={site[1]} +h_0=300"
    )
    xyz = local.transform(*mm / 1000, np.zeros(len(dates)))
    geodetic = pyproj.Transformer.from_pipeline("+inv +proj=cart +ellps=GRS80").transform(*xyz)
    columns = dict(zip(["e", "n", *"xyz", "lon", "lat"], [*mm / 1000, *xyz, *geodetic[:2]]))  # noqa: B905
    mjd = (dates - pd.Timestamp("1858-11-17")).days
    year = dates.year + (dates.day_of_year - 0.5) / (365 + dates.is_leap_year)
    return pd.DataFrame({**columns, "t": dates, "mjd": mjd, "year": year})


def tenv(rows):
    return [
        f"QQ01 {r.t:%y%b%d} {r.year:.4f} {r.mjd} 1876 0 {r.e:.6f} {r.n:.6f} 0.001 0.0 0.0007 "
        "0.0008 0.003 0.1 0.1 0.1".upper()
        for r in rows.itertuples()
    ]


def jpl(rows):
    return [
        f"{r.year:.8f} {r.e:.6f} {r.n:.6f} 0.001 0.0007 0.0008 0.003 0.1 0.1 0.1 503841600.00 "
        f"{r.t.year} {r.t.month:2} {r.t.day:2} 12  0  0"
        for r in rows.itertuples()
    ]


def sopac(rows, scale=1000):
    head = [f"# Latitude (DD) : {SITE[0]}", f"# East Longitude (DD) : {SITE[1] + 360}"]
    return [*head, "#Dec Yr Yr DayOfYr N E U N sig E sig U sig"] + [
        f"{r.year:.4f} {r.t:%Y %j} {scale * r.n:.5f} {scale * r.e:.5f} 0.00"
        + f" {scale * 0.0008:.4f}" * 3
        for r in rows.itertuples()
    ]


def gsi(rows):
    head = ["+SITE/INF", " ID QQ01", " J_NAME 試験", "-SITE/INF", "+DATA", "*yyyy mm dd HH:MM:SS"]
    body = [
        f" {r.t:%Y %m %d %H:%M:%S} {r.x:.10E} {r.y:.10E} {r.z:.10E} {r.lat:.10E} {r.lon:.10E} 3E+02"
        for r in rows.itertuples()
    ]
    return [*head, *body, "*----+--+--+", "-DATA"]


def pbo(rows, name="QQ01", has_xyz=True):
    """The reference position is the mean of the file's own rows."""
    head = [
        "PBO Station Position Time Series. Reference Frame : IGS14",
        f"4-character ID: {name}",
        "*YYYYMMDD HHMMSS JJJJJ.JJJJ X Y Z NLat Elong Height dN dE dU Soln",
    ]
    rows = rows.assign(e=rows["e"] - rows["e"].mean(), n=rows["n"] - rows["n"].mean())
    return head + [
        f" {r.t:%Y%m%d} 120000 {r.mjd}.5000 {r.x * has_xyz:.5f} {r.y * has_xyz:.5f} "
        f"{r.z * has_xyz:.5f} {r.lat:.10f} {r.lon + 360:.10f} 300 {r.n:.5f} {r.e:.5f} 0 final"
        for r in rows.itertuples()
    ]


def plain(rows):
    """Each file starts at zero, and does not say where that is."""
    moved = 1000 * (rows[["e", "n"]] - rows[["e", "n"]].iloc[0])
    return ["date,east_mm,north_mm"] + [
        f"{time:%Y-%m-%d},{e:.3f},{n:.3f}"
        for time, (e, n) in zip(rows["t"], moved.to_numpy(), strict=True)
    ]


FORMATS = {
    "QQ01.csv": plain,
    "QQ01.tenv": tenv,
    "QQ01.IGS14.tenv": lambda rows: ["site date year mjd week d de dn du", *tenv(rows)],
    "QQ01.series": jpl,
    "QQ01.txt": jpl,
    "qq01CleanTrend.neu": sopac,
    "qq01RawTrend.neu": lambda rows: sopac(rows, scale=1),
    "0001.15.pos": gsi,
    "QQ01.pos": pbo,
    "QQ01.degrees.pos": lambda rows: pbo(rows, has_xyz=False),
    "QQ01.xyz.csv": lambda rows: rows[["t", *"xyz"]].to_csv(index=False, header=["date", *"XYZ"]),
}


def read(folder, name, rows):
    text = FORMATS[name](rows)
    (folder / name).write_text(text if isinstance(text, str) else "\n".join(text), "shift_jis")
    (series,) = read_positions(folder / name)
    return series


def assert_moves_as_planted(series):
    assert series.station == "QQ01"
    assert series.day.tolist() == (DATES - pd.Timestamp(0)).days.tolist()
    np.testing.assert_allclose(series.mm - series.mm[:, :1], MM, atol=0.15)


@pytest.mark.parametrize("name", FORMATS)
def test_each_format_gives_the_planted_motion(tmp_path, name):
    series = read(tmp_path, name, positions(MM))
    assert_moves_as_planted(series)
    if name.endswith((".neu", ".pos")):
        assert (series.latitude, series.longitude) == pytest.approx(SITE, abs=1e-5)


def joined(folder, name, *parts):
    rows = positions(MM)
    (series,), notes = join_series([(name, read(folder, name, rows[part])) for part in parts])
    assert not notes
    return series


@pytest.mark.parametrize("name", ["QQ01.pos", "QQ01.degrees.pos", "0001.15.pos", "QQ01.xyz.csv"])
def test_files_that_know_their_origin_are_brought_to_one(tmp_path, name):
    series = joined(tmp_path, name, np.s_[16:], np.s_[:8], np.s_[8:16])
    assert_moves_as_planted(series)
    assert not series.joins


def test_other_files_are_aligned_where_they_overlap_or_else_joined_with_a_step(tmp_path):
    assert_moves_as_planted(joined(tmp_path, "QQ01.csv", np.s_[:14], np.s_[12:]))
    series = joined(tmp_path, "QQ01.csv", np.s_[:12], np.s_[12:])
    assert series.joins == (series.day[12],)


@pytest.mark.parametrize(
    ("layout", "by_year"),
    [
        ("pos", True),
        pytest.param("pos", False, marks=pytest.mark.validation),
        pytest.param("csv", True, marks=pytest.mark.validation),
    ],
)
def test_yearly_files_make_no_slow_slip(tmp_path, layout, by_year):
    dates, rng = pd.date_range("2017-01-01 12:00", "2019-12-31 12:00"), np.random.default_rng(5)
    (tmp_path / "gnss").mkdir()
    sites = ["station,latitude,longitude"]
    for latitude, mm_a_year in ((16.7, 25), (17.0, 20), (17.3, 15)):
        for longitude in (-100.4, -100.05, -99.7, -99.35):
            name = f"G{len(sites):03d}"
            sites.append(f"{name},{latitude},{longitude}")
            mm = np.outer([0.53, 0.848], mm_a_year * np.arange(len(dates)) / 365.25)
            rows = positions(mm + rng.normal(0, 1.5, mm.shape), dates, (latitude, longitude))
            for year, own in rows.groupby(dates.year * by_year):
                lines = pbo(own, name) if layout == "pos" else plain(own)
                (tmp_path / "gnss" / f"{name}.{year}.{layout}").write_text("\n".join(lines))
    (tmp_path / "sites.csv").write_text("\n".join(sites))
    (tmp_path / "run.toml").write_text(
        '[geodesy]\npositions = "gnss"\nstations = "sites.csv"\nslip_azimuth_deg = 212\n'
        "surrogates = 39\n[[geodesy.planes]]\nlatitude = 16.31\nlongitude = -100.0\ndepth_km = 5\n"
        "strike = 290\ndip = 15\npatches = [16, 12]\n"
    )
    outcome = run_stage(load_config(tmp_path / "run.toml"))
    kept = outcome.catalogs["slow_slip"].query("status == 'kept'")
    # One record of noise in twenty keeps an event by chance, at the very limit. None is at a join.
    assert (kept["false_alarm_probability"] == 0.05).all()
    for year in ("2018", "2019"):
        assert ((kept["time"] - pd.Timestamp(year, tz="UTC")).abs() > pd.Timedelta("60D")).all()
    assert any("joined with a step" in note for note in outcome.notes) == (layout == "csv")


@pytest.mark.parametrize(
    "text",
    [
        "station,latitude,longitude,elevation_m\nQQ01,16.9,-99.8,300\nQQ02,17,-99,20",
        "Sta Lat(deg) Long(deg) Hgt(m) X(m) Dtbeg Dtend NumSol StaOrigName\n"
        "QQ01 16.9 260.2 300 -1.5 2008-03-01 2019-09-30 39 EL ALTO 2\n"
        "QQ02 17.0 261.0 20 -1.5 2008-03-01 2019-09-30 27",
        "Site;Lat (°N);Lon (°W);Height\nQQ01;16,9;99,8;300,0 m\nQQ02;17;99;20 m",
        "code,lat,lon,alt\n,deg,deg,km\nQQ01,16.9,-99.8,0.3\nQQ02,17,-99,0.02",
        "code,lat,lon,alt\nQQ01,16°54'00\"N,99°48'W,0.3 km\nQQ02,17°0'N,99°0'W,20 m",
    ],
)
def test_lists_of_sites(tmp_path, text):
    (tmp_path / "sites.txt").write_text(text)
    found = read_station_table(tmp_path / "sites.txt")
    assert found["station"].tolist() == ["QQ01", "QQ02"]
    np.testing.assert_allclose(found.iloc[:, 3:], [[*SITE, -0.3], [17, -99, -0.02]])


NODES = [(x, y, -10 * y) for y in (3, 2, 1) for x in (250, 250.5, 251) if (x, y) != (250, 3)]


@pytest.mark.parametrize(
    "lines",
    [
        ["250,3,NaN", *(f"{x},{y},{z}" for x, y, z in NODES)],
        [f"{x - 360} {y} {z}" for x, y, z in sorted(NODES)],
        ["lat;lon;depth", *(f"{y};{x};{z}" for x, y, z in NODES)],
    ],
)
def test_grids_as_rows_of_x_y_and_z(tmp_path, lines):
    (tmp_path / "slab.xyz").write_text("\n".join(lines))
    grid = read_grid(tmp_path / "slab.xyz")
    assert (grid.latitude.tolist(), grid.longitude.tolist()) == ([1, 2, 3], [-110, -109.5, -109])
    np.testing.assert_array_equal(grid.values, [[-10] * 3, [-20] * 3, [np.nan, -30, -30]])


def test_scattered_points_are_no_grid(tmp_path):
    (tmp_path / "slab.xyz").write_text("250 1 -5\n250.3 1.7 -6\n251 2 -9\n250.77 1.1 -8")
    with pytest.raises(InputError, match="no regular grid"):
        read_grid(tmp_path / "slab.xyz")
