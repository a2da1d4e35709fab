"""Every sample at its own time, in any format. ObsPy judges the decoding of miniSEED."""

import gzip
import io

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from obspy import Trace, UTCDateTime

from mpiapp.io import archive
from mpiapp.io.pieces import join_pieces

START = UTCDateTime("2016-02-29T23:50:00.0123")
CODES = {"network": "XX", "station": "S1", "location": "00", "channel": "HHZ"}


def records(samples, start=START, rate_hz=50.0, **options):
    written = io.BytesIO()
    header = {**CODES, "sampling_rate": rate_hz, "starttime": start}
    Trace(samples, header).write(written, "MSEED", **options)
    return written.getvalue()


def read(path, content):
    """Return a file's pieces, and the problems."""
    path.write_bytes(content)
    index, problems = archive.join_headers([archive.read_headers([path])])
    pieces, more = archive.read_pieces(index, 0, 2**62)
    return join_pieces(pieces), problems + more


def counts(size):
    return np.random.default_rng(size).integers(-2000, 2000, size, np.int32)


@given(
    seed=st.integers(0, 999),
    size=st.integers(2, 3000),
    encoding=st.sampled_from(["STEIM1", "STEIM2", "INT16", "INT32", "FLOAT32", "FLOAT64"]),
    byteorder=st.sampled_from("<>"),
    reclen=st.sampled_from([256, 512, 4096]),
)
def test_what_obspy_encodes_comes_back(tmp_path, seed, size, encoding, byteorder, reclen):
    rng = np.random.default_rng(seed)
    bits = rng.integers(0, 15 if encoding == "INT16" else 28, size // 9 + 1).repeat(9)[:size]
    kind = "int32" if "STEIM" in encoding else encoding.lower()
    samples = (rng.uniform(-1, 1, size) * 2.0**bits).astype(kind)
    path = tmp_path / f"{len(list(tmp_path.iterdir()))}.mseed"
    (piece,), problems = read(
        path, records(samples, encoding=encoding, byteorder=byteorder, reclen=reclen)
    )
    np.testing.assert_array_equal(piece.samples, samples)
    assert (piece.start_ns, piece.rate_hz, problems) == (START.ns, 50, [])


@pytest.mark.parametrize("kind", ["MSEED", "SAC", "SACXY", "GSE2", "SLIST"])
@pytest.mark.parametrize("rate_hz", [0.1, 30, 100 / 3, 60, 128, 3000])
def test_a_rate_holds_to_a_tenth_of_a_sample_over_a_day(tmp_path, kind, rate_hz):
    header = {**CODES, "sampling_rate": rate_hz, "starttime": START}
    Trace(counts(500), header).write(str(tmp_path / "written"), kind)
    (piece,), _ = read(tmp_path / "day", (tmp_path / "written").read_bytes())
    assert abs(piece.rate_hz - rate_hz) * 86_400 < 0.1
    assert abs(piece.start_ns - START.ns) < 1e6


@pytest.mark.parametrize("drift", [0, 2e-5, -1e-4])
@pytest.mark.parametrize("jump_s", [0, 0.007, 0.5])
def test_each_record_keeps_its_own_time_when_the_clock_drifts_or_jumps(tmp_path, drift, jump_s):
    """The files state 50 Hz throughout, and each sample holds its own number."""
    numbers = np.arange(60_000, dtype=np.int32)
    true_s = numbers / 50 * (1 + drift) + jump_s * (numbers >= 30_000)
    content = b"".join(
        records(numbers[k : k + 1000], START + true_s[k], encoding="INT32") for k in numbers[::1000]
    )
    pieces, problems = read(tmp_path / "a.mseed", content)
    assert (sum(piece.samples.size for piece in pieces), problems) == (numbers.size, [])
    for piece in pieces:
        given_s = (piece.start_ns - START.ns) * 1e-9 + np.arange(piece.samples.size) / piece.rate_hz
        assert np.abs(given_s - true_s[piece.samples]).max() < 0.1 / 50


SAMPLES = counts(20_000)


def halves(first, second):
    return records(SAMPLES[:10_000], **first) + records(SAMPLES[10_000:], START + 200, **second)


WHOLE = {
    "clean": halves({"reclen": 4096}, {"reclen": 4096}),
    "long, then short records": halves({"reclen": 4096}, {"reclen": 512}),
    "short, then long records": halves({"reclen": 256}, {"reclen": 4096}),
    "two encodings and orders": halves({"encoding": "STEIM1"}, {"byteorder": "<", "reclen": 512}),
    "padded with a blank record": records(SAMPLES, reclen=512) + b"000099" + b" " * 506,
}


@pytest.mark.parametrize("packed", [False, True])
@pytest.mark.parametrize("name", WHOLE)
def test_a_whole_file_raises_no_alarm(tmp_path, name, packed):
    content = gzip.compress(WHOLE[name]) if packed else WHOLE[name]
    (piece,), problems = read(tmp_path / ("a.gz" if packed else "a"), content)
    np.testing.assert_array_equal(piece.samples, SAMPLES)
    assert not problems


def flipped(content, at):
    return content[:at] + bytes([content[at] ^ 0x10]) + content[at + 1 :]


@pytest.mark.parametrize(
    "content",
    [
        WHOLE["long, then short records"][:-100],
        WHOLE["clean"][:-512],
        WHOLE["clean"][:5120] + WHOLE["clean"][8192:],
        flipped(WHOLE["clean"], 4096 + 1003),
    ],
    ids=["cut", "cut at a power of two", "cut and appended to", "one wrong bit"],
)
def test_a_damaged_file_is_named_and_gives_only_true_samples(tmp_path, content):
    pieces, problems = read(tmp_path / "a.mseed", content)
    assert problems and all("a.mseed" in text and "damaged" in text for text in problems)
    assert 17_000 < sum(piece.samples.size for piece in pieces) < SAMPLES.size
    for piece in pieces:
        first = round((piece.start_ns - START.ns) * 50e-9)
        np.testing.assert_array_equal(piece.samples, SAMPLES[first : first + piece.samples.size])
