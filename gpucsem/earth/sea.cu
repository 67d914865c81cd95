// The waves in a layered sea. Twin: sea.py. Uses complex.cuh.
// A thread takes one earth, mode, wavenumber and frequency, and TM's also the vertical dipole's wave.

// The layer that holds a height, whose bottom is returned too.
__device__ static long long holding(const double* thickness, long long n_layer, double height,
                                    double& bottom) {
    long long layer = n_layer - 1;
    for (bottom = 0; layer > 0 && bottom + thickness[layer] <= height; layer--)
        bottom += thickness[layer];
    return layer;
}

extern "C" __global__ void __launch_bounds__(THREADS, 1)
sea(const double* conductivity, const double* thicknesses, const double* kappas,
    const double* omega_mus, const double* heights, long long n_earth, long long n_layer,
    long long n_height, long long n_kappa, long long n_frequency, double2* at_seabed,
    double2* waves) {
    const long long index = (long long)blockIdx.x * THREADS + threadIdx.x;
    const long long plane = n_kappa * n_frequency, of_wave = n_earth * n_height * plane;
    if (index >= n_earth * 2 * plane) return;
    const long long earth = index / (2 * plane), within = index % plane;
    const bool is_tm = index / plane % 2 == 0;
    const double kappa = kappas[within / n_frequency];
    const double omega_mu = omega_mus[earth * n_frequency + within % n_frequency];
    const double* thickness = thicknesses + earth * n_layer;
    const double2 to_te = complex_of(0, 1 / omega_mu);

    double2 upward = (is_tm ? 0 : kappa) * to_te, echo = complex_of(1, 0);
    for (long long layer = 0; layer < n_layer; layer++) {
        const double sigma = conductivity[earth * n_layer + layer];
        const double2 gamma = root(kappa * kappa, omega_mu * sigma), over_gamma = inverse(gamma);
        const double2 one_way = decay(thickness[layer] * gamma);
        const double2 own = is_tm ? sigma * over_gamma : gamma * to_te;
        const double2 reflection = (own * echo - upward) * inverse(own * echo + upward);
        const double2 scale = one_way * (1.0 + reflection) * inverse(echo);
        for (long long n = 0; n < n_height; n++) {
            const double height = heights[earth * n_height + n];
            double bottom;
            const long long own_layer = holding(thickness, n_layer, height, bottom);
            const long long at = (earth * n_height + n) * plane + within;
            double2 &wave = waves[(is_tm ? 0 : of_wave) + at], &vertical = waves[2 * of_wave + at];
            if (own_layer < layer) {
                wave = wave * scale;
                if (is_tm) vertical = vertical * scale;
            } else if (own_layer == layer) {
                const double2 direct = decay((height - bottom) * gamma);
                const double2 reflected =
                    reflection * decay((2 * thickness[layer] - (height - bottom)) * gamma);
                wave = direct + reflected;
                if (is_tm) vertical = (direct - reflected) * over_gamma;
            }
        }
        const double2 round_trip = reflection * one_way * one_way;
        upward = own * (1.0 - round_trip), echo = 1.0 + round_trip;
    }
    at_seabed[index] = upward, at_seabed[n_earth * 2 * plane + index] = echo;
}
