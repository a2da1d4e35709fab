"""Write a catalog as QuakeML 1.2, an event at a time: ObsPy's objects would not hold millions."""

from collections.abc import Iterator
from math import cos, radians
from pathlib import Path
from typing import Any
from xml.sax.saxutils import escape, quoteattr

import pandas as pd

from mpiapp.base.verdicts import kept_rows
from mpiapp.earth.geometry import KM_PER_DEGREE
from mpiapp.earth.mechanism import ELEMENTS
from mpiapp.store.atomic import atomic_path

# Catalog -> (what it is, QuakeML's event type, magnitude type).
_KINDS = {
    "lfe_detections": ("low-frequency earthquake", "earthquake", "Mw"),
    "tremors": ("tremor", "other event", "Me"),
    "vlf_events": ("very-low-frequency earthquake", "earthquake", "Mw"),
    "moment_tensors": ("moment tensor", "earthquake", "Mw"),
    "slow_slip": ("slow slip event", "other event", "Mw"),
    "earthquakes": ("earthquake", "earthquake", "ML"),
    "repeaters": ("repeating earthquake", "earthquake", "M"),
}
_LABELS = (
    "event",
    "tremor",
    "source",
    "family",
    "sequence",
    "correlation",
    "duration_s",
    "duration_days",
)
_HEAD = (
    '<?xml version="1.0" encoding="utf-8"?>\n'
    '<q:quakeml xmlns:q="http://quakeml.org/xmlns/quakeml/1.2" xmlns="http://quakeml.org/xmlns/bed/1.2">\n'
)

Row = dict[str, Any]


def write_quakeml(
    name: str,
    events: pd.DataFrame,
    picks: pd.DataFrame | None,
    stations: pd.DataFrame | None,
    path: Path,
) -> None:
    """Write the events of the catalog `name`, with their `picks` at `stations` if given."""
    by_event: dict[str, list[Row]] = {}
    if picks is not None and stations is not None:
        codes = stations.set_index("id")[["network", "station", "location"]].add_suffix("_code")
        for pick in kept_rows(picks).join(codes, on="station").to_dict("records"):
            by_event.setdefault(pick["event"], []).append(pick)
    with atomic_path(path) as partial, partial.open("w", encoding="utf-8") as file:
        file.write(f'{_HEAD}<eventParameters publicID="smi:local/mpiapp/{name}">\n')
        for number, values in enumerate(events.itertuples(index=False, name=None), 1):
            row = {key: value for key, value in zip(events, values, strict=True) if pd.notna(value)}
            file.writelines(
                _event(
                    f"smi:local/mpiapp/{name}/{number}",
                    name,
                    row,
                    by_event.get(row.get("event", ""), []),
                )
            )
        file.write("</eventParameters>\n</q:quakeml>\n")


def _quantity(tag: str, value: Any, uncertainty: float | None = None) -> str:
    text = value.strftime("%Y-%m-%dT%H:%M:%S.%fZ") if isinstance(value, pd.Timestamp) else value
    error = f"<uncertainty>{uncertainty:.6g}</uncertainty>" if uncertainty else ""
    return f"<{tag}><value>{text}</value>{error}</{tag}>"


def _event(uri: str, catalog: str, row: Row, picks: list[Row]) -> Iterator[str]:
    kind, event_type, magnitude_type = _KINDS[catalog]
    if catalog == "lfe_detections":
        kind = {"earthquake": "earthquake in a family", "unclear": "event of unclear kind"}.get(
            row.get("kind", ""), kind
        )
    labels = ", ".join(f"{key} {row[key]}" for key in _LABELS if key in row)
    yield f'<event publicID="{uri}"><preferredOriginID>{uri}/origin</preferredOriginID>'
    yield f"<type>{event_type}</type>"
    yield f"<description><text>{kind}: {escape(labels)}</text></description>"
    yield f'<origin publicID="{uri}/origin">{_quantity("time", row["time"])}'
    yield _quantity("latitude", row["latitude"], row.get("north_error_km", 0) / KM_PER_DEGREE)
    east_km = KM_PER_DEGREE * cos(radians(row["latitude"]))
    yield _quantity("longitude", row["longitude"], row.get("east_error_km", 0) / east_km)
    if "depth_km" in row:
        yield _quantity(
            "depth", round(1000 * row["depth_km"], 3), 1000 * row.get("depth_error_km", 0)
        )
    for number, pick in enumerate(picks, 1):
        yield f'<arrival publicID="{uri}/arrival/{number}"><pickID>{uri}/pick/{number}</pickID>'
        yield f"<phase>{pick['phase']}</phase>"
        yield f"<timeResidual>{pick['residual_s']}</timeResidual></arrival>"
    yield "<evaluationMode>automatic</evaluationMode></origin>"
    for number, pick in enumerate(picks, 1):
        codes = " ".join(
            f"{code}Code={quoteattr(pick[f'{code}_code'])}"
            for code in ("network", "station", "location")
        )
        yield f'<pick publicID="{uri}/pick/{number}">'
        yield _quantity("time", pick["time"], pick["uncertainty_s"])
        yield f"<waveformID {codes}/><phaseHint>{pick['phase']}</phaseHint></pick>"
    if "magnitude" in row:
        yield f"<preferredMagnitudeID>{uri}/magnitude</preferredMagnitudeID>"
        yield f'<magnitude publicID="{uri}/magnitude">{_quantity("mag", row["magnitude"])}'
        yield f"<type>{magnitude_type}</type><originID>{uri}/origin</originID></magnitude>"
    if "mrr" in row:
        yield from _mechanism(uri, row)
    yield "</event>\n"


def _mechanism(uri: str, row: Row) -> Iterator[str]:
    yield f'<focalMechanism publicID="{uri}/mechanism"><nodalPlanes>'
    for plane, ending in ((1, ""), (2, "2_deg")):
        angles = "".join(
            _quantity(angle, row[angle + ending]) for angle in ("strike", "dip", "rake")
        )
        yield f"<nodalPlane{plane}>{angles}</nodalPlane{plane}>"
    yield f'</nodalPlanes><momentTensor publicID="{uri}/tensor">'
    yield f"<derivedOriginID>{uri}/origin</derivedOriginID>"
    yield _quantity("scalarMoment", row["moment_nm"]) + "<tensor>"
    yield from (_quantity(name.capitalize(), row[name]) for name in ELEMENTS)
    yield f"</tensor><varianceReduction>{row['variance_reduction']}</varianceReduction>"
    yield "</momentTensor></focalMechanism>"
