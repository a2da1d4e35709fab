import h5py
import numpy as np
import pytest

from mpiapp.parallel.ranks import Ranks
from mpiapp.store import hdf5
from tests.launch import run_program
from tests.parallel.programs.write_samples import samples


def assert_holds_samples(path):
    with h5py.File(path) as file:
        assert file.attrs["format_version"] == 1
        for name, (values, unit) in samples().items():
            assert file[name].attrs["units"] == unit
            np.testing.assert_array_equal(file[name][...], values, strict=True)


@pytest.mark.parametrize("ranks", [1, 3])
def test_every_shape_and_type_comes_back(tmp_path, ranks):
    result = run_program("write_samples", tmp_path / "out.h5", ranks=ranks)
    assert result.returncode == 0, result.stderr
    assert_holds_samples(tmp_path / "out.h5")
    assert [path.name for path in tmp_path.iterdir()] == ["out.h5"]


def test_a_failed_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "out.h5"
    hdf5.write_results(Ranks(), path, samples())
    with pytest.raises(TypeError):
        hdf5.write_results(Ranks(), path, {"a": (np.ones(3), "1"), "b": (np.array([{}]), "1")})
    assert_holds_samples(path)
    assert list(tmp_path.iterdir()) == [path]
