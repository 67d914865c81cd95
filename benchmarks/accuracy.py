"""Noise, honesty and bias of the default, the papers' methods and a plain long-window FFT.

Surveys have waveform D (harmonics 1-13), red noise, 62.5 Hz and 60 s stacks. Noise is measured
with the receiver far from the tow, and bias without noise at 0.5-1 km against empymod. Each
figure is that of the worst harmonic.
"""

import empymod
import numpy as np
import xarray as xr
import zarr

import gpucsem

WHITE, RATE, LENGTH = 5e-9, 62.5, 250.0
METHODS = {
    "triangle, robust (default)": {},
    "first difference, mean": {"spectra.method": "first-difference", "stack.method": "mean"},
    "first difference, median": {"spectra.method": "first-difference", "stack.method": "median"},
    "one 60 s FFT": None,
}
CASES = {
    "250 samples a period": (4, {}),
    "312.5, 30 bursts an hour": (5, {"bursts_per_hour": 30}),
    "swell at 0.1 Hz": (4, {"peaks": [{"frequency": 0.1, "width": 0.01, "size": 10}]}),
    "microseisms at 0.23 Hz": (4, {"peaks": [{"frequency": 0.23, "width": 0.02, "size": 0.4}]}),
}


def simulate(name: str, period: float, start: float, end: float, noise: dict, seed: int = 0) -> str:
    scenario = {
        "earth": {"conductivities": [1.0], "thicknesses": []},
        "source": {"period": period},
        "noise": noise,
        "seed": seed,
        "tows": [{"id": "L", "start": [start, 0], "end": [end, 0]}],
        "receivers": [{"id": "R", "position": [0, 0], "heading": 90}],
    }
    gpucsem.simulate_survey(scenario, f"memory://{name}", overwrite=True)
    return f"memory://{name}"


def stacks(survey: str, settings: dict | None):
    """Return the tow of the one receiver, for Ex."""
    tree = gpucsem.process(survey, "memory://results", settings, until="stack", overwrite=True)
    tow = tree["tows/L"].to_dataset().sel(receiver="R", component="Ex").load()
    if settings is not None:
        return tow
    root = zarr.open_group(survey, mode="r")
    centres = tow["time"].values

    def transform(array, clock):
        rate, start = clock["sample_rate"], np.datetime64(clock["start_time"].rstrip("Z"))
        middle = (centres - start) / np.timedelta64(1, "s")
        first, count = np.ceil((middle - 30) * rate).astype(int), round(60 * rate)
        spectra = np.fft.rfft(array[:][first[:, None] + np.arange(count)]).conj() * 2 / count
        frequency = tow["frequency"].values
        shift = np.exp(2j * np.pi * np.outer(first / rate - middle, frequency))
        return spectra[:, np.round(frequency * 60).astype(int)] * shift

    ex, current = root["receivers/R/Ex"], root["tows/L/current"]
    counts = transform(ex, root["receivers/R"].attrs)
    tow["field"][:] = counts * ex.attrs["scale"] / transform(current, current.attrs) / LENGTH
    tow["sigma"][:] = np.nan
    return tow


def main() -> None:
    print("| Survey | Method | Noise / bound | `sigma` / true error | Bias, % |")
    print("|---|---|---|---|---|")
    for label, (period, added) in CASES.items():
        noise = {"electric": WHITE} | added
        seeds = range(4 if "bursts_per_hour" in added else 1)  # rare clusters dominate the RMS
        noisy = [simulate(f"noisy{seed}", period, 4e4, 10e4, noise, seed) for seed in seeds]
        clean = simulate("clean", period, -1500, 1500, {"electric": 0, "magnetic": 0})
        for name, settings in METHODS.items():
            tow = xr.concat(
                [stacks(survey, settings) for survey in noisy], "source", data_vars="minimal"
            )
            error = np.sqrt((np.abs(tow["field"].values) ** 2).mean(axis=0) / 2)
            bound = WHITE * np.sqrt(2 / (60 * RATE)) / (tow["current"].values[0] * LENGTH)
            stated = np.sqrt((tow["sigma"].values ** 2).mean(axis=0)) / error
            honesty = "" if settings is None else f"{stated[np.abs(np.log(stated)).argmax()]:.2f}"

            tow = stacks(clean, settings)
            x = tow["source_easting"].values - 500000
            near = np.abs(np.abs(x) - 750) < 250
            truth = empymod.bipole(
                [-LENGTH / 2, LENGTH / 2, 0, 0, 960, 960], [-x[near], 0 * x[near], 1000, 0, 0],
                [0, 1000], [2e14, 1 / 3.3, 1], tow["frequency"].values, srcpts=11, verb=0,
            ).T.conj()  # fmt: skip
            bias = 100 * np.median(np.abs(tow["field"].values[near] / truth - 1), axis=0).max()
            print(f"| {label} | {name} | {(error / bound).max():.2f} | {honesty} | {bias:.3f} |")


if __name__ == "__main__":
    main()
