"""Runs that a released version stored. Never rewrite them: every later version must open them."""

import lzma
import shutil
from pathlib import Path

import pytest

import mpiapp
from mpiapp.export.formats import FORMATS
from mpiapp.parallel.ranks import Ranks
from mpiapp.report.build import build_report
from mpiapp.store.catalogs import write_csv

STORED = Path(__file__).parent / "stored"


@pytest.mark.parametrize("name", ["format-1"])
def test_a_stored_run_opens_whole_and_can_be_reported_and_exported(name, tmp_path):
    with (
        lzma.open(STORED / name / "results.h5.xz") as packed,
        (tmp_path / "results.h5").open("wb") as file,
    ):
        shutil.copyfileobj(packed, file)
    run = mpiapp.open_run(tmp_path)
    expected = {path.stem: path.read_text() for path in (STORED / name / "catalogs").iterdir()}
    assert set(run.catalogs) == set(expected)
    for catalog, table in run.catalogs.items():
        write_csv(table, tmp_path / "again.csv")
        assert (tmp_path / "again.csv").read_text() == expected[catalog]
    assert [len(stream) for stream in run.stacks.values()] == [15, 15]
    assert mpiapp.Config.model_validate(run.config).lfe.beam.max_templates == 12
    build_report(Ranks(), tmp_path)
    assert "<b>28</b>LFEs" in (tmp_path / "report.html").read_text()
    assert all(FORMATS[kind](run, tmp_path / kind) for kind in ("quakeml", "mseed", "geojson"))
    assert all(FORMATS[kind](run, tmp_path / kind) for kind in ("library", "tribe"))
