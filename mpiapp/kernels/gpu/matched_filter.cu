// The matched filter's steps before, between and after the cuFFT transforms (overlap-save).
//
// A channel is cut into stretches of `hop` window starts. Two in a row are the real and imaginary
// parts of one transform of `length` points, which a real template keeps apart. A term is one used
// slot of one template. Every float sum has a fixed order, so results repeat to the bit.

// A float32 FFT errs by about 1e-7 of the root of all its energy. A window with less than this
// share of that energy could be wrong by over 3e-5, and is correlated directly in float64.
constexpr double WEAKEST_SHARE = 1e-5;

// In place of a window's scale, which is never negative.
constexpr float DEAD = -1, WEAK = -2;

// A block lays out one pair of stretches with unit energy, whatever the scale of the data, and
// gives each of its windows the scale that turns the transform's output into a correlation.
KERNEL prepare_channel(const float* __restrict__ trace, const bool* __restrict__ live, Int samples,
                       Int width, Int length, float2* points, float* scales) {
    Int hop = length - width + 1, origin = 2 * hop * blockIdx.x;
    double part = 0;
    for (Int i = threadIdx.x; i < length; i += THREADS) {
        part += squared(sample_at(trace, origin + i, samples));
        part += squared(sample_at(trace, origin + hop + i, samples));
    }
    double total = block_sum(part), gain = total > 0 ? 1 / sqrt(total) : 0;
    for (Int i = threadIdx.x; i < length; i += THREADS) {
        points[blockIdx.x * length + i] =
            make_float2(float(gain * sample_at(trace, origin + i, samples)),
                        float(gain * sample_at(trace, origin + hop + i, samples)));
    }

    // A sliding float64 sum errs by about 1e-16 of the total, so only a weak window loses digits.
    Int run = (2 * hop + THREADS - 1) / THREADS, first = origin + run * threadIdx.x;
    Int stop = smaller(first + run, smaller(origin + 2 * hop, samples));
    if (first >= stop) return;
    double energy = 0;
    for (Int i = 0; i < width - 1; ++i) energy += squared(sample_at(trace, first + i, samples));
    for (Int at = first; at < stop; ++at) {
        energy += squared(sample_at(trace, at + width - 1, samples));
        scales[at] = !live[at]                        ? DEAD
                     : total == 0                     ? 0
                     : energy < WEAKEST_SHARE * total ? WEAK
                                                      : float(sqrt(total / energy) / length);
        energy -= squared(sample_at(trace, at, samples));
    }
}

// Row y of `points` [row, length] becomes the window of term first + y, or zeros from `stop` on.
KERNEL pad_windows(const float* __restrict__ windows, Int first, Int stop, Int width, Int length,
                   float2* points) {
    Int i = thread_along_x(), term = first + blockIdx.y;
    if (i >= length) return;
    points[blockIdx.y * length + i] =
        make_float2(term < stop && i < width ? windows[term * width + i] : 0, 0);
}

// Row y of `products` [row, points] becomes the spectra of the channel of term first + y, times
// the conjugate spectrum of its window. `length` is a power of two.
KERNEL multiply_spectra(const float2* __restrict__ spectra,
                        const float2* __restrict__ window_spectra,
                        const Int* __restrict__ channels, Int first, Int stop, Int points,
                        Int length, float2* products) {
    Int i = thread_along_x(), term = first + blockIdx.y;
    if (i >= points) return;
    float2 a = term < stop ? spectra[channels[term] * points + i] : make_float2(0, 0);
    float2 b = window_spectra[blockIdx.y * length + (i & (length - 1))];
    products[blockIdx.y * points + i] = make_float2(a.x * b.x + a.y * b.y, a.y * b.x - a.x * b.y);
}

// Normalize, delay and add the terms first:stop, whose products have been transformed back, into
// row y of `sums` and `counts`; the row's own terms are term_starts[y]:term_starts[y + 1]. A sum
// that goes on from the launch before rounds as if it had not stopped.
KERNEL add_terms(const float* __restrict__ correlations, const float* __restrict__ scales,
                 const float* __restrict__ data, const float* __restrict__ windows,
                 const Int* __restrict__ channels, const Int* __restrict__ moveouts,
                 const Int* __restrict__ term_starts, Int first, Int stop, Int samples, Int width,
                 Int length, Int points, float* sums, int* counts) {
    Int time = thread_along_x(), cell = blockIdx.y * samples + time;
    if (time >= samples) return;
    Int term = term_starts[blockIdx.y], end = smaller(term_starts[blockIdx.y + 1], stop);
    bool goes_on = term < first;
    float sum = goes_on ? sums[cell] : 0;
    int count = goes_on ? counts[cell] : 0;
    unsigned hop = unsigned(length - width + 1);
    for (term = goes_on ? first : term; term < end; ++term) {
        Int at = time + moveouts[term], row = channels[term] * samples;
        float scale = at < samples ? scales[row + at] : DEAD;
        if (scale == DEAD) continue;
        ++count;
        if (scale == WEAK) {
            sum += direct_correlation(data + row, at, samples, windows + term * width, width);
        } else {
            unsigned stretch = unsigned(at) / hop;
            Int point = (term - first) * points + stretch / 2 * length + unsigned(at) % hop;
            sum = fmaf(correlations[2 * point + stretch % 2], scale, sum);
        }
    }
    sums[cell] = sum;
    counts[cell] = count;
}

STEP float score_of(float sum, int count, Int needed) {
    return count >= needed ? sum / sqrtf(float(count)) : 0;
}

// `totals` [row, block, 2]: the sum of the squared scores of `span` samples, and how many count.
KERNEL sum_squares(const float* __restrict__ sums, const int* __restrict__ counts,
                   const Int* __restrict__ needed, Int samples, Int span, double* totals) {
    Int row = blockIdx.y, stop = smaller((blockIdx.x + 1) * span, samples);
    double squares = 0, counted = 0;
    for (Int time = blockIdx.x * span + threadIdx.x; time < stop; time += THREADS) {
        Int cell = row * samples + time;
        squares += squared(score_of(sums[cell], counts[cell], needed[row]));
        counted += counts[cell] >= needed[row];
    }
    squares = block_sum(squares);
    counted = block_sum(counted);
    if (threadIdx.x == 0) {
        totals[2 * (row * gridDim.x + blockIdx.x)] = squares;
        totals[2 * (row * gridDim.x + blockIdx.x) + 1] = counted;
    }
}

// Append (cell, fraction, score) to `peaks`, in any order, for each local maximum above its row's
// level. `found` counts them all, even those beyond `room`.
KERNEL pick_peaks(const float* __restrict__ sums, const int* __restrict__ counts,
                  const Int* __restrict__ needed, const double* __restrict__ levels, Int samples,
                  Int room, unsigned long long* found, double* peaks) {
    __shared__ float scores[THREADS + 2];
    Int row = blockIdx.y, origin = Int(blockIdx.x) * THREADS;
    for (int i = threadIdx.x; i < THREADS + 2; i += THREADS) {
        Int time = origin + i - 1, cell = row * samples + time;
        bool inside = time >= 0 && time < samples;
        scores[i] = inside ? score_of(sums[cell], counts[cell], needed[row]) : 0;
    }
    __syncthreads();
    Int time = origin + threadIdx.x;
    float before = scores[threadIdx.x], top = scores[threadIdx.x + 1];
    float after = scores[threadIdx.x + 2];
    if (time >= samples || !(top > before && top >= after && top > levels[row])) return;
    Int place = Int(atomicAdd(found, 1ull));
    if (place >= room) return;
    double rise = double(top) - before, fall = double(top) - after;
    peaks[3 * place] = double(row * samples + time);
    peaks[3 * place + 1] = 0.5 * (rise - fall) / (rise + fall);
    peaks[3 * place + 2] = top;
}
