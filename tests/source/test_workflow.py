"""The whole workflow on planted sources, with the default settings unless a test names others."""

import shutil

import numpy as np
import obspy
import pandas as pd
import pytest

from mpiapp import load_config, pipeline
from mpiapp.base.errors import InputError
from mpiapp.source import figures
from mpiapp.source.survey import Survey
from mpiapp.store.results import Run
from tests.launch import catalog_bytes, cli, run_stage
from tests.source import planted

MOMENTS_NM = 10 ** np.random.default_rng(1).uniform(11.28, 12.72, 60)
GROUPS = {
    "self-similar": (MOMENTS_NM, 3.46 * (MOMENTS_NM / 1e12) ** (-1 / 3)),
    "constant": (MOMENTS_NM, np.full(60, 3.0)),
    "steps": (np.full(20, 1e12), np.repeat([2.0, 3, 4, 5, 6], 4)),
    "outside": (np.array([1e13, 1e13, 1e12, 1e12]), np.array([0.5, 0.5, 15, 15])),
}
EVENTS = planted.schedule(*np.concatenate(list(GROUPS.values()), axis=1)).assign(
    group=np.repeat(list(GROUPS), [len(moments) for moments, _ in GROUPS.values()])
)
NO_BIAS_TEST = "source.bias_events=0"


@pytest.fixture(scope="module")
def config(tmp_path_factory):
    return planted.write_archive(tmp_path_factory.mktemp("source"), EVENTS, noise_m_s=5e-8)


def measure(config, detections, *overrides):
    """Run the stage alone. All runs share one folder, and so their Green's functions."""
    detections.to_csv(config.parent / "detections.csv", index=False)
    overrides = "source.low_cut_events=0", *overrides
    return run_stage(load_config(config, overrides), config.parent / "run")


def group(name):
    return EVENTS[EVENTS["group"] == name]


def with_truth(outcome):
    found = outcome.catalogs["source_parameters"].merge(EVENTS, on="time", suffixes=("", "_true"))
    return found.assign(error=found["magnitude"] - (np.log10(found["moment_nm_true"]) - 9.1) / 1.5)


@pytest.mark.parametrize(
    ("name", "exponent"),
    [("self-similar", 1 / 3), pytest.param("constant", 0, marks=pytest.mark.validation)],
)
def test_planted_magnitudes_corners_and_exponents_come_back(config, name, exponent):
    outcome = measure(config, group(name))
    found = with_truth(outcome)
    fits = outcome.catalogs["source_scaling"].set_index("estimator")
    biases = outcome.catalogs["source_bias"]
    ratios = found["corner_brune_hz"] / found["corner_hz"]
    plateau_error = np.log10(found["moment_plateau_nm"] / found["moment_nm_true"]) / 1.5
    print(f"\n{name}: {len(found)} events", fits["exponent"], biases.to_string(), sep="\n")
    ranges = {"Mw error": found["error"], "plateau": plateau_error, "Brune ratio": ratios}
    print(pd.DataFrame(ranges).agg(["min", "median", "max"]).round(3))
    assert len(found) >= 45
    assert found["error"].abs().max() < 0.1
    assert (ratios - 1).abs().max(skipna=False) < 0.15
    assert fits["exponent"]["brune"] == pytest.approx(exponent, abs=0.05)
    assert (fits["self_similar_probability"]["brune"] > 0.5) == (exponent > 0)
    # The bias test foresees what each estimator made of the independent sources. These lack the
    # head wave that moves the spectral maximum on weak channels, hence its wider margin.
    foreseen = biases[np.isclose(biases["planted_exponent"], exponent)].set_index("estimator")
    for estimator, margin in {"brune": 0.03, "mif": 0.03, "mvs": 0.1}.items():
        expected = pytest.approx(fits["exponent"][estimator], abs=margin)
        assert foreseen["exponent"][estimator] == expected
    assert any("mif turns a scaling exponent of 0.33" in note for note in outcome.notes)


def test_the_brune_fit_returns_corners_of_2_to_6_hz(config):
    found = with_truth(measure(config, group("steps"), NO_BIAS_TEST))
    medians = found.groupby("corner_hz")[[f"corner_{n}_hz" for n in ("mvs", "mif", "brune")]]
    print("\n", medians.median().round(2))
    assert set(found["corner_hz"]) == {2, 3, 4, 5, 6}
    np.testing.assert_allclose(found["corner_brune_hz"], found["corner_hz"], rtol=0.15)
    np.testing.assert_allclose(medians.median()["corner_mvs_hz"][[2, 3, 4]], [2, 3, 4], rtol=0.25)
    assert found["error"].abs().max() < 0.1
    radius_m = 0.21 * 3550 / found["corner_brune_hz"]
    np.testing.assert_allclose(found["stress_drop_pa"], 7 * found["moment_nm"] / 16 / radius_m**3)


def test_corners_outside_the_band_are_flagged_as_unresolved(config):
    outcome = measure(config, group("outside"), "source.min_channels=8")
    found = with_truth(outcome)
    sides = ["below", "below", "above", "above"]
    assert list(found["corner_status"]) == [f"unresolved: {side} the band" for side in sides]
    assert found[["corner_brune_hz", "stress_drop_pa"]].isna().all(axis=None)
    assert (found["error"][:2] < 0).all() and (found["error"][2:].abs() < 0.1).all()
    assert any("lower bounds" in note for note in outcome.notes)


def test_each_rejected_detection_keeps_its_reason(config):
    first, second, third = (group("steps").iloc[[row]] for row in (4, 5, 6))
    second_s = pd.Timedelta(1, "s")
    cases = {
        "kept": first,
        "beside a better detection": first.assign(time=first.time + 4 * second_s, correlation=0.5),
        "low correlation": second.assign(correlation=0.4),
        "no usable depth": third.assign(family="shallow"),
        "no station near": third.assign(time=third.time + 15 * second_s, family="far"),
        "outside the span of the data": third.assign(time=third.time - 86400 * second_s),
        "too few channels with data": third.assign(time=planted.START - 30 * second_s),
        "too few channels within the impulsivity bounds": third.assign(
            time=planted.START + 30 * second_s
        ),
    }
    more = [["shallow", 18, -99.5, np.nan], ["far", 21, -99.5, 40]]
    families = pd.concat([planted.FAMILIES, pd.DataFrame(more, columns=planted.FAMILIES.columns)])
    families.to_csv(config.parent / "more.csv", index=False)
    detections = pd.concat(cases).sort_values("time")
    outcome = measure(config, detections, "source.families=more.csv")
    assert list(outcome.catalogs["source_selection"]["status"]) == [c for c, _ in detections.index]
    assert [left for _, left in outcome.funnel] == [8, 7, 6, 5, 4, 3, 2, 1, 1]
    outcome = measure(config, first, 'source.min_amplitude_m_s={"XX.*" = 1e-6}')
    assert outcome.catalogs["source_selection"]["status"][0].endswith("amplitude bounds")


@pytest.mark.parametrize("case", ["none", "none passes", "one"])
def test_no_event_or_one_gives_whole_tables_and_figures(config, case):
    overrides = ["source.min_channels=31"] if case == "none passes" else []
    outcome = measure(config, group("steps")[: 0 if case == "none" else 1], *overrides)
    catalog = outcome.catalogs["source_parameters"]
    assert len(catalog) == (case == "one")
    assert {"time", "magnitude", "corner_mvs_hz", "stress_drop_pa"} <= set(catalog)
    assert outcome.catalogs["source_scaling"].empty
    outcome.tables["stations"] = planted.FAMILIES
    run = Run(config.parent, {"source": outcome}, load_config(config).model_dump(), {})
    assert len(list(figures.draw(run))) == (5 if case == "one" else 1)


def test_counts_without_a_response_are_refused_unless_a_gain_is_given(config):
    rows = [f"{name},{north},{east}" for name, (north, east) in planted.STATIONS.items()]
    (config.parent / "bare.csv").write_text("\n".join(["station,latitude,longitude", *rows]))
    events, gain = group("steps")[:3], f"source.gain_counts_per_m_s={planted.COUNTS_PER_M_S}"
    for override in ("data.stations=bare.csv", "data.remove_response=false"):
        with pytest.raises(InputError, match="the waveforms are in counts"):
            measure(config, events, override)
    assert (
        with_truth(measure(config, events, "data.stations=bare.csv", gain)).error.abs().max() < 0.1
    )
    with pytest.raises(InputError, match="the stations have responses"):
        measure(config, events, gain)


def test_gaps_a_glitch_and_a_wrong_gain_leave_the_answer(config):
    folder, event = config.parent / "damaged", group("steps")[5:6]
    shutil.copytree(config.parent / "archive", folder)
    for pattern in ("A..HHZ", "B..HHN", "C..HHE"):
        path = folder / f"XX.{pattern}.mseed"
        trace = obspy.read(path)[0]
        origin = round((event["time"].iloc[0] - planted.START).total_seconds() * 50)
        if pattern[0] == "A":
            trace.data[origin + 500 : origin + 900] = 0
        elif pattern[0] == "B":
            trace.data[origin + 750] = 400_000
        else:
            trace.data *= 8
        trace.write(path, "MSEED")
    found = with_truth(measure(config, event, "data.waveforms=damaged")).iloc[0]
    assert abs(found["error"]) < 0.05
    assert found["corner_brune_hz"] == pytest.approx(found["corner_hz"], rel=0.1)


@pytest.mark.parametrize(
    ("override", "families", "message"),
    [
        ("source.band_hz=[1, 30]", None, "Nyquist"),
        ("source.band_hz=[0.02, 0.05]", None, "window_s must be at least"),
        ("source.plateau_hz=[0.5, 2]", None, "inside band_hz"),
        ('source.min_amplitude_m_s={"TONA" = 1e-9}', None, "'TONA' matches none"),
        ("source.families=wrong.csv", "family,lat,lon\na,18,-99.5\nb,18,-99.5", "depth_km"),
        ("source.families=wrong.csv", "family,lat,lon,depth\na,18,-99.5,-40", "positive down"),
        ("source.families=wrong.csv", "family,lat,lon,depth\na,18,99.5,40", "is a sign wrong"),
    ],
)
def test_bad_input_is_named(config, override, families, message):
    (config.parent / "wrong.csv").write_text(families or "")
    with pytest.raises(InputError, match=message):
        measure(config, group("steps"), override)


def test_a_late_setting_reads_no_waveforms_again_and_an_early_one_does(config, monkeypatch):
    reads, survey = [], Survey.run
    monkeypatch.setattr(Survey, "run", lambda *given: reads.append(1) or survey(*given))
    events = group("steps")[8:10]
    moments = [
        measure(config, events, *overrides).catalogs["source_parameters"]["moment_nm"][0]
        for overrides in ([], ["source.mechanism_deg=[292, 40, 92]"], ["source.q0=100"])
    ]
    assert len(reads) == 2
    assert moments[1] != moments[0] and moments[2] > 1.2 * moments[0]


def test_the_catalogs_are_the_same_on_one_rank_and_two(config, tmp_path):
    around_midnight = group("self-similar")[26:50]
    assert around_midnight["time"].dt.day.nunique() == 2
    around_midnight.to_csv(config.parent / "detections.csv", index=False)
    pipeline.run(config, tmp_path / "1")
    done = cli("run", config, "--out", tmp_path / "2", ranks=2)
    assert done.returncode == 0, done.stderr
    assert catalog_bytes(tmp_path / "1") == catalog_bytes(tmp_path / "2")
