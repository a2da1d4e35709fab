"""Candidates for new families: where energy that no known event explains lines up over stations.

The same beam with the stations shifted hours apart shows what noise gives on this record.
"""

from collections.abc import Sequence
from dataclasses import fields
from functools import cached_property

import numpy as np
from scipy.ndimage import convolve1d, median_filter

from mpiapp.base.arrays import Arrays, Floats, Ints, join_rows, take_rows
from mpiapp.io.network import Day, Record
from mpiapp.kernels.beam import Beamformer, nearest_stations
from mpiapp.lfe import discovery, lattice
from mpiapp.lfe.beam_pass import best_of_shards
from mpiapp.lfe.known import Known
from mpiapp.lfe.location import relative_moveouts
from mpiapp.lfe.overlap import local_maxima
from mpiapp.lfe.passes import Passes
from mpiapp.lfe.patterns import Patterns, signal_gains, weigh
from mpiapp.lfe.sources import Sources
from mpiapp.signal.calibration import Tail, false_discovery_rates

FALSE_SHARE = 0.5
"""Of the peaks that are tried. The matched filter is the judge, and drops a false one cheaply."""
NEAREST_STATIONS = 12

_STEPS_A_WINDOW = 16
_BEAMS_A_DAY = 4e8
_BACKGROUND_WINDOWS = 9
_LOUDEST = 50.0
_P_WEIGHT = 0.5
_FLOOR_DEVIATIONS = 4.0
_NULL_DAYS = 3
_LEFT_BY_A_FIT = 0.3


def block_energy(traces: Floats, step: int) -> Floats:
    """Return the mean square of traces [channel, sample] in blocks of `step` samples."""
    blocks = traces[:, : traces.shape[1] // step * step].reshape(len(traces), -1, step)
    return np.einsum("cbn,cbn->cb", blocks, blocks) / np.float32(step)


def background(energy: Floats, block: int) -> Floats:
    """Return the running median of energy [channel, step], over blocks that hold no gap."""
    padded = np.pad(energy, ((0, 0), (0, -energy.shape[1] % block)), "edge")
    blocks = padded.reshape(len(energy), -1, block)
    levels = np.where(blocks.all(axis=-1), blocks.mean(axis=-1), np.inf)
    levels = np.array([median_filter(row, _BACKGROUND_WINDOWS, mode="mirror") for row in levels])
    return np.repeat(levels, block, axis=1)[:, : energy.shape[1]]


def beam_features(over_noise: Floats) -> Floats:
    """Return rows for P at each station and then for S, from energies [station, ZNE, step].

    Their logarithm makes the beam a geometric mean. With no horizontal, the vertical stands in.
    """
    live = np.count_nonzero(over_noise[:, 1:], axis=1).astype(np.float32)
    across = np.where(
        live > 0, over_noise[:, 1:].sum(axis=1) / np.maximum(live, 1), over_noise[:, 0]
    )
    rows = convolve1d(np.vstack([over_noise[:, 0], across]), np.array([1, 2, 2, 2, 1]) / 8)
    rows = np.log(np.clip(rows, 1, _LOUDEST, out=rows), out=rows)
    rows[: len(over_noise)] *= _P_WEIGHT
    return rows


class Seeker:
    """Finds the candidates of one round after another. Collective."""

    def __init__(self, passes: Passes) -> None:
        self.passes, self.study = passes, passes.study
        self.width = self.study.samples(self.study.settings.template_s)
        self.step, self._nodes = self._resolution()
        self.window = max(_STEPS_A_WINDOW // 2, round(self.width / self.step))
        self.tried = np.zeros(0, np.int64)
        self._closed = self.tried
        """The anchors that are not to be tried again."""
        self.peaks = self.above_noise = 0
        """The counts of the first round."""

    def _resolution(self) -> tuple[int, Ints]:
        """Return the samples in a step of the features, and the nodes that they tell apart.

        A wide grid gets smoother features: the beam only has to say where to cut a window.
        """
        study, days, grid = self.study, self.passes.days, self.study.subject.grid
        samples = min(86_400, days.seconds(days.all)) * study.clock.rate_hz
        step = max(1, round(self.width / _STEPS_A_WINDOW))
        while True:
            apart_s = 2.5 * step / study.clock.rate_hz
            strides = lattice.strides_for(grid, study.grid_times_s["S"], apart_s)
            nodes = lattice.coarse_nodes(grid, strides)
            if nodes.size * samples / step <= _BEAMS_A_DAY or 4 * step >= self.width:
                return step, nodes
            step += 1 + step // 8

    @cached_property
    def _lattice(self) -> tuple[Ints, Ints, Floats, Beamformer]:
        """The nodes that the features can tell apart, their moveouts and stations, and the beam."""
        study, times_s = self.study, self.study.grid_times_s
        steps_hz, nodes = study.clock.rate_hz / self.step, self._nodes
        moveouts = relative_moveouts([times_s[phase][nodes] for phase in "PS"], steps_hz)
        used = np.tile(nearest_stations(times_s["S"][nodes], NEAREST_STATIONS), 2)
        beam = Beamformer(moveouts, self.passes.days.work.device, None if used.all() else used)
        return nodes, moveouts * used, used, beam

    def find(
        self, stage: str, chosen: Sequence[Day], known: Known | None, most: int, fewest: int = 0
    ) -> tuple[Sources, Patterns]:
        """Return the best untried peaks that stand above the noise, and `fewest` in any case.

        Inside tremor no single event stands out in the beam, though it does in the filter.
        """
        study, days = self.study, self.passes.days
        with_null = days.sample(chosen, _NULL_DAYS)
        a_day = min(most, 50 + 5 * most // len(chosen))

        def compute(day: Day, record: Record) -> Arrays:
            return self._day(day, record, known, a_day, day in with_null)

        key = study.grid_key, self.width, study.template_stations, a_day, self._closed, with_null
        parts = self.passes.scan(stage, chosen, known, key, compute)
        merits, null = (np.concatenate([p.pop(name) for p in parts]) for name in ("merits", "null"))
        tail = Tail.fit(null, days.seconds(with_null) / days.seconds(chosen))
        passing = merits[false_discovery_rates(merits, tail.expected(merits)) <= FALSE_SHARE]
        if not self.tried.size:
            self.peaks, self.above_noise = merits.size, passing.size
        peaks = join_rows(parts)
        best = np.sort(peaks["merit"])[::-1][: min(fewest, most)]
        peaks = take_rows(peaks, peaks["merit"] >= np.append(passing, best).min(initial=np.inf))
        cells = discovery.moveout_cells(
            study.grid_times_s["S"][peaks["node"]], study.settings.template_s / 8
        )
        peaks = take_rows(peaks, discovery.best_spread(peaks["merit"], cells, most))
        peaks = take_rows(peaks, np.argsort(-peaks["merit"], kind="stable"))
        numbers = np.arange(peaks["node"].size)
        self.tried = np.append(self.tried, peaks["anchor"])
        self._closed = np.append(self._closed, peaks["anchor"])
        sources = study.node_sources(numbers, peaks["anchor"], peaks["node"], peaks["origin_s"])
        return sources, Patterns(*(peaks[field.name] for field in fields(Patterns)))

    def reopen(self, anchors: Ints) -> None:
        """Let some candidates be tried again, if they are still unexplained."""
        self._closed = self._closed[~np.isin(self._closed, anchors)]

    def _day(
        self, day: Day, record: Record, known: Known | None, most: int, with_null: bool
    ) -> Arrays:
        study, passes, stations = self.study, self.passes, len(self.study.network.stations)
        rest = passes.peeled(day, record, known)[0]
        energy = block_energy(rest, self.step)
        noise = background(energy, self.window)
        level = noise
        if known:
            traces = zip(record.data.reshape(rest.shape), passes.gains, strict=True)
            whole = np.vstack(
                [block_energy(gain * trace[None], self.step) for trace, gain in traces]
            )
            removed = convolve1d(whole - energy, np.full(5, _LEFT_BY_A_FIT / 5, np.float32))
            level = np.maximum(noise, removed)
        rows = beam_features((energy / level).reshape(stations, 3, -1))
        sample, node, merit = self._peaks(rows)
        null = np.zeros(0, np.float32)
        if with_null:
            # Uneven shifts, so that no period of the record lines the stations up again.
            shifts = np.tile(np.arange(stations) * 0.618034 % 1 * rows.shape[1], 2).astype(int)
            null = self._peaks(np.array(list(map(np.roll, rows, shifts))))[2]
        p_s, s_s = (study.grid_times_s[phase][node].astype(float) for phase in "PS")
        first_s_wave = study.clock.samples(s_s.min(axis=1) - p_s.min(axis=1))
        anchor = record.first_sample + sample * self.step + first_s_wave
        origin_s = -s_s.min(axis=1)
        tried = np.sort(np.append(self._closed, np.iinfo(np.int64).max))
        fresh = tried[np.searchsorted(tried, anchor - self.width)] > anchor + self.width
        origins_ns = study.clock.time_ns(anchor) + (1e9 * origin_s).astype(np.int64)
        mine = np.flatnonzero(fresh & passes.days.owns(day, origins_ns))
        best = mine[np.argsort(-merit[mine], kind="stable")[:most]]
        starts = study.clock.samples(s_s[best] + origin_s[best, None]) - 2 * self.width // 5
        variances = noise.reshape(stations, 3, -1)[..., sample[best]].transpose(2, 0, 1)
        patterns = self._cut(rest, anchor[best] - record.first_sample, starts, variances)
        peaks = {"anchor": anchor, "node": node, "merit": merit, "origin_s": origin_s}
        columns = {field.name: getattr(patterns, field.name) for field in fields(patterns)}
        return take_rows(peaks, best) | columns | {"merits": merit[mine], "null": null}

    def _peaks(self, rows: Floats) -> tuple[Ints, Ints, Floats]:
        """Return step, node and merit of the peaks: the beam without its loudest station."""
        (nodes, moveouts, used, beam), group = self._lattice, self.passes.days.group
        sums = rows[: len(rows) // 2, ::7] + rows[len(rows) // 2 :, ::7]
        share = used[0].mean()
        usual, spread = sums.mean(axis=1).sum() * share, np.sqrt(sums.var(axis=1).sum() * share)
        tile = self.window
        best = beam.scan_share(
            np.pad(rows, ((0, 0), (0, beam.latest))),
            tile,
            group.rank,
            group.size,
            lambda own: best_of_shards(group, own, tile),
            usual + _FLOOR_DEVIATIONS * spread + 1e-6,
        )
        sample, node = best.sample[best.node >= 0], best.node[best.node >= 0]
        steps = np.minimum(sample[:, None] + moveouts[node], rows.shape[1] - 1)
        parts = rows[np.arange(len(rows)), steps] * used[node]
        parts = parts[:, : len(rows) // 2] + parts[:, len(rows) // 2 :]
        merit = parts.sum(axis=1) - parts.max(axis=1) * (parts.shape[1] > 1)
        # Timed by the loud stations, whichever node and phase the beam took them for.
        s_steps = steps[:, len(rows) // 2 :]
        middle = np.sum(parts * s_steps, axis=1) / np.maximum(parts.sum(axis=1), 1e-9)
        order = np.argsort(middle, kind="stable")
        order = order[local_maxima(0 * order, middle[order], merit[order], 1.5 * self.window)]
        return sample[order], nodes[node[order]], merit[order]

    def _cut(self, rest: Floats, anchors: Ints, starts: Ints, variances: Floats) -> Patterns:
        samples = (anchors[:, None] + starts)[..., None, None] + np.arange(self.width)
        channels = np.arange(len(rest)).reshape(-1, 3, 1)
        windows = rest[channels, np.clip(samples, 0, rest.shape[1] - 1)]
        whole = (np.count_nonzero(windows, axis=-1) >= self.width - 1) & np.isfinite(variances)
        whole &= (samples[..., 0] >= 0) & (samples[..., -1] < rest.shape[1])
        windows, variances = windows * whole[..., None], np.where(whole, variances, 0)
        # A single event hardly stands above the noise, which Wiener's gain would then shut out.
        gains = 0.25 + 0.75 * signal_gains(windows, variances, self.study.smoothing)
        return weigh(windows, gains, variances, starts, self.study.template_stations)
