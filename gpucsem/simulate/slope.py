"""Between the map and a seabed that slopes."""

import numpy as np
from scipy.spatial.transform import Rotation

from gpucsem.simulate.scenario import SlopeModel


class Slope:
    """Vectors are north, east and down: of the map, or of the seabed, which is the map tipped."""

    def __init__(self, model: SlopeModel) -> None:
        angle, heading = np.radians([model.angle, model.heading])
        downhill = np.array([np.cos(heading), np.sin(heading), 0.0])
        self.fall = np.tan(angle) * downhill[:2]
        self.to_map = Rotation.from_rotvec(angle * np.cross(downhill, [0, 0, 1])).as_matrix()

    def depth(self, north: np.ndarray, east: np.ndarray) -> np.ndarray:
        """Return how far the seabed falls over a way on the map, in m."""
        return self.fall[0] * north + self.fall[1] * east

    def along_seabed(self, north: np.ndarray, east: np.ndarray) -> np.ndarray:
        """Return the seabed's own north and east (2, ...) of a way on the map that follows it."""
        return (self.to_map.T @ np.array([north, east, self.depth(north, east)]))[:2]

    def heading_on_seabed(self, heading: float) -> float:
        """Return in the seabed's axes a heading on the map that follows it, in degrees."""
        north, east = self.along_seabed(np.cos(np.radians(heading)), np.sin(np.radians(heading)))
        return float(np.degrees(np.arctan2(east, north)))

    def attitude(self, heading: float, dip: float) -> tuple[float, float]:
        """Return on the map the heading and dip of what dips from the seabed, all in degrees."""
        angles = [self.heading_on_seabed(heading), -dip]
        north, east, down = self.to_map @ Rotation.from_euler("ZY", angles, degrees=True).apply(
            [1, 0, 0]
        )
        return float(np.degrees(np.arctan2(east, north))), float(np.degrees(np.arcsin(down)))
