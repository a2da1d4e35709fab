"""Open and check what [lfe] names."""

import numpy as np
import pandas as pd

from mpiapp.base.errors import InputError
from mpiapp.io.events import read_events
from mpiapp.lfe import choices
from mpiapp.lfe.library import Library, LibraryStudy
from mpiapp.lfe.library_files import read_library
from mpiapp.lfe.settings import LfeSettings
from mpiapp.lfe.study import Study
from mpiapp.parallel.memory import allowance
from mpiapp.parallel.ranks import SharedInputError
from mpiapp.signal.clock import Clock
from mpiapp.workflow.job import Job


def open_study(job: Job, settings: LfeSettings) -> Study:
    """Open and check the inputs. Collective."""
    if settings.library:
        return _open_library(job, settings)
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
    _require_memory(job, study)
    study.settings = choices.choose(settings, study.crossing_s)
    return study


def _open_library(job: Job, settings: LfeSettings) -> LibraryStudy:
    network, folder = job.subject.lfe_network, job.work.folder
    if folder and settings.library and folder.resolve() == settings.library.resolve():
        raise SharedInputError(
            f"lfe.library: {folder} is this run's own folder, whose families would be overwritten; "
            "choose another --out"
        )
    model = job.subject.model if job.subject.data.velocity_model else None
    library = job.ranks.on_root(lambda: _fitted(read_library(settings, network, model), settings))
    network = network.only(np.isin(np.arange(len(network.stations)), library.sites))
    job.ranks.on_root(lambda: network.require_rate(library.band_hz, "lfe.library"))
    if library.unit not in ("", network.unit):
        library.notes.append(
            f"the library is in {library.unit} and the data in {network.unit}: sizes count from "
            "each record's noise, and an instrument that is not flat in the band spoils the match"
        )
    chosen, clock = choices.for_library(settings, library), Clock(library.rate_hz)
    study = LibraryStudy(
        job.subject, chosen, network, clock, None, False, settings, library=library
    )
    _require_memory(job, study)
    return study


def _fitted(library: Library, settings: LfeSettings) -> Library:
    """Return a library at the rate to work at, if the settings agree with it."""
    (low_hz, high_hz), rate_hz = library.band_hz, settings.sampling_rate_hz
    if settings.is_given("band_hz") and not np.allclose(settings.band_hz, library.band_hz):
        raise InputError(
            f"lfe.band_hz: {settings.library} was made in {low_hz:g}-{high_hz:g} Hz; leave it out"
        )
    if library.cuts is not None:
        if rate_hz not in (None, library.rate_hz):
            raise InputError(
                f"lfe.sampling_rate_hz: {settings.library} has {library.rate_hz:g} Hz; leave it out"
            )
        return library
    if rate_hz and rate_hz <= 2 * high_hz:
        raise InputError(f"lfe.sampling_rate_hz must be over twice the library's {high_hz:g} Hz")
    # Subtracting an event between samples takes four of them to a period.
    library = library.resampled(rate_hz or library.rate_hz * (1 + (library.rate_hz < 4 * high_hz)))
    length_s = library.traces.shape[-1] / library.rate_hz
    if choices.for_library(settings, library).later_template_s > length_s:
        raise InputError(
            f"lfe.stack_template_s: the stacks of {settings.library} are only {length_s:g} s long"
        )
    return library


def _require_memory(job: Job, study: Study) -> None:
    settings, network = study.settings, study.network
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


def _read_origins(settings: LfeSettings) -> pd.DataFrame | None:
    if settings.templates is None:
        return None
    if (events := read_events(settings.templates)).empty:
        raise InputError(f"{settings.templates}: lfe.templates holds no event")
    return events
