import tempfile

import numpy as np
import pytest

from mpiapp.base.errors import InputError
from mpiapp.earth.greens import Sampling, compute_greens
from mpiapp.earth.layers import Layers
from mpiapp.earth.mechanism import double_couple
from mpiapp.earth.velocity import VelocityModel
from mpiapp.parallel.ranks import Ranks
from mpiapp.signal.filters import band_pass
from mpiapp.workflow import shared_greens as sharing
from mpiapp.workflow.job import Job
from tests.source import far_field

HALF_SPACE = Layers.from_model(VelocityModel.uniform(6.2, 3.55, 2.8), surface_km=-1)
DISTANCES_KM = np.array([15.0, 0.0, 8.0, 70.0])


@pytest.fixture(scope="module")
def elastic():
    return compute_greens(HALF_SPACE.elastic(), 39, DISTANCES_KM, Sampling(20, 280, 2, True))


@pytest.mark.parametrize("plane", [(292, 10, 92), (40, 70, -20), (170, 45, -120)])
def test_a_half_space_gives_the_closed_form_far_field_at_1_to_8_hz(elastic, plane):
    azimuths = np.array([20.0, 135.0, 250.0, 310.0])
    frequencies = np.fft.rfftfreq(280, 1 / 20)
    band = (frequencies >= 1) & (frequencies <= 8)
    ours = np.fft.rfft(elastic.zne(double_couple(*plane), azimuths))[..., band] / 20
    for path, spectrum in enumerate(ours):
        where = 40, DISTANCES_KM[path], azimuths[path]
        exact = far_field.velocity_spectrum(plane, *where, frequencies[band], elastic.start_s[path])
        ratio = np.linalg.norm(spectrum) / np.linalg.norm(exact)
        correlation = np.vdot(exact, spectrum).real / np.linalg.norm(exact) ** 2 / ratio
        print(f"{plane} at {where[1]} km: correlation {correlation:.4f}, amplitude {ratio:.4f}")
        # Beyond the critical distance the closed form lacks the P wave along the surface.
        assert correlation > (0.99 if where[1] > 28 else 0.999)
        assert ratio == pytest.approx(1, abs=0.02)


def test_a_trace_does_not_depend_on_its_window_or_its_neighbours():
    alone = compute_greens(HALF_SPACE, 30, [50], Sampling(0.5, 100, 40))
    among = compute_greens(HALF_SPACE, 30, [50, 300], Sampling(0.5, 200, 40))[:1]
    assert alone.start_s == among.start_s == -40
    short, long = (band_pass(g.traces[..., :100], 0.5, (0.02, 0.05)) for g in (alone, among))
    assert np.abs(short - long).max() < 0.02 * np.abs(long).max()


def test_each_depth_and_distance_is_computed_once_and_leaves_nothing(tmp_path, monkeypatch, capfd):
    computed = []

    def counting(layers, depth_km, distances_km, sampling):
        computed.extend((depth_km, km) for km in distances_km)
        return compute_greens(layers, depth_km, distances_km, sampling)

    (tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "scratch"))
    monkeypatch.setattr(sharing, "compute_greens", counting)
    request = HALF_SPACE, [30, 20, 30, 30], [90, 90, 9, 90], Sampling(0.5, 32)
    first, again = (sharing.shared_greens(Job(Ranks(), tmp_path), *request) for _ in range(2))
    assert computed == [(20, 90), (30, 9), (30, 90)]
    np.testing.assert_array_equal(first.traces, again.traces)
    direct = compute_greens(HALF_SPACE, 30, [90, 9, 90], request[-1])
    np.testing.assert_array_equal(first.traces[[0, 2, 3]], direct.traces)
    assert not list((tmp_path / "scratch").iterdir())
    assert capfd.readouterr().out == ""


def test_a_source_in_the_air_is_refused():
    with pytest.raises(InputError, match="depth is positive down"):
        compute_greens(HALF_SPACE, -40, [10], Sampling(1, 16))


def test_layers_keep_steps_and_the_travel_time_through_a_gradient():
    depths, vp = np.array([0.0, 10, 30, 30, 2000]), np.array([4.0, 6, 6, 8, 8])
    layers = Layers.from_model(VelocityModel(depths, vp, vp / 1.75, np.full(5, 2.8)))
    assert list(layers.top_km[-2:]) == [10, 30]
    assert list(layers.at(layers.vp_km_s, [29.9, 30, 500])) == [6, 8, 8]
    exact_s = 10 / 2 * np.log(6 / 4) + 20 / 6
    assert np.sum(np.diff(layers.top_km) / layers.vp_km_s[:-1]) == pytest.approx(exact_s, 1e-4)
