"""Run the cases on the device and on the CPU, and measure the throughput of both."""

import logging
import platform
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from gpucsem.backend import Backend, select_backend, to_host
from gpucsem.backend.verdicts import Stage, paying_stages, record_gains
from gpucsem.checks.kernels import KERNEL_CASES, InMemory
from gpucsem.checks.stages import STAGE_CASES
from gpucsem.errors import BackendError
from gpucsem.execution.limits import cores, memory
from gpucsem.spectra.stack import stack_windows
from gpucsem.spectra.windows import Trace, WindowStream
from gpucsem.version import __version__

log = logging.getLogger(__name__)

CASES = KERNEL_CASES | STAGE_CASES
DEVICE_SCALE = 500
"""Enough for several blocks on every multiprocessor, and too much for the emulator."""


def tolerance(name: str) -> float:
    """Stages amplify rounding, through the fit and through ill-conditioned inverses."""
    return 1e-7 if name in KERNEL_CASES else 1e-5


def case_error(name: str, scale: int = 1) -> float:
    """Return the device's largest difference from the CPU, relative to each value.

    A kernel runs twice, as a race would rarely give the same bits again; then, or if the two
    sides differ in what is missing, the error is infinite.
    """
    found, expected = (CASES[name](Backend(backend), scale) for backend in ("cupy", "numpy"))
    if name in KERNEL_CASES:
        again = CASES[name](Backend("cupy"), scale)
        if not all(
            np.array_equal(*pair, equal_nan=True) for pair in zip(found, again, strict=True)
        ):
            return np.inf
    return max(_difference(a, b) for a, b in zip(found, expected, strict=True))


def _difference(found: np.ndarray, expected: np.ndarray) -> float:
    if found.shape != expected.shape or (np.isfinite(found) != np.isfinite(expected)).any():
        return np.inf
    known = np.isfinite(expected)
    size = np.abs(expected[known])
    floor = 0.01 * np.median(size[size > 0]) if size.any() else 1.0  # for values near zero
    return float((np.abs(1.0 * found[known] - expected[known]) / (size + floor)).max(initial=0))


def throughput(backend: Backend, n_stack: int) -> float:
    """Return the samples a second that one thread takes from host memory to robust stacks."""
    counts = np.random.default_rng(0).integers(-9999, 9999, (15 * n_stack + 1) * 250, np.int32)
    traces = [Trace(InMemory(counts), np.ones(7))] * 4
    seconds = []
    stream = WindowStream(
        traces, 250.0 * np.arange(15 * n_stack + 2), range(1, 14, 2), "triangle", backend
    )
    source = np.ones((stream.n_window, 7), complex)
    for _ in range(3):
        begin = time.perf_counter()
        with stream.blocks(15 * stream.stacks_per_block(15), source) as blocks:
            stacks = [stack_windows(w, flags, 15, "robust", 0.25, 1 / 6) for _, w, flags in blocks]
            to_host(stacks[-1].value)
        seconds.append(time.perf_counter() - begin)
    return 4 * len(counts) / min(seconds)


def _modelled(backend: Backend, scale: int) -> None:
    """Model a batch of receivers' fields and derivatives, as each step of self-calibration does."""
    KERNEL_CASES["wire"](backend, max(scale // 5, 1))


def stage_gains(device: Backend, scale: int) -> dict[Stage, float]:
    """Return how many times as quick each stage is with a device, when all its cores feed it."""
    n_thread = max(cores() // device.n_device, 1)
    stages: dict[Stage, Callable[[Backend], Any]] = {
        Stage.STACKING: partial(throughput, n_stack=4 * scale),
        Stage.MODELLING: partial(_modelled, scale=scale),
    }

    def seconds(work: Callable[[Backend], Any], backend: Backend) -> float:
        work(backend)  # which compiles
        begin = time.perf_counter()
        with threadpool_limits(1), ThreadPoolExecutor(n_thread) as pool:
            list(pool.map(work, [backend] * (2 * n_thread)))
        return time.perf_counter() - begin

    return {
        stage: seconds(work, Backend("numpy")) / seconds(work, device)
        for stage, work in stages.items()
    }


def _versions(cupy: Any) -> dict[str, str]:
    runtime = cupy.cuda.runtime
    device = runtime.getDeviceProperties(runtime.getDevice())
    return {
        "device": f"{device['name'].decode()}, {device['totalGlobalMem'] / 2**30:.0f} GiB",
        "devices": str(runtime.getDeviceCount()),
        "exclusive_process": str(bool(device.get("computeMode"))),
        "cores": str(cores()),
        "memory": f"{memory() / 2**30:.0f} GiB",
        "system": platform.platform(),
        "compute_capability": f"{device['major']}.{device['minor']}",
        "cuda_driver": str(runtime.driverGetVersion()),
        "cuda_runtime": str(runtime.runtimeGetVersion()),
        "cupy": cupy.__version__,
        "numpy": np.__version__,
        "python": platform.python_version(),
        "gpucsem": __version__,
    }


@contextmanager
def _quietly() -> Iterator[None]:
    """Hold back what the stages say of their made-up data."""
    logger = logging.getLogger("gpucsem")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        logger.setLevel(level)


def run_selftest(names: Sequence[str] = tuple(CASES), scale: int = DEVICE_SCALE) -> xr.Dataset:
    """Do the work of `gpucsem.selftest`."""
    try:
        device, errors = select_backend("cupy"), []
    except BackendError as error:
        raise BackendError(
            str(error).replace("Use --backend numpy, or install", "Install")
        ) from None
    attributes: dict[str, Any] = {**_versions(device.xp)}
    for name in names:
        try:
            with _quietly():
                errors.append(case_error(name, scale))
            log.info("Checked %s", name)
        except Exception as error:  # one report of all that fails is worth most on a new device
            errors.append(np.inf)
            log.warning("%s failed with %s: %s", name, type(error).__name__, error)
    limits = [tolerance(name) for name in names]
    passed = np.less_equal(errors, limits)
    if passed.all():
        for key, backend in (("device", device), ("cpu", Backend("numpy"))):
            attributes[f"{key}_samples_per_second"] = throughput(backend, 20 * scale)
        gains = stage_gains(device, scale)
        record_gains(device, cores(), gains)
        attributes |= {f"{stage}_gain_on_device": gain for stage, gain in gains.items()}
        used = sorted(paying_stages(device, cores()))
        attributes["auto_uses_device_for"] = " and ".join(used) or "nothing"
    else:  # `auto` must not take a device that gives wrong numbers
        record_gains(device, cores(), dict.fromkeys(Stage, 0.0))
    columns: dict[str, Any] = {"error": errors, "tolerance": limits, "passed": passed}
    return xr.Dataset(
        {k: ("case", v) for k, v in columns.items()}, {"case": list(names)}, attributes
    )
