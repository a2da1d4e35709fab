"""`mpiapp.match` on a day against EQcorrscan's FFTW path, on one thread."""

import numpy as np

import mpiapp
from benchmarks.harness import cpu_time_s, hardware, verdict
from benchmarks.matched_filter import CHANNELS, exact_gflops, make_case, peak_gflops, peer_ns
from mpiapp.kernels import threads
from mpiapp.synthetic import paper

TEMPLATES, WIDTH = 256, 160
# For each template and stretch of 1,536 samples: 8 for each channel in the band's 280 bins, and 41
# for each of the transform's 1,024 points. Levelling, margins and exact scores are not counted.
SCREEN_FLOPS_A_SAMPLE = (8 * CHANNELS * 280 + 41 * 1024) / 1536


def main():
    threads.set_threads(1)
    print(f"match: {TEMPLATES} templates of 16 s x 15 channels, a day; one thread of {hardware()}")
    case = make_case(TEMPLATES, WIDTH, paper.DAY_SAMPLES)
    exact, screened = mpiapp.match(*case, exact=True), mpiapp.match(*case)
    wanted, found = (t * paper.DAY_SAMPLES + sample for t, sample, _ in (exact, screened))
    kept = np.isin(found, wanted)
    np.testing.assert_array_equal(found[kept], wanted)
    np.testing.assert_allclose(screened[2][kept], exact[2], atol=1e-4)
    print(f"all {wanted.size} exact peaks are found, and {np.sum(~kept)} just under the threshold")
    theirs_ns, block = peer_ns(*case)
    terms, peak = TEMPLATES * case[0].size, peak_gflops()
    ours_ns = 1e9 * cpu_time_s(lambda: mpiapp.match(*case), 5) / terms
    exact_ns = 1e9 * cpu_time_s(lambda: mpiapp.match(*case, exact=True), 1) / terms
    print(f"in ns a template, channel and sample; the core's peak is {peak:.0f} GFLOP/s")
    print(
        f"  EQcorrscan   {theirs_ns:7.3f}  {1e-9 * theirs_ns * terms:6.2f} s  blocks of {block:,}"
    )
    for name, ns, gflops in (
        ("exact=True", exact_ns, exact_gflops(WIDTH, exact_ns)),
        ("screened", ours_ns, SCREEN_FLOPS_A_SAMPLE / CHANNELS / ours_ns),
    ):
        print(
            f"  {name:<12} {ns:7.3f}  {1e-9 * ns * terms:6.2f} s  {theirs_ns / ns:.0f} times, "
            f"{gflops:.0f} GFLOP/s, {gflops / peak:.0%} of peak"
        )
    verdict("times EQcorrscan", theirs_ns / ours_ns, at_least=60)


if __name__ == "__main__":
    main()
