"""What other programs have put into a store, beside the items that gpucsem reads."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from gpucsem.data.descriptions import attributes_of
from gpucsem.data.findings import INPUT, WARNING, Finding
from gpucsem.formats import units
from gpucsem.screening.accounts import WEIGHTY_WORDS, Account, listed
from gpucsem.store import nodes
from gpucsem.store.results import DERIVED, FIELD_DIMENSIONS, Results
from gpucsem.store.tows import DIP_REFERENCE, INSTRUMENTS_CHECKED

DESCRIPTIVE = frozenset(
    {
        *("title", "comment", "description", "history", "institution", "source", "references"),
        *("long_name", "standard_name", "Conventions", "coordinates", "_ARRAY_DIMENSIONS"),
        "all_chunks_stored",
    }
)
"""Attributes that say nothing of the numbers, most of them from the CF conventions."""
PACKING = frozenset(
    {
        *("scale_factor", "add_offset", "_FillValue", "missing_value"),
        *("valid_range", "valid_min", "valid_max"),
    }
)
CURE = "docs/stores.md names the items that are read. Store it as one of those, or apply it first."
_WEIGHTY = {*WEIGHTY_WORDS, "clock", "time", "rate", "heading", "pitch", "roll", "dip", "length"}
_WEIGHTY |= {"amplitude", "current", *(f"{field}{axis}" for field in "ehb" for axis in "xyz123")}

Extras = Mapping[tuple[str, tuple[str, ...]], tuple[str, ...]]
"""By their noun and the known names of their kind, the items that were not read."""

_UNITS = {
    **dict.fromkeys(["easting", "northing", "depth"], units.METRES),
    **dict.fromkeys(["source_easting", "source_northing", "source_depth"], units.METRES),
    **dict.fromkeys(["heading", "source_heading", "source_dip"], units.DEGREES),
    "clock_offset": units.SECONDS,
    "frequency": {"": 1, "hz": 1, "s-1": 1, "1/s": 1},
}
_NOT_PER_MOMENT = {"v/m", "vm-1", "a/m", "am-1", "mv/km", "t", "nt"}
_OF_RESULTS = (
    *("gpucsem_format", "format_version", "name", "crs", "water_conductivity", "water_profile"),
    *("findings", "settings", "screening_skip", "unreadable"),
)
_OF_TOWS = ("heading", "dipole_length", "frame", "period", "strike", "windows_per_stack")
_OF_GROUPS = (*_OF_TOWS, DIP_REFERENCE, INSTRUMENTS_CHECKED, "clock_applied", "calibration_applied")


def unread(noun: str, given: Iterable[str], known: Iterable[str]) -> dict[Any, tuple[str, ...]]:
    """Return the `Extras` of one kind."""
    names = tuple(known)
    left = tuple(name for name in given if name not in names and name not in DESCRIPTIVE)
    return {(noun, names): left} if left else {}


def extra_findings(kind: str, extras: Mapping[str, Extras]) -> Iterator[Finding]:
    """Tell of the extras of each receiver or tow, by its id: once for all that have the same."""
    holders: dict[tuple[Any, ...], list[str]] = {}
    for name, own in extras.items():
        for (noun, known), items in own.items():
            holders.setdefault((noun, known, items), []).append(name)
    for (noun, known, items), names in holders.items():
        place = f"{kind}{'s' * (len(names) > 1)} {listed(names)}".strip()
        yield from Account(noun, known, (), _WEIGHTY, CURE).findings(place, items)


def foreign_findings(store: Results) -> Iterator[Finding]:
    """Tell of what is passed over in results that another program wrote."""
    root = {"": unread("attributes", store.attributes, _OF_RESULTS)}
    yield from extra_findings("The store", root)
    extras = {}
    for path in ["receivers", *(f"tows/{name}" for name in store.tow_ids)]:
        node, arrays = store.root / path, nodes.child_names(store.root, path)
        known = [name for name in arrays if attributes_of(name)]
        extras[path] = unread("arrays", arrays, [*known, *DERIVED, *FIELD_DIMENSIONS])
        extras[path] |= unread("attributes", _attributes(node), _OF_GROUPS)
        for name in set(arrays) & {*_UNITS, "field"}:
            stated = str(_attributes(node / name).get("units", ""))
            key = units.unit_key(stated)
            if key in _NOT_PER_MOMENT if name == "field" else _UNITS[name].get(key) != 1:
                text = (
                    f"The store's {name} has the units {stated:.40}, which are not applied. "
                    "Results are in metres, degrees, seconds and Hz, and per unit source moment."
                )
                yield Finding(WARNING, INPUT, "", text)
    yield from extra_findings("The group", extras)


def _attributes(node: Any) -> Mapping[str, Any]:
    return (nodes.read_node(node) or {}).get("attributes", {})
