"""Four years of daily GNSS positions above a flat slab, with slow slip planted in them.

Events are point sources in Okada's (1985) closed form, not the workflow's patches.
"""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from mpiapp.base.arrays import Floats
from mpiapp.base.verdicts import kept_rows
from mpiapp.earth.geometry import LocalFrame, distance_km
from mpiapp.earth.mechanism import moment_from_magnitude
from mpiapp.store.results import Run
from mpiapp.synthetic.scene import Scene, Score

CONFIG = """\
[geodesy]
positions = "gnss"
slip_azimuth_deg = 200
surrogates = 199

[[geodesy.planes]]
latitude = 17.3
longitude = -99.7
depth_km = 40
strike = 285
dip = 0
patches = [24, 14]

[geodesy.cleaning]
steps = "gnss_steps.csv"

[geodesy.resolution]
locations = 8
magnitudes = [5.9, 6.2, 6.5, 6.8]
durations_days = [20]
trials = 5
"""
DAYS = pd.date_range("2003-06-01", "2007-05-31", tz="UTC")
EVENTS = pd.DataFrame(
    [
        ("2003-11-08T12:00Z", 18.25, -100.10, 12, 6.4),
        ("2004-07-15T12:00Z", 17.75, -98.90, 24, 6.6),
        ("2005-03-20T00:00Z", 18.10, -99.45, 16, 6.6),
        ("2005-12-02T12:00Z", 17.95, -99.95, 8, 6.3),
        ("2006-10-11T12:00Z", 18.05, -99.15, 28, 6.7),
    ],
    columns=["time", "latitude", "longitude", "duration_days", "magnitude"],
).assign(time=lambda table: pd.to_datetime(table["time"]).dt.as_unit("ns"), depth_km=40.0)

_SLIP_AZIMUTH_DEG = 200.0
_RIGIDITY_PA = 3e10
_ANTENNA_CHANGE = ("GS08", "2006-03-14")


def plant(scene: Scene) -> None:
    """Write one table a station, with trends, seasons, noise, outliers, gaps and a step."""
    random = scene.random("gnss")
    east, north = np.meshgrid(np.linspace(-125, 125, 6), np.linspace(-75, 75, 4))
    jitter = random.uniform(-15, 15, (2, east.size))
    latitude, longitude = LocalFrame(18.05, -99.5).to_degrees(
        east.ravel() + jitter[0], north.ravel() + jitter[1]
    )
    mm = background_mm(east.size, DAYS.size, random)
    for event in pd.concat([EVENTS, scene.truth.get("burst_slip")]).itertuples():
        lag = ((DAYS - event.time) / pd.Timedelta(days=1)).to_numpy() + 0.5
        phase = np.clip(lag / event.duration_days + 0.5, 0, 1)
        place_km = LocalFrame(event.latitude, event.longitude).to_km(latitude, longitude)
        offsets = flat_slip_mm(*place_km, event.depth_km, event.magnitude, _SLIP_AZIMUTH_DEG)
        mm += offsets[..., None] * np.sin(np.pi / 2 * phase) ** 2
    (scene.folder / "gnss").mkdir(exist_ok=True)
    for row in range(east.size):
        name = f"GS{row + 1:02d}"
        if name == _ANTENNA_CHANGE[0]:
            mm[row][:, _ANTENNA_CHANGE[1] <= DAYS] += [[9.0], [-14.0]]
        recorded = random.random(DAYS.size) > 0.03
        outage = random.integers(DAYS.size)
        recorded[outage : outage + 45] = False
        columns = {"date": DAYS.strftime("%Y-%m-%d"), "east_mm": mm[row, 0], "north_mm": mm[row, 1]}
        table = (
            pd.DataFrame(columns).round(2).assign(latitude=latitude[row], longitude=longitude[row])
        )
        table[recorded].round(4).to_csv(scene.folder / "gnss" / f"{name}.csv", index=False)
    (scene.folder / "gnss_steps.csv").write_text(f"station,time\n{','.join(_ANTENNA_CHANGE)}\n")
    scene.truth["slow_slip"] = EVENTS


def background_mm(stations: int, days: int, random: np.random.Generator) -> Floats:
    """Return [station, east north, day]: trend, seasons, outliers, and partly common noise."""
    white, driven = random.standard_normal((2, stations + 1, 2, days))
    # Flicker noise is white noise integrated by half an order (Hosking 1981).
    steps = np.arange(1, days)
    flicker = lfilter(np.cumprod(np.append(1, (steps - 0.5) / steps)), 1, driven)
    noise = 0.8 * white + 0.4 * flicker
    years = np.arange(days) / 365.25
    rate, season, phase = random.uniform([5, 0.5, 0], [25, 2, 6], (stations, 2, 1, 3)).transpose(
        3, 0, 1, 2
    )
    spikes = (random.random(noise[1:].shape) < 0.002) * random.normal(0, 25, noise[1:].shape)
    return (
        noise[1:]
        + 0.7 * noise[0]
        + rate * years
        + season * np.sin(2 * np.pi * years + phase)
        + spikes
    )


def flat_slip_mm(
    east_km: Floats, north_km: Floats, depth_km: float, magnitude: float, azimuth_deg: float
) -> Floats:
    """Return [station, east north] above a point on a flat fault: 3 P d x r / (2 pi R^5)."""
    potency_m3 = 10 ** (1.5 * magnitude + 9.1) / _RIGIDITY_PA
    place = np.column_stack([east_km, north_km])
    ahead = place @ [np.sin(np.radians(azimuth_deg)), np.cos(np.radians(azimuth_deg))]
    distance = np.sqrt((place**2).sum(axis=1) + depth_km**2)
    return 1e-3 * potency_m3 * 3 * depth_km / (2 * np.pi) * (ahead / distance**5)[:, None] * place


def compare(run: Run, truth: dict[str, pd.DataFrame]) -> list[Score]:
    """Match each planted event with the kept one nearest in time."""
    planted, catalog = truth["slow_slip"], run.catalogs["slow_slip"]
    kept = kept_rows(catalog)
    scores = [Score("slow slip events", str(len(planted)), str(len(kept)))]
    for event in planted.itertuples():
        days = (kept["time"] - event.time) / pd.Timedelta(days=1)
        recovered = "missed"
        if (days.abs() <= 10).any():
            found = kept.loc[days.abs().idxmin()]
            km = distance_km(event.latitude, event.longitude, found.latitude, found.longitude)
            recovered = (
                f"Mw {found.magnitude:.2f}, {found.duration_days:.0f} days; "
                f"off by {days.abs().min():.1f} days, {km:.0f} km"
            )
        size = f"Mw {event.magnitude:.2f}, {event.duration_days} days"
        scores.append(Score(f"event of {event.time:%Y-%m-%d}", size, recovered))
    return scores + _compare_bursts(run, truth)


def _compare_bursts(run: Run, truth: dict[str, pd.DataFrame]) -> list[Score]:
    if "burst_slip" not in truth or "slow_slip_bursts" not in run.catalogs:
        return []
    planted, scores = truth["burst_slip"], []
    table = run.catalogs["slow_slip_bursts"].drop_duplicates("zone", keep="last")
    for row in table[table["zone"] != "all"].itertuples():
        mean_nm = moment_from_magnitude(planted["magnitude"][planted["zone"] == row.zone])
        found = f"{row.moment_nm / 1e17:.1f} ± {row.moment_error_nm / 1e17:.1f}"
        size = f"{mean_nm.mean() / 1e17:.1f}" if len(mean_nm) else "0"
        scores.append(Score(f"moment of a burst in {row.zone} (1e17 N m)", size, found))
    return scores
