// Up to three weighted sums over a point's neighbours, from one read of each. Twin: stencil.py.
// A thread takes one target and column; a warp reads neighbouring columns of the same row.

extern "C" __global__ void __launch_bounds__(THREADS)
stencil(const double2* values, const long long* index, const double* weights, long long n_sum,
        long long n_target, long long k, long long width, double2* sums) {
    const long long item = (long long)blockIdx.x * THREADS + threadIdx.x;
    if (item >= n_target * width) return;
    const long long target = item / width, column = item % width;

    double2 sum[3] = {};
    for (long long j = target * k; j < (target + 1) * k; j++) {
        const double2 value = values[index[j] * width + column];
        for (int s = 0; s < 3; s++) {
            const double weight = s < n_sum ? weights[s * n_target * k + j] : 0.0;
            sum[s].x += weight * value.x;
            sum[s].y += weight * value.y;
        }
    }
    for (int s = 0; s < 3; s++)
        if (s < n_sum) sums[s * n_target * width + item] = sum[s];
}
