"""Real records. Run with -s to see the figures that docs/lfe.md quotes."""

import numpy as np
import obspy
import pandas as pd
import pytest
from scipy import signal

import mpiapp
from mpiapp.base.times import to_ns
from mpiapp.earth.geometry import distance_km
from tests.launch import field_config
from tests.small_network import MIDNIGHT, find_lfes, seconds_of

pytestmark = pytest.mark.usefixtures("no_report")


def test_iceland_events_are_found_blind(field_data, tmp_path):
    run = mpiapp.run(field_config("lfe", "iceland-dike", field_data, tmp_path), tmp_path / "out")
    reference = pd.read_csv(
        field_data / "iceland-dike" / "reference" / "events.csv", parse_dates=["time"]
    )
    events = run.catalogs["lfe_detections"].merge(run.catalogs["lfe_families"], on="family")
    apart_s = np.abs(to_ns(events["time"])[:, None] - to_ns(reference["time"])) * 1e-9
    found, nearest = apart_s.min(axis=0) <= 1.5, events.iloc[apart_s.argmin(axis=0)]
    km = distance_km(
        nearest["latitude"], nearest["longitude"], reference["latitude"], reference["longitude"]
    )[found]
    print(f"\n{found.sum()} of 27 found among {len(events)} events; median {np.median(km):.2f} km")
    assert found.sum() >= 22
    assert np.median(km) <= 2.5


def test_real_stacks_are_located(field_data, tmp_path):
    run = mpiapp.run(field_config("lfe", "lfe-stacks", field_data, tmp_path), tmp_path / "out")
    reference = pd.read_csv(field_data / "lfe-stacks" / "reference.csv")
    both = run.catalogs["lfe_families"].merge(reference, on="family")
    km = distance_km(
        both["latitude_x"], both["longitude_x"], both["latitude_y"], both["longitude_y"]
    )
    covered = int((km <= 2 * np.hypot(both["north_error_km"], both["east_error_km"])).sum())
    print(
        f"\nmedian {np.median(km):.1f} km, worst {km.max():.0f}; {covered} within twice the error"
    )
    assert len(both) == len(run.stacks) == 17
    assert np.median(km) <= 7
    assert covered >= 12


def plant_real_stack(field_data, folder, family, ratio, count=100):
    """Write 4 hours of noise that hold a real stack `count` times, and a config; return origins.

    `ratio` is a channel's RMS in the 8 s around S over that of the noise, both in 2-8 Hz. The
    template is cut from the first copy, which is 10 times the noise.
    """
    source, rng = field_data / "lfe-stacks", np.random.default_rng(0)
    place = pd.read_csv(source / "reference.csv", index_col="family").loc[family]
    sites = pd.read_csv(source / "stations.csv", index_col="station")
    stack = obspy.read(source / "stacks" / f"{family}.mseed")
    band = signal.butter(4, [2, 8], "bandpass", fs=20, output="sos")
    travel_s = (
        np.hypot(
            distance_km(
                place["latitude"], place["longitude"], sites["latitude"], sites["longitude"]
            ),
            place["depth_km"],
        )
        / 3.6
    )
    s_wave = np.round(20 * pd.Series(np.asarray(travel_s), sites.index)).astype(int)
    waves = [signal.sosfiltfilt(band, trace.data) for trace in stack]
    # The stacks' start is nominal: the origin is where the S windows hold the most energy.
    energy = sum(
        np.roll(np.convolve(w**2, np.ones(80), "same"), -s_wave[t.stats.station])
        for w, t in zip(waves, stack, strict=True)
    )
    origin = (energy.argmax() + 600) % energy.size - 600
    starts = 2000 + 2800 * np.arange(count + 1) + rng.integers(0, 1000, count + 1)
    (folder / "data").mkdir(parents=True)
    for trace, wave in zip(stack, waves, strict=True):
        noise = rng.standard_normal(4 * 72_000)
        noise /= signal.sosfiltfilt(band, noise).std()
        centre = np.clip(origin + s_wave[trace.stats.station], 80, wave.size - 80)
        copy = (
            trace.data
            / wave[centre - 80 : centre + 80].std()
            * signal.windows.tukey(wave.size, 0.05)
        )
        for start in starts:
            noise[start : start + copy.size] += copy * (10 if start == starts[0] else ratio)
        trace.data, trace.stats.starttime = noise, MIDNIGHT
    stack.write(str(folder / "data" / "all.mseed"), "MSEED", encoding="FLOAT64")
    origins_s = (starts + origin) / 20
    (folder / "origin.csv").write_text(
        f"time,lat,lon,depth\n{MIDNIGHT + origins_s[0]},"
        f"{place['latitude']},{place['longitude']},{place['depth_km']}"
    )
    (folder / "run.toml").write_text(
        f'[data]\nwaveforms = "data"\nstations = "{source}/stations.csv"\n'
        f'velocity_model = "{source}/half-space.csv"\n'
        '[lfe]\nband_hz = [2, 8]\ntemplates = "origin.csv"\n'
        "select_families = false\niterations = 1\n"
    )
    return origins_s


@pytest.mark.parametrize(
    ("ratio", "least_recall"),
    [
        (0.25, 0.9),
        *(
            pytest.param(*case, marks=pytest.mark.validation)
            for case in [(1, 0.99), (0.5, 0.99), (0.15, 0.3), (0.1, 0)]
        ),
    ],
)
def test_real_stacks_in_noise_are_recovered(field_data, tmp_path, ratio, least_recall):
    recovered = false = 0
    for family in ("080326.07.004", "080410.09.032", "080421.23.033"):
        origins_s = plant_real_stack(field_data, tmp_path / family, family, ratio)
        found = find_lfes(tmp_path / family / "run.toml").catalogs["lfe_detections"]
        close = np.abs(seconds_of(found)[:, None] - origins_s) < 0.2
        recovered, false = (
            recovered + close[:, 1:].any(axis=0).sum(),
            false + (~close.any(axis=1)).sum(),
        )
    print(f"\nratio {ratio}: {recovered} of 300 recovered, {false} false")
    assert recovered >= 300 * least_recall
    assert false <= 6
