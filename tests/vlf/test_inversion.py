"""The inversion, on arrays."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mpiapp.earth import mechanism
from mpiapp.earth.greens import compute_greens
from mpiapp.earth.layers import Layers
from mpiapp.signal.filters import band_pass
from mpiapp.synthetic.scene import MODEL
from mpiapp.vlf import synthetics, tensors
from mpiapp.vlf.inversion import Inversion
from mpiapp.vlf.settings import VlfSettings
from mpiapp.vlf.weights import Layout, noise_weights
from tests.vlf import archive

LAYOUT = Layout(1.0, (0.02, 0.05), 400.0, 100.0)
DEPTHS_KM = (30.0, 40.0, 50.0)
LINE = archive.STATIONS.assign(longitude=-99.5)


@pytest.fixture(scope="module")
def library():
    layers = Layers.from_model(MODEL, archive.STATIONS["depth_km"].mean())
    lattice_km = synthetics.distance_lattice(LAYOUT, 125)
    parts = [compute_greens(layers, z, lattice_km, synthetics.sampling(LAYOUT)) for z in DEPTHS_KM]
    greens = type(parts[0])(parts[0].rate_hz, None, np.concatenate([p.traces for p in parts]))
    return synthetics.Synthetics.from_greens(greens, DEPTHS_KM, lattice_km, LAYOUT, 30, "triangle")


def filtered(ground):
    return band_pass(ground, 1.0, LAYOUT.band_hz)[..., 1000 + LAYOUT.start : 1000 + LAYOUT.stop]


def signal_of(magnitude, stations=archive.STATIONS):
    ground = np.zeros((len(stations), 3, 1700))
    archive.add(ground, archive.sources([1000], magnitude=magnitude), stations)
    return filtered(ground)


def noise_of(seed):
    return filtered(archive.noise(np.random.default_rng(seed), 1700))


@pytest.fixture(scope="module")
def signal():
    return signal_of(3.0)


def invert(library, records, stations=archive.STATIONS, is_stack=True, **settings):
    source = tensors.Source(18.2, -99.6, DEPTHS_KM, is_stack)
    settings = VlfSettings(**{"bootstraps": 100, "durations_s": (8, 12, 16, 20, 24), **settings})
    return tensors.invert(records, source, stations, library, settings, np.random.default_rng(0))


def kagan_deg(solution):
    return mechanism.kagan_angle_deg(archive.TENSOR, [solution[n] for n in mechanism.ELEMENTS])


@given(st.integers(0, 10_000), st.integers(0, 3))
def test_the_fit_is_the_least_squares_solution_at_the_best_delay(seed, max_delay):
    random = np.random.default_rng(seed)
    greens, records = random.normal(size=(4, 5, 30)), random.normal(size=(4, 20))
    weights = random.uniform(0.1, 2, (4, 20)) * (random.random((4, 20)) > 0.2)
    problem = Inversion(records, weights, np.arange(4), 5, max_delay, 0)
    fit = problem.fit(greens)
    data, trials = (weights * records).ravel(), []
    for delay in range(-max_delay, max_delay + 1):
        design = np.moveaxis(greens[..., 5 - delay : 25 - delay], 1, 2) * weights[..., None]
        m, misfit, *_ = np.linalg.lstsq(design.reshape(-1, 5), data)
        trials.append((100 * (1 - misfit[0] / (data @ data)), delay, m))
    reduction, delay, m = max(trials)
    assert (problem.variance_reduction(fit), fit.delay) == (pytest.approx(reduction), delay)
    assert fit.coefficients == pytest.approx(m, abs=1e-6)


@pytest.mark.parametrize(
    ("shape", "variance"),
    [("boxcar", 1 / 12), ("triangle", 1 / 24), ("hann", 1 / 12 - 0.5 / np.pi**2)],
)
def test_pulses_have_unit_area_and_the_width_of_their_shape(shape, variance):
    taps = synthetics.pulse_taps(shape, 17.3, 10.0)
    times_s = (np.arange(taps.size) - taps.size // 2) / 10
    assert [taps.sum(), taps @ times_s] == pytest.approx([1, 0], abs=1e-12)
    assert taps @ times_s**2 == pytest.approx(variance * 17.3**2, rel=1e-3)
    assert synthetics.pulse_taps(shape, 0, 1.0).tolist() == [1]


def test_weights_are_inverse_noise_and_a_dead_component_rejects_no_other():
    noise = np.array([[1, 5, 9.9], [2, 10.1, 4], [1e-4, np.nan, 8]])
    expected = [[1, 1 / 5, 1 / 9.9], [1 / 2, 0, 1 / 4], [0, 0, 1 / 8]]
    assert noise_weights(noise, 10) == pytest.approx(np.array(expected))


@pytest.mark.parametrize("scale", [1e-12, 1, 1e9])
def test_a_clear_source_is_recovered_whole_at_any_scale(library, signal, scale):
    found = invert(library, (signal + 0.01 * noise_of(0)) * scale)
    assert [found[name] for name in ("depth_km", "duration_s", "delay_s")] == [40, 16, 0]
    assert found["variance_reduction"] > 99.8
    assert found["magnitude"] == pytest.approx(3 + np.log10(scale) / 1.5, abs=0.01)
    assert [found[name] for name in ("strike", "dip", "rake")] == pytest.approx(
        [292, 12, 90], abs=1.5
    )
    assert (found["status"], found["resolved"], found["warning"]) == ("kept", True, "")


def test_the_bootstrap_errors_cover_the_truth_about_as_often_as_they_claim(library, signal):
    stacks = [invert(library, signal * 10**-0.9 + noise_of(seed) / 200**0.5) for seed in range(40)]
    angles = np.array([kagan_deg(found) for found in stacks])
    larger = np.array([found["magnitude"] - 2.4 for found in stacks])
    turned = np.array([found["slip_azimuth_deg"] - 202 for found in stacks])
    covered = [
        np.mean(np.abs(errors) <= [found[name] for found in stacks])
        for name, errors in (
            ("mechanism_error_deg", angles),
            ("magnitude_error", larger),
            ("slip_error_deg", turned),
        )
    ]
    print(
        f"\nKagan angle: median {np.median(angles):.1f}, {np.sum(angles <= 15)} of 40 within 15; "
        f"worst Mw {np.abs(larger).max():.2f}; covered: {np.round(covered, 2)}"
    )
    assert all(0.5 <= share <= 0.86 for share in covered)
    assert np.mean(angles <= 15) >= 0.9


@pytest.mark.parametrize("is_stack", [True, False])
def test_noise_alone_is_never_kept_even_at_three_stations(library, is_stack):
    for seed in range(20):
        few = archive.STATIONS.iloc[:3]
        found = invert(library, noise_of(seed)[:3], few, is_stack, bootstraps=0)
        assert found["status"] == "no better than a fit to noise"


def test_a_line_of_stations_is_flagged(library):
    found = invert(library, signal_of(3.0, LINE) + 0.1 * noise_of(0), LINE)
    assert not found["resolved"]
    assert "on a line" in str(found["warning"])


def test_verticals_at_one_azimuth_leave_part_of_the_tensor_unseen(library):
    stations = archive.STATIONS.assign(longitude=-99.6)
    records = signal_of(3.0, stations) + 0.1 * noise_of(0)
    records[:, 1:] = np.nan
    found = invert(library, records, stations)
    assert "hardly see" in str(found["warning"])
    assert found["magnitude"] < 3.1


def test_an_event_survives_clock_errors_a_wrong_gain_and_no_noise_window(library, signal):
    late = np.array([2, -2, 0, 1, -1, 0, 2, -2, 0, 0])
    records = 5 * signal + 0.05 * noise_of(0)
    records = np.stack([np.roll(one, lag, axis=-1) for one, lag in zip(records, late, strict=True)])
    records[8] *= 1000
    records[9] /= 1000
    records[..., :400] = np.nan
    found = invert(library, records, is_stack=False)
    assert set(found["channel_site"]) == set(range(8))
    assert (found["channel_shift_s"] + found["delay_s"]).tolist() == late[
        found["channel_site"]
    ].tolist()
    assert found["variance_reduction"] > 99
    assert kagan_deg(found) < 2
    assert invert(library, records, is_stack=False, max_shift_s=0)["variance_reduction"] < 95
