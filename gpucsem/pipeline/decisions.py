"""The user's decisions: what a store records of them, and what results made from it inherit.

Settings are handled here by dotted keys, such as "stack.seconds". All edits are the key "edits".
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from gpucsem.config import Settings, load_settings
from gpucsem.data.findings import WARNING, Finding
from gpucsem.errors import InputError, SettingsError
from gpucsem.screening import Screening
from gpucsem.store.results import Results

Keys = dict[str, Any]

SETTINGS = "settings"
"""The `check` of a finding that names a setting which could not act."""
WAITING = "unused_settings"
"""The root attribute with the settings that did not act, and that later results inherit."""

STACK_SECTIONS = ("input", "screening", "spectra", "stack")
ORIENT_SECTIONS = ("orientation", "clock", "calibration", "earth", "edits")
EXCLUSIONS = ("input.exclude_receivers", "input.exclude_tows")
APPLY = ("clock.apply", "calibration.apply")


def section_of(key: str) -> str:
    return key.partition(".")[0]


def dotted(sections: Mapping[str, Any]) -> Keys:
    """Return settings by dotted keys."""
    keys: Keys = {}
    for name, section in sections.items():
        if isinstance(section, Mapping):
            keys |= {f"{name}.{key}": value for key, value in section.items()}
        else:
            keys[name] = section
    return keys


def values_of(settings: Settings) -> Keys:
    """Return every setting of `process`, as it is stored, with those that are not set."""
    sections = (*STACK_SECTIONS, *ORIENT_SECTIONS)
    every = dotted(settings.model_dump(mode="json", include=set(sections)))
    return every | dotted(settings.sections("edits"))


def given_keys(settings: Settings) -> Keys:
    """Return the settings of `process` that the user has given, and that are no mere defaults."""
    given = dotted(settings.model_dump(exclude_unset=True))
    return {key: value for key, value in values_of(settings).items() if key in given}


def recorded_settings(store: Results) -> Settings:
    """Return the settings that made a store. Another program's have other meanings."""
    try:
        return load_settings(store.settings)
    except SettingsError:
        return Settings()


def unused(keys: Iterable[str], reason: str) -> list[Finding]:
    """Return the finding that names some settings, if there are any, and says why they are idle."""
    listed = ", ".join(keys)
    return [Finding(WARNING, SETTINGS, "", f"Not used: {listed}. {reason}")] if listed else []


def without(
    ids: Sequence[str], excluded: Sequence[str], kind: str, gone: Sequence[str] = ()
) -> list[str]:
    """Return the ids that are not excluded. `gone` are those that an earlier step has excluded."""
    unknown = sorted(set(excluded) - {*ids, *gone})
    if unknown:
        raise SettingsError(f"input.exclude_{kind} lists {unknown[0]}, which is not in the input.")
    kept = [name for name in ids if name not in excluded]
    if not kept:
        raise InputError(f"The input has no {kind} to process.")
    return kept


@dataclass(frozen=True)
class Inherited:
    """The `settings` of `separate` or `mdd`, and those of `process` that its output records."""

    settings: Settings
    recorded: Mapping[str, Any]


def inherit_for(command: str, store: Results, given: Settings, screening: Screening) -> Inherited:
    """Complete the settings of `separate` or `mdd` from their input, and name the idle ones.

    The settings of `process` may stand in the same file, if they are those that made the input.
    """
    earlier = recorded_settings(store)
    held, wanted = values_of(earlier), given_keys(given)
    if any(edit not in held["edits"] for edit in wanted.get("edits", [])):
        raise SettingsError(
            f"{command} does not apply edits, and its input lacks those of the settings. "
            "Give them to gpucsem process first."
        )
    of_command = (*EXCLUSIONS, "earth.seabed_conductivity", "screening.skip", "edits")
    waiting = store.attributes.get(WAITING) or {}
    idle = [
        key
        for key, value in wanted.items()
        if key not in of_command and not is_same(key, value, waiting.get(key, held[key]))
    ]
    reason = f"{command} takes its input as it is. Give them to gpucsem process."
    screening.recall(unused(idle, reason))

    conductivity = given.earth.seabed_conductivity or earlier.earth.seabed_conductivity
    own = dotted(given.model_dump(exclude_unset=True))
    own = {key: value for key, value in own.items() if key not in wanted or key in EXCLUSIONS}
    own["earth.seabed_conductivity"] = conductivity
    exclusions = {
        key.removeprefix("input."): sorted({*held[key], *wanted[key]})
        for key in EXCLUSIONS
        if wanted.get(key)
    }
    recorded = dict(store.settings)
    if exclusions:
        recorded["input"] = dict(recorded.get("input") or {}) | exclusions
    return Inherited(load_settings(own), recorded)


def is_same(key: str, first: Any, second: Any) -> bool:
    """Tell whether two values of a setting mean the same."""
    if key == "calibration.apply":
        first, second = (load_settings({key: value}).calibration.parts for value in (first, second))
    if key in EXCLUSIONS:
        first, second = set(first), set(second)
    return bool(first == second)
