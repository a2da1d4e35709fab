"""The settings that follow from the band and the network, where the user gave none."""

from typing import Any

from mpiapp.base.messages import listing
from mpiapp.lfe.library import Library, LibraryStudy
from mpiapp.lfe.settings import LfeSettings
from mpiapp.lfe.study import Study

_PERIODS, _FEWEST_PERIODS = 8, 4
_STATIONS = 8


def choose(settings: LfeSettings, crossing_s: float) -> LfeSettings:
    """Return the settings in force. An S wave takes up to `crossing_s` to reach all stations."""
    if settings.rules == "frank2014":
        return _with_defaults(settings, {"exact": True})
    period_s = 1 / settings.band_hz[0]
    window_s = min(_PERIODS * period_s, max(_FEWEST_PERIODS * period_s, crossing_s / 2), 1800)
    if settings.templates and not is_learned(settings):
        # Nothing is subtracted here, and a short window would find a large event again in its coda.
        window_s = max(window_s, min(2 * _PERIODS * period_s, settings.template_s))
    settings = _with_defaults(settings, {"template_s": float(f"{window_s:.3g}")})
    chosen: dict[str, Any] = {
        "min_separation_s": settings.template_s / (4 if is_learned(settings) else 2),
        "beam.tile_s": 0.4 * settings.template_s,
        "beam.min_coherence": 0.0,
        "selection.redundancy_within_s": 5 / 8 * settings.template_s,
        "selection.min_burstiness": 0.0,
        "selection.snr_drop_fraction": 0.0,
    }
    if is_learned(settings):
        chosen |= {"stations_per_template": _STATIONS, "selection.min_detections": 4}
    for key, other in (
        ("min_burstiness", "min_burst_intervals"),
        ("snr_drop_fraction", "snr_drop_from_families"),
    ):
        if settings.is_given(f"selection.{other}"):
            del chosen[f"selection.{key}"]
    return _with_defaults(settings, chosen)


def for_library(settings: LfeSettings, library: Library) -> LfeSettings:
    """Return the settings in force with a library, whose band and lengths they take."""
    chosen: dict[str, Any] = {"band_hz": library.band_hz, "template_s": library.template_s}
    chosen |= {"exact": settings.rules == "frank2014", "stations_per_template": _STATIONS}
    chosen["min_separation_s"] = library.template_s / (4 if library.cuts is None else 1)
    return _with_defaults(settings, chosen)


def is_learned(settings: LfeSettings) -> bool:
    """Return whether families are learned in rounds, rather than in the paper's fixed steps."""
    return settings.rules != "frank2014" and settings.select_families and not fixed_by(settings)


def fixed_by(settings: LfeSettings) -> list[str]:
    """Return the keys that the user gave and that only the paper's fixed steps have."""
    names = "own_share", "redundancy_within_s", "min_redundancy", "min_similarity"
    keys = "iterations", "stack_outlier_fraction", *(f"selection.{name}" for name in names)
    return [key for key in keys if settings.is_given(key)]


def has_own_beam(settings: LfeSettings) -> bool:
    """Return whether the user, or the paper, says what the beam sums and which peaks it keeps."""
    names = "feature", "phases", "s_components", "min_coherence", "min_peak_mad", "tile_s"
    return settings.rules == "frank2014" or any(settings.is_given(f"beam.{n}") for n in names)


def describe(study: Study) -> list[tuple[str, str]]:
    """Return what is in force, for `check` and the report."""
    settings, given = study.settings, study.given
    if isinstance(study, LibraryStudy):
        return _describe_library(study)
    if is_learned(given):
        steps = "rounds of discovery, each on what the known families leave"
    else:
        why = ", ".join(f"lfe.{key}" for key in fixed_by(given)) or "lfe.select_families = false"
        why = "lfe.rules" if given.rules == "frank2014" else why
        steps = f"the paper's, in {settings.iterations} iteration(s), as {why} asks"
    if study.events is not None:
        beam = "the origins of lfe.templates"
    elif has_own_beam(given):
        beam = f"beam of {settings.beam.feature}, {' and '.join(settings.beam.phases)}"
    else:
        beam = "beam of log energy over the background, P and S, against shifted stations"
    calibrated = is_learned(given) and not given.is_given("threshold")
    lengths = f"{settings.template_s:g} s, and {settings.later_template_s:g} s from stacks"
    return [
        ("steps", steps),
        ("candidates", beam),
        ("sampling", f"{study.clock.rate_hz:g} Hz"),
        ("templates", f"{lengths}, on {study.template_stations} stations"),
        ("separation", f"{settings.min_separation_s:g} s"),
        (
            "threshold",
            "each family's own, for 1% false" if calibrated else f"{settings.threshold:g}",
        ),
        ("scan", "exact" if settings.exact else "screened, and exact at each peak"),
    ]


def _describe_library(study: LibraryStudy) -> list[tuple[str, str]]:
    settings, library = study.settings, study.library
    is_tribe, (low_hz, high_hz) = library.cuts is not None, settings.band_hz
    stations = listing(study.network.stations["station"])
    return [
        ("library", f"{len(library.families):,} families of {settings.library}, on {stations}"),
        ("sampling", f"{study.clock.rate_hz:g} Hz, in {low_hz:g}-{high_hz:g} Hz"),
        (
            "templates",
            "the tribe's, each on its own"
            if is_tribe
            else f"{settings.later_template_s:g} s, on {study.template_stations} stations a day",
        ),
        ("separation", f"{settings.min_separation_s:g} s"),
        (
            "threshold",
            "each family's and day's own, for false events at 1% of its rate in the library"
            if study.is_calibrated
            else f"{settings.threshold:g}",
        ),
        ("scan", "exact" if settings.exact else "screened, and exact at each peak"),
    ]


def _with_defaults(settings: LfeSettings, values: dict[str, Any]) -> LfeSettings:
    for key, value in values.items():
        if not settings.is_given(key):
            section, _, name = key.rpartition(".")
            if section:
                name, value = section, getattr(settings, section).model_copy(update={name: value})
            settings = settings.model_copy(update={name: value})
    return settings
