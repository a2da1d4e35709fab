"""Read a velocity model from a table, or in the formats of TauP, model96, NonLinLoc or VELEST."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from mpiapp.base.errors import InputError
from mpiapp.earth.velocity import VelocityModel, density_from_vp
from mpiapp.io.remarks import remark, understood
from mpiapp.io.tables import DEPTH, Column, parse_table, refuse_rows
from mpiapp.io.text import read_text

_VP = Column("vp", aliases=("vp_km_s", "p_velocity", "alpha", "velocity_p", "pvel"), unit="km/s")
_VS = Column("vs", aliases=("vs_km_s", "s_velocity", "beta", "velocity_s", "svel"), unit="km/s")
_RATIO = Column("vp_vs", aliases=("vp_vs_ratio", "ratio"), required=False)
_VALUES = (
    Column("density", aliases=("density_g_cm3", "rho", "dens"), required=False, unit="g/cm3"),
    Column("qp", required=False),
    Column("qs", required=False),
)
_USUAL_RATIOS = (1.4, 2.5)
_LAST_GRADIENT_KM = 100
_POSITIONS = (
    DEPTH.optional,
    Column("top_km", aliases=("top", "top_depth_km", "layer_top_km"), required=False),
    Column("thickness_km", aliases=("thickness", "h_km"), required=False),
)


def read_velocity_model(path: Path, layers: bool = False) -> VelocityModel:
    """Return the solid part of a model. With `layers`, a table's depths are the tops of layers."""
    text = read_text(path)
    if path.suffix.lower() in (".tvel", ".nd"):
        table, layers = _taup_rows(text, path), False
    elif re.search(r"^\s*LAYER\s+[-+.\d]", text, re.M):
        table, layers = _nonlinloc_rows(text, path), False
    elif (velest := _velest_rows(text, path)) is not None:
        table = velest
    else:
        table = _table_rows(text, path)
    if table.empty:
        raise InputError(f"{path}: the model has no rows")
    if "thickness_km" in table:
        # As in model96, a negative thickness lies above the datum.
        thickness_km = table["thickness_km"]
        tops_km = thickness_km.abs().cumsum().shift(fill_value=0.0)
        depth, layers = tops_km + thickness_km.clip(upper=0).sum(), True
        refuse_rows(
            (thickness_km < 0) & (thickness_km.cummax() > 0), path, "a thickness is negative"
        )
    elif "top_km" in table:
        depth, layers = table["top_km"], True
    elif "depth_km" in table:
        depth = table["depth_km"]
    else:
        raise InputError(f"{path}: no column named depth_km, top_km or thickness_km")
    table = _checked(table.assign(depth_km=depth), path)
    table = _with_usable_q(table, path)
    understood(path, lambda: _describe(table, layers))
    if layers:
        table = table.loc[table.index.repeat(2)[:-1]]
        table = table.assign(depth_km=table["depth_km"].shift(-1).ffill().fillna(0.0))
    optional = [name for name in ("qp", "qs") if name in table]
    return VelocityModel(
        *(table[name].to_numpy(float) for name in ("depth_km", "vp", "vs", "density")),
        **{name: table[name].to_numpy(float) for name in optional},
    )


def _describe(table: pd.DataFrame, layers: bool) -> list[str]:
    names = [name for name in ("depth_km", "vp", "vs", "density", "qp", "qs") if name in table]
    rows = ["".join(f"{value:>10.4g}" for value in row) for row in table[names].to_numpy()]
    rows = rows if len(rows) <= 24 else [*rows[:20], f"  and {len(rows) - 21} more, to", rows[-1]]
    kind = "uniform layers, from these tops" if layers else "rows joined by gradients"
    return [f"{kind}; speeds in km/s", "".join(f"{name:>10}" for name in names), *rows]


def _table_rows(text: str, path: Path) -> pd.DataFrame:
    columns = (*_POSITIONS, _VP, _VS.optional, _RATIO, *_VALUES)
    table = parse_table(text, path, columns, ("depth_km", "vp", "vs"))
    is_bare = table.attrs["guessed"]
    if "vs" in table and len(table):
        # Rock has no vp/vs of 3, so that "vs" is the ratio itself.
        is_ratio = table["vs"].between(*_USUAL_RATIOS).all()
        rock = table[table["vp"] > 4.5]
        if is_ratio and len(rock) and (rock["vp"] / rock["vs"]).max() > _USUAL_RATIOS[1]:
            if is_bare:
                table = table.rename(columns={"vs": "vp_vs"})
            finding = "the third column is taken as" if is_bare else "the column vs looks like"
            remark(f"{path}: {finding} vp/vs; a header names such a column vp_vs")
    if "vs" not in table:
        if "vp_vs" not in table:
            raise InputError(f"{path}: no column named vs or vp_vs")
        table["vs"] = table["vp"] / table["vp_vs"]
    refuse_rows(table["vs"].isna(), path, "vs is missing")
    if is_bare and len(table) > 1 and (first := table["depth_km"]).iloc[0] > 0:
        is_rising = first.is_monotonic_increasing
        if first.min() >= 0 and (not is_rising or first.iloc[-1] in (99, 999, 9999, 1000)):
            table = table.rename(columns={"depth_km": "thickness_km"})
        kind = "thicknesses" if "thickness_km" in table else "depths, though it starts below 0"
        remark(
            f"{path}: no header; the first column is taken as {kind}. A header names it depth_km, "
            "top_km or thickness_km"
        )
    return table


def _with_usable_q(table: pd.DataFrame, path: Path) -> pd.DataFrame:
    for name in (name for name in ("qp", "qs") if name in table):
        refuse_rows(table[name] < 0, path, f"{name} is negative")
        if not (table[name] > 0).all():
            remark(f"{path}: {name} is 0 or missing in some rows, so the column is not used")
            table = table.drop(columns=name)
        elif (table[name] <= 1).any():
            remark(f"{path}: values of {name} up to 1 are taken as 1/Q, as in model96")
            table = table.assign(**{name: table[name].where(table[name] > 1, 1 / table[name])})
    return table


def _nonlinloc_rows(text: str, path: Path) -> pd.DataFrame:
    """Each LAYER has a top, and for vp, vs and density a value there and a gradient."""
    rows = [line.split()[1:8] if line.split()[:1] == ["LAYER"] else [] for line in text.split("\n")]
    names = ("depth_km", "vp", "vp_rise", "vs", "vs_rise", "density", "density_rise")
    tops = parse_table("\n".join(map(" ".join, rows)), path, [Column(n) for n in names], names)
    thickness_km = tops["depth_km"].diff().shift(-1)
    ends = tops.assign(depth_km=tops["depth_km"].shift(-1))
    if tops.iloc[-1][["vp_rise", "vs_rise"]].any():
        remark(f"{path}: the last layer's gradient is followed for {_LAST_GRADIENT_KM} km")
        thickness_km = thickness_km.fillna(_LAST_GRADIENT_KM)
        ends["depth_km"] = ends["depth_km"].fillna(tops["depth_km"] + _LAST_GRADIENT_KM)
    for name in ("vp", "vs", "density"):
        ends[name] = tops[name] + tops[f"{name}_rise"] * thickness_km
    table = pd.concat([tops, ends.dropna()]).sort_index(kind="stable")
    return table.assign(density=table["density"].where(table["density"] > 0))


def _velest_rows(text: str, path: Path) -> pd.DataFrame | None:
    """A title, then for P and for S the number of layers and rows of speed, top and damping."""
    lines = [line for line in text.split("\n")[1:] if line.strip()]
    blocks = []
    while lines and (count := re.match(r"\s*([1-9]\d*)\s*($|[A-Za-z(])", lines[0])):
        rows = [
            re.match(r"\s*(\d+\.\d*)\s+(-?\d*\.\d*)(\s|$)", line)
            for line in lines[1 : 1 + int(count[1])]
        ]
        if len(rows) < int(count[1]) or not all(rows):
            return None
        blocks.append(np.array([(float(row[2]), float(row[1])) for row in rows if row]).T)
        lines = lines[1 + len(rows) :]
    if not blocks:
        return None
    if len(blocks) < 2:
        raise InputError(f"{path}: this VELEST model has no S velocities; add their layers")
    if any((np.diff(tops_km) < 0).any() for tops_km, _ in blocks):
        raise InputError(f"{path}: depths must rise from row to row: depth is positive down")
    top_km = np.union1d(blocks[0][0], blocks[1][0])
    vp, vs = (v[np.maximum(np.searchsorted(z, top_km, "right") - 1, 0)] for z, v in blocks[:2])
    return pd.DataFrame({"top_km": top_km, "vp": vp, "vs": vs}, np.arange(top_km.size) + 3)


def _taup_rows(text: str, path: Path) -> pd.DataFrame:
    titles = 2 if path.suffix.lower() == ".tvel" else 0
    names = ("depth_km", "vp", "vs", "density", *(() if titles else ("qp", "qs")))
    # Titles and the names of discontinuities become blank lines, so that line numbers hold.
    rows = [
        ""
        if number < titles or line.strip()[:1].isalpha()
        else " ".join(line.split("#")[0].split()[: len(names)])
        for number, line in enumerate(text.split("\n"))
    ]
    width = max(3, *(len(row.split()) for row in rows))
    return parse_table("\n".join(rows), path, (DEPTH, _VP, _VS, *_VALUES), names[:width])


def _checked(table: pd.DataFrame, path: Path) -> pd.DataFrame:
    if table["vp"].min() > 100:
        remark(f"{path}: speeds are taken as m/s")
        table = table.assign(vp=table["vp"] / 1000, vs=table["vs"] / 1000)
        if table["depth_km"].abs().max() > 800:
            remark(f"{path}: depths are taken as metres")
            table = table.assign(depth_km=table["depth_km"] / 1000)
    refuse_rows(table["depth_km"].isna(), path, "the depth is missing")
    if not table["depth_km"].is_monotonic_increasing:
        raise InputError(f"{path}: depths must rise from row to row: depth is positive down")
    if table["depth_km"].min() < -10:
        raise InputError(f"{path}: the model starts in the air: depth is in km, positive down")
    if table["depth_km"].max() > 6400:
        raise InputError(f"{path}: depths exceed the Earth's radius: are they in metres?")
    # Drop the sea above and the core below: sources and receivers lie in the rock between.
    solid = table["vs"] > 0
    table = table[(solid & ((~solid & solid.cummax()).cumsum() == 0)).to_numpy()]
    if table.empty:
        raise InputError(f"{path}: vs is nowhere above zero")
    wrong = (table["vs"] >= table["vp"]) | (table["vp"] > 15)
    refuse_rows(wrong, path, "expected vs < vp < 15 km/s")
    given = table["density"].to_numpy() if "density" in table else np.nan
    density = np.where(given > 0, given, density_from_vp(table["vp"].to_numpy()))
    return table.assign(density=np.where(density > 100, density / 1000, density))
