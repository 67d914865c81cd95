"""Time the windows beside `scipy.signal.stft`, on four int32 channels and on one core each."""

import timeit
from collections.abc import Iterator
from functools import partial

import numpy as np

from benchmarks.scipy_script import HARMONICS, phasors
from benchmarks.timing import Row, has_device, print_rows
from gpucsem.backend import Backend
from gpucsem.checks.kernels import windows_of
from gpucsem.checks.selftest import throughput
from gpucsem.spectra.period_sums import Basis, period_sums
from gpucsem.spectra.periods import Periods
from gpucsem.spectra.triangle import triangle


def rows() -> Iterator[Row]:
    n_period = 8000
    counts = np.random.default_rng(0).integers(-9999, 9999, (4, 250 * n_period), np.int32)
    periods, basis = (
        Periods.from_edges(250.0 * np.arange(n_period + 1)),
        Basis.build(250, HARMONICS),
    )
    sums, health = np.empty((4, n_period, 8, 4)), np.empty((n_period, 4))
    ones = np.ones((n_period - 1, 7), complex)

    def kernel() -> np.ndarray:
        for channel, own in zip(counts, sums, strict=True):
            period_sums(channel, periods.first, basis, own, health)
        return triangle(sums, periods, basis, ones[:4], ones)

    def scipy() -> list[np.ndarray]:
        return [phasors(channel, 62.5) for channel in counts]

    np.testing.assert_allclose(kernel(), 2 * np.stack(scipy(), axis=1), atol=1e-2)
    stage = partial(windows_of, counts, 250.0 * np.arange(n_period + 1), HARMONICS, block=4000)
    slow, *fast = (min(timeit.repeat(f, number=1, repeat=9)) for f in (scipy, kernel, stage))
    yield "`scipy.signal.stft` over the window kernel", f"{slow / fast[0]:.1f}", "5, aiming at 15"
    yield "the same, with our buffering and screening", f"{slow / fast[1]:.1f}", ""
    if has_device():
        gpu, cpu = (throughput(Backend(name), 10000) for name in ("cupy", "numpy"))
        yield "windows and stacks on one core over the GPU", f"{gpu / cpu:.1f}", ""


if __name__ == "__main__":
    print_rows(rows())
