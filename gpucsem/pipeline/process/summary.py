"""Tell the user what was found and what is doubtful."""

import logging

import numpy as np

from gpucsem.data.estimates import EVERYTHING, SurveyEstimates
from gpucsem.flags import RECEIVER_FLAG_MEANINGS, ReceiverFlag
from gpucsem.pipeline.wording import flag_detail, survey_doubts
from gpucsem.progress import FEW_UNITS

log = logging.getLogger(__name__)

_EDITED = ReceiverFlag.EDITED_HEADING | ReceiverFlag.EDITED_CLOCK  # which are logged as edits
_NAMED, _ALONE = 10, 4


def log_findings(estimates: SurveyEstimates, water: float) -> None:
    """Warn of each flagged receiver and tow, and say what is left to apply."""
    flags = {name: receiver.flags & ~_EDITED for name, receiver in estimates.receivers.items()}
    flagged = {name: raised for name, raised in flags.items() if raised}
    if len(flagged) > FEW_UNITS:
        _warn_by_flag(flagged)
    else:
        _warn_by_receiver(flagged, estimates)
    for sentence in survey_doubts(estimates, water):
        log.warning("%s", sentence)
    misfits = [
        [[fit.misfit_before_e, fit.misfit_before_h], [receiver.misfit_e, receiver.misfit_h]]
        for receiver in estimates.receivers.values()
        if (fit := receiver.calibration)
    ]
    if misfits:
        applied = estimates.applied
        before, after = 100 * np.nanmedian(misfits, axis=(0, 2))
        if after >= before:
            log.info("The near field fits within %.1f %% without self-calibration.", before)
            return
        log.info(
            "Self-calibration takes the near field's misfit from %.1f to %.1f %%. %s",
            before,
            after,
            "All of it is applied." if applied == EVERYTHING else "--correct applies all of it.",
        )


def _warn_by_receiver(flagged: dict[str, ReceiverFlag], estimates: SurveyEstimates) -> None:
    """Give each receiver a line, but name together those of which the same is to be said."""
    by_text: dict[str, list[str]] = {}
    for name, flags in flagged.items():
        details = {flag: flag_detail(flag, estimates.receivers[name]) for flag in flags}
        meanings = [
            RECEIVER_FLAG_MEANINGS[flag] + (f" ({detail})" if detail else "")
            for flag, detail in details.items()
        ]
        by_text.setdefault("; ".join(meanings), []).append(name)
    for text, names in by_text.items():
        if len(names) > _ALONE:
            log.warning("%d receivers (%s): %s.", len(names), ", ".join(names), text)
        else:
            for name in names:
                log.warning("Receiver %s: %s.", name, text)


def _warn_by_flag(flagged: dict[str, ReceiverFlag]) -> None:
    for flag in ReceiverFlag:
        names = [name for name, flags in flagged.items() if flag in flags]
        if names:
            listed = ", ".join(names[:_NAMED]) + (", …" if len(names) > _NAMED else "")
            log.warning("%d receivers (%s): %s.", len(names), listed, RECEIVER_FLAG_MEANINGS[flag])
