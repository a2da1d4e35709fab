"""The sources of one window, by the locator that the settings name."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mpiapp.base.arrays import Bools, Floats
from mpiapp.signal.statistics import known_median
from mpiapp.tremor import polarization
from mpiapp.tremor.arrivals import time_arrivals
from mpiapp.tremor.coherence import Null, compress
from mpiapp.tremor.delays import locate_by_delays
from mpiapp.tremor.envelopes import Envelopes
from mpiapp.tremor.likelihood import locate_by_likelihood
from mpiapp.tremor.location import Location, Rules
from mpiapp.tremor.pairs import Window, correlate_window
from mpiapp.tremor.study import Study

Found = tuple[bool, list[Location]]
"""Whether a window triggers, and its sources."""


@dataclass(frozen=True)
class Correlator:
    """The likelihood or the delay locator, with the thresholds of one day."""

    study: Study
    null: Null | None
    """Without one, the papers' thresholds decide."""

    @property
    def least_coherence(self) -> float:
        """What a window must reach."""
        return self.null.coherence.level(self.study.settings.false_per_day) if self.null else np.nan

    @property
    def weak_rules(self) -> Rules:
        """The rules for a window that is coherent, although few of its pairs are."""
        rules, settings = self.study.rules, self.study.settings
        if not self.null:
            return rules
        correlations: dict[str, Any] = {
            key: min(self.null.pair_correlation, getattr(rules, key))
            for key in ("min_correlation", "min_template_correlation")
            if key not in settings.model_fields_set
        }
        return replace(rules, min_pairs=settings.min_pairs or rules.min_stations, **correlations)

    def locate(
        self, values: Floats, usable: Bools, coherence: float, random: np.random.Generator
    ) -> Found:
        """Return the sources of envelopes [station, ZNE, sample] that have some coherence."""
        if coherence < self.least_coherence:
            return False, []
        window, sources = self._attempt(values, usable, self.study.rules, random)
        if self.null and not sources:
            window, sources = self._attempt(compress(values), usable, self.weak_rules, random)
            # Thresholds this low cannot tell a second source from the first one's side lobe.
            sources = sources[:1]
        triggered = bool(self.null) or len(window.channels) >= self.study.rules.min_pairs
        heard = np.any(usable, 1) & (len(sources) == 1)
        return triggered, [self._timed(window, source, heard) for source in sources]

    def locate_if_clear(
        self, values: Floats, usable: Bools, random: np.random.Generator
    ) -> list[Location]:
        """Return the source on which most pairs of components agree, if there is one."""
        window, sources = self._attempt(values, usable, self.study.rules, random)
        pairs = usable.sum(1)[self.study.links.ends].prod(1).sum()
        heard = np.any(usable, 1)
        return [self._timed(window, s, heard) for s in sources[:1] if 2 * s.pairs > pairs]

    def _attempt(
        self, values: Floats, usable: Bools, rules: Rules, random: np.random.Generator
    ) -> tuple[Window, list[Location]]:
        study, settings = self.study, self.study.settings
        rate_hz = settings.envelope_rate_hz
        window = correlate_window(values, usable, rate_hz, study.links, rules.min_correlation)
        if len(window.channels) < rules.min_pairs:
            return window, []
        if settings.method == "delays":
            return window, locate_by_delays(study.volume, window, rules)
        draws, of_pairs = (
            settings.bootstraps * (not settings.relocates),
            settings.resample == "pairs",
        )
        return window, locate_by_likelihood(study.volume, window, rules, random, draws, of_pairs)

    def _timed(self, window: Window, source: Location, heard: Bools) -> Location:
        if not self.study.settings.relocates:
            return source
        times_s, used = self.study.volume.trace(source.point_km)[0], np.any(source.weights, 1)
        least = self.weak_rules.min_template_correlation
        return replace(source, arrivals_s=time_arrivals(window, times_s, used, used | heard, least))


def by_polarization(study: Study, products: Envelopes) -> Callable[[int], Found]:
    """Return the TREP-like locator, as a function of a window's first sample."""
    settings, (size, step) = study.settings.polarization, study.window_samples
    noise = known_median(products.values)
    level = polarization.trigger_level(products.values[:, :3], size, study.gains is not None)
    options = noise, study.links.site, settings.weights, study.settings.min_stations

    def means(first: int, shifts: Floats) -> Floats:
        places = first - products.first_sample + shifts[:, None, None] + np.arange(size)
        return np.take_along_axis(products.values, places, 2).mean(2)

    def locate(first: int) -> Found:
        middle = first - products.first_sample + (size - step) // 2
        if level[middle : middle + step].max() <= settings.trigger:
            return False, []
        signal = means(first, np.zeros(len(noise), int))
        source = polarization.locate_by_polarization(study.radiator, signal, *options)
        if source:
            # Again, with each station's window moved to hold the same stretch of the source.
            times_s = study.volume.trace(source.point_km)[0]
            signal = means(first, study.clock.samples(times_s - source.weights.sum(1) @ times_s))
            source = polarization.locate_by_polarization(study.radiator, signal, *options, source)
        return True, [source] if source else []

    return locate
