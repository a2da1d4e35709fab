"""The GPU's beam against a plain float32 loop, to the last bit."""

import gc

import numpy as np
import pytest

from mpiapp import Beamformer
from mpiapp.kernels import beam_cpu
from mpiapp.kernels.beam import nearest_stations
from mpiapp.kernels.beam_cpu import Best
from mpiapp.kernels.gpu import beam
from mpiapp.kernels.moveout_tree import STRETCH, build_tree
from tests.kernels import reference

FEATURES = {
    "signed": lambda random, shape: random.normal(size=shape),
    "ties": lambda random, shape: random.integers(-1, 2, shape),
    "constant": lambda random, shape: np.full(shape, -0.0),
    "subnormal": lambda random, shape: 1e-41 * random.normal(size=shape),
    "any scale": lambda random, shape: 10 ** random.uniform(-30, 30, shape),
}


def assert_exact(moveouts, features, tile, used=None, floor=-np.inf):
    features = features.astype(np.float32)
    found = Beamformer(moveouts, "gpu", used).scan(features, tile, floor)
    expected = reference.beam_scan(moveouts, features, tile, np.float32, used, floor)
    for ours, theirs in zip(found, expected, strict=True):
        assert ours.dtype == theirs.dtype and ours.tobytes() == theirs.tobytes()


def network(side):
    """Moveouts from a cube of nodes to 8 stations, and smooth features."""
    random = np.random.default_rng(5)
    nodes = np.stack(np.meshgrid(*[np.linspace(0, 60, side)] * 3), -1).reshape(-1, 1, 3)
    distances = np.linalg.norm(nodes - random.uniform(0, 60, (8, 3)) * [1, 1, 0], axis=-1)
    noise = random.normal(size=(8, 700))
    features = np.array([np.convolve(row, np.hanning(15)) ** 2 for row in noise], np.float32)
    return np.round(distances - distances.min(axis=1, keepdims=True)).astype(int), features


@pytest.mark.parametrize("kind", FEATURES)
def test_random_cases(any_gpu, kind):
    random = np.random.default_rng(list(FEATURES).index(kind))
    for tile in (1, 5, 32, 33, 100, 2500, 10**12):
        nodes, traces, latest = (
            int(random.choice(n)) for n in ([1, 3, 400], [1, 3, 9], [0, 4, 70])
        )
        samples = random.choice([1, 31, 300, STRETCH, STRETCH + 33])
        moveouts = random.integers(0, latest + 1, (nodes, traces))
        assert_exact(moveouts, FEATURES[kind](random, (traces, samples + moveouts.max())), tile)


@pytest.mark.parametrize("floor", [-np.inf, -0.0, 3])
def test_own_traces_and_a_floor(any_gpu, floor):
    random = np.random.default_rng(3)
    moveouts, _ = network(6)
    features = random.integers(-3, 2, (8, 300))
    for used in (None, nearest_stations(moveouts, 4), random.random(moveouts.shape) < 0.3):
        assert_exact(moveouts, features, 5, used, floor)


def test_features_shorter_than_the_moveouts_give_no_tile(any_gpu):
    assert not Beamformer([[0, 9]], "gpu").scan(np.ones((2, 5)), 32)[0].size


def test_moveouts_too_long_for_shared_memory(any_gpu):
    random = np.random.default_rng(1)
    assert_exact(random.integers(0, 3000, (60, 5)), random.random((5, 3300)), 32)


def test_one_short_stack_on_a_large_grid(any_gpu):
    moveouts, features = network(20)
    assert_exact(moveouts, features[:, : moveouts.max() + 40], 40)


def test_shares_combine_to_the_whole(any_gpu):
    moveouts, features = network(10)
    features = np.minimum(features, 4).round()
    former = Beamformer(moveouts, "gpu")
    shares = [former.scan_share(features, 32, part, 3, lambda best: best) for part in range(3)]
    value, sample, node = np.array(shares).transpose(1, 2, 0)
    winner = np.lexsort((node, sample, -value))[:, :1]
    found = [np.take_along_axis(part, winner, 1)[:, 0] for part in (value, sample, node)]
    np.testing.assert_array_equal(found, reference.beam_scan(moveouts, features, 32, np.float32))


def test_an_earlier_best_stands_unless_it_is_beaten(any_gpu):
    tree = build_tree(np.array([[0, 1], [1, 0], [2, 2]]))
    results = []
    for back_end in (beam, beam_cpu):
        best = Best(
            np.array([0, 9, 2, 2, 1, 0], np.float32),
            np.array([0, 11, 20, 33, 40, 50]),
            np.full(6, 2),
        )
        back_end.improve(tree, np.ones((2, 62), np.float32), 10, 10, 50, np.array([0]), best)
        results.append([part.tolist() for part in best])
    expected = [[0, 9, 2, 2, 2, 0], [0, 11, 20, 30, 40, 50], [2, 2, 0, 0, 0, 2]]
    assert results == [expected, expected]


def test_most_nodes_are_never_visited(stand_in):
    moveouts, features = network(30)
    tiles = len(Beamformer(moveouts, "gpu").scan(np.tile(features, 24), 32)[0])
    # A warp votes once for each bound or beam that it sums.
    assert 0 < stand_in.warp_votes < 0.1 * tiles * len(np.unique(moveouts, axis=0))


def test_input_that_does_not_prune_costs_little_more_than_its_leaves(stand_in, monkeypatch):
    # One root, as large as those of a day on a real grid.
    monkeypatch.setattr(beam, "_SMALLEST_ROOT", 10**6)
    random = np.random.default_rng(4)
    assert_exact(random.integers(0, 50, (2000, 30)), random.random((30, 49 + 32)), 32)
    assert 2000 < stand_in.warp_votes < 1.2 * 2000


def test_nearest_stations_and_a_floor_spare_most_sums(stand_in):
    moveouts, features = network(20)
    votes = []
    for used, share in ((None, 0), (nearest_stations(moveouts, 4), 0.9)):
        floor = np.quantile(Beamformer(moveouts, used=used).scan(features, 32)[0], share)
        assert_exact(moveouts, features, 32, used, floor)
        votes.append(stand_in.warp_votes - sum(votes))
    assert votes[1] < 0.5 * votes[0]


def test_input_that_does_not_prune_fits_in_little_memory(stand_in):
    random = np.random.default_rng(2)
    stand_in.memory_bytes = 2 << 20
    assert_exact(random.integers(0, 30, (200, 6)), random.random((6, 3 * STRETCH)), 50)
    assert stand_in.launches["walk"] == 3


def test_the_tree_goes_to_the_device_once_and_leaves_with_its_owner(stand_in):
    moveouts, features = network(20)
    former, uploads = Beamformer(moveouts, "gpu"), []
    for _ in range(2):
        former.scan(features[:, :150], 150)
        uploads.append(stand_in.uploaded_bytes - sum(uploads))
    assert uploads[1] < 0.1 * uploads[0] and stand_in.used_bytes > 0
    del former
    gc.collect()
    assert stand_in.used_bytes == 0
