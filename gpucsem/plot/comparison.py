"""Total field, upgoing field and reflection response side by side, along one line."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from gpucsem.conventions import COMPLEX_NAN, RESPONSE_UNITS, angle_difference
from gpucsem.errors import InputError
from gpucsem.flags import DOUBTFUL, MOSTLY_ERROR_SHARE
from gpucsem.plot import drawing, inputs
from gpucsem.plot.binning import Profiles
from gpucsem.plot.lines import along_line, line_axis, read_line

_TOTAL, _UPGOING, _RESPONSE = "Total Ex", "Upgoing Ex", "Reflection response Rxx"


def separated_line(results: xr.DataTree, tow: str, frequency: int) -> dict[str, Profiles]:
    """Return the total and upgoing Ex of the receivers under one tow of separated results."""
    table = results["receivers"].to_dataset()
    data = results[f"tows/{tow}"].to_dataset()
    line = read_line(tow, data.isel(frequency=[frequency]), table, ["Ex", "Ex up"])
    total, upgoing = (line.profiles(line.values[:, :, 0, column]) for column in range(2))
    return {_TOTAL: total, _UPGOING: upgoing}


def deconvolved_line(results: xr.DataTree, line: str | None, frequency: int) -> dict[str, Profiles]:
    """Return all three along one line of `mdd --mode line`, by default that of most receivers."""
    data = results["reflection"].to_dataset().isel(frequency=frequency)
    lines = list(map(str, data["passage_line"].values))
    line = line or max(dict.fromkeys(lines), key=lines.count)
    if line not in lines:
        raise InputError(f"There is no line {line}. Choose from {', '.join(dict.fromkeys(lines))}.")
    data = data.isel(passage=np.array(lines) == line)
    heading = float(data["passage_heading"][0])
    table = results["receivers"].to_dataset()
    if abs(angle_difference(heading, line_axis(heading))) > 90:
        data = data.isel(offset=slice(None, None, -1)).assign_coords(offset=data["offset"].values)
    names = list(map(str, data["passage_receiver"].values))
    places = dict(zip(table["receiver"].values, along_line(table, line_axis(heading)), strict=True))
    place = np.array([places[name] for name in names])
    response = data["profile"].values
    is_known = np.sqrt(2) * data["profile_sigma"].values < MOSTLY_ERROR_SHARE * np.abs(response)
    is_doubtful = _doubtful_passages(data)
    fields = {
        _TOTAL: data["total"].values,
        _UPGOING: data["upgoing"].values,
        _RESPONSE: np.where(is_known, response, COMPLEX_NAN),
    }
    doubted = np.array(names)[is_doubtful].tolist()
    offset = data["offset"].values
    sound = {name: np.where(is_doubtful[:, None], COMPLEX_NAN, v) for name, v in fields.items()}
    return {name: Profiles(names, place, offset, values, doubted) for name, values in sound.items()}


def _doubtful_passages(data: xr.Dataset) -> np.ndarray:
    """Tell which passages of one frequency are in doubt. Releases up to 0.3 say so by receiver."""
    if "passage_flags" in data:
        return data["passage_flags"].values & int(DOUBTFUL) > 0
    is_doubtful = (data["flags"] & int(DOUBTFUL) > 0).any("virtual_source")
    by_name = dict(zip(data["receiver"].values.tolist(), is_doubtful.values, strict=True))
    return np.array([by_name[name] for name in data["passage_receiver"].values.tolist()], bool)


def wavefields(
    results: Any, tow: str | None = None, *, frequency: float | None = None, ax: Any = None
) -> Figure:
    """Draw the total field, the upgoing field and the reflection response along one line.

    Each has a row, with amplitudes against offset and their section over the line's median.

    Parameters
    ----------
    results : xarray.DataTree, path or URL
        From `mdd` in the mode "line", or from `separate`, which gives the first two rows.
    tow : str, optional
        Default: the first, or of `mdd` the line with the most receivers.
    frequency : float, optional
        In Hz. Default: the lowest.
    ax : Matplotlib axes (n_row, 2), optional

    Returns
    -------
    matplotlib.figure.Figure

    Raises
    ------
    gpucsem.errors.InputError
        If the results are from neither of those commands, or lack what is asked for.

    Examples
    --------
    >>> figure = gpucsem.plot.wavefields(gpucsem.separate(results, "upgoing.zarr"))
    """
    tree = inputs.opened(results)
    if "reflection" in tree.children and tree["reflection"].attrs.get("mode") == "line":
        known = tree["reflection"].to_dataset()["frequency"].values
        index = inputs.frequency_index(known, frequency)
        line = deconvolved_line(tree, tow, index)
    else:
        tow = inputs.chosen(tow, list(inputs.tows_of(tree)), "tow")
        known = inputs.tows_of(tree)[tow]["frequency"].values
        index = inputs.frequency_index(known, frequency)
        line = separated_line(tree, tow, index)
    size = (11, 1.6 + 2.8 * len(line))
    axes = drawing.panels(ax, (len(line), 2), size, sharex="col", width_ratios=[2, 3])
    if len(axes) < 2 * len(line):
        raise InputError(f"This figure needs {len(line)} rows of two axes.")
    figure: Any = axes[0].figure
    draw_wavefields(figure, line, f"{known[index]:.3g} Hz", None, np.array(axes).reshape(-1, 2))
    return figure.figure


def draw_wavefields(
    figure: Figure,
    line: dict[str, Profiles],
    title: str,
    reference: dict[str, Profiles] | None,
    grid: np.ndarray | None = None,
) -> None:
    """Draw a row for each field: amplitudes against offset, and their section over a reference.

    The reference is the line's own median, or that of another line. All rows share their scales.
    `grid` (n_field, 2) has the axes, if the figure is not empty.
    """
    last = list(line.values())[-1]
    reach = np.abs(last.offset[np.isfinite(last.median())]).max(initial=1000.0)
    line = {
        name: replace(
            profiles,
            values=np.where(np.abs(profiles.offset) <= reach, profiles.values, COMPLEX_NAN),
        )
        for name, profiles in line.items()
    }
    sections = {}
    for name, profiles in line.items():
        other = (reference or line)[name]
        usual = np.interp(profiles.offset, other.offset, np.abs(other.median()), np.nan, np.nan)
        sections[name] = replace(profiles, values=np.abs(profiles.values) / usual).section()
    norm = drawing.ratio_norm(*(panel.ratio for panel in sections.values()))
    along = ScalarMappable(
        Normalize(last.place.min() / 1e3, last.place.max() / 1e3), colormaps["viridis"]
    )

    if grid is None:
        grid = figure.subplots(len(line), 2, sharex="col", width_ratios=[2, 3], squeeze=False)
    for (curves, ax), (name, profiles) in zip(grid, line.items(), strict=True):
        for place, values in zip(profiles.place, np.abs(profiles.values), strict=True):
            colour = along.to_rgba(place / 1e3)
            curves.semilogy(np.abs(profiles.offset) / 1e3, values, color=colour, lw=0.7)
        unit = "1/m²" if name == _RESPONSE else RESPONSE_UNITS["E"]
        curves.set(title=name, ylabel=f"Amplitude, {unit}")
        curves.grid(alpha=0.3)
        amplitude = np.abs(sections[name].ratio)
        mesh = drawing.draw_section(
            ax, sections[name], profiles.place, amplitude, norm, drawing.AMPLITUDE_COLOURS
        )
        ax.set(xlabel="", ylim=(reach / 1e3, 0), title=name)
    grid[-1, 0].set_xlabel("Offset, km")
    grid[-1, 1].set_xlabel("Midpoint, km")
    bar: dict[str, Any] = {"location": "bottom", "shrink": 0.8, "aspect": 30}
    figure.colorbar(along, ax=grid[:, 0], label="Receiver's place, km", pad=0.02, **bar)
    over = "the reference's" if reference else "the line's"
    drawing.colour_bar(mesh, grid[:, 1], f"Amplitude over {over} median; grey has no data", **bar)
    figure.suptitle(title + drawing.left_out_note(last.doubted), parse_math=False)
