// What both modules share. runtime.py defines THREADS and puts this file before each of them.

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
