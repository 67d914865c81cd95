"""Which column of a table is which: usual names, the user's own, and rivals for one meaning."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date as Date
from typing import Any, Literal

from pydantic import model_validator

from gpucsem.config import Choice, Count, Number, Section
from gpucsem.errors import InputError
from gpucsem.formats.readings import TableReading
from gpucsem.formats.units import UTC, Units, unit_key
from gpucsem.screening import readers_log as log

MAPPED, OWNED, EXACT, USUAL, LOOSE = range(5)
"""How surely a title names a column: by a rule, as "Antenna heading" does, as "Heading" does, as
"Hdg" does, or as "Gyro" might. The surest of several rivals is taken."""
OTHERS = frozenset(
    {"ship", "vessel", "boat", "gps", "stern", "planned", "plan", "preplot", "drop", "deployed"}
)
"""Words in the title of a place or a heading that is neither the antenna's nor a receiver's."""
_FILLERS = ("of", "the", "as", "position")
_OF_TIMES, _OF_NUMBERS = {"unit", "shift", "zone", "format", "date"}, {"unit", "sign", "shift"}


@dataclass(frozen=True)
class Column:
    """A column that a table may have. Without `units` it holds text.

    Its `loose` names count only where it has no other. One that `has_owner` might be the ship's.
    """

    units: Units | None = None
    aliases: Sequence[str] = field(default=())
    loose: Sequence[str] = field(default=())
    has_owner: bool = False


class ColumnRule(Section):
    """What the user says of one column, under `[columns]`. docs/tables.md explains the keys."""

    name: str | Count | None = None
    unit: str | None = None
    sign: Literal[1, -1] = 1
    shift: Number = 0.0
    zone: str | None = None
    format: str | None = None
    date: Date | None = None
    north: Choice[Literal["grid", "true", "magnetic"]] | None = None
    declination: Number | None = None

    @model_validator(mode="before")
    @classmethod
    def _name_alone(cls, value: Any) -> Any:
        return {"name": value} if isinstance(value, str | int) else value

    @property
    def changes(self) -> set[str]:
        """The keys that it gives beside the name."""
        return self.model_fields_set - {"name"}


@dataclass(frozen=True)
class TableRules:
    """The rules for one table. Those `shared` with others may name columns that it lacks.

    Each table that is read by them adds itself to `readings`, as one of this `kind`.
    """

    own: Mapping[str, ColumnRule] = field(default_factory=dict)
    shared: Mapping[str, ColumnRule] = field(default_factory=dict)
    sheet: str | None = None
    kind: str = "table"
    readings: list[TableReading] = field(default_factory=list)


@dataclass(frozen=True)
class TitleMatch:
    """A title's meaning, the unit that it names, and how surely."""

    key: str
    unit: str
    rank: int


def name_key(text: str) -> str:
    return re.sub(r"[\W_]+", "_", text.lower()).strip("_")


def _spelling(text: str) -> str:
    return name_key(text).replace("_", "")


def _name_and_unit(title: str) -> tuple[str, str] | None:
    parts = re.fullmatch(r"([^(\[/]*)(?:/(.*)|[(\[](.*)[)\]])?", title.lstrip("#%! "))
    return (parts[1].strip(), (parts[2] or parts[3] or "").strip()) if parts else None


class Names:
    """The titles that one kind of table may have. `owners` are words such as "antenna"."""

    def __init__(
        self, columns: Mapping[str, Column], rules: TableRules, owners: Sequence[str] = ()
    ) -> None:
        unknown = sorted(rules.own.keys() - columns.keys())
        if unknown:
            raise InputError(
                f"[columns] has {unknown[0]}, which this table does not use. Choose from "
                f"{', '.join(columns):.300}."
            )
        self.columns = columns
        self.owners = set(owners)
        self.required = rules.own
        self.rules = {k: rule for k, rule in {**rules.shared, **rules.own}.items() if k in columns}
        self._mapped = {
            _spelling(rule.name): key
            for key, rule in self.rules.items()
            if isinstance(rule.name, str)
        }
        self._spellings: dict[str, tuple[str, int]] = {}
        for key, column in columns.items():
            self._spellings |= {_spelling(name): (key, LOOSE) for name in column.loose}
        for key, column in columns.items():
            self._spellings |= {_spelling(name): (key, USUAL) for name in column.aliases}
            self._spellings[_spelling(key)] = (key, EXACT)

    def identify(self, title: str) -> TitleMatch | None:
        """Return what a header cell names."""
        name, unit = _name_and_unit(title) or (title, "")
        key = self._mapped.get(_spelling(name))
        if key:
            return TitleMatch(key, unit, MAPPED)
        key = self._mapped.get(_spelling(title))
        if key:
            return TitleMatch(key, unit if re.search(r"[(\[]", title) else "", MAPPED)
        if not unit and _spelling(title) in self._spellings:
            return self._usual(title, "")
        words = name_key(re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name)).split("_")
        others = [word for word in words if word not in (*self.owners, *_FILLERS)]
        is_owned = bool(self.owners.intersection(words))
        found = self._usual("_".join(others), unit) if is_owned else None
        if found:
            return TitleMatch(
                found.key, found.unit, OWNED if self.columns[found.key].units else LOOSE
            )
        return self._usual(name, unit) or self._usual(title, "")

    def takes_unit(self, key: str, unit: str) -> bool:
        units = self.columns[key].units
        return units is UTC or unit_key(unit) in (units or ())

    def _usual(self, name: str, unit: str) -> TitleMatch | None:
        found = self._spellings.get(_spelling(name))
        if found:
            return TitleMatch(found[0], unit, found[1])
        stem, _, suffix = name_key(name).rpartition("_")
        found = self._spellings.get(_spelling(stem))
        if found and not unit and suffix in (self.columns[found[0]].units or ()):
            return TitleMatch(found[0], name[-len(suffix) :], found[1])
        return None


class Header:
    """The columns that a header's titles give.

    Attributes
    ----------
    places, matches : dict
        By key, the column's number from 0 and what its title says.
    rivals : list of (key, title)
        The titles that lost to a surer one.
    ignored : list
        The titles that name nothing.
    rules : dict
        By key, those that act here. One that names a title acts only on the column of that title.
    """

    def __init__(self, titles: Sequence[str], names: Names, file: str) -> None:
        self.titles = titles
        found = {at: names.identify(title) for at, title in enumerate(titles) if title}
        for key, rule in names.rules.items():
            if isinstance(rule.name, int) and rule.name <= len(titles):
                unit = (_name_and_unit(titles[rule.name - 1]) or ("", ""))[1]
                found[rule.name - 1] = TitleMatch(key, unit, MAPPED)
        self.places: dict[str, int] = {}
        self.matches: dict[str, TitleMatch] = {}
        self.rivals: list[tuple[str, str]] = []
        for key in names.columns:
            candidates = {at: match for at, match in found.items() if match and match.key == key}
            best = min((match.rank for match in candidates.values()), default=None)
            if best != MAPPED and key in names.required and names.required[key].name:
                raise InputError(
                    f"{file} has no column {names.required[key].name!r}, which [columns] gives for "
                    f"{key}. It has {', '.join(titles):.300}."
                )
            surest = [at for at, match in candidates.items() if match.rank == best]
            if len(surest) > 1:
                raise InputError(
                    f"{file}: both {titles[surest[0]]} and {titles[surest[1]]} could be {key}. "
                    f"Remove one, or choose under [columns], as {key} = {surest[0] + 1} for that "
                    "column's number."
                )
            if surest:
                self.places[key] = surest[0]
                self.matches[key] = candidates.pop(surest[0])
            if best != MAPPED:
                self.rivals += [(key, titles[at]) for at in candidates]
        self.ignored = [titles[at] for at, match in found.items() if not match]
        # "X" may be anything, and a northing too. Only beside "Y" is it an easting.
        axes = [key for key in ("easting", "northing") if key in self.matches]
        loose = [key for key in axes if self.matches[key].rank == LOOSE]
        if len(loose) == 1:
            self.ignored.append(titles[self.places.pop(loose[0])])
            del self.matches[loose[0]]
        self.rules = {
            key: rule
            for key, rule in names.rules.items()
            if not rule.name or (key in self.matches and self.matches[key].rank == MAPPED)
        }

    def tell_of_rules(self, names: Names, label: str) -> None:
        """Warn of each rule, or part of one, that does not act on this table as it might."""
        for key, rule in names.rules.items():
            if key in self.places and key not in self.rules and rule.changes:
                log.warning(
                    '%s: the rule for %s under [columns] is for the column "%s", so its %s is not '
                    'applied to "%s". Give each table its rule, as under [columns.navigation].',
                    *(label, key, rule.name, ", ".join(sorted(rule.changes)), self.title(key)),
                )
            if key not in self.places or key not in self.rules:
                continue
            units = names.columns[key].units
            acting = _OF_TIMES if units is UTC else set() if units is None else _OF_NUMBERS
            acting = acting | ({"north", "declination"} if key.endswith("heading") else set())
            if idle := sorted(rule.changes - ({"unit"} if key == "date" else acting)):
                text = "%s: [columns] gives %s for %s, which has no such thing. It is ignored."
                log.warning(text, label, ", ".join(idle), key)

    def title(self, key: str) -> str:
        return self.titles[self.places[key]]
