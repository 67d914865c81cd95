"""The choice of NumPy or CuPy, CUDA kernels, and streaming to the device."""

from gpucsem.backend.choice import Backend, array_module, select_backend, to_host

__all__ = ["Backend", "array_module", "select_backend", "to_host"]
