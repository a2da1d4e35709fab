"""The ground moves 1 up, 2 north and 3 east. Whatever the sensor's letters, that must come out."""

import numpy as np
import pytest
from obspy import Trace
from obspy.core import inventory

from mpiapp import InputError
from mpiapp.io.traces import Processing
from tests.io.base_input import SITES, START, TEMPLATES, BaseInput, sensitivity
from tests.small_network import job_of

GROUND = np.array([1.0, 2.0, 3.0])
PLACE = (17.5, -99.5, 800)
YEAR_S = 365 * 86_400
PLAIN = {"BHZ": (0, -90), "BHN": (0, 0), "BHE": (90, 0)}
TILT = -35.26


def write_waves(folder, axes, sac=False):
    (folder / "data").mkdir(exist_ok=True)
    for code, (azimuth, dip) in axes.items():
        a, d = np.radians([azimuth, dip])
        along = GROUND @ [-np.sin(d), np.cos(d) * np.cos(a), np.cos(d) * np.sin(a)]
        header = {"network": "XX", "station": "P", "channel": code, "sampling_rate": 20}
        trace = Trace(1000 * along * np.sin(np.pi * np.arange(2400) / 10), header)
        trace.stats.starttime = START
        if sac:
            trace.stats.sac = {"stla": 17.5, "stlo": -99.5, "cmpaz": azimuth, "cmpinc": dip + 90}
        trace.write(str(folder / "data" / code), "SAC" if sac else "MSEED")


def write_xml(folder, axes, epochs=((PLACE, -YEAR_S, YEAR_S),)):
    stations = []
    for place, start_s, end_s in epochs:
        dates = {"start_date": START + start_s, "end_date": START + end_s}
        channels = [
            inventory.Channel(code, "", *place, 0, *axis, response=sensitivity(1e9), **dates)
            for code, axis in axes.items()
        ]
        stations.append(inventory.Station("P", *place, channels, **dates))
    inventory.Inventory([inventory.Network("XX", stations)]).write(str(folder / "s"), "STATIONXML")


def write_text(folder, axes, epochs=((PLACE, -YEAR_S, YEAR_S),)):
    lines = [
        "#Network|Station|Location|Channel|Latitude|Longitude|Elevation|Depth|Azimuth|Dip|"
        "SensorDescription|Scale|ScaleFreq|ScaleUnits|SampleRate|StartTime|EndTime"
    ] + [
        f"XX|P||{code}|{place[0]}|{place[1]}|{place[2]}|0|{azimuth}|{dip}|A sensor, 120 s|1E9|1.0|"
        f"M/S|20|{START + start_s}|{START + end_s}"
        for place, start_s, end_s in epochs
        for code, (azimuth, dip) in axes.items()
    ]
    (folder / "s").write_text("\n".join(lines))


def read(folder, has_file=True):
    """Return the network, the signed amplitudes in micrometres a second, and what was said."""
    (folder / "c.toml").write_text('[data]\nwaveforms = "data"\n' + 'stations = "s"' * has_file)
    network = job_of(folder / "c.toml")[0].network
    record = network.read(START.ns + 20 * 10**9, START.ns + 40 * 10**9, Processing(20, (0.5, 2)))
    amplitudes = record.data[0] @ np.sin(np.pi * np.arange(400) / 10) / 200
    said = "\n".join([*network.problems, *record.problems])
    return network, amplitudes * (1e6 if network.in_m_s else 1e-3), said


SENSORS = {
    "clean": PLAIN,
    "1 is the vertical": {"DP1": (0, -90), "DP2": (25, 0), "DP3": (115, 0)},
    "2 points down": {"DP1": (300, 0), "DP2": (0, 90), "DP3": (30, 0)},
    "Z, 2, 3": {"BHZ": (0, -90), "BH2": (40, 0), "BH3": (130, 0)},
    "U, V, W": {"BHU": (270, TILT), "BHV": (30, TILT), "BHW": (150, TILT)},
    "A, B, C": {"BHA": (0, TILT), "BHB": (120, TILT), "BHC": (240, TILT)},
    "N and E swapped": {"BHZ": (0, -90), "BHN": (90, 0), "BHE": (0, 0)},
    "N and Z swapped": {"BHZ": (0, 0), "BHN": (0, -90), "BHE": (90, 0)},
    "all reversed": {"BHZ": (0, 90), "BHN": (180, 0), "BHE": (270, 0)},
    "left-handed, not square": {"BHZ": (0, -90), "BH1": (100, 0), "BH2": (20, 0)},
    "a tilted hole": {"BHZ": (0, -75), "BH1": (0, 15), "BH2": (90, 0)},
    "radial and transverse": {"BHZ": (0, -90), "BHR": (222, 0), "BHT": (312, 0)},
}


@pytest.mark.parametrize("source", [write_xml, write_text, None])
@pytest.mark.parametrize("name", SENSORS)
def test_azimuth_and_dip_say_what_a_channel_records(tmp_path, name, source):
    write_waves(tmp_path, SENSORS[name], sac=not source)
    if source:
        source(tmp_path, SENSORS[name])
    _, amplitudes, said = read(tmp_path, bool(source))
    assert (amplitudes, said) == (pytest.approx(GROUND, abs=0.01), "")


@pytest.mark.parametrize(
    ("axes", "expected", "note"),
    [
        ({"BHN": (4, 0)}, [1, 2.204, 0], "used as it points: XX.P..BHN"),
        ({"BH1": (268, 0)}, [1, 0, 3.068], "used as it points: XX.P..BH1"),
        ({"BH1": (40, 0)}, [1, 0, 0], "without the partners to rotate it with: XX.P..BH1"),
    ],
)
def test_a_lone_horizontal_is_used_or_dropped_by_name(tmp_path, axes, expected, note):
    for write in (write_waves, write_xml):
        write(tmp_path, {"BHZ": (0, -90), **axes})
    _, amplitudes, said = read(tmp_path)
    assert amplitudes == pytest.approx(expected, abs=0.01) and note in said


def test_angles_that_were_never_filled_in_give_way_to_the_letters(tmp_path):
    write_waves(tmp_path, PLAIN)
    write_xml(tmp_path, dict.fromkeys(PLAIN, (0, 0)))
    _, amplitudes, said = read(tmp_path)
    assert amplitudes == pytest.approx(GROUND, abs=0.01) and "contradict" in said


def write_sites(folder, _, epochs):
    rows = [f"XX|P|{y}|{x}|{z}|A vault, X|{START + a}|{START + b}" for (y, x, z), a, b in epochs]
    header = "#Network|Station|Latitude|Longitude|Elevation|SiteName|StartTime|EndTime"
    (folder / "s").write_text("\n".join([header, *rows]))


ELSEWHERE = (17.7, -99.3, 1200)


@pytest.mark.parametrize("source", [write_xml, write_text, write_sites])
@pytest.mark.parametrize(
    ("epochs", "note"),
    [
        ([(PLACE, -YEAR_S, YEAR_S), (ELSEWHERE, YEAR_S, 2 * YEAR_S)], ""),
        ([(PLACE, 0, YEAR_S), (ELSEWHERE, -YEAR_S, 0), (ELSEWHERE, YEAR_S, 2 * YEAR_S)], ""),
        ([(PLACE, -YEAR_S, 80), (ELSEWHERE, 80, YEAR_S)], "moved by 30.6"),
    ],
)
def test_the_epoch_that_holds_the_data_places_them(tmp_path, source, epochs, note):
    write_waves(tmp_path, PLAIN)
    source(tmp_path, PLAIN, epochs)
    network, _, said = read(tmp_path)
    assert network.stations.iloc[0, 4:].tolist() == [17.5, -99.5, -0.8]
    assert note in said if note else not said


def relocated(base, codes):
    for trace in base.stream:
        trace.stats.location = codes[trace.stats.channel]
    return base


@pytest.mark.parametrize("codes", [("01", "02", "03"), ("", "10", "10"), ("C2", "C1", "C0")])
def test_components_with_their_own_location_codes_are_one_station(tmp_path, codes):
    clean = BaseInput(tmp_path / "clean", length_s=60).read("stations.csv")[1]
    base = BaseInput(tmp_path, length_s=60)
    _, record, said = relocated(base, dict(zip(["HHZ", "HHN", "HHE"], codes, strict=True))).read(
        "stations.csv"
    )
    np.testing.assert_array_equal(record.data, clean.data)
    assert "components of one sensor" in said


def doubled(base, **codes):
    """Record each station twice."""
    twins = base.stream.copy()
    for trace in twins:
        trace.stats.update(codes)
    base.stream += twins
    return base


@pytest.mark.parametrize("codes", [{"location": "10"}, {"network": "YY"}])
def test_two_sensors_at_one_place_count_once(tmp_path, codes):
    network, _, said = doubled(BaseInput(tmp_path, length_s=60), **codes).read("stations.csv")
    assert (len(network.stations), len(set(network.places))) == (10, len(SITES))
    assert "counted as one station" in said


def test_the_best_sensor_at_a_place_works_and_its_twin_fills_its_gaps(tmp_path):
    base = doubled(BaseInput(tmp_path, length_s=120), location="10")
    for trace in base.stream.select(location=""):
        trace.stats.channel = trace.stats.channel.replace("HH", "HN")
    for trace in base.stream.select(station="S1", location="10"):
        trace.trim(endtime=START + 60)
    network, record, _ = base.read("stations.csv")
    working = network.one_sensor_a_place(record).valid[:, 0, [30 * 50, 90 * 50]]
    assert working.tolist() == [[False, True], [True, False]] + [[False] * 2, [True] * 2] * 4
    assert not record.data[~record.valid].any()


@pytest.mark.parametrize("spoil", ["split", "doubled"])
def test_two_places_are_too_few_whatever_their_codes(tmp_path, spoil):
    base = BaseInput(tmp_path, length_s=60)
    base.stream = base.stream.select(station="S[13]")
    if spoil == "split":
        relocated(base, {"HHZ": "01", "HHN": "02", "HHE": "03"})
    else:
        doubled(base, location="10")
    with pytest.raises(InputError, match="min_stations is 3"):
        base.run("[earthquakes]", "stations.csv")


@pytest.mark.validation
@pytest.mark.parametrize("spoil", ["none", "split", "doubled"])
def test_catalogs_count_places(tmp_path, spoil):
    base = BaseInput(tmp_path)
    if spoil == "split":
        relocated(base, {"HHZ": "01", "HHN": "02", "HHE": "03"})
    elif spoil == "doubled":
        doubled(base, location="10")
    events = base.run("[earthquakes]", "stations.csv").catalogs["earthquakes"]
    assert events.query("status == 'kept'")["stations"].tolist() == [5] * 14
    found = base.run(TEMPLATES, "stations.csv").catalogs["lfe_detections"]
    assert found["channels"].tolist() == [15] * 14
