"""Fit robust stacks again, with weights from the noise that is there.

`prewhitening_reference` defines the method. `prewhitening_cpu` and prewhitening.cu are its fast
forms, for whole blocks of spells.
"""

from pathlib import Path

import numpy as np

from gpucsem.backend import array_module
from gpucsem.backend.kernels import blocks_for, launch
from gpucsem.conventions import Array
from gpucsem.spectra.prewhitening_cpu import prewhiten_on_cpu
from gpucsem.spectra.prewhitening_reference import SPELL_GROUPS, group_stacks
from gpucsem.spectra.stack import Stacks

KERNEL = Path(__file__).with_suffix(".cu")


def spell_stacks(size: int) -> int:
    """Return how many stacks of `size` windows share one model of their noise."""
    return SPELL_GROUPS * group_stacks(size)


def prewhiten(
    windows: Array, used: Array, stacks: Stacks, correlation: float, width: float
) -> None:
    """Change the stacks in place, wherever their noise is so coloured that it pays.

    Parameters
    ----------
    windows : complex array, (n_recording, n_window, n_channel, n_harmonic)
        Each recording's begin with a spell.
    used : int32 array, (n_recording, n_window, n_channel)
        From `stack_into`.
    stacks : Stacks
        Those of one recording after another.
    correlation, width : float
        As for `stack_windows`.
    """
    xp = array_module(windows)
    n_recording, n_window, n_channel, n_harmonic = windows.shape
    shape = (n_recording, len(stacks.value) // n_recording, n_channel, n_harmonic)
    size = n_window // shape[1]
    options = (size, group_stacks(size), float(correlation), float(width))
    changed = [array.reshape(shape) for array in (stacks.value, stacks.sigma, stacks.spread)]
    plain_sigma = stacks.sigma.copy()
    if xp is np:
        for n in range(n_recording):
            prewhiten_on_cpu(windows[n], used[n], *options, *(array[n] for array in changed))
    else:
        n_spell = n_recording * blocks_for(shape[1], spell_stacks(size))
        blocks = blocks_for(n_spell * n_channel * n_harmonic)
        launch(KERNEL, blocks, windows, used, *shape, *options, *changed)
    # The channels' residuals have correlated mostly by the noise that is now gone.
    left = xp.fmin(stacks.sigma / plain_sigma, 1.0)
    stacks.correlation[:, :-1] *= left[:, :-1] * left[:, 1:]
