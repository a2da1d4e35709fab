"""The report's page on the data: what each station recorded on each day, and how noisily."""

from dataclasses import dataclass, field
from typing import Any

import matplotlib
import numpy as np
import pandas as pd

from mpiapp.base.times import DAY_NS, to_ns
from mpiapp.io.noise import peterson_db
from mpiapp.io.quality import SHOWN_OCTAVE
from mpiapp.io.sensors import NOISE_BAND_HZ, describe_channel
from mpiapp.store.results import Run
from mpiapp.workflow.plotting import Plate, new_figure, plain, time_axis

_MOST_LABELS = 60
_FEW_DAYS = 8
_CHANGE_DB = 20


@dataclass
class Quality:
    """A figure by station and day, and a table by station. Empty for a run without waveforms."""

    plates: list[Plate] = field(default_factory=list)
    stations: pd.DataFrame | None = None


def describe_quality(run: Run) -> Quality:
    """Return the page. Runs of 0.1.1 stored the coverage alone."""
    if (availability := run.tables.get("availability")) is None:
        return Quality()
    names = run.tables["stations"]["id"]
    coverage = availability.pivot(index="station", columns="time", values="coverage").reindex(names)
    table = pd.DataFrame(
        {
            "Station": names.to_numpy(),
            "Days": (coverage > 0).sum(axis=1).to_numpy(),
            "Hours": [f"{hours:,.1f}" for hours in 24 * coverage.sum(axis=1)],
        }
    )
    noise_db, unit = coverage * np.nan, ""
    if (measured := run.tables.get("daily_noise")) is not None:
        noise_db = measured.pivot(index="station", columns="time", values="noise_db")
        noise_db = noise_db.reindex_like(coverage).astype(float)
        unit = run.outcomes["data"].unit_of("noise_db")
        channels = dict(iter(run.tables["channels"].groupby("station")))
        own = [channels.get(name, run.tables["channels"][:0]) for name in names]
        table["Channel azimuth/dip > component"] = [
            ", ".join(dict.fromkeys(map(describe_channel, rows.itertuples(index=False))))
            for rows in own
        ]
        table["Counts per m/s"] = [
            ", ".join(dict.fromkeys(f"{gain:.3g}" for gain in rows["gain"].dropna()))
            for rows in own
        ]
        table["Noise (dB)"] = ["" if np.isnan(db) else f"{db:.0f}" for db in _usual(noise_db)]
    return Quality([_plate(coverage, noise_db, unit)], table)


def _usual(noise_db: pd.DataFrame) -> pd.Series:
    return noise_db.dropna(how="all").median(axis=1).reindex(noise_db.index)


def _plate(coverage: pd.DataFrame, noise_db: pd.DataFrame, unit: str) -> Plate:
    has_noise = bool(noise_db.notna().any(axis=None))
    height_in = float(np.clip(1.6 + 0.13 * len(coverage), 2.8, 9.5))
    figure, panels = new_figure(
        1,
        3 if has_noise else 1,
        height_in,
        sharey=True,
        squeeze=False,
        width_ratios=[3, 3, 1.7] if has_noise else [1],
    )
    axes = panels[0]
    _by_day(
        axes[0], 100 * coverage.where(coverage > 0), "On file", "% of the day", "YlGnBu", (0, 100)
    )
    step = -(-len(coverage) // _MOST_LABELS)
    axes[0].set_yticks(
        range(0, len(coverage), step), map(plain, coverage.index[::step]), fontsize=7
    )
    caption = "The share of each day that each station has on file; grey is none."
    if has_noise:
        usual_db = _usual(noise_db)
        limits = -_CHANGE_DB, _CHANGE_DB
        _by_day(
            axes[1],
            noise_db.sub(usual_db, axis=0),
            "Noise by day",
            "dB from the station's usual",
            "RdBu_r",
            limits,
        )
        axes[2].plot(usual_db.to_numpy(), range(len(usual_db)), "o", color="black", markersize=3)
        axes[2].set(title="Usual noise", xlabel=unit.replace("^2", "²"))
        caption += (
            f" Noise is that of {NOISE_BAND_HZ[0]:.1f}-{NOISE_BAND_HZ[1]:.1f} Hz in the quietest "
            "of three windows of each file, as a median over the channels. A lasting change of "
            "colour is a new gain or a failing sensor."
        )
        if "m/s" in unit:
            axes[2].axvspan(
                *(db[SHOWN_OCTAVE] for db in peterson_db()), color="#009E73", alpha=0.15, lw=0
            )
            caption += " Green lies between the low and high noise models of Peterson (1993)."
    return Plate("data_quality", figure, caption)


def _by_day(
    axes: Any, values: pd.DataFrame, title: str, label: str, colours: str, limits: tuple[int, int]
) -> None:
    days = to_ns(values.columns) // DAY_NS
    image = axes.imshow(
        values.to_numpy(float),
        matplotlib.colormaps[colours].with_extremes(bad="#BBBBBB"),
        aspect="auto",
        interpolation="nearest",
        extent=(days[0], days[-1] + 1, len(values) - 0.5, -0.5),
        vmin=limits[0],
        vmax=limits[1],
    )
    axes.set_title(title)
    if days.size > _FEW_DAYS:
        time_axis(axes)
        axes.xaxis.get_major_locator().maxticks = dict.fromkeys(range(8), 5)
    else:
        shown = days[:: -(-days.size // 2)]
        axes.set_xticks(shown + 0.5, shown.astype("M8[D]").astype(str))
    axes.figure.colorbar(image, ax=axes, location="bottom", label=label, pad=0.02)
