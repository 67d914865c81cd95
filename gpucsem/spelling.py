"""Tell a slip of the keys from another word, so that a suggestion never changes a meaning."""

import re
from collections.abc import Iterable

_LONG_WORD = 10  # letters, from which two slips are likelier than another word
_NOT_SLIPS = [("min", "max"), ("in", "de"), ("in", "ex")]  # inclination, declination; include


def words_of(name: str) -> list[str]:
    """Split a name at its marks and capitals, into lower case."""
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def is_misspelling(typed: str, known: str) -> bool:
    """Tell whether a name is a known one but for case, marks and a slip or two.

    One with a word more, as `period_ms` has, means something else.
    """
    first, second = "".join(words_of(typed)), "".join(words_of(known))
    if first == second:
        return True
    if len(second) < 4 or len(words_of(typed)) > len(words_of(known)):
        return False
    for pair in _NOT_SLIPS:
        if any(first.replace(a, b, 1) == second for a, b in (pair, pair[::-1])):
            return False
    allowed = 1 + (len(second) >= _LONG_WORD)
    return abs(len(first) - len(second)) <= allowed and _slips(first, second) <= allowed


def meant(typed: str, known: Iterable[str]) -> str | None:
    """Return the one known name of which this is a misspelling."""
    names = [name for name in known if is_misspelling(typed, name)]
    return names[0] if len(names) == 1 else None


def _slips(first: str, second: str) -> int:
    """Count the letters added, dropped, changed or swapped (Damerau and Levenshtein)."""
    costs = [list(range(len(second) + 1))]
    for i, a in enumerate(first, 1):
        row = [i]
        for j, b in enumerate(second, 1):
            cost = min(costs[-1][j] + 1, row[-1] + 1, costs[-1][j - 1] + (a != b))
            if i > 1 and j > 1 and (a, b) == (second[j - 2], first[i - 2]):
                cost = min(cost, costs[-2][j - 2] + 1)
            row.append(cost)
        costs.append(row)
    return costs[-1][-1]


def counted(number: int, noun: str) -> str:
    """Return "1 receiver", or "1,200 receivers"."""
    plural = {"datum": "data", "fix": "fixes", "frequency": "frequencies"}.get(noun, f"{noun}s")
    return f"{number:,} {noun if number == 1 else plural}"
