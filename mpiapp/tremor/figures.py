"""The figures of Maury et al. (2016) and Plata-Martinez et al. (2021), from stored results."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.ticker import MaxNLocator

from mpiapp.base.verdicts import is_kept, kept_rows
from mpiapp.earth.geometry import LocalFrame, east_of
from mpiapp.store.results import Run
from mpiapp.tremor.record_figures import by_day, from_verticals
from mpiapp.tremor.settings import LabelSettings
from mpiapp.tremor.sheets import review_sheets
from mpiapp.workflow.plotting import COLORS, Plate, map_axes, new_figure, thinned, time_axis

_LABEL_COLORS = {
    "tremor": COLORS["tremor"],
    "earthquake": COLORS["earthquake"],
    "T phase": COLORS["lfe"],
}
_CLUSTER_COLORS = np.array(
    ["#E69F00", "#0072B2", "#009E73", "#CC79A7", "#D55E00", "#56B4E9", "#555555", "#F0E442"]
)
_RATIO_FLOOR = 1e-3


def draw(run: Run) -> Iterator[Plate]:
    """Yield the plates that the catalog has events for."""
    rows = run.catalogs["tremors"]
    if rows.empty:
        return
    frame = LocalFrame(*run.arrays["tremor_frame_deg"])
    rows = rows.assign(longitude=east_of(rows["longitude"], frame.longitude))
    kept = kept_rows(rows)
    yield _locations(run, frame, thinned(kept), thinned(rows[~is_kept(rows)]))
    if len(kept):
        yield _errors(thinned(kept), frame)
        yield _clusters(run, frame, kept)
        if len(run.catalogs.get("tremor_daily", ())) > 1:
            yield by_day(run)
        if len(run.catalogs.get("tremor_verticals", ())):
            yield from_verticals(run, frame, kept)
    yield _signals(run, rows)
    yield from review_sheets(run)


def _color(cluster: Any) -> Any:
    return _CLUSTER_COLORS[(np.asarray(cluster) - 1) % _CLUSTER_COLORS.size]


def _dots(count: int) -> dict[str, Any]:
    return {"s": float(np.clip(4000 / max(count, 1), 1, 14)), "linewidths": 0, "rasterized": True}


def _locations(run: Run, frame: LocalFrame, kept: pd.DataFrame, rejected: pd.DataFrame) -> Plate:
    figure, ((plan, side), (front, history)) = new_figure(2, 2, 6.2, height_ratios=[3, 2])
    for rows, color, label in (
        (rejected, COLORS["rejected"], "Rejected"),
        (kept, _color(kept["cluster"]), "Kept, by cluster"),
    ):
        style = {"c": color, **_dots(len(kept) + len(rejected))}
        plan.scatter(rows["longitude"], rows["latitude"], label=label, **style)
        side.scatter(rows["depth_km"], rows["latitude"], **style)
        front.scatter(rows["longitude"], rows["depth_km"], **style)
        history.scatter(rows["time"].to_numpy("datetime64[ns]"), rows["latitude"], **style)
    map_axes(plan, frame.latitude, run.tables.get("stations"), frame.longitude)
    figure.legend(loc="outside upper center", ncols=3)
    plan.set_title("Epicentres")
    side.set(xlabel="Depth (km)", ylabel="Latitude (°)", title="North-south section")
    front.set(xlabel="Longitude (°)", ylabel="Depth (km)", title="East-west section")
    front.locator_params(nbins=5)
    front.invert_yaxis()
    history.set(ylabel="Latitude (°)", title="In time")
    time_axis(history)
    caption = "Where and when tremor was located, after figure 2 of Maury et al. (2016)."
    return Plate("tremor_locations", figure, caption)


def _errors(kept: pd.DataFrame, frame: LocalFrame) -> Plate:
    figure, (maps, counts) = new_figure(2, 3, 4.8)
    for plan, histogram, axis in zip(maps, counts, ("north", "east", "depth"), strict=True):
        errors = kept[f"{axis}_error_km"]
        dots = plan.scatter(kept["longitude"], kept["latitude"], c=errors, **_dots(len(kept)))
        figure.colorbar(dots, ax=plan, location="top", label=f"{axis.capitalize()} error (km)")
        map_axes(plan, frame.latitude)
        plan.locator_params(nbins=3)
        histogram.hist(errors.dropna(), 20, color=COLORS["tremor"])
        for quartile in errors.quantile([0.25, 0.75]).dropna():
            histogram.axvline(quartile, color="black", linestyle="--", linewidth=0.8)
        histogram.set(xlabel=f"{axis.capitalize()} error (km)", ylabel="Tremors")
        histogram.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    caption = (
        "Standard errors of the kept tremors, with their quartiles dashed, after figure 3 of Maury "
        "et al. (2016). They leave out the error of the velocity model."
    )
    return Plate("tremor_errors", figure, caption)


def _clusters(run: Run, frame: LocalFrame, kept: pd.DataFrame) -> Plate:
    figure, ((plan, sizes), (history, choice)) = new_figure(2, 2, 6.0, height_ratios=[3, 2])
    _density_map(run, frame, plan)
    size = "magnitude" if kept["magnitude"].notna().any() else "amplitude"
    shown = thinned(kept)
    sizes.scatter(shown["duration_s"], shown[size], c=_color(shown["cluster"]), **_dots(len(shown)))
    sizes.set(xlabel="Duration (s)", title="Size and duration")
    sizes.set(ylabel="Energy magnitude" if size == "magnitude" else "Amplitude (counts km)")
    if kept["duration_s"].max() > 10 * kept["duration_s"].min():
        sizes.set_xscale("log")
    for cluster in run.catalogs["tremor_clusters"].itertuples():
        members = kept[kept["cluster"] == cluster.cluster]
        members = thinned(members.assign(count=np.arange(len(members)) + 1))
        every = f", every {cluster.recurrence_days:.0f} days" if cluster.episodes > 1 else ""
        history.step(
            members["time"].to_numpy("datetime64[ns]"),
            members["count"],
            "." if len(members) == 1 else "-",
            where="post",
            color=_color(cluster.cluster),
            label=f"Cluster {cluster.cluster}{every}",
        )
    history.set(ylabel="Tremors so far", title="Recurrence")
    history.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    history.legend()
    time_axis(history)
    if "rake_deg" in kept:
        choice.hist(kept["rake_deg"], np.arange(0, 181, 10), color=COLORS["tremor"])
        choice.set(xlabel="Rake (°)", ylabel="Tremors", title="Rake")
    else:
        scores = run.tables["tremor_silhouettes"]
        choice.plot(scores["clusters"], scores["silhouette"], "o-", color="black", markersize=3)
        choice.set(xlabel="Clusters", ylabel="Mean silhouette", ylim=(0, 1), title="Cluster count")
        choice.xaxis.set_major_locator(MaxNLocator(integer=True))
    caption = (
        "Tremor density, with the densest cells that hold 50% (solid) and 70% (dashed) of it, "
        "after figure 4 of Maury et al. (2016); K-means clusters, after figure 2 of "
        "Plata-Martinez et al. (2021)."
    )
    return Plate("tremor_clusters", figure, caption)


def _density_map(run: Run, frame: LocalFrame, axes: Any) -> None:
    cells, cell_km = run.tables["tremor_density"], run.config["tremor"]["clusters"]["cell_km"]
    places = np.floor(cells[["east_km", "north_km"]].to_numpy() / cell_km).astype(int)
    corner = places.min(0) - 2
    counts = np.zeros(places.max(0) - corner + 3)
    counts[tuple((places - corner).T)] = cells["tremors"]

    def in_degrees(cell_numbers: Any) -> tuple[Any, Any]:
        latitude, longitude = frame.to_degrees(*(cell_numbers + corner[:, None, None]) * cell_km)
        return east_of(longitude, frame.longitude), latitude

    edges = in_degrees(np.indices(tuple(np.add(counts.shape, 1))))
    longitude, latitude = in_degrees(np.indices(counts.shape) + 0.5)
    mesh = axes.pcolormesh(
        *edges, np.ma.masked_equal(counts, 0), cmap="YlOrBr", vmin=0, rasterized=True
    )
    bar = axes.figure.colorbar(mesh, ax=axes, label=f"Tremors in {cell_km:g} x {cell_km:g} km")
    bar.locator = MaxNLocator(5, integer=True)
    for share, line in ((0.5, "-"), (0.7, "--")):
        level = cells["tremors"][cells["share_in_denser_cells"] < share].min() - 0.5
        axes.contour(
            longitude, latitude, counts, [level], colors="k", linestyles=line, linewidths=0.7
        )
    map_axes(axes, frame.latitude)
    axes.locator_params(nbins=4)
    axes.set_title("Density")


def _signals(run: Run, rows: pd.DataFrame) -> Plate:
    figure, ((spectra, features), (decay, speeds)) = new_figure(2, 2, 5.6)
    hz, densities = run.arrays["tremor_spectrum_hz"], run.arrays["tremor_spectra"]
    units, rules = run.outcomes["tremor"].units, run.config["tremor"]["labels"]
    rules = {"max_high_ratio": LabelSettings().max_high_ratio, **rules}

    def characteristic(chosen: Any, **style: Any) -> None:
        if np.isfinite(chosen).any():
            spectra.loglog(hz, np.exp(np.ma.masked_invalid(np.log(chosen)).mean(0)), **style)

    for label, color in _LABEL_COLORS.items():
        mine = (rows["label"] == label).to_numpy()
        characteristic(densities[mine, 0], color=color)
        shown, style = thinned(rows[mine]), {"color": color, **_dots(len(rows))}
        ratio = shown["high_ratio"].clip(lower=_RATIO_FLOOR)
        features.scatter(shown["duration_s"], ratio, label=label, **style)
        speeds.scatter(shown["duration_s"], shown["apparent_speed_km_s"], **style)
    characteristic(densities[:, 1], color=COLORS["rejected"], label="noise")
    figure.legend(loc="outside upper center", ncols=4)
    spectra.set(xlabel="Frequency (Hz)", ylabel=f"Displacement ({units['tremor_spectra']})")
    spectra.set(title="Characteristic spectra", visible=bool(spectra.lines))
    features.set_visible(bool(rows["high_ratio"].notna().any()))
    features.axhline(rules["max_high_ratio"], color="black", linestyle="--", linewidth=0.8)
    features.set(xlabel="Duration (s)", ylabel="High-band energy ratio", title="High frequencies")
    features.set_ylim(_RATIO_FLOOR / 2, 2 * np.nanmax([*rows["high_ratio"].nlargest(1), 1.0]))
    features.set_yscale("log")
    speeds.axhspan(*rules["t_phase_km_s"], color=_LABEL_COLORS["T phase"], alpha=0.15, linewidth=0)
    speeds.set(xlabel="Duration (s)", ylabel="Apparent speed (km/s)", title="Best plane wave")
    speeds.set_yscale("log")
    peaks = thinned(run.tables["tremor_peaks"])
    for component, group in peaks.groupby("component"):
        color = {"Z": "#009E73", "N": "#CC79A7", "E": "#56B4E9"}[component]
        style = {"color": color, "label": component, **_dots(len(peaks))}
        decay.scatter(group["distance_km"], group["peak_velocity"], **style)
    decay.set(xlabel="Epicentral distance (km)", title="Peak velocity of kept tremor")
    decay.set(ylabel=f"Peak velocity ({units['peak_velocity']})")
    if len(peaks):
        decay.set_yscale("log")
        decay.legend(ncols=3, columnspacing=0.5, handletextpad=0, frameon=True)
    caption = (
        "What the labels rest on, with the thresholds marked, and how tremor fades with distance, "
        "after extended data figures 2 and 4 of Plata-Martinez et al. (2021). Spectra are "
        f"geometric means, with path and site left in. Ratios below {_RATIO_FLOOR:g} are drawn "
        "at that value."
    )
    return Plate("tremor_signals", figure, caption)
