"""Apply what was found to one receiver's data on one tow."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gpucsem.conventions import COMPONENTS, to_frame
from gpucsem.data.estimates import (
    EVERYTHING,
    NOTHING,
    Corrections,
    Plane,
    ReceiverCalibration,
    ReceiverEstimate,
    SurveyEstimates,
    TowEstimate,
    WaterEstimate,
)
from gpucsem.data.gather import Gather
from gpucsem.data.track import Track
from gpucsem.earth import wire
from gpucsem.earth.geometry import is_known, offset_of, over_flat_seabed
from gpucsem.earth.layered import Seabed, SeabedModel, WaterColumn
from gpucsem.earth.plane import LEVEL
from gpucsem.flags import DataFlag, ReceiverFlag
from gpucsem.orientation.rotation import mix_pair, rotate
from gpucsem.self_calibration.sensors import NOMINAL_AZIMUTH, channel_directions, frame_axes
from gpucsem.self_calibration.vertical import model_trust, vertical_field

_LEAK_REACH = 10000.0  # m, beyond which the fitted earth says nothing of the vertical field
_NO_WEIGHT = 1e-12  # below which a channel does not enter another, and its gaps do not matter


@dataclass(frozen=True)
class FittedPassage:
    """What self-calibration found of one receiver on one tow.

    `survey` has what all share, and the corrections that the data hold.
    """

    receiver: ReceiverEstimate
    calibration: ReceiverCalibration
    tow: TowEstimate
    water: WaterEstimate
    survey: SurveyEstimates

    @classmethod
    def of(cls, estimates: SurveyEstimates, receiver: str, tow: str) -> "FittedPassage | None":
        """Return None for a receiver that was not self-calibrated."""
        known = estimates.receivers[receiver]
        if known.calibration and estimates.water and tow in estimates.tows:
            return cls(known, known.calibration, estimates.tows[tow], estimates.water, estimates)
        return None

    @property
    def seabed(self) -> Seabed:
        conductivities = tuple(self.calibration.seabed_conductivity.tolist())
        return Seabed(conductivities, self.survey.thicknesses, float(self.calibration.anisotropy))

    @property
    def sea(self) -> WaterColumn:
        depth = self.receiver.stated_place.depth + self.calibration.shift().depth
        return self.water.applied or float(self.water.conductivity.value), float(depth)

    @property
    def is_layered(self) -> bool:
        return ReceiverFlag.NOT_LAYERED not in self.receiver.flags

    def sensors(self, parts: Corrections, course: float, shrunk: bool = True) -> np.ndarray:
        """Return the matrices (E or H, 3, 3) from fields in the tow frame to recorded channels.

        Parts that are not chosen are taken as sound. Unless `shrunk`, they are the whole estimates,
        with what is not significant or may be the seabed's.
        """
        fitted = self.calibration
        tilt, droop = np.zeros(2), np.zeros(6)
        if parts.tilt:
            shift = fitted.shift(shrunk)
            tilt = np.radians([shift.pitch, shift.roll])
            droop = np.radians(fitted.droop)
        azimuth = np.radians(fitted.azimuth) if parts.wiring else NOMINAL_AZIMUTH
        gain, skew = np.ones(6), np.zeros(6)
        if parts.gains:
            gain = fitted.applied_gain if shrunk else np.nan_to_num(fitted.gain.value, nan=1.0)
            gain = gain * self.tow.source_gain.value
            skew = np.radians(fitted.applied_skew if shrunk else np.nan_to_num(fitted.skew.value))
        frame = frame_axes(np.radians(self.receiver.heading.used.value - course), *tilt)
        return (gain[:, None] * channel_directions(frame, azimuth, skew, droop)).reshape(2, 3, 3)

    def flattened(self, track: Track, is_moved: bool) -> np.ndarray:
        """Return the geometry (n_source, 9) of a straight wire, as a track and the tables state it.

        It is in the seabed's plane. `is_moved` tells whether they hold the fitted geometry.
        """
        plane, place = self.calibration.plane, self.receiver.placed(is_moved).place
        if plane and is_moved:  # the soundings are now nearer to the receiver's depth
            deeper = plane.deeper.value - self.calibration.shift().depth
            plane = replace(plane, deeper=replace(plane.deeper, value=deeper))
        return over_flat_seabed(track, place, plane=plane)

    def moved(
        self, geometry: np.ndarray, course: float, is_moved: bool, shrunk: bool = True
    ) -> np.ndarray:
        """Return where the antenna of a `flattened` geometry really was, with its sag."""
        held = self._shifts(course, shrunk=True) if is_moved else 0.0
        moved = geometry + self._shifts(course, shrunk) - held
        moved[:, wire.HEIGHT] = np.maximum(moved[:, wire.HEIGHT], wire.LOWEST_HEIGHT)
        moved[:, wire.SAG] = self.tow.shift(shrunk).sag
        return moved

    def _shifts(self, course: float, shrunk: bool) -> np.ndarray:
        """Return what the fit adds to each column of a stated geometry."""
        antenna, receiver = self.tow.shift(shrunk), self.calibration.shift(shrunk)
        north, east = to_frame(antenna.layback, antenna.crossline, -course)
        north, east, plane = (
            north - receiver.northing,
            east - receiver.easting,
            self.calibration.plane or LEVEL,
        )
        up = receiver.depth - antenna.depth + plane.north * north + plane.east * east
        shifts = np.zeros(wire.N_COLUMN)
        shifts[[wire.NORTH, wire.EAST, wire.HEIGHT]] = north, east, up
        shifts[[wire.HEADING, wire.DIP]] = np.radians([antenna.heading, antenna.dip])
        return shifts

    def modelled(
        self, geometries: Sequence[np.ndarray], courses: Sequence[float], frequency: np.ndarray
    ) -> list[np.ndarray]:
        """Return `modelled_fields` of the fitted earth."""
        plane, scale = self.calibration.plane or LEVEL, self.survey.scale
        return modelled_fields(self.seabed, self.sea, geometries, courses, frequency, plane, scale)


def modelled_fields(
    seabed: Seabed,
    sea: WaterColumn,
    geometries: Sequence[np.ndarray],
    courses: Sequence[float],
    frequency: np.ndarray,
    plane: Plane = LEVEL,
    scale: float = 1.0,
) -> list[np.ndarray]:
    """Return an earth's fields in each tow's level frame, (n_source, n_frequency, E or H, axis).

    They are zero beyond `_LEAK_REACH` times the scale. All geometries are in the `plane`, and
    share one table.
    """
    rows = [
        is_known(geometry) & (offset_of(geometry) < _LEAK_REACH * scale) for geometry in geometries
    ]
    fields = [np.zeros((len(geometry), len(frequency), 2, 3), complex) for geometry in geometries]
    joined = np.concatenate([g[within] for g, within in zip(geometries, rows, strict=True)])
    if not len(joined):
        return fields
    on_map = SeabedModel(joined, frequency, sea, fineness=1).fields(seabed)
    parts = np.split(on_map, np.cumsum([within.sum() for within in rows])[:-1])
    for course, within, out, part in zip(courses, rows, fields, parts, strict=True):
        to_tow_frame = frame_axes(np.radians(course), 0.0, 0.0) @ plane.axes.T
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
        vertical field, which is taken from here where it was not measured, and the model holds.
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
            late = np.exp(2j * np.pi * np.outer(remaining[:, kind], gather.frequency))
            vertical = late * _trusted_vertical(
                modelled[:, :, kind], true / late[..., None], gather, fitted, whole[kind], held
            )
            gains = [np.linalg.norm(matrices[kind, :2]) for matrices in (whole, before, after)]
            verticals = [vertical * gains[0] / gain for gain in gains[1:]]
        is_measured = np.isfinite(fitted.calibration.gain.value[3 * kind + 2])
        columns = (x, y, z if is_measured else None)
        _correct_field(gather, columns, before[kind], after[kind], verticals)


def _column(gather: Gather, name: str) -> int | None:
    return gather.components.index(name) if name in gather.components else None


def _trusted_vertical(
    modelled: np.ndarray,
    horizontal: np.ndarray,
    gather: Gather,
    fitted: FittedPassage,
    sensors: np.ndarray,
    held: Corrections | None,
) -> np.ndarray:
    """Return the z of one field where its model holds. Its `sensors` (3, 3) are the fitted ones."""
    if not (held and held.tilt):  # then x and y still hold a part of z, which the model lacks
        horizontal = horizontal - modelled[..., 2:] * np.linalg.solve(
            sensors[:2, :2], sensors[:2, 2]
        )
    offset = np.abs(gather.offset) / fitted.survey.scale
    trust = model_trust(modelled, horizontal, offset, fitted.is_layered)
    return trust * vertical_field(modelled, horizontal)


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
