"""What instruments and telemetry write is masked, and what the ground writes is not."""

import numpy as np
import pytest
from scipy import signal

from mpiapp.io.pieces import Piece
from mpiapp.io.traces import cut_faults
from tests.io.base_input import BAND, GRID, NOISE, ORIGINS_S, RATE_HZ, TEMPLATES, BaseInput

FIRSTS = RATE_HZ * 50 + np.cumsum(np.random.default_rng(3).integers(20 * RATE_HZ, 60 * RATE_HZ, 25))
PULSE = signal.windows.gaussian(101, 3) * np.sin(np.arange(-50, 51) * 0.35)


def fill(count, value, offset=0):
    def spoil(samples, first, _):
        samples += offset * (first == FIRSTS[0])
        samples[first : first + count] = samples[first - 1] if value == "last" else value

    return spoil


def microseism_and(spoil_too):
    def spoil(samples, first, number):
        if first == FIRSTS[0]:
            samples += (5000 * np.sin(np.arange(samples.size) / 50 + number)).astype(np.int32)
        spoil_too(samples, first, number)

    return spoil


def ruled(samples, first, _):
    samples[first : first + 150] = np.linspace(samples[first], samples[first + 150], 150)


def step(samples, first, _):
    samples[first:] += 3000


def garbage(samples, first, number):
    samples[first : first + 30] = np.random.default_rng([first, number]).normal(0, 1e5, 30)


def common(shape):
    def spoil(samples, first, number):
        gain = (1 + number % 4) * (-1) ** (number // 2)
        samples[first : first + shape.size] += (gain * shape).astype(np.int32)

    return spoil


HUM = np.random.default_rng(4).normal(0, 300, 15 * RATE_HZ) * np.hanning(15 * RATE_HZ) ** 0.25
FAULTS = {
    "zeros on an offset": fill(25, 0, 10_000),
    "one zero on an offset": fill(1, 0, 10_000),
    "Winston's fill": fill(10, -(2**31)),
    "one largest count": fill(1, 2**31 - 1),
    "another fill value": fill(3, -99_999),
    "zeros under a microseism": microseism_and(fill(12, 0)),
    "the last value held": microseism_and(fill(25, "last")),
    "a gap ruled across": microseism_and(ruled),
    "a step": step,
    "garbage": garbage,
    "a smooth pulse everywhere": common(2000 * PULSE),
    "a hum everywhere": common(HUM),
}


def spoiled(folder, fault, length_s=1200):
    base = BaseInput(folder, has_events=False, length_s=length_s)
    for number, trace in enumerate(base.stream if fault else []):
        for first in FIRSTS[trace.data.size - 20 * RATE_HZ > FIRSTS]:
            FAULTS[fault](trace.data, first, number)
    return base


@pytest.mark.parametrize("fault", [None, *FAULTS])
def test_a_fault_leaves_nothing_above_the_noise_and_is_named(tmp_path, fault):
    _, record, said = spoiled(tmp_path, fault, 180).read("stations.csv")
    inner = np.s_[..., 10 * RATE_HZ : -10 * RATE_HZ]
    # Half of white noise's amplitude lies in the band.
    assert np.abs(record.data[inner]).max() < 6 * NOISE / 2
    if fault:
        assert 0.6 < record.valid[inner].mean() < 1
        assert ("2016-03-01" if "everywhere" in fault else "XX.S5..HHE") in said
    else:
        assert record.valid[inner].all() and not said


def test_one_station_at_a_time_gives_the_record_of_all(tmp_path):
    network, record, _ = spoiled(tmp_path, "a smooth pulse everywhere", 180).read("stations.csv")
    read_station = network.by_station(network.start_ns, network.end_ns, BAND)
    parts = [read_station(station) for station in range(5)]
    np.testing.assert_array_equal(np.concatenate([part.data for part in parts]), record.data)
    assert all(part.problems == record.problems for part in parts)


@pytest.mark.parametrize("size", [1, 30, 3000])
def test_earthquakes_of_any_size_are_left_whole_even_if_clipped(tmp_path, size):
    base = BaseInput(tmp_path, length_s=240, size=size)
    for trace in base.stream:
        trace.data = trace.data.clip(-(2**21), 2**21)
    _, record, said = base.read("stations.csv")
    assert record.valid[..., 10 * RATE_HZ : -10 * RATE_HZ].all() and not said


@pytest.mark.parametrize("deviation", [0.4, 1, 3, 50])
def test_quiet_noise_in_few_counts_is_no_fault(deviation):
    white = np.random.default_rng(6).normal(0, deviation, 500_000)
    for samples in (white, signal.lfilter([0.5], [1, -0.95], white)):
        parts, kinds = cut_faults(Piece(0, 100.0, samples.round().astype(np.int32)), 1.0)
        assert (len(parts), kinds) == (1, set())


def kept(outcome, name):
    return outcome.catalogs[name].query("status == 'kept'")


@pytest.mark.parametrize(
    "fault",
    [
        "a smooth pulse everywhere",
        *(
            pytest.param(fault, marks=pytest.mark.validation)
            for fault in (None, "zeros on an offset", "Winston's fill", "garbage", "a step")
        ),
    ],
)
def test_faults_make_no_family(tmp_path, fault):
    outcome = spoiled(tmp_path, fault).run(GRID + "[lfe]")
    assert kept(outcome, "lfe_families").empty and outcome.catalogs["lfe_detections"].empty
    assert any("masked" in note or "count as gaps" in note for note in outcome.notes) == bool(fault)


@pytest.mark.validation
@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize(
    ("section", "catalog"), [("[earthquakes]", "earthquakes"), (GRID + "[tremor]", "tremors")]
)
def test_faults_make_no_earthquake_or_tremor(tmp_path, fault, section, catalog):
    assert kept(spoiled(tmp_path, fault).run(section), catalog).empty


@pytest.mark.validation
def test_a_fill_inside_a_template_does_not_lower_its_correlations(tmp_path):
    base = BaseInput(tmp_path)
    clean = base.run(TEMPLATES).catalogs["lfe_detections"]
    first = round((ORIGINS_S[0] + 6.5) * RATE_HZ)
    for trace in base.stream.select(station="S2"):
        trace.data[first : first + 10] = -(2**31)
    outcome = base.run(TEMPLATES)
    found = outcome.catalogs["lfe_detections"]
    assert len(found) == len(clean) == 14
    np.testing.assert_allclose(found["correlation"], clean["correlation"], atol=0.02)
    assert any("XX.S2..HHZ" in note for note in outcome.notes)
