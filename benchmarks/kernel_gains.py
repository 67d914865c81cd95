"""How much faster each hand-written CPU kernel is than its plain NumPy reference.

Run: python -m benchmarks.kernel_gains

Each docstring of those kernels quotes its row. All run on one thread, after a call that compiles.
The first three references loop in Python, as they are written to be read.
"""

import timeit
from collections.abc import Callable

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.timing import print_rows
from gpucsem.checks.kernels import windows_of
from gpucsem.earth.admittance import Layers, seabed_admittance, vertical_wavenumber
from gpucsem.earth.recursion_reference import admittance_plainly
from gpucsem.earth.wire import SHIFTS, wire_response
from gpucsem.earth.wire_reference import wire_response_plainly
from gpucsem.spectra.stack import stack_windows
from gpucsem.spectra.stack_reference import stack_plainly
from gpucsem.spectra.window_reference import period_flags_plainly, triangle_plainly
from gpucsem.wavefield.stencil import derivative_stencil
from tests.backend.test_references import wire_case

Pair = tuple[Callable[[], object], Callable[[], object]]
RANDOM = np.random.default_rng(0)


def stacks() -> Pair:
    windows, valid = RANDOM.normal(size=(200, 15, 4, 7, 2)) @ [1, 1j], np.ones((15, 4), bool)
    flags = np.zeros((200 * 15, 4), np.int32)
    return (
        lambda: stack_windows(windows.reshape(-1, 4, 7), flags, 15, "robust", 0.25, 1 / 6),
        lambda: [stack_plainly(stack, valid, "robust", 0.25, 1 / 6) for stack in windows],
    )


def windows() -> Pair:
    counts = RANDOM.integers(-9999, 9999, 250 * 1000, np.int32)
    edges, harmonics = 250.0 * np.arange(1001), np.arange(1, 14, 2)

    def plainly() -> None:
        for centre, period in zip(edges[1:-1], counts.reshape(-1, 250), strict=False):
            triangle_plainly(counts, centre, 250.0, harmonics)
            period_flags_plainly(period, (-np.inf, np.inf), (np.nan, np.nan))

    return lambda: windows_of([counts], edges, harmonics), plainly


def wires() -> Pair:
    tables, antennas = wire_case(100)
    rows = list(zip(antennas.geometry, antennas.plan[:, SHIFTS], strict=True))
    return (
        lambda: wire_response(tables, antennas),
        lambda: [wire_response_plainly(tables, 0, *row) for row in rows],
    )


def stencils() -> Pair:
    stencil = derivative_stencil(RANDOM.uniform(0, 20, (400, 2)), np.ones(2))
    values = RANDOM.normal(size=(400, 600, 2)) @ [1, 1j]
    return lambda: stencil(values), lambda: stencil.plainly(values)


def wavenumbers() -> Pair:
    kappa_squared, omega_mu_sigma = RANDOM.random((2, 100_000))
    return (
        lambda: vertical_wavenumber(kappa_squared, omega_mu_sigma),
        lambda: np.sqrt(kappa_squared - 1j * omega_mu_sigma),
    )


def admittances() -> Pair:
    layers = Layers(RANDOM.uniform(0.1, 2, (8, 5)), RANDOM.uniform(50, 900, (8, 4)), np.ones(8))
    axes = np.geomspace(1e-6, 1, 200), RANDOM.uniform(0.1, 10, (8, 4))
    return (
        lambda: seabed_admittance(layers, *axes, derivatives=True),
        lambda: admittance_plainly(layers, *axes),
    )


def main() -> None:
    print("| Kernel | Times as fast as plain NumPy |\n|---|---|")
    for case in (stacks, windows, wires, stencils, wavenumbers, admittances):
        fast, plain = (min(timeit.repeat(call, number=1, repeat=4)) for call in case())
        print_rows([(case.__name__, f"{plain / fast:.1f}")])


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
