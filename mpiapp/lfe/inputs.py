"""Open and check what [lfe] names."""

import numpy as np
import pandas as pd

from mpiapp.base.errors import InputError
from mpiapp.io.events import read_events
from mpiapp.lfe import choices
from mpiapp.lfe.settings import LfeSettings
from mpiapp.lfe.study import Study
from mpiapp.parallel.memory import allowance
from mpiapp.parallel.ranks import SharedInputError
from mpiapp.signal.clock import Clock
from mpiapp.workflow.job import Job


def open_study(job: Job, settings: LfeSettings) -> Study:
    """Open and check the inputs. Collective."""
    network = (
        job.subject.at_lfe_stations(job.subject.open_network(settings.stacks, "lfe.stacks"))
        if settings.stacks
        else job.subject.lfe_network
    )
    job.ranks.on_root(lambda: network.require_rate(settings.band_hz, "lfe.band_hz"))
    _ = job.subject.model
    events = job.ranks.on_root(lambda: _read_origins(settings))
    has_grid = events is None or job.subject.grid_settings is not None
    if has_grid:
        job.subject.require_near(
            network.stations, job.subject.grid.latitude, job.subject.grid.longitude, "[grid]"
        )
    if events is not None:
        job.subject.require_near(
            network.stations, events["latitude"], events["longitude"], str(settings.templates)
        )
    # Subtracting an event between samples takes four of them to a period, whatever the data have.
    any_rate = choices.is_learned(settings) and not settings.stacks
    clock = Clock(settings.rate_for(np.inf if any_rate else network.index["rate_hz"].median()))
    study = Study(job.subject, settings, network, clock, events, has_grid, settings)
    memory = job.work.allowance or allowance(job.ranks, job.ranks.on_this_node())
    for what, needed in (
        ("[grid]", study.grid_bytes),
        ("lfe.sampling_rate_hz: a day", study.day_bytes * (not settings.stacks)),
    ):
        if needed > memory.size_bytes:
            raise SharedInputError(
                f"{what} needs {needed / 2**30:,.1f} GiB with {len(network.stations)} stations, "
                f"and this machine has {memory}: make it coarser, use fewer data.channels or "
                "start fewer ranks on a node"
            )
    study.settings = choices.choose(settings, study.crossing_s)
    return study


def _read_origins(settings: LfeSettings) -> pd.DataFrame | None:
    if settings.templates is None:
        return None
    if (events := read_events(settings.templates)).empty:
        raise InputError(f"{settings.templates}: lfe.templates holds no event")
    return events
