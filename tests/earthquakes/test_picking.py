import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mpiapp.earthquakes.magnitude import local_magnitude
from mpiapp.earthquakes.picker import Picker, aic_curve
from mpiapp.earthquakes.triggers import coincident, sta_lta_onsets
from mpiapp.signal.filters import band_pass

TIME_S = np.arange(1000) / 100
EVERYWHERE = np.ones(TIME_S.size, bool)


def filtered(samples):
    return band_pass(samples, 100, (2, 15), zero_phase=False)


@given(st.integers(0, 1000), st.integers(1, 2), st.integers(3, 30))
def test_first_trigger_is_where_a_plain_loop_puts_it(seed, components, short):
    traces = np.random.default_rng(seed).standard_normal((components, 1000)).astype(np.float32)
    traces[:, 700:] *= 6
    size = np.linalg.norm(traces.astype(float), axis=0)
    expected = next(
        end - 1
        for end in range(short + 150, 1000)
        if size[end - short : end].mean() >= 2 * size[: end - short][-300:].mean()
    )
    assert sta_lta_onsets(traces, EVERYWHERE, short, 300, 2.0)[0] == expected


def test_s_triggers_in_the_coda_of_p_and_the_end_of_a_gap_does_not():
    level = np.ones((1, 4000), np.float32)
    level[0, 500:1500] = 0
    level[0, 3000:] += 10 * np.exp(-np.arange(1000) / 400)
    level[0, 3200:] += 50 * np.exp(-np.arange(800) / 400)
    onsets = sta_lta_onsets(level, level[0] > 0, 30, 1000, 2.0)
    assert onsets == pytest.approx([3000, 3200], abs=10)


def test_coincidence_counts_stations_rather_than_triggers():
    times_s = np.array([0, 0.5, 1, 1.5, 20, 21, 22, 40])
    sites = np.array([0, 0, 1, 1, 0, 1, 2, 2])
    found = coincident(times_s, sites, np.full((3, 3), 3.0), 3)
    assert times_s[found].tolist() == [20, 21, 22]


@given(st.integers(0, 1000), st.integers(0, 4), st.integers(15, 100))
def test_aic_is_that_of_two_least_squares_fits(seed, order, change):
    trace = np.random.default_rng(seed).standard_normal(120).cumsum()

    def misfit(rows):
        lagged = np.array([trace[row - order : row + 1] for row in rows])
        whitening = np.diag(0.1 * np.linalg.norm(lagged, axis=0))
        system = np.vstack([lagged, whitening])
        past, present = system[:, :-1], system[:, -1]
        residuals = present - past @ np.linalg.lstsq(past, present, rcond=None)[0]
        return len(rows) * np.log(residuals @ residuals / len(rows))

    expected = misfit(range(order, change)) + misfit(range(change, 120))
    assert aic_curve(trace[None], order)[change] == pytest.approx(expected, abs=1e-6)


def test_a_change_of_spectrum_alone_is_found():
    noise = np.random.default_rng(0).standard_normal(1000)
    slow, fast = band_pass(noise, 100, (2, 5)), band_pass(noise, 100, (10, 20))
    trace = np.where(TIME_S < 6, slow / slow.std(), fast / fast.std())
    assert aic_curve(trace[None], 4).argmin() == pytest.approx(600, abs=3)


@pytest.mark.parametrize(("snr", "within_s"), [(3, 0.03), (10, 0.02), (300, 0.02)])
def test_picks_are_close_and_their_uncertainty_is_of_the_right_size(snr, within_s):
    random, errors_s, stated_s = np.random.default_rng(snr), [], []
    for onset_s in random.uniform(4.7, 5.3, 60):
        lapse_s = np.maximum(TIME_S - onset_s, 0)
        wave = filtered(random.standard_normal(1000) * (lapse_s > 0) * np.exp(-lapse_s))
        noise = filtered(random.standard_normal(1000))
        trace = noise / noise.std() + snr * wave / wave[lapse_s > 0][:36].std()
        pick = Picker(100, (2, 15), 4).pick(trace[None], EVERYWHERE, 4.2, 5.8)
        errors_s.append(pick.time_s - onset_s)
        stated_s.append(pick.uncertainty_s)
    assert np.median(np.abs(errors_s)) < within_s
    # The median of |error| / sigma is 0.67 for Gaussian errors.
    assert 0.3 < np.median(np.abs(errors_s) / stated_s) < 1.6


def test_noise_and_gaps_give_no_pick():
    picker, random = Picker(100, (2, 15), 4), np.random.default_rng(0)
    traces = [filtered(random.standard_normal(1000))[None] for _ in range(100)]
    picks = [picker.pick(trace, EVERYWHERE, 4.5, 5.5) for trace in traces]
    assert sum(pick.snr >= 2 for pick in picks if pick) <= 4
    assert picker.pick(traces[0] * (TIME_S > 5), TIME_S > 5, 4.5, 5.5) is None


def test_a_millimetre_at_100_km_is_magnitude_3():
    ground_m, angular_hz = 1e-3 / 2080, 2 * np.pi * 10
    velocity = ground_m * angular_hz * np.cos(angular_hz * TIME_S) * np.hanning(1000)
    assert local_magnitude(velocity[None], 100, 100) == pytest.approx(3, abs=0.03)
