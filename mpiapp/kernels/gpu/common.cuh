// What the modules share. runtime.py defines THREADS and puts this file before each of them.

// CuPy passes a Python int as 64 bits, and a Python float as a double.
typedef long long Int;

constexpr int WARP = 32;

#define KERNEL extern "C" __global__ void __launch_bounds__(THREADS)
#define STEP __device__ __forceinline__

STEP Int thread_along_x() { return Int(blockIdx.x) * THREADS + threadIdx.x; }

STEP Int smaller(Int a, Int b) { return a < b ? a : b; }

// CuPy always compiles with -ftz=true, which reads floats under 1e-38 as zero. The CPU does not,
// so the instructions that meet the caller's numbers are spelled out.
STEP float exact_add(float a, float b) {
#ifdef __CUDA_ARCH__
    float sum;
    asm("add.rn.f32 %0, %1, %2;" : "=f"(sum) : "f"(a), "f"(b));
    return sum;
#else
    return a + b;
#endif
}

STEP double exact_double(float narrow) {
#ifdef __CUDA_ARCH__
    double wide;
    asm("cvt.f64.f32 %0, %1;" : "=d"(wide) : "f"(narrow));
    return wide;
#else
    return narrow;
#endif
}

// The sum of one value from each thread, for all of them.
STEP double block_sum(double value) {
    __shared__ double parts[THREADS];
    __syncthreads();
    parts[threadIdx.x] = value;
    __syncthreads();
    if (threadIdx.x < WARP) {
        for (int i = threadIdx.x + WARP; i < THREADS; i += WARP) parts[threadIdx.x] += parts[i];
    }
    __syncthreads();
    double sum = 0;
    for (int i = 0; i < WARP; ++i) sum += parts[i];
    return sum;
}

STEP double sample_at(const float* __restrict__ trace, Int at, Int samples) {
    return at < samples ? exact_double(trace[at]) : 0;
}

STEP double squared(double value) { return value * value; }

STEP float direct_correlation(const float* __restrict__ trace, Int at, Int samples,
                              const float* __restrict__ unit_window, Int width) {
    double product = 0, energy = 0;
    for (Int i = 0; i < width; ++i) {
        double sample = sample_at(trace, at + i, samples);
        product += sample * unit_window[i];
        energy += sample * sample;
    }
    return energy > 0 ? float(product / sqrt(energy)) : 0;
}
