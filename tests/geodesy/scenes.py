"""Networks above a flat fault, with events that are neither the workflow's squares nor its ramp."""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

from mpiapp.earth.geometry import LocalFrame
from mpiapp.earth.static import half_space_offsets
from mpiapp.geodesy import cleaning, stage
from mpiapp.geodesy.fault import from_planes
from mpiapp.geodesy.inputs import Record
from mpiapp.geodesy.location import Sources
from mpiapp.geodesy.settings import GeodesySettings, Plane
from mpiapp.parallel.ranks import Ranks
from mpiapp.synthetic.geodesy import background_mm, flat_slip_mm
from mpiapp.workflow.job import Job

FRAME = LocalFrame(17.3, -99.7)
PLANE = Plane(latitude=17.3, longitude=-99.7, depth_km=40, strike=270, dip=0, patches=(32, 12))
AZIMUTH_DEG = 200
STATIONS_KM = np.random.default_rng(0).uniform([-200, 0], [200, 160], (29, 2)).T


@cache
def sources(azimuth_deg):
    fault = from_planes([PLANE], azimuth_deg)
    return Sources.build(fault, half_space_offsets(fault.patches, *FRAME.to_degrees(*STATIONS_KM)))


def events(*rows):
    return pd.DataFrame(rows, columns=["day", "east_km", "north_km", "magnitude", "duration_days"])


def crowd(seed, count=28):
    """Return events like those of Rousset et al. (2017): Mw 6.3 to 7.2, 3 to 39 days long, and
    20 to 180 days apart, most often 40."""
    random = np.random.default_rng([2, seed])
    day = 60 + np.cumsum(np.minimum(20 + random.gamma(2, 20, count), 180))
    place = random.uniform([-170, 30], [170, 130], (count, 2)).T
    magnitude = 6.3 + 0.9 * random.random(count) ** 1.5
    return events(*zip(day, *place, magnitude, random.uniform(3, 39, count), strict=True))


def motion_mm(event, days):
    """Return a disc of slip that tapers to its edge, and grows along strike for half its time."""
    radius_km = 25 * 10 ** ((event.magnitude - 6.5) / 3)
    x, y = np.mgrid[-3:4, -3:4].reshape(2, -1) / 3.5
    share = np.sqrt(np.maximum(1 - x**2 - y**2, 0))
    mm = np.zeros((STATIONS_KM.shape[1], 2, days))
    for dx, dy, part in zip(x, y, share / share.sum(), strict=True):
        km = STATIONS_KM - [[event.east_km + radius_km * dx], [event.north_km + radius_km * dy]]
        lag = (np.arange(days) - event.day) / event.duration_days - dx / 4
        history = np.clip(lag / 0.6 + 0.5, 0, 1)
        mm += part * flat_slip_mm(*km, 40, event.magnitude, AZIMUTH_DEG)[..., None] * history
    return mm


def positions(planted, days, seed):
    """Return raw positions: the demo's noise half as loud again, with gaps and outages."""
    random = np.random.default_rng([3, seed])
    mm = 1.5 * background_mm(STATIONS_KM.shape[1], days, random)
    for series in mm:
        outage = random.integers(days)
        series[:, random.random(days) < 0.05] = np.nan
        series[:, outage : outage + 60] = np.nan
    return mm + sum(motion_mm(event, days) for event in planted.itertuples())


def search(mm, azimuth_deg=AZIMUTH_DEG, **settings):
    """Return the outcome, with the catalog's times and places in the scene's days and km."""
    given = {"positions": Path("unused"), "planes": (PLANE,), "surrogates": 39, **settings}
    record = Record(pd.DataFrame(), 0, np.array([cleaning.clean(series) for series in mm]), [])
    job = Job(Ranks(), None, seed=0)
    outcome = stage.search(job, GeodesySettings(**given), record, sources(azimuth_deg))
    table = outcome.catalogs["slow_slip"]
    table["day"] = table["time"].astype("int64") / 86_400e9 - 0.5
    table["east_km"], table["north_km"] = FRAME.to_km(table["latitude"], table["longitude"])
    return outcome


def pair_up(planted, outcome):
    """Return the kept row of each planted event that has one, and the kept rows that are left."""
    left, found = outcome.catalogs["slow_slip"].query("status == 'kept'"), {}
    for event in planted.sort_values("magnitude", ascending=False).itertuples():
        days = (left["day"] - event.day).abs()
        km = np.hypot(left["east_km"] - event.east_km, left["north_km"] - event.north_km)
        if (close := (days <= 10) & (km <= 80)).any():
            found[event.Index] = left.loc[km[close].idxmin()]
            left = left.drop(km[close].idxmin())
    return pd.DataFrame(found.values(), list(found), left.columns).sort_index(), left
