"""Tell the user of corrections that cannot be applied, or have not been."""

import logging

from gpucsem.config import Settings
from gpucsem.data.estimates import Corrections, SurveyEstimates
from gpucsem.store import results

log = logging.getLogger(__name__)


def possible_parts(estimates: SurveyEstimates, settings: Settings) -> Corrections:
    """Return those of the wanted corrections that were estimated, and warn of the others."""
    clock = ["clock"] if settings.clock.apply else []
    if estimates.water or not settings.calibration.parts:
        return Corrections.named([*clock, *settings.calibration.parts])
    log.warning(
        "There is no self-calibration to apply, so only clocks can be corrected. It takes "
        'orientation.method = "joint", on the survey or the imported data, and a near tow.'
    )
    return Corrections.named(clock)


def warn_of_unapplied(store: results.Results, parts: list[str], effect: str) -> None:
    """Say which corrections the store's data lack, what comes of that, and the cure."""
    if not parts:
        return
    # Separated fields mix the receivers, so it is their input that must be corrected.
    source = "RESULTS" if "separation" in store.attributes else store.root
    log.warning(
        "Corrections were found and not applied: %s. %s To apply them, run: "
        "gpucsem process %s OUT --correct",
        ", ".join(parts),
        effect,
        source,
    )
