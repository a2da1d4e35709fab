"""What `check` and the report show of the inputs, before and after a run."""

import numpy as np
import pytest

from mpiapp import InputError, open_run, run
from mpiapp.cli.check import check_config
from mpiapp.report.quality import describe_quality
from tests.io.base_input import GAIN, NOISE, RATE_HZ, TEMPLATES, BaseInput, response
from tests.launch import cli
from tests.small_network import job_of

WHITE_DB = 10 * np.log10(2 * (NOISE / GAIN) ** 2 / RATE_HZ)


def test_check_shows_tables_layers_and_sensors_as_they_were_understood(tmp_path, capsys):
    base = BaseInput(tmp_path, False, 240, {"S2": response(normalization=1)})
    config = base.write(TEMPLATES)
    (tmp_path / "origins.csv").write_text(
        "date,time(JST),lat,lon,depth_m\n"
        "2016-03-01,09:01:00.5,17,260,15000\n2016-03-01,09:02:00,17.01,260,16000"
    )
    (tmp_path / "model.csv").write_text("4 5.2 3.0\n999 6.3 3.6")
    check_config(config, [])
    shown = " ".join(capsys.readouterr().out.split())
    for text in (
        "first: time 2016-03-01T00:01:00.5Z, latitude 17, longitude -100, depth_km 15",
        "last: time 2016-03-01T00:02:00Z, latitude 17.01",
        "uniform layers",
        "4 6.3 3.6",
        "HHN 0/0 > N, 6e+08; HHZ 0/-90 > Z, 6e+08",
        "XX.S2..HHZ: the stages give 1.69e-08 times",
    ):
        assert text in shown
    noise_db = float(shown.split("XX.S2. 17.0000 -99.8600 0 ")[1].split()[0])
    assert noise_db == pytest.approx(WHITE_DB, abs=1.5)


def test_a_misreading_is_shown_even_if_it_fails_the_check(tmp_path, capsys):
    config = BaseInput(tmp_path, False, 60).write(TEMPLATES)
    (tmp_path / "origins.csv").write_text("time,lat,lon,dep\n2016-03-01T00:00:10,17,100,15")
    with pytest.raises(InputError, match="is a sign wrong"):
        check_config(config, [])
    assert "longitude 100" in capsys.readouterr().out


def four_days(folder):
    """S1 has a gain 100 times too high on the third day, and S2 lacks the second."""
    base = BaseInput(folder, False, 240)
    first = base.stream.copy()
    for day in (1, 2, 3):
        for trace in first.copy():
            trace.stats.starttime += day * 86_400
            trace.data *= 100 if (trace.stats.station, day) == ("S1", 2) else 1
            base.stream.extend([trace] * ((trace.stats.station, day) != ("S2", 1)))
    return base.write("[earthquakes]")


def test_a_day_with_another_gain_is_named(tmp_path):
    problems = job_of(four_days(tmp_path))[0].network.problems
    assert [text.split(":")[0] for text in problems] == [f"XX.S1..HH{c}" for c in "ENZ"]
    assert all(text.endswith("another gain, on 2016-03-03") for text in problems)


@pytest.mark.validation
def test_the_report_has_the_quality_by_station_and_day(tmp_path):
    run(four_days(tmp_path), out=tmp_path / "out")
    stored = open_run(tmp_path / "out")
    noise_db = stored.tables["daily_noise"].pivot(
        index="station", columns="time", values="noise_db"
    )
    expected = np.full((5, 4), WHITE_DB)
    expected[0, 2], expected[1, 1] = WHITE_DB + 40, np.nan
    np.testing.assert_allclose(noise_db, expected, atol=1.5)
    assert describe_quality(stored).stations["Days"].tolist() == [4, 3, 4, 4, 4]
    assert "Data quality" in (tmp_path / "out" / "report.html").read_text()


@pytest.mark.validation
def test_a_lost_station_is_named_before_the_work_and_no_raw_warning_is_printed(tmp_path):
    base = BaseInput(tmp_path, length_s=240, responses={"S1": response(normalization=0)})
    done = cli("run", base.write(TEMPLATES), "--out", tmp_path / "out")
    assert done.returncode == 0 and "Warning" not in done.stdout + done.stderr
    log = (tmp_path / "out" / "run.log").read_text()
    assert log.index("XX.S1..HHZ") < log.index("lfe/")
