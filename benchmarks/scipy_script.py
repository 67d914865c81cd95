"""What a user might write in place of `process --until stack`: scipy_script.py SURVEY RESULTS

It has the same windows, but only a median for a stack, and no screening, flags or checksums.
"""

import sys

import numpy as np
import zarr
from scipy.signal import stft

HARMONICS, PERIOD, WINDOWS = np.arange(1, 14, 2), 4, 15


def phasors(samples: np.ndarray, rate: float) -> np.ndarray:
    length = round(PERIOD * rate)
    spectra = stft(samples, window="bartlett", nperseg=2 * length, boundary=None, padded=False)[2]
    return spectra[2 * HARMONICS].T.conj()


if __name__ == "__main__":
    survey, results = zarr.open_group(sys.argv[1], mode="r"), zarr.open_group(sys.argv[2])
    current = survey["tows/L1/current"]
    moment = 250 * phasors(current[:], current.attrs["sample_rate"])
    for name, receiver in survey["receivers"].groups():
        for component, channel in receiver.arrays():
            windows = (
                phasors(channel[:], receiver.attrs["sample_rate"]) * channel.attrs["scale"] / moment
            )
            windows = windows[: len(windows) // WINDOWS * WINDOWS].reshape(
                -1, WINDOWS, len(HARMONICS)
            )
            results[f"{name}/{component}"] = np.median(windows.real, 1) + 1j * np.median(
                windows.imag, 1
            )
            results[f"{name}/{component}_sigma"] = windows.std(axis=1) / np.sqrt(2 * WINDOWS)
