"""A tow as a whole: its speed, its straightness, and the antenna's heading against its course."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from gpucsem.conventions import angle_difference, wrap_heading
from gpucsem.screening import continuity
from gpucsem.screening.findings import Screening
from gpucsem.screening.fixes import SiftedFixes, sift_fixes
from gpucsem.timescale import iso_second

_FASTEST_SHIP, _FASTEST_TOW, _SLOWEST_TOW = 25.0, 3.0, 0.05  # m/s; tows go at 0.5 to 2.5
_SHORTEST_LEG, _MOST_LEGS = 400.0, 40  # over 400 m, a wandering antenna keeps within a few degrees
_BEND, _TURN = 12.0, 30.0  # degrees from the line
_RUN_IN_SHARE = 0.25  # of a tow, up to which turns count as its run-in and run-out
_SIDESTEP = 500.0  # m
_STRONG_FEATHERING, _IMPOSSIBLE_FEATHERING = 20.0, 45.0  # degrees
_STEADY_FEATHERING = 2.0  # degrees of swing, below which one angle tells all
_STRAY_FIXES = 0.005  # the share at each end that is left out of that swing

_MISREADINGS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "is in radians: give its unit": np.degrees,
    "is counted anticlockwise from east, or easting and northing are swapped": lambda h: 90 - h,
    "points aft: shift it by 180": lambda h: h + 180,
    "is counted anticlockwise: reverse its sign": np.negative,
    "is counted from east: shift it by 90": lambda h: h + 90,
    "is counted from west: shift it by -90": lambda h: h - 90,
}
_SPLIT = (
    "A tow must be one straight line: split it, by a column tow in its table or by start and end "
    "under [tows.NAME], or list it in input.exclude_tows."
)


def screen_navigation(
    fixes: Mapping[str, np.ndarray],
    subject: str,
    screening: Screening,
    lines: np.ndarray | None = None,
) -> SiftedFixes:
    """Do what `sift_fixes` does, and check the track that is left."""
    sifted = sift_fixes(fixes, subject, screening, lines)
    if sifted.refused & {"time", "position"}:
        return sifted
    time = sifted.fixes["time"]
    position = sifted.fixes["easting"] + 1j * sifted.fixes["northing"]
    speed = continuity.typical_speed(time, position)
    if not is_under_way(speed, position, subject, screening):
        return sifted
    legs = _Legs.along(time, position, speed)
    turns = _check_straightness(legs, subject, screening)
    if "heading" in sifted.fixes and "heading" not in sifted.refused:
        turns = np.vstack([turns, _check_heading(legs, sifted.fixes, subject, screening)])
    return replace(sifted, doubtful_spans=np.vstack([sifted.doubtful_spans, turns]))


def is_under_way(speed: float, position: np.ndarray, subject: str, screening: Screening) -> bool:
    """Check the speed, and tell whether the antenna has a course."""
    if speed > _FASTEST_SHIP:
        text = (
            f"its fixes are too far apart for any ship ({speed:.3g} m/s). Check the positions, "
            "the times and their units."
        )
        return not screening.refuse("speed", subject, text)
    if speed > _FASTEST_TOW:
        text = (
            f"its speed is {speed:.3g} m/s ({speed / 0.5144:.1f} knots), too fast for a tow. Are "
            "the positions in feet, or the times in the wrong unit?"
        )
        screening.warn("speed", subject, text)
    if speed >= _SLOWEST_TOW:
        return True
    path = np.abs(np.diff(position)).sum()
    net = abs(position[-1] - position[0])
    if net > path / 2:  # it does get somewhere, which scatter about one place does not
        text = f"its speed is only {speed:.2g} m/s. Are the positions in km or degrees, not metres?"
        screening.refuse("speed", subject, text)
    else:
        screening.warn("speed", subject, "the antenna's position stands still. Is it frozen?")
    return False


@dataclass(frozen=True)
class _Legs:
    """The track between its mean positions over a few hundred metres at a time.

    Attributes
    ----------
    time, position : arrays, (n_leg + 1,)
        Positions are easting + i northing.
    is_sailed : array, (n_leg,)
        False for a leg that bridges a gap in the fixes.
    part : array, (n_fix,)
        The mean that each fix went into.
    """

    time: np.ndarray
    position: np.ndarray
    is_sailed: np.ndarray
    part: np.ndarray
    span: np.ndarray

    @classmethod
    def along(cls, time: np.ndarray, position: np.ndarray, speed: float) -> "_Legs":
        steps = np.diff(time)
        is_gap = steps > max(120.0, 5 * continuity.median(steps))
        sailed = steps[~is_gap].sum()
        seconds = min(max(_SHORTEST_LEG / speed, sailed / _MOST_LEGS), sailed / 2)
        # Parts of equal length within each stretch between gaps, so that none is a stub.
        stretch = np.append(0, np.cumsum(is_gap))
        first = time[np.append(True, is_gap)]
        last = time[np.append(is_gap, True)]
        length = (last - first + 1e-3) / np.maximum(1, np.round((last - first) / seconds))
        number = (time - first[stretch]) // length[stretch]
        is_new = np.append(True, (np.diff(number) != 0) | is_gap)
        starts = np.flatnonzero(is_new)
        part = np.cumsum(is_new) - 1
        means = [np.add.reduceat(values, starts) / np.bincount(part) for values in (time, position)]
        is_sailed = np.diff(stretch[starts]) == 0
        return cls(means[0], means[1], is_sailed | ~is_sailed.any(), part, time[[0, -1]])

    @property
    def course(self) -> np.ndarray:
        steps = np.diff(self.position)
        return wrap_heading(np.degrees(np.arctan2(steps.real, steps.imag)))

    @property
    def length(self) -> np.ndarray:
        return np.abs(np.diff(self.position)) * self.is_sailed

    def spans(self, chosen: np.ndarray) -> np.ndarray:
        """Return the first and last times (n, 2) of each run of chosen legs."""
        edges = np.concatenate([self.span[:1], self.time[1:-1], self.span[1:]])
        return edges[continuity.runs(chosen)]


def _check_straightness(legs: _Legs, subject: str, screening: Screening) -> np.ndarray:
    """Return the spans of time that a tow's run-in and run-out take."""
    course, length = legs.course, legs.length
    between = np.abs(angle_difference(course[:, None], course))
    line = course[np.where(legs.is_sailed, between @ length, np.inf).argmin()]  # a weighted median
    off = np.abs(angle_difference(course, line)) * legs.is_sailed
    turned, none = off > _TURN, np.zeros((0, 2))

    if length[turned].sum() > _RUN_IN_SHARE * length.sum():
        changes = 1 + np.flatnonzero(np.diff(turned[legs.is_sailed]))
        times = ", ".join(map(iso_second, legs.time[:-1][legs.is_sailed][changes][:6]))
        widest = between[legs.is_sailed][:, legs.is_sailed].max()
        text = f"its course turns by up to {widest:.0f}°, at about {times}. {_SPLIT}"
        screening.refuse("straightness", subject, text)
        return none

    # Across a gap, the next line may lie beside this one, or start over.
    step = np.diff(legs.position) / (1j * np.exp(-1j * np.radians(line)))  # forward + i to port
    aside = np.abs(step.imag) > np.maximum(_SIDESTEP, np.tan(np.radians(_BEND)) * step.real)
    back = -step.real > max(_SIDESTEP, _RUN_IN_SHARE * length.sum())
    share = np.cumsum(length) / length.sum()
    is_midway = np.minimum(share, 1 - share) > _RUN_IN_SHARE / 4
    breaks = ~legs.is_sailed & is_midway & (aside | back)
    if breaks.any():
        at = int(breaks.argmax())
        text = (
            f"it holds two lines, or two passes: after a gap near {iso_second(legs.time[at])} it "
            f"goes on {abs(step[at].imag):.0f} m to the side, {step[at].real:+.0f} m along. "
            f"{_SPLIT}"
        )
        screening.refuse("straightness", subject, text)
        return none

    if turned.any():
        spans = legs.spans(turned)
        text = (
            f"it turns up to {off.max():.0f}° off its line for {length[turned].sum():.0f} m, from "
            f"{iso_second(spans[0, 0])}. Those data are flagged: cut the run-in and run-out off."
        )
        return spans if screening.warn("straightness", subject, text) else none
    # A wandering antenna averages out over half a tow, and a dog-leg does not.
    steps = np.diff(legs.position) * legs.is_sailed
    bend = abs(np.angle(steps[share > 0.5].sum() * steps[share <= 0.5].sum().conj(), deg=True))
    if bend > _BEND and min((share > 0.5).sum(), (share <= 0.5).sum()) > 1:
        text = (
            f"it bends by {bend:.0f}°, and its frame follows the mean course. Split it at the "
            "bend, if the inline field matters."
        )
        screening.warn("straightness", subject, text)
    return none


def _check_heading(
    legs: _Legs, fixes: Mapping[str, np.ndarray], subject: str, screening: Screening
) -> np.ndarray:
    """Give the feathering, and return the spans of time in which the heading cannot be right."""
    heading = fixes["heading"]

    def feathering(headings: np.ndarray) -> np.ndarray:
        radians = np.radians(headings)
        sums = np.bincount(legs.part, np.cos(radians)) + 1j * np.bincount(
            legs.part, np.sin(radians)
        )
        return angle_difference(np.angle(sums[:-1] + sums[1:], deg=True), legs.course)

    def typical(angles: np.ndarray) -> float:
        return float(np.median(np.abs(angles[legs.is_sailed])))

    angles, none = feathering(heading), np.zeros((0, 2))
    size = typical(angles)
    may_be_radians = np.abs(heading).max() < 2 * np.pi + 0.01
    suspects = {}
    if size > _STRONG_FEATHERING or (may_be_radians and size > 3):
        suspects = {
            cause: typical(feathering(repair(heading)))
            for cause, repair in _MISREADINGS.items()
            if may_be_radians == (repair is np.degrees)
        }
    cause = min(suspects, key=lambda cause: suspects[cause], default="")
    explained = bool(cause) and suspects[cause] < min(size / 2, _STRONG_FEATHERING)
    text = f"the antenna's heading lies {size:.0f}° off its course. "
    if explained:
        text += f"It would fit if the heading {cause}."
    else:
        text += "That is strong feathering: is it the antenna's, in degrees, and not magnetic?"

    if size > _IMPOSSIBLE_FEATHERING or (
        explained and size > _STRONG_FEATHERING and may_be_radians
    ):
        screening.refuse("feathering", subject, text)
        return none
    if size > _STRONG_FEATHERING or explained:
        screening.warn("feathering", subject, text)
    else:
        sailed = legs.position[-1] - legs.position[0]  # the tow's one course, as in the report
        of_fixes = angle_difference(heading, np.degrees(np.arctan2(sailed.real, sailed.imag)))
        screening.note("feathering", subject, _feathering_note(angles[legs.is_sailed], of_fixes))
    spans = legs.spans(legs.is_sailed & (np.abs(angles) > _IMPOSSIBLE_FEATHERING))
    if not len(spans):
        return none
    text = (
        f"from {iso_second(spans[0, 0])}, the antenna's heading lies over "
        f"{_IMPOSSIBLE_FEATHERING:.0f}° off its course. Those data are flagged."
    )
    return spans if screening.warn("feathering", subject, text) else none


def _feathering_note(of_legs: np.ndarray, of_fixes: np.ndarray) -> str:
    """Give the typical feathering, and its range if it swings. All are degrees to starboard."""
    median = float(np.median(of_legs))
    least, most = np.quantile(of_fixes, [_STRAY_FIXES, 1 - _STRAY_FIXES])
    if most - least >= _STEADY_FEATHERING:
        return (
            f"the antenna's feathering to starboard swings from {round(least):+}° to "
            f"{round(most):+}°, about a median of {median:+.1f}°."
        )
    side = " to starboard" if median > 0 else " to port"
    return f"the antenna feathers {abs(median):.1f}°{side if round(median, 1) else ''}."
