"""Amplitude and phase against offset."""

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.figure import Figure

from gpucsem.conventions import RESPONSE_UNITS, signed_offset
from gpucsem.report.png import as_png


def response_figure(results: xr.DataTree, tow: str, receiver: str) -> bytes:
    """Return a PNG of one receiver's Ex and Hy on one tow, with the errors as lines."""
    gather = results[f"tows/{tow}"].to_dataset().sel(receiver=receiver)
    place = results["receivers"].to_dataset().sel(receiver=receiver)
    north, east = (
        gather[f"source_{key}"].values - float(place[key]) for key in ("northing", "easting")
    )
    kilometres = signed_offset(north, east, gather.attrs["heading"]) / 1e3

    figure = Figure(figsize=(11, 7), layout="constrained")
    axes = figure.subplots(2, 2, sharex=True)
    colours = colormaps["viridis"](np.linspace(0, 0.9, gather.sizes["frequency"]))
    for (top, bottom), component in zip(axes.T, ("Ex", "Hy"), strict=True):
        for colour, frequency in zip(colours, gather["frequency"].values, strict=True):
            data = gather.sel(component=component, frequency=frequency)
            field, sigma = data["field"].values, data["sigma"].values
            top.semilogy(
                kilometres, np.abs(field), ".", ms=3, color=colour, label=f"{frequency:g} Hz"
            )
            top.semilogy(kilometres, sigma, lw=0.5, alpha=0.5, color=colour)
            phase = np.where(np.abs(field) > 4 * sigma, np.angle(field, deg=True), np.nan)
            bottom.plot(kilometres, phase, ".", ms=3, color=colour)
        top.set(title=component, ylabel=f"Amplitude, {RESPONSE_UNITS[component[0]]}")
        bottom.set(
            xlabel="Offset, km", ylabel="Phase where above 4σ, °", yticks=range(-180, 181, 90)
        )
    for axis in axes.flat:
        axis.grid(alpha=0.25)
    axes[0, 1].legend(markerscale=3, fontsize="small")
    figure.suptitle(
        f"Receiver {receiver}, tow {tow}: responses (dots) and errors (lines)", parse_math=False
    )
    return as_png(figure)
