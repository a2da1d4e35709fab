"""What was understood of each station's sensors, as tables for `mpiapp check` and the report."""

import numpy as np
import pandas as pd

from mpiapp.base.times import DAY_NS, from_ns
from mpiapp.io import noise
from mpiapp.io.archive import CODES, touching
from mpiapp.io.epochs import epoch_at, plan_for, steady_spans
from mpiapp.io.network import Network
from mpiapp.io.quality import SHOWN_OCTAVE
from mpiapp.io.responses import Epoch
from mpiapp.io.traces import COMPONENTS

NOISE_BAND_HZ = tuple(noise.OCTAVES_HZ[SHOWN_OCTAVE] * np.sqrt([0.5, 2]))
_COLUMNS = ["station", "channel", "start", "azimuth_deg", "dip_deg", "gives", "gain", "gain_hz"]


def channel_table(network: Network) -> pd.DataFrame:
    """Return a row for each channel and each change of its direction or gain in the study.

    `gives` holds the components that it goes into, and `gain` is in counts per m/s at `gain_hz`.
    """
    rows = []
    index = touching(network.index, network.start_ns, network.end_ns)
    for (site, _), sensor in index.groupby(["site", "sensor"]):
        channels = dict(iter(sensor.groupby(CODES)))
        for span in steady_spans(network.epochs, channels, network.start_ns, network.end_ns):
            epochs = {
                codes: epoch_at(network.epochs, codes, *span)
                for codes, traces in channels.items()
                if len(touching(traces, *span))
            }
            recipes = plan_for(epochs).recipes
            for codes, epoch in epochs.items():
                used = {r.component for r in recipes if codes[3][-1].upper() in dict(r.weights)}
                is_usable = epoch.response_key or not network.in_m_s
                gives = "".join(COMPONENTS[k] for k in sorted(used)) if is_usable else ""
                hertz = min(1.0, channels[codes]["rate_hz"].min() / 10)
                gain = _gain(epoch, hertz) if network.in_m_s else np.nan
                start_ns = max(span[0], channels[codes]["start_ns"].min())
                name = network.stations["id"][site], codes[3]
                rows.append((*name, start_ns, epoch.azimuth_deg, epoch.dip_deg, gives, gain, hertz))
    table = pd.DataFrame(rows, columns=_COLUMNS).astype({"azimuth_deg": float, "dip_deg": float})
    said = table.drop(columns="start").astype(str).fillna("")
    is_new = said.ne(said.groupby([table["station"], table["channel"]]).shift()).any(axis=1)
    return table.assign(start=from_ns(table["start"]))[is_new].reset_index(drop=True)


def _gain(epoch: Epoch, hertz: float) -> float:
    return float(np.abs(epoch.gain(np.array([hertz]))[0])) if epoch.response_key else np.nan


def noise_table(network: Network) -> pd.DataFrame:
    """Return time (the day), station and noise_db, in NOISE_BAND_HZ."""
    daily = network.daily_noise
    assert daily is not None
    daily = daily[daily["day"].between(network.start_ns // DAY_NS, (network.end_ns - 1) // DAY_NS)]
    return pd.DataFrame(
        {
            "time": from_ns(daily["day"] * DAY_NS),
            "station": network.stations["id"].to_numpy()[daily["site"]],
            "noise_db": daily["noise_db"].to_numpy(float),
        }
    )


def noise_unit(network: Network) -> str:
    """Return the unit of noise_db."""
    return "dB of (m/s)^2/Hz" if network.in_m_s else "dB of counts^2/Hz"


def describe_channel(row: tuple) -> str:
    """Return a row of `channel_table` in short, as in "HH1 70/0 > NE"."""
    channel, azimuth_deg, dip_deg, gives = (row[k] for k in (1, 3, 4, 5))
    angles = ["?" if np.isnan(angle) else f"{angle:g}" for angle in (azimuth_deg, dip_deg)]
    direction = "" if angles == ["?", "?"] else f" {'/'.join(angles)}"
    return f"{channel}{direction} > {gives or 'unused'}"
