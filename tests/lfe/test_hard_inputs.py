"""Records that break other matched filters."""

import numpy as np
import pytest

from mpiapp import InputError
from tests.small_network import MIDNIGHT, NOISE, SmallNetwork, bursts, find_lfes, seconds_of


def detections_s(config, overrides=()):
    return seconds_of(find_lfes(config, overrides).catalogs["lfe_detections"])


@pytest.fixture
def scene(tmp_path):
    return SmallNetwork(tmp_path, events=[(100.037, "A", 6), (300.52, "A", 2), (1400.26, "A", 2)])


@pytest.mark.parametrize("fill", ["missing", 0.0, 777.0, np.nan])
def test_no_detection_in_or_beside_a_gap(scene, fill):
    stream = scene.stream()
    for trace in stream:
        trace.data += 1e4 * NOISE
        if fill != "missing":
            trace.data[600 * 20 : 900 * 20] = fill
    if fill == "missing":
        stream.cutout(MIDNIGHT + 600, MIDNIGHT + 900)
    np.testing.assert_allclose(
        detections_s(scene.write(stream).config([0])), scene.origins_s, atol=0.05
    )


def test_zeros_and_a_spike_give_one_warning_and_no_event(scene):
    stream = scene.stream()
    for trace in stream:
        trace.data[600 * 20 : 660 * 20] = 0
        trace.data[660 * 20] = 1e7 * NOISE
    outcome = find_lfes(scene.write(stream).config([0]))
    found = outcome.catalogs["lfe_detections"]
    np.testing.assert_allclose(seconds_of(found), scene.origins_s, atol=0.05)
    assert found["correlation"].between(-1, 1).all()
    assert len(outcome.notes) == 1
    assert "count as gaps" in outcome.notes[0]


def test_a_huge_earthquake_blinds_neither_the_beam_nor_the_threshold(tmp_path):
    late = bursts(72_600, sources="A")
    scene = SmallNetwork(tmp_path, 0, 74_000, [(100, "A", 6), (800, "A", 3), *late], rate_hz=10)
    stream, rng = scene.stream(), np.random.default_rng(0)
    shape = np.exp(-np.maximum(0, np.arange(1900) / 10 - 60) / 6)
    for number, trace in enumerate(stream):
        trace.data[6000:7900] += 1e7 * NOISE / (1 + number) * shape * rng.standard_normal(1900)
    outcome = find_lfes(scene.write(stream).config())
    assert (outcome.catalogs["lfe_families"]["status"] == "kept").sum() == 1
    misses_s = np.abs(seconds_of(outcome.catalogs["lfe_detections"])[:, None] - scene.origins_s)
    assert (misses_s.min(axis=0) < 1).all()
    assert (misses_s.min(axis=1) > 1).sum() <= 1


@pytest.mark.parametrize("scale", [1e-12, 1e9])
def test_the_scale_of_the_input_changes_only_amplitudes(tmp_path, scale):
    catalogs = []
    for factor in (1, scale):
        scene = SmallNetwork(tmp_path / str(factor), events=bursts(100))
        stream = scene.stream()
        for trace in stream:
            trace.data *= factor
        catalogs.append(find_lfes(scene.write(stream).config()).catalogs["lfe_detections"])
    assert len(catalogs[0]) == 28
    assert catalogs[0]["family"].tolist() == catalogs[1]["family"].tolist()
    np.testing.assert_allclose(seconds_of(catalogs[1]), seconds_of(catalogs[0]), atol=2e-4)
    np.testing.assert_allclose(catalogs[1]["correlation"], catalogs[0]["correlation"], atol=1e-4)
    np.testing.assert_allclose(
        catalogs[1]["amplitude"] / scale, catalogs[0]["amplitude"], rtol=1e-4
    )


def test_false_alarms_keep_their_rate_when_three_of_five_stations_fail(tmp_path):
    scene = SmallNetwork(tmp_path, 0, 80_000, [(100, "A", 6)], rate_hz=10)
    stream = scene.stream()
    for trace in stream[:9]:
        trace.trim(endtime=MIDNIGHT + 40_000)
    outcome = find_lfes(scene.write(stream).config([0], "threshold = 3.5\ntemplate_s = 8"))
    times_s = seconds_of(outcome.catalogs["lfe_detections"])
    before, after = (times_s < 40_000).sum(), (times_s > 40_000).sum()
    assert before > 50
    assert 0.6 < after / before < 1.6
    # All but one of these are false, as the reversed template should foresee.
    assert outcome.catalogs["lfe_families"]["expected_false"][0] == pytest.approx(
        times_s.size, rel=0.3
    )


def test_a_template_cut_off_the_grid_finds_itself_without_its_first_station(scene):
    config = scene.write().config([0])
    for overrides in ([], ["data.exclude_channels=['*.S3.*']"]):
        found = find_lfes(config, overrides).catalogs["lfe_detections"]
        assert found["correlation"][0] == pytest.approx(1)
        np.testing.assert_allclose(seconds_of(found), scene.origins_s, atol=0.02)
        assert seconds_of(found)[0] == pytest.approx(100.037, abs=0.003)


@pytest.mark.parametrize("order", [[0, 1], [1, 0]])
def test_of_two_templates_that_fire_at_once_the_better_is_kept(tmp_path, order):
    scene = SmallNetwork(tmp_path, events=[(100, "A", 20), (500, "A", 0.4), (900, "A", 20)])
    scene.write()
    poor = find_lfes(scene.config([1])).catalogs["lfe_detections"]
    assert 0.3 < poor["correlation"].iloc[-1] < 0.6
    found = find_lfes(scene.config(order)).catalogs["lfe_detections"]
    assert found["family"].tolist() == ["A0", "A1", "A0"]


def test_amplitudes_follow_the_planted_sizes(tmp_path):
    scene = SmallNetwork(tmp_path, events=[(100, "A", 50), (500, "A", 200)])
    amplitude = find_lfes(scene.write().config([0])).catalogs["lfe_detections"]["amplitude"]
    assert amplitude[1] / amplitude[0] == pytest.approx(4, rel=0.02)
    assert 0.5 < amplitude[0] / (50 * NOISE) < 1.9


@pytest.mark.parametrize("iterations", [1, 2])
def test_pure_noise_yields_no_family(tmp_path, iterations):
    scene = SmallNetwork(tmp_path, 0, 6 * 3600, rate_hz=10)
    outcome = find_lfes(
        scene.write().config(lfe=f"iterations = {iterations}"),
        ["lfe.beam.max_templates=300", "lfe.beam.min_coherence=0.2"],
    )
    families = outcome.catalogs["lfe_families"]
    assert len(families) == 300
    assert set(families["status"]) == {"too few detections"}
    assert outcome.catalogs["lfe_detections"].empty


def test_an_origin_outside_the_data_stays_with_its_reason(scene):
    scene.events.append((9e5, "A", 1))
    families = find_lfes(scene.write().config([0, 3])).catalogs["lfe_families"]
    assert families["status"].tolist() == ["kept", "no data"]


@pytest.mark.parametrize(
    ("overrides", "cause"),
    [
        (["grid.longitude=[99.2, 99.7, 0.1]"], "is a sign wrong"),
        (["grid.latitude=[-99.7, -99.2, 0.1]"], "swapped"),
        (["grid.depth_km=[-45, -20, 1]"], "positive down"),
        (["grid.latitude=[17, 19, 1e-7]"], "nodes exceed the limit"),
        (["lfe.band_hz=[5, 15]"], "lfe.band_hz: 15 Hz is above the Nyquist"),
        (["data.start=2021-01-01"], "no data between them"),
    ],
)
def test_impossible_settings_are_named(scene, overrides, cause):
    with pytest.raises(InputError, match=cause):
        find_lfes(scene.write().config(), overrides)
