"""Tell the user what was found and what is doubtful."""

import logging

import numpy as np

from gpucsem.flags import RECEIVER_FLAG_MEANINGS, ReceiverFlag
from gpucsem.pipeline.findings import SurveyFindings
from gpucsem.pipeline.wording import flag_detail, survey_doubts
from gpucsem.progress import FEW_UNITS
from gpucsem.self_calibration.corrections import EVERYTHING, Parts

log = logging.getLogger(__name__)

_NAMED = 10


def log_findings(findings: SurveyFindings, applied: Parts, water: float) -> None:
    """Warn of each flagged receiver and tow, and say what is left to apply."""
    flags = {name: ReceiverFlag(int(row["flags"])) for name, row in findings.rows.items()}
    flagged = {name: own for name, own in flags.items() if own}
    if len(flagged) > FEW_UNITS:
        _warn_by_flag(flagged)
    else:
        for name, own in flagged.items():
            details = {flag: flag_detail(flag, findings.rows[name]) for flag in own}
            meanings = [
                RECEIVER_FLAG_MEANINGS[flag] + (f" ({detail})" if detail else "")
                for flag, detail in details.items()
            ]
            log.warning("Receiver %s: %s.", name, "; ".join(meanings))
    for sentence in survey_doubts(findings, water):
        log.warning("%s", sentence)
    if findings.shared:
        before, after = (
            100 * np.nanmedian([findings.column(f"{key}_{kind}") for kind in "eh"])
            for key in ("misfit_before", "fit_misfit")
        )
        if after >= before:
            log.info("The near field fits within %.1f %% without self-calibration.", before)
            return
        log.info(
            "Self-calibration takes the near field's misfit from %.1f to %.1f %%. %s",
            before,
            after,
            "All of it is applied." if applied == EVERYTHING else "--correct applies all of it.",
        )


def _warn_by_flag(flagged: dict[str, ReceiverFlag]) -> None:
    for flag in ReceiverFlag:
        if names := [name for name, own in flagged.items() if flag in own]:
            listed = ", ".join(names[:_NAMED]) + ", …" * (len(names) > _NAMED)
            log.warning("%d receivers (%s): %s.", len(names), listed, RECEIVER_FLAG_MEANINGS[flag])
