import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mpiapp.lfe import discovery, families, features, overlap, selection
from mpiapp.lfe.settings import LfeSettings
from mpiapp.lfe.sources import Sources
from mpiapp.lfe.stacking import Sums, add_multiplets
from mpiapp.signal.clock import Clock
from tests.small_network import SOURCES, SmallNetwork, bursts, find_lfes, seconds_of, wavelet


def test_coherence_is_the_mean_over_pairs_of_working_stations():
    traces = np.random.default_rng(0).standard_normal((4, 300))
    traces[3, 100:130] = 0
    centres = np.array([[100, 120, 90, 110]])
    a, b, c = (trace[at - 20 : at + 20] for trace, at in zip(traces[:3], centres[0], strict=False))
    pairs = [abs(x @ y) / np.sqrt((x @ x) * (y @ y)) for x, y in ((a, b), (a, c), (b, c))]
    values, working = discovery.coherence(list(traces), centres, 40)
    assert (values[0], working[0]) == pytest.approx((np.mean(pairs), 3))
    assert discovery.coherence_threshold(0.3, np.array([10, 5, 2]), 10).tolist() == [
        0.3,
        0.6,
        np.inf,
    ]


def test_the_cap_on_templates_leaves_room_for_a_faint_source():
    merit, cells = np.arange(10.0, 0, -1), np.array([7] * 9 + [8])
    assert np.flatnonzero(discovery.best_spread(merit, cells, 5)).tolist() == [0, 1, 2, 3, 9]


def test_the_onset_peaks_where_the_energy_steps_up_and_not_after_a_gap():
    energy = np.ones(400, np.float32)
    energy[50:120], energy[300:] = 0, 100
    found = features.onset(energy, 5, 40)
    assert (found.argmax(), found.max()) == pytest.approx((300, np.log(100)))
    assert not found[:290].any()


@given(st.lists(st.tuples(st.integers(0, 2), st.integers(0, 30), st.integers(0, 4)), max_size=30))
def test_local_maxima_match_a_plain_loop(rows):
    rows = sorted(rows)
    expected = [
        not any(
            g == group and abs(t - time) < 4 and (v, -j) > (value, -i)
            for j, (g, t, v) in enumerate(rows)
        )
        for i, (group, time, value) in enumerate(rows)
    ]
    assert overlap.local_maxima(*np.array(rows, int).reshape(-1, 3).T, 4).tolist() == expected


def test_a_detection_that_rests_on_a_stronger_event_falls_and_one_that_does_not_stands():
    travel_s = np.array([[[5, 9], [6, 10], [12, 21]], [[11, 19], [3, 5], [3, 6]]], float)
    # Ten seconds early, the second source's S at station 0 lies on the first's.
    origins_s, sources = np.array([100.0, 90, 500, 490]), np.array([0, 1, 0, 1])
    parts = np.array([[2.7, 2.7, 2.7], [2.7, 0.1, 0.1], [2.7, 2.7, 2.7], [2.0, 2.0, 2.0]])
    evidence = overlap.Evidence(
        np.tile(np.arange(3), (4, 1)), parts, np.full((4, 3), 3), np.full(4, 0.9)
    )
    assert overlap.explained_by(
        origins_s, sources, travel_s, np.array([0, 2, 3, 1]), evidence, 4
    ).tolist() == [overlap.STANDS, 0, overlap.STANDS, overlap.STANDS]


def test_the_stack_recovers_a_wavelet_from_sub_sample_times_and_drops_outliers():
    rng = np.random.default_rng(0)
    starts = 200 * np.arange(1, 41) + rng.random(40)
    seconds = np.arange(9000) / 10
    signs = np.where(np.arange(40) < 36, 1, -1)
    data = np.array(
        [
            sum(s * wavelet(seconds - at / 10 - 5, c) for s, at in zip(signs, starts, strict=True))
            for c in range(3)
        ]
    )
    data = (3e-7 * (data + 0.02 * rng.standard_normal(data.shape))).astype(np.float32)
    everything, outliers, family = Sums.empty(1, 3, 100), Sums.empty(1, 3, 100), np.zeros(40, int)
    add_multiplets(data, family, starts, everything)
    add_multiplets(data, family, starts, outliers, everything, 1 / 3)
    assert outliers.counts.tolist() == [[4, 4, 4]]
    stack = Sums(
        everything.samples - outliers.samples, everything.tallies - outliers.tallies
    ).stacks()[0]
    np.testing.assert_allclose(
        stack / 3e-7, [wavelet(np.arange(100) / 10 - 5, c) for c in range(3)], atol=0.04
    )


def test_similarity_finds_the_common_lag():
    first, second, other = (
        np.array([wavelet(np.arange(300) / 10 - at, c + seed) for c in range(9)], "f4")
        for at, seed in ((12, 0), (14.23, 0), (12, 20))
    )
    value, lag = families.similarity(first, second, np.full(9, 60), 120, 0, 50)
    assert (value, lag) == pytest.approx((1, 22.3), abs=0.03)
    assert families.similarity(first, other, np.full(9, 60), 120, 0, 50)[0] < 2 / 3


def test_burstiness_and_snr_by_hand():
    short = families.short_intervals(
        np.array([0, 0, 0, 1, 1]), np.array([0, 100, 9000, 9010, 20_000]), 3, 600
    )
    assert families.burstiness(short, np.array([3, 2, 0])).tolist() == [0.5, 0, 0]
    assert families.stack_snr(
        np.array([[[1, -1, 1, -1], [1, 1, 3, -5], [1, 1, 1, 1], [0, 0, 0, 0]]], "f4")
    ) == [1]


def test_the_snr_cut_drops_a_third_of_many_families_or_those_under_a_limit():
    snr = np.arange(30.0)
    assert np.flatnonzero(selection.low_snr(snr, LfeSettings())).tolist() == list(range(10))
    assert not selection.low_snr(snr[:29], LfeSettings()).any()
    assert selection.low_snr(snr, LfeSettings(selection={"min_snr": 4})).sum() == 4


@pytest.mark.parametrize(
    "beam", [[], ["feature='envelope'"], ["feature='onset'", "phases=['P','S']", "min_coherence=0"]]
)
def test_the_beam_leads_to_each_planted_family_once_where_it_is(tmp_path, beam):
    scene = SmallNetwork(tmp_path, events=bursts(100))
    outcome = find_lfes(
        scene.write().config(),
        [*(f"lfe.beam.{key}" for key in beam)],
    )
    kept = outcome.catalogs["lfe_families"].query("status == 'kept'").sort_values("latitude")
    misses = kept[["latitude", "longitude", "depth_km"]].to_numpy() - list(SOURCES.values())
    assert (np.abs(misses) < [0.041, 0.041, 3.1]).all()
    assert kept["detections"].tolist() == [14, 14]
    np.testing.assert_allclose(
        seconds_of(outcome.catalogs["lfe_detections"]), scene.origins_s, atol=0.8
    )


def test_neighbours_that_detect_each_other_stay_two_clean_families(tmp_path):
    scene = SmallNetwork(tmp_path, 0, 6 * 3600, bursts(100, size=6), 10, one_wavelet=True)
    outcome = find_lfes(scene.write().config(), ["lfe.beam.max_templates=60", "lfe.threshold=4.5"])
    found = outcome.catalogs["lfe_detections"]
    found = found[seconds_of(found) < 1400]
    np.testing.assert_allclose(seconds_of(found), scene.origins_s, atol=0.8)
    assert found["family"].tolist() == found["family"][:2].tolist() * 14
    assert found["correlation"].min() > 0.8


def test_events_that_a_neighbour_fits_much_better_are_not_stacked():
    """Family 0 has events 0-11, and sees 12-23 too; those are family 1's, and family 2's nearly."""
    events = [np.arange(24), np.arange(12, 24), np.arange(12, 24), np.arange(12)]
    fits = np.repeat([0.7, 0.4, 0.7, 0.65, 0.35], 12)
    fits[-1] = 1.0
    detections = {
        "family": np.repeat(np.arange(4), [24, 12, 12, 12]),
        "sample": 1000 * np.concatenate(events),
        "fraction": np.zeros(60),
        "sums": np.outer(fits, [3, 3]),
        "counts": np.full((60, 2), 3),
        "stations": np.tile([0, 1], (60, 1)),
        "rms": np.full(60, 0.15),
    }
    sources = Sources(np.arange(4), *np.zeros((5, 4)), np.full((4, 2), 7.0), np.full((4, 2), 12.0))
    ledger = selection.Ledger(list("abcd"))
    own = selection.drop_foreign(ledger, sources, detections, LfeSettings(), Clock(10.0), "")
    assert np.bincount(own["family"]).tolist() == [12, 12, 12, 1]
    assert ledger.kept(sources).tolist() == [True, True, True, False]
