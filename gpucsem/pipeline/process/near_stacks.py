"""Read the few stacks of each receiver that self-calibration fits, and those that test the fit."""

from dataclasses import dataclass

import numpy as np

from gpucsem.config import Settings
from gpucsem.data.estimates import HeadingEvidence, Plane
from gpucsem.data.gather import Gather, usable
from gpucsem.earth.plane import seabed_plane
from gpucsem.location import concurrently
from gpucsem.orientation.estimate import gamma_evidence
from gpucsem.orientation.passage import Passage
from gpucsem.pipeline.process.stacked import Stacked
from gpucsem.self_calibration import passages
from gpucsem.self_calibration.passages import Passages
from gpucsem.self_calibration.scene import Scene
from gpucsem.self_calibration.state import ReceiverFit

_FITTED_ARRAYS = ("field", "sigma", "flags")
_UNSEEN_PASSAGES, _UNSEEN_REACH = 2, 2.0  # the nearest ones, out to so many times the fitted reach


def scene_of(stacked: Stacked) -> Scene:
    depths = np.array([place.depth for place in stacked.places.values()])
    tows = stacked.tows
    tracks, lowest = [tow.track for tow in tows], [tow.frequency.min() for tow in tows]
    return Scene.of(stacked.store.water, depths[np.isfinite(depths)], tracks, lowest)


@dataclass(frozen=True)
class NearStacks:
    """Receivers and tows go by their numbers in `stacked`.

    Attributes
    ----------
    distance : (n_receiver, n_tow)
        Of the closest approach, in m over the scene's scale.
    candidates, duties
        From `plan_passages`.
    """

    stacked: Stacked
    scene: Scene
    distance: np.ndarray
    candidates: list[np.ndarray]
    duties: np.ndarray

    @classmethod
    def of(cls, stacked: Stacked) -> "NearStacks":
        scene = scene_of(stacked)
        distance = np.full((len(stacked.ids), len(stacked.tows)), np.inf)
        for column, tow in enumerate(stacked.tows):
            for row, name in enumerate(stacked.ids):
                if tow.holds(name) and name not in stacked.failures:
                    offset = tow.track_at(name).distance_from(stacked.places[name])
                    distance[row, column] = np.fmin.reduce(offset, initial=np.inf) / scene.scale
        courses = np.array([tow.course for tow in stacked.tows])
        return cls(stacked, scene, distance, *passages.plan_passages(distance, courses))

    def plane(self, number: int) -> Plane:
        """Return the seabed's plane at a receiver, from the tows and the receivers around it."""
        stacked = self.stacked
        name = stacked.ids[number]
        near = np.flatnonzero(self.distance[number] < passages.REACH)
        tracks = [stacked.tows[tow].track_at(name) for tow in near]
        others = [place for other, place in stacked.places.items() if other != name]
        return seabed_plane(stacked.places[name], tracks, others, self.scene.scale)

    def to_fit(
        self, number: int, settings: Settings, failures: dict[str, str]
    ) -> tuple[Passages, HeadingEvidence] | None:
        """Return the passages to fit, nearest first, and the Γ sums' evidence from the same."""
        plane, scale = self.plane(number), self.scene.scale
        chosen: list[Passages] = []
        whole: list[Passage] = []
        reach = np.nan
        for tow in self.candidates[number].tolist():
            has_enough = len(chosen) >= passages.PASSAGES and not self.duties[number, tow]
            if has_enough or self.distance[number, tow] > reach:
                continue
            gather = self._read(number, tow, failures)
            has_data = np.isfinite(usable(gather.field, gather.flags)).any(axis=(1, 2))
            nearest = (
                np.abs(gather.offset[gather.track.known & has_data]).min(initial=np.inf) / scale
            )
            if nearest > passages.FARTHEST_TOW:
                continue
            own_reach = reach if chosen else passages.reach_for(nearest)
            thinned = passages.choose_stacks(tow, gather, plane, scale, (0, own_reach), len(chosen))
            if thinned:
                chosen.append(thinned)
                reach = own_reach
                if len(whole) < passages.PASSAGES:
                    whole.append(Passage.of(gather))
        if not chosen:
            return None
        chosen.sort(key=lambda passage: passage.offset.min())
        return Passages.joined(chosen), gamma_evidence([p for p in whole if len(p.field)], settings)

    def others(self, number: int, fit: ReceiverFit) -> list[Passages]:
        """Return the passages near a receiver that it has not fitted."""
        near = np.flatnonzero(self.distance[number] < passages.REACH)
        return self._few(number, fit, np.setdiff1d(near, fit.passages.tow), (0, passages.REACH))

    def unseen(self, number: int, fit: ReceiverFit) -> list[Passages]:
        """Return stacks of the nearest passages from beyond the fitted offsets."""
        reach = passages.reach_for(fit.passages.offset.min())
        tows = fit.passages.tow[~fit.opposed][:_UNSEEN_PASSAGES]
        return self._few(number, fit, tows, (reach, _UNSEEN_REACH * reach))

    def _few(
        self, number: int, fit: ReceiverFit, tows: np.ndarray, offsets: tuple[float, float]
    ) -> list[Passages]:
        """The step that writes the results reads these too, and reports any that are unreadable."""
        read = concurrently(
            lambda tow: self._read(number, tow, {}), tows.tolist(), self.stacked.store.root
        )
        gathers = dict(zip(tows.tolist(), read, strict=True))
        thinned = (
            passages.choose_stacks(
                tow, gather, fit.plane, self.scene.scale, offsets, passages.PASSAGES
            )
            for tow, gather in gathers.items()
        )
        return [passage for passage in thinned if passage]

    def _read(self, number: int, tow: int, failures: dict[str, str]) -> Gather:
        stacked = self.stacked
        (gather,) = stacked.read(stacked.tows[tow], [stacked.ids[number]], failures, _FITTED_ARRAYS)
        return gather
