"""What all figures share: their axes, colours and labels."""

from collections.abc import Sequence
from datetime import UTC
from typing import Any

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure

from gpucsem.errors import InputError
from gpucsem.plot.binning import OFFSET_STEP
from gpucsem.plot.gridding import Gridded

_NAMED = 4
AMPLITUDE_COLOURS, PHASE_COLOURS = "RdBu_r", "PuOr"
NO_DATA = "0.68"
"""A grey that no ratio has. One of 1 is white."""
SHARE_IN_SCALE = 0.98
"""Of the ratios that a scale of colours holds."""
RATIO_LIMITS, PHASE_LIMITS = (1.2, 20.0), (10.0, 180.0)
"""The least and the most at which such a scale ends."""
SIDES = {"in-tow": -1, "out-tow": 1}
"""The sign of the offset while the antenna approaches, and once it has passed."""
DOUBTFUL_STYLE: dict[str, Any] = {
    "marker": "x",
    "ls": "none",
    "ms": 4,
    "mew": 0.7,
    "color": "0.6",
    "label": "doubtful or clipped",
}


def panels(
    ax: Any, shape: tuple[int, int], size: tuple[float, float], **options: Any
) -> list[Axes]:
    """Return the user's axes, or those of a new figure with so many rows and columns."""
    if ax is None:
        from matplotlib import pyplot

        _, ax = pyplot.subplots(*shape, figsize=size, layout="constrained", **options)
    axes = list(np.ravel(ax))
    if not 0 < len(axes) <= shape[0] * shape[1]:
        raise InputError(f"This figure has {shape[0] * shape[1]} panels, but ax has {len(axes)}.")
    return axes


def titled(axes: list[Axes], title: str) -> Figure:
    """Put a title, which may hold users' ids, over the first panel, and return the figure."""
    axes[0].set_title(title, parse_math=False, loc="left", pad=9)
    figure: Any = axes[0].figure
    return figure.figure  # which differs for a subfigure


def left_out_note(receivers: Sequence[str]) -> str:
    """Return a second line for a title, which names the receivers with doubtful data, or ""."""
    names = ", ".join(receivers[:_NAMED]) + (", …" if len(receivers) > _NAMED else "")
    return f"\nDoubtful data of {names} are left out" if receivers else ""


def draw_times(ax: Axes) -> None:
    """Label an axis of datetime64 values concisely."""
    locator = dates.AutoDateLocator(tz=UTC)
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, tz=UTC))
    ax.set_xlabel("Time, UTC")


def ratio_norm(*ratios: np.ndarray) -> LogNorm:
    """Return a scale that is even about 1, and holds all but the wildest of some ratios."""
    logs = np.abs(np.log(np.abs(np.concatenate([ratio[np.isfinite(ratio)] for ratio in ratios]))))
    held = np.exp(np.quantile(logs, SHARE_IN_SCALE)) if logs.size else 1.0
    limit = float(np.clip(held, *RATIO_LIMITS))
    return LogNorm(1 / limit, limit)


def phase_norm(degrees: np.ndarray) -> Normalize:
    known = np.abs(degrees[np.isfinite(degrees)])
    limit = float(np.clip(np.quantile(known, SHARE_IN_SCALE) if known.size else 0, *PHASE_LIMITS))
    return Normalize(-limit, limit)


def colour_bar(drawn: Any, axes: Any, label: str, **options: Any) -> None:
    """Add a bar, whose ticks on a scale of ratios are plain numbers."""
    bar = drawn.figure.colorbar(drawn, ax=axes, label=label, **{"pad": 0.02} | options)
    least, limit = drawn.get_clim()
    if isinstance(drawn.norm, LogNorm) and abs(least * limit - 1) < 1e-6:
        above = [1.1, 1.2] if limit < 1.5 else [1.25, 1.5, 2] if limit < 3 else [2, 5, 10, 20]
        ticks = [ratio for ratio in above if ratio <= 1.001 * limit]
        ticks = [*(round(1 / tick, 2) for tick in ticks[::-1]), 1, *ticks]
        bar.set_ticks(ticks, labels=[f"{tick:g}" for tick in ticks])
    bar.minorticks_off()


def draw_section(
    ax: Axes,
    section: Gridded,
    place: np.ndarray,
    values: np.ndarray,
    norm: Any,
    colours: str,
) -> Any:
    """Draw real `values` on a section's grid, with offset down and the receivers along the top."""
    mesh = ax.pcolormesh(
        section.x / 1e3,
        section.y / 1e3,
        values,
        norm=norm,
        cmap=colours,
        shading="nearest",
    )
    ax.plot(place / 1e3, np.zeros(len(place)), "kv", ms=4, clip_on=False)
    ax.set(xlabel="Midpoint, km", ylabel="Offset, km", facecolor=NO_DATA)
    ax.set_ylim((section.y.max() + OFFSET_STEP / 2) / 1e3, 0)
    return mesh
