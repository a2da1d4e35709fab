import numpy as np
import pytest

from mpiapp.earth import mechanism as m

PLANES = np.random.default_rng(1).uniform([0, 0, -180], [360, 90, 180], (50, 3))
EDGES = [(30, 0, 90), (30, 90, 0), (0, 89.99, 180), (200, 90, -90)]


def test_a_thrust_that_strikes_north_shortens_east_to_west():
    np.testing.assert_allclose(m.double_couple(0, 45, 90, 2), [2, 0, -2, 0, 0, 0], atol=1e-12)
    assert m.slip_azimuth_deg(0, 45, 90) == pytest.approx(270)


def test_both_nodal_planes_give_the_tensor_back():
    for plane in [*PLANES, *EDGES]:
        tensor = m.double_couple(*plane, 3e12)
        assert m.scalar_moment(tensor) == pytest.approx(3e12)
        assert m.double_couple_share(tensor) == pytest.approx(1)
        for found in m.nodal_planes(tensor):
            np.testing.assert_allclose(m.double_couple(*found, 3e12), tensor, atol=1e4)


def test_planes_match_obspy():
    from obspy.imaging.beachball import MomentTensor, mt2plane

    for tensor in np.random.default_rng(2).normal(size=(20, 6)):
        theirs = mt2plane(MomentTensor(tensor, 0))
        expected = m.double_couple(theirs.strike, theirs.dip, theirs.rake)
        np.testing.assert_allclose(m.double_couple(*m.nodal_planes(tensor)[0]), expected, atol=1e-6)


def test_the_rake_towards_an_azimuth_slips_that_way():
    strike, dip, rake = PLANES.T
    azimuth = m.slip_azimuth_deg(strike, dip, rake)
    np.testing.assert_allclose(m.rake_towards(strike, dip, azimuth), rake, atol=1e-8)


def test_the_kagan_angle_is_the_turn_between_mechanisms():
    strike, dip, rake = PLANES.T
    tensors = m.double_couple(strike, dip, rake)
    for turned in ((strike + 25, dip, rake), (strike, dip, rake - 25)):
        np.testing.assert_allclose(m.kagan_angle_deg(tensors, m.double_couple(*turned)), 25)
    np.testing.assert_allclose(m.kagan_angle_deg(tensors, -tensors), 90)


def test_magnitude_and_moment():
    assert m.moment_from_magnitude(6) == pytest.approx(1.259e18, rel=1e-3)
    assert m.magnitude_from_moment(1.259e18) == pytest.approx(6, abs=1e-3)
