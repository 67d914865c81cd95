"""Turn pydantic's report of wrong settings or attributes into sentences."""

from collections.abc import Iterator, Sequence
from typing import Any, get_args

from pydantic import BaseModel, ValidationError

from gpucsem.spelling import is_misspelling, meant

_MOST_PROBLEMS = 5


def explain(error: ValidationError, schema: type[BaseModel], noun: str) -> str:
    """Name each key, and what is wrong with it. The entries of a list count from 1."""
    sentences = []
    for problem in error.errors()[:_MOST_PROBLEMS]:
        path, value = list(problem["loc"]), problem["input"]
        reason = problem["msg"].removeprefix("Value error, ").removeprefix("Input ")
        key = _name(path)
        if problem["type"] == "extra_forbidden":
            inner = [next(iter(value))] if isinstance(value, dict) and value else []
            hint = _hint(schema, path, inner)
            sentences.append(f"Unknown {noun} {_name([*path, *inner])}. {hint}")
        elif problem["type"] == "missing":
            sentences.append(f"The {noun} {key} is missing; add it.")
        elif isinstance(value, dict):
            sentences.append(f"Wrong {noun}s{f' in {key}' if key else ''}: {reason}.")
        else:
            value = value.tolist() if hasattr(value, "tolist") else value  # NumPy's name its type
            sentences.append(f"The {noun} {key} is {value!r:.80}: {reason}.")
    return " ".join(sentences)


def _name(path: Sequence[Any]) -> str:
    keys = [part for part in path if not isinstance(part, int)]
    entry = "edit" if keys[:1] == ["edits"] else "entry"
    numbers = [part + 1 for part in path if isinstance(part, int)]
    return ".".join(keys) + (f" ({entry} {numbers[0]})" if numbers else "")


def _hint(schema: type[BaseModel], path: Sequence[Any], inner: Sequence[str]) -> str:
    """Suggest a key only where the value, as it stands, would be right under it."""
    *above, typed = (part for part in path if not isinstance(part, int))
    section = schema
    for key in above:  # some of which are users' own ids
        field = section.model_fields.get(key)
        section = next(_sections_in(field.annotation), section) if field else section
    known = list(section.model_fields)
    if "resistivit" in typed.lower():
        wanted = meant(typed.lower().replace("resistivit", "conductivit"), known)
        if wanted:
            return f"Give {wanted} in S/m, which is 1 over a resistivity in Ωm."
    right = meant(typed, known)
    if right:
        return f"Did you mean {'.'.join([*above, right, *inner])}?"
    leaf = [typed, *inner][-1]
    elsewhere = [key for key in _keys(schema) if is_misspelling(leaf, key.rpartition(".")[2])]
    if len(elsewhere) == 1 and not above:
        return f"Did you mean {elsewhere[0]}?"
    return f"Known {f'under {above[-1]} ' if above else ''}are: {', '.join(known)}."


def _sections_in(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in get_args(annotation):
        yield from _sections_in(argument)


def _keys(schema: type[BaseModel]) -> Iterator[str]:
    for name, field in schema.model_fields.items():
        yield name
        for section in _sections_in(field.annotation):
            yield from (f"{name}.{key}" for key in _keys(section))
