"""From a stretch of waveforms to events: trigger, pick, associate, and pick again by the model."""

from bisect import bisect, insort
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.special import bdtrc

from mpiapp.base.arrays import Bools, Floats, Ints, take_fields
from mpiapp.earthquakes.association import Associator
from mpiapp.earthquakes.location import FEWEST_PICKS, Hypocentre, Locator
from mpiapp.earthquakes.magnitude import local_magnitude
from mpiapp.earthquakes.picker import Onset, Picker
from mpiapp.earthquakes.settings import EarthquakesSettings
from mpiapp.earthquakes.triggers import coincident, sta_lta_onsets
from mpiapp.kernels.threads import thread_map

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

    @classmethod
    def of(cls, onsets: list[tuple[int, Onset]]) -> "Picks":
        """Return the columns of (arrival, onset) pairs."""
        values = [(onset.time_s, onset.uncertainty_s, onset.snr) for _, onset in onsets]
        arrivals = np.array([arrival for arrival, _ in onsets], np.int64)
        return cls(arrivals, *np.array(values, float).reshape(-1, 3).T)

    def __getitem__(self, rows: Ints) -> "Picks":
        return take_fields(self, rows)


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


@dataclass(frozen=True)
class Waveforms:
    """Band-passed samples [station, ZNE, sample], timed in seconds after the first."""

    data: Floats
    valid: Bools
    rate_hz: float
    in_m_s: bool

    def channels(self) -> list[tuple[Floats, Bools]]:
        """Return, by arrival, the traces to pick it on and where they are valid.

        P takes the vertical and S the horizontals; a station that lacks one uses the other.
        """
        chosen = []
        for data, valid in zip(self.data, self.valid, strict=True):
            counts = np.array([np.count_nonzero(component) for component in valid])
            _, north, east = counts > 0.5 * counts[1:].max()
            vertical, level = slice(0, 1), slice(1 if north else 2, 3 if east else 2)
            if 2 * counts[1:].max() <= counts[0]:
                level = vertical
            elif not counts[0]:
                vertical = level
            chosen += [(data[part], valid[part].all(axis=0)) for part in (vertical, level)]
        return chosen

    def span(self, from_s: float, to_s: float) -> slice:
        """Return the samples between two times."""
        return slice(max(0, round(from_s * self.rate_hz)), max(0, round(to_s * self.rate_hz)))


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
            taken = list(map(self._is_taken, event.picks.arrivals, event.picks.times_s))
            if np.mean(taken) < 0.5:
                findings.events.append(event)
                self._take(event)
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

    def _pick(self, arrival: int, from_s: float, to_s: float, floor_s: float = 0) -> Onset | None:
        onset = self._picker.pick(*self._channels[arrival], from_s, to_s, floor_s)
        return onset if onset and onset.snr >= self._settings.min_snr else None

    def _pick_triggers(self, times_s: Floats, arrivals: Ints) -> Picks:
        """Return the onsets that set off triggers, in order; a trigger without one is dropped."""
        period_s = self._picker.period_s
        lead_s = self._settings.sta_s + 2 * period_s
        onsets = [
            (arrival, onset)
            for time_s, arrival in zip(times_s, arrivals, strict=True)
            if (onset := self._pick(arrival, time_s - lead_s, time_s + period_s))
        ]
        picks = Picks.of(sorted(onsets, key=lambda item: item[1].time_s))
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
        travel_s, slopes = (x[0] for x in self._locator.volume.times_and_slopes(found.point[None]))
        slopes = slopes - slopes.mean(axis=0)
        variances = ((slopes @ found.covariance_km2) * slopes).sum(axis=1)
        errors_s = np.sqrt(variances + self._locator.model_errors_s(travel_s) ** 2)
        reach_s = np.minimum(_SEARCH_SIGMAS * errors_s, _WIDEST_SEARCH_S)
        return found.origin_s + travel_s, reach_s + self._picker.period_s

    def _pick_by_model(self, found: Hypocentre) -> Picks:
        due_s, reach_s = self._predict(found)
        onsets = []
        for arrival, (time_s, slack_s) in enumerate(zip(due_s, reach_s, strict=True)):
            p_s, s_s = due_s[arrival & ~1], due_s[arrival | 1]
            middle_s = (p_s + s_s) / 2
            if arrival % 2:
                onset = self._pick(arrival, max(time_s - slack_s, middle_s), time_s + slack_s, p_s)
            else:
                onset = self._pick(arrival, time_s - slack_s, min(time_s + slack_s, middle_s))
            if onset and not self._is_taken(arrival, onset.time_s):
                onsets.append((arrival, onset))
        return Picks.of(onsets)

    def _is_taken(self, arrival: int, time_s: float) -> bool:
        taken_s, period_s = self._taken_s[arrival // 2], self._picker.period_s
        return bisect(taken_s, time_s + period_s) > bisect(taken_s, time_s - period_s)

    def _take(self, event: Event) -> None:
        """Keep later events from using this one's picks, as either phase."""
        used = event.picks[event.hypocentre.used]
        for arrival, time_s in zip(used.arrivals, used.times_s, strict=True):
            insort(self._taken_s[arrival // 2], time_s)

    def _explain(
        self, event: Event, onsets: Picks, free: Bools, phases: Sequence[int] = (0, 1)
    ) -> None:
        """Clear `free` for the onsets at this event's P and S, on whichever component."""
        due_s, reach_s = self._predict(event.hypocentre)
        rows = slice(*np.searchsorted(onsets.times_s, [min(due_s - reach_s), max(due_s + reach_s)]))
        for phase in phases:
            arrivals = onsets.arrivals[rows] // 2 * 2 + phase
            free[rows] &= np.abs(onsets.times_s[rows] - due_s[arrivals]) > reach_s[arrivals]

    def _describe(self, picks: Picks, found: Hypocentre) -> Event:
        volume, waveforms = self._locator.volume, self._waveforms
        due_s = found.origin_s + volume.times(found.point[None])[0].reshape(-1, 2)
        km = np.linalg.norm(volume.sites_km - found.point, axis=1)
        picked = np.isin(np.arange(km.size), picks.arrivals[found.used] // 2)
        working, sizes = picked.copy(), []
        for site, (p_s, s_s) in enumerate(due_s):
            traces, valid = self._channels[2 * site + 1]
            span = waveforms.span(p_s - 1, s_s + _AMPLITUDE_AFTER_S)
            if valid[span].size and valid[span].all():
                working[site] = True
                if waveforms.in_m_s and picked[site]:
                    sizes.append(local_magnitude(traces[:, span], waveforms.rate_hz, km[site]))
        near = working & (km <= np.quantile(km[picked], 0.75))
        magnitude = float(np.median(sizes)) if sizes else np.nan
        chance = self._chance(found, np.repeat(working & (km <= km[picked].max()), 2))
        return Event(picks, found, chance, picked[near].mean(), magnitude)

    def _chance(self, found: Hypocentre, searched: Bools) -> float:
        """Return the probability that the unrelated triggers around an event would fit as well.

        Four picks come free, as they fit some hypocentre whatever their times.
        """
        picks = int(found.used.sum())
        if not (spare := picks - FEWEST_PICKS):
            return 1.0
        scatter_s = np.sqrt(np.sum(found.residuals_s[found.used] ** 2) / spare)
        width_s = max(4 * scatter_s, self._picker.period_s)
        due_s = self._predict(found)[0][searched]
        span_s = due_s.min() - _BACKGROUND_S, due_s.max() + _BACKGROUND_S
        arrivals = self._triggered[slice(*np.searchsorted(self._triggers_s, span_s))]
        others = max(1, searched[arrivals].sum() - picks)
        samples = self._waveforms.span(*span_s)
        live = sum(
            np.count_nonzero(self._channels[a][1][samples]) for a in np.flatnonzero(searched)
        )
        by_chance = -np.expm1(-width_s * others * self._waveforms.rate_hz / live)
        return float(bdtrc(spare - 1, due_s.size - FEWEST_PICKS, by_chance))
