"""What an LFE run will need: for `mpiapp check`."""

from datetime import timedelta

from mpiapp.base.messages import as_warnings
from mpiapp.base.times import to_ns
from mpiapp.io.archive import touching
from mpiapp.kernels.matched_filter_cpu import fft_length
from mpiapp.kernels.rates import stored_rates
from mpiapp.kernels.threads import thread_count
from mpiapp.lfe import choices
from mpiapp.lfe.library import LibraryStudy
from mpiapp.lfe.study import Study
from mpiapp.workflow.work import Work

_GIB = 2**30
_NULLS_A_DAY = 64
_LAST_SCANS, _LEARNING_SCANS, _USUAL_FAMILIES = 0.3, 2.0, 2000
"""In the time of an exact scan, which the screen cuts several times."""
_LIBRARIES_BYTES = 400 << 20


def describe_workload(study: Study, work: Work) -> list[str]:
    """Return lines on the work, time, memory and disk of a run."""
    settings, network = study.settings, study.network
    nodes, stations = study.subject.grid.size if study.has_grid else 0, len(network.stations)
    if settings.stacks:
        return [
            f"{network.index['path'].nunique():,} stacks on {stations} stations, "
            f"to locate on {nodes:,} nodes"
        ]
    days, rate_hz = network.days(), study.clock.rate_hz
    samples = sum(day.end_ns - day.start_ns for day in days) * 1e-9 * rate_hz
    if isinstance(study, LibraryStudy):
        templates = len(study.sources)
    elif study.events is None:
        templates = min(
            settings.beam.max_templates, int(samples / rate_hz / settings.min_separation_s)
        )
    else:
        templates = len(study.events)
    slots = 3 * study.template_stations
    scans = settings.iterations + min(1, settings.false_detection_days / len(days))
    traces = stations * len(set(settings.beam.phases)) * (study.events is None)
    beamed = samples
    if choices.is_learned(study.given):
        # Rounds on the learning days, and then one scan of all.
        share = min(1, settings.learning_days / len(days))
        scans, beamed = _LAST_SCANS + _LEARNING_SCANS * share, samples * share
        templates = min(templates, _USUAL_FAMILIES) if study.events is None else templates
    if isinstance(study, LibraryStudy):
        scans, traces = 1.1 + _NULLS_A_DAY / templates, 0
    rates = stored_rates()
    used = touching(network.index, network.start_ns, network.end_ns)
    raw_samples = ((used["end_ns"] - used["start_ns"]) * 1e-9 * used["rate_hz"]).sum()
    core_s = rates.seconds(raw_samples, nodes, traces, beamed, templates * slots * samples * scans)
    cores = work.ranks.size * thread_count()
    stacks_bytes = templates * 3 * stations * study.stack_span[1] * 4
    spectra_bytes = templates * slots * 8 * fft_length(study.samples(settings.later_template_s))
    working_bytes = max(3 * stacks_bytes, min(spectra_bytes, work.memory_bytes // 8))
    memory = (
        _LIBRARIES_BYTES + study.grid_bytes + 2 * study.day_bytes + stacks_bytes + working_bytes
    )
    disk = settings.cache_waveforms * 4.2 * 3 * stations * samples + 4 * stacks_bytes
    lines = [
        *(f"{what}: {choice}" for what, choice in choices.describe(study)),
        f"{len(days)} day(s) at {rate_hz:g} Hz, {nodes:,} nodes, "
        f"for {templates:,} templates of {slots} channels",
        f"time: up to about {timedelta(seconds=max(1, round(core_s / cores)))} "
        f"on {cores} core(s), after the kernels are compiled ({rates.source})",
        f"memory: up to about {memory / _GIB:.1f} GiB a rank; "
        f"the budget is {work.parallel.memory_gib:g}",
        f"disk: {disk / _GIB:,.1f} GiB under work/",
    ]
    if _LIBRARIES_BYTES + study.grid_bytes + 2 * study.day_bytes > work.memory_bytes:
        lines.append("warning: the grid and one day alone exceed parallel.memory_gib")
    if isinstance(study, LibraryStudy):
        lines += as_warnings(study.library.notes)
    if study.events is not None:
        times = to_ns(study.events["time"])
        if outside := int(((times < network.start_ns) | (times >= network.end_ns)).sum()):
            lines.append(f"warning: {outside} of the origins in lfe.templates lie outside the data")
    return lines
