"""The first passes over the days: find the events that become templates, and cut them."""

from dataclasses import dataclass

import numpy as np

from mpiapp.base.arrays import Arrays, Floats, Ints, join_rows, take_rows
from mpiapp.io.network import Day, Record
from mpiapp.kernels.beam import Beamformer
from mpiapp.kernels.beam_cpu import Best
from mpiapp.kernels.threads import thread_map
from mpiapp.lfe import discovery, features, overlap
from mpiapp.lfe.days import Days
from mpiapp.lfe.location import relative_moveouts
from mpiapp.lfe.selection import Ledger
from mpiapp.lfe.sources import Sources, Templates, cut_templates
from mpiapp.parallel.ranks import Ranks

_NO_INDEX = 2**31 - 1
_BACKGROUND_TEMPLATES = 6


def first_templates(days: Days, found: Sources | None = None) -> tuple[Ledger, Sources, Templates]:
    """Return the templates of sources that were `found`, or of lfe.templates or this beam."""
    study = days.study
    funnel: list[tuple[str, int]] = []
    if study.events is None:
        sources = discover(days, funnel) if found is None else found
        names = [f"F{number + 1:04d}" for number in sources.number]
    else:
        sources, names = study.catalog_sources, list(study.events["event"])
        funnel.append(("origins", len(names)))
    ledger = Ledger(names)
    ledger.sieve.funnel += funnel
    ledger.note(sources)
    templates = cut(days, sources)
    has_data = np.asarray(templates.windows.any(axis=(1, 2, 3)))
    ledger.reject(sources, "templates", ~has_data, "no data")
    return ledger, sources.take(has_data), templates.take(has_data)


def discover(days: Days, funnel: list[tuple[str, int]]) -> Sources:
    """Return the beam's best coherent peaks, best first, on every rank."""
    study, settings = days.study, days.study.settings
    search = _Search(days)
    inputs = settings.beam.model_dump(include={"feature", "phases", "s_components", "tile_s"})
    key = (
        inputs,
        study.grid_key,
        study.onset_samples,
        settings.template_s,
        settings.min_separation_s,
    )

    def owned(day: Day, peaks: Arrays) -> Arrays:
        before_ns = (1e9 * search.origins_s(peaks["node"])).astype(np.int64)
        return take_rows(peaks, days.owns(day, study.clock.time_ns(peaks["sample"]) + before_ns))

    parts = days.scan(
        "lfe/beam", days.all, lambda _: key, lambda _, record, __: search.peaks(record), trim=owned
    )
    return days.ranks.on_root(lambda: search.choose(join_rows(parts), funnel))


def cut(days: Days, sources: Sources) -> Templates:
    """Return the sources' templates on every rank; zeros for a source that has no data."""
    study = days.study
    width, count = study.samples(study.settings.template_s), study.template_stations
    centres = sources.anchor[:, None] + study.clock.samples(sources.s_s)
    owners = days.owner(
        study.clock.time_ns(sources.anchor) + (1e9 * sources.origin_s).astype(np.int64)
    )
    rows = {
        days.all[number]: np.flatnonzero(owners == number)
        for number in np.unique(owners[owners >= 0])
    }

    def compute(day: Day, record: Record, _: Arrays | None) -> Arrays:
        noise = features.noise_rms(record.data)
        cuts = [
            cut_templates(record.data, centres[row] - record.first_sample, width, noise, count)
            for row in rows[day]
        ]
        stations, starts, windows = map(np.array, zip(*cuts, strict=True))
        return {"stations": stations, "starts": starts + record.first_sample, "windows": windows}

    parts = days.scan(
        "lfe/cut", list(rows), lambda day: (centres[rows[day]], width, count), compute
    )
    templates = Templates.zeros(len(sources), count, width)
    for chosen, part in zip(rows.values(), parts, strict=False):
        templates.stations[chosen], templates.windows[chosen] = part["stations"], part["windows"]
        templates.starts[chosen] = part["starts"] - sources.anchor[chosen, None]
    return days.ranks.broadcast(templates)


def best_of_shards(group: Ranks, best: Best, tile: int) -> Best:
    """Return each tile's best over the group, with the ties of one process."""
    starts = np.arange(best.value.size) * tile
    value, within = group.maxloc(best.value, best.sample - starts)
    # Sample and node do not fit one 32-bit index together, so the winners vote again.
    wins = (best.value == value) & (best.sample == starts + within)
    _, node = group.maxloc(wins.astype(np.float32), np.where(wins, best.node, _NO_INDEX))
    return Best(value, starts + within, node)


@dataclass
class _Search:
    days: Days
    _beam: Beamformer | None = None

    def __post_init__(self) -> None:
        self.study = self.days.study
        self.settings = self.study.settings.beam
        self.phases = sorted(set(self.settings.phases))
        self.tables_s = [self.study.grid_times_s[phase] for phase in self.phases]

    def origins_s(self, nodes: Ints) -> Floats:
        """Return the origin's time relative to the beam's sample, which is the first arrival."""
        return -self.tables_s[0][nodes].min(axis=1).astype(float)

    def peaks(self, record: Record) -> Arrays:
        study, group = self.study, self.days.group
        rate_hz, separation_s = study.clock.rate_hz, study.settings.min_separation_s
        if self._beam is None:
            self._beam = Beamformer(
                relative_moveouts(self.tables_s, rate_hz), self.days.work.device
            )
        rms = features.noise_rms(record.data)
        s_components = self.settings.s_components or (
            "N" if self.settings.feature == "energy" else "NE"
        )
        used = [
            (site, features.components_for(p, s_components, rms[site]))
            for p in self.phases
            for site in range(len(rms))
        ]
        rows = np.empty((len(used), record.data.shape[-1]), np.float32)

        def fill(row: int) -> None:
            site, components = used[row]
            rows[row] = features.station_feature(
                record.data[site], rms[site], components, self.settings.feature, study.onset_samples
            )

        thread_map(fill, range(len(used)))
        tile = study.samples(min(self.settings.tile_s, separation_s))
        best = self._beam.scan_share(
            rows, tile, group.rank, group.size, lambda own: best_of_shards(group, own, tile)
        )
        if not group.is_root:
            return {}
        is_peak = overlap.local_maxima(
            np.zeros_like(best.sample), best.sample, best.value, separation_s * rate_hz
        )
        value, sample, node = (column[is_peak & (best.value > 0)] for column in best)
        fresh = self._not_echoes(rows, value, sample, node)
        value, sample, node = value[fresh], sample[fresh], node[fresh]
        s_wave = study.clock.samples(study.grid_times_s["S"][node] + self.origins_s(node)[:, None])
        traces = [
            record.data[site, (components or [0])[0]] for site, components in used[-len(rms) :]
        ]
        coherence, working = discovery.coherence(
            traces, sample[:, None] + s_wave, study.samples(study.settings.template_s)
        )
        around = study.samples(_BACKGROUND_TEMPLATES * study.settings.template_s) // tile + 1
        return {
            "sample": sample + record.first_sample,
            "node": node.astype(np.int32),
            "height": discovery.height_in_mad(value, best.value).astype(np.float32),
            "contrast": discovery.contrast(best.value, around)[sample // tile],
            "coherence": coherence.astype(np.float32),
            "working": working.astype(np.int16),
        }

    def _not_echoes(self, rows: Floats, value: Floats, sample: Ints, node: Ints) -> Floats:
        """Return which peaks get at least half their beam from waves that no higher explains."""
        study, stations = self.study, len(self.study.network.stations)
        moveouts = relative_moveouts([table[node] for table in self.tables_s], study.clock.rate_hz)
        parts = (
            rows[np.arange(len(rows)), sample[:, None] + moveouts]
            .reshape(node.size, len(self.phases), stations)
            .sum(axis=1)
        )
        evidence = overlap.Evidence(
            np.broadcast_to(np.arange(stations), parts.shape),
            parts,
            np.zeros_like(parts),
            value / 2,
        )
        travel_s = np.stack([study.grid_times_s[phase][node] for phase in "PS"], axis=-1)
        origins_s = sample / study.clock.rate_hz + self.origins_s(node)
        rivals = overlap.explained_by(
            origins_s,
            np.arange(node.size),
            travel_s,
            np.argsort(-value, kind="stable"),
            evidence,
            study.settings.min_separation_s,
        )
        return rivals == overlap.STANDS

    def choose(self, peaks: Arrays, funnel: list[tuple[str, int]]) -> Sources:
        study, settings = self.study, self.settings
        funnel.append(("beam peaks", peaks["sample"].size))
        if settings.min_peak_mad is not None:
            peaks = take_rows(peaks, peaks["height"] >= settings.min_peak_mad)
            funnel.append(("high enough", peaks["sample"].size))
        # I of eq. 4 is the most stations that ever work together: sites come and go over the years.
        limit = discovery.coherence_threshold(
            settings.min_coherence, peaks["working"], int(peaks["working"].max(initial=0))
        )
        # Among many days of noise some peaks are very coherent by chance, but few also stand out.
        merit = (
            peaks["contrast"] * peaks["coherence"] / limit
            if settings.min_coherence
            else peaks["height"]
        )
        peaks = take_rows({**peaks, "merit": merit}, peaks["coherence"] >= limit)
        funnel.append(("coherent", peaks["sample"].size))
        cells = discovery.moveout_cells(
            study.grid_times_s["S"][peaks["node"]], study.settings.template_s / 4
        )
        peaks = take_rows(
            peaks, discovery.best_spread(peaks["merit"], cells, settings.max_templates)
        )
        peaks = take_rows(peaks, np.argsort(-peaks["merit"], kind="stable"))
        nodes = peaks["node"]
        sources = study.node_sources(
            np.arange(nodes.size), peaks["sample"], nodes, self.origins_s(nodes)
        )
        return sources.anchored_on_first_s(study.clock.rate_hz)
