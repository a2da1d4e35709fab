"""How work is shared: the ranks, this one's device and memory, and the checkpoints."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path
from typing import TypeVar

from mpiapp.base.arrays import Arrays
from mpiapp.base.settings import ParallelSettings
from mpiapp.parallel.memory import Allowance
from mpiapp.parallel.progress import progress
from mpiapp.parallel.ranks import Ranks, undeal
from mpiapp.store.checkpoints import Checkpoints, digest
from mpiapp.store.run_folder import write_state

T = TypeVar("T")

# The rest is for MPI's buffers, the page cache that a cgroup counts, and what a plan overlooks.
_PLANNED_SHARE = 0.8


@dataclass
class Work:
    """`each` and `map` are collective."""

    ranks: Ranks
    folder: Path | None
    """None while only checking: nothing is written."""
    parallel: ParallelSettings = field(default_factory=ParallelSettings)
    device: str = "cpu"
    stages: dict[str, int] = field(default_factory=dict)
    allowance: Allowance | None = None
    """What the node and the job's limits leave each rank."""

    @cached_property
    def checkpoints(self) -> Checkpoints:
        """The store under work/."""
        return Checkpoints(self.folder and self.folder / "work")

    @property
    def memory_bytes(self) -> int:
        """The memory budget, the same on every rank: the setting, or less if there is less."""
        asked = int(self.parallel.memory_gib * 2**30)
        if self.allowance is None:
            return asked
        return min(asked, int(_PLANNED_SHARE * self.allowance.size_bytes))

    def each(self, stage: str, items: Sequence[T], group: Ranks | None = None) -> Iterator[T]:
        """Yield this rank's items, or its group's, with progress; raise Stopped after a signal."""
        group = group or Ranks()
        mine = self.share(items, group)
        self.stages[stage] = len(items)
        self.record_state("running")
        with progress(stage, len(mine), shown=self.ranks.is_root) as advance:
            for item in mine:
                if any(group.allgather(self.ranks.stop_requested())):
                    break
                yield item
                advance()
            self.ranks.stop_if_requested()

    def share(self, items: Sequence[T], group: Ranks) -> Sequence[T]:
        """Return the items that `each` gives this rank's group."""
        return items[self.ranks.rank // group.size :: self.ranks.size // group.size]

    def map(
        self,
        stage: str,
        items: Sequence[T],
        compute: Callable[[T], Arrays],
        key: Callable[[T], object],
        name: Callable[[T], str] = str,
    ) -> list[Arrays]:
        """Compute each item on one rank, or load its checkpoint; the root gets all, in order.

        Every rank passes the same items. `key(item)` is all that its result depends on (see
        `digest`), and `name(item)` names its checkpoint. Other ranks get an empty list.
        """
        keep = self.checkpoints.load_or_compute
        mine = [
            keep(stage, name(item), digest(key(item)), partial(compute, item))
            for item in self.each(stage, items)
        ]
        return undeal(self.ranks.gather(mine))

    def record_state(self, state: str) -> None:
        """Leave word for `mpiapp status`."""
        if self.folder and self.ranks.is_root:
            write_state(self.folder, state, self.stages)
