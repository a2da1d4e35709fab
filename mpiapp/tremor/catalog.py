"""From the days' detections to the catalog, its clusters and the tables behind the figures."""

import numpy as np
import pandas as pd

from mpiapp.base.arrays import Arrays, Floats, Ints
from mpiapp.base.messages import listing
from mpiapp.base.times import DAY_NS, SECOND_NS, from_ns, iso, names_by_time, to_ns
from mpiapp.base.verdicts import Sieve, is_kept, kept_rows
from mpiapp.earth.mechanism import slip_azimuth_deg
from mpiapp.store.outcome import Outcome
from mpiapp.tremor import cleaning, clusters, energy, labels
from mpiapp.tremor.bursts import MEASURES
from mpiapp.tremor.spectra import bin_edges_hz
from mpiapp.tremor.study import Study

CORRECTED = "corrected by the user"
_COLUMNS = (
    "tremor time latitude longitude depth_km east_error_km north_error_km depth_error_km "
    "depth_at_limit correlation pairs stations windows start end duration_s amplitude "
    "energy_rate_j_s energy_j magnitude rake_deg slip_azimuth_deg high_ratio apparent_speed_km_s "
    "label label_reason cluster status error_major_km error_minor_km error_azimuth_deg "
    "mirror_latitude mirror_longitude mirror_probability false_per_day high_snr_ratio"
)
_SHORTEST_FOR_NEIGHBOURS_NS = 3600 * SECOND_NS
# Counts are never this small, and the ground is never quieter.
_GROUND_VELOCITY_M_S = (1e-11, 1e-4)
_FLANK_S = 45.0
_MOST_EVENTS_WITH_PEAKS = 10_000
# Minutes at a billion watts, or at a thousandth of one.
_TREMOR_MAGNITUDES = (-3.5, 4.0)


def detection_table(found: Arrays) -> pd.DataFrame:
    """Return the days' detections; `row` is each one's place in `found`."""
    names = (
        *MEASURES,
        "false_per_day",
        "high_ratio",
        "high_snr_ratio",
        "high_ratio_around",
        "time_ns",
        "window",
        "look",
        "cut",
    )
    return pd.DataFrame({name: found[name] for name in names}).assign(row=lambda rows: rows.index)


def one_row_each(study: Study, rows: pd.DataFrame) -> tuple[pd.DataFrame, Ints]:
    """Return one detection for each burst, in order of time, and the one that stands for each."""
    window, look, offset = (rows[name].to_numpy() for name in ("window", "look", "offset"))
    times_s = (rows["time_ns"] - study.network.start_ns) / SECOND_NS
    points_km = rows[["east_km", "north_km", "depth_km"]].to_numpy()
    calibrated = study.settings.rules == "calibrated"
    # What a window's edge cuts off may be the flank of a burst beyond it.
    flank_s = _FLANK_S * (calibrated & ((offset > cleaning.NEAR_EDGE) | rows["cut"]))
    leader = cleaning.merge_windows(
        np.c_[times_s - rows["before_s"] - flank_s, times_s + rows["after_s"] + flank_s],
        points_km[:, :2],
        window * (look.max(initial=0) + 1) + look,
        offset + rows["cut"].to_numpy(),
        study.settings.cleaning.merge_km,
        study.volume.trace(points_km)[0] if calibrated else None,
    )
    seen = np.unique(np.stack([leader, window]), axis=1)[0]
    rows = rows.assign(windows=np.bincount(seen, minlength=len(rows)))
    rows = rows[rows["windows"] > 0].sort_values(["time_ns", "row"], ignore_index=True)
    time_ns, stations = rows["time_ns"].to_numpy(), study.network.stations
    rows = rows.astype({"pairs": int, "stations": int, "nearest": int})
    fault = study.settings.polarization
    return rows.assign(
        tremor=np.array(names_by_time(time_ns), object),
        time=from_ns(time_ns),
        start=from_ns(time_ns - np.round(rows["before_s"].to_numpy() * 1e3).astype(int) * 10**6),
        end=from_ns(time_ns + np.round(rows["after_s"].to_numpy() * 1e3).astype(int) * 10**6),
        duration_s=rows["before_s"] + rows["after_s"],
        amplitude=np.sqrt(rows["peak_power"]) / 1e3,
        slip_azimuth_deg=slip_azimuth_deg(
            fault.strike_deg, fault.dip_deg, rows["rake_deg"].to_numpy()
        ),
        station_latitude=stations["latitude"].to_numpy()[rows["nearest"]],
        station_longitude=stations["longitude"].to_numpy()[rows["nearest"]],
    ), leader


def velocity_unit_m_s(study: Study, peaks: Floats, notes: list[str]) -> float:
    """Return the ground velocity of one unit of the envelopes; NaN if that is unknown."""
    if study.network.in_m_s and study.settings.input == "waveforms":
        return 1.0
    if (given := study.settings.energy.m_s_per_unit) is not None:
        return given
    if np.isnan(peaks).all():
        return np.nan
    if _GROUND_VELOCITY_M_S[0] < np.nanmedian(peaks) < _GROUND_VELOCITY_M_S[1]:
        notes.append("the samples have no unit and are taken, by their size, to be in m/s")
        return 1.0
    notes.append("no energies or magnitudes: the samples have no unit; set energy.m_s_per_unit")
    return np.nan


def add_sizes(rows: pd.DataFrame, study: Study, unit_m_s: float) -> None:
    """Add the peak energy rate, the energy and the magnitude."""
    medium = study.settings.energy
    for name, power in (("energy_rate_j_s", "peak_power"), ("energy_j", "integral")):
        scaled = rows[power].to_numpy() * unit_m_s**2 * medium.components
        rows[name] = energy.radiated(scaled, medium.density_kg_m3, medium.vs_km_s)
    rows["magnitude"] = energy.energy_magnitude(rows["energy_j"].to_numpy())


def size_warnings(rows: pd.DataFrame, found: Arrays, study: Study) -> list[str]:
    """Return notes on energies that no tremor has, and on stations far louder than the rest."""
    notes, sizes = [], rows.loc[rows["label"] == "tremor", "magnitude"].dropna()
    if len(absurd := sizes[~sizes.between(*_TREMOR_MAGNITUDES)]):
        notes.append(
            f"{len(absurd):,} of {len(sizes):,} tremors have an energy magnitude that no tremor "
            f"has, such as {absurd[absurd.abs().idxmax()]:.1f}: check the responses and the "
            "samples' unit, and whether they are earthquakes"
        )
    timed = np.isfinite(found["peaks"]).any(2).sum(0)
    if (wild := found["wild"].sum(0) > timed / 4).any():
        notes.append(
            f"left out of the energies: {listing(study.network.stations['id'][wild])}, over ten "
            "times as loud as the other stations; check the responses"
        )
    return notes


def add_labels(
    rows: pd.DataFrame,
    study: Study,
    earthquakes: pd.DataFrame | None,
    corrections: pd.DataFrame | None,
    notes: list[str],
) -> None:
    """Add each row's label and the reason for it."""
    direct, acoustic = np.zeros((2, len(rows)), bool)
    if earthquakes is not None:
        direct, acoustic = labels.catalog_arrivals(rows, earthquakes)
    settings, loss = study.settings, None
    if settings.rules == "calibrated":
        bands = settings.band_hz, settings.labels.high_band_hz
        loss = labels.path_loss(rows["travel_s"].to_numpy(), *bands)
    found = labels.classify(rows, direct, acoustic, settings.labels, loss)
    label, reason = (column.astype(object) for column in found)
    if corrections is not None:
        meant = labels.match_corrections(rows, corrections)
        label[meant[meant >= 0]] = corrections["label"].to_numpy()[meant >= 0]
        reason[meant[meant >= 0]] = CORRECTED
        if (meant < 0).any():
            lost = listing(map(iso, to_ns(corrections["time"])[meant < 0]))
            notes.append(f"labels.corrections: no detection at {lost}")
    rows["label"], rows["label_reason"] = label, reason
    if blind := int(rows["high_ratio"].isna().sum()):
        notes.append(
            f"{blind:,} of {len(rows):,} detections were labelled without the high band, which "
            "their data lack: earthquakes among them may pass for tremor"
        )


def add_status(rows: pd.DataFrame, study: Study, limit_km: float, outcome: Outcome) -> None:
    """Add "kept" or the first reason against each row, and count what each step leaves."""
    settings, rules = study.settings, study.settings.cleaning
    places_km = rows[["east_km", "north_km", "depth_km"]].to_numpy()
    error_km = np.maximum(rows["east_error_km"], rows["north_error_km"])
    covariances = None
    if not rules.max_error_km:
        error_km = rows["own_error_km"].fillna(error_km)
    if settings.rules == "calibrated" and "neighbour_km" not in rules.model_fields_set:
        both = rows["east_north_km2"]
        entries = [rows["east_error_km"] ** 2, both, both, rows["north_error_km"] ** 2]
        covariances = np.nan_to_num(np.transpose(entries)).reshape(-1, 2, 2)
    excluded = cleaning.in_regions(
        rows["latitude"].to_numpy(), rows["longitude"].to_numpy(), rules.exclude
    )
    sieve = Sieve(len(rows))
    sieve.reject("labelled tremor", rows["label"] != "tremor", rows["label"])
    sieve.reject("peaking inside their window", rows["offset"] > 1, "peak outside its window")
    sieve.reject("inside the search volume", rows["at_edge"], "edge of the search volume")
    sieve.reject("well located", error_km > limit_km, "large location error")
    sieve.reject("outside excluded regions", excluded, "excluded region")
    if study.network.end_ns - study.network.start_ns >= _SHORTEST_FOR_NEIGHBOURS_NS:
        left = sieve.left
        alone = ~cleaning.has_neighbours(
            (rows["time_ns"].to_numpy()[left] - study.network.start_ns) / SECOND_NS,
            places_km[left, :2],
            rules.neighbour_km,
            rules.neighbour_days * 86_400,
            rules.neighbours,
            None if covariances is None else covariances[left],
        )
        sieve.reject("with a neighbour", alone, "isolated", left)
    elif rules.neighbours:
        outcome.notes.append("the record is shorter than an hour, so lone tremors are kept")
    rows["status"] = sieve.status
    outcome.funnel += sieve.funnel


def add_clusters(
    rows: pd.DataFrame, study: Study, random: np.random.Generator, outcome: Outcome
) -> None:
    """Number the clusters of kept rows (the others get 0), and store them and the density map."""
    settings, frame = study.settings.clusters, study.volume.frame
    kept = is_kept(rows)
    places_km = rows.loc[kept, ["east_km", "north_km"]].to_numpy()
    numbers = np.zeros(len(rows), np.int64)
    numbers[kept], scores = clusters.choose_clusters(
        places_km, settings.max_clusters, settings.min_silhouette, random
    )
    rows["cluster"] = numbers
    groups = rows[kept].groupby("cluster")
    means = groups[["east_km", "north_km", "depth_km", "magnitude", "duration_s"]].mean()
    days = [(group["time_ns"].to_numpy() - study.network.start_ns) / DAY_NS for _, group in groups]
    episodes = np.reshape(
        [clusters.recurrence(t, settings.episode_gap_days) for t in days], (-1, 2)
    )
    latitude, longitude = frame.to_degrees(
        means["east_km"].to_numpy(), means["north_km"].to_numpy()
    )
    outcome.catalogs["tremor_clusters"] = pd.DataFrame(
        {
            "cluster": means.index,
            "latitude": latitude,
            "longitude": longitude,
            "depth_km": means["depth_km"],
            "tremors": groups.size(),
            "episodes": episodes[:, 0].astype(int),
            "recurrence_days": episodes[:, 1],
            "magnitude": means["magnitude"],
            "duration_s": means["duration_s"],
        }
    ).reset_index(drop=True)
    outcome.tables["tremor_silhouettes"] = pd.DataFrame(
        {"clusters": np.array([*scores], int), "silhouette": np.array([*scores.values()], float)}
    )
    cells_km, counts, denser = clusters.density(places_km, settings.cell_km)
    latitude, longitude = frame.to_degrees(*cells_km.T)
    outcome.tables["tremor_density"] = pd.DataFrame(
        {
            "latitude": latitude,
            "longitude": longitude,
            "east_km": cells_km[:, 0],
            "north_km": cells_km[:, 1],
            "tremors": counts,
            "share_in_denser_cells": denser,
        }
    )
    outcome.arrays["tremor_frame_deg"] = np.array([frame.latitude, frame.longitude])


def store(
    rows: pd.DataFrame, found: Arrays, study: Study, unit_m_s: float, outcome: Outcome
) -> None:
    """Put the catalog, its spectra and its peak velocities into the outcome."""
    settings = study.settings
    unused = ["pairs"] if settings.method == "polarization" else ["rake_deg", "slip_azimuth_deg"]
    outcome.catalogs["tremors"] = rows[_COLUMNS.split()].drop(columns=unused)
    scale, unit = (1.0, "counts") if np.isnan(unit_m_s) else (unit_m_s, "m/s")
    outcome.catalogs["tremors"]["amplitude"] *= scale
    edges_hz = bin_edges_hz(settings.band_hz, settings.labels.high_band_hz)
    outcome.arrays["tremor_spectrum_hz"] = np.sqrt(edges_hz[1:] * edges_hz[:-1])
    outcome.arrays["tremor_spectra"] = found["spectra"][rows["row"]] * scale
    kept = kept_rows(rows)
    kept = kept.iloc[:: len(kept) // _MOST_EVENTS_WITH_PEAKS + 1]
    peaks = found["peaks"][kept["row"]] * scale
    event, station, component = np.nonzero(peaks > 0)
    offsets_km = (
        kept[["east_km", "north_km"]].to_numpy()[event] - study.volume.stations_km[station, :2]
    )
    outcome.tables["tremor_peaks"] = pd.DataFrame(
        {
            "tremor": kept["tremor"].to_numpy()[event],
            "station": study.network.stations["id"].to_numpy()[station],
            "component": np.array(list("ZNE"), object)[component],
            "distance_km": np.hypot(*offsets_km.T),
            "peak_velocity": peaks[event, station, component],
        }
    )
    outcome.units |= {
        "energy_rate_j_s": "J/s",
        "amplitude": f"{unit} km",
        "peak_velocity": unit,
        "tremor_spectra": "m/sqrt(Hz)" if unit == "m/s" else "counts s/sqrt(Hz)",
    }
