"""What a workflow's stage is given. The stage hands each of its steps the parts that it uses."""

import hashlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from mpiapp.base.old_names import keep_members_of
from mpiapp.base.settings import DataSettings, GridSettings, ParallelSettings
from mpiapp.parallel.ranks import Ranks
from mpiapp.store.outcome import Outcome
from mpiapp.workflow.subject import Subject
from mpiapp.workflow.work import Work


@dataclass
class Earlier:
    """On the root: the results so far, by workflow."""

    outcomes: dict[str, Outcome]

    def table(self, name: str) -> pd.DataFrame | None:
        """Return, on the root, a catalog or table that an earlier workflow made, if any did."""
        for outcome in self.outcomes.values():
            for tables in (outcome.catalogs, outcome.tables):
                if name in tables:
                    return tables[name]
        return None


@keep_members_of(subject=Subject, work=Work, earlier=Earlier)
class Job:
    """What is studied, how the work is shared, earlier results, and random numbers."""

    seed: int = 0

    def __init__(
        self,
        ranks: Ranks,
        folder: Path | None,
        data: DataSettings | None = None,
        grid_settings: GridSettings | None = None,
        parallel: ParallelSettings | None = None,
        seed: int = 0,
        device: str = "cpu",
        outcomes: dict[str, Outcome] | None = None,
        stages: dict[str, int] | None = None,
    ) -> None:
        self.work = Work(ranks, folder, parallel or ParallelSettings(), device, stages or {})
        self.subject = Subject(self.work, data or DataSettings(), grid_settings)
        self.earlier = Earlier({} if outcomes is None else outcomes)
        self.ranks, self.seed = ranks, seed

    def random(self, *identity: object) -> np.random.Generator:
        """Return a generator that depends on the seed and on what is drawn for, not on the rank."""
        name = " ".join(map(str, identity))
        return np.random.default_rng([self.seed, *hashlib.sha256(name.encode()).digest()])
