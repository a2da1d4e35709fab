"""STA/LTA triggers at one station, and their coincidence across a network."""

import numpy as np

from mpiapp.base.arrays import Bools, Floats, Ints
from mpiapp.kernels.compile import kernel

_RECENT_STAS = 4


@kernel
def sta_lta_onsets(traces: Floats, valid: Bools, short: int, long: int, ratio: float) -> Ints:
    """Return the samples at which STA / LTA reaches `ratio`, for traces [component, sample].

    STA is the mean vector amplitude of the last `short` samples, and LTA that of the `long` ones
    before them; after a gap, half as many suffice. A station that is still triggered fires again
    when STA also jumps by `ratio` over the last few short windows, as S does in the coda of P.
    """
    count = valid.size
    recent = _RECENT_STAS * short
    total = np.zeros(count + 1)
    onsets = np.empty(count // short + 1, np.int64)
    found = run = 0
    last = -short
    triggered, armed = False, True
    for i in range(count):
        power = 0.0
        for component in range(traces.shape[0]):
            power += float(traces[component, i]) ** 2
        total[i + 1] = total[i] + np.sqrt(power)
        run = run + 1 if valid[i] else 0
        behind = min(run - short, long)
        if 2 * behind < long or behind < recent:
            triggered, armed = False, True
            continue
        split = i + 1 - short
        sta = (total[i + 1] - total[split]) / short
        lta = (total[split] - total[split - behind]) / behind
        if not triggered and sta < ratio * lta:
            continue
        coda = (total[split] - total[split - recent]) / recent
        if sta <= lta:
            triggered, armed = False, True
        elif sta < coda:
            armed = True
        elif armed and i - last >= short and sta >= ratio * max(lta, coda if triggered else 0.0):
            onsets[found] = last = i
            found += 1
            triggered, armed = True, False
    return onsets[:found].copy()


def coincident(times_s: Floats, sites: Ints, crossing_s: Floats, min_stations: int) -> Bools:
    """Return which of the sorted triggers have company at `min_stations` - 1 other stations.

    Two triggers are in company if one wave could cause both: they are no further apart than
    `crossing_s` [site, site].
    """
    company = np.zeros(times_s.size, np.int64)
    for site in np.unique(sites):
        own, reach_s = times_s[sites == site], crossing_s[site, sites]
        first = np.searchsorted(own, times_s - reach_s)
        company += np.searchsorted(own, times_s + reach_s, side="right") > first
    return company >= min_stations
