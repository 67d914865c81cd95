"""What surrounds a table's rows: its titles in one row or two, and remarks above and below."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

from gpucsem.errors import InputError
from gpucsem.formats import rows
from gpucsem.formats.cells import BLANK, NUMBER
from gpucsem.formats.columns import MAPPED, OTHERS, OWNED, Names
from gpucsem.spelling import words_of

_TITLE_LINES = 200
_SEPARATORS = ("\t", ";", ",", "|", " ")
_GROUP_WORDS = 3  # at most, in a title over several columns
_PROSE_WORDS = 3  # at least, in a note that begins with a digit


@dataclass(frozen=True)
class Titles:
    """A table's header. `start` is the line of the first row, from 0, and `keys` what it names."""

    separator: str = ","
    start: int = 0
    titles: list[str] = field(default_factory=list)
    keys: frozenset[str] = frozenset()
    above: list[str] = field(default_factory=list)
    last_row: list[str] = field(default_factory=list)


def first_lines(data: bytes) -> list[str]:
    head = data[: (rows.MAX_LINE + 1) * _TITLE_LINES].split(b"\n", _TITLE_LINES)[:_TITLE_LINES]
    return [line.decode(errors="replace").removesuffix("\r") for line in head]


def find_titles(lines: Sequence[str], names: Names, one_will_do: bool) -> Titles:
    """Return the line, or the two, that name most columns. Without any, `titles` is empty."""
    best, most = Titles(), 0 if one_will_do else 1
    for number, line in enumerate(lines):
        if not re.search(r"[^\W\d_]{2}|\b[XYxy]\b", line):
            continue
        for separator in _SEPARATORS:
            if separator == " " and best.start == number + 1 and best.titles != best.last_row:
                break  # which would read the lower row alone
            row = rows.split(line.lstrip("#%!"), separator)
            upper = rows.split(lines[number - 1].lstrip("#%!"), separator) if number else []
            if best.start == number and best.titles != best.last_row:
                continue  # a third row has units
            is_grouped = separator != " " and _are_groups(upper, row)
            titles = _under_groups(upper, row, names) if is_grouped else row
            keys = frozenset(found.key for title in titles if (found := names.identify(title)))
            is_prose = separator == " " and 2 * len(keys) <= len(titles)
            if len(keys) > most and not is_prose:
                # A row of groups may also say a unit, so it stays among the remarks if it is long.
                above = lines[: number - (titles != row and max(map(len, upper)) < 12)]
                best = Titles(separator, number + 1, titles, keys, list(above), row)
                most = len(keys)
    return best


def find_numbers(lines: list[str], names: Names, positional: Sequence[str], label: str) -> Titles:
    """Return titles for a table without a header: `positional`, or the columns' numbers."""
    numbered = [rule.name for rule in names.rules.values() if isinstance(rule.name, int)]
    for number, line in enumerate(lines if positional or numbered else ()):
        for separator in _SEPARATORS:
            row = rows.split(line, separator)
            is_number = [bool(NUMBER.fullmatch(cell)) for cell in row if cell]
            if numbered and len(row) >= max(numbered) and 2 * sum(is_number) >= len(row):
                titles = [f"column {n + 1}" for n in range(len(row))]
                return Titles(separator, number, titles, above=lines[:number])
            if not numbered and len(is_number) == len(positional) and all(is_number):
                return Titles(separator, number, list(positional), above=lines[:number])
    raise InputError(
        f"{label} has no header with names such as {', '.join(list(names.columns)[:6])}. "
        "Add one, or name its columns under [columns], and check that it is the right file."
    )


def _are_groups(upper: Sequence[str], lower: Sequence[str]) -> bool:
    """Tell whether a row holds the upper halves of titles, and is no caption of the whole table."""
    groups = {cell for cell in upper if cell}
    is_caption = len(groups) == 1 and bool(upper[0]) and bool(lower[0])
    return (
        bool(groups)
        and not is_caption
        and len(upper) > 1
        and not any(NUMBER.fullmatch(cell) for cell in (*groups, *lower))
        and not any(cell.endswith((":", "=")) for cell in groups)
        and all(len(re.sub(r"[(\[].*", "", cell).split()) <= _GROUP_WORDS for cell in groups)
    )


def _under_groups(upper: Sequence[str], lower: Sequence[str], names: Names) -> list[str]:
    """Join two rows of titles. A group runs on to the next, unless merged cells show its span."""
    has_spans = any(a and a == b for a, b in pairwise(upper))
    titles, group = [], ""
    for at in range(max(len(upper), len(lower))):
        above, below = (row[at] if at < len(row) else "" for row in (upper, lower))
        if not below or below == above:
            titles.append(above)
            group = ""
            continue
        group = above if above or has_spans else group
        titles.append(_title_under(group, below, names) if group else below)
    return titles


def _title_under(group: str, title: str, names: Names) -> str:
    name, unit = re.fullmatch(r"([^(\[]*)(.*)", group).groups()  # type: ignore[union-attr]
    alone = names.identify(title)
    if alone and unit and not alone.unit and names.takes_unit(alone.key, unit):
        title = f"{title} {unit}"
    joined = f"{name.strip()} {title}"
    together = names.identify(joined)
    if alone is None:
        # The lower row may hold the unit of a title that is whole in the upper one.
        is_unit = together is None and names.identify(group) and not unit
        return f"{group} ({title.strip('()[]')})" if is_unit else joined
    if together and alone.rank != MAPPED:
        is_weaker = together.key == alone.key and together.rank > OWNED
        return title if is_weaker else joined
    is_anothers = OTHERS.intersection(words_of(group)) and names.columns[alone.key].has_owner
    return joined if is_anothers and alone.rank != MAPPED else title


def split_off_notes(
    data: bytes, start: int, separator: str, width: int, numeric: Collection[int]
) -> tuple[int, list[str]]:
    """Return the offset at which a table's rows end, and the lines of text below them.

    `start` is the offset of the first row, and `numeric` are the columns that hold numbers.
    """
    end, candidates = len(data), list[tuple[int, str, list[str]]]()
    while end > start and len(candidates) < _TITLE_LINES:
        begin = max(data.rfind(b"\n", start, end - 1) + 1, start)
        line = data[begin:end][: rows.MAX_LINE].decode(errors="replace").strip("\r\n")
        row = rows.split(line, separator)
        if _may_be_row(row, numeric):
            break
        candidates.append((begin, line, [cell for cell in row if cell]))
        end = begin
    is_set_apart = False
    for number, (begin, _, filled) in reversed(list(enumerate(candidates))):
        if filled and (is_set_apart or _is_text(filled, separator, width)):
            return begin, [line for _, line, _ in candidates[number::-1]]
        is_set_apart = not filled
    return len(data), []


def _may_be_row(row: Sequence[str], numeric: Collection[int]) -> bool:
    filled = list(dict.fromkeys(cell for cell in row if cell))
    if not filled:
        return False
    numbers = sum(bool(re.match(r"[-+−.]?\d", row[at])) for at in numeric if at < len(row))
    is_prose = len(re.findall(r"[^\W\d_]{2,}", filled[0])) >= _PROSE_WORDS
    is_value = filled[0].lower() in BLANK or not re.match(r"[#*(]* ?[^\W\d]", filled[0])
    return not is_prose and (numbers > 1 or is_value)


def _is_text(filled: Sequence[str], separator: str, width: int) -> bool:
    """Tell a note from a row that was cut short, or that lacks its numbers."""
    first = " ".join(filled) if separator == " " else filled[0]
    n_word = len(re.findall(r"[^\W\d_]{2,}", first))
    is_short = len(set(filled)) <= max(2, width // 3)
    return first.endswith(":") or n_word >= _PROSE_WORDS or (n_word == 2 and is_short)
