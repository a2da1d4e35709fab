"""What the screen loses of the exact scan's peaks, on real records and on the Guerrero twin."""

import numpy as np
import obspy
import pandas as pd
import pytest
from scipy.signal import butter, sosfilt

from mpiapp.kernels import screen
from mpiapp.kernels.bank import Bank, live_windows
from mpiapp.kernels.matched_filter import Audit, audit_screen, find_peaks
from mpiapp.synthetic import paper
from tests.lfe.scenes import guerrero_twin

SLOTS = 18
# Files, then for each scan: corners in Hz, the step between samples, seconds of window and moveout.
RECORDS = {
    "rutford-icequakes": ("waveforms/*", [((20, 120), 1, 0.15, 0.8), ((20, 60), 4, 0.4, 0.8)]),
    "ridgecrest": ("aftershocks/*", [((2, 8), 4, 4, 12), ((1, 2), 10, 8, 15), ((2, 15), 2, 2, 9)]),
    "iceland-dike": ("waveforms/*", [((2, 16), 2, 1.5, 3), ((2, 8), 4, 4, 4)]),
}


def filtered(stream, corners_hz, step):
    """Return data and validity [channel, sample]. Each piece is filtered alone, with no taper."""
    start = min(trace.stats.starttime for trace in stream)
    rate_hz, names = stream[0].stats.sampling_rate, sorted({trace.id for trace in stream})
    samples = round((max(trace.stats.endtime for trace in stream) - start) * rate_hz) + 2
    data, valid = np.zeros((len(names), samples), np.float32), np.zeros((len(names), samples), bool)
    sections = butter(4, corners_hz, "band", fs=rate_hz, output="sos")
    for trace in stream:
        first = round((trace.stats.starttime - start) * rate_hz)
        where = names.index(trace.id), slice(first, first + trace.stats.npts)
        data[where], valid[where] = sosfilt(sections, trace.data - trace.data.mean()), True
    return np.ascontiguousarray(data[:, ::step]), np.ascontiguousarray(valid[:, ::step])


def cut_bank(data, live, count, width, latest, rng):
    """Cut templates around each channel's largest swing after a time: half at events."""
    level = np.abs(data) / np.array([np.median(np.abs(x[x != 0])) for x in data])[:, None]
    loudness = pd.Series(np.median(level, axis=0)).rolling(width, center=True).mean().fillna(0)
    times = np.flatnonzero(live[:, : -latest - 2 * width].mean(axis=0) > 0.8)
    times = times[times > width + latest]
    weights = loudness.to_numpy()[times].clip(max=10) ** 3
    starts = np.r_[
        rng.choice(times, count // 2), rng.choice(times, count // 2, p=weights / weights.sum())
    ]
    parts = []
    for start in starts - latest // 2:
        channels = np.sort(rng.choice(len(data), SLOTS, replace=False))
        delays = level[channels, start : start + latest].argmax(axis=1)
        first = start + delays - rng.integers(width // 8, width // 2)
        windows = data[channels[:, None], first[:, None] + np.arange(width)]
        parts.append((windows, np.where(live[channels, first], channels, -1), delays))
    return Bank.of(*map(np.array, zip(*parts, strict=True)))


def losses(name, cases, monkeypatch):
    """Audit each (data, live, bank) at floors of 4 and 5, print the sum and return it."""
    left, real = [], screen.peaks

    def watched(search, bank, scale):
        result = real(search, bank, scale)
        left.extend(np.isin(np.arange(len(scale)), result[2]))
        return result

    monkeypatch.setattr(screen, "peaks", watched)
    audits = []
    for data, live, bank in cases:
        # These records are too short for the screen to estimate the RMS: it would step aside.
        scale = find_peaks(data, live, bank, 100, 6).rms
        audits += [audit_screen(data, live, bank, floor, 6, scale=scale) for floor in (4, 5)]
    audit = Audit.of_all(audits)
    print(f"\n{name}: {audit}; {np.mean(left):.1%} of {len(left)} scans were left to the exact one")
    assert np.mean(left) < 0.5
    return audit


def field_cases(field_data, name, count, seed):
    pattern, scans = RECORDS[name]
    stream = obspy.read(field_data / name / pattern).merge(method=1).split()
    rng = np.random.default_rng(seed)
    for corners_hz, step, window_s, moveout_s in scans:
        data, valid = filtered(stream, corners_hz, step)
        width, latest = (
            round(s * stream[0].stats.sampling_rate / step) for s in (window_s, moveout_s)
        )
        live = live_windows(valid, width)
        yield data, live, cut_bank(data, live, count, width, latest, rng)


def test_a_few_templates_in_a_dike_intrusion(field_data, monkeypatch):
    audit = losses("iceland-dike", field_cases(field_data, "iceland-dike", 16, 0), monkeypatch)
    assert audit.peaks > 200 and not audit.lost


@pytest.mark.validation
@pytest.mark.parametrize(
    ("name", "count"), [("rutford-icequakes", 288), ("ridgecrest", 700), ("iceland-dike", 1000)]
)
def test_losses_on_real_records(field_data, monkeypatch, name, count):
    audit = losses(name, field_cases(field_data, name, count, 1), monkeypatch)
    assert audit.peaks > 10_000 and audit.lost < audit.peaks / 10_000 and audit.largest_lost < 1.1


@pytest.mark.validation
def test_losses_in_a_day_of_lfes(monkeypatch):
    traces = [(station, component) for station in range(10) for component in range(3)]
    data = np.array([paper.events(*trace, paper.RATE_HZ) for trace in traces])
    live = live_windows(np.ones(data.shape, bool), 80)
    noise = paper.band_noise(len(traces), paper.DAY_SAMPLES, seed=1)
    # As from stacks, which hold little noise.
    bank = cut_bank(data + 0.05 * noise, live, 192, 80, 250, np.random.default_rng(1))
    data += noise
    estimated = audit_screen(data, live, bank, 4, 6)
    print(f"\na day of LFEs, with the RMS estimated: {estimated}")
    for audit in (estimated, losses("a day of LFEs", [(data, live, bank)], monkeypatch)):
        assert audit.peaks > 10_000 and audit.lost < audit.peaks / 10_000
        assert audit.largest_lost < 1.1


@pytest.mark.validation
def test_losses_on_the_twin(field_data, tmp_path):
    guerrero_twin(field_data, days=1, seed=7).write(tmp_path)
    data, valid = filtered(obspy.read(tmp_path / "archive" / "*/*/*/*/*"), (1, 2), 2)
    live = live_windows(valid, 80)
    bank = cut_bank(data, live, 480, 80, 250, np.random.default_rng(1))
    audit = audit_screen(data, live, bank, 4, 6, band=(0.1, 0.2))
    print(f"\nthe twin, with the RMS estimated: {audit}")
    assert audit.peaks > 10_000 and audit.lost < audit.peaks / 10_000 and audit.largest_lost < 1.1
