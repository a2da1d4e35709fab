"""Tell tremor from earthquakes and T phases.

Plata-Martinez et al. (2021) did so by eye. The features are theirs; the rules are ours.
"""

import numpy as np
import pandas as pd

from mpiapp.base.arrays import Bools, Floats, Ints
from mpiapp.base.settings import Band
from mpiapp.base.times import SECOND_NS, to_ns
from mpiapp.earth.geometry import distance_km
from mpiapp.signal.statistics import known_median
from mpiapp.tremor.pairs import lagged_products, normalize
from mpiapp.tremor.settings import LabelSettings

LABELS = ("tremor", "earthquake", "T phase", "noise")

_SOUND_KM_S = 1.48
_SLOWEST_KM_S = 1.0
_MOST_STATIONS = 20
_LONE_PULSE = 0.6
# An empty high band speaks for tremor, so it takes a lonelier pulse to overrule it.
_LONE_PULSE_IF_DULL = 0.85
_LEAST_FALL, _DEEPEST_FALL, _MOST_RECOVERY = 30.0, 1e4, 3.0
_PULSE_S, _SURROUNDINGS_S = 3.0, 15.0
# The mean height of a fall in logarithms: 1/2 for an exponential, and 2/3 for a spindle.
_MOST_FULLNESS = 0.55
_RISE_SLACK_S, _CODA_RISES, _FADING = 10.0, 2.5, 1.5
# In lasting tremor the "noise" is tremor too, which gives a ratio of 1.
_HIGH_SNR_RATIO = 2.0
_MOSTLY_ALONE, _ABRUPT = 0.7, 10.0
_SWARM_S, _SWARM_EARTHQUAKES = 300.0, 2
# The high-band ratio of a Brune source with a corner of 4.5 Hz, and no attenuation.
_BRIGHTEST_LFE = 0.9
_SAME_COLOUR, _LASTING_S = 2.5, 60.0
_Q_AT_1_HZ, _Q_EXPONENT = 273.0, 0.66
_CORRECTION_WITHIN_S = 15
# The first P wave, roughly: good to the minute that the comparison allows.
_P_KM = (0, 200, 1500, 3000, 5000, 7500, 11_000, 15_000, 20_100)
_P_S = (0, 28, 185, 335, 495, 650, 810, 1130, 1210)
_REGIONAL_KM = 1500
_T_PHASE_MAGNITUDE = 4.0
_LONGEST_T_PHASE_S = 15_000


def plane_wave(
    envelopes: Floats, places_km: Floats, times_s: Floats, rate_hz: float, min_correlation: float
) -> tuple[float, float]:
    """Return the apparent speed of the best plane wave, and its misfit over the hypocentre's.

    Envelopes [station, sample] come nearest first. Their lags may be as long as sound's, which the
    locators do not allow. `times_s` are the hypocentre's travel times.
    """
    traces = normalize(envelopes[:_MOST_STATIONS])
    pairs = np.transpose(np.triu_indices(len(traces), 1))
    spans_km = np.diff(places_km[pairs], axis=1)[:, 0]
    reach = np.ceil((np.linalg.norm(spans_km, axis=1) / _SLOWEST_KM_S + 2) * rate_hz)
    reach = np.minimum(reach, traces.shape[1] // 2 - 3).astype(np.int64)
    _, peaks, lags = lagged_products(traces, pairs, reach)
    good = (peaks > min_correlation) & ~np.isnan(lags)
    # Three stations fit any plane wave.
    if np.unique(pairs[good]).size < 4:
        return np.nan, np.nan
    lags_s, spans_km = lags[good] / rate_hz, spans_km[good]
    slowness = np.linalg.lstsq(spans_km, lags_s, rcond=1e-2)[0]
    plane_s = np.median(np.abs(lags_s - spans_km @ slowness))
    point_s = np.median(np.abs(lags_s - np.diff(times_s[pairs[good]])[:, 0]))
    return float(1 / max(np.hypot(*slowness), 1e-3)), float(plane_s / max(point_s, 1e-3))


def rise_and_coda(power: Floats, sample: int, rate_hz: float) -> tuple[float, float]:
    """Return the seconds in which the swell around a sample climbs to its peak, and sinks back.

    Both are NaN unless it stands far out and fades steadily, as an earthquake's coda does.
    """
    if np.isnan(power[sample]):
        return np.nan, np.nan
    level = max(2 * np.nanquantile(power, 0.2), power[sample] / _DEEPEST_FALL)
    low = np.flatnonzero(~(power > level))
    before, after = low[low < sample].max(initial=-1), low[low > sample].min(initial=power.size)
    peak = before + 1 + int(power[before + 1 : after].argmax())
    fall = power[peak:after]
    steady = (fall <= _MOST_RECOVERY * np.minimum.accumulate(fall)).all()
    if not steady or power[peak] < _LEAST_FALL * level:
        return np.nan, np.nan
    if np.mean(np.log(fall / level)) > _MOST_FULLNESS * np.log(fall[0] / level):
        return np.nan, np.nan
    return (peak - before) / rate_hz, (after - peak) / rate_hz


def contrast(power: Floats, sample: int, rate_hz: float) -> float:
    """Return how far a peak of power [station, ZNE, sample] stands out of its half minute."""
    near, far = (round(seconds * rate_hz) for seconds in (_PULSE_S, _SURROUNDINGS_S))
    around = power[..., max(sample - far, 0) : sample + far + 1]
    peaks = np.fmax.reduce(power[..., max(sample - near, 0) : sample + near + 1], -1)
    return float(known_median((peaks / np.maximum(known_median(around), 1e-300)).reshape(1, -1))[0])


def catalog_arrivals(rows: pd.DataFrame, earthquakes: pd.DataFrame) -> tuple[Bools, Bools]:
    """Return which detections peak with a catalog's earthquake, and which with its T phase.

    An earthquake counts out to 20 km x 10^(0.4 M); one of unknown size is taken for M 2.
    """
    direct, acoustic = np.zeros((2, len(rows)), bool)
    arrival_ns = to_ns(rows["time"]) + (rows["travel_s"].to_numpy() * SECOND_NS).astype(np.int64)
    earthquakes = earthquakes.sort_values("time")
    origin_ns = to_ns(earthquakes["time"])
    quake = earthquakes.reindex(columns=["latitude", "longitude", "depth_km", "magnitude"])
    latitude, longitude, depth_km, size = quake.fillna({"magnitude": 2.0}).to_numpy(float).T
    receivers = rows[["station_latitude", "station_longitude"]].to_numpy()
    for row, (first, stop) in enumerate(
        np.searchsorted(origin_ns, arrival_ns[:, None] + [-_LONGEST_T_PHASE_S * SECOND_NS, 0])
    ):
        if first == stop:
            continue
        near = slice(first, stop)
        surface_km = distance_km(latitude[near], longitude[near], *receivers[row])
        km, after_s = (
            np.hypot(surface_km, depth_km[near]),
            (arrival_ns[row] - origin_ns[near]) / 1e9,
        )
        p_s = np.interp(km, _P_KM, _P_S)
        last_s = np.where(km < _REGIONAL_KM, km / 3.0 + 10, p_s + 90)
        felt = km < 20 * 10 ** (0.4 * size[near])
        direct[row] = np.any(felt & (after_s > 0.9 * p_s - 5) & (after_s < last_s))
        sound_s = surface_km / _SOUND_KM_S
        with_sound = np.abs(after_s - sound_s) < 60 + 0.03 * sound_s
        acoustic[row] = np.any(with_sound & (size[near] >= _T_PHASE_MAGNITUDE))
    return direct, acoustic


def path_loss(travel_s: Floats, band_hz: Band, high_band_hz: Band) -> Floats:
    """Return what a path leaves of a high-band ratio, for the Q of Farge et al. (2020)."""
    low, high = (np.sqrt(np.prod(band)) ** (1 - _Q_EXPONENT) for band in (band_hz, high_band_hz))
    return np.exp(-2 * np.pi * travel_s * (high - low) / _Q_AT_1_HZ)


def classify(
    rows: pd.DataFrame,
    direct: Bools,
    acoustic: Bools,
    settings: LabelSettings,
    loss: Floats | None = None,
) -> tuple[Floats, Floats]:
    """Return each detection's label and the reason for it; the first rule that holds decides.

    Without the paths' `loss`, high frequencies count as they are, and codas not at all.
    """
    slowest, fastest = settings.t_phase_km_s
    speed = rows["apparent_speed_km_s"]
    planar = rows["plane_misfit_ratio"] < 0.5
    bright = rows["high_ratio"] > settings.max_high_ratio
    lone = np.where(rows["high_ratio"].isna(), _LONE_PULSE, _LONE_PULSE_IF_DULL)
    short = rows["duration_s"] < settings.impulsive_s
    pulse = short & (rows["concentration"] > lone)
    coda = suspect = np.zeros(len(rows), bool)
    if loss is not None:
        # One pulse of a swarm correlates with the next, at a lag that sound might have.
        planar &= ~(short & (rows["contrast"] > _ABRUPT))
        sharp = rows["rise_s"] < _RISE_SLACK_S + rows["travel_s"]
        coda = sharp & (rows["coda_s"] > _CODA_RISES * rows["rise_s"])
        if "max_high_ratio" not in settings.model_fields_set:
            # Where the ground absorbs little, tremor has high frequencies too.
            abrupt, fading = rows["contrast"] > _ABRUPT, rows["coda_s"] > _FADING * rows["rise_s"]
            suspect = (short | abrupt) & (rows["high_ratio"] > settings.max_high_ratio * loss)
            bright = suspect & ((rows["concentration"] > _MOSTLY_ALONE) | abrupt)
            # Against red noise it even has more of them than the noise has.
            odd = abrupt | fading | (rows["high_ratio"] > _BRIGHTEST_LFE * loss)
            bright |= odd & (rows["high_snr_ratio"] > _HIGH_SNR_RATIO * loss)
            lfe = _stand_out_of_tremor(rows, loss, suspect | bright | pulse | coda)
            suspect, bright = suspect & ~lfe, bright & ~lfe
    sonic = planar | (rows["high_ratio"] > settings.max_high_ratio)
    rules = [
        (planar & speed.between(slowest, fastest), "T phase", "as slow as sound"),
        (direct, "earthquake", "in the catalog"),
        # The time alone would not do: a global catalog's T phases cover a tenth of the day.
        (acoustic & sonic & ~pulse, "T phase", "due from an earthquake"),
        (bright, "earthquake", "high-band energy"),
        (pulse, "earthquake", "a lone short pulse"),
        (coda, "earthquake", "a sharp onset and a coda"),
    ]
    holds, labels, reasons = zip(*rules, strict=True)
    conditions = [np.asarray(condition, bool) for condition in holds]
    label, reason = np.select(conditions, labels, "tremor"), np.select(conditions, reasons, "")
    if loss is None:
        return label, reason
    quake = label == "earthquake"
    swarm = np.asarray(suspect) & (_count_near(rows, quake, _SWARM_S) >= _SWARM_EARTHQUAKES)
    later = [(label == "tremor") & holds for holds in (_in_swells(rows, quake), swarm)]
    reason = np.select(later, ["in an earthquake's coda", "a pulse among earthquakes"], reason)
    return np.where(later[0] | later[1], "earthquake", label), reason


def _count_near(rows: pd.DataFrame, counted: Bools, within_s: float) -> Ints:
    times_s = rows["time_ns"].to_numpy() / SECOND_NS
    ends = np.searchsorted(np.sort(times_s[counted]), [times_s - within_s, times_s + within_s])
    return ends[1] - ends[0]


def _stand_out_of_tremor(rows: pd.DataFrame, loss: Floats, doubtful: Bools) -> Bools:
    """Return which detections are the largest LFEs of lasting tremor.

    LFEs share one spectrum whatever their size. Aftershocks, which also last, do not.
    """
    own, around = rows["high_ratio"], rows["high_ratio_around"]
    alike = own.between(around / _SAME_COLOUR, around * _SAME_COLOUR)
    alike &= np.maximum(own, around) < _BRIGHTEST_LFE * loss
    lasting = _count_near(rows, alike & (rows["stretch_s"] >= _LASTING_S), _SWARM_S) > 0
    like, unlike = (_count_near(rows, some, 2 * _SWARM_S) for some in (alike, doubtful & ~alike))
    return (alike & lasting & (like > unlike)).to_numpy()


def _in_swells(rows: pd.DataFrame, earthquake: Bools) -> Bools:
    """Return which detections arrive between the onset of an earthquake and the end of its coda.

    Its P waves and its coda can be placed elsewhere than its S waves, as sources of their own.
    """
    arrivals_s = (rows["time_ns"] / SECOND_NS + rows["travel_s"]).to_numpy()
    swells = earthquake & (rows["coda_s"] > rows["rise_s"])
    begun, over = (
        np.searchsorted(np.sort((arrivals_s + seconds)[swells]), arrivals_s)
        for seconds in (-rows["rise_s"], rows["coda_s"])
    )
    return begun > over


def doubt(rows: pd.DataFrame, settings: LabelSettings) -> Floats:
    """Return 1 for a detection that lies on a threshold, and less the farther it is from all."""
    shares = [
        rows["high_ratio"] / settings.max_high_ratio,
        rows["high_snr_ratio"] / _HIGH_SNR_RATIO,
        (rows["before_s"] + rows["after_s"]) / max(settings.impulsive_s, 1e-9),
        rows["contrast"] / _ABRUPT,
        rows["apparent_speed_km_s"] / settings.t_phase_km_s[1],
    ]
    clipped = np.clip(np.nan_to_num(np.array(shares, float)), 1e-9, None)
    return np.minimum(clipped, 1 / clipped).max(0)


def match_corrections(rows: pd.DataFrame, corrections: pd.DataFrame) -> Ints:
    """Return the row, of rows in order of time, that each correction means; -1 if there is none."""
    times_ns, wanted_ns = to_ns(rows["time"]), to_ns(corrections["time"])
    reach_ns = _CORRECTION_WITHIN_S * SECOND_NS
    spans = np.searchsorted(times_ns, wanted_ns[:, None] + [-reach_ns, reach_ns + 1])
    found = rows[["latitude", "longitude"]].to_numpy()
    places = corrections.reindex(columns=["latitude", "longitude"]).to_numpy(float)
    matches = np.full(len(corrections), -1)
    for number, (first, stop) in enumerate(spans):
        if stop > first:
            off = np.abs(times_ns[first:stop] - wanted_ns[number]) / SECOND_NS
            if stop > first + 1 and not np.isnan(places[number]).any():
                off += distance_km(*places[number], *found[first:stop].T)
            matches[number] = first + off.argmin()
    return matches
