"""The `selftest` command, which imports the checks only when it is called."""

from __future__ import annotations

from typing import TYPE_CHECKING

from gpucsem.data.descriptions import described

if TYPE_CHECKING:
    import xarray as xr


def selftest() -> xr.Dataset:
    """Check every kernel and stage on the GPU against the CPU.

    Returns
    -------
    xarray.Dataset
        `error`, `tolerance` and `passed` over `case`, with versions and throughput as attributes.

    Raises
    ------
    gpucsem.errors.BackendError
        If there is no usable GPU.

    Examples
    --------
    >>> try:
    ...     backend = "cupy" if gpucsem.selftest()["passed"].all() else "numpy"
    ... except gpucsem.errors.BackendError:
    ...     backend = "numpy"
    """
    from gpucsem.checks.selftest import run_selftest

    return described(run_selftest())
