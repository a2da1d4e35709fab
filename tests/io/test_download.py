"""`download` against a stand-in FDSN service on the loopback address."""

import io
import threading
import time
from collections import Counter
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlparse

import numpy as np
import obspy
import pytest
from obspy.clients.fdsn import header

from mpiapp import InputError
from mpiapp.cli.transfer import download_config
from mpiapp.io.download import service_address
from mpiapp.synthetic import scene
from tests.io.fdsn_service import StrictService, samples_of
from tests.launch import cli
from tests.small_network import job_of


class Service(BaseHTTPRequestHandler):
    """`server.script[station, channel]` lists how the next requests go; then they succeed."""

    def do_GET(self):
        query = dict(parse_qsl(urlparse(self.path).query))
        item = "inventory" if "/station/" in self.path else (query["station"], query["channel"])
        self.server.requests[item] += 1
        fate = (self.server.script.get(item) or ["fine"]).pop(0)
        body = self.server.inventory if item == "inventory" else records(query, fate)
        if fate == "slow":
            self.server.release.wait(30)
            return
        self.send_response(fate if isinstance(fate, int) else 200)
        body = {"cut": body[:-100], "html": b"<html>busy</html>" * 30, "blank": b""}.get(fate, body)
        body = b"" if isinstance(fate, int) else body
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


def records(query, fate):
    stats = {
        "network": "XX",
        "station": "ELSE" if fate == "other" else query["station"],
        "channel": query["channel"],
        "sampling_rate": 100,
        "starttime": obspy.UTCDateTime(query["starttime"]),
    }
    reply = io.BytesIO()
    obspy.Trace(np.arange(6000, dtype=np.int32) ** 2 % 977, stats).write(reply, "MSEED", reclen=512)
    return reply.getvalue()


@pytest.fixture
def service(tmp_path, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    scene.write_station_xml(scene.STATIONS[:2], tmp_path / "served.xml")
    server = ThreadingHTTPServer(("127.0.0.1", 0), Service)
    server.inventory, server.script, server.requests = (
        (tmp_path / "served.xml").read_bytes(),
        {},
        Counter(),
    )
    server.release, server.config = threading.Event(), tmp_path / "c.toml"
    server.config.write_text(
        '[data]\nwaveforms = "archive"\nstations = "stations.xml"\n'
        "start = 2005-03-19\nend = 2005-03-20\n"
        f'[download]\nservice = "http://127.0.0.1:{server.server_port}"\nnetwork = "XX"\n'
        "retries = 2\nretry_wait_s = 0\n"
    )
    threading.Thread(target=server.serve_forever, args=[0.02]).start()
    yield server
    server.release.set()
    server.shutdown()
    server.server_close()


def files(service):
    return sorted(path.name for path in (service.config.parent / "archive").rglob("XX.*.D.*"))


def test_the_archive_can_be_read_and_more_days_fetch_only_those(service):
    assert cli("download", service.config).returncode == 0
    assert (service.config.parent / "archive/2005/XX/SY01/HHZ.D/XX.SY01..HHZ.D.2005.078").exists()
    network = job_of(service.config)[0].network
    assert (len(network.index), network.unit, network.problems) == (6, "m/s", [])
    assert download_config(service.config, ["data.end=2005-03-21"], False) == 0
    assert (len(files(service)), service.requests["SY01", "HHZ"]) == (12, 2)


@pytest.mark.parametrize("fault", [500, 503, 429, "cut", "html", "other", "slow"])
def test_a_fault_is_retried_a_bounded_number_of_times_and_a_rerun_mends_it(service, fault):
    service.script = {("SY01", "HHZ"): [fault], ("SY02", "HHE"): [fault] * 3}
    assert (
        download_config(service.config, ["download.timeout_s=2"] if fault == "slow" else [], False)
        == 1
    )
    assert service.requests["SY02", "HHE"] == 3
    assert "XX.SY01..HHZ.D.2005.078" in files(service)
    assert "XX.SY02..HHE.D.2005.078" not in files(service)
    assert download_config(service.config, [], False) == 0
    assert len(files(service)) == 6


@pytest.mark.parametrize("empty", [204, "blank"])
def test_no_data_is_remembered_until_asked_again(service, empty):
    service.script = {("SY01", "HHZ"): [empty]}
    for _ in range(2):
        assert download_config(service.config, [], False) == 0
    assert (len(files(service)), service.requests["SY01", "HHZ"]) == (5, 1)
    assert not job_of(service.config)[0].network.problems
    download_config(service.config, [], True)
    assert len(files(service)) == 6


def test_a_refusal_is_not_retried_and_a_dead_service_is_given_up(service):
    service.script = {(s, f"HH{c}"): [403] * 99 for s in ("SY01", "SY02") for c in "ZNE"}
    assert (
        download_config(service.config, ["data.end=2005-04-19", "download.connections=1"], False)
        == 1
    )
    assert sum(service.requests.values()) == 1 + 20


def test_failures_of_the_station_service_are_named(service, capsys):
    service.script = {"inventory": [503, 503, 503, 204]}
    assert download_config(service.config, [], False) == 1
    assert "gave up after 3 request(s)" in capsys.readouterr().err
    with pytest.raises(InputError, match="has no such channels"):
        download_config(service.config, [], False)


def test_the_users_own_station_file_and_an_unfinished_day_are_left_alone(service):
    (service.config.parent / "stations.xml").write_text("<mine/>")
    today = time.strftime("%Y-%m-%d", time.gmtime(time.time() + 600))
    assert (
        download_config(service.config, [f"data.start={today}", "data.end=2100-01-01"], False) == 0
    )
    assert ((service.config.parent / "stations.xml").read_text(), files(service)) == ("<mine/>", [])


@pytest.fixture
def strict(service):
    service.RequestHandlerClass = StrictService
    service.restricted, service.longest_s, service.most_channels = {}, 86_400, 6
    return service


@pytest.mark.parametrize("status", [403, 401])
def test_a_restricted_station_is_named_and_blocks_no_other(strict, status, caplog):
    strict.restricted = {"SY01": status}
    nine_days = ["data.end=2005-03-28", "download.connections=1"]
    for _ in range(2):
        assert download_config(strict.config, nine_days, False) == 0
    assert (len(files(strict)), strict.requests["SY01"]) == (27, 27)
    assert "restricted, and so left out: XX.SY01..HHE, XX.SY01..HHN, XX.SY01..HHZ" in caplog.text
    strict.restricted = {}
    assert download_config(strict.config, [], True) == 0
    assert len(files(strict)) == 30


def test_open_data_behind_many_restricted_channels_are_reached_in_one_run(strict):
    sites = scene.STATIONS[:9]
    scene.write_station_xml(sites, strict.config.with_name("served.xml"))
    strict.inventory, strict.most_channels = strict.config.with_name("served.xml").read_bytes(), 27
    strict.restricted = {f"SY{number:02d}": 403 for number in range(1, 9)}
    assert download_config(strict.config, ["download.connections=1"], False) == 0
    assert len(files(strict)) == 3


@pytest.mark.parametrize(("longest_s", "most_channels"), [(86_400, 6), (30_000, 3), (50_000, 1)])
def test_a_request_that_is_too_large_is_split(strict, longest_s, most_channels):
    strict.longest_s, strict.most_channels = longest_s, most_channels
    assert download_config(strict.config, [], False) == 0
    listed = obspy.read_inventory(strict.config.with_name("stations.xml"))
    assert len(set(listed.get_contents()["channels"])) == len(files(strict)) == 6
    (trace,) = obspy.read(next(strict.config.parent.rglob("XX.SY02..HHZ.D.*")))
    assert trace.stats.npts >= 8640
    expected = samples_of(int(trace.stats.starttime.timestamp), trace.stats.npts)
    np.testing.assert_array_equal(trace.data, expected)


def test_a_service_that_finds_every_request_too_large_is_given_up(strict):
    strict.longest_s = 0
    assert download_config(strict.config, [], False) == 1
    assert not files(strict) and strict.requests["SY01"] < 40


def test_earthscope_is_known_to_every_obspy(monkeypatch):
    monkeypatch.delitem(header.URL_MAPPINGS, "EARTHSCOPE", raising=False)
    assert service_address("earthscope") == "https://service.earthscope.org"
    assert service_address("GFZ") == "GFZ"
