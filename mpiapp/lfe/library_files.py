"""Read lfe.library: a run folder, its export, or an EQcorrscan tribe."""

import json
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import obspy
import pandas as pd

from mpiapp.base.arrays import Floats, Ints
from mpiapp.base.errors import InputError
from mpiapp.base.messages import listing
from mpiapp.base.times import to_ns
from mpiapp.earth.geometry import PLACE
from mpiapp.earth.traveltimes import point_times
from mpiapp.earth.velocity import VelocityModel
from mpiapp.io.archive import CODES, trace_codes
from mpiapp.io.network import Network, epoch_at, plan_for
from mpiapp.io.responses import Epoch
from mpiapp.io.text import read_text
from mpiapp.io.tribes import Template, Tribe, is_tribe, read_tribe
from mpiapp.lfe.library import Library, shared_sites
from mpiapp.lfe.patterns import smoothed
from mpiapp.lfe.settings import LfeSettings
from mpiapp.signal.filters import POLES
from mpiapp.store.results import open_thinned
from mpiapp.store.run_folder import RESULTS_NAME

_LONGEST_S = 3600


def read_library(settings: LfeSettings, network: Network, model: VelocityModel | None) -> Library:
    """Return the library on the stations that it shares with a network."""
    path = settings.library
    assert path
    if not path.exists():
        raise InputError(f"lfe.library: no file or folder at {path}")
    for folder in (path.parent if path.name == RESULTS_NAME else path, path / "library"):
        if (folder / RESULTS_NAME).is_file():
            return _from_run(folder, network)
    if is_tribe(path):
        return _from_tribe(path, read_tribe(path), network)
    for folder in (path / "mseed", path):
        if any(folder.glob("*.mseed")):
            return _from_stacks(folder, settings, network, model)
    raise InputError(
        f"{path}: lfe.library must be a finished run's folder, its exports, or a tribe that "
        "EQcorrscan wrote as a tar archive or a folder"
    )


def _shared(path: Path, theirs: pd.DataFrame, network: Network, notes: list[str]) -> Any:
    rows, sites = shared_sites(theirs, network.stations, notes)
    if not rows.size:
        raise InputError(
            f"{path}: lfe.library has no station in common with data.waveforms. It has "
            f"{listing(theirs['station'])}; the data have {listing(network.stations['station'])}"
            + "".join(f"; {note}" for note in notes)
        )
    return rows, sites


def _from_run(folder: Path, network: Network) -> Library:
    run = open_thinned(folder, {"lfe_detections": 1, "lfe_completeness": 1})
    notes: list[str] = []
    if not len(index := run.tables.get("lfe_stack_index", ())):
        raise InputError(f"{folder}: lfe.library holds no LFE family")
    assert isinstance(index, pd.DataFrame)
    rows, sites = _shared(folder, run.tables["lfe_stations"], network, notes)
    families = index[["family", "stacked"]].merge(run.catalogs["lfe_families"], on="family")
    families["start_ns"], families["origin_ns"] = to_ns(index["start"]), to_ns(index["origin"])
    if "availability" in run.tables:
        days = run.tables["availability"].groupby("time")["coverage"].max().sum()
        families["per_day"] = families["detections"] / days
    arrays, (band_hz, template_s) = run.arrays, run.lfe_band_and_template()
    return Library(
        families,
        sites,
        arrays["lfe_stacks"][:, rows],
        arrays["lfe_p_travel_s"][:, rows],
        arrays["lfe_s_travel_s"][:, rows],
        float(index["sampling_rate_hz"].iloc[0]),
        band_hz,
        template_s,
        run.outcomes["lfe"].unit_of("lfe_stacks"),
        notes=notes,
    )


def _from_tribe(path: Path, tribe: Tribe, network: Network) -> Library:
    rate_hz = tribe.rate_hz
    library = _laid_out(path, tribe.templates, network, rate_hz, True)
    assert library.cuts is not None
    library.template_s = float(library.cuts["width"].max() / rate_hz)
    # With no corner, the window's length and the sampling rate limit the band.
    high_hz = min(tribe.high_hz or np.inf, 0.49 * rate_hz)
    library.band_hz = tribe.low_hz or min(1 / library.template_s, high_hz / 4), high_hz
    if not 0 < library.band_hz[0] < high_hz:
        raise InputError(f"{path}: lowcut must lie between 0 and highcut")
    if tribe.poles != POLES:
        library.notes.append(f"the tribe's filter has {tribe.poles} poles, and the scan's {POLES}")
    if network.in_m_s:
        library.notes.append("if the tribe is in counts, set data.remove_response = false")
    return library


def _from_stacks(
    folder: Path, settings: LfeSettings, network: Network, model: VelocityModel | None
) -> Library:
    """The miniSEED export has neither the band nor the origins; its GeoJSON has the places."""
    described = _exported_families(folder.parent / "geojson" / "lfe_families.geojson")
    templates = []
    for path in sorted(folder.glob("*.mseed")):
        try:
            traces = list(obspy.read(path, format="MSEED"))
        except Exception as error:  # ObsPy's readers raise anything.
            raise InputError(f"{path}: cannot be read as a stack: {error}") from None
        start_ns = min(trace.stats.starttime.ns for trace in traces)
        templates.append(Template(unquote(path.stem), traces, start_ns, (np.nan,) * 3))
    if len(rates_hz := {t.stats.sampling_rate for one in templates for t in one.traces}) > 1:
        raise InputError(f"{folder}: the stacks differ in sampling rate")
    library = _laid_out(folder, templates, network, rates_hz.pop(), False)
    library.cuts, library.band_hz = None, settings.band_hz
    library.template_s = 8 / settings.band_hz[0]
    _require_band(folder, library)
    library.families = library.families.drop(columns=PLACE).merge(described, "left", "family")
    energy = smoothed(np.sum(library.traces.astype(float) ** 2, axis=2), round(library.rate_hz))
    energy /= np.maximum(energy.max(axis=-1, keepdims=True), 1e-300)
    s_s = energy.argmax(axis=-1) / library.rate_hz
    origin_s = np.where(energy.any(axis=-1), s_s, s_s.max(axis=1, keepdims=True)).min(axis=1)
    library.p_travel_s = library.s_travel_s = s_s - origin_s[:, None]
    if model and library.families[PLACE].notna().all(axis=None):
        stations = network.stations.iloc[library.sites]
        times_s = [point_times(model, phase, library.families, stations) for phase in ("P", "S")]
        library.p_travel_s, library.s_travel_s = times_s
        origin_s = _origins(energy, np.round(times_s[1] * library.rate_hz)) / library.rate_hz
        how = "fitted to their S waves, and may differ from the first run's by a second"
    else:
        how = "their first S waves, for want of places or of data.velocity_model"
    library.families["origin_ns"] += np.round(origin_s * 1e9).astype(np.int64)
    library.notes.append(f"{folder} holds stacks without origins: the times are {how}")
    return library


def _exported_families(path: Path) -> pd.DataFrame:
    try:
        features = json.loads(read_text(path))["features"] if path.is_file() else []
        table = pd.DataFrame([feature["properties"] for feature in features])
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path}: not the GeoJSON that mpiapp exports: {error}") from None
    table = table.reindex(columns=list(dict.fromkeys(["family", *PLACE, *table])))
    return table.astype({"family": object, **dict.fromkeys(PLACE, float)})


def _require_band(folder: Path, library: Library) -> None:
    power = np.sum(np.abs(np.fft.rfft(library.traces[:64].astype(float))) ** 2, axis=(0, 1, 2))
    hertz = np.fft.rfftfreq(library.traces.shape[-1], 1 / library.rate_hz)
    low_hz, high_hz = hertz[np.searchsorted(np.cumsum(power), power.sum() * np.array([0.1, 0.9]))]
    if low_hz < 0.7 * library.band_hz[0] or high_hz > 1.3 * library.band_hz[1]:
        raise InputError(
            f"{folder}: the stacks lie mostly in {low_hz:.2g}-{high_hz:.2g} Hz; "
            "set lfe.band_hz to the band of the run that made them"
        )


def _origins(energy: Floats, s_samples: Floats) -> Ints:
    """Return the sample of each stack [family, station, sample] whose S times hold most energy."""
    length, origins = energy.shape[-1], []
    for traces, delays in zip(energy, s_samples, strict=True):
        trials = np.arange(-int(delays.max()), length)
        held = [
            np.interp(trials + delay, np.arange(length), trace, 0, 0)
            for trace, delay in zip(traces, delays, strict=True)
        ]
        origins.append(trials[np.argmax(np.sum(held, axis=0))])
    return np.array(origins)


def _laid_out(
    path: Path, templates: list[Template], network: Network, rate_hz: float, as_recorded: bool
) -> Library:
    """Return templates as stacks that are zero outside their windows; band and length are blank."""
    notes: list[str] = []
    codes = sorted({trace_codes(trace)[:3] for one in templates for trace in one.traces})
    rows, sites = _shared(path, pd.DataFrame(codes, columns=CODES[:3]), network, notes)
    site_of = {codes[row]: site for site, row in enumerate(rows)}
    starts_ns = np.array([min(t.stats.starttime.ns for t in one.traces) for one in templates])
    # Over all stations, so that the layout is the same whichever the archive has.
    ends_ns = np.array([max(t.stats.endtime.ns for t in one.traces) for one in templates])
    if (longest_s := (ends_ns - starts_ns).max() * 1e-9) > _LONGEST_S:
        raise InputError(f"{path}: a template spans {longest_s:,.0f} s, which is too long")
    traces = np.zeros((len(templates), sites.size, 3, round(longest_s * rate_hz) + 2), np.float32)
    cuts, unturned = [], []
    for row, template in enumerate(templates):
        together: dict[tuple[Any, ...], dict[tuple[str, ...], Floats]] = {}
        for trace in template.traces:
            if (channel := trace_codes(trace))[:3] in site_of:
                start = round((trace.stats.starttime.ns - starts_ns[row]) * 1e-9 * rate_hz)
                key = site_of[channel[:3]], channel[3][:-1], start, trace.data.size
                together.setdefault(key, {})[channel] = trace.data
        for (site, _, start, width), channels in together.items():
            ours = tuple(network.stations[CODES[:3]].iloc[sites[site]])
            epochs = {
                (*ours, channel[3]): _direction(network, (*ours, channel[3]), starts_ns[row])
                if as_recorded
                else Epoch()
                for channel in channels
            }
            made, samples = plan_for(epochs), {c[3][-1].upper(): s for c, s in channels.items()}
            for component, recipe in {r.component: r for r in made.recipes[::-1]}.items():
                traces[row, site, component, start : start + width] = recipe.apply(samples)
                cuts.append((row, site, component, start, width))
            unturned += [".".join(c) for c in channels if c[3][-1].upper() not in made.components]
    if unturned:
        notes.append(f"left out of templates, with no partner to rotate with: {listing(unturned)}")
    if not cuts:
        raise InputError(f"{path}: lfe.library has no channel that can be oriented")
    families = pd.DataFrame([one.place for one in templates], columns=PLACE).assign(
        family=pd.Series([one.name for one in templates], dtype=object),
        start_ns=starts_ns,
        origin_ns=[one.origin_ns for one in templates],
        stacked=1,
    )
    table = pd.DataFrame(cuts, columns=["row", "site", "component", "start", "width"])
    late_s = (starts_ns - families["origin_ns"].to_numpy())[:, None] * 1e-9
    # A tribe's first and last window at a station stand in for its P and S.
    middles = (table["start"] + table["width"] / 2).groupby([table["row"], table["site"]])
    p_s, s_s = np.full((2, *traces.shape[:2]), longest_s) + late_s
    for times_s, samples_in in ((p_s, middles.min()), (s_s, middles.max())):
        row, site = (samples_in.index.get_level_values(level) for level in (0, 1))
        times_s[row, site] = samples_in.to_numpy() / rate_hz + late_s[row, 0]
    return Library(families, sites, traces, p_s, s_s, rate_hz, (0, 0), 0, "", table, notes)


def _direction(network: Network, codes: tuple[str, ...], time_ns: int) -> Epoch:
    """Return a channel's metadata at the time of a template, or else its earliest."""
    epoch = epoch_at(network.epochs, codes, time_ns, time_ns + 1)
    known = sorted(network.epochs.get(codes, []), key=lambda other: other.start_ns)
    return known[0] if known and epoch.azimuth_deg is None else epoch
