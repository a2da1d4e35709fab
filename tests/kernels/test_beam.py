import doctest
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mpiapp
from mpiapp.kernels import beam, beam_cpu
from mpiapp.kernels.beam_cpu import Best
from mpiapp.kernels.moveout_tree import build_tree, deal_branches
from tests.kernels import reference

KINDS = ("noise", "constant", "spiky", "gappy", "few values", "negative", "offset", "tiny")


def make_case(seed, kind, nodes, traces, latest, length):
    rng = np.random.default_rng(seed)
    # Moveouts on a surface, as real ones are, so that there is something to prune.
    places, sites = rng.random((nodes, 1, 2)), rng.random((traces, 2))
    moveouts = np.round(latest * np.linalg.norm(places - sites, axis=2)).astype(int)
    features = rng.standard_normal((traces, length)) ** 2
    if kind == "constant":
        features[:] = 0.1
    elif kind == "spiky":
        features[rng.random(features.shape) < 0.01] *= 1e14
    elif kind == "gappy":
        features *= np.repeat(rng.random((traces, length // 50 + 1)) < 0.4, 50, axis=1)[:, :length]
    elif kind == "few values":
        features = rng.integers(0, 2, features.shape)
    elif kind == "negative":
        features -= 5
    elif kind == "offset":
        features += 3e6
    elif kind == "tiny":
        features *= 1e-42
    return moveouts, features.astype(np.float32)


cases = st.builds(
    make_case,
    st.integers(0, 2**32),
    st.sampled_from(KINDS),
    st.sampled_from([1, 2, 30, 700]),
    st.integers(1, 7),
    st.sampled_from([0, 3, 40, 300]),
    st.sampled_from([1, 47, 500, 4500]),
)
tiles = st.sampled_from([1, 5, 8, 32, 100, 3000])


def assert_same(found, expected):
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_array_equal(ours, theirs)


@given(cases, tiles)
def test_scan_equals_the_dense_loop_to_the_bit(case, tile):
    moveouts, features = case
    assert_same(
        mpiapp.Beamformer(moveouts).scan(features, tile),
        reference.beam_scan(moveouts, features, tile, np.float32),
    )


def make_mask(kind, moveouts):
    if kind == "nearest":
        return beam.nearest_stations(moveouts, 3)
    return np.random.default_rng(0).random(moveouts.shape) < 0.6 if kind == "ragged" else None


def floor_at(share, values):
    """A value that some tile reaches exactly."""
    return float(np.sort(values)[int(share * (values.size - 1))]) if values.size else 0.0


masks = st.sampled_from(["all", "nearest", "ragged"])


@given(cases, tiles, masks, st.sampled_from([0, 0.5, 0.99]), st.sampled_from([0, 1e-12]))
def test_own_traces_and_a_floor_equal_the_dense_loop(case, tile, mask, share, above):
    moveouts, features = case
    used = make_mask(mask, moveouts)
    former = mpiapp.Beamformer(
        moveouts if used is None else np.where(used, moveouts, -7), used=used
    )
    whole = reference.beam_scan(moveouts, features, tile, np.float32, used)
    assert_same(former.scan(features, tile), whole)
    floor = floor_at(share, whole[0]) + above
    assert_same(
        former.scan(features, tile, floor),
        reference.beam_scan(moveouts, features, tile, np.float32, used, floor),
    )


def test_nearest_stations_break_ties_and_skip_the_absent():
    times_s = [[3, 1, 2, 9], [5, 5, 1, 5], [np.inf, 4, np.inf, np.inf]]
    assert beam.nearest_stations(times_s, 2).tolist() == [[0, 1, 1, 0], [1, 0, 1, 0], [0, 1, 0, 0]]
    assert beam.nearest_stations(times_s, 9)[:2].all()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("traces", "mask"), [(5, "all"), (17, "ragged"), (50, "all"), (200, "all")]
)
def test_pruned_dense_and_mixed_scans_agree(kind, traces, mask):
    moveouts, features = make_case(1, kind, 900, traces, 60, 13_000 // traces + 100)
    used = make_mask(mask, moveouts)
    tree, expected = (
        build_tree(moveouts, used),
        reference.beam_scan(moveouts, features, 20, np.float32, used),
    )
    count, size = features.shape[1] - tree.latest, expected[0].size
    # From the last float under the answer, the bytes have no room to err.
    for start in (np.full(size, -np.inf, np.float32), np.nextafter(expected[0], -np.inf)):
        for dense_after in (0.0, 0.02, np.inf):
            best = Best(start.copy(), np.arange(size) * 20, np.zeros(size, int))
            beam_cpu.improve(tree, features, 20, 0, count, tree.roots, best, dense_after)
            assert_same(best, expected)


def test_values_match_float64():
    moveouts, features = make_case(2, "noise", 500, 7, 40, 3000)
    found, exact = (
        mpiapp.Beamformer(moveouts).scan(features, 32),
        reference.beam_scan(moveouts, features, 32),
    )
    np.testing.assert_allclose(found[0], exact[0], rtol=1e-6)
    assert_same(found[1:], exact[1:])


@given(cases, tiles, st.sampled_from([2, 3, 11]), masks, st.booleans())
def test_shares_of_the_grid_combine_to_the_whole(case, tile, parts, mask, floored):
    moveouts, features = case
    former = mpiapp.Beamformer(moveouts, used=make_mask(mask, moveouts))
    floor = floor_at(0.7, former.scan(features, tile)[0]) if floored else -np.inf
    barrier, posted = threading.Barrier(parts, timeout=120), {}

    def scan(part):
        def combine(best):
            posted[part] = best
            barrier.wait()
            value, sample, node = map(np.array, zip(*posted.values(), strict=True))
            winner = np.lexsort((node, sample, -value), axis=0)[0], np.arange(value.shape[1])
            barrier.wait()
            return Best(value[winner], sample[winner], node[winner])

        return former.scan_share(features, tile, part, parts, combine, floor)

    with ThreadPoolExecutor(parts) as pool:
        for found in pool.map(scan, range(parts)):
            assert_same(found, former.scan(features, tile, floor))


def test_equal_moveouts_merge_and_shares_cover_each_node_once():
    moveouts, _ = make_case(3, "noise", 5000, 3, 12, 1)
    tree = build_tree(moveouts)
    assert (tree.after.size + 1) // 2 == len(np.unique(moveouts, axis=0)) < 5000
    shares = [deal_branches(tree, part, 3) for part in range(3)]
    nodes = [
        tree.members[tree.first[b] : tree.first[tree.after[b]]] for share in shares for b in share
    ]
    assert all(share.size for share in shares)
    assert sorted(np.concatenate(nodes)) == list(range(5000))


def test_nodes_above_a_level():
    moveouts, features = make_case(4, "few values", 400, 7, 30, 50)
    count = 50 - moveouts.max()
    peaks = np.array(
        [
            sum(row[m : m + count] for row, m in zip(features, node, strict=True)).max()
            for node in moveouts
        ]
    )
    assert 0 < (peaks >= 6).sum() < 400
    np.testing.assert_array_equal(
        mpiapp.Beamformer(moveouts).nodes_above(features, 6), np.flatnonzero(peaks >= 6)
    )


@pytest.mark.parametrize(
    ("moveouts", "features", "tile", "cause"),
    [
        ([[0, -1]], np.ones((2, 9)), 3, "negative"),
        ([[0, 0.5]], np.ones((2, 9)), 3, "whole samples"),
        ([[0, 1]], np.ones((3, 9)), 3, "3 traces"),
        ([[0, 1]], np.full((2, 9), np.nan), 3, "NaN"),
        ([[0, 1]], np.full((2, 9), 1e300), 3, "too large"),
        ([[0, 1]], np.ones((2, 9)), 0, "tile"),
    ],
)
def test_bad_arguments_are_named(moveouts, features, tile, cause):
    with pytest.raises(ValueError, match=cause):
        mpiapp.Beamformer(moveouts).scan(features, tile)


def test_a_bad_mask_or_floor_is_named():
    with pytest.raises(ValueError, match="used must be bool"):
        mpiapp.Beamformer([[0, 1]], used=[[0, 1]])
    for floor in (np.nan, [1, 2]):
        with pytest.raises(ValueError, match="floor"):
            mpiapp.Beamformer([[0, 1]]).scan(np.ones((2, 9)), 3, floor)


def test_the_docstring_example():
    assert tuple(doctest.testmod(beam)) == (0, 2)
