"""One tow's layout, and the methods of separation that it allows."""

import numpy as np
import xarray as xr

from gpucsem.conventions import COMPONENTS, to_frame
from gpucsem.data.findings import about_tow
from gpucsem.errors import InputError
from gpucsem.pipeline.background import HORIZONTAL_NAMES
from gpucsem.screening import Screening
from gpucsem.store import results
from gpucsem.wavefield.layout import find_layout
from gpucsem.wavefield.separation import PROPERTIES, require_support, supported_methods

AUTO = "auto"
_UNEVEN = 0.02  # relief over the array's size, beyond which the seabed is not level
_ARRAYS_HELD = 4  # for each of the input's


class TowToSeparate:
    """Checked when created.

    Attributes
    ----------
    candidates : list of str
        The wanted method, or for "auto" all that are worth a trial.
    methods : list of str
        The one in use at each frequency.
    placed : bool (n_receiver,)
        The receivers with a position. `layout` and `depth` are of these alone.
    """

    def __init__(
        self, name: str, data: xr.Dataset, table: xr.Dataset, method: str, screening: Screening
    ) -> None:
        self.name, self.data, self.table = name, data, table
        if data.attrs["frame"] != "tow":
            raise InputError(f"Tow {name} is not oriented yet. Run gpucsem process on it first.")
        self.recorded = list(map(str, data["component"].values))
        lacking = [name for name in HORIZONTAL_NAMES if name not in self.recorded]
        if lacking:
            raise InputError(
                f"Tow {name} lacks {', '.join(lacking)}; separation needs both E and H."
            )
        place = table.sel(receiver=data["receiver"].values)
        north, east, depth = (
            place[key].values.astype(float) for key in ("northing", "easting", "depth")
        )
        self.placed = np.isfinite(north + east + depth)
        points = np.stack(to_frame(north, east, data.attrs["heading"]), axis=1)
        self.layout, self.depth = find_layout(points[self.placed]), depth[self.placed]
        self.is_uneven = bool(
            self.placed.any() and np.ptp(self.depth) > _UNEVEN * np.ptp(self.layout.points)
        )

        if method == AUTO:
            # The first-order gradient never beats the second-order one, nor does the surface
            # integral beat its Fourier form on a level seabed.
            worth = ["stratton-chu"] if self.is_uneven else ["gradient2", "fourier"]
            supported = supported_methods(self.layout)[0]
            self.candidates = [
                "plane-wave",
                *(candidate for candidate in worth if candidate in supported),
            ]
        else:
            require_support(method, self.layout)
            self.candidates = [method]
            if (
                self.is_uneven
                and PROPERTIES[method].passes
                and not PROPERTIES[method].follows_seabed
            ):
                text = f"{method} assumes a level seabed; stratton-chu does not."
                screening.warn("separate", about_tow(name), text)
        self.methods = self.candidates[:1] * data.sizes["frequency"]

    @property
    def mixes_receivers(self) -> bool:
        return any(PROPERTIES[method].passes for method in self.methods)

    @property
    def has_own_sources(self) -> bool:
        """Whether each receiver has source positions of its own, as imported data have."""
        return self.data["source_easting"].ndim > 1

    @property
    def components(self) -> list[str]:
        """Those of the output: methods that mix receivers derive Ez and Hz."""
        return list(COMPONENTS) if self.mixes_receivers else self.recorded

    @property
    def slab(self) -> int:
        """How many sources are separated at a time."""
        sizes = self.data.sizes
        if self.mixes_receivers and self.has_own_sources:
            return sizes["source"]
        n_array = _ARRAYS_HELD * sizes["frequency"]
        most = results.slab_sources((sizes["receiver"], sizes["source"], n_array, len(COMPONENTS)))
        chunk = self._chunk
        if sizes["source"] in (chunk, most):
            return most
        if chunk <= most:
            return most // chunk * chunk
        return next((count for count in range(most, most // 4, -1) if chunk % count == 0), most)

    @property
    def span(self) -> int:
        """How many sources are read at a time: whole slabs, and whole chunks if memory allows."""
        chunk, slab = self._chunk, self.slab
        is_even = chunk >= self.data.sizes["source"] or chunk % slab == 0
        fits = chunk <= results.slab_sources(self.data["field"].shape)
        return max(chunk, slab) if is_even and fits else slab

    @property
    def _chunk(self) -> int:
        """The sources in a chunk of the input."""
        chunks = self.data["field"].encoding.get("preferred_chunks", {})
        return min(chunks.get("source", 1), self.data.sizes["source"])

    def reach(self, method: str) -> float:
        """Return how far, in m, a method's stencils carry the aliased peak under the source."""
        passes = PROPERTIES[method].passes
        if not passes:
            return 0.0
        derives = len(self.recorded) < len(COMPONENTS)
        return (2 * (passes + derives) + 0.5) * float(self.layout.spacing.max())

    def near_edge(self) -> np.ndarray:
        edge = np.zeros(len(self.placed), bool)
        edge[self.placed] = self.layout.near_edge()
        return edge
