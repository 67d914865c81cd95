// The Hankel transforms from spectra to a dipole's nine functions. Twin: tables.py. Uses complex.cuh.
// A thread takes one earth, height, radius and column (a set and a frequency), and sums over kappa.

extern "C" __global__ void __launch_bounds__(THREADS, 1)
tables(const double* filters, const double* radii, const double2* electric, const double2* magnetic,
       const double2* tm, const double2* te, const double2* vertical, const double* heights,
       const double* sigma, const double* omega_mu, long long n_earth, long long n_height,
       long long n_radius, long long n_kappa, long long n_set, long long n_frequency,
       double2* values) {
    const long long index = (long long)blockIdx.x * THREADS + threadIdx.x;
    const long long n_column = n_set * n_frequency;
    if (index >= n_earth * n_height * n_radius * n_column) return;
    const long long column = index % n_column, row = index / n_column, f = column % n_frequency;
    const long long radius = row % n_radius, level = row / n_radius, earth = level / n_height;
    const long long plane = n_kappa * n_frequency, of_filter = n_radius * n_kappa;
    const long long of_tm = (earth * n_set + column / n_frequency) * 2 * plane + f;
    const double* filter = filters + radius * n_kappa;

    double2 sums[9];
    for (int n = 0; n < 9; n++) sums[n] = complex_of(0, 0);
    for (long long k = 0; k < n_kappa; k++) {
        const double j0_kappa = filter[k], j1_over_radius = filter[of_filter + k];
        const double j1_kappa2 = filter[2 * of_filter + k], j0_kappa3 = filter[3 * of_filter + k];
        const long long at = of_tm + k * n_frequency, wave = level * plane + k * n_frequency + f;
        const double2 e_tm = electric[at] * tm[wave], e_te = electric[at + plane] * te[wave];
        const double2 h_tm = magnetic[at] * tm[wave], h_te = magnetic[at + plane] * te[wave];
        const double2 e_coupling = j1_over_radius * (e_tm - e_te);
        const double2 h_coupling = j1_over_radius * (h_tm - h_te);
        const double2 h_vertical = magnetic[at] * vertical[wave];
        sums[0] = sums[0] + j0_kappa * e_tm - e_coupling;
        sums[1] = sums[1] + j0_kappa * e_te + e_coupling;
        sums[2] = sums[2] - j1_kappa2 * h_tm;
        sums[3] = sums[3] + j0_kappa * h_tm - h_coupling;
        sums[4] = sums[4] + j0_kappa * h_te + h_coupling;
        sums[5] = sums[5] + j1_kappa2 * e_te;
        sums[6] = sums[6] - j1_kappa2 * (electric[at] * vertical[wave]);
        sums[7] = sums[7] - j0_kappa3 * h_vertical;
        sums[8] = sums[8] - j1_kappa2 * h_vertical;
    }
    sums[2] = 1 / sigma[earth] * sums[2], sums[7] = 1 / sigma[earth] * sums[7];
    sums[5] = complex_of(0, -1 / omega_mu[earth * n_frequency + f]) * sums[5];
    const double squared = radii[radius] * radii[radius] + heights[level] * heights[level];
    for (int n = 0; n < 9; n++)
        values[(row * 9 + n) * n_column + column] = squared * sqrt(squared) * sums[n];
}
