"""The tables that a model is built from: `receivers`, `seabed` and `water`."""

from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np

from gpucsem.conventions import COMPONENTS
from gpucsem.data.descriptions import attributes_of
from gpucsem.data.estimates import SurveyEstimates
from gpucsem.data.labels import Subset
from gpucsem.data.track import Place, Track
from gpucsem.errors import InputError
from gpucsem.flags import flag_names
from gpucsem.formats.exporting import Provenance
from gpucsem.formats.spreadsheet import LAST_TITLES, Table
from gpucsem.location import concurrently
from gpucsem.pipeline.export.notes import chosen_note
from gpucsem.pipeline.export.seabed import seabed_profiles
from gpucsem.pipeline.export.settings import ExportSettings, chosen
from gpucsem.spelling import counted
from gpucsem.store import groups
from gpucsem.store.results import Results
from gpucsem.store.tows import StoredTow

TABLES = tuple(LAST_TITLES)
TABLE_OPTIONS = ("receivers", "tows", "max_crossline")
_FIRST_TITLES = ("receiver", *Place._fields, "heading", "heading_error")
_APPLIED = ("applied_gain", "applied_skew", "applied_delay")
_UNKNOWN = np.full(len(COMPONENTS), np.nan)
_LARGE_TIE = 10.0  # m, beyond what tides and depth sensors explain
_OTHER_WATER = 0.03  # a share of the conductivity, which changes a field at 2 km by about 1 %


class Tables:
    """Makes each table of the receivers and tows that the options choose, and adds its notes."""

    def __init__(
        self,
        store: Results,
        estimates: SurveyEstimates,
        options: ExportSettings,
        subset: Subset,
        about: Provenance,
    ) -> None:
        self.store, self.estimates, self.about = store, estimates, about
        self.tow_ids = chosen(options.tows, store.tow_ids, "tow", subset.tows)
        self.ids = chosen(options.receivers, estimates.receivers, "receiver", subset.receivers)
        if options.max_crossline is not None:
            self.ids = [name for name in self.ids if self._is_on_a_line(name, options)]
        if not self.ids:
            raise InputError("No receiver lies within --max-crossline of these tows. Raise it.")
        about.notes.append(
            chosen_note(
                {
                    "receiver": (len(self.ids), len(estimates.receivers)),
                    "tow": (len(self.tow_ids), len(store.tow_ids)),
                }
            )
        )

    @cached_property
    def tows(self) -> list[StoredTow]:
        return concurrently(partial(StoredTow.open, self.store), self.tow_ids, self.store.root)

    def _is_on_a_line(self, name: str, options: ExportSettings) -> bool:
        place = self.estimates.receivers[name].place
        tracks = (tow.track_at(name) for tow in self.tows if tow.holds(name))
        return any(options.is_on_line(track, place) for track in tracks)

    def receivers(self) -> Table:
        """Return the store's table, with a column for each component of a gain, skew or delay."""
        stored = groups.read_receivers(self.store)
        rows = [stored["receiver"].tolist().index(name) for name in self.ids]
        receivers = [self.estimates.receivers[name] for name in self.ids]
        table = {title: np.full(len(rows), np.nan) for title in _FIRST_TITLES}
        described = {}
        for key, (dimensions, values) in sorted(stored.variables.items()):
            if list(dimensions) == ["receiver"] and key != "flags":
                table[key], described[key] = values[rows], key
            elif list(dimensions) == ["receiver", "component"]:
                for column, component in enumerate(stored["component"].tolist()):
                    table[f"{key}_{component}"] = values[rows, column]
                described[f"{key}_*"] = key
        if self.estimates.applied.gains:
            for key in _APPLIED:
                applied = np.array([getattr(r.calibration, key, _UNKNOWN) for r in receivers])
                for component in self.estimates.components:
                    table[f"{key}_{component}"] = applied[:, COMPONENTS.index(component)]
                described[f"{key}_*"] = key
        table["flags"] = np.array([" ".join(flag_names(r.flags)) for r in receivers])
        table[LAST_TITLES["receivers"]] = np.full(len(rows), " ".join(self.estimates.applied.names))
        self.about.notes.append(
            "The places are those of the exported data. An empty cell is not known."
        )
        self.about.notes.extend(filter(None, map(_column_note, described, described.values())))
        return table

    def seabed(self) -> Table:
        """Return the receivers' places, and then the `seabed_profiles`."""
        receivers = self.estimates.receivers
        placed = {name: r.place for name, r in receivers.items() if np.isfinite(r.place).all()}
        tracks = {tow.name: tow.track for tow in self.tows}
        profiles = seabed_profiles(tracks, list(placed.values()), self.estimates.scale)
        rows: list[tuple] = [
            (*placed[name], "receiver", name) for name in self.ids if name in placed
        ]
        lowered = 0
        for name, profile in profiles.items():
            lowered += int((profile.depth < profile.shallowest).sum())
            depth = np.maximum(profile.depth, profile.shallowest)
            points = np.round([profile.easting, profile.northing, depth], 2).T.tolist()
            found_by = "sounding" if profile.is_sounded else "antenna"
            rows += [(*point, found_by, name) for point in points]
        if not rows:
            raise InputError(f"{self.store.root} has no receiver with a place, and so no seabed.")

        ties = [tie for profile in profiles.values() if profile.is_sounded for tie in profile.ties]
        if ties:
            tell = self.about.warn if np.abs(ties).max() > _LARGE_TIE else self.about.notes.append
            tell(
                f"The soundings were moved down by {min(ties):+.1f} to {max(ties):+.1f} m, to pass "
                "through the receivers."
            )
        guessed = [name for name, profile in profiles.items() if not profile.is_sounded]
        self._warn_of_tows(
            guessed,
            "The seabed there is the antenna's path, lowered to pass through the receivers. "
            "Between and beyond them, prefer a bathymetric survey.",
        )
        self._warn_of_tows(
            [name for name in tracks if name not in profiles],
            "The seabed there is not known, but for the receivers' depths.",
        )
        if lowered:
            self.about.warn(
                f"At {counted(lowered, 'point')} the antenna would lie in the seabed, which was "
                "lowered there. Check the depths of antenna and receivers."
            )
        titles = (*Place._fields, "found_by", LAST_TITLES["seabed"])
        return dict(zip(titles, map(np.array, zip(*rows, strict=True)), strict=True))

    def _warn_of_tows(self, names: Sequence[str], effect: str) -> None:
        if names:
            self.about.warn(f"No altitude was logged on tow {', '.join(names):.200}. {effect}")

    def water(self) -> Table:
        """Return the top and the bottom of each layer, down to the deepest seabed."""
        water, estimates = self.store.water, self.estimates
        depths = [receiver.place.depth for receiver in estimates.receivers.values()]
        depths += [_deepest(tow.track) for tow in self.tows]
        cast = water.as_cast()
        depth = [*cast["depth"], float(np.ceil(np.nanmax([*depths, water.tops[-1] + 1])))]
        fitted = estimates.water.applied if estimates.water else None
        is_fitted = bool(fitted and estimates.applied.geometry)
        self.about.notes.append(
            "Depths are in m and conductivities in S/m. Each two rows are a layer's top and bottom."
        )
        if fitted and not is_fitted:
            tops = np.union1d(fitted.tops, water.tops)
            change = max(abs(fitted.at(top + 1e-3) / water.at(top + 1e-3) - 1) for top in tops)
            if change > _OTHER_WATER:
                self.about.warn(
                    f"This is the stated water. The data give, in S/m: {fitted.described}. To "
                    "export that with its depths, run: gpucsem process RESULTS OUT --correct"
                )
        return {
            "depth": np.array(depth),
            "conductivity": np.array([*cast["conductivity"], water.conductivities[-1]]),
            LAST_TITLES["water"]: np.full(len(depth), "fitted" if is_fitted else "stated"),
        }


def _deepest(track: Track) -> float:
    return float(np.fmax.reduce(np.fmax(track.seabed, track.depth), axis=None, initial=0.0))


def _column_note(title: str, key: str) -> str:
    attributes = attributes_of(key)
    units = attributes.get("units", "1")
    meaning = attributes.get("long_name", "") + ("" if units == "1" else f" ({units})")
    return f"Column {title}: {meaning}." if attributes else ""
