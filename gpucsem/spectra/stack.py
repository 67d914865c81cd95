"""Stack windows into responses with standard errors.

`stack_reference` defines the three methods in plain NumPy. `stack_cpu` and stack.cu are its fast
forms, for whole blocks of stacks.
"""

import math
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

from gpucsem.backend import array_module
from gpucsem.backend.kernels import THREADS, blocks_for, launch
from gpucsem.conventions import Array
from gpucsem.spectra.stack_cpu import MEAN, MEDIAN, ROBUST, stack_on_cpu

KERNEL = Path(__file__).with_suffix(".cu")
METHODS = {"robust": ROBUST, "mean": MEAN, "median": MEDIAN}
_STACKS_PER_BLOCK = THREADS // 32  # one for each warp
_CLEAR_SECOND_DIFFERENCE = 12.0  # squared errors, which noise alone passes in 1 of 400 stacks
FEWEST_WINDOWS, MOST_WINDOWS = 4, 2000


@dataclass
class Stacks:
    """Stacked responses. Shapes begin with (n_stack, n_channel).

    Attributes
    ----------
    value, sigma : arrays, (..., n_harmonic)
        NaN where under a third of the windows, or fewer than three, are left.
    correlation : array, (..., n_harmonic)
        Of each channel's noise with that of the next channel.
    spread : array, (..., n_harmonic)
        What the estimator gives for t², with t in windows from the centre: its curvature bias.
    count : int32 array
        The windows used.
    flags : int32 array
        The windows' `DataFlag` bits, with OUTLIERS and TOO_FEW_WINDOWS.
    """

    value: Array
    sigma: Array
    correlation: Array
    spread: Array
    count: Array
    flags: Array

    @classmethod
    def within(cls, memory: Array, shape: tuple[int, ...]) -> "Stacks":
        """Lay the arrays over `words(shape)` float64 values, so that one copy moves them all.

        `shape` is (n_stack, n_channel, n_harmonic). They lie in the order of the fields: one
        complex and three real arrays of that shape, then two of int32 without the harmonics.
        """
        size, rows = math.prod(shape), math.prod(shape[:2])
        value = memory[: 2 * size].view(np.complex128).reshape(shape)
        reals = [memory[n * size : (n + 1) * size].reshape(shape) for n in (2, 3, 4)]
        integers = memory[5 * size :].view(np.int32)
        return cls(
            value, *reals, *(integers[n * rows : (n + 1) * rows].reshape(shape[:2]) for n in (0, 1))
        )

    @staticmethod
    def words(shape: tuple[int, ...]) -> int:
        return 5 * math.prod(shape) + math.prod(shape[:2])


def stack_windows(
    windows: Array, flags: Array, size: int, method: str, correlation: float, width: float
) -> Stacks:
    """Stack each `size` consecutive windows.

    Parameters
    ----------
    windows : complex array, (n_stack * size, n_channel, n_harmonic)
    flags : int32 array, (n_stack * size, n_channel)
        A window with any bit set is left out.
    correlation : float
        Of the noise in neighbouring windows.
    width : float
        The variance of a window's own weights in time, in windows²: 1/6 for a triangle.
    """
    shape = (len(windows) // size, *windows.shape[1:])
    stacks = Stacks.within(array_module(windows).empty(Stacks.words(shape)), shape)
    stack_into(stacks, windows, flags, method, correlation, width)
    return stacks


def stack_into(
    stacks: Stacks, windows: Array, flags: Array, method: str, correlation: float, width: float
) -> Array:
    """Fill `stacks` as `stack_windows` does. Return `USED`, `OUTLIER` or 0, like `flags`."""
    xp, shape = array_module(windows), stacks.value.shape
    size, used = len(windows) // shape[0], xp.empty_like(flags)
    outputs = (*vars(stacks).values(), used)
    common = (size, METHODS[method], float(correlation), float(width), *outputs)
    if xp is np:
        stack_on_cpu(windows, flags, _sorting_network(size), *common)
    else:
        scratch = (xp.empty_like(windows), xp.empty(windows.shape), xp.empty(len(windows)))
        blocks = blocks_for(shape[0], _STACKS_PER_BLOCK)
        launch(KERNEL, blocks, windows, flags, *shape, *common, *scratch)
    return used


def remove_curvature_bias(stacks: Stacks, size: int) -> None:
    """Correct, in place, the bias that is too small for one stack to see.

    Within a stack curvature shows only once it biases the line by six errors. The second
    difference of three stacks is ten times as sensitive, and costs 8 % in noise where it is used.
    """
    value = stacks.value
    variance = stacks.sigma**2
    spread = stacks.spread
    second = value[:-2] - 2 * value[1:-1] + value[2:]
    noise = variance[:-2] + 4 * variance[1:-1] + variance[2:]
    is_curved = second.real**2 + second.imag**2 > _CLEAR_SECOND_DIFFERENCE * noise
    use = np.nonzero(is_curved & (spread[1:-1] != 0))
    before, at, after = ((use[0] + step, *use[1:]) for step in range(3))
    # A field c t² biases a stack by c × spread. Its second difference is c times this divisor.
    weight = spread[at] / (2 * size**2 + spread[before] - 2 * spread[at] + spread[after])
    value[at] -= weight * second[use]
    stacks.sigma[at] = np.sqrt(
        (1 + 2 * weight) ** 2 * variance[at] + weight**2 * (variance[before] + variance[after])
    )


@cache
def _sorting_network(n: int) -> np.ndarray:
    """Return the comparisons of Batcher's merge exchange. They sort many series in step.

    The letters are those of Knuth's algorithm 5.2.2M.
    """
    pairs = []
    top = 1 << (n - 1).bit_length() - 1
    p = top
    while p:
        q, r, d = top, 0, p
        while d:
            pairs += [(i, i + d) for i in range(n - d) if i & p == r]
            q, r, d = q // 2, p, q - p
        p //= 2
    return np.array(pairs, np.int64)
