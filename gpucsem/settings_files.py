"""Gather settings from TOML files, mappings and `--set`, before any schema has seen them."""

import logging
import re
import tomllib
from collections.abc import Iterable, Mapping
from typing import Any

from gpucsem.errors import SettingsError

log = logging.getLogger(__name__)

_ADDING = ("edits", "calibrations", "skip", "exclude_receivers", "exclude_tows")
"""The lists that add up over several files."""
_NO_SECONDS = re.compile(r"(=\s*\d{4}-\d\d-\d\d[Tt ]\d\d:\d\d)(?![:\d])")


def gathered(sources: Iterable[Any], overrides: Iterable[str]) -> dict[str, Any]:
    """Return the nested values of files and mappings in turn, and then of `key=VALUE` texts."""
    values: dict[str, Any] = {}
    try:
        for source in sources:
            own: dict[str, Any] = {}
            for key, value in (source if isinstance(source, Mapping) else _read(source)).items():
                _assign(own, key.split("."), value)
            _merge(values, own, "a later one" if isinstance(source, Mapping) else str(source))
        for key, value in map(_parse_override, overrides):
            if key == "edits" and value and values.get(key):
                log.warning("--set edits replaces the earlier edits. A second --config adds up.")
            _assign(values, key.split("."), value)
    except RecursionError:
        raise SettingsError("The settings are nested too deeply.") from None
    return values


def _merge(values: dict[str, Any], later: Mapping[str, Any], name: str, prefix: str = "") -> None:
    for key, value in later.items():
        earlier = values.get(key)
        if isinstance(earlier, dict) and isinstance(value, dict) and key not in _ADDING:
            _merge(earlier, value, name, f"{prefix}{key}.")
        elif key in _ADDING and earlier is not None:
            first, second = (v if isinstance(v, list) else [v] for v in (earlier, value))
            values[key] = [*first, *(item for item in second if item not in first)]
        else:
            if earlier is not None and earlier != value:
                text = "%s is %.60r in %s, which is used, and %.60r in an earlier --config."
                log.warning(text, prefix + key, value, name, earlier)
            values[key] = value


def _read(path: Any) -> dict[str, Any]:
    from gpucsem.location import Location
    from gpucsem.text import read_text

    try:
        text = read_text(path, max_bytes=2**22)
        try:
            values = tomllib.loads(text)
        except tomllib.TOMLDecodeError:
            values = tomllib.loads(_mended(text))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise SettingsError(
            f"{Location(path)} is not valid TOML: {error}. {_advice(text, error)}"
        ) from None
    if "\ufffd" in str(values):
        raise SettingsError(
            f"{Location(path)} has a value with letters that are not UTF-8. Save it as UTF-8."
        )
    return values


def _mended(text: str) -> str:
    """Replace a word processor's no-break spaces, and add the seconds that TOML 1.0 asks for."""
    return _NO_SECONDS.sub(r"\1:00", text.replace("\u00a0", " "))


def _advice(text: str, error: Exception) -> str:
    """Return the cure for what the faulty line shows, or else for the usual faults."""
    number = re.search(r"line (\d+)", str(error))
    line = text.split("\n")[int(number[1]) - 1] if number else ""
    if re.search("twice|overwrite", str(error)):
        return "That key or section stands twice: join them. Each edit begins with [[edits]]."
    if re.search(r"=\s*\d+[-/.]\d+[-/.]\d+", line):
        return "Write a time like 2026-01-31T14:05:00Z."
    if re.search(r"=\s*[-+]?[\d.]+\s*[^\W\d_eE]", line):
        return "Write the number alone, in metres, seconds, amperes or S/m."
    return (
        "Write numbers with a decimal point, text in straight quotes, paths with /, and true or "
        "false in lower case."
    )


def _parse_override(text: str) -> tuple[str, Any]:
    key, equals, value = text.partition("=")
    if not equals or not key.strip():
        raise SettingsError(f"--set {text!r} should look like section.key=VALUE.")
    try:
        return key.strip(), tomllib.loads(_mended(f"value = {value}"))["value"]
    except tomllib.TOMLDecodeError:
        return key.strip(), value.strip()  # shells strip the quotes from text


def _assign(values: dict[str, Any], path: list[str], value: Any) -> None:
    key, *rest = path
    if not rest and not isinstance(value, Mapping):
        values[key] = value
        return
    if not isinstance(values.get(key), dict):
        values[key] = {}
    for inner, item in [(rest, value)] if rest else [([k], v) for k, v in value.items()]:
        _assign(values[key], inner, item)
