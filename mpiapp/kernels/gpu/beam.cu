// The beam by branch and bound. The tree, its tables and the order of the sums are the CPU's.
//
// A warp walks the tree for 32 consecutive samples, one a lane, so its loads are contiguous and it
// never diverges. It needs no stack and no queue, whether or not the input prunes.
//
// The best beams so far are 64-bit keys that only rise, by atomicMax: (value, earliest sample) for
// each tile, and (value, lowest node) for each sample. Maxima do not depend on the order of their
// terms, and a stale key only prunes less, so no schedule of the warps can change the result.

typedef unsigned long long Key;

constexpr int SMALL_BRANCH = 32, HEAD_START = 24;
constexpr unsigned SIGN = 0x80000000u, ALL_LANES = 0xFFFFFFFFu;

// An integer that sorts as the float does.
STEP unsigned rank_of(float value) {
    unsigned bits = __float_as_uint(value);
    return bits & SIGN ? ~bits : bits | SIGN;
}

STEP Key key_of(float value, unsigned index) { return Key(rank_of(value)) << 32 | ~index; }

STEP float value_of(Key key) {
    unsigned rank = unsigned(key >> 32);
    return __uint_as_float(rank & SIGN ? rank ^ SIGN : ~rank);
}

STEP unsigned index_of(Key key) { return ~unsigned(key); }

// One sample's bid for the best beam of its tile.
struct Bidder {
    Key *tile_key, *sample_key;
    unsigned sample;

    STEP Bidder(Key* tile_keys, Key* sample_keys, Int at, Int tile)
        : tile_key(tile_keys + at / tile), sample_key(sample_keys + at), sample(unsigned(at)) {}

    STEP bool can_win(float value, int node) const {
        Key bid = key_of(value, sample), best = *(volatile Key*)tile_key;
        return bid > best || (bid == best && key_of(value, node) > *(volatile Key*)sample_key);
    }

    STEP void take(float value, int node) const {
        atomicMax(sample_key, key_of(value, node));
        atomicMax(tile_key, key_of(value, sample));
    }
};

// The bound of the branch with these offsets; of a leaf, its beam. `rows` is at the sample's
// column, in tables whose traces are `squeeze` floats closer together than the offsets suppose.
STEP float sum_traces(const float* rows, const int* __restrict__ offsets, int traces, int squeeze) {
    float sum = 0;
#pragma unroll 4
    for (int trace = 0; trace < traces; ++trace) {
        sum = exact_add(sum, rows[offsets[trace] - trace * squeeze]);
    }
    return sum;
}

KERNEL seed_keys(const float* value, const Int* sample, const Int* node, Int tiles, Key* tile_keys,
                 Key* sample_keys) {
    Int tile = thread_along_x();
    if (tile >= tiles) return;
    tile_keys[tile] = key_of(value[tile], unsigned(sample[tile]));
    sample_keys[sample[tile]] = key_of(value[tile], unsigned(node[tile]));
}

KERNEL read_keys(const Key* tile_keys, const Key* sample_keys, Int tiles, float* value, Int* sample,
                 Int* node) {
    Int tile = thread_along_x();
    if (tile >= tiles) return;
    value[tile] = value_of(tile_keys[tile]);
    sample[tile] = index_of(tile_keys[tile]);
    node[tile] = index_of(sample_keys[sample[tile]]);
}

// Running maxima [stretch, trace, level, row_length] of features [trace, length]; a block for each
// stretch and trace. Only the first `columns` of a row are filled.
KERNEL fill_tables(const float* __restrict__ features, Int length, Int traces,
                   const int* __restrict__ widths, Int levels, Int row_length, Int columns,
                   Int stretch, float* tables) {
    const float* trace = features + blockIdx.x % traces * length;
    Int origin = blockIdx.x / traces * stretch;
    float* row = tables + blockIdx.x * levels * row_length;
    for (Int i = threadIdx.x; i < columns; i += THREADS) {
        row[i] = trace[smaller(origin + i, length - 1)];
    }
    for (Int level = 1; level < levels; ++level, row += row_length) {
        __syncthreads();
        Int shift = widths[level] - widths[level - 1];
        for (Int i = threadIdx.x; i < columns; i += THREADS) {
            float here = row[i], later = row[smaller(i + shift, columns - 1)];
            row[row_length + i] = rank_of(later) > rank_of(here) ? later : here;
        }
    }
}

// A good first best: each of `count` samples from `first` on follows the higher bound to a leaf.
KERNEL dive(const int* __restrict__ offsets, const int* __restrict__ terms,
            const int* __restrict__ after, const int* __restrict__ lowest,
            const float* __restrict__ tables, Int most_terms, Int traces, Int trace_stride,
            Int stretch, Int first, Int count, Int tile, Key* tile_keys, Key* sample_keys,
            const int* __restrict__ roots, Int root_count) {
    Int at = thread_along_x();
    if (at >= count) return;
    const float* rows = tables + at / stretch * traces * trace_stride + at % stretch;
    int branch = 0;
    unsigned highest = 0;
    for (Int i = 0; i < root_count; ++i) {
        int root = roots[i];
        unsigned rank = rank_of(sum_traces(rows, offsets + root * most_terms, terms[root], 0));
        if (rank > highest) branch = root, highest = rank;
    }
    int summed = terms[branch];
    while (after[branch] > branch + 1) {
        int left = branch + 1, right = after[left];
        float left_bound = sum_traces(rows, offsets + left * most_terms, summed, 0);
        float right_bound = sum_traces(rows, offsets + right * most_terms, summed, 0);
        branch = rank_of(right_bound) > rank_of(left_bound) ? right : left;
    }
    float beam = sum_traces(rows, offsets + branch * most_terms, summed, 0);
    Bidder bidder(tile_keys, sample_keys, first + at, tile);
    if (bidder.can_win(beam, lowest[branch])) bidder.take(beam, lowest[branch]);
}

// Block (x, y) searches every gridDim.y-th of `roots` for the x-th 32 samples. Its warps take the
// roots as they come free, because most roots are pruned at once and a few are not.
//
// Leaves read the features alone, and so share a tile [trace, shared_columns] of them in shared
// memory. With shared_columns 0 they read the tables: there is no room, or they skip traces.
KERNEL walk(const int* __restrict__ offsets, const int* __restrict__ terms,
            const int* __restrict__ after, const int* __restrict__ lowest,
            const float* __restrict__ tables, Int most_terms, Int traces, Int trace_stride,
            Int stretch, Int first, Int count, Int tile, Key* tile_keys, Key* sample_keys,
            const int* __restrict__ roots, Int root_count, Int shared_columns) {
    extern __shared__ float dynamic_shared[];
    __shared__ int roots_taken;

    Int start = Int(blockIdx.x) * WARP;
    const float* rows = tables + start / stretch * traces * trace_stride + start % stretch;
    int columns = int(shared_columns);
    for (int i = threadIdx.x; i < traces * columns; i += THREADS) {
        dynamic_shared[i] = rows[i / columns * trace_stride + i % columns];
    }
    if (threadIdx.x == 0) roots_taken = 0;
    __syncthreads();

    // Lanes past the end repeat the last sample, which is harmless and keeps the warp whole.
    int lane = threadIdx.x % WARP, column = int(smaller(lane, count - 1 - start));
    Bidder bidder(tile_keys, sample_keys, first + start + column, tile);
    while (true) {
        int turn = __shfl_sync(ALL_LANES, lane == 0 ? atomicAdd(&roots_taken, 1) : 0, 0);
        Int place = Int(turn) * gridDim.y + blockIdx.y;
        if (place >= root_count) return;
        int root = roots[place], stop = after[root], summed = terms[root], sums = 0;
        for (int branch = root; branch < stop;) {
            int next = after[branch], node = lowest[branch];
            bool is_leaf = next == branch + 1;
            // Half of all branches are leaves. While the walk has summed more than that, bounds do
            // not pay, and small branches go without.
            bool is_behind = sums > (branch - root) / 2 + HEAD_START;
            if (is_behind && !is_leaf && next - branch < SMALL_BRANCH) {
                ++branch;
                continue;
            }
            ++sums;
            const int* lags = offsets + branch * most_terms;
            float sum = is_leaf && columns ? sum_traces(dynamic_shared + column, lags, summed,
                                                        int(trace_stride) - columns)
                                           : sum_traces(rows + column, lags, summed, 0);
            bool can_win = bidder.can_win(sum, node);
            if (is_leaf && can_win) bidder.take(sum, node);
            branch = __any_sync(ALL_LANES, can_win) ? branch + 1 : next;
        }
    }
}
