"""No release drops what an earlier one offered. Never edit the JSON files: add one a release."""

import json
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest

from mpiapp.base.old_names import MOVED
from tests.released import interface

RELEASES = {
    path.stem: json.loads(path.read_text()) for path in Path(__file__).parent.glob("*.json")
}


@pytest.fixture(params=RELEASES)
def released(request):
    return RELEASES[request.param]


def test_every_module_still_imports(released):
    assert all(import_module(name) for name in released["modules"])


def test_every_documented_name_takes_the_same_arguments(released):
    for name, before in released["names"].items():
        now = interface.arguments(name)
        for old, new in zip(before or [], (now or [])[: len(before or [])], strict=True):
            assert new[:2] == old[:2], name
            assert old[2] in (None, new[2]) or "<factory>" in old, name
        added = (now or [])[len(before or []) :]
        assert all(default is not None for *_, default in added), name


def test_every_config_key_stays_with_its_type(released):
    now = interface.config_keys()
    for key, kinds in released["config"].items():
        assert set(kinds) <= set(now[key]), key
        assert ("None" in kinds) == ("None" in now[key]), key


def test_every_flag_stays(released):
    now = interface.flags()
    for verb, flags in released["flags"].items():
        assert set(flags) <= set(now[verb]), verb


def test_an_old_path_gives_the_very_same_thing_in_a_fresh_process():
    program = f"""
from pkgutil import resolve_name
for old, new in {MOVED!r}.items():
    assert resolve_name("mpiapp." + old) is resolve_name("mpiapp." + new), old
from mpiapp.io import checkpoints
from mpiapp.job import Job
from mpiapp.parallel.ranks import Ranks
job = Job(Ranks(), None, seed=3, device="cpu")
job.outcomes = {{}}
assert job.map("s", [1], lambda n: {{"n": n}}, str) == [{{"n": 1}}] and job.table("t") is None
assert job.stages == {{"s": 1}} and job.data.waveforms is None
"""
    subprocess.run([sys.executable, "-c", program], check=True)
