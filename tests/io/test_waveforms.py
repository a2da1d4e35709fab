"""Archives as users keep them. The judge is the planted signal, filtered by SciPy."""

import gzip
import pickle

import numpy as np
import pytest
from obspy import Stream
from obspy.core import inventory
from scipy import signal

from mpiapp import InputError
from mpiapp.io.traces import Processing
from mpiapp.store import run_folder
from tests.small_network import MIDNIGHT, SITES, SmallNetwork, job_of

PROCESSING = Processing(10.0, (1.0, 2.0))
EVENTS = [(-40.0, "A", 1000), (-10.3, "A", 1000), (70.0, "A", 1000), (560.0, "A", 1000)]


@pytest.fixture
def scene(tmp_path):
    return SmallNetwork(tmp_path, -120, 600, EVENTS, rate_hz=100)


def read(scene, traces, overrides=(), stations="stations.csv", span_s=(-100, 590)):
    network = job_of(scene.write(traces).config(stations=stations), overrides)[0].network
    return network, network.read(*(MIDNIGHT.ns + round(s * 1e9) for s in span_s), PROCESSING)


def error(scene, samples, station="S1", letter="Z", gain=1.0):
    """The largest misfit as a share of the peak; a tenth of a raw sample late gives 1%."""
    truth = gain * scene.signal(station, letter, np.arange(-100_000, 590_000, 2) / 1000)
    truth = signal.sosfiltfilt(signal.butter(4, [1, 2], "bandpass", fs=500, output="sos"), truth)[
        ::50
    ]
    return np.abs(samples - truth).max() / np.abs(truth).max()


def station_xml(scene, channels):
    """Write StationXML of (station, code, azimuth, dip, gain or None, start_s, end_s)."""
    sites = {}
    for station, code, azimuth, dip, gain, start_s, end_s in channels:
        response = gain and inventory.Response.from_paz(
            [], [], gain, input_units="M/S", output_units="COUNTS"
        )
        dates = {"start_date": MIDNIGHT + start_s, "end_date": MIDNIGHT + end_s}
        sites.setdefault(station, []).append(
            inventory.Channel(
                code, "", *SITES[station], 0, 0, azimuth, dip, response=response, **dates
            )
        )
    stations = [inventory.Station(name, *SITES[name], 0, found) for name, found in sites.items()]
    inventory.Inventory([inventory.Network("AA", stations)]).write(
        str(scene.folder / "s.xml"), "STATIONXML"
    )
    return "s.xml"


def test_a_tear_at_midnight_keeps_the_station_and_its_timing(scene):
    first = scene.trace("S1", "Z", -120.0016, 0.0084)
    assert first.stats.endtime == MIDNIGHT - 0.0016
    early = [scene.trace("S2", "Z", -120, -0.004), scene.trace("S2", "Z", -0.004, 600)]
    _, record = read(scene, [first, scene.trace("S1", "Z", 0.017, 600), *early])
    assert record.valid[:, 0].all()
    assert error(scene, record.data[1, 0], "S2") < 0.005
    # The wavelet that lies across the tear lacks a sample; the others must be on time.
    assert error(scene, record.data[0, 0]) < 0.01


def test_pieces_at_three_rates_merge_without_shifting_a_late_event(scene):
    pieces = [
        scene.trace("S1", "Z", -120, 30, 100),
        scene.trace("S1", "Z", 30, 200, 40),
        scene.trace("S1", "Z", 200, 600, 99.9999),
    ]
    _, record = read(scene, pieces)
    assert record.valid[0, 0].all()
    assert error(scene, record.data[0, 0]) < 0.005


def test_a_rate_just_off_100_hz_does_not_drift_over_hours(tmp_path):
    scene = SmallNetwork(tmp_path, -40_000, 600, EVENTS, rate_hz=99.9999)
    _, record = read(scene, [scene.trace("S1", "Z")])
    assert error(scene, record.data[0, 0]) < 0.005


def test_duplicates_overlaps_and_mixed_types_merge(scene):
    whole = scene.trace("S1", "Z")
    counts = whole.slice(endtime=MIDNIGHT + 90).copy()
    counts.data = counts.data.round().astype(np.int32)
    _, record = read(
        scene,
        [
            counts,
            counts.copy(),
            whole.slice(MIDNIGHT + 60),
            whole.slice(MIDNIGHT + 100, MIDNIGHT + 110),
        ],
    )
    assert record.valid[0, 0].all()
    assert error(scene, record.data[0, 0]) < 0.005


def test_a_sample_does_not_depend_on_where_the_reading_starts(scene):
    network, whole = read(scene, [scene.trace("S1", "Z")])
    part = network.read(MIDNIGHT.ns, MIDNIGHT.ns + 100 * 10**9, PROCESSING)
    np.testing.assert_allclose(part.data[0, 0], whole.data[0, 0, 1000:2000], rtol=1e-6, atol=1e-6)


def test_bad_files_are_skipped_and_named(scene):
    data = scene.folder / "data"
    scene.write([scene.trace("S1", "Z"), scene.trace("S1", "Z", 2 * 86_400, 2 * 86_400 + 60)])
    scene.trace("S3", "Z").write(str(data / "AA.S2..BHZ.D.2020.061"), "MSEED")
    (data / "empty.mseed").touch()
    (data / "notes.txt").write_text("serviced on Monday\n" * 50)
    (data / "stream.pkl").write_bytes(pickle.dumps(Stream([scene.trace("S4", "Z")]), 2))
    (data / "packed.gz").write_bytes(gzip.compress((data / "stream.pkl").read_bytes()))
    scene.trace("S5", "Z").write(str(data / "cut.mseed"), "MSEED")
    (data / "cut.mseed").write_bytes((data / "cut.mseed").read_bytes()[:100_001])
    with run_folder.claim(data / "runs"):
        scene.trace("S2", "Z").write(str(data / "runs" / "stack.mseed"), "MSEED")
    network, record = read(scene, [])
    assert list(network.stations["station"]) == ["S1", "S5"]
    assert error(scene, record.data[0, 0]) < 0.005
    for name, cause in (
        ("AA.S2..BHZ", "misfiled"),
        ("empty.mseed", "empty"),
        ("notes.txt", "not a waveform"),
        ("stream.pkl", "pickle"),
        ("packed.gz", "not a waveform"),
        ("cut.mseed", "truncated"),
        ("2020-03-02", "no data"),
    ):
        assert any(name in problem and cause in problem for problem in network.problems), name


def test_all_namings_of_components_are_used_and_rotated(scene):
    traces = {(s, c): scene.trace(s, c) for s in ("S1", "S2", "S3") for c in "ZNE"} | {
        ("S4", "Z"): scene.trace("S4", "Z")
    }
    north, east = traces["S2", "N"].data, traces["S2", "E"].data
    for letter, code, azimuth in (("N", "BH1", 200), ("E", "BH2", 290)):
        traces["S2", letter].data = north * np.cos(np.radians(azimuth)) + east * np.sin(
            np.radians(azimuth)
        )
        traces["S2", letter].stats.channel = code
    traces["S3", "Z"].stats.channel = "BHU"
    traces["S4", "Z"].data *= -1
    channels = [
        ("S1", "BHZ", 0, -90),
        ("S2", "BH1", 200, 0),
        ("S2", "BH2", 290, 0),
        ("S3", "BHU", 0, -90),
        ("S4", "BHZ", 0, 90),
    ]
    _, record = read(
        scene,
        traces.values(),
        stations=station_xml(scene, [(*c, None, -1e6, 1e6) for c in channels]),
    )
    for station, letter in traces:
        assert (
            error(scene, record.data[int(station[1]) - 1, "ZNE".index(letter)], station, letter)
            < 0.005
        )
    assert not record.valid[3, 1:].any()


def test_networks_locations_and_dotted_codes_are_kept_apart(scene):
    ids = {
        "S1": ("AA", "S1", "00"),
        "S2": ("AA", "S1", "10"),
        "S3": ("BB", "S1", "00"),
        "S4": ("AA", "S1.0", ""),
    }
    traces = Stream([scene.trace(station, "Z") for station in ids])
    for trace, codes in zip(traces, ids.values(), strict=True):
        trace.stats.network, trace.stats.station, trace.stats.location = codes
    rows = [",".join(map(str, (*codes, *SITES[station]))) for station, codes in ids.items()]
    (scene.folder / "ids.csv").write_text("\n".join(["net,sta,loc,lat,lon", *rows]))
    network, record = read(scene, [traces], stations="ids.csv")
    for station, codes in ids.items():
        row = list(network.stations["id"]).index(".".join(codes))
        assert network.stations["latitude"][row] == SITES[station][0]
        assert error(scene, record.data[row, 0], station) < 0.005


def test_each_epoch_has_its_own_response_and_a_new_sensor_takes_over(scene):
    first, second = scene.trace("S1", "Z"), scene.trace("S2", "Z")
    first.data[150 * 100 :] *= 4
    newer = second.slice(MIDNIGHT + 30).copy()
    newer.stats.channel, newer.data = "HHZ", newer.data * 0.5
    channels = [
        ("S1", "BHZ", 1e9, -1e6, 30),
        ("S1", "BHZ", 4e9, 30, 1e6),
        ("S2", "BHZ", 1e9, -1e6, 30),
        ("S2", "HHZ", 5e8, 30, 1e6),
        ("S3", "BHZ", None, -1e6, 1e6),
    ]
    xml = station_xml(scene, [(s, code, 0, -90, *rest) for s, code, *rest in channels])
    network, record = read(
        scene,
        [first, second.slice(endtime=MIDNIGHT + 30), newer, scene.trace("S3", "Z")],
        stations=xml,
    )
    assert network.unit == "m/s"
    assert error(scene, record.data[0, 0], gain=1e-9) < 0.005
    assert error(scene, record.data[1, 0], "S2", gain=1e-9) < 0.005
    assert not record.valid[2].any()
    assert [
        "AA.S3..BHZ" in problem and "no response" in problem for problem in record.problems
    ] == [True]


def test_sac_headers_stand_in_for_a_station_file(scene):
    trace = scene.trace("S1", "Z")
    trace.stats.sac = {"stla": 17.8, "stlo": -99.7, "stel": 1500.0}
    scene.write([])
    trace.write(str(scene.folder / "data" / "a.sac"), "SAC")
    (scene.folder / "sac.toml").write_text('[data]\nwaveforms = "data/*.sac"\n')
    station = job_of(scene.folder / "sac.toml")[0].network.stations.iloc[0]
    assert (station["latitude"], station["depth_km"]) == pytest.approx((17.8, -1.5))


def test_stations_that_match_no_data_list_both_sets(scene):
    (scene.folder / "other.csv").write_text("station,lat,lon\nFAR1,10,10\nFAR2,11,11\n")
    with pytest.raises(InputError, match=r"FAR1, FAR2.*AA\.S1"):
        read(scene, [scene.trace("S1", "Z")], stations="other.csv")


def test_availability_counts_overlaps_once(scene):
    network, _ = read(
        scene,
        [scene.trace("S1", "Z"), scene.trace("S1", "N", 0, 300), scene.trace("S2", "Z", 100, 200)],
    )
    assert (network.availability()["coverage"] * 86_400).tolist() == pytest.approx(
        [120, 0, 600, 100]
    )
    assert network.stations_working()["stations"].tolist() == [1, 2, 1, 0]
    assert [day.name for day in network.days()] == ["2020-02-29", "2020-03-01"]


def test_real_responses_are_removed_as_obspy_does(field_data, tmp_path):
    import obspy

    byron = field_data / "byron"
    (tmp_path / "c.toml").write_text(
        f'[data]\nwaveforms = "{byron}/waveforms/*CMB*"\nstations = "{byron}/stations/BK.CMB.xml"'
    )
    network = job_of(tmp_path / "c.toml")[0].network
    record = network.read(network.start_ns, network.end_ns, PROCESSING)
    trace = obspy.read(byron / "waveforms" / "*CMB*BHZ*")[0]
    trace.remove_response(obspy.read_inventory(byron / "stations" / "BK.CMB.xml"))
    trace.filter("bandpass", freqmin=1, freqmax=2, zerophase=True)
    trace.interpolate(10, "lanczos", obspy.UTCDateTime(ns=record.start_ns), a=20)
    np.testing.assert_allclose(
        record.data[0, 0, 500:3000], trace.data[500:3000], atol=0.02 * trace.data.max()
    )
