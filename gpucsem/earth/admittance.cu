// A layered seabed's admittance, and its derivatives. Twin: admittance.py. Uses complex.cuh.
// A thread takes one earth, mode, wavenumber and frequency.

extern "C" __global__ void __launch_bounds__(THREADS, 1)
admittance(const double* conductivity, const double* thickness, const double* anisotropy,
           const double* kappa, const double* omega_mus, long long n_earth, long long n_layer,
           long long n_kappa, long long n_frequency, long long n_change, double2* value,
           double2* changes) {
    const long long index = (long long)blockIdx.x * THREADS + threadIdx.x;
    const long long of_earth = 2 * n_kappa * n_frequency;
    if (index >= n_earth * of_earth) return;
    const long long earth = index / of_earth, within = index % of_earth;
    const bool is_tm = within < n_kappa * n_frequency;
    const double omega_mu = omega_mus[earth * n_frequency + within % n_frequency];
    const double stretched = kappa[within / n_frequency % n_kappa] * (is_tm ? anisotropy[earth] : 1);
    const double2 zero = complex_of(0, 0);
    const long long first = earth * n_change * of_earth + within;
    const auto found = [=](long long n) -> double2& { return changes[first + n * of_earth]; };

    double2 below = zero, by_anisotropy = zero;
    for (long long layer = n_layer - 1; layer >= 0; layer--) {
        const double sigma = conductivity[earth * n_layer + layer];
        const double2 gamma = root(stretched * stretched, omega_mu * sigma);
        const double2 over_gamma = inverse(gamma);
        const double2 own = is_tm ? sigma * over_gamma : gamma * complex_of(0, 1 / omega_mu);
        double2 above = own, by_own = own, by_thickness = zero, by_below = zero;
        if (layer < n_layer - 1) {
            const double2 electrical_thickness = thickness[earth * (n_layer - 1) + layer] * gamma;
            const double2 echo = decay(2.0 * electrical_thickness);
            const double2 tangent = (1.0 - echo) * inverse(1.0 + echo);
            const double2 share = own * inverse(own + below * tangent);
            above = share * (below + own * tangent);
            if (n_change) {
                by_below = share * share * (1.0 - tangent * tangent);
                by_own = above - below * by_below;
                by_thickness = by_below * electrical_thickness * (own - below * below * inverse(own));
                found(n_layer + 1 + layer) = by_thickness;
            }
        }
        below = above;
        if (!n_change) continue;
        for (long long deeper = layer + 1; deeper < n_layer; deeper++)
            found(deeper) = found(deeper) * by_below;
        for (long long deeper = layer + 1; deeper < n_layer - 1; deeper++)
            found(n_layer + 1 + deeper) = found(n_layer + 1 + deeper) * by_below;
        const double2 by_gamma = is_tm ? by_thickness - by_own : by_thickness + by_own;
        const double2 by_kappa = stretched * stretched * by_gamma * over_gamma * over_gamma;
        found(layer) = 0.5 * (by_gamma - by_kappa) + (is_tm ? by_own : zero);
        by_anisotropy = by_anisotropy * by_below + (is_tm ? by_kappa : zero);
    }
    value[index] = below;
    if (n_change) found(n_layer) = by_anisotropy;
}
