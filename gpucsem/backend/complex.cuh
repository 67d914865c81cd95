// Complex arithmetic on double2, for the kernels that ask for it.

__device__ inline double2 complex_of(double real, double imaginary) {
    double2 z;
    z.x = real, z.y = imaginary;
    return z;
}
__device__ inline double2 operator+(double2 a, double2 b) { return complex_of(a.x + b.x, a.y + b.y); }
__device__ inline double2 operator-(double2 a, double2 b) { return complex_of(a.x - b.x, a.y - b.y); }
__device__ inline double2 operator+(double a, double2 b) { return complex_of(a + b.x, b.y); }
__device__ inline double2 operator-(double a, double2 b) { return complex_of(a - b.x, -b.y); }
__device__ inline double2 operator*(double a, double2 b) { return complex_of(a * b.x, a * b.y); }
__device__ inline double2 operator*(double2 a, double2 b) {
    return complex_of(a.x * b.x - a.y * b.y, a.x * b.y + a.y * b.x);
}
__device__ inline double2 inverse(double2 z) {
    return 1 / (z.x * z.x + z.y * z.y) * complex_of(z.x, -z.y);
}

// exp(-z), as `decay` in earth/admittance.py.
__device__ inline double2 decay(double2 z) {
    return z.x > 300 ? complex_of(0, 0) : exp(-z.x) * complex_of(cos(z.y), -sin(z.y));
}

// The root of a - ib with a positive real part, as `vertical_wavenumber` there.
__device__ inline double2 root(double a, double b) {
    const double real = sqrt(0.5 * (sqrt(a * a + b * b) + a));
    return complex_of(real, -0.5 * b / real);
}
