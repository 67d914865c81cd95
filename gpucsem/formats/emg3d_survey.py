"""Write a `Survey` of emg3d, which has x east, y north, z up, and exp(+iωt)."""

import shutil
import tempfile
import zipfile
from collections.abc import Hashable, Iterable
from pathlib import Path
from typing import Any

import numpy as np

from gpucsem.conventions import COMPLEX_NAN, angle_difference
from gpucsem.data.gather import Gather
from gpucsem.errors import BackendError, InputError
from gpucsem.formats.exporting import WRITTEN_BY, Provenance, SafeNames, source_keys, written

SUFFIXES = (".h5", ".npz", ".json")
_MOST_VALUES = 10**8  # of emg3d's dense arrays, which then take 2.4 GB
# emg3d takes H = ∇×E / iωμ, which with exp(+iωt) is the opposite of the field by Biot and Savart.
_SIGNS = {"E": 1, "H": -1}
_POINT_LENGTH = 1.0  # m, of a wire that stands for a point
EZ_HEIGHT = 1.0
"""In m above the seabed. Ez jumps there, and emg3d would average the two sides. It keeps Ez at the
middle of cells, so this reads the water's side in a mesh whose lowest water cell is 2 m thick."""


def write_survey(
    path: Path, suffix: str, gathers: Iterable[Gather], about: Provenance, frequency: np.ndarray
) -> None:
    """Write a file for `emg3d.load`, whose entry "survey" holds the data per unit moment.

    `suffix` is one of `SUFFIXES`, and `frequency` (sorted) covers that of all gathers.
    """
    try:
        import emg3d
    except ImportError:
        raise BackendError('This export needs emg3d: pip install "gpucsem[emg3d]".') from None
    layout, parts = _Layout(emg3d), []
    for gather in gathers:
        source, harmonic, component = at = written(gather)
        columns = np.searchsorted(frequency, gather.frequency)[harmonic]
        index = (layout.sources_of(gather)[source], layout.receivers_of(gather)[component], columns)
        signs = np.array([_SIGNS[name[0]] for name in gather.components])
        parts.append((index, signs[component] * gather.field[at], gather.whole_error[at]))
        if len(layout.sources) * len(layout.receivers) * len(frequency) > _MOST_VALUES:
            raise InputError(
                "emg3d keeps a value for every source, receiver and frequency, and here those are "
                f"over {_MOST_VALUES:,}. Use --spacing, or export fewer tows or frequencies."
            )
    shape = (len(layout.sources), len(layout.receivers), len(frequency))
    observed = np.full(shape, COMPLEX_NAN)
    deviation = np.full(shape, np.nan)
    for index, field, error in parts:
        # emg3d's standard deviation is that of the complex value, and ours that of each part.
        observed[index] = field.conj()
        deviation[index] = np.sqrt(2) * error
    if any(name == "Ez" for _, name, _ in layout.receiver_keys):
        about.warn(
            f"Ez receivers stand {EZ_HEIGHT:g} m above the seabed, where Ez jumps. Put a node of "
            f"the mesh at the seabed, and at most {2 * EZ_HEIGHT:g} m above it the next."
        )
    survey = emg3d.Survey(
        layout.sources,
        layout.receivers,
        frequency,
        data={"observed": observed},
        name=about.name or None,
        info="\n".join([WRITTEN_BY, f"CRS: {about.crs or 'not stated'}", *about.notes]),
    )
    survey.standard_deviation = deviation
    with tempfile.TemporaryDirectory() as folder:  # HDF5 locks it, and the output's disk may not
        file = Path(folder, f"survey{suffix}")  # emg3d chooses the format by the name
        emg3d.save(str(file), written_by=WRITTEN_BY, survey=survey, verb=0)
        _sign(file)
        shutil.move(file, path)


def _sign(file: Path) -> None:
    """Put the signature at the end, where a later export looks for it. JSON has it first."""
    if file.suffix == ".npz":
        with zipfile.ZipFile(file, "a") as archive:
            archive.comment = WRITTEN_BY.encode()
    elif file.suffix == ".h5":  # whose superblock says where its own data end
        with file.open("ab") as out:
            out.write(WRITTEN_BY.encode())


def _coordinates(
    easting: float, northing: float, depth: float, heading: float, dip: float
) -> tuple:
    """Return x, y, z, the azimuth anticlockwise from east, and the elevation, in degrees."""
    azimuth = -angle_difference(heading, 90)
    return tuple(float(value) + 0.0 for value in (easting, northing, -depth, azimuth, -dip))


class _Layout:
    """emg3d's sources and receivers by name, numbered as the data first use them."""

    def __init__(self, emg3d: Any) -> None:
        self.emg3d, self.names = emg3d, SafeNames()
        self.sources: dict[str, Any] = {}
        self.receivers: dict[str, Any] = {}
        self.numbers: dict[Hashable, int] = {}
        self.receiver_keys: list[tuple[str, str, float | None]] = []

    def sources_of(self, gather: Gather) -> np.ndarray:
        keys, track = source_keys(gather), gather.track
        columns = (track.easting, track.northing, track.depth, track.heading, track.dip)
        for n, key in enumerate(keys):
            if key not in self.numbers:
                self.numbers[key] = len(self.sources)
                coordinates = _coordinates(*(column[n] for column in columns))
                length = float(track.length[n]) or _POINT_LENGTH
                wire = self.emg3d.TxElectricDipole(coordinates, strength=1 / length, length=length)
                self.sources[self.names(f"{gather.tow[:40]}_{len(self.sources) + 1}")] = wire
        return np.array([self.numbers[key] for key in keys])

    def receivers_of(self, gather: Gather) -> np.ndarray:
        """Return the number of each component that has data. Each tow has axes of its own."""
        numbers = np.zeros(len(gather.components), int)
        for column in np.flatnonzero(np.isfinite(gather.field).any(axis=(0, 1))).tolist():
            component = gather.components[column]
            heading, dip = gather.direction(component)
            key = (gather.receiver, component, round(heading, 6) if abs(dip) < 90 else None)
            if key not in self.numbers:
                self.numbers[key] = len(self.receivers)
                is_electric = component[0] == "E"
                kind = self.emg3d.RxElectricPoint if is_electric else self.emg3d.RxMagneticPoint
                name = self.names(f"{gather.receiver[:45]}_{component}")
                easting, northing, depth = gather.place
                depth -= EZ_HEIGHT * (component == "Ez")
                self.receivers[name] = kind(_coordinates(easting, northing, depth, heading, dip))
                self.receiver_keys.append(key)
            numbers[column] = self.numbers[key]
        return numbers
