"""Awkward inputs for every kernel. Each case takes a backend and returns host arrays.

`scale` multiplies their size: races between blocks show only when many blocks run at once.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from gpucsem.backend import Backend, array_module, to_host
from gpucsem.conventions import Array
from gpucsem.data.water import Water
from gpucsem.earth import wire
from gpucsem.earth.admittance import Layers, seabed_admittance
from gpucsem.earth.hankel import radial_grid
from gpucsem.earth.sea import Sea
from gpucsem.earth.tables import dipole_tables, table_heights
from gpucsem.earth.wire import Antennas, wire_response
from gpucsem.orientation.gamma import gamma_grid
from gpucsem.spectra.periods import Periods
from gpucsem.spectra.prewhitening import prewhiten
from gpucsem.spectra.stack import Stacks, stack_into, stack_windows
from gpucsem.spectra.windows import BatchStream, Recording, Trace, WindowStream
from gpucsem.wavefield.stencil import derivative_stencil

Case = Callable[[Backend, int], Sequence[np.ndarray]]


class InMemory:
    """An array as the `Samples` of a trace."""

    def __init__(self, values: np.ndarray) -> None:
        self.values = values
        self.size = len(values)
        self.dtype = values.dtype

    def read_into(self, start: int, out: np.ndarray) -> None:
        out[:] = self.values[start : start + len(out)]


def windows_of(
    channels: Any,
    edges: np.ndarray,
    harmonics: Sequence[int],
    method: str = "triangle",
    backend: Backend | None = None,
    block: int = 1000,
    **trace: Any,
) -> list[np.ndarray]:
    """Return the window phasors and flags of arrays in memory."""
    traces = [Trace(InMemory(values), np.ones(len(harmonics)), **trace) for values in channels]
    stream = WindowStream(traces, edges, list(harmonics), method, backend or Backend("numpy"))
    with stream.blocks(block, np.ones((stream.n_window, len(harmonics)), complex)) as blocks:
        parts = [(to_host(windows), to_host(flags)) for _, windows, flags in blocks]
    return [np.concatenate(column) for column in zip(*parts, strict=True)]


def _windows(
    dtype: type, method: str, n_harmonic: int, backend: Backend, scale: int
) -> list[np.ndarray]:
    samples: np.ndarray = (
        np.random.default_rng(1).normal(9000, 3000, (2, 2500 * scale)).astype(dtype)
    )
    samples[0, 300:380], samples[1, 1000:1004] = 0, 30000
    samples[0, 1200:1400] = np.linspace(8000.3, 9500.1, 200)  # a gap that was filled in
    if samples.dtype.kind == "f":
        samples[1, 2000] = np.nan
    edges = 62.5 * np.arange(40 * scale + 3) - 70.3  # past both ends
    phasors, flags = windows_of(
        samples, edges, range(1, n_harmonic + 1), method, backend, 19 * scale
    )
    return [phasors[flags == 0], flags]


def _receivers(backend: Backend, scale: int) -> list[np.ndarray]:
    """Three recordings in one launch, each with its own type, rate, start and wanted periods."""
    random = np.random.default_rng(7)
    n_period = 20 * scale + 1
    recordings = []
    for dtype, length, skipped in ((np.int32, 62.5, 0), (np.int16, 50.01, 7), (np.int32, 81.0, 3)):
        samples = random.normal(0, 3000, (2, int(length * n_period))).astype(dtype)
        samples[0, 600:604] = 30000
        traces = [Trace(InMemory(values), random.normal(size=3) + 1j) for values in samples]
        periods = Periods.from_edges(length * np.arange(n_period + 1) + 30.2 - 9 * skipped)
        recordings.append(Recording(traces, periods, length, range(skipped, n_period)))
    stream = BatchStream(recordings, [1, 3, 5], "triangle", backend, True, 5)
    source = np.ones((n_period - 1, 3), complex)
    source_flags = np.zeros(n_period - 1, np.int32)
    with stream.batches(10 * scale, source, source_flags) as blocks:
        parts = [(to_host(windows), to_host(flags)) for _, windows, flags in blocks]
    phasors, flags = (np.concatenate(column, axis=1) for column in zip(*parts, strict=True))
    return [phasors[flags == 0], flags]


def _stack(
    method: str, size: int, n_harmonic: int, backend: Backend, scale: int
) -> list[np.ndarray]:
    random = np.random.default_rng(2)
    count = 4 * size * scale
    time = np.arange(count)[:, None, None]
    windows = random.normal(size=(count, 3, n_harmonic, 2)) @ [1, 1j] + 1e4 * np.exp(-time / 9)
    windows[2 * size + 1] += 300
    flags = (random.random((count, 3)) < 0.1).astype(np.int32)
    flags[count - size + 1 :, 1] = 8
    windows[flags > 0] = np.nan
    xp = backend.xp
    stacks = stack_windows(xp.asarray(windows), xp.asarray(flags), size, method, 0.25, 1 / 6)
    return [to_host(array) for array in vars(stacks).values()]


def prewhitened(windows: Array, flags: Array, size: int) -> Stacks:
    """Return the default stacks of triangle windows (n_recording, n_window, …) on any backend."""
    shape = (flags.shape[0] * flags.shape[1] // size, *windows.shape[2:])
    stacks = Stacks.within(array_module(windows).empty(Stacks.words(shape)), shape)
    flat = windows.reshape(-1, *shape[1:]), flags.reshape(-1, shape[1])
    used = stack_into(stacks, *flat, "robust", 0.25, 1 / 6)
    prewhiten(windows, used.reshape(flags.shape), stacks, 0.25, 1 / 6)
    return stacks


def _prewhitening(backend: Backend, scale: int) -> list[np.ndarray]:
    """Two recordings with a short last spell, whose series have swell, a slow line, or neither."""
    random = np.random.default_rng(8)
    shape = (2, 15 * (32 * scale + 5), 2, 3)
    time = np.arange(shape[1])[:, None, None]
    windows = random.normal(size=(*shape, 2)) @ [1, 1j] + 1e5 * np.exp(-time / 20)
    windows += [60, 5, 0] * np.exp(2j * np.pi * time * np.array([[0.4], [0.07]]))
    flags = (random.random(shape[:3]) < 0.02).astype(np.int32)
    windows[flags > 0] = np.nan
    stacks = prewhitened(backend.xp.asarray(windows), backend.xp.asarray(flags), 15)
    return [to_host(array) for array in vars(stacks).values()]


def _gamma(backend: Backend, scale: int) -> list[np.ndarray]:
    x, y = np.random.default_rng(3).normal(size=(2, 500 * scale, 2)) @ [1, 1j]
    starts = np.array([0, 1, 1, *range(500, 500 * scale + 1, 500)])
    inputs = (x, y, starts, np.linspace(0, 3, 181))
    return [to_host(array) for array in gamma_grid(*map(backend.xp.asarray, inputs))]


def _stencil(backend: Backend, scale: int) -> list[np.ndarray]:
    random = np.random.default_rng(4)
    stencil = derivative_stencil(random.uniform(0, 7, (49, 2)), np.ones(2)).on(backend.xp)
    return [to_host(stencil(backend.xp.asarray(random.normal(size=(49, 5 * scale, 2)) @ [1, 1j])))]


def _wire(backend: Backend, scale: int) -> list[np.ndarray]:
    """Two earths' fields and derivatives, through all kernels of the forward model.

    The antennas go from overhead to far away, with and without windows.
    """
    random = np.random.default_rng(6)
    count = 23 * scale
    xp = backend.xp
    low = [-1, -1, 25, 0, -0.1, 0, 0, -90, -90]
    high = [1, 1, 40, 6.3, 0.1, 300, 0.03, 90, 90]
    geometry = random.uniform(low, high, (count, wire.N_COLUMN))
    geometry[:, wire.SAG] *= geometry[:, wire.LENGTH]
    geometry[:, :2] *= np.geomspace(1, 1500, count)[:, None]
    geometry[::2, -2:] = 0
    antennas = Antennas.planned(geometry, np.arange(count) % 2)
    grid = radial_grid(10.0, antennas.reach(), 1.25)
    earths = ([[1.0, 0.1, 0.5], [2.0, 1.0, 0.02]], [[50.0, 300.0], [200.0, 80.0]], [1.0, 1.4])
    kappa = xp.asarray(grid.kappa)
    frequency = xp.asarray([[0.25, 0.75, 1.25]] * 2)
    found = seabed_admittance(Layers(*map(xp.asarray, earths)), kappa, frequency, derivatives=True)
    heights = xp.asarray(table_heights(np.full(2, 10.0), np.full(2, 55.0)))
    water, thickness = Water((4.8, 4.1, 3.3), (0.0, 80.0, 200.0)).column(np.array([900.0, 110.0]))
    sea = Sea(xp.asarray(water), xp.asarray(thickness), kappa, frequency, heights)
    cubed = (geometry[:, :3] ** 2).sum(axis=1)[:, None, None, None] ** 1.5
    return [
        to_host(wire_response(dipole_tables(grid, sea, *spectra), antennas)) * cubed
        for spectra in (sea.spectra(found.value), sea.derivatives(found.value, found.changes))
    ]


KERNEL_CASES: dict[str, Case] = {
    "triangle-int32": partial(_windows, np.int32, "triangle", 9),
    "triangle-int16": partial(_windows, np.int16, "triangle", 1),
    "triangle-float32": partial(_windows, np.float32, "triangle", 3),
    "fft-float64": partial(_windows, np.float64, "first-difference", 3),
    "receivers": _receivers,
    "robust": partial(_stack, "robust", 15, 7),
    "robust-wide": partial(_stack, "robust", 7, 50),
    "robust-long": partial(_stack, "robust", 140, 1),
    "mean": partial(_stack, "mean", 15, 2),
    "median": partial(_stack, "median", 14, 2),
    "prewhitening": _prewhitening,
    "gamma": _gamma,
    "stencil": _stencil,
    "wire": _wire,
}
