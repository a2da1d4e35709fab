"""Turn the solutions into the catalog of moment tensors, and the tables behind its figures."""

import numpy as np
import pandas as pd

from mpiapp.base.arrays import Arrays
from mpiapp.base.messages import listing
from mpiapp.base.verdicts import is_kept
from mpiapp.earth.mechanism import ELEMENTS
from mpiapp.io.traces import COMPONENTS
from mpiapp.store.outcome import Outcome
from mpiapp.vlf.weights import Layout

_NUMBERS = (
    *("depth_km", "magnitude", "strike", "dip", "rake", *ELEMENTS, "variance_reduction"),
    *("moment_nm", "slip_azimuth_deg", "strike2_deg", "dip2_deg", "rake2_deg", "double_couple"),
    *("duration_s", "delay_s", "mechanism_error_deg", "slip_error_deg", "magnitude_error"),
    *("depth_error_km", "duration_error_s", "condition_number"),
)
_OTHERS = {"stations": 0, "components": 0, "resolved": False, "warning": "", "status": ""}
_CHANCE = {"false_alarm_probability": np.nan, "calibrated": False}
_DETAILS = {
    "channel_": "vlf_channels",
    "trial_": "vlf_trials",
    "moved_": "vlf_moved",
    "drawn_": "vlf_bootstrap",
}
_UNITS = dict.fromkeys(ELEMENTS, "N m") | dict.fromkeys(
    ("variance_reduction", "double_couple"), "percent"
)
# No ground moves this fast at long periods: larger samples are counts.
_FASTEST_GROUND_M_S = 0.01


def tabulate(
    sources: pd.DataFrame, solutions: list[Arrays], stations: pd.DataFrame, layout: Layout | None
) -> Outcome:
    """Return the catalog `moment_tensors`, one row a source, with its tables and arrays."""
    catalog = sources.drop(columns=["depth_km", "depths_km", "magnitude", "rows"], errors="ignore")
    for name, absent in (dict.fromkeys(_NUMBERS, np.nan) | _OTHERS | _CHANCE).items():
        values = [solution[name].item() if name in solution else absent for solution in solutions]
        catalog[name] = np.array(values, object if isinstance(absent, str) else type(absent))
    first = ["source", "time", "latitude", "longitude", *_NUMBERS]
    catalog = catalog[first + [name for name in catalog if name not in first]]
    outcome = Outcome({"moment_tensors": catalog}, units=dict(_UNITS))
    solved = {
        name: solution
        for name, solution in zip(catalog["source"], solutions, strict=False)
        if "observed" in solution
    }
    if not solved or layout is None:
        return outcome
    for prefix, table in _DETAILS.items():
        parts = [
            pd.DataFrame(
                {"source": name}
                | {k.removeprefix(prefix): v for k, v in solution.items() if k.startswith(prefix)}
            )
            for name, solution in solved.items()
        ]
        outcome.tables[table] = pd.concat(parts, ignore_index=True)
    channels = outcome.tables["vlf_channels"]
    channels.insert(1, "station", stations["id"].to_numpy()[channels["site"]])
    channels["component"] = np.array(list(COMPONENTS), object)[channels["component"]]
    outcome.arrays["vlf_times_s"] = layout.signal_times_s
    for name in ("observed", "fitted"):
        outcome.arrays[f"vlf_{name}_m_s"] = np.concatenate([one[name] for one in solved.values()])
    return outcome


def doubts(catalog: pd.DataFrame) -> list[str]:
    """Return one note for each kind of warning on kept tensors."""
    kept = catalog[is_kept(catalog) & (catalog["warning"] != "")]
    notes = []
    for (resolved, warning), rows in kept.groupby(["resolved", "warning"]):
        verdict = "" if resolved else "the moment tensor is unresolved: "
        notes.append(f"{listing(rows['source'])}: {verdict}{warning}")
    if len(assumed := catalog[is_kept(catalog) & ~catalog["calibrated"]]):
        notes.append(
            f"{listing(assumed['source'])}: too little noise is recorded before it, so "
            "false_alarm_probability takes the stations for independent, and may be far too low"
        )
    return notes


def looks_like_counts(outcome: Outcome) -> bool:
    """Return whether the fitted records are too large to be velocities in m/s."""
    observed = outcome.arrays.get("vlf_observed_m_s")
    return observed is not None and np.nanmedian(np.abs(observed)) > _FASTEST_GROUND_M_S


def drop_sizes(catalog: pd.DataFrame) -> None:
    """Empty the magnitudes and moments of a catalog, and scale its tensors to a moment of 1."""
    for name in set(ELEMENTS) & set(catalog):
        catalog[name] /= catalog["moment_nm"]
    catalog[["magnitude", "moment_nm"]] = np.nan
