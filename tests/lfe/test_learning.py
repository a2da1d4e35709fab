"""The parts of the calibrated search, each against planted truth or a plain loop."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mpiapp
from mpiapp.kernels.matched_filter import Audit
from mpiapp.lfe import audit, choices, evidence, kinds, peeling, splitting, station_faults
from mpiapp.lfe.settings import LfeSettings
from tests.small_network import MIDNIGHT, SmallNetwork, bursts, find_lfes, seconds_of, wavelet

pytestmark = pytest.mark.usefixtures("no_report")


@given(st.floats(-60, 260), st.floats(-3, 3))
def test_an_event_is_added_between_samples_and_not_into_gaps(start, size):
    data = np.full((2, 300), 1e-6, np.float32)
    data[1, 100:150] = 0
    waves = np.array([wavelet(np.arange(200) / 20 - 5, c) for c in (0, 1)], np.float32)
    peeling.add_event(data, waves, start, size)
    expected = size * np.array([wavelet((np.arange(300) - start) / 20 - 5, c) for c in (0, 1)])
    expected[1, 100:150] = 0
    np.testing.assert_allclose(data, expected, atol=0.02)
    assert not data[1, 100:150].any()


def test_thresholds_leave_the_stated_share_of_false_events():
    rng, families = np.random.default_rng(0), 200

    def noise(count):
        return np.sqrt(4.5**2 + 2 * rng.exponential(size=count))

    null = evidence.Null.of(noise(30 * families), families, 4.5, np.full(families, 30))
    levels = np.append(noise(30 * families), rng.uniform(4.5, 12, 100 * families))
    events = {"family": rng.integers(0, families, levels.size), "significance": levels}
    thresholds = null.thresholds(events, 0.01, 4.5)
    kept = levels >= thresholds[events["family"]]
    false = kept[: 30 * families].sum()
    assert false / kept.sum() == pytest.approx(0.01, rel=0.3)
    assert null.expected(slice(None), thresholds).sum() == pytest.approx(false, rel=0.3)
    only_noise = {name: column[: 30 * families] for name, column in events.items()}
    assert (null.chances(only_noise, 2) < evidence.MOST_CHANCE).sum() <= 1


def test_a_family_that_follows_another_by_one_lag_is_its_echo():
    rng = np.random.default_rng(0)
    times = [np.sort(rng.integers(0, 10**6, 40)) for _ in range(2)]
    events = {
        "sample": np.concatenate([*times, times[1][::2] + 137]),
        "family": np.repeat([0, 1, 2], [40, 40, 20]),
        "significance": np.repeat([9.0, 9.0, 6.0], [40, 40, 20]),
    }
    assert evidence.echo_of(events, 3, 500, 3).tolist() == [-1, -1, 1]


@pytest.mark.parametrize(("alike", "others", "parted"), [(0.6, 20, 20), (0.95, 30, 0), (0.6, 0, 0)])
def test_two_sources_in_a_family_are_parted_and_one_is_not(alike, others, parted):
    for seed in range(5):
        rng = np.random.default_rng(seed)
        first, rest = rng.standard_normal((2, 16, 30)) / np.sqrt(480)
        second, sizes = alike * first + np.sqrt(1 - alike**2) * rest, rng.uniform(0.7, 2, 60)
        truth = np.arange(60) < others
        events = sizes[:, None, None] * np.where(truth[:, None, None], second, first)
        events += rng.standard_normal(events.shape) / 8
        stack = np.tensordot(sizes, events, 1) / (sizes @ sizes)
        leftovers = events - sizes[:, None, None] * stack
        group = splitting.two_groups(leftovers, np.arange(16) % 2 == 0, sizes)
        assert (group is not None) == bool(parted)
        assert group is None or (group != truth).sum() <= 3


def station_spectra(seed, count=300):
    """Spectra in 1-2 Hz of five families' events at one station, each under the noise."""
    rng, hertz = np.random.default_rng(seed), np.arange(16, 33) / 16
    waves, noise = (rng.standard_normal((n, 3, 17, 2)) @ [1, 1j] for n in (5, count))
    family = rng.integers(0, 5, count)
    return 0.4 * waves[family] + noise, family, hertz


@pytest.mark.parametrize(
    ("first", "stop", "delay_s"), [(60, 130, 0.5), (150, 300, 0), (0, 40, -1.3), (200, 230, 0)]
)
def test_a_stretch_that_is_late_or_reversed_is_found(first, stop, delay_s):
    spectra, family, hertz = station_spectra(0)
    spectra[first:stop] *= np.exp(-2j * np.pi * hertz * delay_s) if delay_s else -1
    (fault,) = station_faults.stretches(spectra, family, hertz, 4)
    # Of two halves, either may be called the wrong one.
    ends = [(first, stop), *[(0, first)] * (2 * first == stop)]
    assert any(np.allclose(fault[:2], pair, atol=3) for pair in ends)
    assert fault.delay_s == pytest.approx(delay_s, abs=0.04)


def test_sound_stations_raise_no_alarm():
    assert not any(station_faults.stretches(*station_spectra(seed), 4) for seed in range(12))


def brune_powers(corner_hz, over_noise):
    hertz = np.array([3.5, 14.0])
    power = hertz**2 / (1 + (hertz / corner_hz) ** 2) ** 2
    noise = np.full(2, power[0] / over_noise)
    return np.tile([power + noise, noise], (20, 1, 1))


@pytest.mark.parametrize(
    ("powers", "interval_s", "largest", "kind"),
    [
        (brune_powers(3, 2), 5000, 3, "lfe"),
        (brune_powers(3, 500), 30, 3, "lfe"),
        (brune_powers(20, 2), 30, 3, "earthquake"),
        (brune_powers(3, 0.1), 30, 3, "lfe"),
        (brune_powers(3, 0.1), 5000, 3, "unclear"),
        (brune_powers(3, 0.1), 30, 300, "earthquake"),
    ],
)
def test_the_kind_follows_from_spectrum_sizes_and_timing(powers, interval_s, largest, kind):
    sizes = np.append(largest, np.ones(29))
    found, reason = kinds.judge(powers, interval_s * np.arange(30.0), sizes, 600)
    assert found == kind
    assert reason


def test_lengths_follow_the_band_unless_they_are_given():
    assert choices.choose(LfeSettings(), 60).template_s == 8
    assert choices.choose(LfeSettings(band_hz=(20, 120)), 3).template_s == 0.4
    assert choices.choose(LfeSettings(band_hz=(20, 120), template_s=8), 3).template_s == 8
    paper = choices.choose(LfeSettings(band_hz=(2, 8), rules="frank2014"), 3)
    assert (paper.template_s, paper.beam.min_coherence, paper.exact) == (8, 0.3, True)


def test_a_stored_config_runs_as_the_one_that_it_came_from():
    for given_keys in ({}, {"threshold": 5, "beam": {"tile_s": 3.2}}):
        first = LfeSettings(**given_keys)
        again = LfeSettings(**first.model_dump())
        assert choices.choose(again, 4) == choices.choose(first, 4)
        assert again.is_given("threshold") == bool(given_keys)


def test_an_audit_that_lost_a_clear_peak_is_alarming():
    assert not audit.is_alarming(Audit(5000, 1, 1.01))
    assert audit.is_alarming(Audit(5000, 1, 1.2))
    assert audit.is_alarming(Audit(5000, 9, 1.01))


def test_simultaneous_events_of_two_families_are_both_found(tmp_path):
    together = [(1500.0, "A", 1.5), (1500.4, "B", 1.5), (1600.0, "A", 6), (1603.0, "A", 1.5)]
    scene = SmallNetwork(tmp_path, events=[*bursts(100), *together])
    outcome = find_lfes(scene.write().config())
    found = outcome.catalogs["lfe_detections"]
    np.testing.assert_allclose(seconds_of(found), scene.origins_s, atol=0.8)
    chosen = outcome.tables["lfe_choices"].set_index("what")["choice"]
    assert chosen["audit"].startswith("the screen lost 0 of")
    assert outcome.catalogs["lfe_station_faults"].empty


def test_a_regular_repeater_is_kept_and_the_paper_rejects_it(tmp_path):
    events = [(100 + 700 * n, "A", 2) for n in range(12)]
    config = SmallNetwork(tmp_path, 0, 9000, events, rate_hz=10).write().config()
    kept = find_lfes(config).catalogs["lfe_families"].query("status == 'kept'")
    assert kept[["detections", "burstiness"]].to_numpy().tolist() == [[12, 0]]
    statuses = set(find_lfes(config, ["lfe.rules='frank2014'"]).catalogs["lfe_families"]["status"])
    assert "not bursty" in statuses
    assert "kept" not in statuses


def test_noise_with_trucks_and_repeating_glitches_gives_no_family(tmp_path):
    scene = SmallNetwork(tmp_path, 0, 3 * 3600, rate_hz=10)
    stream, rng = scene.stream(), np.random.default_rng(0)
    for trace in stream.select(station="S3"):
        for first in range(1000, 100_000, 2500):
            trace.data[first : first + 100] += 3000 * wavelet(np.arange(100) / 10 - 5, 1)
    for trace in stream:
        for first in rng.integers(0, 100_000, 5):
            trace.data[first : first + 400] += 900 * np.hanning(400) * rng.standard_normal(400)
    outcome = find_lfes(scene.write(stream).config(), ["lfe.beam.max_templates=100"])
    assert len(outcome.catalogs["lfe_families"]) >= 20
    assert outcome.catalogs["lfe_detections"].empty


def test_a_jump_of_the_clock_and_a_reversal_are_named_with_their_dates(tmp_path):
    scene = SmallNetwork(tmp_path, 0, 3600, bursts(100, 40))
    stream = scene.stream()
    for trace in stream.select(station="S2"):
        trace.data[20 * 2400 + 10 :] = trace.data[20 * 2400 : -10].copy()
    for trace in stream.select(station="S4"):
        trace.data[20 * 600 : 20 * 1500] *= -1
    run = mpiapp.run(scene.write(stream).config(), tmp_path / "out")
    faults = run.catalogs["lfe_station_faults"]
    assert faults[["station", "fault"]].to_numpy().tolist() == [
        ["AA.S2", "clock"],
        ["AA.S4", "reversed"],
    ]
    ends_s = [seconds_of(pd.DataFrame({"time": faults[name]})) for name in ("start", "end")]
    np.testing.assert_allclose(ends_s, [[2400, 600], [scene.origins_s[-1], 1500]], atol=60)
    assert faults["delay_s"][0] == pytest.approx(0.5, abs=0.08)
    assert sum(f"from {MIDNIGHT.date}" in note for note in run.outcomes["lfe"].notes) == 2
