"""Figures of total and upgoing fields: maps for one source, and sections along a line."""

import numpy as np
import xarray as xr
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure

from gpucsem.conventions import RESPONSE_UNITS
from gpucsem.errors import InputError
from gpucsem.flags import UNUSABLE, DataFlag
from gpucsem.plot.comparison import draw_wavefields, separated_line
from gpucsem.plot.drawing import DOUBTFUL_STYLE
from gpucsem.plot.lines import receivers_under
from gpucsem.report.png import as_png

_SAME_SOURCE = 100.0  # m
_FEWEST_ON_A_MAP = 150  # receivers. Fewer make a few squares, which show no pattern.


def separation_figure(
    results: xr.DataTree, tow: str | None = None, reference: xr.DataTree | None = None
) -> bytes:
    """Return a PNG of sections along a tow, or of maps if a dense grid of receivers heard it.

    The tow is by default the middle one of those that pass over most receivers.
    """
    table = results["receivers"].to_dataset()
    names = [tow] if tow else list(results["tows"])
    counts = [len(receivers_under(results[f"tows/{name}"].to_dataset(), table)) for name in names]
    fullest = [name for name, count in zip(names, counts, strict=True) if count == max(counts)]
    tow = fullest[(len(fullest) - 1) // 2]
    data = results[f"tows/{tow}"].to_dataset()
    is_dense = data.sizes["receiver"] >= max(_FEWEST_ON_A_MAP, 2 * max(counts))
    if is_dense or not max(counts):
        return separation_maps(results, tow, _telling_source(data), reference=reference)
    figure = Figure(figsize=(11, 7.2), layout="constrained")
    other = None if reference is None else separated_line(reference, tow, 0)
    title = f"Tow {tow}, {float(data['frequency'][0]):.3g} Hz"
    draw_wavefields(figure, separated_line(results, tow, 0), title, other)
    return as_png(figure)


def _telling_source(tow: xr.Dataset) -> int | None:
    """Return the most central source whose upgoing field is valid at nearly the most receivers."""
    if tow["source_easting"].ndim > 1:
        return None
    first = tow.sel(component="Ex").isel(frequency=0)
    valid = first["up"].notnull() & (first["flags"] & int(DataFlag.SHORT_OFFSET) == 0)
    counts = valid.sum("receiver").values
    good = np.flatnonzero((counts > 0) & (counts >= 0.8 * counts.max()))
    return int(good[np.abs(good - len(counts) / 2).argmin()]) if good.size else None


def _at_one_source(data: xr.Dataset, source: int | None) -> xr.Dataset:
    """Take a source by its index. Receivers with sources of their own each give their nearest.

    The index is then that of the receiver with most sources. One that has none near it gives NaN.
    """
    if data["source_easting"].ndim == 1:
        return data.isel(source=data.sizes["source"] // 2 if source is None else source)
    places = data["source_easting"].values + 1j * data["source_northing"].values
    fullest = places[np.isfinite(places).sum(axis=1).argmax()]
    fullest = fullest[np.isfinite(fullest)]
    wanted = fullest[len(fullest) // 2 if source is None else source]
    apart = np.nan_to_num(np.abs(places - wanted), nan=np.inf)
    step = np.median(np.abs(np.diff(fullest))) if len(fullest) > 1 else 1.0
    nearest = data.load().isel(source=xr.DataArray(apart.argmin(axis=1), dims="receiver"))
    is_near = xr.DataArray(apart.min(axis=1) <= min(step, _SAME_SOURCE), dims="receiver")
    nearest = nearest.assign({key: nearest[key].where(is_near) for key in ("field", "up")})
    return nearest.assign_coords(source_easting=wanted.real, source_northing=wanted.imag)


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

    Parameters
    ----------
    results : xarray.DataTree
        From `separate`.
    tow : str, optional
        Default: the first.
    source, frequency : int
        Indices. Default: the tow's middle source, and its lowest frequency.
    component : str
        One of "Ex" … "Hz".
    reference : xarray.DataTree, optional
        Separated results of the same layout, by which both amplitudes are also divided.
    outline : (n, 2), optional
        A polygon of eastings and northings to draw, in m.

    Returns
    -------
    bytes
        The PNG file's content.

    Raises
    ------
    gpucsem.errors.InputError
        If the results lack an upgoing field, or that tow, source, frequency or component.

    Examples
    --------
    >>> from gpucsem.report.maps import separation_maps
    >>> separated = gpucsem.separate(results, "for-maps.zarr", method="plane-wave")
    >>> separation_maps(separated, frequency=1)[1:4]
    b'PNG'
    """
    tow = tow or next(iter(results["tows"]))

    def pick(tree: xr.DataTree) -> xr.Dataset:
        try:
            data = (
                tree[f"tows/{tow}"].to_dataset()[["field", "up", "flags"]].sel(component=component)
            )
            return _at_one_source(data.isel(frequency=frequency), source)
        except (KeyError, IndexError) as error:
            raise InputError(
                f"No such separated data to draw ({error}). See gpucsem info."
            ) from None

    data = pick(results)
    place = results["receivers"].to_dataset().sel(receiver=data["receiver"].values)
    x, y = place["easting"].values / 1e3, place["northing"].values / 1e3
    values = np.array([data["field"].values, data["up"].values])
    values[1, data["flags"].values & DataFlag.SHORT_OFFSET > 0] = np.nan
    is_doubtful = (data["flags"].values & int(UNUSABLE) > 0) & np.isfinite(values[0])
    values[:, is_doubtful] = np.nan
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
            axis.plot(x[is_doubtful], y[is_doubtful], **DOUBTFUL_STYLE)
            if outline is not None:
                axis.fill(*outline.T / 1e3, fill=False, ec="k", ls="--")
            axis.set(title=f"{name} {component}", aspect="equal")
        axes[1].set_xlabel("Easting, km")
        bar = figure.colorbar(dots, ax=axes, location="bottom", label=label, pad=0.02)
        bar.ax.tick_params(labelsize="x-small")
    if is_doubtful.any():
        grid[0, 0].legend(fontsize="x-small")
    figure.supylabel("Northing, km", fontsize="medium")
    figure.suptitle(f"Tow {tow}, {float(data['frequency']):g} Hz", parse_math=False)
    return as_png(figure)
