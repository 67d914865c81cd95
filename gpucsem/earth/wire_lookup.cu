// E and H of a dipping, sagging wire, summed from a dipole's tables. Twin: wire.py.
// A thread takes one antenna position and one column (a set and a frequency), so that neighbouring
// threads read neighbouring values of the table.

enum Geometry {
    NORTH, EAST, HEIGHT, HEADING, DIP, LENGTH, SAG, WINDOW_NORTH, WINDOW_EAST, N_GEOMETRY
};
enum Plan { EARTH, POINTS, SHIFTS, N_PLAN };
enum Function {
    E_INLINE, E_BROADSIDE, E_Z, H_INLINE, H_BROADSIDE, H_Z, VERTICAL_E, VERTICAL_E_Z, VERTICAL_H,
    N_FUNCTION
};

__device__ static void add(double2& sum, double weight, const double2 value) {
    sum.x += weight * value.x, sum.y += weight * value.y;
}

// The Lagrange weight of one of four radii, at position u from the first.
__device__ static double cubic_weight(int tap, double u) {
    if (tap == 0) return -(u - 1) * (u - 2) * (u - 3) / 6;
    if (tap == 1) return u * (u - 2) * (u - 3) / 2;
    return tap == 2 ? -u * (u - 1) * (u - 3) / 2 : u * (u - 1) * (u - 2) / 6;
}

extern "C" __global__ void __launch_bounds__(THREADS, 1)
wire_lookup(const double2* tables, const double* log_heights, const double* geometry,
            const long long* plan, const double* rules, double grid_height, double near_step,
            double far_step, double lowest, long long n_row, long long n_column,
            long long n_height, long long n_radius, long long most_points, double2* fields) {
    const long long index = (long long)blockIdx.x * THREADS + threadIdx.x;
    if (index >= n_row * n_column) return;
    const long long row = index / n_column, column = index % n_column;
    const double* own = geometry + row * N_GEOMETRY;
    const long long earth = plan[row * N_PLAN + EARTH], n_point = plan[row * N_PLAN + POINTS],
                    n_shift = plan[row * N_PLAN + SHIFTS];
    const double* rule = rules + 2 * n_point * most_points;
    const double* levels = log_heights + earth * n_height;
    const double cos_heading = cos(own[HEADING]), sin_heading = sin(own[HEADING]);
    const double level = cos(own[DIP]), down = sin(own[DIP]), length = fmax(own[LENGTH], 1e-3);
    const double middle = own[HEIGHT] - own[SAG] / 3, bend = 4 * own[SAG] / (length * length);

    double2 ex = {0, 0}, ey = ex, ez = ex, hx = ex, hy = ex, hz = ex;  // in the wire's frame
    for (long long shift = 0; shift < n_shift; shift++) {
        const double phase = (shift + 1.0) / (n_shift + 1.0);
        const double hann = (1 - cos(6.283185307179586 * phase)) / (n_shift + 1);
        const double north = own[NORTH] + (phase - 0.5) * own[WINDOW_NORTH];
        const double east = own[EAST] + (phase - 0.5) * own[WINDOW_EAST];
        const double ahead = -(north * cos_heading + east * sin_heading);  // the receiver
        const double y = north * sin_heading - east * cos_heading;
        const double nearest = fmin(fmax(ahead, -length / 2), length / 2);
        const double aside = hypot(y, fmax(middle - nearest * (down - bend * nearest), lowest));
        const double begin = asinh((-length / 2 - ahead) / aside);
        const double span = asinh((length / 2 - ahead) / aside) - begin;

        for (long long point = 0; point < n_point; point++) {
            const double growth = exp(begin + span * rule[2 * point]);
            const double along = ahead + aside * (growth - 1 / growth) / 2;
            const double share =
                rule[2 * point + 1] * span * aside * (growth + 1 / growth) / 2 / length;
            const double x = ahead - along * level;
            const double height = fmax(middle - along * (down - bend * along), lowest);
            const double radius = fmax(sqrt(x * x + y * y), 1e-9);
            const double squared = radius * radius + height * height;
            const double position =
                asinh(radius / grid_height) / near_step + radius / far_step + 1.5;
            const long long first = (long long)fmin(fmax(position - 1, 0.0), n_radius - 4.0);
            const double u = fmin(position - first, 3.0), log_height = log(height);
            const double c = x / radius, s = y / radius;

            for (long long h = 0; h < n_height; h++) {
                double scale = hann * share / (squared * sqrt(squared));
                for (long long other = 0; other < n_height; other++)
                    if (other != h)
                        scale *= (log_height - levels[other]) / (levels[h] - levels[other]);
                for (int tap = 0; tap < 4; tap++) {
                    const long long node = (earth * n_height + h) * n_radius + first + tap;
                    const double2* f = tables + node * N_FUNCTION * n_column + column;
                    const double flat = scale * cubic_weight(tap, u) * level;
                    const double upright = scale * cubic_weight(tap, u) * (down - 2 * bend * along);
                    double2 e_radial = {0, 0}, h_around = {0, 0};
                    add(e_radial, flat * c, f[E_INLINE * n_column]);
                    add(e_radial, -flat * c, f[E_BROADSIDE * n_column]);
                    add(e_radial, upright, f[VERTICAL_E * n_column]);
                    add(h_around, flat * c, f[H_INLINE * n_column]);
                    add(h_around, -flat * c, f[H_BROADSIDE * n_column]);
                    add(h_around, upright, f[VERTICAL_H * n_column]);
                    add(ex, flat, f[E_BROADSIDE * n_column]), add(ex, c, e_radial);
                    add(ey, s, e_radial);
                    add(ez, flat * c, f[E_Z * n_column]);
                    add(ez, upright, f[VERTICAL_E_Z * n_column]);
                    add(hx, -s, h_around);
                    add(hy, flat, f[H_BROADSIDE * n_column]), add(hy, c, h_around);
                    add(hz, flat * s, f[H_Z * n_column]);
                }
            }
        }
    }

    double2 e_north = {0, 0}, e_east = e_north, h_north = e_north, h_east = e_north;
    add(e_north, cos_heading, ex), add(e_north, -sin_heading, ey);
    add(e_east, sin_heading, ex), add(e_east, cos_heading, ey);
    add(h_north, cos_heading, hx), add(h_north, -sin_heading, hy);
    add(h_east, sin_heading, hx), add(h_east, cos_heading, hy);
    double2* out = fields + 6 * index;
    out[0] = e_north, out[1] = e_east, out[2] = ez, out[3] = h_north, out[4] = h_east, out[5] = hz;
}
