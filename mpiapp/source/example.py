"""The waveforms and spectra of one event, kept for its figure."""

import numpy as np
import pandas as pd

from mpiapp.base.arrays import Arrays, take_rows
from mpiapp.base.times import to_ns
from mpiapp.source import brune, parameters
from mpiapp.source.candidates import Selection
from mpiapp.source.inputs import channel_names
from mpiapp.source.paths import Synthetics
from mpiapp.source.survey import Survey
from mpiapp.store.outcome import Outcome

_EXAMPLE_CHANNELS = 4


def add_example(
    outcome: Outcome,
    selection: Selection,
    survey: Survey,
    synthetics: Synthetics,
    channels: Arrays,
    events: pd.DataFrame,
) -> None:
    """Keep the clearest channels of the event that has the most."""
    analysis, event = survey.analysis, events.loc[events["channels"].idxmax()]
    own = take_rows(channels, (channels["event"] == event["event"]) & channels["passes"])
    clarity = own["spectrum"].sum(axis=1) / np.maximum(own["noise"].sum(axis=1), 1e-30)
    own = take_rows(own, np.argsort(-clarity, kind="stable")[:_EXAMPLE_CHANNELS])
    detection = selection.catalog.detections.iloc[[event["event"]]]
    trials = brune.Trials.of(analysis, synthetics.transforms(own["family"], own["channel"]))
    models, _ = brune.fit_levels(*parameters.fitted_powers(analysis, own), trials.power)
    corner_hz = np.nan_to_num(event["corner_brune_hz"], nan=1e9)
    trial = np.abs(np.log(brune.trial_corners_hz(analysis) / corner_hz)).argmin()
    time_ns = int(to_ns(detection["time"])[0])
    outcome.tables["source_example"] = pd.DataFrame(
        {"channel": np.array(channel_names(survey.network), object)[own["channel"]]}
    ).assign(time=detection["time"].iloc[0], family=detection["family"].iloc[0])
    arrays = {
        "times_s": np.arange(3 * analysis.window) / analysis.rate_hz - analysis.segment_lead_s,
        "velocity_m_s": survey.segments(time_ns, own["family"][0], own["channel"]),
        "frequencies_hz": analysis.frequencies_hz,
        "spectrum": own["spectrum"],
        "noise": own["noise"],
        "fit_frequencies_hz": analysis.frequencies_hz[brune.fitted_frequencies(analysis)],
        "fit": np.sqrt(models[:, trial]),
    }
    outcome.arrays = {f"source_example_{name}": values for name, values in arrays.items()}
    outcome.units = {f"source_example_{n}": "m/s/Hz^0.5" for n in ("spectrum", "noise", "fit")}
