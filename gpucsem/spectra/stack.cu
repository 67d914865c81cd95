// Mean, median and robust stacks with their errors. Twin: stack_cpu.py; method: stack.py.
//
// A warp takes one stack, and a thread one series (a channel's harmonic), so neighbouring
// threads read neighbouring phasors. Work space is global memory, which sets no limit on the
// number of windows; each warp keeps to its own part of it.

#define WARP 32
#define ROBUST 0
#define MEAN 1
#define MEDIAN 2
#define OUTLIER 1
#define USED 2
#define OUTLIERS 128
#define TOO_FEW_WINDOWS 256

struct Series {
    const double2* y;
    const int* flags;
    double2* residual;
    double* work;
    const double* keep;
    long long step, flag_step;
    int size, n_valid;  // n_valid is 0 where too few windows are left
    bool trim;          // whether `keep` leaves enough windows to be followed

    __device__ bool valid(int w) const { return n_valid > 0 && flags[w * flag_step] == 0; }
    __device__ bool used(int w) const { return valid(w) && (!trim || keep[w] != 0.0); }
    __device__ double time(int w) const { return w - (size - 1) / 2.0; }
};

// Polynomials that are orthonormal over the windows in use.
struct Polynomials {
    double n, centre, skew, level, s0, s1, s2;

    __device__ double p1(double t) const { return s1 * (t - centre); }
    __device__ double p2(double t) const {
        return s2 * ((t - centre) * (t - centre - skew) - level);
    }
};

struct Fit {
    Polynomials p;
    double2 c0, c1, c2;
};

__device__ int fewest(int size) { return size < 9 ? 3 : (size + 2) / 3; }
__device__ double squared(double2 z) { return z.x * z.x + z.y * z.y; }

__device__ int count_valid(const int* flags, long long step, int size) {
    int n = 0;
    for (int w = 0; w < size; w++) n += flags[w * step] == 0;
    return n < fewest(size) ? 0 : n;
}

// The median of the first n values of the work space, by Shell's sort.
__device__ double median(const Series& s, int n) {
    if (n == 0) return 0.0;
    for (int gap = n / 3 + 1;; gap = gap / 3 + 1) {
        for (int i = gap; i < n; i++) {
            const double moving = s.work[i * s.step];
            int j = i;
            for (; j >= gap && s.work[(j - gap) * s.step] > moving; j -= gap)
                s.work[j * s.step] = s.work[(j - gap) * s.step];
            s.work[j * s.step] = moving;
        }
        if (gap == 1) break;
    }
    return (s.work[(n - 1) / 2 * s.step] + s.work[n / 2 * s.step]) / 2;
}

// The median level of the real (0) or imaginary (1) parts, after a median slope if `sloped`.
__device__ double median_line(const Series& s, int part, bool sloped) {
    const double* y = (const double*)s.y + part;
    const long long step = 2 * s.step;
    const int lag = s.size < 4 ? 1 : s.size / 4;
    int n = 0;
    for (int w = 0; sloped && w + lag < s.size; w++)
        if (s.valid(w) && s.valid(w + lag))
            s.work[n++ * s.step] = (y[(w + lag) * step] - y[w * step]) / lag;
    double slope = median(s, n);
    if (n > 0 && s.work[n / 4 * s.step] * s.work[(n - 1 - n / 4) * s.step] < 0) slope = 0.0;
    n = 0;
    for (int w = 0; w < s.size; w++)
        if (s.valid(w)) s.work[n++ * s.step] = y[w * step] - slope * s.time(w);
    const double level = median(s, n);
    for (int w = 0; w < s.size; w++)
        ((double*)s.residual)[w * step + part] =
            s.valid(w) ? y[w * step] - slope * s.time(w) - level : 0.0;
    return level;
}

__device__ Fit fit(Series& s, bool robust) {
    int left = 0;
    for (int w = 0; robust && w < s.size; w++) left += s.valid(w) && s.keep[w] != 0.0;
    s.trim = left >= fewest(s.size) && left >= 4;

    Fit f = {};
    Polynomials& p = f.p;
    for (int w = 0; w < s.size; w++)
        if (s.used(w)) p.n += 1, p.centre += s.time(w);
    if (p.n < 3) return f;
    p.centre /= p.n;
    double m2 = 0.0, m3 = 0.0, m4 = 0.0;
    for (int w = 0; w < s.size; w++) {
        const double u = s.used(w) ? s.time(w) - p.centre : 0.0;
        m2 += u * u, m3 += u * u * u, m4 += u * u * u * u;
    }
    p.skew = m3 / m2, p.level = m2 / p.n;
    p.s0 = 1 / sqrt(p.n), p.s1 = 1 / sqrt(m2);
    p.s2 = robust && p.n >= 4 ? 1 / sqrt(m4 - p.skew * m3 - p.level * m2) : 0.0;
    for (int w = 0; w < s.size; w++) {
        if (!s.used(w)) continue;
        const double2 y = s.y[w * s.step];
        const double p1 = p.p1(s.time(w)), p2 = p.p2(s.time(w));
        f.c0.x += p.s0 * y.x, f.c1.x += p1 * y.x, f.c2.x += p2 * y.x;
        f.c0.y += p.s0 * y.y, f.c1.y += p1 * y.y, f.c2.y += p2 * y.y;
    }
    return f;
}

__device__ double2 misfit(const Series& s, const Fit& f, int w) {
    const double2 y = s.y[w * s.step];
    const double p1 = f.p.p1(s.time(w)), p2 = f.p.p2(s.time(w));
    return {y.x - (f.c0.x * f.p.s0 + f.c1.x * p1 + f.c2.x * p2),
            y.y - (f.c0.y * f.p.s0 + f.c1.y * p1 + f.c2.y * p2)};
}

// Leave each window's squared residual, over the series' median of these, in the work space.
__device__ void score(Series& s, bool refit) {
    double cubic = 0.0;
    if (refit) {
        const Fit f = fit(s, true);
        const double middle = squared(f.c0) * f.p.s0 * f.p.s0, rise = f.p.s1 * (s.size - 1) / 2;
        const double ratio = middle > 0.0 ? squared(f.c1) * rise * rise / middle : 0.0;
        cubic = middle * fmin(ratio * ratio * ratio / 4, 0.0025);
        for (int w = 0; w < s.size; w++) {
            if (!s.valid(w)) continue;
            const double p1 = f.p.p1(s.time(w)), p2 = f.p.p2(s.time(w));
            const double hat = f.p.s0 * f.p.s0 + p1 * p1 + p2 * p2;
            const double factor = 1 / sqrt(s.used(w) ? fmax(1 - hat, 0.05) : 1 + hat);
            const double2 r = misfit(s, f, w);
            s.residual[w * s.step] = {r.x * factor, r.y * factor};
        }
    }
    int n = 0;
    for (int w = 0; w < s.size; w++)
        if (s.valid(w)) s.work[n++ * s.step] = squared(s.residual[w * s.step]);
    double scale = median(s, n);
    if (n > 0) scale = fmax(fmin(scale, 3 * s.work[n / 4 * s.step]), cubic);
    for (int w = 0; w < s.size; w++)
        s.work[w * s.step] =
            s.valid(w) && scale > 1e-200 ? squared(s.residual[w * s.step]) / scale : 0.0;
}

extern "C" __global__ void __launch_bounds__(THREADS, 2)
stack(const double2* windows, const int* flags, long long n_stack, long long n_channel,
      long long n_harmonic, long long n_window, long long method, double rho, double width,
      double2* value,
      double* sigma, double* correlation, double* spread, int* count, int* flags_out, int* used,
      double2* residual, double* work, double* keep) {
    const long long k = (long long)blockIdx.x * (THREADS / WARP) + threadIdx.x / WARP;
    // A warp past the last stack has nothing to do, but must still come to the barriers.
    const int size = k < n_stack ? (int)n_window : 0, lane = threadIdx.x % WARP;
    const long long n_series = k < n_stack ? n_channel * n_harmonic : 0;
    const long long base = k * size * n_series;
    flags += k * size * n_channel;
    keep += k * size;
    auto series = [&](long long i) -> Series {
        const int* own = flags + i / n_harmonic;
        return {windows + base + i, own, residual + base + i, work + base + i, keep,
                n_series, n_channel, size, count_valid(own, n_channel, size), false};
    };

    for (int attempt = 0; method == ROBUST && attempt < 3; attempt++) {
        for (long long i = lane; i < n_series; i += WARP) {
            Series s = series(i);
            if (attempt == 0) median_line(s, 0, true), median_line(s, 1, true);
            score(s, attempt > 0);
        }
        __syncthreads();
        for (int w = lane; w < size; w += WARP) {
            double total = 0.0, voters = 0.0;
            for (long long i = 0; i < n_series; i++) total += work[base + w * n_series + i];
            for (long long c = 0; c < n_channel; c++)
                if (flags[w * n_channel + c] == 0 && count_valid(flags + c, n_channel, size))
                    voters += n_harmonic;
            voters = fmax(voters, 1.0);
            const double limit = fmax(4.0, 1.44 + 4.3 / sqrt(voters) + 5.8 / voters);
            keep[w] = total <= voters * limit * fmax(1.0, 12.0 / size);
        }
        __syncthreads();
    }

    for (long long i = lane; i < n_series; i += WARP) {
        Series s = series(i);
        double2 middle = {0.0, 0.0};
        if (method == MEDIAN) middle = {median_line(s, 0, false), median_line(s, 1, false)};
        const Fit f = fit(s, method == ROBUST);
        const Polynomials& p = f.p;
        const double at1 = p.p1(0.0), at2 = p.p2(0.0) - p.s2 * width, flat = p.s0 * p.s0;
        double squares = 0.0, freedom = p.n - (p.s2 != 0.0 ? 3 : 2), bend = 1.0;
        double gain = flat + at1 * at1, curve_gain = gain + at2 * at2;
        for (int w = 0; w < size; w++) {
            s.residual[w * n_series] = s.used(w) ? misfit(s, f, w) : double2{0.0, 0.0};
            squares += squared(s.residual[w * n_series]);
            if (w + 1 == size || !s.used(w) || !s.used(w + 1)) continue;
            const double t = s.time(w), a = flat + at1 * p.p1(t), b = flat + at1 * p.p1(t + 1);
            gain += 2 * rho * a * b;
            curve_gain += 2 * rho * (a + at2 * p.p2(t)) * (b + at2 * p.p2(t + 1));
            bend += 2 * rho * p.p2(t) * p.p2(t + 1);
            freedom -= 2 * rho * (flat + p.p1(t) * p.p1(t + 1) + p.p2(t) * p.p2(t + 1));
        }
        s.work[0] = squares;

        const double variance = squares / (2 * freedom);
        double2 z = method == MEDIAN ? middle : double2{p.s0 * f.c0.x, p.s0 * f.c0.y};
        z = {z.x + at1 * f.c1.x, z.y + at1 * f.c1.y};
        double bias = p.level + width - p.centre * (p.centre + p.skew);
        if (method == MEDIAN) {
            gain *= 1.5707963267948966;
        } else if (squared(f.c2) > 36 * variance * bend) {
            z = {z.x + at2 * f.c2.x, z.y + at2 * f.c2.y};
            gain = curve_gain, bias = 0.0;
        }
        const long long out = k * n_series + i;
        const bool empty = p.n == 0;
        value[out] = empty ? double2{nan(""), nan("")} : z;
        sigma[out] = empty ? nan("") : sqrt(fmax(variance * gain, 1e-24 * squared(z) + 1e-200));
        spread[out] = empty ? 0.0 : bias;
        if (i % n_harmonic == 0) {
            int bits = (p.n < s.n_valid ? OUTLIERS : 0) | (empty ? TOO_FEW_WINDOWS : 0);
            for (int w = 0; w < size; w++) {
                bits |= s.flags[w * n_channel];
                used[(k * size + w) * n_channel + i / n_harmonic] = s.used(w) ? USED : OUTLIER * s.valid(w);
            }
            flags_out[out / n_harmonic] = bits;
            count[out / n_harmonic] = (int)p.n;
        }
    }
    __syncthreads();

    for (long long i = lane; i < n_series; i += WARP) {
        double cross = 0.0, norm = 0.0;
        if (i + n_harmonic < n_series) {
            for (int w = 0; w < size; w++) {
                const double2* r = residual + base + w * n_series + i;
                cross += r[0].x * r[n_harmonic].x + r[0].y * r[n_harmonic].y;
            }
            norm = sqrt(work[base + i] * work[base + i + n_harmonic]);
        }
        correlation[k * n_series + i] = norm > 0.0 ? cross / norm : 0.0;
    }
}
