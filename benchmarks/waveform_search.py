"""Time the search of Myer et al. (2011), for which they give 12 s, and one of an 8 s waveform."""

import timeit
from functools import partial

from gpucsem.waveform.design import search

if __name__ == "__main__":
    for period in (1, 8):
        run = partial(search, period, 400, 0.04, [3, 7])
        found, seconds = run(), min(timeit.repeat(run, number=1, repeat=5))
        print(f"{period} s, {found.method}: {found.candidates:.5g} candidates in {seconds:.3f} s,")
        print(f"  best {found['transitions'].values[0]}, score {found['score'].values[0]:.4f}")
