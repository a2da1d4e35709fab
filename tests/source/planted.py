"""An archive of Brune sources in a half-space, made from the closed form and nothing of ours."""

import numpy as np
import pandas as pd
from obspy import Trace, UTCDateTime
from obspy.core import inventory
from obspy.geodetics import gps2dist_azimuth

from tests.source import far_field

START = pd.Timestamp("2006-05-01T23:30:00Z")
PLANE = (292, 10, 92)
COUNTS_PER_M_S = 2e10
STATIONS = {
    "A": (18.05, -99.58),
    "B": (18.30, -99.35),
    "C": (17.80, -99.40),
    "D": (18.22, -99.80),
    "E": (17.72, -99.62),
    "F": (18.12, -99.20),
    "G": (17.92, -99.88),
    "H": (18.42, -99.60),
    "I": (17.95, -99.30),
    "J": (18.20, -99.52),
}
FAMILIES = pd.DataFrame(
    {"family": ["a", "b"], "latitude": [18.0, 18.1], "longitude": [-99.5, -99.6], "depth_km": 40.0}
)
CONFIG = """\
[data]
waveforms = "archive"
stations = "stations.xml"
velocity_model = "model.csv"

[source]
detections = "detections.csv"
families = "families.csv"
"""
_PULSE_S = 20


def schedule(moments_nm, corners_hz, families=FAMILIES, apart_s=45.0):
    """Return events that take turns among the families, off the sample grid."""
    number = np.arange(len(moments_nm))
    seconds = 90 + apart_s * number + np.random.default_rng(0).uniform(0, 1, number.size).round(3)
    return pd.DataFrame(
        {
            "time": START + pd.to_timedelta(seconds, "s"),
            "family": families["family"].to_numpy()[number % len(families)],
            "correlation": 0.6,
            "moment_nm": moments_nm,
            "corner_hz": corners_hz,
        }
    )


def write_archive(
    folder,
    events,
    noise_m_s,
    families=FAMILIES,
    stations=STATIONS,
    rate_hz=50,
    kappas_s=0.0,
    swell_m_s=0.0,
):
    """Write waveforms with white noise and Q = 273 f^0.66, their tables, and mpiapp.toml.

    `kappas_s` attenuates further under each station, and `swell_m_s` adds a microseism.
    """
    kappas_s = np.broadcast_to(kappas_s, len(stations))
    (folder / "archive").mkdir(parents=True)
    origins_s = (events["time"] - START).dt.total_seconds().to_numpy()
    frequencies = np.fft.rfftfreq(_PULSE_S * rate_hz, 1 / rate_hz)
    anti_alias = np.exp(-((frequencies / (0.4 * rate_hz)) ** 16))
    places = families.set_index("family").loc[events["family"]]
    for number, (station, site) in enumerate(stations.items()):
        shape = 3, int((origins_s.max() + 90) * rate_hz)
        ground = np.random.default_rng(number).standard_normal(shape, np.float32) * noise_m_s
        ground += swell_m_s * np.sin(2 * np.pi * 0.45 * np.arange(shape[1]) / rate_hz + number)
        for origin_s, event, place in zip(
            origins_s, events.itertuples(), places.itertuples(), strict=True
        ):
            metres, azimuth, _ = gps2dist_azimuth(place.latitude, place.longitude, *site)
            length_km = np.hypot(metres / 1000, place.depth_km)
            first = int((origin_s + length_km / 6.2 - 3) * rate_hz)
            path = PLANE, place.depth_km, metres / 1000, azimuth
            spectrum = far_field.velocity_spectrum(*path, frequencies, first / rate_hz - origin_s)
            spectrum *= event.moment_nm / (1 + 1j * frequencies / event.corner_hz) ** 2
            spectrum *= anti_alias * np.exp(-np.pi * frequencies**0.34 * length_km / (3.5 * 273))
            spectrum *= np.exp(-np.pi * kappas_s[number] * frequencies)
            ground[:, first : first + _PULSE_S * rate_hz] += np.fft.irfft(spectrum) * rate_hz
        for letter, samples in zip("ZNE", ground, strict=True):
            header = {"network": "XX", "station": station, "channel": f"HH{letter}"}
            header |= {"sampling_rate": rate_hz, "starttime": UTCDateTime(ns=START.value)}
            trace = Trace(np.round(samples * COUNTS_PER_M_S).astype(np.int32), header)
            trace.write(str(folder / "archive" / f"{trace.id}.mseed"), "MSEED")
    _write_stations(folder / "stations.xml", stations, rate_hz)
    events[["time", "family", "correlation"]].to_csv(folder / "detections.csv", index=False)
    families.to_csv(folder / "families.csv", index=False)
    (folder / "model.csv").write_text("depth_km,vp,vs,density\n0,6.2,3.55,2.8\n")
    (folder / "mpiapp.toml").write_text(CONFIG)
    return folder / "mpiapp.toml"


def _write_stations(path, stations, rate_hz):
    response = inventory.Response.from_paz([], [], COUNTS_PER_M_S, output_units="COUNTS")
    sites = []
    for station, place in stations.items():
        channels = [
            inventory.Channel(
                f"HH{letter}", "", *place, 0, 0, *axis, sample_rate=rate_hz, response=response
            )
            for letter, axis in {"Z": (0, -90), "N": (0, 0), "E": (90, 0)}.items()
        ]
        sites.append(inventory.Station(station, *place, 0, channels))
    inventory.Inventory([inventory.Network("XX", sites)]).write(str(path), "STATIONXML")
