"""A station and a dataselect service on the loopback address, after FDSN's specification 1.2."""

import io
from fnmatch import fnmatchcase
from http.server import BaseHTTPRequestHandler
from urllib.parse import parse_qsl, urlparse

import numpy as np
import obspy

_SHARED = {"starttime", "endtime", "network", "station", "location", "channel", "nodata", "format"}
_PARAMETERS = {
    "/fdsnws/station/1/query": {*_SHARED, "level"},
    "/fdsnws/dataselect/1/query": _SHARED,
}
RECORD_S = 7000


def samples_of(day_s, count):
    """A day at 0.1 Hz, made from each sample's own time."""
    return ((day_s // 10 + np.arange(count)) ** 2 % 977).astype(np.int32)


class StrictService(BaseHTTPRequestHandler):
    """Limits are the server's `restricted` stations, `longest_s` and `most_channels`."""

    def do_GET(self):
        address = urlparse(self.path)
        query = dict(parse_qsl(address.query))
        self.server.requests[query.get("station")] += 1
        if address.path not in _PARAMETERS:
            status, body = 404, b""
        elif query.keys() - _PARAMETERS[address.path]:
            status, body = 400, b""
        else:
            status, body = (self._stations if "station" in address.path else self._data)(query)
        if status >= 400:
            body = f"Error {status}: {self.responses[status][0]}\n\nRequest:\n{self.path}".encode()
        self.send_response(status)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def _stations(self, query):
        def is_asked(key, code):
            patterns = query.get(key, "*").replace("--", "").split(",")
            return any(fnmatchcase(code, pattern) for pattern in patterns)

        found = obspy.read_inventory(io.BytesIO(self.server.inventory))
        (network,) = found
        network.stations = [site for site in network if is_asked("station", site.code)]
        for site in network:
            site.channels = [channel for channel in site if is_asked("channel", channel.code)]
        count, level = sum(map(len, network)), query.get("level", "station")
        if not count or not is_asked("network", network.code):
            return 204, b""
        if level == "response" and count > self.server.most_channels:
            return 413, b""
        found.write(reply := io.BytesIO(), "STATIONXML", level=level)
        return 200, reply.getvalue()

    def _data(self, query):
        """Whole records, so that the first and the last may reach beyond the span."""
        start_s, end_s = (
            int(obspy.UTCDateTime(query[k]).timestamp) for k in ("starttime", "endtime")
        )
        if query["station"] in self.server.restricted:
            return self.server.restricted[query["station"]], b""
        if end_s - start_s > self.server.longest_s:
            return 413, b""
        header = {key: query[key] for key in ("network", "station", "channel")}
        reply = io.BytesIO()
        for first_s in range(start_s // RECORD_S * RECORD_S, end_s, RECORD_S):
            times = {"delta": 10, "starttime": obspy.UTCDateTime(first_s)}
            trace = obspy.Trace(samples_of(first_s, RECORD_S // 10), header | times)
            trace.write(reply, "MSEED", reclen=4096, encoding="INT32")
        return 200, reply.getvalue()

    def log_message(self, *_):
        pass
