"""Review sheets: each event's waveform in two bands, beside its spectrogram."""

from collections.abc import Iterator

import numpy as np

from mpiapp.store.results import Run
from mpiapp.workflow.plotting import COLORS, Plate, new_figure, plain

_EVENTS_PER_SHEET = 6
_RANGE_DB = 50


def review_sheets(run: Run) -> Iterator[Plate]:
    """Yield the sheets of the events that the run chose for review."""
    events = run.tables["tremor_review"]
    if events.empty:
        return
    events = events.merge(run.catalogs["tremors"], on="tremor")
    outlines, pictures = (
        run.arrays[f"tremor_review_{name}"] for name in ("outline", "spectrogram")
    )
    span_s = run.arrays["tremor_review_span_s"]
    settings = run.config["tremor"]
    bands = settings["band_hz"], settings["labels"]["high_band_hz"]
    times_s = np.linspace(span_s[0], span_s[1], outlines.shape[-1])
    for first in range(0, len(events), _EVENTS_PER_SHEET):
        page = events.iloc[first : first + _EVENTS_PER_SHEET]
        figure, axes = new_figure(len(page), 2, 0.9 + 1.2 * len(page), sharex=True, squeeze=False)
        for (traces, picture), event in zip(axes, page.itertuples(), strict=True):
            outline = outlines[event.Index] / (np.nanmax(np.abs(outlines[event.Index])) or 1)
            for band, level, kind in ((0, 1, "tremor"), (1, -1, "earthquake")):
                low, high = outline[band] + level
                traces.fill_between(times_s, low, high, color=COLORS[kind], linewidth=0.3)
            traces.axvline(0, color="black", linewidth=0.6)
            traces.set_yticks([1, -1], [f"{low:g}-{high:g} Hz" for low, high in bands])
            when = f"{event.time:%Y-%m-%dT%H:%M:%S}"
            traces.set(ylim=(-2.1, 2.1), title=f"{when} at {plain(event.station)}")
            image = picture.imshow(
                pictures[event.Index].astype(float),
                origin="lower",
                aspect="auto",
                extent=(*span_s, 0, bands[1][1]),
                cmap="magma",
                vmin=-_RANGE_DB,
                vmax=0,
            )
            picture.set(
                ylabel="Hz", title=": ".join(filter(None, [event.label, event.label_reason]))
            )
        figure.colorbar(image, ax=axes[:, 1], label="dB from the peak", aspect=8 * len(page))
        for bottom in axes[-1]:
            bottom.set_xlabel("Seconds after the origin time")
        caption = (
            "Events whose labels are the most doubtful, at the nearest station, with both bands on "
            "one scale. To confirm or change one, list its time and label in the file "
            "tremor.labels.corrections; the next run then shows the next most doubtful."
        )
        yield Plate(f"tremor_review_{first // _EVENTS_PER_SHEET + 1:03d}", figure, caption)
