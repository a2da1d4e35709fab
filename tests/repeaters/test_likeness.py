import numpy as np
import pandas as pd
import pytest
import scipy.signal
from hypothesis import given
from hypothesis import strategies as st
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.spatial.distance import cdist, squareform

from mpiapp.repeaters.likeness import MEASURES, coherence, correlate, measure
from mpiapp.repeaters.pairs import Block, Comparer, Totals, cartesian_km, neighbours
from mpiapp.repeaters.settings import RepeatersSettings
from mpiapp.repeaters.windows import Layout, prepare
from mpiapp.signal.filters import band_pass

LAYOUT = Layout((1.0, 8.0), 25.0, 4.0)
FIRST, SECOND = np.array([0]), np.array([1])
FINE = 16


def fine_noise(seed):
    """Return band-limited noise at FINE times the layout's rate."""
    white = np.random.default_rng(seed).standard_normal(LAYOUT.trace)
    return scipy.signal.resample(
        band_pass(white, LAYOUT.rate_hz, LAYOUT.band_hz), FINE * white.size
    )


def quake(seed, p_delay_s=0.0, s_delay_s=0.0):
    """Return a trace with P at the predicted sample and S 5 s later, each delayed."""
    frequencies, trace = np.fft.rfftfreq(LAYOUT.trace, 1 / LAYOUT.rate_hz), 0
    for phase, (due_s, delay_s) in enumerate([(0, p_delay_s), (5, s_delay_s)]):
        lapse_s = (np.arange(LAYOUT.trace) - LAYOUT.slack) / LAYOUT.rate_hz - due_s
        white = np.random.default_rng([seed, phase]).standard_normal(LAYOUT.trace)
        wave = (1 + phase) * white * (lapse_s >= 0) * np.exp(-np.abs(lapse_s) / 1.5)
        spectrum = np.fft.rfft(band_pass(wave, LAYOUT.rate_hz, LAYOUT.band_hz))
        trace += np.fft.irfft(spectrum * np.exp(-2j * np.pi * frequencies * delay_s), LAYOUT.trace)
    return trace


def windows_of(traces, valid=None):
    traces, count = np.array(traces), len(traces)
    valid = np.ones(traces.shape, bool) if valid is None else valid
    return prepare(LAYOUT, np.arange(count), np.zeros(count), np.full(count, 5.0), traces, valid)


@given(
    st.integers(0, 999), st.integers(-1000, 1000), st.floats(0, 1), st.sampled_from([1e-20, 1e9])
)
def test_correlation_is_that_of_a_plain_loop_over_fine_lags(seed, shift, noise, scale):
    one = fine_noise(seed)
    two = np.roll(one, shift) + noise * fine_noise(seed + 1)
    windows = windows_of([one[::FINE], scale * two[::FINE]])
    start = windows.first[0]
    window = one[::FINE][start : start + LAYOUT.window]
    lags = np.arange(FINE, (2 * LAYOUT.slack - 1) * FINE)
    moved = np.lib.stride_tricks.sliding_window_view(two, FINE * LAYOUT.window)[lags, ::FINE]
    curve = moved @ window / np.linalg.norm(moved, axis=1) / np.linalg.norm(window)
    found, lag = correlate(LAYOUT, windows, windows, FIRST, SECOND)
    if curve.max() > 0.5:
        assert lag[0] == pytest.approx(lags[curve.argmax()] / FINE, abs=0.06)
    assert found[0] == pytest.approx(curve.max(), abs=0.003)


def test_coherence_of_a_signal_in_noise_follows_the_closed_form():
    signal, noise = np.random.default_rng(0).standard_normal((2, 200, LAYOUT.window))
    assert coherence(LAYOUT, signal, -3 * signal) == pytest.approx(1, abs=1e-5)
    assert coherence(LAYOUT, signal, signal + noise / 3).mean() == pytest.approx(
        0.9**0.5, abs=0.003
    )
    assert coherence(LAYOUT, signal, noise).max() < 0.4


def test_a_shared_hum_correlates_but_is_not_coherent():
    hum = 20 * np.sin(2 * np.pi * 3 * np.arange(LAYOUT.trace) / LAYOUT.rate_hz)
    windows = windows_of([hum + fine_noise(seed)[::FINE] for seed in range(2)])
    (found,) = measure(LAYOUT, windows, windows, FIRST, SECOND, 0.95)
    assert found["coherence"] < 0.8


@pytest.mark.parametrize("errors_s", [(0, 0.1), (2, -2), (-2, 2), (3.9, -3.9), (-3.9, 3.9)])
def test_timing_errors_cost_no_correlation(errors_s):
    windows = windows_of([quake(1, error_s, error_s) for error_s in errors_s])
    (found,) = measure(LAYOUT, windows, windows, FIRST, SECOND, 0.995)
    assert found["coherence"] > 0.99
    assert found["phase_lag_s"] == pytest.approx([errors_s[0] - errors_s[1]] * 2, abs=0.001)


def test_p_and_s_have_differential_times_of_their_own():
    windows = windows_of([quake(2), quake(2, 0.1, 0.17)])
    (found,) = measure(LAYOUT, windows, windows, FIRST, SECOND, 0.5)
    assert found["phase_lag_s"] == pytest.approx([-0.1, -0.17], abs=0.002)


def test_flat_and_broken_windows_are_left_out_and_a_spike_links_nothing():
    spiked = quake(4)
    spiked[-3] = 1e7
    valid = np.ones((4, LAYOUT.trace), bool)
    valid[2, 300:500] = False
    windows = windows_of([quake(3), np.zeros(LAYOUT.trace), quake(3), spiked], valid)
    assert windows.event.tolist() == [0, 3]
    found, _ = correlate(LAYOUT, windows, windows, np.array([0, 1]), np.array([1, 0]))
    assert ((found >= 0) & (found < 0.7)).all()


@given(st.integers(0, 1000))
def test_neighbours_are_those_of_a_full_search_across_the_date_line(seed):
    random = np.random.default_rng(seed)
    events = pd.DataFrame(
        random.uniform([-1, 179, 0], [1, 181, 80], (40, 3)),
        columns=["latitude", "longitude", "depth_km"],
    )
    points = cartesian_km(events.assign(longitude=(events["longitude"] + 180) % 360 - 180))
    block = Block(0, np.arange(40) * 20 * 10**9, points, {})
    expected = np.nonzero(np.triu(cdist(cartesian_km(events), points) <= 100, 2))
    assert np.array_equal(neighbours(block, block, 100, 33), expected)


def compare_in_blocks(families, size, places, **changes):
    """Return the totals for events whose waveform at each site is `families[event, site]`."""
    comparer = Comparer(RepeatersSettings(**changes), [LAYOUT] * len(places), np.array(places))
    shapes = {family: quake(family) for family in np.unique(families)}
    blocks = []
    for first in range(0, len(families), size):
        part = families[first : first + size]
        sites = {site: windows_of([shapes[f] for f in own]) for site, own in enumerate(part.T)}
        times_ns = (first + np.arange(len(part))) * 10**12
        blocks.append(Block(first, times_ns, np.zeros((len(part), 3)), sites))
    totals = Totals(comparer)
    for later, two in enumerate(blocks):
        for one in blocks[: later + 1]:
            totals.add(later, comparer.compare(one, two))
    return totals


@pytest.mark.parametrize("size", [7, 40])
def test_sequences_are_scipys_single_linkage_however_few_pairs_are_stored(size):
    families = np.random.default_rng(5).integers(0, 9, (40, 3))
    unlinked = (families[:, None] == families).sum(axis=2) < 2
    labels = fcluster(linkage(squareform(unlinked.astype(float)), "single"), 0.5, "distance")
    clusters = [np.flatnonzero(labels == label).tolist() for label in np.unique(labels)]
    totals = compare_in_blocks(families, size, [0, 1, 2], pairs_per_event=1)
    assert totals.sequences() == sorted(rows for rows in clusters if len(rows) > 1)
    assert max(map(len, clusters)) > 2
    assert totals.counts[[0, 1, 3]].tolist() == [780, 2340, np.triu(~unlinked, 1).sum()]
    stored = pd.DataFrame({name: totals.measures()[name] for name in MEASURES.names[:2]})
    assert stored.groupby("event_2")["event_1"].nunique().max() == 1


def test_two_sensors_of_one_station_make_no_link():
    families = np.array([[0, 0, 1], [0, 0, 2]])
    assert compare_in_blocks(families, 2, [0, 1, 2]).sequences() == [[0, 1]]
    assert compare_in_blocks(families, 2, [0, 0, 1]).sequences() == []
