"""`check`: screen a logbook or a store, write nothing, and keep every finding."""

import uuid
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from gpucsem.config import Settings, SettingsLike, load_settings
from gpucsem.data.findings import INPUT, Finding
from gpucsem.formats.readings import TableReading
from gpucsem.location import Location, PathOrUrl
from gpucsem.pipeline.process import check_current, screen_survey, screening_for
from gpucsem.pipeline.screen_results import screen_results
from gpucsem.screening import Screening
from gpucsem.spelling import counted
from gpucsem.store import nodes
from gpucsem.store.builder import SurveyBuilder
from gpucsem.store.results import Results
from gpucsem.store.survey import Survey
from gpucsem.store.zipped import store_root

if TYPE_CHECKING:
    from gpucsem.pipeline.ingest import Inputs

_DECODED = 3e7  # samples of raw files: about 2 s of work


def run_check(
    source: Any,
    settings: SettingsLike,
    overrides: Sequence[str],
    mth5_files: Sequence[PathOrUrl] | None,
    crs: str | None,
) -> tuple[list[Finding], list[TableReading]]:
    """Do the work of `gpucsem.check`."""
    is_path = isinstance(source, str | Location) or hasattr(source, "__fspath__")
    root = store_root(source) if is_path else None
    if root is None or (nodes.read_node(root) is None and root.read(0, 1) is not None):
        from gpucsem.pipeline.ingest import Inputs

        inputs = Inputs(source, list(overrides), crs)
        return _check_logbook(inputs, load_settings(settings), mth5_files), inputs.readings
    checked = load_settings(settings, overrides)
    if nodes.read_root(root, "survey", "results")["gpucsem_format"] == "results":
        return screen_results(Results(root), checked.screening.skip, crs, quiet=True).findings, []
    survey = Survey(root)
    screening = screening_for(survey, checked, quiet=True)
    screen_survey(survey, checked, screening)
    return screening.findings, []


def _check_logbook(
    inputs: "Inputs", settings: Settings, mth5_files: Sequence[PathOrUrl] | None
) -> list[Finding]:
    """Check the files as `ingest` does, and then the first few receivers as a survey in memory."""
    from gpucsem.pipeline.ingest import RawSurvey

    screening = inputs.screening = Screening(
        [*inputs.screening.skip, *settings.screening.skip], True
    )
    raw = RawSurvey(inputs, mth5_files)
    samples = np.cumsum(
        [raw.sizes[n] * len(receiver["channels"]) for n, receiver in raw.receivers.items()]
    )
    chosen = list(raw.receivers)[: int((samples <= _DECODED).sum())]
    if not raw.tows or not raw.attributes:
        return screening.findings
    scratch = Location(f"memory://gpucsem-check-{uuid.uuid4().hex}")
    later = screening.aside()
    try:
        for _, _, store in raw.store(SurveyBuilder(scratch), chosen):
            with later.attempt():
                store()
        survey = Survey(scratch, raw.attributes)
        if chosen:
            screen_survey(survey, settings, later)
        else:
            for name in survey.tow_ids:
                with later.attempt():
                    check_current(survey.tow(name, later), later)
    finally:
        scratch.remove()
    # Whatever both have found, the tables' wording has the lines.
    known = {
        (finding.check, finding.subject) for finding in screening.findings if finding.check != INPUT
    }
    screening.findings += [
        finding for finding in later.findings if (finding.check, finding.subject) not in known
    ]
    if len(chosen) < len(raw.receivers):
        others = counted(len(raw.receivers) - len(chosen), "receiver")
        text = f"The samples of {others} are left to process."
        screening.note("sampling", "", text)
    return screening.findings
