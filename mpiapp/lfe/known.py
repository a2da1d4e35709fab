"""The families that are known so far, with their events. Every rank holds the same.

The events of the final scan are the exception: see `owners`.
"""

from copy import copy
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Self

import numpy as np

from mpiapp.base.arrays import Arrays, Bools, Floats, Ints, join_rows
from mpiapp.lfe.patterns import Patterns, from_stacks
from mpiapp.lfe.pursuit import MEASURES, as_columns
from mpiapp.lfe.selection import keep_families
from mpiapp.lfe.sources import Sources
from mpiapp.lfe.study import Study
from mpiapp.store.checkpoints import digest


def no_events() -> Arrays:
    """Return the columns of events, with no row."""
    none = np.zeros(0, np.int32)
    columns = as_columns(none, none, np.zeros((0, len(MEASURES))))
    return columns | {"day": none, "weight": np.zeros(0, np.float32)}


@dataclass
class Known:
    """Stacks are in units of each channel's usual noise, from `Study.stack_span` on."""

    study: Study
    sources: Sources
    traces: Floats
    """float32 [family, station, ZNE, sample]: an event of size 1."""
    variances: Floats
    """[family, station, ZNE]: of the noise that is left in the stack."""
    stacked: Ints
    events: Arrays
    """`family` is a row here, and `weight` is what the event has in the stack."""

    def __len__(self) -> int:
        return len(self.sources)

    @classmethod
    def of(cls, study: Study, sources: Sources, stacks: Arrays, events: Arrays) -> Self:
        """Return families from the result of `WeightedSums`."""
        shape = len(sources), len(study.network.stations), 3
        traces = stacks["traces"].reshape(*shape, study.stack_span[1])
        variances = stacks["variances"].reshape(shape)
        return cls(study, sources, traces, variances, stacks["stacked"], events)

    @cached_property
    def _denoised(self) -> tuple[Patterns, Floats]:
        study = self.study
        width = study.samples(study.settings.later_template_s)
        patterns, waves = from_stacks(
            self.traces,
            self.variances,
            study.stack_span[0],
            width,
            study.smoothing,
            study.template_stations,
        )
        return patterns, waves.reshape(len(self), 3 * waves.shape[1], waves.shape[-1])

    @property
    def patterns(self) -> Patterns:
        """What the families are sought by."""
        return self._denoised[0]

    @property
    def waves(self) -> Floats:
        """[family, channel, sample]: what is subtracted for an event."""
        return self._denoised[1]

    @cached_property
    def key(self) -> str:
        """What a pass over the days depends on, beside the events."""
        return digest(self.patterns, self.variances, self.sources, self.study.stack_span)

    @property
    def counts(self) -> Ints:
        """The events of each family."""
        return np.bincount(self.events["family"], minlength=len(self))

    def keep(self, kept: Bools, events: Arrays | None = None) -> "Known":
        """Return some of the families, with their events or with their share of other ones."""
        rows = slice(None) if kept.all() else kept
        parts = self.sources.take(rows), self.traces[rows], self.variances[rows], self.stacked[rows]
        result = Known(self.study, *parts, keep_families(events or self.events, kept))
        vars(result)["_denoised"] = self.patterns.take(rows), self.waves[rows]
        return result

    def with_events(self, events: Arrays) -> Self:
        """Return the same families with other events."""
        result = copy(self)
        result.events = events
        return result

    def join(self, other: "Known") -> "Known":
        """Return these families and then the others."""
        pairs = ((getattr(k.sources, f.name) for k in (self, other)) for f in fields(Sources))
        theirs = other.events | {"family": other.events["family"] + np.int32(len(self))}
        result = Known(
            self.study,
            Sources(*(np.concatenate(list(pair)) for pair in pairs)),
            np.concatenate([self.traces, other.traces]),
            np.concatenate([self.variances, other.variances]),
            np.concatenate([self.stacked, other.stacked]),
            join_rows([{name: self.events[name] for name in no_events()}, theirs]),
        )
        vars(result)["_denoised"] = (
            Patterns.join([self.patterns, other.patterns]),
            np.concatenate([self.waves, other.waves]),
        )
        return result
