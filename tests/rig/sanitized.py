"""Run under a sanitizer: `python -m tests.rig.sanitized [SEEDED_BUG]`."""

import sys

import numpy as np

from gpucsem.backend import Backend, choice
from tests.rig.emulator import emulate

SEEDED_BUGS = {
    "address": "out[threadIdx.x] = out[threadIdx.x + 1];",
    "thread": "__shared__ double s[64]; s[threadIdx.x] = 1; out[threadIdx.x] = s[0];",
}

if __name__ == "__main__":
    if sys.argv[1:]:
        source = f'extern "C" __global__ void bug(double* out) {{ {SEEDED_BUGS[sys.argv[1]]} }}'
        emulate(source, "bug", 1, 64, [np.zeros(64)])
    else:
        from gpucsem.checks.kernels import KERNEL_CASES
        from tests.rig.strict_cupy import StrictCupy

        stand_in = StrictCupy()
        choice._import = lambda name: stand_in
        for name in (
            "triangle-int32",
            "receivers",
            "robust",
            "robust-wide",
            "median",
            "prewhitening",
            "gamma",
            "stencil",
            "wire",
        ):
            KERNEL_CASES[name](Backend("cupy"), 1)
