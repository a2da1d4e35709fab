// Enough of CUDA to run the kernels' unchanged source on one CPU thread.
//
// Each thread of a block is a fiber that runs until it meets a barrier or a warp intrinsic. Blocks,
// warps and lanes take their turns in an order drawn from a seed, so that code which relies on an
// order gives a wrong answer. A barrier that some thread never reaches fails the launch.

#undef _FORTIFY_SOURCE  // Its longjmp refuses to change stacks.
#include <setjmp.h>
#include <ucontext.h>

#include <algorithm>
#include <bit>
#include <cmath>
#include <concepts>
#include <cstring>
#include <functional>
#include <memory>
#include <numeric>
#include <random>
#include <utility>
#include <vector>

#define __global__
#define __device__
#define __forceinline__ inline
#define __launch_bounds__(threads)
// One copy for all fibers, like `static`, but it may follow `extern`.
#define __shared__ thread_local

struct alignas(8) float2 {
    float x, y;
};
struct dim3 {
    unsigned x, y;
};

static dim3 threadIdx, blockIdx, gridDim;
thread_local float dynamic_shared[48 * 1024 / sizeof(float)];

namespace emulator {

constexpr int LANES = 32, STACK_BYTES = 64 * 1024;
enum State { READY, AT_BARRIER, AT_WARP, FINISHED };
enum Status { FINE, DEADLOCK, SHARED_OVERRUN };

struct Fiber {
    jmp_buf place;
    State state;
    std::unique_ptr<char[]> stack;
};

static Fiber fibers[THREADS];
static jmp_buf scheduler;
static std::function<void()> kernel;
static int offered[THREADS], exchanged[THREADS];
static long long votes;

[[gnu::noinline]] static void wait(State state) {
    Fiber& fiber = fibers[threadIdx.x];
    fiber.state = state;
    if (!_setjmp(fiber.place)) _longjmp(scheduler, 1);
}

static void fiber_main() {
    while (true) {
        wait(FINISHED);
        kernel();
    }
}

[[gnu::noinline]] static void resume(unsigned thread) {
    threadIdx.x = thread;
    if (!_setjmp(scheduler)) _longjmp(fibers[thread].place, 1);
}

// A context gives each fiber its stack; jumps, which make no system call, switch between them.
[[gnu::noinline]] static void start_fiber(unsigned thread) {
    ucontext_t context;
    getcontext(&context);
    fibers[thread].stack.reset(new char[STACK_BYTES]);
    context.uc_stack.ss_sp = fibers[thread].stack.get();
    context.uc_stack.ss_size = STACK_BYTES;
    context.uc_link = nullptr;
    makecontext(&context, fiber_main, 0);
    threadIdx.x = thread;
    if (!_setjmp(scheduler)) setcontext(&context);
}

static int count(State state, int first, int size) {
    auto matches = [=](const Fiber& fiber) { return fiber.state == state; };
    return std::count_if(fibers + first, fibers + first + size, matches);
}

static bool run_block(std::minstd_rand& random) {
    for (Fiber& fiber : fibers) fiber.state = READY;
    std::vector<int> running;
    while (true) {
        for (int first = 0; first < THREADS; first += LANES) running.push_back(first);
        while (!running.empty()) {
            auto warp = running.begin() + random() % running.size();
            int first = *warp, flip = random() % LANES;
            for (int lane = 0; lane < LANES; ++lane) resume(first + (lane ^ flip));
            int waiting = count(AT_WARP, first, LANES);
            if (waiting == LANES) {
                std::copy_n(offered + first, LANES, exchanged + first);
            } else if (waiting) {
                return false;
            } else {
                running.erase(warp);
            }
        }
        if (count(FINISHED, 0, THREADS) == THREADS) return true;
        if (count(AT_BARRIER, 0, THREADS) != THREADS) return false;
    }
}

// The values that all the lanes of this warp offer.
static const int* exchange(int value) {
    offered[threadIdx.x] = value;
    wait(AT_WARP);
    return exchanged + threadIdx.x / LANES * LANES;
}

template <class... Types, size_t... Places>
void call(void (*function)(Types...), void** arguments, std::index_sequence<Places...>) {
    function(*static_cast<Types*>(arguments[Places])...);
}

template <class... Types>
Status launch(void (*function)(Types...), void** arguments, dim3 grid, int shared_bytes, int seed) {
    kernel = [=] { call(function, arguments, std::index_sequence_for<Types...>()); };
    gridDim = grid;
    std::minstd_rand random(seed);
    std::vector<size_t> blocks(size_t(grid.x) * grid.y);
    std::iota(blocks.begin(), blocks.end(), 0);
    std::shuffle(blocks.begin(), blocks.end(), random);
    auto* shared = reinterpret_cast<unsigned char*>(dynamic_shared);
    std::memset(shared, 0x7F, sizeof dynamic_shared);
    for (unsigned thread = 0; thread < THREADS; ++thread) {
        if (!fibers[thread].stack) start_fiber(thread);
    }
    for (size_t block : blocks) {
        blockIdx = {unsigned(block % grid.x), unsigned(block / grid.x)};
        std::memset(shared, 0x7F, shared_bytes);
        if (!run_block(random)) {
            for (Fiber& fiber : fibers) fiber.stack.reset();
            return DEADLOCK;
        }
    }
    auto is_untouched = [](unsigned char byte) { return byte == 0x7F; };
    bool inside = std::all_of(shared + shared_bytes, shared + sizeof dynamic_shared, is_untouched);
    return inside ? FINE : SHARED_OVERRUN;
}

}  // namespace emulator

// What the stand-in for CuPy appends to a module for each of its kernels.
#define EXPORT_KERNEL(name)                                                                        \
    extern "C" int launch_##name(void** arguments, unsigned x, unsigned y, int shared, int seed) { \
        return emulator::launch(name, arguments, {x, y}, shared, seed);                            \
    }

extern "C" long long warp_votes() { return emulator::votes; }

inline void __syncthreads() { emulator::wait(emulator::AT_BARRIER); }

inline int __shfl_sync(unsigned, int value, int lane) { return emulator::exchange(value)[lane]; }

inline int __any_sync(unsigned, int vote) {
    emulator::votes += threadIdx.x % emulator::LANES == 0;
    const int* all = emulator::exchange(vote);
    return std::reduce(all, all + emulator::LANES, 0, std::bit_or()) != 0;
}

// Only for integers: float atomics would make results depend on the schedule.
template <std::integral T>
T atomicAdd(T* place, T value) {
    return std::exchange(*place, *place + value);
}

template <std::integral T>
T atomicMax(T* place, T value) {
    return std::exchange(*place, std::max(*place, value));
}

inline unsigned __float_as_uint(float value) { return std::bit_cast<unsigned>(value); }
inline float __uint_as_float(unsigned bits) { return std::bit_cast<float>(bits); }
inline float2 make_float2(float x, float y) { return {x, y}; }
