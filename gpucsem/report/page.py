"""`report`: one HTML file, whose script draws the survey, and each receiver when it is opened."""

import base64
import json
import logging
import re
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from gpucsem.config import RunSettings, load
from gpucsem.conventions import COMPONENTS
from gpucsem.data.track import Place
from gpucsem.errors import SettingsError, StorageError
from gpucsem.execution.runner import Runner, Work
from gpucsem.flags import RECEIVER_FLAG_MEANINGS
from gpucsem.location import Location, PathOrUrl
from gpucsem.pipeline.claims import claim
from gpucsem.pipeline.findings import is_askew
from gpucsem.pipeline.screen_results import findings_of
from gpucsem.plot.lines import MEDIAN, MODEL, LayeredModel
from gpucsem.plot.tracks import log_of_results
from gpucsem.report import rendering
from gpucsem.report.attention import concerns, needs_attention
from gpucsem.report.overview import describe_overview
from gpucsem.report.receivers import ReceiverCard, describe_receivers
from gpucsem.report.recordings import write_survey_page
from gpucsem.rounding import percent
from gpucsem.store import nodes
from gpucsem.store.estimates import read_estimates
from gpucsem.store.results import DERIVED, Results
from gpucsem.store.survey import Survey
from gpucsem.store.zipped import store_root
from gpucsem.timescale import from_datetime64

log = logging.getLogger(__name__)

_MOST_FIGURES = 4
_OF_RECORDINGS = ("spectra.", "stack.", "input.max_offset")  # settings that imports never meet
_SECONDS_A_RECEIVER, _SERIAL = 0.05, 0.8  # of one core, and the share that holds the GIL


def write_page(
    source: PathOrUrl, url: PathOrUrl, reference: str | None, overwrite: bool, model: Any = None
) -> None:
    """Do the work of `gpucsem.write_report`."""
    root, out = store_root(source), Location(url)
    is_survey = nodes.read_root(root, "survey", "results")["gpucsem_format"] == "survey"
    claim(out, root, overwrite)
    runner = Runner(RunSettings())
    if is_survey:
        if reference or model:
            raise SettingsError(
                f"{root} is a survey, and only results have a reference or a model."
            )
        with runner.started(None, root):
            write_survey_page(Survey(root), out, runner)
        return
    store = Results(root)
    with store.state.kept(), runner.started(None, root):
        page = _results_page(store, reference, model, runner)
    out.write(page)
    log.info("Wrote %s.", out)


def _results_page(store: Results, reference: str | None, model: Any, runner: Runner) -> bytes:
    tree = store.tree(watched=False)
    names = tree["receivers"].to_dataset()["receiver"].values.tolist()
    if reference is not None and reference not in (*names, MEDIAN, MODEL):
        raise SettingsError(
            f"There is no receiver {reference}. Choose from median, model, {', '.join(names):.400}."
        )
    model = None if model is None else load(LayeredModel, model)
    runner.expect(Work(_SECONDS_A_RECEIVER * len(names), _SERIAL))
    tows = {name: tree[f"tows/{name}"].to_dataset().drop_vars(DERIVED) for name in store.tow_ids}
    estimates = read_estimates(store)
    receivers = describe_receivers(
        tree, tows, estimates, partial(runner.map_requests, at=store.root)
    )
    findings = findings_of(store)
    is_oriented = all(tow.attrs["frame"] == "tow" for tow in tows.values())
    attention = concerns(findings, receivers, bool(tows), is_oriented)
    status = [
        next((1 + found.serious for found in attention if n in found.receivers), 0)
        for n in range(len(receivers))
    ]
    ranked = sorted(range(len(names)), key=lambda n: (not receivers[n].plots["gathers"], status[n]))
    times = np.concatenate(
        [[], *(from_datetime64(t["time"].values).ravel() for t in tows.values())]
    )
    overview = describe_overview(tree, tows, receivers, model, runner)
    if reference == MODEL and reference not in names and overview and not overview["model"]:
        raise SettingsError("No layered earth explains these data. Give one with --model.")
    survey = {
        "reference": names.index(reference) if reference in names else next(iter(ranked), 0),
        "first_reference": "receiver"
        if reference in names
        else reference or (MODEL if model else MEDIAN),
        "frequencies": sorted({float(f) for tow in tows.values() for f in tow["frequency"].values}),
        "receivers": [
            _marker(receiver, level) for receiver, level in zip(receivers, status, strict=True)
        ],
        "tows": [_track(name, tow) for name, tow in tows.items()],
    }
    places = tree["receivers"].to_dataset()[list(Place._fields)]
    navigation = runner.map_requests(partial(_navigation, places), list(tows.items()), store.root)
    return rendering.render(
        "page.html",
        name=tree.attrs.get("name") or store.root.name,
        root=tree.attrs,
        days=rendering.days_of(times),
        survey=survey,
        overview=overview,
        navigation=[curves for curves in navigation if curves],
        receivers=receivers,
        status=status,
        findings=attention,
        meanings=RECEIVER_FLAG_MEANINGS,
        estimates=estimates,
        components=COMPONENTS,
        is_askew=is_askew,
        figures=list(_figures(tree, tows)),
        settings=dict(_settings(tree.attrs)),
        notes=[finding for finding in findings if not needs_attention(finding)],
    )


def _navigation(places: xr.Dataset, tow: tuple[str, xr.Dataset]) -> dict[str, Any] | None:
    try:
        return rendering.navigation(log_of_results(*tow, places))
    except StorageError:  # which the receivers' own figures name
        return None


def _marker(receiver: ReceiverCard, status: int) -> dict[str, Any]:
    estimate = receiver.estimate
    return {
        "easting": estimate.place.easting,
        "northing": estimate.place.northing,
        "heading": estimate.heading.used.value,
        "name": receiver.name,
        "status": status,
        "heard": bool(receiver.plots["gathers"]),
    }


def _track(name: str, tow: xr.Dataset) -> dict[str, Any]:
    east, north = (tow[f"source_{key}"].values.ravel() for key in ("easting", "northing"))
    return rendering.track(name, east, north, tow.attrs["heading"])


def _figures(tree: xr.DataTree, tows: dict[str, xr.Dataset]) -> Iterator[tuple[str, str, str]]:
    """Yield the heading, caption and base64 PNG of the separation and MDD figures."""
    separated = [name for name, tow in tows.items() if "up" in tow and "flags" in tow]
    for name in separated[:_MOST_FIGURES]:
        from gpucsem.report.maps import separation_figure

        caption = f"Total and upgoing Ex of tow {name}, at its lowest frequency."
        yield "Separation", caption, base64.b64encode(separation_figure(tree, name)).decode()
    if "reflection" in tree:
        from gpucsem.report.interferometry import reflection_figure

        for number in range(min(tree["reflection"].sizes["frequency"], 2 * _MOST_FIGURES)):
            caption = _reflection_caption(tree["reflection"].to_dataset().isel(frequency=number))
            yield (
                "Deconvolution",
                caption,
                base64.b64encode(reflection_figure(tree, number)).decode(),
            )


def _reflection_caption(data: xr.Dataset) -> str:
    keys = ("relative_error", "min_offset", "max_offset", "reciprocity")
    error, nearest, farthest, check = (float(data.get(key, np.nan)) for key in keys)
    caption = f"The reflection response at {float(data['frequency']):.3g} Hz."
    if np.isfinite(error):
        caption += f" Its error is {percent(error)} at 3 to 9 skin depths."
    if np.isfinite(nearest):
        caption += f" It is under 20 % from {nearest / 1e3:.1f} to {farthest / 1e3:.1f} km."
    return caption + (f" Reciprocity holds to {percent(check)}." if np.isfinite(check) else "")


def _settings(attributes: Mapping[Any, Any]) -> Iterator[tuple[str, str]]:
    def flattened(prefix: str, value: Any) -> Iterator[tuple[str, str]]:
        if not isinstance(value, dict):
            yield prefix, "not set" if value is None else json.dumps(value, ensure_ascii=False)
            return
        for key, item in value.items():
            yield from flattened(f"{prefix}.{key}".lstrip("."), item)

    history = attributes.get("history") or [""]
    is_imported = bool(re.match(r"gpucsem \S+ ingest ", history[0]))
    for key, prefix in (("settings", ""), ("separation", "separate"), ("mdd", "")):
        for name, value in flattened(prefix, attributes.get(key) or {}):
            if not (is_imported and name.startswith(_OF_RECORDINGS)):
                yield name, value
