"""One crust in the layouts of other programs."""

import numpy as np
import pytest

from mpiapp import InputError
from mpiapp.io.velocity import read_velocity_model

DEPTHS_KM = [0.1, 4.9, 5.1, 34.9, 35.1, 200]
VP, VS = np.repeat([5.0, 6.4, 8.1], 2), np.repeat([2.9, 3.7, 4.6], 2)


def model96(*rows):
    head = ["MODEL.01", "A crust", "ISOTROPIC", "KGS", "FLAT EARTH", "1-D", "CONSTANT VELOCITY"]
    names = "H(KM) VP(KM/S) VS(KM/S) RHO(GM/CC) QP QS ETAP ETAS FREFP FREFS"
    lines = [f"LINE{number:02d}" for number in range(8, 12)]
    return "\n".join([*head, *lines, names, *(f"{row} 0 0 1 1" for row in rows)])


def layers96(q):
    return [f"5 5.0 2.9 2.5 {q}", f"30 6.4 3.7 2.8 {q}", f"0 8.1 4.6 3.3 {q}"]


VELEST = (
    " A crust\n 3  vel,depth,vdamp,phase (f5.2,5x,f7.2,2x,f7.3,3x,a1)\n"
    " 5.00  -3.00  1.000  P-VELOCITY MODEL\n 6.40   5.00  1.000\n 8.10  35.00  1.000\n 3\n"
    " 2.90  -3.00  1.000  S-VELOCITY MODEL\n 3.70   5.00  1.000\n 4.60  35.00  1.000\n"
)
NONLINLOC = "LAYER 0 5.0 0 2.9 0 2.5 0\nLAYER 5 6.4 0 3.7 0 2.8 0\nLAYER 35 8.1 0 4.6 0 3.3 0\n"
MODELS = {
    "clean": ("top_km,vp_km_s,vs_km_s\n0,5.0,2.9\n5,6.4,3.7\n35,8.1,4.6", ""),
    "bare": ("0 5.0 2.9\n5 5.0 2.9\n5 6.4 3.7\n35 6.4 3.7\n35 8.1 4.6", ""),
    "units below": ("top,vp,vs\nm,m/s,m/s\n0,5000,2900\n5000,6400,3700\n35000,8100,4600", ""),
    "model96": (model96(*layers96("600 300")), ""),
    "model96, 1/Q": (model96(*layers96("0.001666667 0.003333333")), "taken as 1/Q"),
    "model96, no Q": (model96(*layers96("0 0")), "not used"),
    "model96, above the datum": (model96("-2 4 2.3 2.2 600 300", *layers96("600 300")), ""),
    "thickness, to 999": ("5 5.0 2.9\n30 6.4 3.7\n999 8.1 4.6", "taken as thicknesses"),
    "thickness, to 0": ("5 5.0 2.9\n30 6.4 3.7\n0 8.1 4.6", "taken as thicknesses"),
    "thickness, falling": ("5 5.0 2.9\n30 6.4 3.7\n10 8.1 4.6", "taken as thicknesses"),
    "ratio, named": ("top,vp,vp/vs\n0,5.0,1.724138\n5,6.4,1.72973\n35,8.1,1.76087", ""),
    "ratio, bare": ("5 5.0 1.724138\n30 6.4 1.72973\n0 8.1 1.76087", "taken as vp/vs"),
    "NonLinLoc": ("# LAYER depth Vp_top Vp_grad Vs_top Vs_grad\n" + NONLINLOC, ""),
    "NonLinLoc, a control file": ("CONTROL 1 54321\nVGTYPE P\n" + NONLINLOC + "GTMODE GRID3D", ""),
    "VELEST": (VELEST, ""),
    "VELEST, more S layers": (
        VELEST.replace("\n 3\n", "\n 4\n").replace(" 4.60 ", " 3.70  20.00  1.000\n 4.60 "),
        "",
    ),
}


def read(tmp_path, text):
    (tmp_path / "crust.mod").write_text(text)
    return read_velocity_model(tmp_path / "crust.mod")


@pytest.mark.parametrize("name", MODELS)
def test_each_layout_gives_the_clean_layers_and_a_guess_is_reported(tmp_path, caplog, name):
    text, note = MODELS[name]
    model = read(tmp_path, text)
    np.testing.assert_allclose(model.speed_km_s("P", DEPTHS_KM), VP, rtol=1e-5)
    np.testing.assert_allclose(model.speed_km_s("S", DEPTHS_KM), VS, rtol=1e-5)
    assert note in caplog.text if note else not caplog.text


@pytest.mark.parametrize("q", ["600 300", "0.001666667 0.003333333", "600 0.003333333"])
def test_q_up_to_one_is_its_inverse(tmp_path, q):
    model = read(tmp_path, model96(*layers96(q)))
    np.testing.assert_allclose([model.qp, model.qs], np.outer([600, 300], np.ones(5)), rtol=1e-5)


def test_negative_thicknesses_lie_above_the_datum(tmp_path):
    above = "-1 3 1.7 2.0 600 300", "-2 4 2.3 2.2 600 300"
    model = read(tmp_path, model96(*above, *layers96("600 300")))
    assert model.speed_km_s("P", [-2.1, -1.9, -0.1, 0.1]).tolist() == [3, 4, 4, 5]


def test_gradients_of_nonlinloc_are_followed(tmp_path):
    model = read(tmp_path, NONLINLOC.replace("6.4 0 3.7 0", "6.4 0.02 3.7 0.01"))
    assert [model.speed_km_s(phase, 25) for phase in "PS"] == pytest.approx([6.8, 3.9])


def test_a_ratio_beside_depths_is_no_speed_but_slow_sediment_is(tmp_path):
    assert read(tmp_path, "0 5.1 1.7\n5 6.3 1.8").vs_km_s == pytest.approx([3, 3.5])
    assert read(tmp_path, "0 3.0 1.7\n5 3.6 1.9").vs_km_s == pytest.approx([1.7, 1.9])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (VELEST.split("\n 3\n")[0], "no S velocities"),
        (model96(*layers96("600 300")).replace("\n30 ", "\n-30 "), "line 14: a thickness is neg"),
        (model96(*layers96("-600 300")), "qp is negative"),
        ("depth,vp\n0,5\n5,6", "no column named vs or vp_vs"),
    ],
)
def test_what_cannot_be_a_model_is_refused(tmp_path, text, cause):
    with pytest.raises(InputError, match=rf"crust\.mod.*{cause}"):
        read(tmp_path, text)
