"""Choose an array module, and follow the one that an array belongs to."""

import logging
import re
from dataclasses import dataclass
from importlib import import_module
from typing import Any

import numpy as np

from gpucsem.conventions import Array
from gpucsem.errors import BackendError, SettingsError

log = logging.getLogger(__name__)

_CONTEXT_BYTES = 2**30 * 2 // 3  # of a device for each process: a judgement, with its buffers


def cuda_module(name: str = "cupy") -> Any:
    """Import `cupy` or `cupyx`. All device code gets them here, so tests can stand in."""
    return _import(name)


_import = import_module


@dataclass(frozen=True)
class Backend:
    """A backend that is known to work. It pickles, so that workers can be told."""

    name: str

    @property
    def on_device(self) -> bool:
        return self.name == "cupy"

    @property
    def xp(self) -> Any:
        return cuda_module() if self.on_device else np

    @property
    def n_device(self) -> int:
        return self.xp.cuda.runtime.getDeviceCount() if self.on_device else 0

    @property
    def most_processes(self) -> int | None:
        """How many may use the devices, or None for any number.

        It is 1 if a device admits a single process, as the one that asks has already opened it.
        """
        if not self.on_device:
            return None
        devices = [self.xp.cuda.runtime.getDeviceProperties(n) for n in range(self.n_device)]
        if any(device.get("computeMode") for device in devices):
            return 1
        least = min(device["totalGlobalMem"] for device in devices)
        return len(devices) * max(int(least // _CONTEXT_BYTES), 1)

    def batch_bytes(self, on_host: int) -> int:
        """Return the memory that one batch may take: on a device, a share of what is free."""
        if not self.on_device:
            return on_host
        free, _ = self.xp.cuda.runtime.memGetInfo()
        reusable = self.xp.get_default_memory_pool().free_bytes()
        return int(min((free + reusable) // 8, 8 * on_host))


def select_backend(name: str = "auto") -> Backend:
    """Resolve "auto", "numpy" or "cupy". A requested device that cannot run is an error."""
    if name not in ("auto", "numpy", "cupy"):
        raise SettingsError(f"Unknown backend {name!r}. Choose auto, numpy or cupy.")
    if name == "numpy":
        return Backend("numpy")
    problem = _device_problem()
    if problem is None:
        log.info("Backend: cupy")
        return Backend("cupy")
    if name == "cupy":
        raise BackendError(
            f"The cupy backend needs a usable CUDA device, but {problem}. Use --backend numpy, "
            "or install the extra [cuda12] or [cuda13] on a machine with a GPU."
        )
    # CUDA's own words for a machine without a GPU would alarm everyone who has none.
    is_absent = re.search("InsufficientDriver|NoDevice", problem)
    log.info("Backend: numpy, because %s", "there is no usable GPU" if is_absent else problem)
    return Backend("numpy")


def _device_problem() -> str | None:
    try:
        cupy = cuda_module()
    except ImportError:
        return "CuPy is not installed"
    except Exception as error:
        return f"CuPy cannot be imported ({error})"
    try:
        if cupy.cuda.runtime.getDeviceCount() == 0:
            return "CUDA finds no device"
        # A driver alone is not enough: this needs NVRTC, cuBLAS, cuSOLVER and cuFFT too.
        matrix = cupy.eye(2) + 1
        cupy.fft.rfft(cupy.linalg.solve(matrix @ matrix, matrix)).real.sum().get()
    except ImportError as error:
        return f"CuPy lacks a library of CUDA ({error})"
    except Exception as error:
        return f"CUDA reports {str(error).partition(':')[0] or type(error).__name__}"
    return None


def array_module(array: Array) -> Any:
    """Return NumPy or CuPy, whichever holds the array."""
    return cuda_module() if hasattr(array, "__cuda_array_interface__") else np


def to_host(array: Array) -> np.ndarray:
    """Return the array in host memory."""
    return array if array_module(array) is np else array.get()
