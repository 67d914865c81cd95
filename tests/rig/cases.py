"""Awkward inputs for every kernel. Each case takes a backend and returns host arrays."""

import numpy as np

from gpucsem.backend import Backend, to_host
from gpucsem.orientation.gamma import gamma_grid
from gpucsem.spectra.stack import stack_windows
from gpucsem.wavefield.stencil import derivative_stencil
from tests.support import windows_of


def _windows(dtype, method, n_harmonic):
    def case(backend):
        samples = np.random.default_rng(1).normal(9000, 3000, (2, 2500)).astype(dtype)
        samples[0, 300:380], samples[1, 1000:1004] = 0, 30000
        if samples.dtype.kind == "f":
            samples[1, 2000] = np.nan
        edges = 62.5 * np.arange(43) - 70.3  # past both ends
        phasors, flags = windows_of(samples, edges, range(1, n_harmonic + 1), method, backend, 19)
        return phasors[flags == 0], flags

    return case


def _stack(method, size, n_harmonic):
    def case(backend):
        random = np.random.default_rng(2)
        time = np.arange(4 * size)[:, None, None]
        windows = random.normal(size=(4 * size, 3, n_harmonic, 2)) @ [1, 1j] + 1e4 * np.exp(
            -time / 9
        )
        windows[2 * size + 1] += 300
        flags = (random.random((4 * size, 3)) < 0.1).astype(np.int32)
        flags[3 * size + 1 :, 1] = 8
        windows[flags > 0] = np.nan
        stacks = stack_windows(
            *map(backend.xp.asarray, (windows, flags)), size, method, 0.25, 1 / 6
        )
        return [to_host(array) for array in vars(stacks).values()]

    return case


def _gamma(backend):
    x, y = np.random.default_rng(3).normal(size=(2, 500, 2)) @ [1, 1j]
    inputs = (x, y, np.array([0, 1, 1, 500]), np.linspace(0, 3, 181))
    return [to_host(array) for array in gamma_grid(*map(backend.xp.asarray, inputs))]


def _stencil(backend):
    random = np.random.default_rng(4)
    stencil = derivative_stencil(random.uniform(0, 7, (49, 2)), np.ones(2)).on(backend.xp)
    return [to_host(stencil(backend.xp.asarray(random.normal(size=(49, 5, 2)) @ [1, 1j])))]


CASES = {
    "stencil": _stencil,
    "triangle-int32": _windows(np.int32, "triangle", 9),
    "triangle-int16": _windows(np.int16, "triangle", 1),
    "triangle-float32": _windows(np.float32, "triangle", 3),
    "fft-float64": _windows(np.float64, "first-difference", 3),
    "robust": _stack("robust", 15, 7),
    "robust-wide": _stack("robust", 7, 50),
    "robust-long": _stack("robust", 140, 1),
    "mean": _stack("mean", 15, 2),
    "median": _stack("median", 14, 2),
    "gamma": _gamma,
}


def check_against_twin(name):
    pairs = zip(CASES[name](Backend("cupy")), CASES[name](Backend("numpy")), strict=True)
    for found, expected in pairs:
        np.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-9)
