"""The matched filter against EQcorrscan's FFTW path, on one thread."""

import numpy as np

import mpiapp
from benchmarks.harness import ask_peer, cpu_time_s, hardware, verdict
from mpiapp.kernels import threads
from mpiapp.kernels.bank import Bank, live_windows
from mpiapp.kernels.compile import kernel
from mpiapp.kernels.matched_filter import find_peaks
from mpiapp.kernels.simd import LANES, largest, splat
from mpiapp.synthetic import paper
from tests.kernels import reference

CHANNELS = 15
# Per point of a transform of 1,024: product 6, first pass 4, four passes of 8.5, scale and add 4.
FLOPS_PER_POINT = 48


@kernel
def multiply_add(repeats, factor):
    k = splat(factor)
    a, b, c, d, e, f = splat(1), splat(2), splat(3), splat(4), splat(5), splat(6)
    g, h, i, j, m, n = splat(7), splat(8), splat(9), splat(10), splat(11), splat(12)
    for _ in range(repeats):
        a, b, c, d, e, f = a * k + k, b * k + k, c * k + k, d * k + k, e * k + k, f * k + k
        g, h, i, j, m, n = g * k + k, h * k + k, i * k + k, j * k + k, m * k + k, n * k + k
    return largest(a + b + c + d + e + f + g + h + i + j + m + n)


def peak_gflops():
    """Return the rate of one core's fused multiply-adds."""
    return 24 * LANES * 5e7 / cpu_time_s(lambda: multiply_add(50_000_000, 0.5)) / 1e9


def exact_gflops(width, ns):
    """Return the exact scan's rate, given its time for a template, channel and sample."""
    return FLOPS_PER_POINT * 1024 / (2 * (1025 - width)) / ns


def make_case(count, width, samples):
    """Return data, templates cut from it, and moveouts. EQcorrscan removes means: so do these."""
    rng, data = np.random.default_rng(0), paper.band_noise(CHANNELS, samples)
    moveouts = rng.integers(0, 150, (count, CHANNELS))
    starts = rng.integers(0, samples - 400, (count, 1)) + moveouts
    templates = data[np.arange(CHANNELS)[:, None], starts[..., None] + np.arange(width)]
    return data, templates - templates.mean(axis=-1, keepdims=True), moveouts


def peer_ns(data, templates, moveouts):
    """Return EQcorrscan's time per template, channel and sample, after checking its answer."""
    answer = ask_peer("eqcorrscan", data=data, templates=templates, moveouts=moveouts)
    ours = mpiapp.correlate(data, templates[:2], moveouts[:2])[:, :-400]
    # It also removes each data window's mean, which band-passed data nearly lack.
    np.testing.assert_allclose(
        ours / CHANNELS, answer["sums"][:, : ours.shape[1]] / CHANNELS, atol=1e-3
    )
    return 1e9 * answer["seconds"] / (len(templates) * data.size), int(answer["block"])


def compare(count, width, hours, peak):
    case = data, templates, moveouts = make_case(count, width, hours * 3600 * paper.RATE_HZ)
    some = data[:, :100_000], templates[:2], moveouts[:2]
    error = np.abs(mpiapp.correlate(*some) - reference.correlate(*some)).max()
    theirs_ns, block = peer_ns(*case)
    bank = Bank.of(templates, np.tile(np.arange(CHANNELS), (count, 1)), moveouts)
    live = live_windows(np.ones(data.shape, bool), width)
    sums_ns = 1e9 * cpu_time_s(lambda: mpiapp.correlate(*case)) / (count * data.size)
    peaks_ns = 1e9 * cpu_time_s(lambda: find_peaks(data, live, bank, 4.5)) / (count * data.size)
    gflops = exact_gflops(width, peaks_ns)
    print(
        f"{count:,} templates of {width // paper.RATE_HZ} s, {hours} h of data: EQcorrscan "
        f"{theirs_ns:.2f} ns (blocks of {block:,}),"
    )
    print(
        f"  correlate {sums_ns:.3f} ns, peaks on the fly {peaks_ns:.3f} ns = {gflops:.0f} "
        f"GFLOP/s, {gflops / peak:.0%} of peak"
    )
    verdict("  error of the sum against float64", error, at_most=1e-4)
    verdict("  times EQcorrscan, every sum written out", theirs_ns / sums_ns, at_least=10)
    verdict("  times EQcorrscan, peaks on the fly", theirs_ns / peaks_ns, at_least=10)


def main():
    threads.set_threads(1)
    peak = peak_gflops()
    print(
        f"Matched filter: {CHANNELS} channels, in ns a template, channel and sample; one thread "
        f"of {hardware()}"
    )
    print(f"peak of fused multiply-adds: {peak:.0f} GFLOP/s")
    print(
        f"FFTW's inverse transform alone, for 16 s templates: "
        f"{ask_peer('pyfftw', width=160)['ns']:.3f} ns"
    )
    for count, hours in ((64, 24), (1120, 6)):
        for width in (80, 160):
            compare(count, width, hours, peak)


if __name__ == "__main__":
    main()
