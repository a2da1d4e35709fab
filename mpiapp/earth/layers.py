"""A velocity model as flat uniform layers, and the `grt` program of pygrt-kit that takes them."""

import shutil
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from importlib.util import find_spec
from itertools import pairwise
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from mpiapp.base.arrays import Floats
from mpiapp.base.errors import InputError
from mpiapp.earth.velocity import VelocityModel

DEFAULT_QS = 300.0
QP_OVER_QS = 2.0
_NO_LOSS_Q = 1e9


@dataclass(frozen=True)
class Layers:
    """Uniform layers under a flat free surface. The last is a half-space."""

    top_km: Floats
    """Below sea level. The first is the surface, where the receivers are."""
    vp_km_s: Floats
    vs_km_s: Floats
    density_g_cm3: Floats
    qp: Floats
    qs: Floats

    @classmethod
    def from_model(
        cls,
        model: VelocityModel,
        surface_km: float = 0.0,
        bottom_km: float = 300.0,
        speed_step: float = 0.04,
    ) -> "Layers":
        """Cut gradients into layers whose speeds differ by at most the share `speed_step`.

        The half-space starts at `bottom_km` at the latest: each layer costs time.
        """
        inside = model.depth_km[(model.depth_km > surface_km) & (model.depth_km < bottom_km)]
        deepest_km = max(surface_km, min(bottom_km, model.depth_km[-1]))
        knots = np.unique([surface_km, *inside, deepest_km])
        tops = [surface_km]
        for upper, lower in pairwise(knots):
            ends = [upper, lower - 1e-9]
            change = max(np.ptp(np.log(model.at(v, ends))) for v in (model.vp_km_s, model.vs_km_s))
            tops += list(np.linspace(upper, lower, int(change / speed_step) + 2)[1:])
        middles = np.append(np.add(tops[:-1], tops[1:]) / 2, tops[-1])
        qs = model.qs
        if qs is None:
            qs = np.full(model.depth_km.size, DEFAULT_QS)
        qp = QP_OVER_QS * qs if model.qp is None else model.qp
        columns = (model.vp_km_s, model.vs_km_s, model.density_g_cm3, qp, qs)
        values = np.array([model.at(column, middles) for column in columns])
        # Model files write a Q of zero for no attenuation.
        values[3:][values[3:] <= 0] = _NO_LOSS_Q
        differs = np.append(True, np.any(values[:, 1:] != values[:, :-1], axis=0))
        return cls(np.array(tops, float)[differs], *values[:, differs])

    @property
    def surface_km(self) -> float:
        """The depth of the free surface below sea level."""
        return float(self.top_km[0])

    def elastic(self) -> "Layers":
        """Return the same layers without attenuation."""
        no_loss = np.full(self.top_km.size, _NO_LOSS_Q)
        return replace(self, qp=no_loss, qs=no_loss)

    def at(self, values: Floats, depth_km: Any) -> Floats:
        """Return one of the columns at some depths; on an interface, the lower side."""
        return values[np.maximum(np.searchsorted(self.top_km, depth_km, side="right") - 1, 0)]

    @contextmanager
    def model_file(self, with_q: bool = True) -> Iterator[Path]:
        """Yield the layers as pygrt's model file, in a temporary folder that has room for output.

        Depths in pygrt count from the surface. Its static modules want no Q.
        """
        columns = [self.top_km - self.surface_km, self.vp_km_s, self.vs_km_s, self.density_g_cm3]
        with TemporaryDirectory(prefix="mpiapp-grt-") as folder:
            path = Path(folder) / "model"
            rows = np.transpose([*columns, self.qp, self.qs] if with_q else columns)
            np.savetxt(path, rows, fmt="%.10g")
            yield path


def run_grt(arguments: list[str], folder: Path) -> None:
    """Run pygrt-kit's program in a folder, silently. Importing its Python side takes seconds."""
    spec = find_spec("pygrt")
    bundled = spec and spec.origin and Path(spec.origin).parent / "C_extension" / "bin" / "grt"
    program = bundled if bundled and bundled.is_file() else shutil.which("grt")
    if program is None:
        raise InputError("Green's functions need the program grt: install pygrt-kit")
    done = subprocess.run(
        [program, *arguments], cwd=folder, capture_output=True, text=True, errors="replace"
    )
    if done.returncode:
        said = (done.stderr or done.stdout).strip()[-500:]
        raise RuntimeError(f"grt {' '.join(arguments)} ended with {done.returncode}: {said}")
