"""Read a velocity model from a table, a TauP file or Herrmann's model96."""

from pathlib import Path

import numpy as np
import pandas as pd

from mpiapp.base.errors import InputError
from mpiapp.earth.velocity import VelocityModel, density_from_vp
from mpiapp.io.remarks import remark
from mpiapp.io.tables import DEPTH, Column, parse_table, refuse_rows
from mpiapp.io.text import read_text

_VALUES = (
    Column("vp", aliases=("vp_km_s", "vp_m_s", "p_velocity", "alpha")),
    Column("vs", aliases=("vs_km_s", "vs_m_s", "s_velocity", "beta")),
    Column(
        "density", aliases=("density_g_cm3", "density_kg_m3", "rho", "rho_gm_cc"), required=False
    ),
    Column("qp", required=False),
    Column("qs", required=False),
)
_POSITIONS = (
    DEPTH.optional,
    Column("depth_m", required=False),
    Column("top_km", aliases=("top", "top_depth_km", "layer_top_km"), required=False),
    Column("thickness_km", aliases=("thickness", "h_km"), required=False),
)


def read_velocity_model(path: Path, layers: bool = False) -> VelocityModel:
    """Return the solid part of a model. With `layers`, a table's depths are the tops of layers."""
    text = read_text(path)
    if path.suffix.lower() in (".tvel", ".nd"):
        table, layers = _taup_rows(text, path), False
    else:
        table = parse_table(text, path, (*_POSITIONS, *_VALUES), ("depth_km", "vp", "vs"))
    if table.empty:
        raise InputError(f"{path}: the model has no rows")
    if "thickness_km" in table:
        depth, layers = table["thickness_km"].cumsum().shift(fill_value=0.0), True
    elif "top_km" in table:
        depth, layers = table["top_km"], True
    elif "depth_km" in table or "depth_m" in table:
        depth = table["depth_km"] if "depth_km" in table else table["depth_m"] / 1000
    else:
        raise InputError(f"{path}: no column named depth_km, top_km or thickness_km")
    table = _checked(table.assign(depth_km=depth), path)
    if layers:
        table = table.loc[table.index.repeat(2)[:-1]]
        table = table.assign(depth_km=table["depth_km"].shift(-1).ffill().fillna(0.0))
    optional = [name for name in ("qp", "qs") if name in table and table[name].notna().all()]
    return VelocityModel(
        *(table[name].to_numpy(float) for name in ("depth_km", "vp", "vs", "density")),
        **{name: table[name].to_numpy(float) for name in optional},
    )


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
    return parse_table("\n".join(rows), path, (DEPTH, *_VALUES), names[:width])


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
    table = table[solid & ((~solid & solid.cummax()).cumsum() == 0)]
    if table.empty:
        raise InputError(f"{path}: vs is nowhere above zero")
    wrong = (table["vs"] >= table["vp"]) | (table["vp"] > 15)
    refuse_rows(wrong, path, "expected vs < vp < 15 km/s")
    guess = pd.Series(density_from_vp(table["vp"].to_numpy()), table.index)
    density = table["density"].fillna(guess) if "density" in table else guess
    return table.assign(density=np.where(density > 100, density / 1000, density))
