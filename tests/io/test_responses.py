"""Responses that cannot be right. Each spoiled record is held against its clean twin."""

import numpy as np
import pytest
from obspy.core import inventory

from tests.io.base_input import (
    GAIN,
    NORMALIZATION,
    POLES,
    RATE_HZ,
    SITES,
    TEMPLATES,
    BaseInput,
    response,
    sensitivity,
)

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    network, record, said = BaseInput(tmp_path_factory.mktemp("clean"), length_s=150).read()
    assert (network.unit, said) == ("m/s", "")
    assert 1.5e-6 < np.abs(record.data).max() < 2000 / GAIN * 1.2
    return record.data


@pytest.fixture
def base(tmp_path):
    return BaseInput(tmp_path, length_s=150)


def assert_like(data, clean, share=0.01):
    np.testing.assert_allclose(data, clean, atol=share * np.abs(clean).max())


def with_filter(coefficients):
    whole = response()
    whole.response_stages.append(
        inventory.FIRResponseStage(
            3, 1, 1, "COUNTS", "COUNTS", coefficients=coefficients, symmetry="ODD",
            decimation_input_sample_rate=RATE_HZ, decimation_factor=1, decimation_offset=0,
            decimation_delay=0, decimation_correction=0,
        )
    )  # fmt: skip
    return whole


@pytest.mark.parametrize(
    ("spoiled", "finding"),
    [
        (response(normalization=1), "1.69e-08 times the stated sensitivity"),
        (response(normalization=NORMALIZATION * (2 * np.pi) ** 3), "248 times the stated"),
        (response(normalization=NORMALIZATION / 2), "0.5 times the stated"),
    ],
)
def test_a_wrong_normalization_is_named_and_set_right(base, clean, spoiled, finding):
    base.responses = dict.fromkeys(["S1", "S2", "S3"], spoiled)
    _, record, said = base.read()
    assert_like(record.data, clean)
    assert finding in said and "XX.S3..HHE" in said and "S4" not in said


@pytest.mark.parametrize(
    ("spoiled", "finding"),
    [
        (sensitivity(0), "only a sensitivity of 0"),
        (response(normalization=0), "normalization factor of 0"),
        (response(volts=0), "a gain or a normalization factor of 0"),
        (response(volts=1.5), "0.001 times the stated sensitivity"),
        (response(stated=GAIN * 32), "0.0312 times the stated sensitivity"),
        (response(unit="PA"), "to PA, not ground motion"),
        (sensitivity(1), "above Peterson's high noise model"),
        (response(volts=1.5, stated=GAIN / 1000), "above the other stations"),
        (response(unit="NM/S"), "below Peterson's low noise model"),
    ],
)
def test_a_response_that_cannot_be_right_is_named_and_not_used(base, clean, spoiled, finding):
    base.responses = {"S1": spoiled}
    network, record, said = base.read()
    assert not record.valid[0].any()
    assert_like(record.data[1:], clean[1:], 1e-6)
    assert any(finding in text and "XX.S1..HHZ" in text for text in network.problems)
    assert "S2" not in said


def test_with_no_response_to_trust_amplitudes_stay_in_counts(base):
    base.responses = dict.fromkeys(SITES, sensitivity(1))
    network, _, said = base.read()
    assert network.unit == "counts" and "give no magnitude" in said


@pytest.mark.parametrize(
    "spelled",
    [
        response(unit="m/s"),
        response(unit="M/SEC"),
        response(volts=15, stated=GAIN / 100, unit="CM/S"),
        response(volts=1.5e-6, stated=GAIN / 1e9, unit="nm/sec"),
        response(volts=1.5e-3, stated=GAIN / 1e6, unit="UM/S"),
        with_filter([0.0, 1.0]),
    ],
)
def test_other_spellings_of_a_sound_response_change_nothing(base, clean, spelled):
    base.responses = {"S1": spelled}
    _, record, said = base.read()
    assert_like(record.data, clean)
    assert not said


@pytest.mark.parametrize("has_stages", [False, True])
@pytest.mark.parametrize(
    ("unit", "in_si"),
    [("M/S2", 1), ("m/s^2", 1), ("CM/SEC**2", 100), ("CM/S/S", 100), ("NM/S/S", 1e9),
     ("gal", 100), ("g", 1 / 9.80665), ("m s-2", 1)],
)  # fmt: skip
def test_units_of_acceleration(unit, in_si, has_stages):
    from mpiapp.io.responses import Epoch

    given = sensitivity(4e5 / in_si, unit)
    if has_stages:
        given.response_stages = [
            inventory.PolesZerosResponseStage(
                1, 4e5 / in_si, 1, unit, "COUNTS", "LAPLACE (RADIANS/SECOND)", 1, [], []
            )
        ]
    hertz = np.array([1.0, 3.0])
    np.testing.assert_allclose(Epoch().with_response(given).gain(hertz), 4e5 * 2j * np.pi * hertz)


@pytest.mark.parametrize(("listed", "recorded"), [("", "00"), ("00", ""), ("10", "00")])
def test_the_channels_that_give_the_position_give_the_response(base, clean, listed, recorded):
    base.listed_location = listed
    for trace in base.stream:
        trace.stats.location = recorded
    _, record, said = base.read()
    assert_like(record.data, clean, 1e-6)
    assert f"XX.S1.{recorded}.HHZ as XX.S1.{listed}.HHZ" in said


def test_responses_of_other_channels_go_unused_and_both_sets_are_listed(base):
    for trace in base.stream:
        trace.stats.channel = "E" + trace.stats.channel[1:]
    network, _, said = base.read()
    assert network.unit == "counts"
    assert all(text in said for text in ("go unused", "XX.S1..EHE", "XX.S1..HH"))


def resp(station, channel):
    def roots(field, values):
        return [f"B053{field} {n} {z.real} {z.imag} 0 0" for n, z in enumerate(values)]

    def gain(stage):
        return [
            f"B058F03 Stage sequence number: {stage}", f"B058F04 Sensitivity: {GAIN}",
            "B058F05 Frequency of sensitivity: 1.0", "B058F06 Number of calibrations: 0", "#",
        ]  # fmt: skip

    return [
        f"B050F03 Station: {station}", "B050F16 Network: XX", "B052F03 Location: ??",
        f"B052F04 Channel: {channel}", "B052F22 Start date: 2010,001,00:00:00",
        "B052F23 End date: No Ending Time", "#", "B053F03 Transfer function type: A",
        "B053F04 Stage sequence number: 1", "B053F05 Response in units lookup: M/S - Velocity",
        "B053F06 Response out units lookup: COUNTS - Counts",
        f"B053F07 A0 normalization factor: {NORMALIZATION}", "B053F08 Normalization frequency: 1",
        "B053F09 Number of zeroes: 2", "B053F14 Number of poles: 5",
        *roots("F10-13", [0j, 0j]), *roots("F15-18", POLES), "#", *gain(1), *gain(0),
    ]  # fmt: skip


def poles_and_zeros(station=None, channel=None, dips=(0, 90)):
    """For displacement, with its zeros at the origin left unlisted."""
    header = [
        "* NETWORK (KNETWK): XX", f"* STATION (KSTNM): {station}", "* LOCATION (KHOLE):",
        f"* CHANNEL (KCMPNM): {channel}", f"* DIP : {dips[channel != 'HHZ']}",
        f"* AZIMUTH : {90 * (channel == 'HHE')}", "* INPUT UNIT : M",
        f"* SENSITIVITY : {GAIN} (M/S)",
    ]  # fmt: skip
    poles = [f"{pole.real} {pole.imag}" for pole in POLES]
    numbers = ["ZEROS 3", "POLES 5", *poles, f"CONSTANT {GAIN * NORMALIZATION:e}"]
    return header + numbers if station else numbers


SIDE_FILES = {
    "RESP": lambda s, c: (f"RESP.XX.{s}..{c}", resp(s, c)),
    "RESP, all in one": lambda s, c: ("all.resp", resp(s, c)),
    "SACPZ": lambda s, c: (f"{s}{c}.pz", poles_and_zeros(s, c)),
    "SACPZ, dips of SEED": lambda s, c: ("all.pz", poles_and_zeros(s, c, (-90, 0))),
    "SACPZ, named by the file": lambda s, c: (f"SAC_PZs_XX_{s}_{c}__2010.001", poles_and_zeros()),
}


@pytest.mark.parametrize("kind", SIDE_FILES)
def test_a_table_takes_its_responses_from_the_files_beside_it(base, clean, kind):
    base.write()
    (folder := base.folder / "meta").mkdir()
    (base.folder / "stations.csv").rename(folder / "stations.csv")
    for trace in base.stream:
        name, lines = SIDE_FILES[kind](trace.stats.station, trace.stats.channel)
        with (folder / name).open("a") as file:
            file.write("\n".join(lines) + "\n")
    _, record, said = base.read("meta")
    assert_like(record.data, clean)
    assert not said


@pytest.mark.validation
@pytest.mark.parametrize("fault", ["none", "normalization", "location", "zero"])
def test_magnitudes_and_amplitudes_are_those_of_the_clean_record(tmp_path, fault):
    base = BaseInput(tmp_path, listed_location="00" * (fault == "location"))
    base.responses = {
        "normalization": dict.fromkeys(["S1", "S2", "S3"], response(normalization=1)),
        "zero": {"S1": sensitivity(0)},
    }.get(fault, {})
    events = base.run("[earthquakes]").catalogs["earthquakes"].query("status == 'kept'")
    found = base.run(TEMPLATES).catalogs["lfe_detections"]
    print(f"{fault}: ML {events['magnitude'].median():.2f}, {found['amplitude'].median():.2g} m/s")
    assert len(events) == len(found) == 14
    assert events["magnitude"].between(1.2, 1.8).all()
    assert found["amplitude"].between(1.5e-6, 3.5e-6).all()
