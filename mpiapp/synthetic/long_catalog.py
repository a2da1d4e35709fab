"""Years of clustered LFEs, as a published catalog holds them: bursts, a tide and a daily cycle."""

import numpy as np

from mpiapp.base.arrays import Floats, Ints
from mpiapp.base.times import DAY_NS
from mpiapp.earth import tides

_SWARM_EVENTS, _SWARM_DAYS = 8, 0.01
_NOISY_HOUR_UTC = 19


def clustered_days(
    rng: np.random.Generator, days: int, usual_per_day: float, bursts: Floats
) -> Floats:
    """Return times in days: swarms of minutes, steadily and in bursts [(middle, days, events)]."""
    leaders = [rng.uniform(0, days, rng.poisson(days * usual_per_day / _SWARM_EVENTS))]
    for middle, duration, events in bursts:
        count = rng.poisson(events / _SWARM_EVENTS)
        leaders.append(middle + duration * (rng.beta(2, 2, count) - 0.5))
    starts = np.concatenate(leaders)
    times = starts.repeat(rng.geometric(1 / _SWARM_EVENTS, starts.size))
    times = times + rng.exponential(_SWARM_DAYS, times.size)
    return np.sort(times[(times >= 0) & (times < days)])


def modulated(
    rng: np.random.Generator,
    times_ns: Ints,
    place: tuple[float, float],
    tide: tuple[float, float],
    daily: float,
) -> Ints:
    """Return the times that are left by a tide (modulation, phase in degrees) and noise by day."""
    hourly_ns = np.arange(times_ns[0] - DAY_NS, times_ns[-1] + DAY_NS, DAY_NS // 24)
    phase_deg = tides.phase_deg(times_ns, hourly_ns, tides.uplift_mm(*place, hourly_ns))
    chance = (1 + tide[0] * np.cos(np.radians(phase_deg - tide[1]))) / (1 + tide[0])
    hours = (times_ns % DAY_NS / DAY_NS * 24 - _NOISY_HOUR_UTC + 12) % 24 - 12
    chance *= 1 - daily * (np.abs(hours) < 5)
    return times_ns[rng.random(times_ns.size) < chance]
