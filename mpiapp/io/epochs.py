"""Which of a channel's metadata hold at a time."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import pairwise

from mpiapp.io.orientation import Plan, plan
from mpiapp.io.responses import Epoch, Epochs


def steady_spans(
    epochs: Epochs, channels: Iterable[tuple[str, ...]], start_ns: int, end_ns: int
) -> Iterator[tuple[int, int]]:
    """Return a span of time cut wherever the metadata of some channels change."""
    edges = {t for codes in channels for e in epochs.get(codes, []) for t in (e.start_ns, e.end_ns)}
    return pairwise(sorted({start_ns, end_ns, *(t for t in edges if start_ns < t < end_ns)}))


def epoch_at(epochs: Epochs, codes: tuple[str, ...], start_ns: int, end_ns: int) -> Epoch:
    """Return a channel's metadata in a steady span. Where epochs overlap, the latest holds.

    A direction and a response may come from different files.
    """
    current = [e for e in epochs.get(codes, []) if e.start_ns < end_ns and e.end_ns > start_ns]
    current.sort(key=lambda epoch: -epoch.start_ns)
    best = next(
        (e for e in current if e.response_key or e.fault), current[0] if current else Epoch()
    )
    aimed = next((e for e in current if (e.azimuth_deg, e.dip_deg) != (None, None)), best)
    return replace(best, azimuth_deg=aimed.azimuth_deg, dip_deg=aimed.dip_deg)


def plan_for(epochs: dict[tuple[str, ...], Epoch]) -> Plan:
    """Return how the channels of one sensor make up, north and east."""
    return plan(tuple((c[3][-1].upper(), e.azimuth_deg, e.dip_deg) for c, e in epochs.items()))
