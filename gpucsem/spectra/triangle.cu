// Triangle windows from period sums, calibrated and divided by the source. Twin: triangle.py.
// One thread takes one recording's window and harmonic, for all its channels.

__device__ double2 times(double2 a, double2 b) {
    return {a.x * b.x - a.y * b.y, a.x * b.y + a.y * b.x};
}

struct Weights {
    double rise_at, fall_at;
    double2 turn, next_turn;
};

// `a` and `b` point at the four sums of a period and of the next, `step` apart.
__device__ double2 join(const double* a, const double* b, long long step, Weights w) {
    const double2 rise = times(w.turn, {a[2 * step] + w.rise_at * a[0],
                                        a[3 * step] + w.rise_at * a[step]});
    const double2 fall = times(w.next_turn, {w.fall_at * b[0] - b[2 * step],
                                             w.fall_at * b[step] - b[3 * step]});
    return {rise.x + fall.x, rise.y + fall.y};
}

extern "C" __global__ void __launch_bounds__(THREADS)
triangle(const double* sums, const long long* first, const double* lag, const double* angles,
         const double* running, const double2* gain, const double2* source, const double* shapes,
         long long n_recording, long long n_channel, long long n_period, long long n_row,
         long long n_running, double2* windows) {
    const long long n_harmonic = n_row - 1, per_recording = (n_period - 1) * n_harmonic;
    const long long thread = (long long)blockIdx.x * THREADS + threadIdx.x;
    if (thread >= n_recording * per_recording) return;
    const long long recording = thread / per_recording, index = thread % per_recording;
    const double centre = shapes[2 * recording], length = shapes[2 * recording + 1];
    sums += recording * n_channel * n_period * n_row * 4;
    first += recording * (n_period + 1), lag += recording * (n_period + 1);
    angles += recording * n_row, running += recording * n_row * 4 * n_running;
    gain += recording * n_channel * n_harmonic, windows += recording * per_recording * n_channel;

    const long long w = index / n_harmonic, h = index % n_harmonic, row = h + 1;
    const long long n = first[w + 1] - first[w], m = first[w + 2] - first[w + 1];

    const Weights plain = {centre + lag[w], length - centre - lag[w + 1], {1.0, 0.0}, {1.0, 0.0}};
    Weights turned = plain;
    sincos(angles[row] * (centre + lag[w]), &turned.turn.y, &turned.turn.x);
    sincos(angles[row] * (centre + lag[w + 1]), &turned.next_turn.y, &turned.next_turn.x);

    const double total = join(running + n, running + m, n_running, plain).x;
    const double* ones = running + row * 4 * n_running;
    const double2 constant = join(ones + n, ones + m, n_running, turned);
    const double2 factor = times(source[index], {2 / total, 0.0});

    for (long long c = 0; c < n_channel; c++) {
        const double* a = sums + (c * n_period + w) * n_row * 4;
        const double* b = a + n_row * 4;
        const double mean = join(a, b, 1, plain).x / total;
        const double2 joined = join(a + row * 4, b + row * 4, 1, turned);
        const double2 phasor = {joined.x - mean * constant.x, joined.y - mean * constant.y};
        windows[(w * n_channel + c) * n_harmonic + h] =
            times(times(phasor, factor), gain[c * n_harmonic + h]);
    }
}
