"""A library and completeness on the twin, cut to a tenth of its families to keep it short."""

import time

import numpy as np
import obspy
import pandas as pd
import pytest
from scipy import signal

import mpiapp
from mpiapp.base.times import DAY_NS, HOUR_NS, to_ns
from mpiapp.lfe import completeness
from mpiapp.synthetic.scoring import match_families, score_catalog
from mpiapp.synthetic.twin import RATE_HZ, START_NS
from tests.lfe import scenes

pytestmark = [pytest.mark.validation, pytest.mark.usefixtures("no_report")]
SEED, DAYS, FEW = 11, 6, ["PLLI", "SATA", "TOMA", "CASA"]


@pytest.fixture(scope="module")
def steady(field_data, tmp_path_factory):
    twin = scenes.guerrero_twin(field_data, DAYS, SEED, 112)
    twin.in_bursts = 0
    twin.write(folder := tmp_path_factory.mktemp("steady"))
    return twin, folder


def run(folder, name, *overrides):
    return mpiapp.run(scenes.twin_config(folder, overrides), folder / name, ["lfe", "activity"])


def plain_scan(library, folder, first_day):
    """Return the best match within 4 s, of 8 s around each S wave, at 7 times the RMS."""
    rate_hz, index = 10, library.tables["lfe_stack_index"]
    sites = np.flatnonzero(library.tables["lfe_stations"]["station"].isin(FEW))
    step = round(index["sampling_rate_hz"].iloc[0] / rate_hz * 1000)
    stacks = signal.resample_poly(library.arrays["lfe_stacks"][:, sites], 1000, step, axis=-1)
    origin_s = (index["origin"] - index["start"]).dt.total_seconds().to_numpy()[:, None]
    firsts = np.round((origin_s + library.arrays["lfe_s_travel_s"][:, sites] - 2) * rate_hz)
    samples = firsts.astype(int)[..., None, None] + np.arange(8 * rate_hz)
    templates = np.take_along_axis(stacks, samples, -1).reshape(len(index), 3 * sites.size, -1)
    start = obspy.UTCDateTime(ns=START_NS + first_day * DAY_NS)
    end, band = (
        start + (DAYS - first_day) * 86_400,
        signal.butter(4, [1, 2], "bandpass", fs=RATE_HZ, output="sos"),
    )
    data = []
    for station in library.tables["lfe_stations"]["station"].iloc[sites]:
        for letter in "ZNE":
            stream = obspy.Stream()
            for path in (folder / "archive").rglob(f"*.{station}..HH{letter}.*"):
                stream += obspy.read(path)
            trace = stream.merge(fill_value=0).trim(start, end, pad=True, fill_value=0)[0]
            filtered = signal.sosfiltfilt(band, trace.data)
            is_gap = np.convolve(trace.data != 0, np.ones(9), "same") == 0
            data.append(np.where(is_gap, 0, filtered)[:: RATE_HZ // rate_hz])
    moveouts = firsts.astype(int).repeat(3, axis=1)
    row, sample, value = mpiapp.match(np.array(data), templates, moveouts, 7, exact=True)
    seconds, taken = sample / rate_hz + origin_s[row, 0], []
    for peak in np.argsort(-value):
        if np.abs(seconds[taken] - seconds[peak]).min(initial=9) > 4:
            taken.append(peak)
    times = pd.to_datetime(start.ns + np.round(seconds[taken] * 1e9).astype(np.int64), utc=True)
    return pd.DataFrame({"time": times, "family": index["family"].to_numpy()[row[taken]]})


def test_a_library_on_four_stations_finds_what_a_plain_scan_finds(steady):
    twin, folder = steady
    middle = pd.Timestamp(START_NS + DAYS // 2 * DAY_NS).date()
    first = run(folder, "first", f"data.end={middle}")
    where = f"data.start={middle}", f"lfe.stations={FEW}", f"lfe.library='{first.folder}'"
    catalogs = run(folder, "second", *where).catalogs
    ours, score = (
        catalogs["lfe_detections"],
        score_catalog(catalogs, twin.events, twin.km(twin.families)),
    )
    plain = plain_scan(first, folder, DAYS // 2)
    real, found = (match_families(table, twin.events)[0]["event"] for table in (plain, ours))
    real, found = set(real[real >= 0]), set(found[found >= 0])
    print(
        f"plain: {len(real)} true of {len(plain)}; library: {len(found)} true of {len(ours)}, "
        f"with {len(real & found) / len(real):.1%} of the plain scan's"
    )
    assert len(real) > 500
    assert len(real & found) >= 0.95 * len(real)
    print(score)
    assert score["false"] <= 0.03 * len(ours)


def test_completeness_explains_a_steady_rate(steady, monkeypatch):
    twin, folder = steady
    spent_s = []

    def timed(function):
        def wrapper(*arguments):
            started = time.process_time()
            result = function(*arguments)
            spent_s.append(time.process_time() - started)
            return result

        return wrapper

    for name in ("survey", "describe"):
        monkeypatch.setattr(completeness, name, timed(getattr(completeness, name)))
    whole = timed(run)(folder, "whole")
    print(score_catalog(whole.catalogs, twin.events, twin.km(twin.families), 30))
    print(f"completeness adds {sum(spent_s[:-1]) / (spent_s[-1] - sum(spent_s[:-1])):.1%} of time")

    # By quarter days, which show the daily cycle of noise as well as the outages.
    hours = whole.tables["lfe_hours"]
    sight = hours["sensitivity"].to_numpy()[: 24 * DAYS].reshape(-1, 6).mean(axis=1)
    quarter = (to_ns(whole.catalogs["lfe_detections"]["time"]) - START_NS) // (6 * HOUR_NS)
    counts = np.bincount(quarter[quarter >= 0], minlength=sight.size)[: sight.size]
    raw, corrected = (
        np.sqrt(np.mean((counts - usual) ** 2 / usual))
        for usual in (counts.mean(), counts.sum() * sight / sight.sum())
    )
    rates = whole.catalogs["lfe_rates"]
    off = (rates["rate_per_day"] - rates["rate_per_day"].mean()) / rates["rate_error_per_day"]
    print(f"scatter over Poisson's: {raw:.2f} raw, {corrected:.2f} corrected")
    print(f"daily rates from their mean, in errors: {off.round(1).tolist()}")
    assert corrected < 1.5 < raw
    assert off.abs().max() < 3
    assert whole.catalogs["activity_episodes"].empty

    found, families = match_families(whole.catalogs["lfe_detections"], twin.events)
    once = families.dropna(subset="source").drop_duplicates("source", keep=False)
    found = found[found["event"] >= 0].assign(true=lambda f: twin.events["size"][f["event"]].values)
    table, predicted, true = whole.catalogs["lfe_completeness"], [], []
    for name, source in zip(once["family"], once["source"], strict=True):
        own, planted = found[found["family"] == name], twin.events[twin.events["family"] == source]
        large = own.nlargest(len(own) // 2 + 1, "true")
        sizes = planted["size"] * np.median(large["size"] / large["true"])
        days = table[table["family"] == name].groupby("time")
        for day, size in zip(planted["time"].dt.floor("D"), sizes, strict=True):
            curve = days.get_group(day)
            predicted.append(np.interp(np.log(size), np.log(curve["size"]), curve["probability"]))
        true += list(planted.index.isin(own["event"]))
    print(f"recall: {np.mean(predicted):.1%} predicted, {np.mean(true):.1%} true")
    assert abs(np.mean(predicted) - np.mean(true)) <= 0.05
