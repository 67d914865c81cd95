// Γ sums of each offset bin, and its misfit on a grid of angles. Twin: gamma.py.
// A block takes one bin: its threads share the sums, and then the angles.

extern "C" __global__ void __launch_bounds__(THREADS)
gamma_grid(const double2* x, const double2* y, const long long* starts, const double* angles,
           long long n_angle, double* sums, double* misfit) {
    __shared__ double partial[3][THREADS];
    const long long bin = blockIdx.x;
    const int t = threadIdx.x;

    double xx = 0.0, xy = 0.0, yy = 0.0;
    for (long long i = starts[bin] + t; i < starts[bin + 1]; i += THREADS) {
        const double2 a = x[i], b = y[i];
        xx += a.x * a.x + a.y * a.y;
        xy += a.x * b.x + a.y * b.y;
        yy += b.x * b.x + b.y * b.y;
    }
    partial[0][t] = xx, partial[1][t] = xy, partial[2][t] = yy;
    for (int half = THREADS / 2; half > 0; half /= 2) {
        __syncthreads();
        if (t < half)
            for (int c = 0; c < 3; c++) partial[c][t] += partial[c][t + half];
    }
    __syncthreads();

    xx = partial[0][0], xy = partial[1][0], yy = partial[2][0];
    if (t < 3) sums[bin * 3 + t] = partial[t][0];
    for (long long a = t; a < n_angle; a += THREADS) {
        double s, c;
        sincos(angles[a], &s, &c);
        misfit[bin * n_angle + a] =
            xx + yy > 0.0 ? (xx * s * s + 2 * xy * s * c + yy * c * c) / (xx + yy) : nan("");
    }
}
