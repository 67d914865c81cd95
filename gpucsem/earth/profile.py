"""Horizontal fields at one receiver from many positions of a level antenna."""

from dataclasses import dataclass

import numpy as np

from gpucsem.earth.layered import SeabedModel, WaterColumn, antenna_geometry


@dataclass(frozen=True)
class HankelGrid:
    """The distances in m that a `Profile` spans. Its tables find them from the positions."""

    nearest: float
    farthest: float


class Profile(SeabedModel):
    """`separation` (n, 3) leads from the antenna's midpoint to the receiver, in its own frame."""

    def __init__(
        self,
        grid: HankelGrid,
        separation: np.ndarray,
        length: float,
        frequency: np.ndarray,
        water: WaterColumn,
    ) -> None:
        super().__init__(antenna_geometry(separation, length), frequency, water)

    def field(self, admittance: np.ndarray, kind: str) -> np.ndarray:
        """Return x and y of "E" or "H" (n, n_frequency, 2), per unit moment."""
        first = 0 if kind == "E" else 3
        return self.fields_from(admittance)[..., first : first + 2]
