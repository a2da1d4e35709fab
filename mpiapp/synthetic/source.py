"""The demo's source parameters: those of the LFEs that the `lfe` scene plants."""

import numpy as np
import pandas as pd

from mpiapp.earth.mechanism import magnitude_from_moment
from mpiapp.store.results import Run
from mpiapp.synthetic.lfe import KAPPA_S, MATCH_WITHIN_S
from mpiapp.synthetic.scene import Scene, Score

NEEDS = ("lfe",)
CONFIG = f"""\
[source]
mechanism_deg = [292, 10, 92]
q0 = 1e6  # the scene attenuates only under the stations
kappa_s = {KAPPA_S}
# Fewer and shorter Green's functions than the defaults ask for.
max_distance_km = 70
path_step = 0.1
bias_events = 60
"""

_NAMES = {"brune": "Brune fit", "mvs": "spectral maximum", "mif": "instantaneous"}


def plant(scene: Scene) -> None:
    """Add nothing: the LFEs already have known moments and corners."""


def compare(run: Run, truth: dict[str, pd.DataFrame]) -> list[Score]:
    """Set the measured events beside the planted ones. Their corners do not depend on moment."""
    events = pd.merge_asof(
        run.catalogs["source_parameters"],
        truth["lfe_events"].rename(columns={"moment_nm": "planted_nm"}).sort_values("time"),
        on="time",
        direction="nearest",
        tolerance=pd.Timedelta(seconds=MATCH_WITHIN_S),
    ).dropna(subset="planted_nm")
    scores = [Score("events that pass the selection", "", str(len(events)))]
    if events.empty:
        return scores
    planted = magnitude_from_moment(events["planted_nm"])
    spread = np.std(events["magnitude"] - planted)
    found = f"{events['magnitude'].median():.2f} (errors spread by {spread:.2f})"
    scores.append(Score("median Mw", f"{np.median(planted):.2f}", found))
    for name, label in _NAMES.items():
        corners_hz = events["corner_hz"].median(), events[f"corner_{name}_hz"].median()
        scores.append(Score(f"median corner (Hz), {label}", *(f"{hz:.2f}" for hz in corners_hz)))
    for fit in run.catalogs["source_scaling"].itertuples():
        found = f"{fit.exponent:.2f} +- {fit.bootstrap_std:.2f}"
        scores.append(Score(f"scaling exponent, {_NAMES[fit.estimator]}", "0", found))
    return scores
