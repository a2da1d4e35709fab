"""The verb `demo`: plant the scene, run it like any other data, and compare.

Each workflow has a module here with CONFIG (its section), `plant(scene)` and
`compare(run, truth) -> list[Score]`; NEEDS names the workflows whose results it reads.
"""

import logging
from contextlib import nullcontext
from importlib import import_module
from pathlib import Path
from types import ModuleType

import pandas as pd

from mpiapp import pipeline
from mpiapp.base.errors import InputError
from mpiapp.config import load_config
from mpiapp.kernels.ahead import compiling_aside
from mpiapp.parallel.ranks import world
from mpiapp.store import run_folder
from mpiapp.store.atomic import write_text
from mpiapp.store.catalogs import write_csv
from mpiapp.store.results import Run, open_run
from mpiapp.store.run_folder import RESULTS_NAME
from mpiapp.synthetic import scene as stage
from mpiapp.synthetic.scene import Scene, Score

log = logging.getLogger(__name__)


def run_demo(folder: Path, only: list[str], overrides: list[str]) -> None:
    """Run the demo, or only some workflows of it and those that they need. Collective."""
    ranks = world()
    with compiling_aside() if ranks.is_root and "lfe" in (only or ["lfe"]) else nullcontext():
        path = ranks.on_root(lambda: write_inputs(folder, only))
        pipeline.execute(ranks, ranks.on_root(lambda: load_config(path, overrides)), folder)
    if ranks.is_root:
        print(f"\n{'Synthetic scene':<52}{'planted':<20}recovered")
        for workflow, scores in compare(open_run(folder)).items():
            print(workflow)
            for score in scores:
                print(f"  {score.what:<49} {score.planted:<19} {score.recovered}")
        print(f"\nCatalogs: {folder / 'catalogs'}\nReport:   {folder / 'report.html'}")


def write_inputs(folder: Path, only: list[str], seed: int = 0) -> Path:
    """Write the scene into folder/inputs, unless it is there already, and return its config."""
    modules = [_planter(name) for name in _with_needs(only)]
    text = "\n".join(
        [f"# Synthetic data, seed {seed}.", stage.CONFIG, *(m.CONFIG for m in modules)]
    )
    scene = Scene(folder / "inputs", seed)
    path = scene.folder / "demo.toml"
    with run_folder.claim(folder):
        if path.exists() and path.read_text() == text:
            return path
        if (folder / RESULTS_NAME).exists() and not scene.folder.exists():
            raise InputError(f"{folder}: holds a run that is not the demo's; choose another --out")
        log.info("planting the synthetic scene in %s", scene.folder)
        path.unlink(missing_ok=True)
        scene.folder.mkdir(exist_ok=True)
        for module in modules:
            module.plant(scene)
        stage.write_model(stage.MODEL, scene.folder / "model.csv")
        if "ground_m_s" in vars(scene):
            scene.write_waveforms()
        for name, table in scene.truth.items():
            write_csv(table, scene.folder / "truth" / f"{name}.csv")
        # Last, so that it marks the scene as whole.
        write_text(path, text)
    return path


def read_truth(folder: Path) -> dict[str, pd.DataFrame]:
    """Return the tables of what was planted in a demo's run folder."""
    tables = {path.stem: pd.read_csv(path) for path in (folder / "inputs" / "truth").glob("*.csv")}
    for table in tables.values():
        if "time" in table:
            table["time"] = pd.to_datetime(table["time"], utc=True).dt.as_unit("ns")
    return tables


def compare(run: Run) -> dict[str, list[Score]]:
    """Return planted against recovered for each workflow of a demo run."""
    truth = read_truth(run.folder)
    return {name: _planter(name).compare(run, truth) for name in run.outcomes if name != "data"}


def _planter(workflow: str) -> ModuleType:
    return import_module(f"mpiapp.synthetic.{workflow}")


def _with_needs(only: list[str]) -> list[str]:
    if unknown := set(only) - set(pipeline.WORKFLOWS):
        raise InputError(
            f"--only {unknown.pop()}: the workflows are {', '.join(pipeline.WORKFLOWS)}"
        )
    wanted = set(only or pipeline.WORKFLOWS)
    for name in reversed(pipeline.WORKFLOWS):
        if name in wanted:
            wanted.update(getattr(_planter(name), "NEEDS", ()))
    return [name for name in pipeline.WORKFLOWS if name in wanted]
