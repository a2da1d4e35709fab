"""Scan the days for single VLF events, fit each, and say what else went on at its time."""

from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from mpiapp.base.arrays import Arrays, Floats, join_rows, take_rows
from mpiapp.base.times import SECOND_NS, from_ns, to_ns
from mpiapp.base.verdicts import is_kept, kept_rows
from mpiapp.earth.mechanism import ELEMENTS
from mpiapp.io.network import Day
from mpiapp.io.remarks import as_problems, reading_notes
from mpiapp.io.traces import Processing
from mpiapp.signal.clock import Clock
from mpiapp.store.outcome import Outcome
from mpiapp.vlf import search, significance, veto
from mpiapp.vlf.inputs import Medium
from mpiapp.vlf.records import DayRecords, Stretch
from mpiapp.vlf.search import SlipSearch, Template
from mpiapp.vlf.settings import SearchSettings, VlfSettings
from mpiapp.vlf.synthetics import BASIS, Synthetics
from mpiapp.vlf.weights import Layout
from mpiapp.workflow.job import Job

EVENTS_DRAWN = 12
TREMOR_BAND = Processing(25.0, (2.0, 8.0))

_FITTED = (
    *("latitude", "longitude", "depth_km", "magnitude", "slip_azimuth_deg", "strike", "dip"),
    *("rake", "moment_nm", "variance_reduction", "snr", "stations", "peak_m_s"),
)
_SURROUNDING_PERIODS = 4
_ENVELOPE_S = 5.0
_VIEWS = ((1, 1), *significance.MIRRORS)


def samples_after(layout: Layout) -> int:
    """Return how many samples after an event, and before it, its loudness is compared with."""
    return round(_SURROUNDING_PERIODS * layout.rate_hz / layout.band_hz[0])


def make_templates(
    solutions: pd.DataFrame,
    sources: pd.DataFrame,
    channels: pd.DataFrame,
    stacks: Floats,
    stations: pd.DataFrame,
    synthetics: Synthetics,
    settings: SearchSettings,
) -> list[Template]:
    """Return the templates: kept stacks with enough vertical components, one for each cluster."""
    verticals = dict(iter(channels[channels["component"] == "Z"].groupby("source")))
    enough = [len(verticals.get(name, ())) >= settings.min_stations for name in solutions["source"]]
    kept = solutions[is_kept(solutions) & np.array(enough)]
    layout, templates = synthetics.layout, []
    for row in search.spaced_out(kept, settings.template_spacing_km):
        solution, used = solutions.loc[row], verticals[solutions["source"][row]]
        sites, depths_km = used["site"].to_numpy(), sources["depths_km"][row]
        km = np.hypot(used["distance_km"].to_numpy(), np.median(depths_km))
        delay = round(solution["delay_s"] * layout.rate_hz)
        variants = layout.split(stacks[row, sites, 0])[1][None]
        if settings.modelled_templates:
            modelled = _modelled(solution, stations.iloc[sites], synthetics, settings.radius_km)
            samples = synthetics.margin - delay + np.arange(variants.shape[-1])
            variants = np.concatenate([variants, modelled[..., samples]])
        moveouts, windows = search.cut_windows(
            variants, layout.signal_start - delay, km, layout.rate_hz, settings.template_s
        )
        templates.append(
            Template(
                name=solution["source"],
                latitude=solution["latitude"],
                longitude=solution["longitude"],
                depths_km=depths_km,
                duration_s=solution["duration_s"],
                plane=tuple(solution[["strike", "dip", "rake"]]),
                sites=sites,
                distance_km=km,
                moveouts=moveouts,
                windows=windows,
            )
        )
    return templates


def _modelled(
    solution: pd.Series, stations: pd.DataFrame, synthetics: Synthetics, radius_km: float
) -> Floats:
    """Return the verticals [place, site, sample] of a stack's source, at nine places around it."""
    places = search.square_grid(solution["latitude"], solution["longitude"], 1, 0.6 * radius_km)
    greens = synthetics.of_step(places[0], places[1], solution["depth_km"], stations)[:, :, 0]
    coefficients = solution[list(ELEMENTS)].to_numpy(float) @ np.linalg.pinv(BASIS)
    return synthetics.spread(coefficients @ greens, solution["duration_s"])


def find_events(
    job: Job, settings: VlfSettings, templates: list[Template], records: DayRecords, medium: Medium
) -> tuple[pd.DataFrame, float, list[str]]:
    """Return on the root every detection with its source, the days searched, and notes.

    Those with a `mirror` come from the record reversed in time or polarity. Collective.
    """
    width = round(settings.search.template_s * settings.rate_hz)
    layout, clock = medium.synthetics.layout, Clock(settings.rate_hz)
    # What only labels the detections afterwards is no part of the keys.
    search_key = settings.search.model_dump(
        exclude={"teleseisms", "tremor_within_s", "tremor_within_km", "false_alarm_rate"}
    )
    key = (
        settings.model_dump(exclude={"tremors", "stack", "search"}),
        search_key,
        medium.key,
        job.work.device,
    )

    def score(stretch: Stretch, template: Template) -> Floats:
        verticals, ratio = stretch.data[template.sites, 0], settings.max_noise_ratio
        return significance.scores(verticals, template.windows, template.moveouts, layout, ratio)

    def scan(day: Day) -> Arrays:
        stretch = records.read(day)
        sums = [
            search.network_correlation(stretch.data[:, 0], t, job.work.device) for t in templates
        ]
        total, terms = map(np.array, zip(*sums, strict=True))
        found = search.detect(total, terms, layout, settings.search)
        scores = np.array([score(stretch, template) for template in templates])
        near = maximum_filter1d(
            scores[:, 0, 0], 2 * round(settings.rate_hz / settings.band_hz[0] / 4) + 1
        )
        found["score"] = near[found["template"], found["sample"]]
        found["mirror"] = np.zeros(found["sample"].size, int)
        found = join_rows([found, search.mirrored_peaks(scores, width)])
        first, stop = (
            clock.sample_from(t) - stretch.first_sample for t in (day.start_ns, day.end_ns)
        )
        found = take_rows(found, (found["sample"] >= first) & (found["sample"] < stop))
        found["sample"] += stretch.first_sample
        searched = np.sum(terms[:, first:stop].max(axis=0) >= settings.search.min_stations)
        return found | {"searched": searched} | as_problems(stretch.problems)

    scans = job.ranks.broadcast(
        job.work.map("vlf/scan", records.days, scan, lambda day: (key, templates, records.key(day)))
    )
    by_day = dict(zip(records.days, scans, strict=True))
    batches = [
        (number, day)
        for number in range(len(templates))
        for day, found in by_day.items()
        if number in found["template"]
    ]

    def detections(batch: tuple[int, Day], column: str) -> Floats:
        return by_day[batch[1]][column][by_day[batch[1]]["template"] == batch[0]]

    @lru_cache(maxsize=1)
    def grid(number: int) -> SlipSearch:
        return SlipSearch(
            templates[number], job.subject.network.stations, medium.synthetics, settings
        )

    def fit(batch: tuple[int, Day]) -> Arrays:
        stretch, sites = records.read(batch[1]), templates[batch[0]].sites
        result: Arrays = {}
        for i, sample in enumerate(detections(batch, "sample")):
            direction, polarity = _VIEWS[detections(batch, "mirror")[i]]
            lags = direction * np.arange(layout.start, layout.stop + samples_after(layout))
            verticals = stretch.data[sites[:, None], 0, sample - stretch.first_sample + lags]
            source = grid(batch[0]).fit(
                *np.hsplit(polarity * verticals, [layout.stop - layout.start])
            )
            result |= {f"{i}.{name}": value for name, value in source.items()}
        return result

    fits = job.work.map(
        "vlf/events",
        batches,
        fit,
        lambda b: (
            key,
            templates[b[0]],
            records.key(b[1]),
            [detections(b, c) for c in ("sample", "mirror")],
        ),
        lambda batch: f"{templates[batch[0]].name}-{batch[1]}",
    )
    rows: list[dict[str, Any]] = []
    for batch, result in zip(batches, fits, strict=False):
        template = templates[batch[0]]
        for i, sample in enumerate(detections(batch, "sample")):
            row: dict[str, Any] = {
                "latitude": template.latitude,
                "longitude": template.longitude,
                "lag": 0,
            }
            row |= {k.partition(".")[2]: v[()] for k, v in result.items() if k.startswith(f"{i}.")}
            row |= {name: detections(batch, name)[i] for name in ("correlation", "score", "mirror")}
            row["template"] = template.name
            rows.append(row | {"time": int(clock.time_ns(sample + row["lag"]))})
    days = sum(int(found["searched"]) for found in scans) / settings.rate_hz / 86_400
    return as_table(rows), days, reading_notes(scans)


def as_table(rows: list[dict[str, object]]) -> pd.DataFrame:
    """Return detections in order of time, with every column even if there is none."""
    names = [
        "time",
        *_FITTED,
        "correlation",
        "template",
        "status",
        "score",
        "mirror",
        "lag",
        "site",
    ]
    table = pd.DataFrame(rows, columns=[*names, "observed", "fitted"])
    table = table.astype(
        dict.fromkeys([*_FITTED, "correlation", "score"], float) | {"stations": int}
    )
    table = table.assign(time=from_ns(table["time"]), earthquake="")
    table = table.assign(score=table.pop("score"), false_alarm_probability=np.nan)
    table.insert(names.index("slip_azimuth_deg") + 1, "during_tremor", False)
    return table.sort_values(["time", "template", "mirror"], ignore_index=True)


def as_catalog(found: pd.DataFrame) -> pd.DataFrame:
    """Return detections without what only the figures need."""
    return found.drop(columns=["mirror", "lag", "site", "observed", "fitted"])


def label(
    found: pd.DataFrame,
    tremors: pd.DataFrame,
    earthquakes: pd.DataFrame | None,
    settings: SearchSettings,
) -> pd.DataFrame:
    """Return the detections with `during_tremor`, and vetoed where an earthquake explains them."""
    during = veto.during_tremor(found, tremors, settings.tremor_within_s, settings.tremor_within_km)
    found = found.assign(during_tremor=during)
    if earthquakes is not None and len(found):
        found["earthquake"] = veto.vetoing_earthquakes(found, earthquakes)
        found.loc[found["earthquake"] != "", "status"] = "waves of a known earthquake"
    return found


def judge(
    found: pd.DataFrame,
    days: float,
    templates: list[Template],
    layout: Layout,
    settings: SearchSettings,
    outcome: Outcome,
) -> pd.DataFrame:
    """Return the true detections, each with its false-alarm probability from the mirrored ones."""
    real = found[found["mirror"] == 0].reset_index(drop=True)
    mirrored = kept_rows(found[found["mirror"] > 0])
    # A true event shows in the mirrors too, shifted by half a period, but fits them worse.
    reach_ns = round((layout.stop / layout.rate_hz + settings.template_s) * SECOND_NS)
    times_ns, fits = to_ns(real["time"]), real["variance_reduction"].fillna(0).to_numpy()
    spans = np.searchsorted(times_ns, to_ns(mirrored["time"])[:, None] + [-reach_ns, reach_ns])
    rivals = np.array([fits[first:stop].max(initial=0) for first, stop in spans])
    mirrored = mirrored[mirrored["variance_reduction"].to_numpy() > rivals]
    null, waveforms = mirrored["score"].to_numpy(), sum(len(t.windows) for t in templates)
    rate = significance.false_per_day(real["score"].to_numpy(), null, days, waveforms, layout)
    real["false_alarm_probability"] = -np.expm1(-rate)
    weak = real["false_alarm_probability"] > settings.false_alarm_rate
    real.loc[weak & is_kept(real), "status"] = "no better than a fit to noise"
    outcome.tables["vlf_mirrored"] = mirrored[["time", "template", "score", "variance_reduction"]]
    if loud := significance.transients(null).size:
        time = mirrored["time"].iloc[null.argmax()]
        outcome.notes.append(
            f"{loud} signal(s) far above the noise, the clearest at {time:%Y-%m-%d %H:%M}, pass as "
            "VLF events when reversed: earthquakes that no catalog lists may be among those kept"
        )
    return real


def add_examples(job: Job, found: pd.DataFrame, layout: Layout, outcome: Outcome) -> None:
    """Keep the largest events' records, with the envelope of the tremor band. Collective."""
    kept = kept_rows(found)
    chosen = job.ranks.broadcast(kept.nlargest(EVENTS_DRAWN, "snr").sort_values("time"))
    if chosen.empty:
        return
    samples = np.arange(layout.start, layout.stop + samples_after(layout))
    clock = Clock(layout.rate_hz)
    items = [
        (int(site), int(time_ns - clock.time_ns(lag)))
        for site, time_ns, lag in zip(
            chosen["site"], to_ns(chosen["time"]), chosen["lag"], strict=True
        )
    ]

    def span_ns(time_ns: int) -> tuple[int, int]:
        start_ns, end_ns = (time_ns + clock.time_ns([samples[0], samples[-1] + 1])).tolist()
        return start_ns, end_ns

    def envelope(item: tuple[int, int]) -> Arrays:
        record = job.subject.network.read(*span_ns(item[1]), TREMOR_BAND, [item[0]])
        power = np.sum(np.square(record.data[0], dtype=float), axis=0)
        smooth = uniform_filter1d(power, round(_ENVELOPE_S * TREMOR_BAND.rate_hz))
        rms = np.where(record.valid[0].any(axis=0), np.sqrt(np.maximum(smooth, 0)), np.nan)
        return {"envelope": rms[np.linspace(0, rms.size, samples.size, endpoint=False, dtype=int)]}

    envelopes = job.work.map(
        "vlf/envelopes",
        items,
        envelope,
        lambda item: (
            item,
            layout,
            job.subject.network.fingerprint(*span_ns(item[1]), TREMOR_BAND),
        ),
        lambda item: str(item[1]),
    )
    outcome.tables["vlf_examples"] = chosen[["time", "magnitude", "template"]].assign(
        station=job.subject.network.stations["id"].to_numpy()[[site for site, _ in items]]
    )
    outcome.arrays |= {
        "vlf_example_times_s": samples / layout.rate_hz,
        "vlf_example_observed_m_s": np.stack(chosen["observed"].tolist()),
        "vlf_example_fitted_m_s": np.stack(chosen["fitted"].tolist()),
        "vlf_example_envelope_m_s": np.array([part["envelope"] for part in envelopes]),
    }
