"""The verb `check`."""

from collections import defaultdict
from importlib import import_module
from pathlib import Path

from mpiapp import pipeline
from mpiapp.base.messages import as_warnings
from mpiapp.base.times import iso
from mpiapp.config import load_config
from mpiapp.io import sensors
from mpiapp.io.network import Network
from mpiapp.io.noise import peterson_db
from mpiapp.io.quality import SHOWN_OCTAVE
from mpiapp.io.remarks import readings_made
from mpiapp.parallel.ranks import world

_STRIP_WIDTH = 60
_MOST_FILES = 10
_SENSOR_INDENT = 53
_SHADES = " .:+#"


def check_config(path: Path, overrides: list[str]) -> None:
    """Read every input that the run would, write nothing, and print what was found."""
    ranks = world()
    config = ranks.on_root(lambda: load_config(path, overrides))
    job = pipeline.make_job(ranks, config, None)
    workflows = pipeline.chosen_workflows(config)
    say = print if ranks.is_root else lambda *_: None
    with readings_made() as readings:

        def show_readings() -> None:
            if lines := _describe_readings(readings):
                say("\n".join(lines))
            readings.update({path: [] for path in readings})

        # A misreading is often why a later check fails, so it is shown then too.
        try:
            if config.data.waveforms:
                say("\n".join(_describe_network(job.subject.network)))
            if config.data.velocity_model:
                _ = job.subject.model
            show_readings()
            for name in workflows:
                lines = import_module(f"mpiapp.{name}.stage").check(job, getattr(config, name))
                say("\n  ".join([f"[{name}]", *lines]))
                show_readings()
        finally:
            show_readings()
    say(f"{path} is ready to run.")


def _describe_readings(readings: dict[str, list[str]]) -> list[str]:
    """Return how each file was read; of a folder of many alike, only the first few."""
    alike = defaultdict(list)
    for path in filter(readings.get, readings):
        alike[Path(path).parent, Path(path).suffix].append(path)
    lines = []
    for paths in alike.values():
        shown = paths if len(paths) <= _MOST_FILES else paths[:3]
        for path in shown:
            lines += [
                f"{path}, as read: {readings[path][0]}",
                *(f"  {x}" for x in readings[path][1:]),
            ]
        lines += [f"and {len(paths) - len(shown):,} more such files"] * (shown is not paths)
    return lines


def _describe_sensors(network: Network) -> list[str]:
    channels, usual_db = sensors.channel_table(network), sensors.noise_table(network)
    usual_db = usual_db.dropna().groupby("station")["noise_db"].median()
    low_hz, high_hz = sensors.NOISE_BAND_HZ
    low_db, high_db = (db[SHOWN_OCTAVE] for db in peterson_db())
    lines = [
        f"  {'station':<14} {'latitude':>9} {'longitude':>10} {'m':>6} {'noise':>6}  channel "
        "azimuth/dip > component" + ", counts per m/s" * network.in_m_s
    ]
    places = network.stations.set_index("id")
    for name, rows in channels.groupby("station", sort=False):
        place = places.loc[name]
        noise = f"{usual_db[name]:.0f}" if name in usual_db else "-"
        start = f"  {name:<14} {place['latitude']:>9.4f} {place['longitude']:>10.4f} "
        start += f"{0 - 1000 * place['depth_km']:>6.0f} {noise:>6}  "
        for _, epoch in rows.groupby(rows.groupby("channel").cumcount()):
            parts = [
                sensors.describe_channel(row) + f", {row.gain:.3g}" * (row.gain > 0)
                for row in epoch.itertuples(index=False)
            ]
            lines.append(start + "; ".join(parts))
            start = ""
            if len(epoch) < len(rows):
                lines[-1] += f" (from {epoch['start'].min():%Y-%m-%dT%H:%M})"
                start = " " * _SENSOR_INDENT
    bounds = f"; the Earth's lies from {low_db:.0f} to {high_db:.0f} (Peterson 1993)"
    note = f"  noise: {low_hz:.1f}-{high_hz:.1f} Hz, in {sensors.noise_unit(network)}"
    return [*lines, note + bounds * network.in_m_s]


def _describe_network(network: Network) -> list[str]:
    availability = network.availability()
    coverage = availability.pivot_table("coverage", "time", "station", sort=False)
    days_per_mark = -(-len(coverage) // _STRIP_WIDTH)
    lines = [
        f"{len(network.stations)} stations, {network.index['path'].nunique():,} files, "
        f"{iso(network.start_ns)} to {iso(network.end_ns)}, in {network.unit}",
        f"  {'station':<14} {'channels':<16} {'Hz':<9} {'days':>5} {'hours':>9}  "
        f"a mark each {days_per_mark} day(s): '#' whole, '+:.' less and less, ' ' none",
    ]
    for site, rows in network.index.groupby("site"):
        name = network.stations["id"][site]
        daily = coverage[name].to_numpy()
        shares = [daily[i : i + days_per_mark].mean() for i in range(0, daily.size, days_per_mark)]
        strip = "".join(
            _SHADES[sum(share > step for step in (0, 1 / 3, 2 / 3, 0.99))] for share in shares
        )
        channels = " ".join(sorted(set(rows["channel"])))
        rates = "/".join(f"{rate:g}" for rate in sorted(set(rows["rate_hz"].round(2))))
        lines.append(
            f"  {name:<14} {channels:<16} {rates:<9} {(daily > 0).sum():>5} "
            f"{24 * daily.sum():>9.2f}  |{strip}|"
        )
    return lines + _describe_sensors(network) + as_warnings(network.problems)
