"""Tremor for the demo and the tests, and the two things that pass for it: earthquakes and T phases.

Waves follow straight rays through the scene's half-space. Nothing here uses the estimators.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy.fft
from scipy.ndimage import gaussian_filter1d

from mpiapp.base.arrays import Bools, Floats
from mpiapp.base.times import SECOND_NS, from_ns, to_ns
from mpiapp.base.verdicts import kept_rows
from mpiapp.earth.geometry import KM_PER_DEGREE, distance_km, geodesic
from mpiapp.store.results import Run
from mpiapp.synthetic.scene import MODEL, RATE_HZ, SLOTS_S, START_NS, STATIONS, Scene, Score

CONFIG = """\
[tremor.energy]
density_kg_m3 = 2800
vs_km_s = 3.55
components = 3
"""
CLUSTERS = {"west": (18.20, -99.62, 42.0), "east": (18.10, -99.28, 44.0)}
SLIP_AZIMUTH_DEG = 200.0
SOUND_KM_S = 1.5

_VP_KM_S, _VS_KM_S = float(MODEL.vp_km_s[0]), float(MODEL.vs_km_s[0])
_IMPEDANCE = float(MODEL.density_g_cm3[0]) * 1e3 * _VS_KM_S * 1e3
_TREMOR_BAND_HZ = (2.2, 7.0)
_LFE_CORNER_HZ = 3.0
_SPACING_S = 315
_IMPOSTORS = {6: "earthquake", 15: "T phase", 23: "earthquake"}
_SAME_PLACE_KM = 8.0
_MATCH_S = 60


@dataclass(frozen=True)
class Source:
    """A planted source. Its fault is flat, and the upper side slips to `slip_azimuth_deg`."""

    latitude: float
    longitude: float
    depth_km: float
    duration_s: float = 30.0
    """How long the power stays above a quarter of its peak, bursts aside."""
    magnitude: float = 1.0
    """Energy magnitude of the S waves."""
    slip_azimuth_deg: float = SLIP_AZIMUTH_DEG

    @property
    def energy_j(self) -> float:
        """The radiated energy."""
        return 10 ** (1.5 * self.magnitude + 4.4)


Arrival = tuple[float, Floats]
"""Seconds from the origin time to the first sample, and velocity [ZNE, sample] in m/s."""


def tremor_waves(
    source: Source,
    stations: pd.DataFrame,
    random: np.random.Generator,
    rate_hz: float = RATE_HZ,
    scattered: float = 0.4,
    band_hz: tuple[float, float] = _TREMOR_BAND_HZ,
    kappa_s: float | None = None,
    sustained: bool = False,
) -> list[Arrival]:
    """Return a tremor at each station: bursts of noise, most powerful at the origin time.

    The share `scattered` of the energy has lost its phase, polarization and radiation pattern.
    With `kappa_s` it has the spectrum of a swarm of LFEs, attenuated so, in place of a band.
    A `sustained` tremor starts at the origin time, and swells and ebbs for its whole duration.
    """
    first_s, last_s = np.multiply((0, 1) if sustained else (-2, 2), source.duration_s)
    times_s = np.arange(first_s, last_s, 1 / rate_hz)
    bursts = gaussian_filter1d(random.standard_normal(times_s.size), 1.5 * rate_hz)
    power = np.exp(0.6 * bursts / bursts.std())
    if sustained:
        swells = gaussian_filter1d(random.standard_normal(int(last_s) + 2), 15.0)
        power *= np.exp(0.6 * np.interp(times_s, np.arange(swells.size), swells / swells.std()))
    else:
        power *= 4.0 ** -((2 * times_s / source.duration_s) ** 2)
    amplitude = np.sqrt(power * source.energy_j * rate_hz / power.sum() / (4 * np.pi * _IMPEDANCE))
    direct = _hiss(random, 1, times_s.size, rate_hz, band_hz, kappa_s)
    if not sustained:
        radiated = power * ((1 - scattered) * direct[0] ** 2 + scattered)
        first_s -= times_s[gaussian_filter1d(radiated, rate_hz).argmax()]
    arrivals = []
    for km, ray in zip(*_rays(source, stations), strict=True):
        diffuse = _hiss(random, 3, times_s.size, rate_hz, band_hz, kappa_s)
        # The mean square of the S radiation pattern over the sphere is 2/5.
        motion = np.sqrt((1 - scattered) / 0.4) * _shear(source, ray)[:, None] * direct
        motion += np.sqrt(scattered / 3) * diffuse
        arrivals.append((first_s + km / _VS_KM_S, motion * amplitude / (km * 1e3)))
    return arrivals


def swarm_waves(
    source: Source,
    stations: pd.DataFrame,
    random: np.random.Generator,
    rate_hz: float = RATE_HZ,
    kappa_s: float = 0.0,
    apart_s: float = 3.0,
) -> list[Arrival]:
    """Return tremor made of LFEs: pulses with codas, at random times, with power-law sizes.

    It starts at the origin time. A few of its LFEs stand far out, as small earthquakes do.
    """
    size, count = round((source.duration_s + 30) * rate_hz), round(source.duration_s / apart_s)
    train = np.zeros(size)
    samples = random.integers(round(source.duration_s * rate_hz), size=count)
    np.add.at(train, samples, np.minimum(1 + random.pareto(2.0, count), 20))
    hz, times_s = np.fft.rfftfreq(size, 1 / rate_hz), np.arange(size) / rate_hz
    pulses = scipy.fft.rfft(train) * 1j * hz / (1 + 1j * hz / _LFE_CORNER_HZ) ** 2
    pulses *= np.exp(-np.pi * kappa_s * hz)
    # The energy is that of the band in which tremor is measured.
    within = np.square(scipy.fft.irfft(pulses * ((hz > 2) & (hz < 8)))).sum() / rate_hz
    pulses *= np.sqrt(source.energy_j / (4 * np.pi * _IMPEDANCE) / within)
    arrivals = []
    for km, ray in zip(*_rays(source, stations), strict=True):
        path = random.standard_normal((3, size)) * np.exp(-times_s / 2.5)
        path *= np.sqrt(0.5) / np.linalg.norm(path)
        path[:, 0] += np.sqrt(0.5 / 0.4) * _shear(source, ray)
        motion = scipy.fft.irfft(scipy.fft.rfft(path) * pulses, size)
        arrivals.append((km / _VS_KM_S, motion / (km * 1e3)))
    return arrivals


def earthquake_waves(
    source: Source, stations: pd.DataFrame, random: np.random.Generator, rate_hz: float = RATE_HZ
) -> list[Arrival]:
    """Return a small earthquake at each station: sharp P and S, rich above 10 Hz, with codas."""
    coda_s = 2.5
    peak = np.sqrt(source.energy_j / (coda_s / 2) / (4 * np.pi * _IMPEDANCE) / 3)
    arrivals = []
    for km in _rays(source, stations)[0]:
        lag_s = km / _VS_KM_S - km / _VP_KM_S
        times_s = np.arange(0, lag_s + 10 * coda_s, 1 / rate_hz)
        shape = 0.3 * np.exp(-times_s / coda_s)
        shape += (times_s >= lag_s) * np.exp(-np.abs(times_s - lag_s) / coda_s)
        motion = _hiss(random, 3, times_s.size, rate_hz, (2, 18)) * shape * peak / (km * 1e3)
        arrivals.append((km / _VP_KM_S, motion))
    return arrivals


def t_phase_waves(
    azimuth_deg: float,
    stations: pd.DataFrame,
    random: np.random.Generator,
    rate_hz: float = RATE_HZ,
    duration_s: float = 50.0,
    peak_m_s: float = 2e-7,
) -> list[Arrival]:
    """Return a spindle that crosses the stations towards an azimuth at the speed of sound.

    It peaks at the middle of the network at the origin time.
    """
    middle = stations["latitude"].iloc[0], stations["longitude"].iloc[0]
    km, azimuth, _ = geodesic(*middle, stations["latitude"], stations["longitude"])
    along_km = km * np.cos(np.radians(azimuth - azimuth_deg))
    times_s = np.arange(-2 * duration_s, 2 * duration_s, 1 / rate_hz)
    shape = peak_m_s * 2.0 ** -((2 * times_s / duration_s) ** 2)
    return [
        (times_s[0] + ahead / SOUND_KM_S, shape * _hiss(random, 3, shape.size, rate_hz, (2, 15)))
        for ahead in along_km - along_km.mean()
    ]


def plant(scene: Scene) -> None:
    """Add tremors in two clusters, one far from both, two earthquakes and a T phase."""
    random = scene.random("tremor")
    first_s, last_s = SLOTS_S["tremor"]
    tremors, impostors = [], []
    for number, middle_s in enumerate(range(first_s + 300, last_s - 300, _SPACING_S)):
        time_s = round(middle_s + random.uniform(-25, 25))
        time_ns = START_NS + time_s * SECOND_NS
        if kind := _IMPOSTORS.get(number):
            quake = Source(17.9 + 0.01 * number, -99.45, 30.0, magnitude=1.0)
            arrivals = (
                earthquake_waves(quake, STATIONS, random)
                if kind == "earthquake"
                else t_phase_waves(80.0, STATIONS, random)
            )
            impostors.append({"time": time_ns, "label": kind})
        else:
            cluster = "none" if number == 19 else list(CLUSTERS)[number // 4 % 2]
            latitude, longitude, depth_km = CLUSTERS.get(cluster, (17.75, -99.55, 40.0))
            north, east = random.normal(0, 2.0 / KM_PER_DEGREE, 2)
            size = random.uniform(20, 45), random.uniform(0.8, 1.3)
            source = Source(latitude + north, longitude + east, depth_km, *size)
            arrivals = tremor_waves(source, STATIONS, random)
            tremors.append({"time": time_ns, **vars(source), "cluster": cluster})
        for station, (delay_s, motion) in enumerate(arrivals):
            scene.add(station, time_s + delay_s, motion)
    for name, rows in (("tremors", tremors), ("tremor_impostors", impostors)):
        table = pd.DataFrame(rows)
        scene.truth[name] = table.assign(time=from_ns(table["time"]))


def compare(run: Run, truth: dict[str, pd.DataFrame]) -> list[Score]:
    """Return planted against recovered, within the tremor's slot."""
    first_ns, last_ns = (START_NS + second * SECOND_NS for second in SLOTS_S["tremor"])
    rows = run.catalogs["tremors"]
    rows = rows[(to_ns(rows["time"]) >= first_ns) & (to_ns(rows["time"]) < last_ns)]
    planted, impostors = truth["tremors"], truth["tremor_impostors"]
    of_lfes = _is_made_of_lfes(rows, truth)
    rows, of_lfes = rows[~of_lfes], kept_rows(rows[of_lfes])
    pairs = nearest_in_time(planted, rows[rows["label"] == "tremor"]).dropna(subset="label")
    error_km = distance_km(
        pairs["latitude"], pairs["longitude"], pairs["latitude_found"], pairs["longitude_found"]
    )
    kept = kept_rows(rows)
    false = nearest_in_time(kept, planted)["latitude_found"].isna().sum()
    labelled = nearest_in_time(impostors, rows)
    return [
        Score("tremors", str(len(planted)), f"{len(pairs)} found, {len(kept)} kept, {false} false"),
        Score(
            "tremors that are not alone", str((planted["cluster"] != "none").sum()), f"{len(kept)}"
        ),
        Score("bursts of LFEs, which are tremor too", "", str(len(of_lfes))),
        Score("median epicentre error", "", f"{pd.Series(error_km).median():.1f} km"),
        Score(
            "median energy magnitude",
            f"{pairs['magnitude'].median():.2f}",
            f"{pairs['magnitude_found'].median():.2f}",
        ),
        Score("clusters", str(len(CLUSTERS)), str(kept["cluster"].nunique())),
        Score(
            "earthquakes and T phases labelled so",
            str(len(impostors)),
            str((labelled["label"] == labelled["label_found"]).sum()),
        ),
    ]


def _is_made_of_lfes(rows: pd.DataFrame, truth: dict[str, pd.DataFrame]) -> Bools:
    """Return which rows hold a planted LFE from their own place, and lie by no planted tremor."""

    def holds(events: pd.DataFrame) -> Bools:
        times_ns, slack_ns = to_ns(events["time"])[:, None], _MATCH_S * SECOND_NS // 4
        during = (times_ns > to_ns(rows["start"]) - slack_ns) & (
            times_ns < to_ns(rows["end"]) + slack_ns
        )
        north, east = (events[name].to_numpy()[:, None] for name in ("latitude", "longitude"))
        km = distance_km(north, east, rows["latitude"].to_numpy(), rows["longitude"].to_numpy())
        return np.any(during & (km < _SAME_PLACE_KM), axis=0)

    if "lfe_events" not in truth:
        return np.zeros(len(rows), bool)
    lfes = truth["lfe_events"].merge(truth["lfe_families"], on="family")
    return holds(lfes) & ~holds(truth["tremors"])


def nearest_in_time(planted: pd.DataFrame, found: pd.DataFrame) -> pd.DataFrame:
    """Join each planted row with the nearest found one, if any is within a minute."""
    return pd.merge_asof(
        planted.sort_values("time"),
        found.sort_values("time"),
        on="time",
        direction="nearest",
        tolerance=pd.Timedelta(seconds=_MATCH_S),
        suffixes=("", "_found"),
    )


def _rays(source: Source, stations: pd.DataFrame) -> tuple[Floats, Floats]:
    """Return each ray's length in km and its direction [station, (up, north, east)]."""
    km, azimuth, _ = geodesic(
        source.latitude, source.longitude, stations["latitude"], stations["longitude"]
    )
    up_km = source.depth_km - stations["depth_km"].to_numpy()
    rays = np.stack([up_km, km * np.cos(np.radians(azimuth)), km * np.sin(np.radians(azimuth))], 1)
    length_km = np.linalg.norm(rays, axis=1)
    return length_km, rays / length_km[:, None]


def _shear(source: Source, ray: Floats) -> Floats:
    """Return the far-field S radiation of the source's double couple along a ray."""
    azimuth = np.radians(source.slip_azimuth_deg)
    normal, slip = np.array([1.0, 0, 0]), np.array([0, np.cos(azimuth), np.sin(azimuth)])
    traction = normal * (slip @ ray) + slip * (normal @ ray)
    return traction - ray * (traction @ ray)


def _hiss(
    random: np.random.Generator,
    traces: int,
    size: int,
    rate_hz: float,
    band: tuple[float, float],
    kappa_s: float | None = None,
) -> Floats:
    """Return Gaussian noise [trace, sample] of unit variance within a band in Hz, or like LFEs."""
    length = scipy.fft.next_fast_len(size, real=True)
    hz = np.maximum(np.fft.rfftfreq(length, 1 / rate_hz), 1e-3)
    gain = 1 / np.sqrt((1 + (band[0] / hz) ** 16) * (1 + (hz / band[1]) ** 16))
    if kappa_s is not None:
        gain = hz / (1 + (hz / _LFE_CORNER_HZ) ** 2) * np.exp(-np.pi * kappa_s * hz)
    spectrum = scipy.fft.rfft(random.standard_normal((traces, length))) * gain
    return scipy.fft.irfft(spectrum, length)[:, :size] / np.sqrt(np.mean(gain**2))
