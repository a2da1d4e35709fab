"""The figures of Farge et al. (2020), and that of the bias test."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter
from scipy.special import ndtr

from mpiapp.earth.geometry import east_of
from mpiapp.source.moment_frequency import share_at_least
from mpiapp.source.parameters import ESTIMATORS
from mpiapp.source.scaling import SELF_SIMILAR_ABOVE
from mpiapp.store.results import Run
from mpiapp.workflow.plotting import COLORS, Plate, map_axes, new_figure, plain, thinned, time_axis

_COLORS = {"mvs": COLORS["tremor"], "mif": COLORS["slow_slip"], "brune": COLORS["lfe"]}
_NAMES = {"mvs": "MVS", "mif": "MIF", "brune": "Brune fit"}


def draw(run: Run) -> Iterator[Plate]:
    """Yield the plates that the results allow."""
    yield _selection(run)
    events = run.catalogs["source_parameters"]
    if events.empty:
        return
    shown = thinned(events)
    yield _map_and_times(run, shown)
    yield _example(run)
    yield _scaling(run, shown)
    if len(run.catalogs["source_scaling"]):
        yield _exponents(run)
    if len(run.catalogs["source_bias"]):
        yield _bias(run)
    if len(run.catalogs.get("source_attenuation", ())):
        yield _sites(run)
    if len(run.catalogs.get("source_low_cut", ())):
        yield _low_cut(run)
    if len(run.catalogs["source_moment_frequency"]):
        yield _moment_frequency(run, events)


def _hertz_axis(axis: Any) -> None:
    axis.set_major_locator(LogLocator(subs=(1, 2, 3, 5)))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


def _selection(run: Run) -> Plate:
    figure, (steps, cloud) = new_figure(1, 2, 3.2, width_ratios=(1, 1.3))
    names, left = zip(*run.outcomes["source"].funnel, strict=True)
    bars = steps.barh(names, left, color=COLORS["lfe"])
    steps.bar_label(bars, [f"{count:,}" for count in left], padding=2, fontsize=8)
    steps.set(xlim=(0, 1.4 * max(left[0], 1)), xticks=[], title="Left after each step")
    steps.tick_params(labelsize=8)
    steps.invert_yaxis()
    points = run.tables.get("source_busiest_channel", pd.DataFrame())
    if points.empty:
        cloud.set_axis_off()
    else:
        settings, name = run.config["source"], points["channel"][0]
        for selected, label, color in ((False, "Rejected", "rejected"), (True, "Selected", "lfe")):
            some = points[points["selected"] == selected]
            place = some["impulsivity"], some["amplitude_m_s"]
            cloud.scatter(*place, 6, COLORS[color], label=label, linewidths=0, rasterized=True)
        floor = run.tables["source_channels"].set_index("channel")["min_amplitude_m_s"][name]
        cloud.set(yscale="log", xlim=(0, 1.01), title=plain(name))
        cloud.set(xlabel="Impulsivity", ylabel="Amplitude (m/s)")
        cloud.autoscale(False)
        for bound in settings["impulsivity"]:
            cloud.axvline(bound, color="k", ls="--", lw=0.7)
        for bound in (floor, settings["max_amplitude_m_s"]):
            cloud.axhline(bound, color="k", ls="--", lw=0.7)
        cloud.legend(loc="upper left", markerscale=2)
    caption = (
        "The selection, and the candidates on the channel that is used most. Dashed lines are the "
        "bounds; an event is selected when enough channels lie inside them (Farge et al. 2020, "
        "figure 2)."
    )
    return Plate("source_selection", figure, caption)


def _map_and_times(run: Run, events: pd.DataFrame) -> Plate:
    figure, (plan, times) = new_figure(1, 2, 3.4, width_ratios=(1, 1.4))
    families, centre = run.tables["source_families"], events["longitude"].iloc[0]
    for table, size, color, label in (
        (families, 8, "rejected", "Families"),
        (events.drop_duplicates("family"), 16, "lfe", "Measured"),
    ):
        place = east_of(table["longitude"], centre), table["latitude"]
        plan.scatter(*place, size, COLORS[color], label=label, linewidths=0)
    map_axes(plan, events["latitude"].mean(), run.tables["stations"], centre)
    figure.legend(loc="outside lower left", ncols=3)
    dots = times.scatter(
        events["time"], events["magnitude"], 10, events["latitude"], linewidths=0, rasterized=True
    )
    figure.colorbar(dots, label="Latitude (°)")
    times.set(ylabel="Mw")
    time_axis(times)
    caption = "Where and when the measured events are (Farge et al. 2020, figure 1)."
    return Plate("source_events", figure, caption)


def _example(run: Run) -> Plate:
    example, settings = run.tables["source_example"], run.config["source"]
    events = run.catalogs["source_parameters"].merge(example[["time", "family"]][:1])
    event = events.iloc[0]
    arrays = run.outcomes["source"].arrays
    of = {name.removeprefix("source_example_"): values for name, values in arrays.items()}
    figure, (traces, displacement, velocity) = new_figure(1, 3, 3.3, width_ratios=(1.3, 1, 1))
    for row, (name, trace) in enumerate(zip(example["channel"], of["velocity_m_s"], strict=True)):
        peak = np.abs(trace).max()
        traces.plot(of["times_s"], 0.42 * trace / peak - row, color="k", lw=0.5)
        traces.text(of["times_s"][0], 0.42 - row, f"{plain(name)}  {peak:.1e} m/s", fontsize=7)
    start_s = -settings["before_s_wave_s"]
    traces.axvspan(start_s, start_s + settings["window_s"], color=COLORS["lfe"], alpha=0.12, lw=0)
    traces.set(yticks=[], xlabel="Time after S (s)", title=f"Mw {event['magnitude']:.2f}")
    traces.set_ylim(0.5 - len(example), 0.7)
    traces.spines["left"].set_visible(False)
    low, high = settings["band_hz"]
    shown = (of["frequencies_hz"] >= 0.8 * low) & (of["frequencies_hz"] <= 1.05 * high)
    curves = [
        (of["frequencies_hz"][shown], of["spectrum"][0, shown], "k", "-", "S window"),
        (of["frequencies_hz"][shown], of["noise"][0, shown], COLORS["rejected"], "-", "Noise"),
        (of["fit_frequencies_hz"], of["fit"][0], COLORS["lfe"], "--", "Fit"),
    ]
    for hz, values, color, style, label in curves:
        if values.any():
            displacement.loglog(hz, values / (2 * np.pi * hz), style, color=color, label=label)
            velocity.loglog(hz, values, style, color=color)
    plateau_hz = settings.get("plateau_hz") or (low, min(2 * low, high))
    displacement.axvspan(*plateau_hz, color=COLORS["repeater"], alpha=0.12, lw=0, label="Plateau")
    for name, color in _COLORS.items():
        if np.isfinite(corner_hz := event[f"corner_{name}_hz"]):
            velocity.axvline(corner_hz, color=color, lw=1, label=_NAMES[name])
    for axes, title in ((displacement, "Displacement (m/√Hz)"), (velocity, "Velocity (m/s/√Hz)")):
        axes.set(xlabel="Frequency (Hz)", title=title)
        _hertz_axis(axes.xaxis)
    figure.legend(loc="outside lower right", ncols=7)
    caption = (
        f"The event of {event['time']:%Y-%m-%d %H:%M:%S} with its S window, and the spectra of the "
        "top channel with attenuation undone. Vertical lines are the event's corners (Farge et al. "
        "2020, figures 3 and 4)."
    )
    return Plate("source_example", figure, caption)


def _scaling(run: Run, events: pd.DataFrame) -> Plate:
    figure, panels = new_figure(1, 3, 3.1, sharex=True, sharey=True)
    fits, all_bins = (
        run.catalogs["source_scaling"].set_index("estimator"),
        run.tables["source_bins"],
    )
    low, high = run.config["source"]["band_hz"]
    ends_nm = np.array([events["moment_nm"].min() / 1.5, events["moment_nm"].max() * 1.5])
    for axes, name in zip(panels, ESTIMATORS, strict=True):
        axes.set(xlim=ends_nm, ylim=(0.8 * low, 1.25 * high), xscale="log", yscale="log")
        axes.set(xlabel="Moment (N m)", title=_NAMES[name])
        place = events["moment_nm"], events[f"corner_{name}_hz"]
        axes.scatter(*place, 7, _COLORS[name], alpha=0.5, linewidths=0, rasterized=True)
        axes.xaxis.set_minor_formatter(NullFormatter())
        if ends_nm[1] < 50 * ends_nm[0]:
            axes.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
            axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.0e}"))
        if name in fits.index:
            fit, bins = fits.loc[name], all_bins[all_bins["estimator"] == name]
            place = bins["moment_nm"], bins["corner_hz"]
            axes.errorbar(*place, bins["corner_std_hz"], fmt="o", color="k", ms=2.5, lw=0.7)
            line_hz = 10 ** fit["intercept"] * ends_nm ** -fit["exponent"]
            axes.plot(ends_nm, line_hz, "k", lw=1, label=f"Exponent {fit['exponent']:.3f}")
            level = np.average(place[1] * np.cbrt(place[0]), weights=bins["corner_std_hz"] ** -2)
            axes.plot(ends_nm, level / np.cbrt(ends_nm), "--", color=COLORS["vlf"], label="1/3")
            axes.legend(loc="lower left")
    panels[0].set(ylabel="Corner frequency (Hz)")
    _hertz_axis(panels[0].yaxis)
    caption = (
        "Corner frequency against moment: from the maximum of the velocity spectrum (MVS), the "
        "mean instantaneous frequency (MIF) and, where resolved, the Brune fit. Black: bins and "
        "their fit. Dashed: self-similar scaling (Farge et al. 2020, figures 5 and 6)."
    )
    return Plate("source_scaling", figure, caption)


def _exponents(run: Run) -> Plate:
    figure, axes = new_figure(height_in=2.6)
    bars = run.tables["source_bootstrap"]
    for fit in run.catalogs["source_scaling"].itertuples():
        own = bars[bars["estimator"] == fit.estimator]
        label = (
            f"{_NAMES[fit.estimator]}: {fit.bootstrap_mean:.3f} ± {fit.bootstrap_std:.3f}, "
            f"P = {fit.self_similar_probability:.2g}"
        )
        axes.plot(own["exponent"], own["density"], color=_COLORS[fit.estimator], label=label)
    axes.axvline(1 / 3, color=COLORS["vlf"], ls="--")
    axes.set(xlabel="Scaling exponent", ylabel="Density", ylim=(0, None))
    figure.legend(loc="outside upper center", ncols=3)
    caption = (
        f"The bootstrap of the exponent. P is the chance that it exceeds {SELF_SIMILAR_ABOVE}, "
        "near the dashed 1/3 of self-similar sources. P takes no account of an estimator's bias."
    )
    return Plate("source_exponents", figure, caption)


def _bias(run: Run) -> Plate:
    figure, (corners, exponents) = new_figure(1, 2, 3.3)
    events, biases = run.tables["source_bias_events"], run.catalogs["source_bias"]
    fits = run.catalogs["source_scaling"].set_index("estimator")["exponent"]
    for name, color in _COLORS.items():
        place = events["planted_hz"], events[f"corner_{name}_hz"]
        corners.scatter(*place, 6, color, alpha=0.6, linewidths=0, rasterized=True)
        own = biases[biases["estimator"] == name]
        exponents.plot(own["planted_exponent"], own["exponent"], "o-", c=color, label=_NAMES[name])
        if name in fits:
            exponents.axhline(fits[name], color=color, ls=":", lw=1)
    band_hz = run.config["source"]["band_hz"]
    corners.loglog(band_hz, band_hz, color="k", lw=0.6)
    corners.set(xlabel="Planted corner (Hz)", ylabel="Returned corner (Hz)")
    for axis in (corners.xaxis, corners.yaxis):
        _hertz_axis(axis)
    exponents.axline((0, 0), slope=1, color="k", lw=0.6)
    exponents.set(xlabel="Planted exponent", ylabel="Returned exponent")
    figure.legend(loc="outside upper center", ncols=3)
    caption = (
        "The bias test: Brune sources of known scaling, on this run's paths and in its noise. "
        "Black lines mark no bias. Dotted lines are the exponents of the real events."
    )
    return Plate("source_bias", figure, caption)


def _sites(run: Run) -> Plate:
    figure, (terms, effect) = new_figure(1, 2, 3.2)
    sites, trials = run.catalogs["source_sites"], run.catalogs["source_attenuation"]
    rows = np.arange(len(sites))
    errors_s = 2 * sites["kappa_error_s"].fillna(0)
    terms.errorbar(sites["kappa_s"], rows, xerr=errors_s, fmt="o", color=COLORS["lfe"], ms=3)
    step = len(sites) // 20 + 1
    terms.set_yticks(rows[::step], map(plain, sites["station"][::step]), fontsize=7)
    terms.set(xlabel="Kappa (s)", title="Station terms")
    effect.semilogy(trials["kappa_s"], trials["stress_drop_ratio"], ".-", color=COLORS["rejected"])
    for name, style in (
        ("allowed", {"color": COLORS["lfe"]}),
        ("adopted", {"mfc": "none", "mec": "k", "ms": 10}),
    ):
        some = trials[trials[name].astype(bool)]
        effect.plot(
            some["kappa_s"], some["stress_drop_ratio"], "o", label=name.capitalize(), **style
        )
    effect.set(
        xlabel="Mean kappa (s)", ylabel="Stress drop over the catalog's", title="Their effect"
    )
    _hertz_axis(effect.yaxis)
    effect.legend()
    caption = (
        "Attenuation under the stations. Bars are two standard errors of the differences between "
        "them. What they share trades against the corner; the spectra allow the marked values."
    )
    return Plate("source_sites", figure, caption)


def _low_cut(run: Run) -> Plate:
    figure, axes = new_figure(height_in=2.8)
    for name, rows in run.catalogs["source_low_cut"].groupby("estimator"):
        cuts_hz, color = rows["low_cut_hz"], _COLORS[name]
        axes.fill_between(cuts_hz, rows["lower_hz"], rows["upper_hz"], color=color, alpha=0.2, lw=0)
        axes.plot(cuts_hz, rows["corner_hz"], "o-", color=color, label=_NAMES[name])
    axes.axvline(run.config["source"]["band_hz"][0], color="k", ls="--", lw=0.7)
    axes.set(xlabel="Lower corner of the band (Hz)", ylabel="Corner (Hz)", ylim=(0, None))
    axes.legend()
    caption = (
        "Median and quartiles of the same events' corners, measured again in other bands and "
        "without station terms (Farge et al. 2020, appendix A2). The dashed band is the one in use."
    )
    return Plate("source_low_cut", figure, caption)


def _moment_frequency(run: Run, events: pd.DataFrame) -> Plate:
    figure, axes = new_figure(height_in=3.0)
    fit, ordered = run.catalogs["source_moment_frequency"].iloc[0], np.sort(events["magnitude"])
    levels, threshold = np.linspace(ordered[0], ordered[-1], 80), fit["threshold_magnitude"]
    axes.semilogy(levels, share_at_least(ordered, levels), "o", color="k", ms=2.5)
    above = np.array([threshold, ordered[-1]])
    tail = fit["events_above"] / ordered.size * 10 ** (-fit["b_value"] * (above - threshold))
    label = f"Power law above Mw {threshold:.2f}: b = {fit['b_value']:.2f}"
    axes.plot(above, tail, color=COLORS["lfe"], label=label)
    mean, std = fit["gaussian_mean_magnitude"], fit["gaussian_std_magnitude"]
    if np.isfinite(mean):
        below, label = levels[levels <= threshold], f"Gaussian: Mw {mean:.2f} ± {std:.2f}"
        axes.plot(below, ndtr((mean - below) / std), color=COLORS["repeater"], label=label)
    axes.set(xlabel="Mw", ylabel="Share of events at least as large")
    axes.legend(loc="lower left")
    caption = "The distribution of the selected events' sizes (Farge et al. 2020, figure B1)."
    return Plate("source_moment_frequency", figure, caption)
