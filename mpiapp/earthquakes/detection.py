"""From a stretch of waveforms to events: trigger, pick, associate, and pick again by the model."""

from bisect import bisect, insort
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy.special import bdtrc

from mpiapp.base.arrays import Bools, Floats, Ints
from mpiapp.earthquakes.association import Associator
from mpiapp.earthquakes.location import FEWEST_PICKS, Hypocentre, Locator
from mpiapp.earthquakes.magnitude import local_magnitude
from mpiapp.earthquakes.picker import Picker
from mpiapp.earthquakes.settings import EarthquakesSettings
from mpiapp.earthquakes.triggers import coincident, sta_lta_onsets
from mpiapp.earthquakes.waveforms import Waveforms
from mpiapp.kernels.threads import thread_map

__all__ = ["Detector", "Event", "Findings", "Picks", "Waveforms"]

_SEARCH_SIGMAS = 3.0
_WIDEST_SEARCH_S = 3.0
_AMPLITUDE_AFTER_S = 5.0
_BACKGROUND_S = 20.0
_HOPELESS_CHANCE = 0.3


@dataclass(frozen=True)
class Picks:
    """At most one pick for each arrival (2 x station + phase)."""

    arrivals: Ints
    times_s: Floats
    errors_s: Floats
    snr: Floats

    def __getitem__(self, rows: Ints) -> "Picks":
        return Picks(self.arrivals[rows], self.times_s[rows], self.errors_s[rows], self.snr[rows])


@dataclass(frozen=True)
class Event:
    """A located set of picks."""

    picks: Picks
    hypocentre: Hypocentre
    chance: float = 0.0
    picked_share: float = 1.0
    magnitude: float = np.nan


@dataclass
class Findings:
    """The events of a stretch, and the times of the station triggers left after each step."""

    triggers_s: Floats
    coincident_s: Floats
    with_phase_s: Floats
    events: list[Event] = field(default_factory=list)


class _Stations(NamedTuple):
    """An event as each station has it: `whole` if its samples first:stop, P to S, are all there."""

    km: Floats
    picked: Bools
    whole: Bools
    first: Ints
    stop: Ints


def _p_on_horizontals(onsets: Picks, within_s: float) -> Bools:
    """Return which sorted onsets of horizontals come with a clearer one on the vertical."""
    echoes = np.zeros(onsets.arrivals.size, bool)
    for site in np.unique(onsets.arrivals // 2):
        p, s = (np.flatnonzero(onsets.arrivals == 2 * site + phase) for phase in range(2))
        if p.size:
            p = p[np.searchsorted(onsets.times_s[p], onsets.times_s[s] - within_s) % p.size]
            together = np.abs(onsets.times_s[p] - onsets.times_s[s]) < within_s
            echoes[s] = together & (onsets.snr[p] > onsets.snr[s])
    return echoes


class Detector:
    """Finds the events of one stretch of waveforms."""

    def __init__(
        self,
        waveforms: Waveforms,
        locator: Locator,
        associator: Associator,
        settings: EarthquakesSettings,
    ) -> None:
        self._waveforms, self._channels = waveforms, waveforms.channels()
        self._locator, self._associator, self._settings = locator, associator, settings
        self._picker = Picker(waveforms.rate_hz, settings.band_hz, settings.ar_order)
        self._triggers_s, self._triggered = self._triggers()
        self._taken_s: list[list[float]] = [[] for _ in waveforms.data]

    def find(self) -> Findings:
        """Return the events, the best supported first."""
        times_s, arrivals = self._triggers_s, self._triggered
        crossing_s = self._locator.volume.crossing_s + 2 * self._settings.sta_s
        together = coincident(times_s, arrivals // 2, crossing_s, self._settings.min_stations)
        onsets = self._pick_triggers(times_s[together], arrivals[together])
        findings = Findings(times_s, times_s[together], onsets.times_s)
        free = np.ones(onsets.times_s.size, bool)
        doubtful = []
        for members, start in self._associator.groups(onsets.times_s, onsets.arrivals, free):
            event = self._develop(onsets[members], start)
            if event is None:
                continue
            if self._is_sound(event):
                rivals = filter(self._is_sound, self._rivals(event, onsets, members, free))
                event = min([event, *rivals], key=lambda event: event.chance)
                findings.events.append(event)
                self._take(event)
                self._explain(event, onsets, free)
            else:
                doubtful.append(event)
        # Several groups can lead to one doubtful event, or to a part of a sound one: list it once.
        for event in sorted(doubtful, key=lambda event: event.chance):
            if self._are_taken(event.picks).mean() < 0.5:
                findings.events.append(event)
                self._take(event)
        findings.events = [replace(e, magnitude=self._magnitude(e)) for e in findings.events]
        return findings

    def _triggers(self) -> tuple[Floats, Ints]:
        settings, rate_hz = self._settings, self._waveforms.rate_hz
        short, long = (max(1, round(s * rate_hz)) for s in (settings.sta_s, settings.lta_s))
        samples = thread_map(
            lambda channel: sta_lta_onsets(*channel, short, long, settings.trigger_ratio),
            self._channels,
        )
        arrivals = np.repeat(np.arange(len(samples)), [found.size for found in samples])
        times_s = np.concatenate(samples) / rate_hz
        order = np.argsort(times_s, kind="stable")
        return times_s[order], arrivals[order]

    def _pick(self, arrivals: Ints, limits_s: Floats) -> Picks:
        """Return the onsets that are clear enough, for [pick, (from, to, floor)] in seconds."""
        waveforms, least_snr = self._waveforms, self._settings.min_snr
        columns = self._picker.pick_many(
            waveforms.traces, waveforms.usable, waveforms.rows[arrivals], limits_s, least_snr
        )
        picks = Picks(arrivals, *columns)
        return picks[picks.snr >= least_snr]

    def _pick_triggers(self, times_s: Floats, arrivals: Ints) -> Picks:
        """Return the onsets that set off triggers, in order; a trigger without one is dropped."""
        period_s = self._picker.period_s
        lead_s = self._settings.sta_s + 2 * period_s
        limits_s = np.column_stack([times_s - lead_s, times_s + period_s, np.zeros_like(times_s)])
        picks = self._pick(arrivals, limits_s)
        picks = picks[np.argsort(picks.times_s, kind="stable")]
        return picks[np.flatnonzero(~_p_on_horizontals(picks, period_s))]

    def _develop(self, picks: Picks, start: Floats) -> Event | None:
        """Locate a group of onsets, then twice pick every station where the model says."""
        found = self._locator.locate(picks.arrivals, picks.times_s, picks.errors_s, start)
        for _ in range(2):
            previous, picks = picks, self._pick_by_model(found)
            if not self._associator.suffice(picks.arrivals):
                return None
            if np.array_equal(previous.times_s, picks.times_s) and found.used.all():
                return self._describe(picks, found)
            found = self._locator.locate(picks.arrivals, picks.times_s, picks.errors_s, found.point)
            event = self._describe(picks, found)
            if event.chance > max(_HOPELESS_CHANCE, self._settings.max_chance):
                break
        return event

    def _is_sound(self, event: Event) -> bool:
        enough = event.hypocentre.used.sum() >= self._settings.min_picks
        return bool(enough and event.chance <= self._settings.max_chance)

    def _rivals(self, event: Event, onsets: Picks, members: Ints, free: Bools) -> Iterator[Event]:
        """Yield what a loosely fitting event's P make without its S, and its S without its P.

        The P of one event and the S of the next can pass for a single, distant one.
        """
        if np.std(event.hypocentre.residuals_s) < self._picker.period_s / 2:
            return
        for phase in range(2):
            rest = free.copy()
            self._explain(event, onsets, rest, phases=(1 - phase,))
            for seed in np.sort(members[rest[members]])[:1]:
                _, rows, start = self._associator.search(
                    seed, onsets.times_s, onsets.arrivals, rest
                )
                enough = self._associator.suffice(onsets.arrivals[rows])
                if enough and (rival := self._develop(onsets[rows], start)):
                    yield rival

    def _predict(self, found: Hypocentre) -> tuple[Floats, Floats]:
        """Return the time of each arrival, and how far from it the onset may lie."""
        travel_s, slopes = self._locator.volume.at_point(found.point)
        slopes = slopes - slopes.mean(axis=0)
        variances = ((slopes @ found.covariance_km2) * slopes).sum(axis=1)
        errors_s = np.sqrt(variances + self._locator.model_errors_s(travel_s) ** 2)
        reach_s = np.minimum(_SEARCH_SIGMAS * errors_s, _WIDEST_SEARCH_S)
        return found.origin_s + travel_s, reach_s + self._picker.period_s

    def _pick_by_model(self, found: Hypocentre) -> Picks:
        due_s, reach_s = self._predict(found)
        limits_s = np.column_stack([due_s - reach_s, due_s + reach_s, np.zeros_like(due_s)])
        p_limits_s, s_limits_s = limits_s[::2], limits_s[1::2]
        middle_s = (due_s[::2] + due_s[1::2]) / 2
        p_limits_s[:, 1] = np.minimum(p_limits_s[:, 1], middle_s)
        s_limits_s[:, 0], s_limits_s[:, 2] = np.maximum(s_limits_s[:, 0], middle_s), due_s[::2]
        picks = self._pick(np.arange(due_s.size), limits_s)
        return picks[~self._are_taken(picks)]

    def _are_taken(self, picks: Picks) -> Bools:
        period_s, taken_s = self._picker.period_s, self._taken_s
        pairs = zip((picks.arrivals // 2).tolist(), picks.times_s.tolist(), strict=True)
        return np.array(
            [bisect(taken_s[s], t + period_s) > bisect(taken_s[s], t - period_s) for s, t in pairs],
            bool,
        )

    def _take(self, event: Event) -> None:
        """Keep later events from using this one's picks, as either phase."""
        used = event.picks[event.hypocentre.used]
        for arrival, time_s in zip(used.arrivals.tolist(), used.times_s.tolist(), strict=True):
            insort(self._taken_s[arrival // 2], time_s)

    def _explain(
        self, event: Event, onsets: Picks, free: Bools, phases: Sequence[int] = (0, 1)
    ) -> None:
        """Clear `free` for the onsets at this event's P and S, on whichever component."""
        due_s, reach_s = self._predict(event.hypocentre)
        rows = slice(
            *np.searchsorted(onsets.times_s, [(due_s - reach_s).min(), (due_s + reach_s).max()])
        )
        for phase in phases:
            arrivals = onsets.arrivals[rows] // 2 * 2 + phase
            free[rows] &= np.abs(onsets.times_s[rows] - due_s[arrivals]) > reach_s[arrivals]

    def _stations(self, picks: Picks, found: Hypocentre, due_s: Floats) -> _Stations:
        """Return what each station has of an event whose arrivals are due at these times."""
        waveforms = self._waveforms
        km = np.sqrt(((self._locator.volume.sites_km - found.point) ** 2).sum(axis=1))
        picked = np.zeros(km.size, bool)
        picked[picks.arrivals[found.used] // 2] = True
        first = waveforms.samples(due_s[::2] - 1)
        stop = waveforms.samples(due_s[1::2] + _AMPLITUDE_AFTER_S)
        counts = waveforms.count_usable(np.arange(1, due_s.size, 2), first, stop)
        return _Stations(km, picked, (counts > 0) & (counts == stop - first), first, stop)

    def _describe(self, picks: Picks, found: Hypocentre) -> Event:
        due_s = found.origin_s + self._locator.volume.at_point(found.point)[0]
        km, picked, whole, _, _ = self._stations(picks, found, due_s)
        working, picked_km = picked | whole, np.sort(km[picked])
        quartile_km = np.interp(0.75 * (picked_km.size - 1), range(picked_km.size), picked_km)
        chance = self._chance(found, due_s, (working & (km <= picked_km[-1])).repeat(2))
        return Event(picks, found, chance, picked[working & (km <= quartile_km)].mean())

    def _magnitude(self, event: Event) -> float:
        if not self._waveforms.in_m_s:
            return np.nan
        found, rate_hz = event.hypocentre, self._waveforms.rate_hz
        due_s = found.origin_s + self._locator.volume.at_point(found.point)[0]
        km, picked, whole, first, stop = self._stations(event.picks, found, due_s)
        sizes = [
            local_magnitude(self._channels[2 * s + 1][0][:, first[s] : stop[s]], rate_hz, km[s])
            for s in np.flatnonzero(picked & whole)
        ]
        return float(np.median(sizes)) if sizes else np.nan

    def _chance(self, found: Hypocentre, due_s: Floats, searched: Bools) -> float:
        """Return the probability that the unrelated triggers around an event would fit as well.

        Four picks come free, as they fit some hypocentre whatever their times.
        """
        picks = int(found.used.sum())
        if not (spare := picks - FEWEST_PICKS):
            return 1.0
        scatter_s = np.sqrt(np.sum(found.residuals_s[found.used] ** 2) / spare)
        width_s = max(4 * scatter_s, self._picker.period_s)
        due_s = due_s[searched]
        span_s = np.array([due_s.min() - _BACKGROUND_S, due_s.max() + _BACKGROUND_S])
        arrivals = self._triggered[slice(*np.searchsorted(self._triggers_s, span_s))]
        others = max(1, searched[arrivals].sum() - picks)
        first, stop = self._waveforms.samples(span_s)[:, None].repeat(due_s.size, axis=1)
        live = self._waveforms.count_usable(np.flatnonzero(searched), first, stop).sum()
        by_chance = -np.expm1(-width_s * others * self._waveforms.rate_hz / live)
        return float(bdtrc(spare - 1, due_s.size - FEWEST_PICKS, by_chance))
