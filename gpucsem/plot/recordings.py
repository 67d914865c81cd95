"""Figures of what a receiver recorded."""

from datetime import datetime
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from gpucsem.errors import InputError, StorageError
from gpucsem.pipeline.process import receiver_timing
from gpucsem.plot import drawing, inputs
from gpucsem.plot.summaries import Summary, channel_reader, summarise_channel
from gpucsem.screening import Screening
from gpucsem.store.survey import Receiver, Survey
from gpucsem.timescale import iso_second, to_continuous, to_datetime64, to_unix

RECORDED_UNITS = {"E": "V/m", "H": "A/m"}
Moment = str | datetime | np.datetime64 | None

_MOST_SAMPLES, _FEWEST_SAMPLES = 100_000, 16
_CELLS = (200, 1200)


def tow_spans(survey: Survey) -> dict[str, np.ndarray]:
    """Return the first and the last time of each tow, in Unix seconds."""
    times = {n: survey.tow(n, Screening(quiet=True)).navigation["time"] for n in survey.tow_ids}
    return {name: time[[0, -1]] for name, time in times.items() if len(time)}


def _samples_between(receiver: Receiver, size: int, start: Moment, end: Moment) -> range:
    timing, numbers = receiver_timing(receiver), [0, size]
    for side, moment in enumerate((start, end)):
        if moment is not None:
            try:
                seconds = to_continuous(pd.Timestamp(moment).timestamp()) - timing.start
            except ValueError:
                raise InputError(
                    f"{moment!r} is no time. Write it like 2026-01-31T14:05."
                ) from None
            numbers[side] = int(np.clip(np.ceil(timing.sample_numbers(seconds)), 0, size))
    if numbers[1] - numbers[0] < _FEWEST_SAMPLES:
        first, last = (iso_second(to_unix(timing.start + n / timing.rate)) for n in (0, size))
        raise InputError(
            f"Receiver {receiver.id} recorded from {first} to {last}. Choose within that."
        )
    return range(*numbers)


def _opened(
    source: Any, receiver: str | None, channel: str | None
) -> tuple[Survey, Receiver, list]:
    survey = inputs.survey_of(source)
    opened = survey.receiver(inputs.chosen(receiver, survey.receiver_ids, "receiver"))
    if channel is None:
        return survey, opened, list(opened.channels)
    return survey, opened, [inputs.chosen(channel, list(opened.channels), "channel")]


def _summary(receiver: Receiver, channel: str, span: range) -> Summary:
    summary = summarise_channel(receiver, channel, _CELLS, span)
    if summary.failure:
        raise StorageError(summary.failure)
    return summary


def _mark_tows(axes: list[Axes], survey: Survey) -> None:
    """Draw a bar along the top for each tow."""
    spans = tow_spans(survey)
    for axis in axes:
        limits, along_top = axis.get_xlim(), axis.get_xaxis_transform()
        for name, span in spans.items():
            axis.plot(
                to_datetime64(span),
                [0.985] * 2,
                "C3",
                lw=3,
                transform=along_top,
                solid_capstyle="butt",
            )
            if axis is axes[0] and len(spans) <= 20:
                style: dict[str, Any] = {
                    "ha": "center",
                    "va": "top",
                    "color": "C3",
                    "clip_on": True,
                }
                middle = to_datetime64(span.mean(keepdims=True))[0]
                axis.text(middle, 0.95, name, transform=along_top, parse_math=False, **style)
        axis.set_xlim(limits)
    drawing.draw_times(axes[-1])


def time_series(
    source: Any,
    receiver: str | None = None,
    channel: str | None = None,
    *,
    start: Moment = None,
    end: Moment = None,
    ax: Any = None,
) -> Figure:
    """Draw a receiver's samples, or over a long time their envelope, with the tows marked.

    Up to 100,000 samples of a channel are drawn one by one. They are scaled to V/m or A/m, but a
    sensor's frequency response is not removed.

    Parameters
    ----------
    source : xarray.DataTree, path or URL
        A survey, or results whose survey is still where it was when they were processed.
    receiver : str, optional
        Default: the first.
    channel : str, optional
        Such as "Ex", along the receiver's own axes. Default: all.
    start, end : str, datetime or numpy.datetime64, optional
        In UTC, unless they have a zone. Default: the whole recording.
    ax : Matplotlib axes, optional
        One for each channel.

    Returns
    -------
    matplotlib.figure.Figure

    Raises
    ------
    gpucsem.errors.InputError
        If the survey is not found, or lacks what is asked for.
    gpucsem.errors.StorageError
        If samples are lost or corrupt.

    Examples
    --------
    >>> start, end = results["tows/L1/time"].values[100:102]
    >>> figure = gpucsem.plot.time_series(results, "R1", start=start, end=end)
    """
    survey, opened, channels = _opened(source, receiver, channel)
    spans = [_samples_between(opened, opened.samples(name).size, start, end) for name in channels]
    axes = drawing.panels(ax, (len(channels), 1), (10, 1.2 + 1.7 * len(channels)), sharex=True)
    for axis, name, span in zip(axes, channels, spans, strict=False):
        if len(span) <= _MOST_SAMPLES:
            samples, scale = channel_reader(opened, name)
            counts = np.empty(len(span), samples.dtype)
            numbers = np.arange(span.start, span.stop)
            samples.read_into(span.start, counts)
            timing = receiver_timing(opened)
            packing = samples.packing
            time = to_datetime64(to_unix(timing.start + numbers / timing.rate))
            axis.plot(time, (counts + packing.offset / packing.factor) * scale(numbers), lw=0.8)
        else:
            summary = _summary(opened, name, span)
            time = to_datetime64((summary.edges[1:] + summary.edges[:-1]) / 2)
            axis.plot(time, summary.peak, lw=0.8, color="0.6", label="peak")
            axis.plot(time, summary.rms, lw=1, label="RMS")
            axis.set_yscale("log")
            axes[0].legend(loc="center right", fontsize="small")
        axis.set_ylabel(f"{name}, {RECORDED_UNITS[name[0]]}")
        axis.margins(x=0, y=0.15)
        axis.grid(alpha=0.3)
    _mark_tows(axes, survey)
    return drawing.titled(axes, f"Receiver {opened.id}")


def spectrogram(
    source: Any,
    receiver: str | None = None,
    channel: str | None = None,
    *,
    start: Moment = None,
    end: Moment = None,
    ax: Any = None,
) -> Figure:
    """Draw the amplitude spectral density of a receiver's channels against time.

    The recording is read once, a block at a time, however long it is.

    Parameters
    ----------
    source, receiver, channel, start, end, ax
        As for `time_series`.

    Returns
    -------
    matplotlib.figure.Figure

    Raises
    ------
    gpucsem.errors.InputError
        If the survey is not found, or lacks what is asked for.
    gpucsem.errors.StorageError
        If samples are lost or corrupt.

    Examples
    --------
    >>> figure = gpucsem.plot.spectrogram(results, "R1", "Ex")
    """
    survey, opened, channels = _opened(source, receiver, channel)
    spans = [_samples_between(opened, opened.samples(name).size, start, end) for name in channels]
    axes = drawing.panels(ax, (len(channels), 1), (10, 1.8 + 1.9 * len(channels)), sharex=True)
    for axis, name, span in zip(axes, channels, spans, strict=False):
        summary = _summary(opened, name, span)
        norm = LogNorm(*density_range(summary.density))
        time = to_datetime64(summary.edges)
        mesh = axis.pcolormesh(time, summary.frequency, summary.density, norm=norm, rasterized=True)
        drawing.colour_bar(mesh, axis, f"{name}, {RECORDED_UNITS[name[0]]}/√Hz")
        axis.set(yscale="log", ylabel="Frequency, Hz")
    _mark_tows(axes, survey)
    return drawing.titled(axes, f"Receiver {opened.id}")


def density_range(density: np.ndarray) -> tuple[float, float]:
    """Return the ends of a colour scale that shows the noise as well as the source."""
    known = density[density > 0]
    if not known.size:
        return 0.1, 1.0
    low, high = np.percentile(known, [2, 99.5])
    return float(low), float(np.clip(high, 10 * low, 1e4 * low))
