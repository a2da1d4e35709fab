"""The catalogs whose rates are set beside tides and GNSS: LFEs, tremor, and a longer catalog."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mpiapp.activity import inputs, space
from mpiapp.activity.catalog import Activity
from mpiapp.activity.exposure import DIMMEST, Exposure
from mpiapp.activity.settings import WHOLE_REGION, ActivitySettings
from mpiapp.base.arrays import Bools, Floats, Ints
from mpiapp.base.times import DAY_NS, from_ns, to_ns
from mpiapp.earth.geometry import LocalFrame
from mpiapp.io.trench import read_trench

_NEVER_EMPTY_EVENTS = 10
_PLACE_DECIMALS = 2


@dataclass
class Series:
    """The events of one catalog in one zone."""

    catalog: str
    zone: str
    times_ns: Ints
    first_day: int
    """Days since 1970."""
    recorded: Bools
    """For each day from the first."""
    places: pd.DataFrame
    """latitude, longitude and the number of events there."""
    exposure: Exposure | None = None

    def counts(self, steps_a_day: int = 1) -> Floats:
        """Return the events in each step from the first midnight."""
        steps = (self.times_ns - self.first_day * DAY_NS) // (DAY_NS // steps_a_day)
        return np.bincount(steps, minlength=self.recorded.size * steps_a_day).astype(float)

    def sensitivity(self, steps_a_day: int = 1) -> Floats:
        """Return, for the same steps, the share of a usual rate that would be seen."""
        count = self.recorded.size * steps_a_day
        if self.exposure is None:
            return np.ones(count)
        return self.exposure.in_steps(self.first_day * DAY_NS, count, DAY_NS // steps_a_day)

    def corrected(self, steps_a_day: int = 1) -> Floats:
        """Return the counts over the sensitivity; NaN where too little was seen."""
        sensitivity = self.sensitivity(steps_a_day)
        is_seen = self.recorded.repeat(steps_a_day) & (sensitivity >= DIMMEST)
        return self.counts(steps_a_day) / np.where(is_seen, sensitivity, np.nan)

    def named(self, table: pd.DataFrame) -> pd.DataFrame:
        """Return a table with the catalog and the zone as its first columns."""
        names = {"catalog": self.catalog, "zone": self.zone}
        return table.assign(**names)[[*names, *table]]


def gather(
    activity: Activity,
    working: pd.DataFrame,
    run_table: Callable[[str], pd.DataFrame | None],
    notes: list[str],
) -> list[Series]:
    """Return each catalog as a whole and by zone. `working` has stations by day since 1970."""
    settings, families = activity.settings, activity.families
    lfes = pd.DataFrame({name: activity.per_detection(name) for name in ("latitude", "longitude")})
    catalogs = {
        "lfe": lfes.assign(time=from_ns(activity.times_ns)),
        "tremor": inputs.tremor_events(settings, run_table),
        "long": inputs.read_long_catalog(settings, notes),
    }
    # An archive's days say nothing of a catalog that was made from another.
    brought = {"lfe": False, "tremor": bool(settings.tremors), "long": True}
    found: list[Series] = []
    for name, events in catalogs.items():
        if events is not None and len(events):
            is_known = bool(settings.working_stations) or not brought[name]
            stations = working["stations"] if is_known else pd.Series()
            found += _by_zone(name, events, stations, families, settings, notes)
    for series in found:
        series.exposure = activity.exposures.get(series.zone) if series.catalog == "lfe" else None
    return found


def rate_table(every: list[Series]) -> pd.DataFrame:
    """Return the corrected events of each series on each day; NaN on a day without data."""
    parts = []
    for series in every:
        days = series.first_day + np.arange(series.recorded.size)
        events = series.corrected()
        parts.append(series.named(pd.DataFrame({"time": from_ns(days * DAY_NS), "events": events})))
    return pd.concat(parts, ignore_index=True)


def _by_zone(
    name: str,
    events: pd.DataFrame,
    stations: pd.Series,
    families: pd.DataFrame,
    settings: ActivitySettings,
    notes: list[str],
) -> Iterator[Series]:
    times_ns = to_ns(events["time"])
    days = times_ns // DAY_NS
    first_day, counts = int(days.min()), np.bincount(days - days.min())
    working = stations.reindex(first_day + np.arange(counts.size)).to_numpy(float)
    recorded = (counts > 0) | (working != 0)
    guessed = np.isnan(working) & (counts == 0)
    if guessed.any() and np.median(counts) >= _NEVER_EMPTY_EVENTS:
        recorded &= ~guessed
        if name == "long":
            notes.append(f"{guessed.sum():,} empty days of long_catalog are taken as outages")
    codes, unique = pd.factorize(
        events["longitude"].to_numpy() + 1j * events["latitude"].to_numpy()
    )
    places = pd.DataFrame({"latitude": unique.imag, "longitude": unique.real})
    zone = space.zone_index(_distance_km(places, families, settings), settings.zones_km.values())
    # The last entry serves the code -1 of the events that have no place.
    zone = np.append(zone, -1)[codes]
    for number, title in enumerate([WHOLE_REGION, *settings.zones_km], -1):
        if (inside := (zone == number) | (number < 0)).any():
            count = np.bincount(codes[inside] + 1, minlength=len(places) + 1)[1:]
            cells = places.round(_PLACE_DECIMALS).assign(events=count)[count > 0]
            cells = cells.groupby(["latitude", "longitude"], as_index=False).sum()
            yield Series(name, title, times_ns[inside], first_day, recorded, cells)


def _distance_km(
    places: pd.DataFrame, families: pd.DataFrame, settings: ActivitySettings
) -> Floats:
    """Return distances on the axis of the families; with no family, on that of the places."""
    if places.empty or not settings.zones_km:
        return np.zeros(len(places))
    known = families.dropna(subset="distance_km")
    known = known if len(known) else places.assign(depth_km=np.nan)
    anchors = known["latitude"].to_numpy(), known["longitude"].to_numpy()
    wanted = places["latitude"].to_numpy(), places["longitude"].to_numpy()
    if settings.trench:
        return read_trench(settings.trench, *anchors).facing(*anchors).locate(*wanted)[0]
    frame = LocalFrame.around(*anchors)
    anchors_km, azimuth = frame.to_km(*anchors), settings.dip_azimuth_deg
    if azimuth is None:
        azimuth = space.long_axis_deg(*anchors_km, known["depth_km"].to_numpy())
    east_km, north_km = np.hstack([anchors_km, frame.to_km(*wanted)])
    km = space.project(east_km, north_km, azimuth)[0]
    return km[len(known) :] - km[: len(known)].min()
