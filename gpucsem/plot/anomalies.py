"""Figures of the data over a reference: sections, profiles and maps."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from gpucsem.conventions import RESPONSE_UNITS
from gpucsem.data.labels import same_frequency
from gpucsem.errors import InputError
from gpucsem.plot import drawing, inputs
from gpucsem.plot.binning import OFFSET_STEP, OFFSETS, median_profile, receiver_spacing
from gpucsem.plot.gridding import Gridded, Gridding
from gpucsem.plot.lines import (
    MEDIAN,
    MODEL,
    Line,
    layered_reference,
    nearest_tows,
    noise_floor,
    read_line,
    telling_offset,
)
from gpucsem.store.results import read_block
from gpucsem.store.tows import place_of, track_of

_QUANTITIES = ("amplitude", "phase", "noise")
_AMPLITUDE, _PHASE = "Amplitude over the reference", "Phase less the reference's, °"


@dataclass(frozen=True)
class _Anomaly:
    """Some lines at one frequency, and each one's data over the reference (receiver, offset)."""

    lines: list[Line]
    ratios: list[np.ndarray]
    median: np.ndarray
    frequency: float
    title: str

    @property
    def left_out(self) -> str:
        doubted = dict.fromkeys(name for line in self.lines for name in line.doubted)
        return drawing.left_out_note(list(doubted))

    def offset(self, wanted: float | None) -> float:
        """Return the even offset nearest to a wanted one, in m, or a telling one."""
        if wanted is None:
            return telling_offset(self.frequency, self.median)
        if not 2 * OFFSET_STEP <= wanted <= OFFSETS[-1]:
            raise InputError(f"Give the offset in m, from {2 * OFFSET_STEP:g} to {OFFSETS[-1]:g}.")
        return OFFSET_STEP * round(wanted / OFFSET_STEP)


def _anomaly(
    tree: xr.DataTree,
    names: Sequence[str],
    frequency: float | None,
    component: str,
    part: str,
    reference: Any,
) -> _Anomaly:
    tows = inputs.tows_of(tree)
    table = tree["receivers"].to_dataset()
    ids, earth = table["receiver"].values.tolist(), None
    field = component
    if inputs.chosen(part, ("field", "up", "down"), "part") != "field":
        field = f"{component} {part}"
    if isinstance(reference, str) and not reference.lower().endswith(".toml"):
        inputs.chosen(reference, [MEDIAN, MODEL, *ids], "reference")
    is_receiver = isinstance(reference, str) and reference in ids
    if not is_receiver and reference != MEDIAN:
        layered = layered_reference(tree, tows, None if reference == MODEL else reference)
        if layered is None:
            raise InputError("No layered earth explains these data. Give a model as the reference.")
        earth = layered.earth

    every = np.unique(np.concatenate([tows[name]["frequency"].values for name in names]))
    hertz = float(every[inputs.frequency_index(every, frequency)])

    def line_of(name: str) -> Line:
        index = inputs.frequency_index(tows[name]["frequency"].values, hertz)
        return read_line(name, tows[name].isel(frequency=[index]), table, [field], earth)

    lines = [line_of(name) for name in names if _has(tows[name], hertz)]
    median = median_profile(np.concatenate([line.values[..., 0, 0] for line in lines]))
    divisor, label = median, "the median"
    if is_receiver:
        holding = [line for line in lines if reference in line.receivers]
        line = holding[0] if holding else line_of(nearest_tows(tows, table)[reference])
        if reference not in line.receivers:
            raise InputError(f"No tow passes over {reference}. Choose another reference.")
        reference_values = line.values[line.receivers.index(reference), :, 0, 0]
        divisor = np.where(np.isnan(reference_values), reference_values[::-1], reference_values)
        label = reference
    ratios = []
    for line in lines:
        if line.modelled is not None:
            divisor = line.modelled[..., 0, 0]
            label = "a layered model"
        with np.errstate(invalid="ignore"):
            ratios.append(line.values[..., 0, 0] / divisor)
    return _Anomaly(lines, ratios, median, hertz, f"{field} at {hertz:.3g} Hz over {label}")


def _has(tow: xr.Dataset, frequency: float) -> bool:
    return bool(same_frequency(tow["frequency"].values, frequency).any())


def section(
    results: Any,
    tow: str | None = None,
    *,
    frequency: float | None = None,
    component: str = "Ex",
    part: str = "field",
    reference: Any = MEDIAN,
    ax: Any = None,
) -> Figure:
    """Draw common-midpoint sections of one line: amplitude over a reference, and phase less its.

    Doubtful data, and those under five standard errors, are left out. Grey has no data.

    Parameters
    ----------
    results : xarray.DataTree, path or URL
        Oriented results.
    tow : str, optional
        The line is that of the receivers under this tow. Default: the first.
    frequency : float, optional
        In Hz. Default: the lowest.
    component : str
        In the tow's frame.
    part : "field", "up" or "down"
    reference : str or mapping
        A receiver's id; "median", of the line's receivers at each offset; "model", the layers that
        best fit the survey; or your own layers, as a mapping or a TOML file with `conductivities`
        in S/m, `thicknesses` in m and perhaps `anisotropy`.
    ax : one or two Matplotlib axes, optional
        For the amplitude and the phase.

    Returns
    -------
    matplotlib.figure.Figure

    Raises
    ------
    gpucsem.errors.InputError
        If the results are not oriented, or lack what is asked for.

    Examples
    --------
    >>> figure = gpucsem.plot.section(results, "L1", frequency=0.75, reference="R1")
    """
    tree = inputs.opened(results)
    name = inputs.chosen(tow, list(inputs.tows_of(tree)), "tow")
    anomaly = _anomaly(tree, [name], frequency, component, part, reference)
    line = anomaly.lines[0]
    gridded = line.profiles(anomaly.ratios[0]).section()
    axes = drawing.panels(ax, (2, 1), (10, 6.5), sharex=True)
    for axis, (values, norm, colours, label) in zip(axes, _layers(gridded.ratio), strict=False):
        mesh = drawing.draw_section(axis, gridded, line.place, values, norm, colours)
        drawing.colour_bar(mesh, axis, label)
    return drawing.titled(axes, f"Tow {name}: {anomaly.title}{anomaly.left_out}")


def _layers(ratio: np.ndarray) -> list[tuple[np.ndarray, Any, str, str]]:
    """Return the values, scale, colours and label of the amplitude, and of the phase."""
    phase = np.angle(ratio, deg=True)
    return [
        (np.abs(ratio), drawing.ratio_norm(ratio), drawing.AMPLITUDE_COLOURS, _AMPLITUDE),
        (phase, drawing.phase_norm(phase), drawing.PHASE_COLOURS, _PHASE),
    ]


def profiles(
    results: Any,
    tow: str | None = None,
    *,
    offset: float | Sequence[float] | None = None,
    frequency: float | None = None,
    component: str = "Ex",
    part: str = "field",
    reference: Any = MEDIAN,
    ax: Any = None,
) -> Figure:
    """Draw common-offset profiles along one line, against the midpoint.

    Each offset has a curve of the in-tow data, and a dashed one of the out-tow data.

    Parameters
    ----------
    results, tow, frequency, component, part, reference, ax
        As for `section`.
    offset : float or sequence of float, optional
        In m, rounded to 250 m. Default: about four skin depths, and half of that.

    Returns
    -------
    matplotlib.figure.Figure

    Raises
    ------
    gpucsem.errors.InputError
        If the results are not oriented, or lack what is asked for.

    Examples
    --------
    >>> figure = gpucsem.plot.profiles(results, "L1", offset=[1500, 3000])
    """
    tree = inputs.opened(results)
    name = inputs.chosen(tow, list(inputs.tows_of(tree)), "tow")
    anomaly = _anomaly(tree, [name], frequency, component, part, reference)
    usual = anomaly.offset(None)
    wanted = [max(usual / 2, 2 * OFFSET_STEP), usual] if offset is None else np.ravel(offset)
    axes = drawing.panels(ax, (2, 1), (10, 6), sharex=True)
    line = anomaly.lines[0]
    for number, distance in enumerate(dict.fromkeys(anomaly.offset(offset) for offset in wanted)):
        for (side, sign), style in zip(drawing.SIDES.items(), ("o-", "s--"), strict=True):
            signed = sign * line.direction * distance
            ratio = anomaly.ratios[0][:, signed == OFFSETS].ravel()
            order = [n for n in np.argsort(line.place) if np.isfinite(ratio[n])]
            midpoint = (line.place[order] + signed / 2) / 1e3
            label = f"{distance / 1e3:g} km, {side}"
            for axis, values in zip(axes, (np.abs(ratio), np.angle(ratio, deg=True)), strict=False):
                axis.plot(midpoint, values[order], style, ms=4, lw=0.8, c=f"C{number}", label=label)
    for axis, label, level in zip(axes, (_AMPLITUDE, _PHASE), (1, 0), strict=False):
        axis.axhline(level, color="0.4", lw=0.8)
        axis.set(ylabel=label)
        axis.grid(alpha=0.3)
    axes[-1].set_xlabel("Midpoint, km")
    axes[0].legend(title="Offset")
    return drawing.titled(axes, f"Tow {name}: {anomaly.title}{anomaly.left_out}")


def map(
    results: Any,
    quantity: str | None = None,
    *,
    offset: float | None = None,
    frequency: float | None = None,
    component: str = "Ex",
    part: str = "field",
    reference: Any = MEDIAN,
    ax: Any = None,
) -> Figure:
    """Draw maps of the anomaly at one offset, and of the noise floor.

    The anomaly is that of the inline data of all tows, each placed at its midpoint.

    Parameters
    ----------
    results, frequency, component, part, reference
        As for `section`, but the median is that of the whole survey.
    quantity : "amplitude", "phase" or "noise", optional
        Default: all three.
    offset : float, optional
        In m, rounded to 250 m. Default: about four skin depths.
    ax : up to three Matplotlib axes, optional

    Returns
    -------
    matplotlib.figure.Figure

    Raises
    ------
    gpucsem.errors.InputError
        If the results are not oriented, or have no data above the noise at that offset.

    Examples
    --------
    >>> figure = gpucsem.plot.map(results, "amplitude", offset=3000, frequency=0.25)
    """
    tree = inputs.opened(results)
    tows = inputs.tows_of(tree)
    table = tree["receivers"].to_dataset()
    inputs.chosen(None, list(tows), "tow")
    wanted = _QUANTITIES if quantity is None else [inputs.chosen(quantity, _QUANTITIES, "quantity")]
    anomaly = _anomaly(tree, list(tows), frequency, component, part, reference)
    distance = anomaly.offset(offset)
    places = np.column_stack([table["easting"], table["northing"]])
    gridded = _mapped(anomaly, distance, Gridding.of_map(places, receiver_spacing(places)))
    easting, northing = gridded.x, gridded.y
    layers = dict(zip(_QUANTITIES, _layers(gridded.ratio), strict=False))

    height = np.clip(5 * np.ptp(northing) / np.ptp(easting), 2, 6) + 1.7
    size = (max(5.0 * len(wanted), 7.0), height)
    axes = drawing.panels(ax, (1, len(wanted)), size, sharex=True, sharey=True)
    for axis, name in zip(axes, wanted, strict=False):
        if name == "noise":
            drawn = _draw_noise(axis, tows, table, anomaly.frequency, component)
            label = f"Noise floor of {component}, {RESPONSE_UNITS[component[0]]}"
        else:
            values, norm, colours, label = layers[name]
            drawn = axis.pcolormesh(easting / 1e3, northing / 1e3, values, norm=norm, cmap=colours)
            axis.plot(*places.T / 1e3, "k.", ms=3)
            axis.set_facecolor(drawing.NO_DATA)
        drawing.colour_bar(drawn, axis, label, location="bottom")
        axis.set(xlabel="Easting, km", aspect="equal")
        axis.ticklabel_format(useOffset=False)
    axes[0].set_ylabel("Northing, km")
    return drawing.titled(axes, f"{anomaly.title}, {distance / 1e3:g} km offset{anomaly.left_out}")


def _mapped(anomaly: _Anomaly, distance: float, gridding: Gridding) -> Gridded:
    sides = np.abs(OFFSETS) == distance
    points = np.concatenate([line.midpoints[:, sides] for line in anomaly.lines])
    ratio = np.concatenate([ratios[:, sides] for ratios in anomaly.ratios])
    known = np.isfinite(ratio)
    if not known.any():
        raise InputError(f"No data are clear of the noise at {distance:g} m. Try a shorter offset.")
    return gridding.gridded(points[known], ratio[known])


def _draw_noise(
    ax: Axes, tows: dict[str, xr.Dataset], table: xr.Dataset, frequency: float, component: str
) -> Any:
    heard = {name: tow for name, tow in tows.items() if _has(tow, frequency)}
    nearest, floors = nearest_tows(heard, table), []
    for receiver, name in nearest.items():
        index = inputs.frequency_index(heard[name]["frequency"].values, frequency)
        tow = heard[name].isel(frequency=[index]).sel(component=[component])
        block = read_block(tow, receiver, f"Receiver {receiver}, tow {name}")
        offset = track_of(tow.sel(receiver=receiver)).offset_from(place_of(table, receiver))
        floors.append(noise_floor(offset, block["field"].ravel(), block["sigma"].ravel()))
    places = table.sel(receiver=list(nearest))
    middle = np.nanmedian(floors) if np.isfinite(floors).any() else 1.0
    norm = LogNorm(np.nanmin([*floors, middle / 10]), np.nanmax([*floors, 10 * middle]))
    size = min(120, 12000 / len(floors))
    x, y = places["easting"] / 1e3, places["northing"] / 1e3
    return ax.scatter(x, y, size, floors, norm=norm, edgecolors="k", linewidths=0.4)
