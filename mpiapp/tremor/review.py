"""The waveforms and spectrograms that go on the review sheets."""

import numpy as np
import pandas as pd

from mpiapp.base.arrays import Arrays
from mpiapp.base.times import SECOND_NS
from mpiapp.signal.clock import Clock
from mpiapp.signal.filters import band_pass
from mpiapp.tremor import labels, reading, spectra
from mpiapp.tremor.catalog import CORRECTED
from mpiapp.tremor.envelopes import clock_error_s
from mpiapp.tremor.study import Study

Excerpt = tuple[str, int, int]
"""A tremor's name, the row of its nearest station, and the start of the excerpt in ns."""

_BEFORE_S, _LENGTH_S = 60, 160
_COLUMNS = 400
_FRAME_S = 2.0
_FREQUENCIES = 60


def choose(rows: pd.DataFrame, study: Study) -> list[Excerpt]:
    """Return the most doubtful events whose labels the user has not yet given, in order of time."""
    if study.settings.input == "envelopes":
        return []
    rows = rows[rows["label_reason"] != CORRECTED]
    order = np.argsort(-labels.doubt(rows, study.settings.labels), kind="stable")
    chosen = rows.iloc[np.sort(order[: study.settings.labels.review_events])]
    excerpts = []
    for row in chosen.itertuples():
        late_s = clock_error_s(np.array(row.time_ns), study.drifts[row.nearest]) - _BEFORE_S
        excerpts.append((row.tremor, row.nearest, row.time_ns + int(late_s * SECOND_NS)))
    return excerpts


def key(study: Study, excerpt: Excerpt) -> list[object]:
    """Return all that `read` depends on."""
    _, station, start_ns = excerpt
    span = start_ns, start_ns + _LENGTH_S * SECOND_NS
    how = reading.broad_processing(study, station, *span)
    bands = study.settings.band_hz, study.settings.labels.high_band_hz
    return [excerpt, bands, study.network.fingerprint(*span, how)]


def read(study: Study, excerpt: Excerpt) -> Arrays:
    """Return the strongest component's outline [band, (low, high), time] and its spectrogram."""
    _, station, start_ns = excerpt
    motion, top_hz = reading.read_broad(study, station, start_ns, start_ns + _LENGTH_S * SECOND_NS)
    rate_hz, band_hz = motion.rate_hz, study.settings.band_hz
    count = int(Clock(rate_hz).samples(_LENGTH_S))
    samples = np.nan_to_num(motion.cut(motion.first_sample, count))
    filtered = band_pass(samples, rate_hz, band_hz)
    strongest = filtered.std(1).argmax()
    low_hz, high_hz = study.settings.labels.high_band_hz
    high = np.full(count, np.nan)
    if top_hz > low_hz + 1:
        high = band_pass(samples[strongest], rate_hz, (low_hz, top_hz))
    traces, starts = np.stack([filtered[strongest], high]), np.arange(_COLUMNS) * count // _COLUMNS
    outline = [edge.reduceat(traces, starts, axis=1) for edge in (np.minimum, np.maximum)]
    centres_s, hz, power = spectra.spectrogram(samples[strongest], rate_hz, _FRAME_S)
    edges_hz = np.linspace(0, high_hz, _FREQUENCIES + 1)
    frames = np.searchsorted(centres_s, np.arange(_LENGTH_S)).clip(max=centres_s.size - 1)
    picture = spectra.band_power(hz, power[frames], edges_hz)
    decibels = 10 * np.log10(np.maximum(picture / max(picture.max(), 1e-300), 1e-12))
    decibels[:, edges_hz[:-1] >= top_hz] = np.nan
    return {
        "outline": np.stack(outline, 1).astype(np.float32),
        "spectrogram": decibels.T.astype(np.float16),
    }


def gather(
    study: Study, excerpts: list[Excerpt], parts: list[Arrays]
) -> tuple[pd.DataFrame, Arrays]:
    """Return the table of the events under review, and their arrays in the same order."""
    names = study.network.stations["id"]
    table = pd.DataFrame(
        [(name, names[station]) for name, station, _ in excerpts], columns=["tremor", "station"]
    )
    arrays = {
        f"tremor_review_{name}": np.array([part[name] for part in parts])
        for name in ("outline", "spectrogram")
    }
    return table, arrays | {"tremor_review_span_s": np.array([0.0, _LENGTH_S]) - _BEFORE_S}
