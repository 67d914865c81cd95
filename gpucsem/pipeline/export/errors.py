"""The error that an export gives each datum: the equation under "Errors" in docs/export.md."""

from dataclasses import replace

import numpy as np

from gpucsem.conventions import COMPONENTS, HORIZONTAL_PAIRS, angle_difference
from gpucsem.data.estimates import ReceiverEstimate, SurveyEstimates
from gpucsem.data.gather import Gather, missing_arrays
from gpucsem.earth.geometry import over_flat_seabed
from gpucsem.flags import DataFlag
from gpucsem.self_calibration.corrections import FittedPassage, modelled_fields
from gpucsem.self_calibration.leftover import USUAL_SEABED

_LARGEST_LEAK = 1.0  # of the partner, which is all of it
_PARTNER = {a: b for pair in HORIZONTAL_PAIRS.values() for a, b in (pair, pair[::-1])}


def with_partners(gather: Gather) -> Gather:
    """Return a gather that has both horizontal components of each field, if only as NaN."""
    wanted = {*gather.components, *(_PARTNER.get(name, name) for name in gather.components)}
    components = [name for name in COMPONENTS if name in wanted]
    if len(components) == len(gather.components):
        return gather
    arrays = missing_arrays((*gather.field.shape[:2], len(components)), DataFlag.NOT_RECORDED)
    for key, values in gather.arrays.items():
        arrays[key][..., [components.index(name) for name in gather.components]] = values
    widened = replace(gather.with_arrays(arrays), components=components)
    if gather.neighbour_correlation is not None:
        on_all = gather.on_all_components(gather.neighbour_correlation, 0.0)
        widened.neighbour_correlation = on_all[:, widened.columns]
    return widened


def lacks_partner(gather: Gather) -> np.ndarray:
    """Tell which missing values of a gather `with_partners` are the partners of data."""
    partners = [gather.components.index(_PARTNER.get(name, name)) for name in gather.components]
    return np.isnan(gather.field) & np.isfinite(gather.field[..., partners])


def modelled_partners(gather: Gather, estimates: SurveyEstimates) -> np.ndarray:
    """Return the field of a gather in the tow's frame, with a model's where it `lacks_partner`.

    A wrong heading leaks a field in whether or not it is kept. The model is the fitted earth, or
    else a half-space, and is good enough for the size of an error.
    """
    fitted = FittedPassage.of(estimates, gather.receiver, gather.tow)
    frames = [gather.heading], gather.frequency
    if fitted:
        (modelled,) = fitted.modelled(
            [fitted.flattened(gather.track, estimates.applied.geometry)], *frames
        )
    else:
        geometry, sea = (
            over_flat_seabed(gather.track, gather.place),
            (gather.water, gather.place.depth),
        )
        (modelled,) = modelled_fields(USUAL_SEABED, sea, [geometry], *frames)
    modelled = modelled.reshape(*modelled.shape[:2], len(COMPONENTS))[..., gather.columns]
    return np.where(lacks_partner(gather), modelled, gather.field)


def heading_leak(gather: Gather, receiver: ReceiverEstimate, heading_error: float) -> np.ndarray:
    """Return what a heading that is wrong by its error, in degrees, leaks in from the partner.

    The gather is one `with_partners`.
    """
    size = np.nan_to_num(np.abs(gather.field))
    leak = np.zeros(size.shape)
    for kind, pair in HORIZONTAL_PAIRS.items():
        if not set(pair) <= set(gather.components):
            continue
        # H is turned by E's heading, so its own estimate shows how wrong that may be.
        # Self-calibration counts that among its corrections.
        apart = 0.0
        if kind == "H" and receiver.calibration is None:
            apart = angle_difference(receiver.heading.of_h.value, receiver.heading.used.value)
        angle = np.radians(np.hypot(*np.nan_to_num([heading_error, apart])))
        x, y = (gather.components.index(name) for name in pair)
        leak[..., [x, y]] = min(angle, _LARGEST_LEAK) * size[..., [y, x]]
    return leak


def whole_error(
    gather: Gather, error_floor: float, noise_floors: tuple[float, float]
) -> np.ndarray:
    """Raise sigma to a share of the field, joined with the gather's own `error`.

    `noise_floors` are the least errors of E and of H.
    """
    noise = [noise_floors["EH".index(name[0])] for name in gather.components]
    floor = error_floor * np.abs(gather.field)
    systematic = np.hypot(floor, gather.whole_error)
    return np.fmax(np.fmax(gather.sigma, noise), systematic)
