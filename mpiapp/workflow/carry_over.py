"""With --only, the other workflows keep their stored results, which may then be out of date."""

from typing import Any

from mpiapp.store.checkpoints import digest
from mpiapp.store.outcome import Outcome
from mpiapp.store.results import Run
from mpiapp.workflow.description import describe

_SHARED_SETTINGS = ("seed", "data", "grid")


def reconcile(earlier: Run, fresh: dict[str, Outcome], config: dict[str, Any]) -> list[str]:
    """Put the settings of the carried results into `config`, and note on each what has changed.

    `fresh` holds the workflows that have run again. Return the notes, each with its workflow.
    """
    changed = [
        name
        for name, outcome in fresh.items()
        if digest(outcome.catalogs) != digest(earlier.outcomes.get(name, Outcome()).catalogs)
    ]
    said = []
    for name, outcome in earlier.outcomes.items():
        if name in fresh or name == "data":
            continue
        keys = [
            key for key in (*_SHARED_SETTINGS, name) if config.get(key) != earlier.config.get(key)
        ]
        causes = [f"the config's {key} changed" for key in keys]
        reads = describe(name).reads
        causes += [f"the catalogs of [{other}] changed" for other in changed if other in reads]
        notes = [f"these results are from before {cause}; run [{name}] again" for cause in causes]
        outcome.notes = list(dict.fromkeys(notes + outcome.notes))
        said += [f"{name}: {note}" for note in notes]
        config[name] = earlier.config[name]
    return said
