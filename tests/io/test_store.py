import h5py
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mpiapp import InputError, open_run
from mpiapp.base.times import from_ns, to_ns
from mpiapp.parallel.ranks import Ranks
from mpiapp.signal.clock import Clock
from mpiapp.store.checkpoints import Checkpoints, digest
from mpiapp.store.hdf5 import write_results
from mpiapp.store.outcome import Outcome
from mpiapp.store.results import lay_out


def store(folder, outcome):
    write_results(
        Ranks(), folder / "results.h5", lay_out({"lfe": outcome}, "seed = 3", {"mpiapp": "x"})
    )


def test_results_come_back_whole_with_a_unit_on_every_dataset(tmp_path):
    table = pd.DataFrame(
        {
            "time": from_ns([1, 2**62]),
            "name": ["ñ<b>", ""],
            "depth_km": [1.5, np.nan],
            "flag": [True, False],
        }
    )
    arrays = {"grid_m_s": np.eye(2, dtype="f4")}
    store(
        tmp_path,
        Outcome({"full": table, "empty": table[:0]}, {}, arrays, {}, [("step", 2)], ["a note"]),
    )
    run = open_run(tmp_path)
    pd.testing.assert_frame_equal(run.catalogs["full"], table)
    assert list(run.catalogs["empty"]) == list(table)
    np.testing.assert_array_equal(run.arrays["grid_m_s"], arrays["grid_m_s"], strict=True)
    assert (run.config, run.outcomes["lfe"].funnel, run.outcomes["lfe"].notes) == (
        {"seed": 3},
        [("step", 2)],
        ["a note"],
    )
    units = {}
    with h5py.File(tmp_path / "results.h5") as file:
        file.visititems(
            lambda name, node: (
                units.update({name: node.attrs["units"]})
                if isinstance(node, h5py.Dataset)
                else None
            )
        )
        assert file["lfe/catalogs/full/time"].dtype == np.int64
    assert (units["lfe/catalogs/full/depth_km"], units["lfe/arrays/grid_m_s"]) == ("km", "m/s")


def test_two_million_detections_over_three_years_come_back_whole(tmp_path):
    clock, random = Clock(100.0), np.random.default_rng(0)
    samples = 2**36 + np.sort(random.integers(0, 3 * 365 * 8_640_000, 2_000_000))
    names = np.array([f"F{number:04d}" for number in range(5000)], object)
    family = names[random.integers(0, names.size, samples.size)]
    table = pd.DataFrame({"time": from_ns(clock.time_ns(samples)), "family": family})
    store(tmp_path, Outcome({"lfe_detections": table}))
    back = open_run(tmp_path).catalogs["lfe_detections"]
    assert np.array_equal(to_ns(back["time"]), samples * 10_000_000)
    assert np.array_equal(back["family"].to_numpy(object), family)


def test_a_newer_or_damaged_results_file_is_refused(tmp_path):
    store(tmp_path, Outcome())
    with h5py.File(tmp_path / "results.h5", "r+") as file:
        file.attrs["format_version"] = 2
    with pytest.raises(InputError, match="needs a newer mpiapp"):
        open_run(tmp_path)
    (tmp_path / "results.h5").write_bytes(b"half a file")
    with pytest.raises(InputError, match="damaged"):
        open_run(tmp_path)


@given(st.integers(0, 10**6), st.integers(0, 7), st.booleans())
def test_a_damaged_checkpoint_is_never_taken_for_a_good_one(tmp_path, place, bit, cut):
    checkpoints, arrays = Checkpoints(tmp_path), {"a": np.arange(40.0), "b": np.array(["x"])}
    checkpoints.save("stage", "day", "key", arrays)
    assert checkpoints.load("stage", "day", "other key") is None
    path = tmp_path / "stage" / "day.npz"
    raw = bytearray(path.read_bytes())
    raw[place % len(raw)] ^= 1 << bit
    path.write_bytes(raw[: place % len(raw)] if cut else raw)
    loaded = checkpoints.load("stage", "day", "key")
    assert loaded is None or digest(loaded) == digest(arrays)


def test_keys_tell_different_inputs_apart():
    inputs = [
        1,
        "1",
        [1],
        [[1]],
        (1, 2),
        ([1], 2),
        np.ones(2),
        np.ones((1, 2)),
        np.ones(2, "f4"),
        {"a": 1},
        None,
    ]
    assert len({digest(part) for part in inputs}) == len(inputs)
