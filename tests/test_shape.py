"""Every workflow has the shape that docs/architecture.md describes."""

import re
import shutil
from importlib import import_module
from pathlib import Path
from pkgutil import resolve_name

import pytest

from mpiapp.config import WORKFLOWS
from tests.launch import cli

ROOT = Path(__file__).parents[1]
SHAPE = {
    "{}": ("WORKFLOW",),
    "{}.settings": (),
    "{}.inputs": (),
    "{}.stage": ("run", "check"),
    "{}.catalog": (),
    "{}.figures": ("draw",),
    "synthetic.{}": ("CONFIG", "plant", "compare"),
}


@pytest.mark.parametrize("workflow", WORKFLOWS)
def test_a_workflow_has_all_its_parts(workflow):
    for module, names in SHAPE.items():
        assert set(names) <= set(vars(import_module(f"mpiapp.{module.format(workflow)}")))
    assert (ROOT / "docs" / f"{workflow}.md").is_file()
    assert list((ROOT / "tests" / "field" / workflow).glob("*.toml"))


TOY = {
    "__init__": """
from mpiapp.workflow.description import Workflow
WORKFLOW = Workflow("Toy events", ["Toy paper"], {"toys": ("toy", "toys")}, reads=["activity"])
""",
    "settings": """
from mpiapp.base.settings import Section
class ToySettings(Section):
    copies: int = 2
""",
    "stage": """
import pandas as pd
from mpiapp.store.outcome import Outcome
def run(job, settings):
    return Outcome({"toys": pd.concat([job.earlier.table("activity_families")] * settings.copies)})
""",
    "figures": "def draw(run): return ()",
}


def test_a_workflow_is_added_by_its_folder_an_import_and_its_field(tmp_path):
    package = shutil.copytree(ROOT / "mpiapp", tmp_path / "mpiapp")
    (package / "toy").mkdir()
    for name, text in TOY.items():
        (package / "toy" / f"{name}.py").write_text(text)
    # The field comes first, yet the toy has to run after what it reads.
    text = (package / "config.py").read_text()
    text = text.replace(
        "class Config(", "from mpiapp.toy.settings import ToySettings\nclass Config("
    )
    text = text.replace("    lfe: Lfe", "    toy: ToySettings | None = None\n    lfe: Lfe")
    (package / "config.py").write_text(text)
    (tmp_path / "mpiapp.toml").write_text('[toy]\n[activity]\nfamilies = "families.csv"')

    def run(families, *flags):
        rows = [f"F{n},18.{n},-99.{n},40" for n in range(families)]
        (tmp_path / "families.csv").write_text("\n".join(["family,lat,lon,depth", *rows]))
        done = cli("run", *flags, cwd=tmp_path, report=not flags)
        assert done.returncode == 0, done.stderr
        return done.stderr

    run(3)
    page = (tmp_path / "runs" / "mpiapp" / "report.html").read_text()
    assert all(words in page for words in ("Toy events", "Toy paper", "<b>6</b>toys"))
    assert "toy: these results are from before the catalogs of [activity]" in run(
        4, "--only=activity"
    )


def exists(name):
    try:
        return resolve_name(name) is not None
    except (ImportError, AttributeError):
        return False


@pytest.mark.parametrize("workflow", WORKFLOWS)
def test_a_page_maps_its_paper_to_functions_that_exist(workflow):
    page = (ROOT / "docs" / f"{workflow}.md").read_text()
    (table,) = re.findall(r"^\|[^|\n]*\|.*(?:Function|In `mpiapp/).*\n((?:\|.*\n)+)", page, re.M)
    names = re.findall(r"`([\w.]+)`", table)
    assert names
    module = ""
    for name in (name for name in names if not name.startswith(f"{workflow}_")):
        # A bare name is in the module of the name before it.
        homes = ["", "mpiapp.", f"mpiapp.{workflow}.", f"{module}."]
        found = [home + name for home in homes if exists((home + name).lstrip("."))]
        assert found, name
        module = found[-1].rpartition(".")[0]
