// The screen's steps before, between and after the cuFFT transforms. kernels/screen.py has the
// method, and screen_scan.py the margin. Two stretches in a row share a complex transform.
// A template's times count from its earliest window. Every float sum has a fixed order.

// As in kernels/screen.py.
constexpr int CELL = 16, STRIP = 16;
constexpr float SIGMAS = 4;
// Pairs of stretches for which a thread of the product keeps a template's bin in a register.
constexpr int TILE = 4;

// 1 / norm of each window: 0 for a window of zeros, and -1 for a dead one.
KERNEL invert_norms(const float* __restrict__ trace, const bool* __restrict__ live, Int samples,
                    Int width, double* inverse) {
    Int at = thread_along_x();
    if (at >= samples) return;
    double energy = 0;
    for (Int i = 0; i < width; ++i) energy += squared(sample_at(trace, at + i, samples));
    inverse[at] = !live[at] ? -1 : energy > 0 ? 1 / sqrt(energy) : 0;
}

// Multiply each sample by the mean of 1 / norm over the live windows that hold it.
KERNEL level(const float* __restrict__ trace, const double* __restrict__ inverse, Int samples,
             Int width, float* levelled) {
    Int at = thread_along_x(), count = 0;
    if (at >= samples) return;
    double sum = 0;
    for (Int i = at - smaller(at, width - 1); i <= at; ++i) {
        sum += inverse[i] > 0 ? inverse[i] : 0;
        count += inverse[i] > 0;
    }
    levelled[at] = count ? float(exact_double(trace[at]) * sum / count) : 0;
}

// `cells` [cell, 3]: the largest squared distance of a levelled window from the unit window,
// whether any window is dead, and whether any is live.
KERNEL fill_cells(const float* __restrict__ trace, const float* __restrict__ levelled,
                  const double* __restrict__ inverse, Int samples, Int width, Int count,
                  float* cells) {
    Int cell = thread_along_x();
    if (cell >= count) return;
    float worst = 0, dead = 0, alive = 0;
    for (Int at = cell * CELL; at < (cell + 1) * CELL; ++at) {
        double scale = at < samples ? inverse[at] : -1, misfit = 0;
        (scale < 0 ? dead : alive) = 1;
        for (Int i = at; i < smaller(at + width, samples); ++i) {
            misfit += squared(levelled[i] - (scale > 0 ? scale * exact_double(trace[i]) : 0));
        }
        worst = fmaxf(worst, float(misfit));
    }
    cells[3 * cell] = worst;
    cells[3 * cell + 1] = dead;
    cells[3 * cell + 2] = alive;
}

KERNEL lay_stretches(const float* __restrict__ levelled, Int samples, Int length, Int hop,
                     Int count, float2* points) {
    Int i = thread_along_x(), at = i / length * 2 * hop + i % length;
    if (i >= count) return;
    points[i] = make_float2(at < samples ? levelled[at] / length : 0,
                            at + hop < samples ? levelled[at + hop] / length : 0);
}

// Row y of `points` [term, length] becomes the window of term y, at its moveout.
KERNEL lay_windows(const float* __restrict__ windows, const Int* __restrict__ moveouts, Int width,
                   Int length, float2* points) {
    Int i = thread_along_x(), term = blockIdx.y, j = i - moveouts[term];
    if (i >= length) return;
    points[term * length + i] = make_float2(j >= 0 && j < width ? windows[term * width + j] : 0, 0);
}

STEP float power_of(float2 value) { return value.x * value.x + value.y * value.y; }

// `power` [row, strip] of `spectra` [row, length], as the mean of both signs of the frequency.
KERNEL strip_power(const float2* __restrict__ spectra, Int length, Int count, float* power) {
    Int i = thread_along_x(), strips = length / 2 / STRIP, strip = i % strips;
    if (i >= count) return;
    const float2* row = spectra + i / strips * length;
    float sum = 0;
    for (Int k = strip * STRIP; k < (strip + 1) * STRIP + (strip + 1 == strips); ++k) {
        sum += power_of(row[k]) + power_of(row[(length - k) & (length - 1)]);
    }
    power[i] = sum / 2;
}

// For each bin, the matrix product [template, slot] x [slot, pair] into `sums` [template, pair,
// bin]; 0 outside a template's strips. Neighbouring blocks take the same data for other templates,
// so that they come from the cache.
KERNEL sum_channels(const float2* __restrict__ spectra, const float2* __restrict__ weights,
                    const Int* __restrict__ channels, const Int* __restrict__ bands, Int templates,
                    Int slots, Int pairs, Int length, float2* sums) {
    Int row = blockIdx.x % templates, i = blockIdx.x / templates * THREADS + threadIdx.x;
    Int k = i % length, first = i / length * TILE;
    Int strip = smaller(smaller(k, length - k), length / 2 - 1) / STRIP;
    float2 totals[TILE] = {};
    bool in_band = strip >= bands[2 * row] && strip < bands[2 * row + 1];
    for (Int term = row * slots; in_band && term < (row + 1) * slots; ++term) {
        if (channels[term] < 0) continue;
        float2 b = weights[term * length + k];
#pragma unroll
        for (int j = 0; j < TILE; ++j) {
            Int pair = smaller(first + j, pairs - 1);
            float2 a = spectra[(channels[term] * pairs + pair) * length + k];
            totals[j].x = fmaf(a.y, b.y, fmaf(a.x, b.x, totals[j].x));
            totals[j].y = fmaf(-a.x, b.y, fmaf(a.y, b.x, totals[j].y));
        }
    }
#pragma unroll
    for (int j = 0; j < TILE; ++j) {
        if (first + j < pairs) sums[(row * pairs + first + j) * length + k] = totals[j];
    }
}

// `variances` [template, pair, 2]: of one channel's correlation, and of what the band leaves out
// of the sum. The latter is doubled, as it may all lie in one stretch of the pair.
KERNEL predict_variances(const float* __restrict__ data_power, const float* __restrict__ power,
                         const Int* __restrict__ channels, const Int* __restrict__ bands, Int slots,
                         Int pairs, Int strips, Int width, float* variances) {
    Int pair = thread_along_x(), row = blockIdx.y, used = 0;
    if (pair >= pairs) return;
    float all = 0, outside = 0;
    for (Int term = row * slots; term < (row + 1) * slots; ++term) {
        if (channels[term] < 0) continue;
        const float* shares = data_power + (channels[term] * pairs + pair) * strips;
        float total = 0, whole = 0, part = 0;
        for (Int strip = 0; strip < strips; ++strip) {
            float product = shares[strip] * power[term * strips + strip];
            total += shares[strip];
            whole += product;
            part += strip < bands[2 * row] || strip >= bands[2 * row + 1] ? product : 0;
        }
        all += total > 0 ? whole / total : 0;
        outside += total > 0 ? part / total : 0;
        ++used;
    }
    variances[2 * (row * pairs + pair)] = all / (STRIP * width * used);
    variances[2 * (row * pairs + pair) + 1] = 2 * outside / (STRIP * width);
}

// `summed` [template, cell, 2]: the sum of the windows' squared misfits, and the fewest live
// windows that a score there may have; 0 if there can be no score.
KERNEL gather_cells(const float* __restrict__ cells, const Int* __restrict__ channels,
                    const Int* __restrict__ moveouts, const Int* __restrict__ needed, Int slots,
                    Int cells_a_channel, Int count, float* summed) {
    Int cell = thread_along_x(), row = blockIdx.y;
    if (cell >= count) return;
    float misfit = 0, fewest = 0, most = 0;
    for (Int term = row * slots; term < (row + 1) * slots; ++term) {
        if (channels[term] < 0) continue;
        const float* two =
            cells + 3 * (channels[term] * cells_a_channel + cell + moveouts[term] / CELL);
        misfit += fmaxf(two[0], two[3]);
        fewest += 1 - fmaxf(two[1], two[4]);
        most += fmaxf(two[2], two[5]);
    }
    summed[2 * (row * count + cell)] = misfit;
    summed[2 * (row * count + cell) + 1] = most >= needed[row] ? fmaxf(fewest, needed[row]) : 0;
}

STEP float screen_at(const float* __restrict__ screens, Int row, Int time, Int pairs, Int length,
                     Int hop) {
    unsigned stretch = unsigned(time) / unsigned(hop), at = unsigned(time) % unsigned(hop);
    return screens[2 * ((row * pairs + stretch / 2) * length + at) + stretch % 2];
}

// `totals` [template, block]: the sum of the screen's squared scores over THREADS cells.
KERNEL screen_squares(const float* __restrict__ screens, const float* __restrict__ summed,
                      Int pairs, Int length, Int hop, double* totals) {
    Int row = blockIdx.y, count = 2 * pairs * hop / CELL, origin = Int(blockIdx.x) * THREADS * CELL;
    float squares = 0;
    for (Int time = origin + threadIdx.x; time < smaller(origin + THREADS * CELL, count * CELL);
         time += THREADS) {
        float value = screen_at(screens, row, time, pairs, length, hop);
        float fewest = summed[2 * (row * count + time / CELL) + 1];
        squares += fewest > 0 ? value * value / fewest : 0;
    }
    double total = block_sum(squares);
    if (threadIdx.x == 0) totals[row * gridDim.x + blockIdx.x] = total;
}

// `scores` [template, place]: the exact score at `times` [template, place]; 0 for a negative one.
KERNEL exact_scores(const float* __restrict__ data, const bool* __restrict__ live,
                    const float* __restrict__ windows, const Int* __restrict__ channels,
                    const Int* __restrict__ moveouts, const Int* __restrict__ needed,
                    const Int* __restrict__ earliest, Int slots, Int samples, Int width,
                    const Int* __restrict__ times, Int places, float* scores) {
    Int place = thread_along_x(), row = blockIdx.y, count = 0;
    if (place >= places) return;
    Int time = times[row * places + place];
    double sum = 0;
    for (Int term = row * slots; time >= earliest[row] && term < (row + 1) * slots; ++term) {
        Int at = time + moveouts[term], origin = channels[term] * samples;
        if (channels[term] < 0 || at >= samples || !live[origin + at]) continue;
        sum += direct_correlation(data + origin, at, samples, windows + term * width, width);
        ++count;
    }
    scores[row * places + place] = count >= needed[row] ? float(sum / sqrt(double(count))) : 0;
}

// `squares` [template, place]: the screen's squared score at `times` [place].
KERNEL probe_screens(const float* __restrict__ screens, const float* __restrict__ summed, Int pairs,
                     Int length, Int hop, const Int* __restrict__ times, Int places,
                     float* squares) {
    Int place = thread_along_x(), row = blockIdx.y, count = 2 * pairs * hop / CELL;
    if (place >= places) return;
    float value = screen_at(screens, row, times[place], pairs, length, hop);
    float fewest = summed[2 * (row * count + times[place] / CELL) + 1];
    squares[row * places + place] = fewest > 0 ? value * value / fewest : 0;
}

// Append to `times` [template, room], in any order, where the screen plus its margin passes the
// level. `found` [template] counts them all. `levels` [template, 3] are the level, the scale and
// the share of the template's energy that lies in its band.
KERNEL pick_candidates(const float* __restrict__ screens, const float* __restrict__ summed,
                       Int pairs, Int length, Int hop, const float* __restrict__ variances,
                       const float* __restrict__ levels, Int room, unsigned long long* found,
                       Int* times) {
    Int time = thread_along_x(), row = blockIdx.y, count = 2 * pairs * hop / CELL;
    if (time >= count * CELL) return;
    const float* cell = summed + 2 * (row * count + time / CELL);
    const float* variance = variances + 2 * (row * pairs + unsigned(time) / unsigned(2 * hop));
    float level = levels[3 * row], scale = levels[3 * row + 1], kept = levels[3 * row + 2];
    float per_misfit = level * level + SIGMAS * SIGMAS * fmaxf(variance[0], scale * scale);
    float margin = sqrtf(per_misfit * cell[0] + SIGMAS * SIGMAS * variance[1]);
    float value = screen_at(screens, row, time, pairs, length, hop);
    if (!(cell[1] > 0 && value > level * kept * sqrtf(cell[1]) - margin)) return;
    Int place = Int(atomicAdd(found + row, 1ull));
    if (place < room) times[row * room + place] = time;
}
