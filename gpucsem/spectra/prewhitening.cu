// Fit stacks again with weights from their noise. Twin: prewhitening_cpu.py; method and constants:
// prewhitening_reference.py.
//
// A thread takes one series (a channel's harmonic) through one spell, so neighbouring threads read
// neighbouring phasors. It keeps no array as long as a stack: polynomials are evaluated by their
// recurrence, and the autocovariance by the model's.

#define ORDER 8
#define SPELL_GROUPS 8
#define SIGNAL_TERMS 4
#define SLOW_WEIGHT 3.0
#define FEWEST_ROWS 20
#define STRONG 2000.0
#define STRONG_IF_CURVED 30.0
#define TESTED_LAGS 3
#define COLOURED 4.5
#define LEAST_GAIN 1.15
#define MISSTATED 1.5
#define PLAUSIBLE 2.0
#define FULLEST_REFLECTION 0.999999
#define CLEAR_CURVATURE 6.0
#define OUTLIER 1
#define USED 2
#define N_INPUT 5  // of the filter: 1, t, t * t, and the real and imaginary parts

// Loops stay rolled, so that the small matrices lie in local memory and leave the registers free.
#define EACH(i, n) _Pragma("unroll 1") for (int i = 0; i < (n); i++)

// Consecutive windows of one series.
struct Run {
    const double2* y;
    const int* in_use;
    long long step, use_step;
    int size;

    __device__ bool used(int w, int least = USED) const { return in_use[w * use_step] >= least; }
    __device__ double2 at(int w) const { return y[w * step]; }
    __device__ Run part(int first, int count) const {
        return {y + first * step, in_use + first * use_step, step, use_step, count};
    }
    // Whether a window and its ORDER predecessors are all in use.
    __device__ bool is_row(int w) const {
        if (w < ORDER) return false;
        EACH(lag, ORDER + 1) if (!used(w - lag)) return false;
        return true;
    }
};

// Polynomials that are orthonormal over a group's rows, as Stieltjes' recurrence.
struct Polynomials {
    double centre[2 * SIGNAL_TERMS], norm[2 * SIGNAL_TERMS];

    __device__ double at(int degree, int w) const {
        double before = 0.0, now = 1 / norm[0];
        EACH(d, degree) {
            const double next = ((w - centre[d]) * now - norm[d] * before) / norm[d + 1];
            before = now, now = next;
        }
        return now;
    }
    __device__ void fit(const Run& group, int n_degree) {
        EACH(degree, n_degree) {
            norm[degree] = 1.0;
            double squares = 0.0, moment = 0.0;
            EACH(w, group.size) if (group.is_row(w)) {
                const double p = at(degree, w);
                squares += p * p, moment += w * p * p;
            }
            norm[degree] = sqrt(squares), centre[degree] = moment / squares;
        }
    }
    __device__ double2 project(const Run& group, int degree, int lag) const {
        double2 part = {0.0, 0.0};
        EACH(w, group.size) if (group.is_row(w)) {
            const double p = at(degree, w);
            part.x += p * group.at(w - lag).x, part.y += p * group.at(w - lag).y;
        }
        return part;
    }
};

__device__ double dot(double2 a, double2 b) { return a.x * b.x + a.y * b.y; }

__device__ void add_correlations(const Run& group, double* sums, double* pairs) {
    Polynomials p;
    p.fit(group, SIGNAL_TERMS);
    double2 parts[SIGNAL_TERMS], recent[TESTED_LAGS + 1];
    EACH(degree, SIGNAL_TERMS) parts[degree] = p.project(group, degree, 0);
    EACH(w, group.size) if (group.is_row(w)) {
        double2 r = group.at(w);
        EACH(degree, SIGNAL_TERMS) {
            const double weight = p.at(degree, w);
            r.x -= weight * parts[degree].x, r.y -= weight * parts[degree].y;
        }
        recent[w % (TESTED_LAGS + 1)] = r;
        EACH(lag, TESTED_LAGS + 1) if (group.is_row(w - lag))
            sums[lag] += dot(r, recent[(w - lag) % (TESTED_LAGS + 1)]), pairs[lag] += 1;
    }
}

__device__ bool is_coloured(const double* sums, const double* pairs, int n_group, double rho) {
    const double taken = (1 + 2 * rho) * SIGNAL_TERMS * n_group / pairs[0];
    for (int lag = 1; lag <= TESTED_LAGS; lag++) {
        const double white = ((lag == 1 ? rho : 0.0) - taken) / (1 - taken) * pairs[lag] / pairs[0];
        if (fabs(sums[lag] / sums[0] - white) > COLOURED / sqrt(2 * pairs[0])) return true;
    }
    return false;
}

typedef double Products[ORDER + 1][ORDER + 1];

__device__ void add_products(const Run& group, Products products) {
    EACH(w, group.size) if (group.is_row(w))
        EACH(i, ORDER + 1) EACH(j, ORDER + 1) products[i][j] += dot(group.at(w - i), group.at(w - j));
    Polynomials p;
    p.fit(group, 2 * SIGNAL_TERMS);
    EACH(degree, 2 * SIGNAL_TERMS) {
        double2 parts[ORDER + 1];
        EACH(lag, ORDER + 1) parts[lag] = p.project(group, degree, lag);
        const double sign = degree < SIGNAL_TERMS ? -1.0 : SLOW_WEIGHT;
        EACH(i, ORDER + 1) EACH(j, ORDER + 1) products[i][j] += sign * dot(parts[i], parts[j]);
    }
}

__device__ double form(const double* a, const Products products, const double* b) {
    double total = 0.0;
    EACH(i, ORDER + 1) EACH(j, ORDER + 1) total += a[i] * products[i][j] * b[j];
    return total;
}

__device__ void step_up(double* forward, int order, double reflection) {
    EACH(lag, order / 2 + 1) {
        const double early = forward[lag], late = forward[order - lag];
        forward[lag] = early + reflection * late, forward[order - lag] = late + reflection * early;
    }
}

// The prediction-error filter, the first lags for innovations of variance 1, and their variance.
struct Model {
    double forward[ORDER + 1], lags[ORDER + 1], innovation;

    __device__ void fit(const Products products, double n_row) {
        double reflections[ORDER], backward[ORDER + 1], best_power = products[0][0];
        const double n_value = 2 * n_row;
        int best = 0;
        EACH(lag, ORDER + 1) forward[lag] = lag == 0;
        EACH(below, ORDER) {
            const int order = below + 1;
            EACH(lag, ORDER + 1) backward[lag] = lag <= order ? forward[order - lag] : 0.0;
            const double both = form(forward, products, forward) + form(backward, products, backward);
            const double reflection = -2 * form(forward, products, backward) / both;
            reflections[below] = fmin(fmax(reflection, -FULLEST_REFLECTION), FULLEST_REFLECTION);
            step_up(forward, order, reflections[below]);
            const double power = fmax(form(forward, products, forward), 1e-12 * products[0][0]);
            if (n_value * log(power / best_power) + log(n_value) * (order - best) < 0)
                best = order, best_power = power;
        }
        innovation = best_power / n_value;

        double power = 1.0;
        EACH(below, best) power /= 1 - reflections[below] * reflections[below];
        EACH(lag, ORDER + 1) forward[lag] = lag == 0;
        lags[0] = power;
        EACH(below, ORDER) {
            const double reflection = below < best ? reflections[below] : 0.0;
            lags[below + 1] = -reflection * power;
            EACH(back, below) lags[below + 1] -= forward[back + 1] * lags[below - back];
            step_up(forward, below + 1, reflection);
            power *= 1 - reflection * reflection;
        }
    }

    // What the model predicts from the ORDER values before, the latest first.
    __device__ double predict(const double* before) const {
        double total = 0.0;
        EACH(i, ORDER) total -= forward[i + 1] * before[i];
        return total;
    }

    // The variance of a mean of so many windows.
    __device__ double of_mean(int size) const {
        double recent[ORDER], total = size * lags[0];
        for (int lag = 1; lag < size; lag++) {
            const double value = lag <= ORDER ? lags[lag] : predict(recent);
            EACH(i, ORDER - 1) recent[ORDER - 1 - i] = lag > ORDER - 1 - i ? recent[ORDER - 2 - i] : 0.0;
            recent[0] = value;
            total += 2 * (size - lag) * value;
        }
        return total / size / size;
    }
};

struct Estimate {
    double2 change;
    double gain, spread, scale;
};

// Filter the windows of at least some use, less `origin`, and solve for the stack. With `is_blank`
// it has no gaps and no data.
__device__ Estimate estimate(const Run& stack, bool is_blank, double2 origin, const Model& model,
                             int least, double width) {
    int n_used = 0;
    double state[N_INPUT][ORDER], unknown[ORDER][ORDER], normal[N_INPUT][N_INPUT];
    double column[ORDER], innovations[N_INPUT];
    EACH(i, ORDER) EACH(j, ORDER) unknown[i][j] = model.lags[i > j ? i - j : j - i];
    EACH(a, N_INPUT) {
        EACH(i, ORDER) state[a][i] = 0.0;
        EACH(b, N_INPUT) normal[a][b] = 0.0;
    }
    EACH(w, stack.size) {
        if (is_blank || stack.used(w, least)) {
            n_used++;
            const double t = w - (stack.size - 1) / 2.0, precision = 1 / unknown[0][0];
            const double2 y = is_blank ? origin : stack.at(w);
            const double inputs[N_INPUT] = {1.0, t, t * t, y.x - origin.x, y.y - origin.y};
            EACH(i, ORDER) column[i] = unknown[0][i];
            EACH(a, N_INPUT) {
                innovations[a] = inputs[a] - state[a][0];
                EACH(b, a + 1) normal[a][b] += precision * innovations[a] * innovations[b];
                EACH(i, ORDER) state[a][i] += precision * innovations[a] * column[i];
            }
            EACH(i, ORDER) EACH(j, ORDER) unknown[i][j] -= precision * column[i] * column[j];
        }
        EACH(a, N_INPUT) {
            const double newest = model.predict(state[a]);
            EACH(i, ORDER - 1) state[a][ORDER - 1 - i] = state[a][ORDER - 2 - i];
            state[a][0] = newest;
        }
        EACH(i, ORDER) column[i] = model.predict(unknown[i]);
        EACH(down, ORDER - 1) {
            const int i = ORDER - 1 - down;
            EACH(j, ORDER - 1) unknown[i][j + 1] = unknown[i - 1][j];
            unknown[i][0] = column[i - 1];
        }
        EACH(j, ORDER - 1) unknown[0][j + 1] = column[j];
        unknown[0][0] = 1 + model.predict(column);
    }

    EACH(a, 3) EACH(b, N_INPUT) EACH(c, b + 1)
        if (c > a) normal[b][c] -= normal[b][a] * normal[c][a] / normal[a][a];
    const double mean_time = normal[1][0] / normal[0][0], to_level = 1 / normal[0][0];
    const double to_slope = -mean_time / normal[1][1], to_curve = 1 / normal[2][2];
    Estimate e;
    e.change = {to_level * normal[3][0] + to_slope * normal[3][1],
                to_level * normal[4][0] + to_slope * normal[4][1]};
    e.spread = to_level * normal[2][0] + to_slope * normal[2][1] + width;
    e.gain = to_level - to_slope * mean_time;
    e.scale = (normal[3][3] + normal[4][4]) / (2 * (n_used - 3));
    const double2 curve = {to_curve * normal[3][2], to_curve * normal[4][2]};
    if (dot(curve, curve) > CLEAR_CURVATURE * CLEAR_CURVATURE * e.scale * to_curve) {
        e.change = {e.change.x - e.spread * curve.x, e.change.y - e.spread * curve.y};
        e.gain += e.spread * e.spread * to_curve, e.spread = 0.0;
    }
    return e;
}

extern "C" __global__ void __launch_bounds__(THREADS, 2)
prewhitening(const double2* windows, const int* used, long long n_recording, long long n_stack,
             long long n_channel, long long n_harmonic, long long n_window, long long n_per_group,
             double rho, double width, double2* value, double* sigma, double* spread) {
    const int size = (int)n_window, per_group = (int)n_per_group, per_spell = per_group * SPELL_GROUPS;
    const long long n_series = n_channel * n_harmonic, n_spell = (n_stack - 1) / per_spell + 1;
    const long long thread = (long long)blockIdx.x * THREADS + threadIdx.x;
    const long long series = thread % n_series, spell = thread / n_series % n_spell;
    const long long recording = thread / n_series / n_spell;
    if (recording >= n_recording) return;
    const long long start = recording * n_stack + spell * per_spell, left = n_stack - spell * per_spell;
    const int count = left < per_spell ? (int)left : per_spell;
    const Run run = {windows + start * size * n_series + series,
                     used + start * size * n_channel + series / n_harmonic, n_series, n_channel,
                     count * size};
    value += start * n_series + series, sigma += start * n_series + series;
    spread += start * n_series + series;
    auto group_from = [&](int first) {
        return run.part(first * size, (count - first < per_group ? count - first : per_group) * size);
    };
    auto exceeds = [&](int k, double limit) {
        const double least = limit * sigma[k * n_series];
        return dot(value[k * n_series], value[k * n_series]) > least * least;
    };

    double sums[TESTED_LAGS + 1] = {}, pairs[TESTED_LAGS + 1] = {}, stated = 0.0, n_stated = 0.0;
    int measured = 0, n_group = 0;  // a bit for each group, and their number
    for (int g = 0; g * per_group < count; g++) {
        const Run group = group_from(g * per_group);
        int n_row = 0;
        EACH(w, group.size) n_row += group.is_row(w);
        bool is_signal = false;
        const int first = g * per_group, last = first + group.size / size;
        for (int k = first; k < last; k++)
            is_signal |= exceeds(k, spread[k * n_series] == 0.0 ? STRONG_IF_CURVED : STRONG);
        if (n_row < FEWEST_ROWS || is_signal) continue;
        measured |= 1 << g, n_group++;
        add_correlations(group, sums, pairs);
        for (int k = first; k < last; k++)
            if (sigma[k * n_series] > 0.0) stated += sigma[k * n_series] * sigma[k * n_series], n_stated++;
    }
    if (n_group == 0 || !is_coloured(sums, pairs, n_group, rho)) return;

    Products products = {};
    EACH(g, SPELL_GROUPS) if (measured >> g & 1) add_products(group_from(g * per_group), products);
    Model model;
    model.fit(products, pairs[0]);
    const double plain = model.of_mean(size), misstated = stated / n_stated / (model.innovation * plain);

    // First comes a blank stack, which tells what the new weights would gain.
    for (int k = -1; k < count; k++) {
        const Run stack = run.part(k < 0 ? 0 : k * size, size);
        int n_used = 0;
        EACH(w, size) n_used += k < 0 || stack.used(w);
        if (k >= 0 && (n_used <= 3 || exceeds(k, STRONG))) continue;
        const double2 origin = k < 0 ? double2{0.0, 0.0} : value[k * n_series];
        Estimate e;
        _Pragma("unroll 1") for (int least = OUTLIER; least <= USED; least++) {
            e = estimate(stack, k < 0, origin, model, least, width);
            if (e.scale <= PLAUSIBLE * model.innovation) break;
        }
        if (k >= 0) {
            value[k * n_series] = {origin.x + e.change.x, origin.y + e.change.y};
            sigma[k * n_series] = sqrt(fmax(e.gain * e.scale, 1e-200));
            spread[k * n_series] = e.spread;
        } else if (plain < LEAST_GAIN * e.gain && 1 / MISSTATED < misstated && misstated < MISSTATED) {
            return;
        }
    }
}
