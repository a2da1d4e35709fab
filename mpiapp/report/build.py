"""Draw every workflow's figures and write the report, from results.h5 alone."""

import base64
import io
import logging
from collections import Counter
from collections.abc import Iterable
from functools import cache
from importlib import import_module, resources
from pathlib import Path
from typing import Any

import jinja2
import matplotlib
import pandas as pd
import PIL.Image
import tomli_w

from mpiapp.base.times import iso, to_ns
from mpiapp.config import WORKFLOWS
from mpiapp.export.located import kept, kinds_of
from mpiapp.parallel.ranks import Ranks
from mpiapp.report.joint import Joint, compare_with_gnss
from mpiapp.report.payload import MOST_LFES, payload
from mpiapp.report.quality import Quality, describe_quality
from mpiapp.store.atomic import atomic_path, write_text
from mpiapp.store.results import Run, open_thinned, stored_workflows
from mpiapp.workflow.description import describe
from mpiapp.workflow.plotting import STYLE, Plate

log = logging.getLogger(__name__)

HEADINGS = {name: (describe(name).heading, describe(name).papers) for name in WORKFLOWS}
"""Workflow -> its title, and the papers to cite."""
_JOINT = "joint"
_MOST_NOTES = 50
_OTHER_KINDS = {
    "lfe_families": {
        "unclear": ("family of unclear kind", "families of unclear kind"),
        "earthquake": ("earthquake family", "earthquake families"),
    },
    "lfe_detections": {
        "unclear": ("event of unclear kind", "events of unclear kind"),
        "earthquake": ("earthquake in a family", "earthquakes in families"),
    },
}

Image = dict[str, Any]


def build_report(ranks: Ranks, folder: Path) -> None:
    """Write figures/ and report.html. The ranks share the workflows out. Collective."""
    sections = ranks.on_root(lambda: stored_workflows(folder))
    # A rank with nothing to draw opens nothing.
    opened = cache(lambda: open_thinned(folder, {"lfe_detections": MOST_LFES}))
    with matplotlib.rc_context(STYLE):
        drawn = {
            name: _save(import_module(f"mpiapp.{name}.figures").draw(opened()), folder / "figures")
            for name in ranks.share(sections)
        }
        images = {name: found for part in ranks.gather(drawn) for name, found in part.items()}
        if ranks.is_root:
            joint = compare_with_gnss(opened())
            images[_JOINT] = _save(joint.plates, folder / "figures")
            quality = describe_quality(opened())
            images["data"] = _save(quality.plates, folder / "figures")
            names = [image["name"] for found in images.values() for image in found]
            _remove_outdated(folder / "figures", names)
            write_text(folder / "report.html", _render(opened(), images, joint, quality))
            log.info("report: %s", folder / "report.html")
    ranks.wait()


def _save(plates: Iterable[Plate], folder: Path) -> list[Image]:
    """Write each plate as PNG and PDF, and return small copies for the page."""
    images = []
    for plate in plates:
        # Laid out once, here: each savefig would otherwise do it again, and draw twice.
        if engine := plate.figure.get_layout_engine():
            engine.execute(plate.figure)
        plate.figure.set_layout_engine(None)
        with atomic_path(folder / f"{plate.name}.png", durable=False) as partial:
            plate.figure.savefig(partial, format="png", pil_kwargs={"compress_level": 3})
        with atomic_path(folder / f"{plate.name}.pdf", durable=False) as partial:
            plate.figure.savefig(partial, format="pdf", dpi=300, metadata={"CreationDate": None})
        small = io.BytesIO()
        with PIL.Image.open(folder / f"{plate.name}.png") as picture:
            picture.convert("RGB").save(small, "WEBP", quality=80, method=1)
            size = picture.size
        images.append(
            {
                "name": plate.name,
                "caption": plate.caption,
                "size": size,
                "webp": base64.b64encode(small.getvalue()).decode(),
            }
        )
    return images


def _remove_outdated(folder: Path, names: list[str]) -> None:
    """Delete the figures that an earlier report drew and this one does not; no other file."""
    record = folder / ".drawn"
    for name in set(record.read_text().splitlines() if record.exists() else ()) - set(names):
        for suffix in ("png", "pdf"):
            (folder / f"{Path(name).name}.{suffix}").unlink(missing_ok=True)
    write_text(record, "\n".join(names))


def _render(run: Run, images: dict[str, list[Image]], joint: Joint, quality: Quality) -> str:
    assets = resources.files("mpiapp.report") / "page"
    workflows = [
        {
            "name": name,
            "title": HEADINGS[name][0],
            "funnel": outcome.funnel,
            "dry_step": _dry_step(outcome.funnel) if describe(name).selects else "",
            "images": images[name],
            "choices": outcome.tables.get(f"{name}_choices"),
            "catalogs": {key: run.rows_in(key) for key in outcome.catalogs},
        }
        for name, outcome in run.outcomes.items()
        if name != "data"
    ]
    notes = []
    for name, outcome in run.outcomes.items():
        notes += [(name, note) for note in outcome.notes[:_MOST_NOTES]]
        if (more := len(outcome.notes) - _MOST_NOTES) > 0:
            notes.append((name, f"{more:,} more are in run.log"))
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    return environment.from_string((assets / "report.html").read_text("utf-8")).render(
        title=run.config.get("title") or run.folder.resolve().name,
        coverage=_coverage(run),
        found=_found(run),
        notes=notes,
        workflows=workflows,
        has_families="lfe_families" in run.catalogs,
        joint=joint,
        joint_images=images[_JOINT],
        quality=quality.stations,
        quality_images=images["data"],
        config=tomli_w.dumps(run.config),
        versions=run.versions,
        papers=sorted({paper for entry in workflows for paper in HEADINGS[str(entry["name"])][1]}),
        payload=payload(run),
        style=(assets / "report.css").read_text("utf-8"),
        script="\n".join(
            (assets / f"{name}.js").read_text("utf-8")
            for name in ("chart", "map", "timeline", "families", "main")
        ),
    )


def _sizes_by_kind(run: Run, name: str, table: pd.DataFrame) -> Counter[str]:
    sizes: Counter[str] = Counter()
    for piece in run.pieces(name, ["family"]) if name in run.thinned else [table]:
        sizes.update(kinds_of(run, piece).value_counts().to_dict())
    return sizes


def _found(run: Run) -> list[tuple[int, str]]:
    """Return counts with their names. Of two tables of the same things, the first counts."""
    counts: dict[tuple[str, str], int] = {}
    for workflow in WORKFLOWS:
        for name, words in describe(workflow).counted.items():
            if (table := kept(run, name)) is None:
                continue
            others = _OTHER_KINDS.get(name, {})
            sizes = _sizes_by_kind(run, name, table) if others else {}
            apart = {others[kind]: int(sizes[kind]) for kind in others if kind in sizes}
            rows = run.rows_in(name) if name in run.thinned else len(table)
            counts.setdefault(words, rows - sum(apart.values()))
            counts |= apart
    return [(count, words[count != 1]) for words, count in counts.items()]


def _dry_step(funnel: list[tuple[str, int]]) -> str:
    """Return the first step that left nothing, if nothing is left in the end."""
    dry = [step for step, left in funnel if not left]
    return dry[0] if dry and not funnel[-1][1] else ""


def _coverage(run: Run) -> str:
    parts = []
    if (availability := run.tables.get("availability")) is not None:
        first, last = (iso(time_ns)[:10] for time_ns in to_ns(availability["time"])[[0, -1]])
        days = first if first == last else f"{first} to {last}"
        parts.append(f"{len(run.tables['stations'])} seismic stations, {days}")
    if (days_ns := run.arrays.get("geodesy_time_ns")) is not None and days_ns.size:
        parts.append(
            f"{len(run.tables['geodesy_stations'])} GNSS stations, {iso(days_ns[0])[:10]} to "
            f"{iso(days_ns[-1])[:10]}"
        )
    return "; ".join(parts)
