"""Each fused kernel, on the CPU and as emulated CUDA, against its plain NumPy reference."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import gamma as gamma_distribution

from gpucsem.backend import Backend, to_host
from gpucsem.checks.kernels import prewhitened, windows_of
from gpucsem.earth.admittance import Layers, seabed_admittance
from gpucsem.earth.hankel import radial_grid
from gpucsem.earth.recursion_reference import admittance_plainly, sea_plainly
from gpucsem.earth.sea import Sea
from gpucsem.earth.tables import Tables, dipole_tables, table_heights
from gpucsem.earth.wire import SHIFTS, Antennas, wire_response
from gpucsem.earth.wire_reference import wire_response_plainly
from gpucsem.flags import DataFlag
from gpucsem.orientation.gamma import gamma_grid
from gpucsem.spectra.prewhitening import spell_stacks
from gpucsem.spectra.prewhitening_reference import prewhiten_plainly
from gpucsem.spectra.stack import Stacks, stack_into, stack_windows
from gpucsem.spectra.stack_reference import LIMIT_TERMS, stack_plainly
from gpucsem.spectra.window_reference import flat_top, period_flags_plainly, triangle_plainly
from gpucsem.wavefield.stencil import derivative_stencil


@pytest.fixture(params=["numpy", "cupy"])
def backend(request):
    if request.param == "cupy":
        request.getfixturevalue("stand_in")
    return Backend(request.param)


def awkward_windows(size, n_stack, n_harmonic):
    """A field that decays from steep into the noise, with bursts and with gaps of all lengths."""
    random, time = np.random.default_rng(size), np.arange(size * n_stack)[:, None, None]
    windows = random.normal(size=(len(time), 3, n_harmonic, 2)) @ [1, 1j]
    windows *= np.where(random.random(time.shape) < 0.1, 40, 1)
    windows += 1e7 * np.exp((1j - 1) * time / (0.7 * size * n_stack / 16))
    gaps = np.repeat(random.choice([0, 0, 0.2, 0.7], (n_stack, 3)), size, axis=0)
    return windows, (random.random(gaps.shape) < gaps).astype(np.int32)


@pytest.mark.parametrize("method", ["robust", "mean", "median"])
@pytest.mark.parametrize(("size", "n_harmonic"), [(4, 2), (7, 1), (15, 7), (40, 2)])
def test_stacks(backend, method, size, n_harmonic):
    windows, flags = awkward_windows(size, 24, n_harmonic)
    xp = backend.xp
    found = stack_windows(xp.asarray(windows), xp.asarray(flags), size, method, 0.25, 1 / 6)
    for number, start in enumerate(range(0, len(windows), size)):
        part = slice(start, start + size)
        expected = stack_plainly(windows[part], flags[part] == 0, method, 0.25, 1 / 6)
        for name, values in vars(expected).items():
            assert_allclose(to_host(getattr(found, name))[number], values, 1e-6, 1e-7, err_msg=name)
    assert (to_host(found.flags) & DataFlag.OUTLIERS).any() == (method == "robust" and size > 4)


@pytest.mark.parametrize(("size", "n_stack"), [(6, 95), (15, 70), (70, 9)])
def test_prewhitening(backend, size, n_stack):
    random, time = np.random.default_rng(size), np.arange(size * n_stack)[:, None, None]
    windows = random.normal(size=(len(time), 2, 3, 2)) @ [1, 1j] + 1e5 * np.exp(-time / 30)
    wander = np.cumsum(random.normal(0, 0.02, windows.shape), axis=0)
    windows += [50, 4, 0] * np.exp(2j * np.pi * (time * np.array([[0.37], [0.06]]) + wander))
    flags = (random.random(windows.shape[:2]) < 0.02).astype(np.int32)
    flags[5 * size : 6 * size, 1] = 8
    windows[random.random(len(windows)) < 0.01] += 200
    windows[flags > 0] = np.nan
    found = prewhitened(backend.xp.asarray(windows[None]), backend.xp.asarray(flags[None]), size)

    plain = stack_windows(windows, flags, size, "robust", 0.25, 1 / 6)
    expected = Stacks(*(np.empty_like(array) for array in vars(plain).values()))
    used = stack_into(expected, windows, flags, "robust", 0.25, 1 / 6)
    changed = {name: getattr(expected, name) for name in ("value", "sigma", "spread")}
    for start in range(0, n_stack, spell_stacks(size)):
        spell = slice(start, start + spell_stacks(size))
        for c, h in np.ndindex(2, 3):
            series = (a.reshape(n_stack, size)[spell] for a in (windows[:, c, h], used[:, c]))
            prewhiten_plainly(*series, *(a[spell, c, h] for a in changed.values()), 0.25, 1 / 6)
    for name, values in changed.items():
        assert_allclose(to_host(getattr(found, name)), values, 1e-5, 1e-6, err_msg=name)
    assert (expected.value != plain.value)[:, 0, 0].mean() > 0.5


def test_noise_alone_seldom_passes_the_limit_of_the_scores():
    n = np.arange(1, 20)
    limit = LIMIT_TERMS[0] + LIMIT_TERMS[1] / np.sqrt(n) + LIMIT_TERMS[2] / n
    assert gamma_distribution(n, scale=1 / (n * np.log(2))).sf(limit).max() < 1e-3


@pytest.mark.parametrize("length", [50.0, 83.4])
def test_windows_and_their_flags(backend, length):
    random, harmonics, size = np.random.default_rng(0), np.array([1, 3, 4]), 5
    time = np.arange(round(42 * length)) / length
    swell = 3e4 * np.exp(-(((time - 30) / 4) ** 2)) * np.sin(2 * np.pi * time)
    counts = (np.clip(random.normal(0, 900, len(time)) + swell, -2e4, 2e4) + 2**30).astype(np.int32)
    counts[400:440] = 2**30
    edges = 3.7 + length * np.arange(42)
    found, flags = windows_of([counts], edges, harmonics, backend=backend, block=size)

    periods = np.split(counts, np.ceil(edges).astype(int))[1:-1]
    rails, learnt = (-np.inf, np.inf), [np.nan, np.nan]
    for number, centre in enumerate(edges[1:-1]):
        expected = triangle_plainly(counts - 2**30, centre, length, harmonics)
        assert_allclose(found[number, 0], expected, atol=1e-4)
        flags_of_two = [period_flags_plainly(periods[number + n], rails, learnt) for n in (0, 1)]
        assert flags_of_two[0] | flags_of_two[1] | flags[number, 0] == flags[number, 0]
        if flags[number, 0] and not any(flags_of_two):  # it only touches a rail that others show
            tops = {flat_top(period) for period in periods}
            assert tops & {*periods[number].tolist(), *periods[number + 1].tolist()}
    assert set(flags.ravel()) == {0, DataFlag.DEAD, DataFlag.CLIPPED}


def test_gamma_sums_are_the_power_left_after_a_rotation(backend):
    x, y = np.random.default_rng(3).normal(size=(2, 300, 2)) @ [1, 1j]
    angles = np.linspace(0, 3, 50)
    _, found = gamma_grid(*map(backend.xp.asarray, (x, y, np.array([0, 100, 300]), angles)))
    crossline = np.outer(np.sin(angles), x[100:]) + np.outer(np.cos(angles), y[100:])
    whole = np.linalg.norm([x[100:], y[100:]]) ** 2
    assert_allclose(to_host(found)[1], (np.abs(crossline) ** 2).sum(axis=1) / whole)


def test_stencils(backend):
    random = np.random.default_rng(4)
    stencil = derivative_stencil(random.uniform(0, 7, (49, 2)), np.ones(2))
    values = random.normal(size=(49, 5, 2)) @ [1, 1j]
    found = stencil.on(backend.xp)(backend.xp.asarray(values))
    assert_allclose(to_host(found), stencil.plainly(values))


def wire_case(count):
    low, high = [-1, -1, 25, 0, -0.1, 50, -2, -90, -90], [1, 1, 40, 6.3, 0.1, 300, 6, 90, 90]
    geometry = np.random.default_rng(6).uniform(low, high, (count, 9))
    geometry[:, :2] *= np.geomspace(10, 2500, count)[:, None]
    geometry[::2, -2:] = 0
    antennas, frequency = Antennas.planned(geometry, np.zeros(1)), np.array([[0.25, 1.25]])
    grid = radial_grid(10.0, antennas.reach(), 1.25, 2)
    layers = Layers(np.array([[1.0, 0.1]]), np.array([[300.0]]), np.array([1.3]))
    heights = table_heights(np.array([10.0]), np.array([55.0]))
    sea = Sea(np.array([3.3]), np.array([400.0]), grid.kappa, frequency, heights)
    admittance = seabed_admittance(layers, grid.kappa, frequency).value
    return dipole_tables(grid, sea, *sea.spectra(admittance)), antennas


def test_wires(backend):
    tables, antennas = wire_case(12)
    on_backend = Tables(*map(backend.xp.asarray, (tables.values, tables.heights)), tables.grid)
    found = to_host(wire_response(on_backend, antennas))
    assert_array_equal(found.shape, (12, 1, 2, 6))
    for fields, geometry, plan in zip(found, antennas.geometry, antennas.plan, strict=True):
        expected = wire_response_plainly(tables, 0, geometry, plan[SHIFTS])
        for kind in (slice(0, 3), slice(3, 6)):
            miss = np.linalg.norm((fields - expected)[..., kind])
            assert miss < 2e-3 * np.linalg.norm(expected[..., kind])


@pytest.mark.parametrize("n_layer", [1, 2, 5])
def test_recursions_through_the_seabed_and_the_sea(backend, n_layer):
    random, to_backend = np.random.default_rng(n_layer), backend.xp.asarray
    conductivity, thickness = 10 ** random.uniform(
        [[[-2]], [[0.5]]], [[[1]], [[3]]], (2, 3, n_layer)
    )
    axes = np.geomspace(1e-6, 1, 19), random.uniform(0.1, 10, (3, 2))
    earths = conductivity, thickness[:, 1:], random.uniform(1, 2, 3)
    layers = Layers(*map(to_backend, earths))
    found = seabed_admittance(layers, *map(to_backend, axes), derivatives=True)
    expected = admittance_plainly(Layers(*earths), *axes)
    assert_allclose(to_host(found.value), expected.value, rtol=1e-10)
    assert (
        abs(to_host(found.changes) - expected.changes) < 1e-9 * abs(expected.value[:, None])
    ).all()

    water = conductivity, thickness, *axes, thickness.sum(axis=1)[:, None] * [0.01, 0.3, 0.8, 0.99]
    sea = Sea(*map(to_backend, water))
    waves = sea.upward, sea.echo, *sea.arriving, sea.arriving_from_vertical
    for wave, plain in zip(waves, sea_plainly(*water), strict=True):
        assert_allclose(to_host(wave), plain, rtol=1e-7, atol=1e-50)
