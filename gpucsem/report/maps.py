"""Maps of total and upgoing fields, for one source and frequency."""

import numpy as np
import xarray as xr
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure

from gpucsem.conventions import RESPONSE_UNITS
from gpucsem.errors import InputError
from gpucsem.flags import DataFlag
from gpucsem.report.png import as_png


def separation_maps(
    results: xr.DataTree,
    tow: str | None = None,
    source: int | None = None,
    frequency: int = 0,
    component: str = "Ex",
    reference: xr.DataTree | None = None,
    outline: np.ndarray | None = None,
) -> bytes:
    """Return a PNG of amplitude and phase: total fields above, upgoing, past short offsets, below.

    `source` and `frequency` are indices; the defaults are the first tow and its middle source.
    `reference`, separated results of the same layout, adds both amplitudes over its own.
    `outline` (n, 2) is a polygon of eastings and northings to draw.
    """
    tow = tow or next(iter(results["tows"]))

    def pick(tree: xr.DataTree) -> xr.Dataset:
        try:
            data = (
                tree[f"tows/{tow}"].to_dataset()[["field", "up", "flags"]].sel(component=component)
            )
            return data.isel(
                source=data.sizes["source"] // 2 if source is None else source, frequency=frequency
            )
        except (KeyError, IndexError) as error:
            raise InputError(
                f"No such separated data to draw ({error}). See gpucsem info."
            ) from None

    data = pick(results)
    place = results["receivers"].to_dataset().sel(receiver=data["receiver"].values)
    x, y = place["easting"].values / 1e3, place["northing"].values / 1e3
    values = np.array([data["field"].values, data["up"].values])
    values[1, data["flags"].values & DataFlag.SHORT_OFFSET > 0] = np.nan
    panels = [
        (f"Amplitude, {RESPONSE_UNITS[component[0]]}", abs(values), "viridis", LogNorm()),
        ("Phase, °", np.angle(values, deg=True), "twilight", Normalize(-180, 180)),
    ]
    if reference is not None:
        other = pick(reference).reindex(receiver=data["receiver"].values)
        ratio = abs(values / [other["field"].values, other["up"].values])
        panels.append(
            ("log₁₀ of amplitude over the reference", np.log10(ratio), "RdBu_r", Normalize(-1, 1))
        )

    figure = Figure(figsize=(4 * len(panels), 8.2), layout="constrained")
    grid = figure.subplots(2, len(panels), sharex=True, sharey=True)
    for axes, (label, rows, colours, norm) in zip(grid.T, panels, strict=True):
        for axis, row, name in zip(axes, rows, ("Total", "Upgoing"), strict=True):
            dots = axis.scatter(
                x,
                y,
                min(150, 55000 / len(x)),
                row,
                marker="s",
                cmap=colours,
                norm=norm,
                linewidths=0,
            )
            axis.plot(
                data["source_easting"] / 1e3, data["source_northing"] / 1e3, "w*", ms=11, mec="k"
            )
            if outline is not None:
                axis.fill(*outline.T / 1e3, fill=False, ec="k", ls="--")
            axis.set(title=f"{name} {component}", aspect="equal")
        axes[1].set_xlabel("Easting, km")
        bar = figure.colorbar(dots, ax=axes, location="bottom", label=label, pad=0.02)
        bar.ax.tick_params(labelsize="x-small")
    figure.supylabel("Northing, km", fontsize="medium")
    figure.suptitle(f"Tow {tow}, {float(data['frequency']):g} Hz", parse_math=False)
    return as_png(figure)
