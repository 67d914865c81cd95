"""One clock offset, and a drift, from the passes of several tows."""

from collections.abc import Sequence

import numpy as np

from gpucsem.data.estimates import UNKNOWN, ClockEstimate, Measure
from gpucsem.earth.layered import Seabed
from gpucsem.flags import ReceiverFlag
from gpucsem.orientation.fit import Fit
from gpucsem.orientation.passage import Passage
from gpucsem.orientation.zero_offset import ZERO_OFFSET, compare_with_table

_PHASE_MISFIT = 4.0  # degrees
_E_TABLE_FACTOR = 6  # E's table is good to about 3°, and H's to half a degree
_FIT_PHASE = np.radians(3.0)  # what the fit can trade between the delay and the seabed


def estimate_clock(
    passages: Sequence[Passage], headings: dict[str, float], table: Seabed | None, fit: Fit | None
) -> tuple[ClockEstimate, ReceiverFlag]:
    """Use the zero-offset phases of the tows that have them, or else the fit's delays."""
    flags, passes, misfits = ReceiverFlag(0), [], []
    for number, passage in enumerate(passages):
        if passage.offset.min() > ZERO_OFFSET:
            continue
        explained = []
        for kind in "HE":  # H first, as it depends less on the model
            check = compare_with_table(passage, kind, headings[kind], table)
            if check is None or check.distance > ZERO_OFFSET:
                continue
            if check.flipped or check.misfit > _PHASE_MISFIT:
                flags |= ReceiverFlag.PHASE_UNEXPLAINED
                continue
            explained.append(
                (check.delay, check.delay_error * (_E_TABLE_FACTOR if kind == "E" else 1))
            )
            misfits.append(check.misfit)
        if len(explained) == 2 and abs(explained[0][0] - explained[1][0]) > 3 * explained[1][1]:
            flags |= ReceiverFlag.PHASE_UNEXPLAINED  # one clock cannot have two offsets
            if fit and number in fit.delays:
                explained.sort(key=lambda item: abs(item[0] - fit.delays[number][0]))
        if explained:
            passes.append((passage.closest_time, *explained[0]))
    if not passes and fit and not flags:
        flags |= ReceiverFlag.CLOCK_FROM_FIT
        for number, (delay, error) in fit.delays.items():
            trade = _FIT_PHASE / (2 * np.pi * np.sort(passages[number].frequency)[:4].mean())
            passes.append((passages[number].closest_time, delay, np.hypot(error, trade)))
    if not passes:
        return ClockEstimate(), flags | ReceiverFlag.NO_CLOCK

    times, delays, errors = np.array(passes).T
    weights = errors**-2
    offset, time = np.average(delays, weights=weights), np.average(times, weights=weights)
    residual, elapsed = delays - offset, times - time
    drift = UNKNOWN
    if np.ptp(times) > 0:
        rate = weights @ (elapsed * residual) / (weights @ elapsed**2)
        residual -= rate * elapsed
        excess = max(1.0, weights @ residual**2 / max(len(times) - 2, 1))
        drift = Measure(rate, np.sqrt(excess / (weights @ elapsed**2)))
    # The table's error is the same on every pass, so more passes do not reduce it.
    error = np.hypot(errors.min(), np.sqrt(np.average(residual**2, weights=weights)))
    phase_misfit = max(misfits, default=np.nan)
    return ClockEstimate(Measure(offset, error), drift, time, phase_misfit=phase_misfit), flags
