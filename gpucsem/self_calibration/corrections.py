"""Apply what was found to one receiver's data on one tow."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gpucsem.conventions import COMPONENTS, to_frame
from gpucsem.data.estimates import (
    EVERYTHING,
    LAYER_THICKNESSES,
    NOTHING,
    Corrections,
    ReceiverCalibration,
    ReceiverEstimate,
    SurveyEstimates,
    TowEstimate,
    WaterEstimate,
)
from gpucsem.data.gather import Gather
from gpucsem.earth import wire
from gpucsem.earth.geometry import is_known, offset_of
from gpucsem.earth.layered import Seabed, SeabedModel, WaterColumn
from gpucsem.flags import DataFlag, ReceiverFlag
from gpucsem.orientation.rotation import mix_pair, rotate
from gpucsem.self_calibration.passages import REACH
from gpucsem.self_calibration.sensors import NOMINAL_AZIMUTH, channel_directions, frame_axes

_LEAK_REACH = 10000.0  # m, beyond which the fitted earth says nothing of the vertical field
_NO_WEIGHT = 1e-12  # below which a channel does not enter another, and its gaps do not matter


@dataclass(frozen=True)
class FittedPassage:
    """What self-calibration found of one receiver on one tow. Geometries are in the map's frame."""

    receiver: ReceiverEstimate
    calibration: ReceiverCalibration
    tow: TowEstimate
    water: WaterEstimate

    @classmethod
    def of(cls, estimates: SurveyEstimates, receiver: str, tow: str) -> "FittedPassage | None":
        """Return None for a receiver that was not self-calibrated."""
        known = estimates.receivers[receiver]
        if known.calibration and estimates.water and tow in estimates.tows:
            return cls(known, known.calibration, estimates.tows[tow], estimates.water)
        return None

    @property
    def seabed(self) -> Seabed:
        conductivities = tuple(self.calibration.seabed_conductivity.tolist())
        return Seabed(conductivities, tuple(LAYER_THICKNESSES), float(self.calibration.anisotropy))

    @property
    def sea(self) -> tuple[float, float]:
        """The fitted conductivity in S/m, and depth in m."""
        depth = self.receiver.stated_place.depth + self.calibration.depth_shift.value
        return float(self.water.conductivity.value), float(depth)

    def sensors(self, parts: Corrections, course: float, shrunk: bool = True) -> np.ndarray:
        """Return the matrices (E or H, 3, 3) from fields in the tow frame to recorded channels.

        Parts that are not chosen are taken as sound. Unless `shrunk`, gains and skews are the
        whole estimates, with what is not significant or may be the seabed's.
        """
        fitted = self.calibration
        tilt, droop = np.zeros(2), np.zeros(6)
        if parts.tilt:
            tilt = np.radians([fitted.pitch.value, fitted.roll.value])
            droop = np.radians(fitted.droop)
        azimuth = np.radians(fitted.azimuth) if parts.wiring else NOMINAL_AZIMUTH
        gain, skew = np.ones(6), np.zeros(6)
        if parts.gains:
            gain = fitted.applied_gain if shrunk else np.nan_to_num(fitted.gain.value, nan=1.0)
            gain = gain * self.tow.source_gain.value
            skew = np.radians(fitted.applied_skew if shrunk else np.nan_to_num(fitted.skew.value))
        frame = frame_axes(np.radians(self.receiver.heading.used.value - course), *tilt)
        return (gain[:, None] * channel_directions(frame, azimuth, skew, droop)).reshape(2, 3, 3)

    def moved(self, geometry: np.ndarray, course: float) -> np.ndarray:
        """Return where the antenna of a stated geometry (n_source, 8) really was."""
        tow, fitted = self.tow, self.calibration
        north, east = to_frame(tow.layback.value, tow.crossline_shift.value, -course)
        height = geometry[:, wire.HEIGHT] + fitted.depth_shift.value - tow.depth_shift.value
        moved = geometry.copy()
        moved[:, wire.NORTH] += north - fitted.northing_shift.value
        moved[:, wire.EAST] += east - fitted.easting_shift.value
        moved[:, wire.HEIGHT] = np.maximum(height, wire.LOWEST_HEIGHT)
        moved[:, wire.HEADING] += np.radians(tow.heading_bias.value)
        moved[:, wire.DIP] += np.radians(tow.dip.value)
        return moved


def modelled_fields(
    seabed: Seabed,
    sea: WaterColumn,
    geometries: Sequence[np.ndarray],
    courses: Sequence[float],
    frequency: np.ndarray,
) -> list[np.ndarray]:
    """Return an earth's fields in each tow's frame, (n_source, n_frequency, E or H, axis).

    They are zero beyond `_LEAK_REACH`. All geometries share one table.
    """
    rows = [is_known(geometry) & (offset_of(geometry) < _LEAK_REACH) for geometry in geometries]
    fields = [np.zeros((len(geometry), len(frequency), 2, 3), complex) for geometry in geometries]
    joined = np.concatenate([g[within] for g, within in zip(geometries, rows, strict=True)])
    if not len(joined):
        return fields
    on_map = SeabedModel(joined, frequency, sea, fineness=1).fields(seabed)
    parts = np.split(on_map, np.cumsum([within.sum() for within in rows])[:-1])
    for course, within, out, part in zip(courses, rows, fields, parts, strict=True):
        to_tow_frame = frame_axes(np.radians(course), 0.0, 0.0)
        out[within] = (part.reshape(-1, 3) @ to_tow_frame.T).reshape(-1, *out.shape[1:])
    return fields


def removed_delays(
    receiver: ReceiverEstimate, fitted: FittedPassage | None, parts: Corrections, time: np.ndarray
) -> np.ndarray:
    """Return the delay in s that these parts remove at some Unix times, (n_source, E or H).

    An offset that an edit states is not among them, as it is removed when the stacks are read.
    """
    delays = np.zeros((len(time), 2))
    if parts.clock and np.isfinite(receiver.clock.offset.value):
        offset = 0.0 if ReceiverFlag.EDITED_CLOCK in receiver.flags else receiver.clock.offset.value
        lag = fitted.tow.lag.value if fitted else 0.0
        delays += (offset + lag + receiver.clock.drifted(time))[:, None]
    if parts.gains and fitted:
        delays += fitted.calibration.applied_delay[::3]
    return delays


def remove_delays(gather: Gather, delays: np.ndarray) -> None:
    """Remove delays in s, (n_source, E or H), in place. With exp(-iωt), a delay adds phase."""
    if delays.any():
        kinds = [column // 3 for column in gather.columns]
        gather.field *= np.exp(-2j * np.pi * gather.frequency[:, None] * delays[:, None, kinds])


def needs_vertical_model(held: Corrections | None, wanted: Corrections) -> bool:
    """Tell whether `correct` changes how much of the vertical field the x and y hold."""
    held = held or NOTHING
    return (wanted.tilt or held.tilt) and wanted.of_sensors != held.of_sensors


def correct(
    gather: Gather,
    receiver: ReceiverEstimate,
    fitted: FittedPassage | None,
    held: Corrections | None,
    wanted: Corrections,
    modelled: np.ndarray | None = None,
    shrunk: bool = True,
) -> None:
    """Take a gather from the corrections that it holds to those that are wanted, in place.

    Parameters
    ----------
    held : Corrections or None
        None stands for the receiver's own frame. The gather ends in the tow's.
    modelled : (n_source, n_frequency, E or H, axis), optional
        From `modelled_fields`, if `needs_vertical_model`. A tilted x or y channel also records the
        vertical field, which is taken from here where it was not measured.
    shrunk : bool
        As in `FittedPassage.sensors`.
    """
    time, course = gather.track.time, gather.track.course

    def delays(parts: Corrections) -> np.ndarray:
        return removed_delays(receiver, fitted, parts, time)

    remove_delays(gather, delays(wanted) - delays(held or NOTHING))
    gather.heading = course
    has_sensor_parts = wanted.of_sensors != NOTHING or (held or NOTHING).of_sensors != NOTHING
    if not (fitted and has_sensor_parts):
        if held is None:
            rotate(gather, gather.components, course - receiver.heading.used.value)
        return

    before = np.array([np.eye(3)] * 2) if held is None else fitted.sensors(held, course)
    after = fitted.sensors(wanted, course, shrunk)
    whole = fitted.sensors(EVERYTHING, course)
    remaining = delays(EVERYTHING) - delays(wanted)
    for kind in range(2):
        x, y, z = (_column(gather, name) for name in COMPONENTS[3 * kind : 3 * kind + 3])
        if x is None or y is None:
            lone = [column for column in (x, y) if column is not None]
            gather.blank((..., lone), DataFlag.UNORIENTED)
            continue
        verticals = [np.zeros(gather.field.shape[:2], complex)] * 2
        if modelled is not None:
            # The model is of the true field, so it takes on what the data keep of gain and delay.
            to_true = np.linalg.solve(whole[kind], before[kind])[:2, :2]
            true = gather.field[..., [x, y]] @ to_true.T
            vertical = _vertical_field(modelled[:, :, kind], true, np.abs(gather.offset))
            vertical *= np.exp(2j * np.pi * np.outer(remaining[:, kind], gather.frequency))
            gains = [np.linalg.norm(matrices[kind, :2]) for matrices in (whole, before, after)]
            verticals = [vertical * gains[0] / gain for gain in gains[1:]]
        is_measured = np.isfinite(fitted.calibration.gain.value[3 * kind + 2])
        columns = (x, y, z if is_measured else None)
        _correct_field(gather, columns, before[kind], after[kind], verticals)


def _column(gather: Gather, name: str) -> int | None:
    return gather.components.index(name) if name in gather.components else None


def _vertical_field(modelled: np.ndarray, data: np.ndarray, offset: np.ndarray) -> np.ndarray:
    """Return the z of `modelled`, which beyond the fitted offsets may not outgrow the x and y."""
    size = np.linalg.norm(modelled[..., :2], axis=-1)
    share = np.fmin(1, np.linalg.norm(data, axis=-1) / np.where(size > 0, size, np.inf))
    return modelled[..., 2] * np.where(offset[:, None] > REACH, share, 1.0)


def _correct_field(
    gather: Gather,
    columns: tuple[int, int, int | None],
    before: np.ndarray,
    after: np.ndarray,
    verticals: list[np.ndarray],
) -> None:
    """Solve `after` · new = `before` · old, for the vector of E or of H.

    `verticals` are the old and the new z, for wherever no sound channel has measured it.
    """
    x, y, z = columns
    old_z, new_z = verticals
    field, sigma, flags = gather.field, gather.sigma, gather.flags
    inverse = np.linalg.inv(after[:2, :2])
    from_old, from_new = inverse @ before[:2, 2], inverse @ after[:2, 2]
    leaked_noise = np.zeros(2)
    if z is not None:
        weights = np.linalg.solve(after, before)[2]
        enters = np.abs(weights) > _NO_WEIGHT
        mixed = np.array([x, y, z])[enters]
        weights = weights[enters]
        measured = field[..., mixed] @ weights
        old_z = np.where(np.isfinite(measured), field[..., z], old_z)
        new_z = np.where(np.isfinite(measured), measured, new_z)
        leaked_noise = np.nan_to_num(sigma[..., [z]]) * (from_old - weights[-1] * from_new)
        field[..., z] = measured
        sigma[..., z] = np.sqrt(sigma[..., mixed] ** 2 @ weights**2)
        flags[..., z] = np.bitwise_or.reduce(flags[..., mixed], axis=-1)
    mix_pair(gather, (x, y), inverse @ before[:2, :2])
    field[..., [x, y]] += old_z[..., None] * from_old - new_z[..., None] * from_new
    sigma[..., [x, y]] = np.hypot(sigma[..., [x, y]], leaked_noise)
