"""Tell the user what was found and what is doubtful."""

import logging

import numpy as np

from gpucsem.flags import RECEIVER_FLAG_MEANINGS, ReceiverFlag
from gpucsem.pipeline.findings import SurveyFindings
from gpucsem.pipeline.wording import flag_detail, survey_doubts
from gpucsem.self_calibration.corrections import EVERYTHING, Parts

log = logging.getLogger(__name__)


def log_findings(findings: SurveyFindings, applied: Parts, water: float) -> None:
    """Warn of each flagged receiver and tow, and say what is left to apply."""
    for name, row in findings.rows.items():
        flags = ReceiverFlag(int(row["flags"]))
        details = {flag: flag_detail(flag, row) for flag in flags}
        if meanings := [
            RECEIVER_FLAG_MEANINGS[flag] + (f" ({detail})" if detail else "")
            for flag, detail in details.items()
        ]:
            log.warning("Receiver %s: %s.", name, "; ".join(meanings))
    for sentence in survey_doubts(findings, water):
        log.warning("%s", sentence)
    if findings.shared:
        before, after = (
            100 * np.nanmedian([findings.column(f"{key}_{kind}") for kind in "eh"])
            for key in ("misfit_before", "fit_misfit")
        )
        log.info(
            "Self-calibration takes the near field's misfit from %.1f to %.1f %%. %s",
            before,
            after,
            "All of it is applied." if applied == EVERYTHING else "--correct applies all of it.",
        )
