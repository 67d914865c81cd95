"""One receiver's amplitudes and phases against offset."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from gpucsem.conventions import RESPONSE_UNITS
from gpucsem.errors import InputError
from gpucsem.flags import UNUSABLE
from gpucsem.plot import drawing, inputs
from gpucsem.plot.lines import nearest_tows
from gpucsem.store.results import read_block
from gpucsem.store.tows import place_of, track_of

_PHASE_SNR = 4.0


def responses(
    results: Any,
    receiver: str | None = None,
    tow: str | None = None,
    *,
    component: str | Sequence[str] | None = None,
    frequency: float | Sequence[float] | None = None,
    part: str = "field",
    ax: Any = None,
) -> Figure:
    """Draw one receiver's amplitudes and phases against offset, with the errors as thin lines.

    Doubtful and clipped data are grey crosses.

    Parameters
    ----------
    results : xarray.DataTree, path or URL
    receiver : str, optional
        Default: the first.
    tow : str, optional
        Default: the one that comes nearest.
    component : str or sequence of str, optional
        Default: Ex and Hy.
    frequency : float or sequence of float, optional
        In Hz. Default: all.
    part : "field", "up" or "down"
    ax : Matplotlib axes, optional
        First one for each component's amplitude, and then one for each phase.

    Returns
    -------
    matplotlib.figure.Figure

    Raises
    ------
    gpucsem.errors.InputError
        If the results lack what is asked for.

    Examples
    --------
    >>> figure = gpucsem.plot.responses(results, "R2", component="Ex", frequency=[0.25, 0.75])
    """
    tree = inputs.opened(results)
    tows = inputs.tows_of(tree)
    table = tree["receivers"].to_dataset()
    receiver = inputs.chosen(receiver, table["receiver"].values.tolist(), "receiver")
    tows = {name: tow for name, tow in tows.items() if receiver in tow.indexes["receiver"]}
    if tow is None:
        own_rows = {name: tow.sel(receiver=[receiver]) for name, tow in tows.items()}
        tow = nearest_tows(own_rows, table).get(receiver)
    tow = inputs.chosen(tow, list(tows), "tow")
    data = tows[tow]
    present = tows[tow]["component"].values.tolist()
    if inputs.chosen(part, ("field", "up", "down"), "part") not in data:
        raise InputError(f"Tow {tow} has no {part}going field. Run gpucsem separate first.")
    usual = [name for name in ("Ex", "Hy") if name in present] or present[:2]
    wanted = usual if component is None else np.ravel(component).tolist()
    components = [inputs.chosen(name, present, "component") for name in wanted]
    known = data["frequency"].values
    rows = [
        inputs.frequency_index(known, f)
        for f in np.ravel(known if frequency is None else frequency)
    ]

    data = data.assign(field=data[part], sigma=data.get(f"{part}_sigma", data["sigma"]))
    block = read_block(data, receiver, f"Receiver {receiver}, tow {tow}")
    track = track_of(data.sel(receiver=receiver))
    kilometres = track.offset_from(place_of(table, receiver)) / 1e3

    size = (max(5.5 * len(components), 8), 7)
    axes = drawing.panels(ax, (2, len(components)), size, sharex=True)
    colours = colormaps["viridis"](np.linspace(0, 0.9, len(rows)))
    for number, axis in enumerate(axes):
        is_phase, column = divmod(number, len(components))
        name = components[column]
        field, sigma, flags = (
            block[k][..., present.index(name)] for k in ("field", "sigma", "flags")
        )
        values = np.abs(field)
        if is_phase:
            values = np.where(values < _PHASE_SNR * sigma, np.nan, np.angle(field, deg=True))
        is_doubtful = flags & int(UNUSABLE) > 0
        for colour, f in zip(colours, rows, strict=True):
            sound = np.where(is_doubtful[:, f], np.nan, values[:, f])
            axis.plot(kilometres, sound, ".", ms=3, color=colour, label=f"{known[f]:.3g} Hz")
            if not is_phase:
                axis.plot(kilometres, sigma[:, f], lw=0.5, alpha=0.5, color=colour)
        sources, columns = np.nonzero((is_doubtful & np.isfinite(values))[:, rows])
        if sources.size:
            doubtful = values[:, rows][sources, columns]
            (crosses,) = axis.plot(kilometres[sources], doubtful, **drawing.DOUBTFUL_STYLE)
            if number and not is_phase:
                axis.legend(handles=[crosses], fontsize="x-small", loc="upper left")
        label = name if part == "field" else f"{part.capitalize()}going {name}"
        if is_phase:
            axis.set(ylabel=f"{label} phase where above 4σ, °", yticks=range(-180, 181, 90))
        else:
            axis.set(ylabel=f"{label} amplitude, {RESPONSE_UNITS[name[0]]}", yscale="log")
        axis.grid(alpha=0.25)
    for axis in axes[-len(components) :]:
        axis.set_xlabel("Offset, km")
    axes[0].legend(markerscale=3, fontsize="x-small", loc="upper left", framealpha=0.6)
    return drawing.titled(axes, f"Receiver {receiver}, tow {tow}")
