// Cast, Fourier sums and health check of each period, in one pass. Twin: period_sums.py.
//
// A block takes 16 periods and 8 harmonics, with one thread for each pair. Tiles of samples and
// weights go through shared memory, so that a warp reads 32 neighbouring values at a time.

#define PERIODS 16
#define ROWS 8
#define TILE 32

__device__ void check(const sample_t* x, long long n, long long stretch, double low, double high,
                      double* health) {
    const long long size = stretch < n ? stretch : n;
    for (long long begin = 0; begin < n; begin += size) {
        const long long at = begin < n - size ? begin : n - size;
        long long j = 1;
        while (j < size && x[at + j] == x[at]) j++;
        if (j == size) health[2] = 1.0;
    }

    const double steep = fmax(low == floor(low) ? 256.0 : 0.0, (high - low) / 200);
    long long run = 1;
    for (long long j = 1; j < n; j++) {
        if (x[j] == x[j - 1]) {
            run++;
            continue;
        }
        const double top = x[j - 1];
        if (run >= 3 && j > run && (top == low || top == high) &&
            fabs(top - x[j]) + fabs(top - x[j - run - 1]) > steep)
            health[3] = top;
        run = 1;
    }
}

extern "C" __global__ void __launch_bounds__(THREADS, 4)
period_sums(const sample_t* samples, const long long* first, const double* table,
            long long n_period, long long n_row, long long n_table, long long stretch,
            double* sums, double* health) {
    __shared__ double x[PERIODS][TILE + 1];  // the extra column avoids bank conflicts
    __shared__ double weight[ROWS * 4][TILE + 1];  // as does keeping the rows adjacent

    const long long row_blocks = (n_row + ROWS - 1) / ROWS;
    const long long period0 = blockIdx.x / row_blocks * PERIODS;
    const long long row0 = blockIdx.x % row_blocks * ROWS;
    const int p = threadIdx.x / ROWS, r = threadIdx.x % ROWS;
    const int line = threadIdx.x / TILE, lane = threadIdx.x % TILE;
    const long long period = period0 + p, row = row0 + r;
    const long long count = period < n_period ? first[period + 1] - first[period] : 0;

    double sum[4] = {0.0, 0.0, 0.0, 0.0}, low = 0.0, high = 0.0, last = 0.0;
    int run = 0;
    bool has_triple = count < 3;
    for (long long tile = 0; tile < n_table; tile += TILE) {
        const long long j = tile + lane;
        for (int i = line; i < PERIODS; i += THREADS / TILE) {
            const long long k = period0 + i;
            const bool inside = k < n_period && j < first[k + 1] - first[k];
            x[i][lane] = inside ? (double)samples[first[k] - first[0] + j] : 0.0;
        }
        for (int i = line; i < ROWS * 4; i += THREADS / TILE) {
            const long long at = row0 * 4 + i;
            const bool inside = at < n_row * 4 && j < n_table;
            weight[i % 4 * ROWS + i / 4][lane] = inside ? table[at * n_table + j] : 0.0;
        }
        __syncthreads();
        if (tile == 0) low = high = x[p][0];
        for (int i = 0; i < TILE && tile + i < count; i++) {
            const double value = x[p][i];
            for (int c = 0; c < 4; c++) sum[c] += value * weight[c * ROWS + r][i];
            low = fmin(low, value);
            high = fmax(high, value);
            run = value == last ? run + 1 : 1;
            last = value;
            has_triple |= run >= 3;
        }
        __syncthreads();
    }

    if (period >= n_period || row >= n_row) return;
    for (int c = 0; c < 4; c++) sums[(period * n_row + row) * 4 + c] = sum[c];
    if (row != 0) return;
    health += period * 4;
    health[0] = low, health[1] = high, health[2] = 0.0, health[3] = nan("");
    // The check reads its period again, uncoalesced, but finds nothing without three equal samples.
    if (has_triple)
        check(samples + (first[period] - first[0]), count, stretch, low, high, health);
}
