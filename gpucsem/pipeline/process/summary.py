"""Tell the user what was dropped and what is doubtful."""

import logging

import numpy as np

from gpucsem.flags import RECEIVER_FLAG_MEANINGS, DataFlag, ReceiverFlag, flag_names

log = logging.getLogger(__name__)


def log_dropped(label: str, flags: np.ndarray) -> None:
    """Count the stacks of `flags` (source, frequency, component) that lost windows, by cause."""
    by_stack = np.bitwise_or.reduce(flags[:, 0], axis=-1)
    causes = [flag for flag in DataFlag if DataFlag.NOT_RECORDED < flag <= DataFlag.OUTLIERS]
    counts = {flag_names(flag)[0]: np.count_nonzero(by_stack & int(flag)) for flag in causes}
    if listed := ", ".join(f"{name} in {count}" for name, count in counts.items() if count):
        log.info("%s: windows dropped as %s of %d stacks.", label, listed, len(by_stack))


def log_doubts(receiver: str, flags: ReceiverFlag) -> None:
    if meanings := [RECEIVER_FLAG_MEANINGS[flag] for flag in flags]:
        log.warning("Receiver %s: %s.", receiver, "; ".join(meanings))
