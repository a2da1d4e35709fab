"""The verb `check`."""

from importlib import import_module
from pathlib import Path

from mpiapp import pipeline
from mpiapp.base.messages import as_warnings
from mpiapp.base.times import iso
from mpiapp.config import load_config
from mpiapp.io.network import Network
from mpiapp.parallel.ranks import world

_STRIP_WIDTH = 60
_SHADES = " .:+#"


def check_config(path: Path, overrides: list[str]) -> None:
    """Read every input that the run would, write nothing, and print what was found."""
    ranks = world()
    config = ranks.on_root(lambda: load_config(path, overrides))
    job = pipeline.make_job(ranks, config, None)
    workflows = pipeline.chosen_workflows(config)
    say = print if ranks.is_root else lambda *_: None
    if config.data.waveforms:
        say("\n".join(_describe_network(job.subject.network)))
    for name in workflows:
        lines = import_module(f"mpiapp.{name}.stage").check(job, getattr(config, name))
        say("\n  ".join([f"[{name}]", *lines]))
    say(f"{path} is ready to run.")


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
    return lines + as_warnings(network.problems)
