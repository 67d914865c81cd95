"""`export mth5`: the recordings behind some results, with the hours of transmission marked."""

from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path

import numpy as np

from gpucsem import geodesy
from gpucsem.data.estimates import SurveyEstimates
from gpucsem.data.findings import Finding, gravest_first
from gpucsem.data.labels import Subset
from gpucsem.errors import InputError
from gpucsem.formats.exporting import Provenance
from gpucsem.formats.mth5_writer import Run, Station, write_mth5
from gpucsem.pipeline.export.recordings import OrientedRecording
from gpucsem.pipeline.export.settings import ExportSettings, chosen
from gpucsem.pipeline.export.tally import Counts
from gpucsem.pipeline.process import timing_of
from gpucsem.progress import report_progress
from gpucsem.screening import Screening
from gpucsem.store.lineage import source_survey
from gpucsem.store.results import Results
from gpucsem.store.survey import Survey
from gpucsem.timescale import to_continuous, to_unix

MTH5_OPTIONS = ("receivers", "survey")
_AROUND_A_TOW = 60.0  # s that count as transmission, for fields and amplifiers to settle
_SHORTEST_QUIET = 1800.0  # s between two tows. A shorter pause is of little use for long periods.


def export_recordings(
    path: Path,
    store: Results,
    estimates: SurveyEstimates,
    options: ExportSettings,
    subset: Subset,
    about: Provenance,
    findings: Iterable[Finding],
) -> Counts:
    """Write the file, and return the counts of its receivers."""
    places = {name: receiver.stated_place for name, receiver in estimates.receivers.items()}
    survey = source_survey(store.attributes, places, options.survey, "Give it with --survey.")
    crs = about.crs
    if not crs:
        raise InputError("MTH5 has latitudes and longitudes. Give a --crs, like EPSG:32631.")
    ids = chosen(options.receivers, estimates.receivers, "receiver", subset.receivers)
    counts, findings = Counts(len(ids)), gravest_first(findings)
    spells = transmissions(survey)

    def station(name: str) -> Station | str:
        """Return a receiver's station, or why it has none."""
        estimate = estimates.receivers[name]
        if name in store.unreadable:
            return "unreadable"
        if np.isnan(estimate.heading.used.value):
            return "without a heading"
        easting, northing, depth = estimate.place
        north = -float(geodesy.grid_convergence(easting, northing, crs))
        recording = OrientedRecording(survey.receiver(name), estimates, north)
        if not (recording.components and recording.numbers):
            return "without a pair of horizontal channels"
        longitude, latitude = geodesy.unproject(easting, northing, crs)
        return Station(
            name=name,
            latitude=latitude,
            longitude=longitude,
            depth=depth,
            sample_rate=recording.rate,
            components=recording.components,
            responses=recording.responses,
            runs=list(_runs(recording, spells)),
            notes=[finding.line for finding in findings if finding.is_about([name], [])],
        )

    def stations() -> Iterator[Station]:
        """Yield them, and then complete the notes, which are written last."""
        for done, name in enumerate(ids, 1):
            made = station(name)
            if isinstance(made, str):
                counts.left_out[made] += 1
            else:
                yield made
            report_progress("Exported", name, done, len(ids))
        if not counts.rest:
            raise InputError(f"No receiver can be exported. {counts.told('Kept', 'receiver')}")
        about.notes.append(counts.told("Kept", "receiver"))
        about.notes.append(
            "Every clock offset that was found is removed here. Mutes act on stacks, and take no "
            "samples. Runs named transmitting hold the tows, and those named quiet the rest."
        )
        about.notes.extend(finding.line for finding in findings)

    write_mth5(path, stations(), about)
    return counts


def transmissions(survey: Survey) -> list[tuple[float, float, list[str]]]:
    """Return the start and end in continuous seconds of each spell of towing, with its tows.

    Those that `process` was told to exclude are among them.
    """
    spans = []
    for name in survey.tow_ids:
        tow = survey.tow(name, Screening(quiet=True))
        times = to_continuous(tow.navigation["time"]).tolist()
        if tow.current:
            timing = timing_of(tow.current, f"Tow {name}")
            times += [timing.start, timing.start + tow.samples().size / timing.rate]
        if times:
            spans.append((min(times) - _AROUND_A_TOW, max(times) + _AROUND_A_TOW, name))
    spells: list[tuple[float, float, list[str]]] = []
    for start, end, name in sorted(spans):
        if spells and start < spells[-1][1] + _SHORTEST_QUIET:
            first, last, names = spells.pop()
            spells.append((first, max(last, end), [*names, name]))
        else:
            spells.append((start, end, [name]))
    return spells


def _runs(
    recording: OrientedRecording, spells: Iterable[tuple[float, float, list[str]]]
) -> Iterator[Run]:
    """Divide a recording at the ends of the spells of towing, on whole seconds."""
    whole, rate = recording.numbers, recording.rate
    edges: list[tuple[int, list[str]]] = [(whole.start, [])]
    for start, end, tows in spells:
        edges += [(round(np.floor(start) * rate), tows), (round(np.ceil(end) * rate), [])]
    stops = [edge for edge, _ in edges[1:]] + [whole.stop]
    for (start, tows), stop in zip(edges, stops, strict=True):
        numbers = range(max(start, whole.start), min(stop, whole.stop))
        if len(numbers) > 1:
            first = float(to_unix(numbers.start / rate))
            yield Run(first, len(numbers), tows, partial(recording.blocks, numbers))
