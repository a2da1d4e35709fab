"""The residuals workflow. The root does all of it on its threads, without checkpoints."""

import numpy as np
import pandas as pd

from mpiapp.base.arrays import Floats
from mpiapp.base.errors import InputError
from mpiapp.base.messages import as_warnings
from mpiapp.base.verdicts import Sieve
from mpiapp.earth.raster import Raster
from mpiapp.io.grids import write_grid
from mpiapp.residuals import profiles
from mpiapp.residuals.catalog import count_by_distance, silent_zone_table
from mpiapp.residuals.inputs import Inputs, read_inputs
from mpiapp.residuals.settings import UNITS, ResidualsSettings
from mpiapp.store.outcome import Outcome
from mpiapp.workflow.job import Job

_STORED_NODES = 900
_MOST_SAMPLES = 20_000
_FEW_PROFILES = 10


def run(job: Job, settings: ResidualsSettings) -> Outcome:
    """Write grids/residual_<name>.nc, and set the events beside the residuals."""
    return job.ranks.kept_on_root(lambda: _analyse(job, settings)) or Outcome()


def check(job: Job, settings: ResidualsSettings) -> list[str]:
    """Read the trench, the grids and the event tables, and see that the profiles meet the grids."""

    def describe() -> list[str]:
        inputs = read_inputs(job.earlier, settings)
        lines = [f"trench: {inputs.trench.length_km:,.0f} km; {len(inputs.events):,} events"]
        for name, grid in inputs.grids.items():
            count = _profiles(name, inputs, settings)[1].size
            lines.append(
                f"{name}: {grid.values.size:,} nodes, {profiles.node_spacing_km(grid):.2g} km "
                f"apart; {count} profiles"
            )
        return lines + as_warnings(inputs.notes)

    return job.ranks.on_root(describe)


def _profiles(
    name: str, inputs: Inputs, settings: ResidualsSettings
) -> tuple[Floats, Floats, Floats]:
    """Return the distances, the profiles' places along the trench, and the profiles."""
    grid = inputs.grids[name]
    low_km, high_km = settings.distance_km
    step_km = min(profiles.node_spacing_km(grid) / 2, 1.0)
    samples = int(np.clip(np.ceil((high_km - low_km) / step_km), 2, _MOST_SAMPLES)) + 1
    distance_km = np.linspace(low_km, high_km, samples)
    along_km, values = profiles.extract_profiles(
        grid, inputs.trench, settings.profile_spacing_km, distance_km
    )
    most = np.isfinite(values).sum(axis=0).max()
    if most < profiles.MIN_PROFILES:
        raise InputError(
            f"{getattr(settings, name)}: {most} profile(s) across {settings.trench} meet the grid, "
            f"and {profiles.MIN_PROFILES} are needed: check the region, or lower "
            "residuals.profile_spacing_km"
        )
    if most < _FEW_PROFILES:
        inputs.notes.append(f"{name}: only {most} profiles, so local features shape the average")
    return distance_km, along_km, values


def _analyse(job: Job, settings: ResidualsSettings) -> Outcome:
    assert job.work.folder
    inputs, outcome = read_inputs(job.earlier, settings), Outcome()
    trench, events = inputs.trench, inputs.events
    events["distance_km"], events["along_km"] = trench.locate(
        events["latitude"], events["longitude"]
    )
    for name, unit in UNITS.items():
        path = job.work.folder / "grids" / f"residual_{name}.nc"
        if name not in inputs.grids:
            path.unlink(missing_ok=True)
            continue
        residual = _residual(name, inputs, settings, outcome)
        write_grid(residual, path, f"Residual {name}")
        for prefix, grid in (("", inputs.grids[name]), ("residual_", residual)):
            column = f"{prefix}{name}_{unit.lower()}"
            events[column] = grid.sample(events["latitude"], events["longitude"])
    sieve = Sieve(len(events))
    sieve.count("events")
    alongside = events["along_km"].between(0, trench.length_km)
    sieve.reject("alongside the trench", ~alongside, "past an end of the trench")
    within = events["distance_km"].between(*settings.distance_km)
    sieve.reject("within the profiles", ~within, "beyond the profiles")
    events["status"] = sieve.status
    counts = count_by_distance(events, settings)
    outcome.catalogs["residuals_events"] = events
    outcome.catalogs["residuals_counts"] = counts
    outcome.catalogs["residuals_silent_zones"] = silent_zone_table(counts, settings.silent_ratio)
    outcome.tables["residuals_trench"] = pd.DataFrame(
        {"latitude": trench.latitude, "longitude": trench.longitude, "along_km": trench.along_km}
    )
    outcome.notes = inputs.notes
    outcome.funnel = sieve.funnel
    return outcome


def _residual(name: str, inputs: Inputs, settings: ResidualsSettings, outcome: Outcome) -> Raster:
    """Return one residual grid, and store its profiles and a thinned copy for the figures."""
    grid, suffix = inputs.grids[name], UNITS[name].lower()
    distance_km, along_km, values = _profiles(name, inputs, settings)
    average, spread, counts = profiles.stack(values, settings.average == "median")
    residual = profiles.subtract(grid, inputs.trench, distance_km, average)
    outcome.catalogs[f"residuals_{name}_profile"] = pd.DataFrame(
        {
            "distance_km": distance_km,
            f"average_{suffix}": average,
            f"spread_{suffix}": spread,
            "profiles": counts,
        }
    )
    stride = -(-max(grid.values.shape) // _STORED_NODES)
    stored = {
        "latitude": grid.latitude[::stride],
        "longitude": grid.longitude[::stride],
        f"observed_{suffix}": grid.values[::stride, ::stride].copy(),
        f"residual_{suffix}": residual.values[::stride, ::stride].copy(),
        "along_km": along_km,
        f"profiles_{suffix}": values.astype(np.float32),
    }
    outcome.arrays |= {f"residuals_{name}_{key}": array for key, array in stored.items()}
    return residual
