"""How fast one core of this machine is, as `mpiapp bench` last measured it."""

import json
import os
from dataclasses import asdict, dataclass, replace
from pathlib import Path

BEAM_NODES = 750_000
BEAM_TRACES = 10


@dataclass(frozen=True)
class Rates:
    """Nanoseconds on one core. The defaults are those of the machine in docs/performance.md."""

    read_ns: float = 15.0
    """To decode, resample and filter one raw sample."""
    beam_ns: float = 9000.0
    """To scan one sample of noise on a grid of BEAM_NODES with BEAM_TRACES."""
    match_ns: float = 0.7
    """For one template, channel and sample."""
    source: str = "typical rates; `mpiapp bench` measures this machine's"

    def seconds(
        self, raw_samples: float, nodes: int, traces: int, samples: float, correlations: float
    ) -> float:
        """Return the core time of a run. A pruned beam grows about as the root of the nodes."""
        beam_ns = self.beam_ns * (nodes / BEAM_NODES) ** 0.5 * (traces / BEAM_TRACES) ** 2
        return 1e-9 * (
            raw_samples * self.read_ns + samples * beam_ns + correlations * self.match_ns
        )

    def to_json(self) -> str:
        """Return what `stored_rates` reads."""
        return json.dumps(asdict(self))


def rates_path() -> Path:
    """Return where the rates are kept: in the user's cache folder."""
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "mpiapp", "rates.json")


def stored_rates() -> Rates:
    """Return the measured rates, or typical ones if there are none."""
    try:
        return replace(Rates(**json.loads(rates_path().read_text())), source="from `mpiapp bench`")
    except (OSError, RuntimeError, TypeError, ValueError):
        return Rates()
