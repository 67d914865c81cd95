"""The report of a survey: each channel's envelope and spectrogram, and the navigation."""

import base64
import logging
from functools import partial
from typing import Any

import numpy as np

from gpucsem.conventions import course_over_ground
from gpucsem.data.findings import INPUT, NOTE
from gpucsem.errors import IncompleteError
from gpucsem.execution.runner import UNREADABLE, Runner, Work, cause_of
from gpucsem.location import Location
from gpucsem.plot.recordings import density_range
from gpucsem.plot.summaries import Summary, summarise_channel
from gpucsem.plot.tracks import log_of_survey, receiver_places
from gpucsem.progress import report_progress
from gpucsem.report import rendering
from gpucsem.report.attention import Concern
from gpucsem.screening import Screening
from gpucsem.store.survey import Survey

log = logging.getLogger(__name__)

_FINEST = (96, 800)  # bands and columns of a spectrogram
_MOST_CELLS = 12_000_000  # of all spectrograms, which then take 16 MB
_USUAL_CHANNELS = 4
_SECONDS_A_RECEIVER = 2.0  # of one core, for a recording of some days
_SERIAL = 0.2  # the share of that which holds the GIL
_LOSS_WORTH_NOTING = 0.01


def write_survey_page(survey: Survey, out: Location, runner: Runner) -> None:
    """Write the page, and then raise `IncompleteError` if any samples could not be read."""
    names = survey.receiver_ids
    cells = _MOST_CELLS / (_USUAL_CHANNELS * max(len(names), 1))
    scale = min(np.sqrt(cells / np.prod(_FINEST)), 1.0)
    shape = (max(round(scale * _FINEST[0]), 8), max(round(scale * _FINEST[1]), 40))
    receivers = []
    report_progress("Read", None, 0, len(names))
    runner.expect(Work(_SECONDS_A_RECEIVER * len(names), _SERIAL))
    for receiver in runner.map(partial(_describe, survey, shape), names):
        receivers.append(receiver)
        report_progress("Read", receiver["name"], len(receivers), len(names))

    screening = Screening(survey.attributes.screening_skip or (), quiet=True)
    screening.findings += [finding for finding in survey.findings if finding.check == INPUT]
    places, tows, logs = receiver_places(survey), [], []
    for name in survey.tow_ids:
        with screening.attempt():
            fixes = survey.tow(name, screening).navigation
            keys = ("time", "easting", "northing", "heading")
            course = course_over_ground(*(fixes[key] for key in keys))
            track = rendering.track(name, fixes["easting"], fixes["northing"], course)
            tows += [track | {"span": fixes["time"][[0, -1]]}] if len(fixes["time"]) else []
            logs.append(rendering.navigation(log_of_survey(survey, name, places)))

    failures = {
        receiver["name"]: receiver["failure"] for receiver in receivers if receiver["failure"]
    }
    findings = [
        Concern(True, receiver["failure"], {n: ""})
        for n, receiver in enumerate(receivers)
        if receiver["failure"]
    ]
    findings += [
        Concern(True, str(finding)) for finding in screening.findings if finding.level != NOTE
    ]
    for key, text in (("constant", "A channel is constant"), ("missing", "Samples are missing")):
        listed = {
            n: " ".join(receiver[key]) for n, receiver in enumerate(receivers) if receiver[key]
        }
        findings += [Concern(False, f"{text} for part of the time.", listed)] if listed else []
    for number, receiver in enumerate(receivers):
        receiver["status"] = next((1 + f.serious for f in findings if number in f.receivers), 0)
    markers = [
        {key: receiver[key] for key in ("name", "status", "easting", "northing", "heading")}
        for receiver in receivers
    ]
    out.write(
        rendering.render(
            "recordings.html",
            name=survey.attributes.name or survey.root.name,
            root=survey.attributes,
            days=rendering.days_of(np.ravel([tow["span"] for tow in tows])),
            survey={"receivers": markers, "tows": tows},
            receivers=receivers,
            findings=findings,
            notes=[finding for finding in screening.findings if finding.level == NOTE],
            navigation=[logarithm for logarithm in logs if logarithm],
        )
    )
    log.info("Wrote %s.", out)
    if failures:
        raise IncompleteError("\n".join([*failures.values(), f"The rest is in {out}."]), failures)


def _describe(survey: Survey, shape: tuple[int, int], name: str) -> dict[str, Any]:
    described: dict[str, Any] = {"name": name, "channels": [], "constant": [], "missing": []}
    described |= dict.fromkeys(
        ["easting", "northing", "heading", "depth", "sample_rate", "failure"]
    )
    try:
        receiver = survey.receiver(name)
        summaries = {c: summarise_channel(receiver, c, shape) for c in receiver.channels}
    except UNREADABLE as error:
        return described | {"failure": cause_of(error)}
    described |= receiver.attributes.model_dump(include=set(described))
    for channel, summary in summaries.items():
        described["channels"].append({"name": channel, **_packed(summary)})
        described["failure"] = described["failure"] or summary.failure
        if np.mean(summary.peak == 0) > _LOSS_WORTH_NOTING:
            described["constant"].append(channel)
        if np.isnan(summary.peak).any() and not summary.failure:
            described["missing"].append(channel)
    return described


@np.errstate(divide="ignore")
def _packed(summary: Summary) -> dict[str, Any]:
    """Keep a spectrogram's cell as one byte: 0 if it is missing, else 1 to 255 over its scale."""
    low, high = np.log10(density_range(summary.density))
    level = 1 + 254 * np.clip((np.log10(summary.density) - low) / (high - low), 0, 1)
    envelopes = (rendering.in_millibels(level) for level in (summary.peak, summary.rms))
    return {
        "start": summary.edges[0],
        "step": summary.edges[1] - summary.edges[0],
        "end": summary.edges[-1],
        "frequency": summary.frequency[[0, -1]],
        "scale": [low, high],
        "envelope": rendering.packed(*envelopes),
        "density": base64.b64encode(np.nan_to_num(level).astype(np.uint8).tobytes()).decode(),
    }
