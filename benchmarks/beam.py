"""The beam on the paper's grid against beampower, on one thread."""

import numpy as np

import mpiapp
from benchmarks.harness import ask_peer, best_time_s, hardware, verdict
from mpiapp.kernels import beam_cpu, threads
from mpiapp.synthetic import paper

PEER_NODES, PEER_SAMPLES = 7_500, 20_000


def peer_ns(moveouts, energy):
    """Return beampower's time per node and sample on every 100th node, once checked."""
    subset, part = moveouts[:: len(moveouts) // PEER_NODES], energy[:, :PEER_SAMPLES]
    answer = ask_peer("beampower", features=part, moveouts=subset)
    value, _, _ = mpiapp.Beamformer(subset).scan(part, paper.TILE)
    theirs = answer["beam"][: (value.size - 1) * paper.TILE].reshape(-1, paper.TILE).max(axis=1)
    np.testing.assert_allclose(value[:-1], theirs, rtol=1e-5)
    return 1e9 * answer["seconds"] / (len(subset) * (PEER_SAMPLES - subset.max(axis=1).mean()))


def main():
    threads.set_threads(1)
    print(f"Beam: 750,000 nodes, 10 stations, a day at 10 Hz; one thread of {hardware()}")
    moveouts, noise = paper.moveouts(), paper.band_noise(10, paper.DAY_SAMPLES)
    events = np.array([paper.events(station, 1, paper.RATE_HZ) for station in range(10)])
    for name, energy in (("noise", noise**2), ("a day with events", (noise + events) ** 2)):
        theirs_ns = peer_ns(moveouts, energy)
        found = []
        ours_s = best_time_s(
            lambda e=energy, f=found: f.append(mpiapp.Beamformer(moveouts).scan(e, paper.TILE)), 2
        )
        # The pruned answer on the whole grid, against the dense scan of its first tiles.
        dense = beam_cpu.Best(
            np.full(64, -np.inf, "f4"), np.arange(64) * paper.TILE, np.zeros(64, int)
        )
        tree = mpiapp.Beamformer(moveouts)._tree
        dense_s = best_time_s(
            lambda t=tree, e=energy, d=dense: beam_cpu.improve(
                t, e, paper.TILE, 0, 64 * paper.TILE, np.zeros(1, int), d, 0.0
            ),
            1,
        )
        np.testing.assert_array_equal(np.array(found[0])[:, :64], dense)
        theirs_s = 1e-9 * theirs_ns * len(moveouts) * energy.shape[1]
        print(
            f"{name}: ours {ours_s:.2f} s with building the tree; beampower {theirs_ns:.1f} ns a "
            "node and sample,"
        )
        print(
            f"  timed on {PEER_NODES:,} nodes x {PEER_SAMPLES:,} samples and scaled to "
            f"{theirs_s:,.0f} s"
        )
        verdict(f"  times beampower, {name}", theirs_s / ours_s, at_least=1000)
        verdict(
            "  the dense fallback alone",
            theirs_s * 64 * paper.TILE / energy.shape[1] / dense_s,
            at_least=40,
        )


if __name__ == "__main__":
    main()
