"""Whatever a reader is given is used, or is known to be harmless, or becomes a finding."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass

from gpucsem.data.findings import INPUT, NOTE, WARNING, Finding
from gpucsem.screening.findings import readers_log
from gpucsem.spelling import meant, words_of

_NAMED = 12

WEIGHTY_WORDS = frozenset(
    {
        *("gain", "gains", "scale", "factor", "calibration", "response", "sensitivity"),
        *("polarity", "reversed", "flip", "flipped", "sign", "convention"),
        *("offset", "shift", "delay", "lag", "drift", "skew", "layback", "correction"),
        *("unit", "units", "zone", "timezone", "declination", "datum", "epsg"),
        *("azimuth", "orientation", "tilt", "mask", "valid", "gap", "gaps"),
    }
)
"""Those in the name of an item that would change the numbers, if it were used."""


@dataclass(frozen=True)
class Account:
    """What one reader makes of one kind of item, such as the attributes of a receiver.

    Attributes
    ----------
    noun : str
        The items' kind, in the plural.
    known : collection of str
        Those that it uses.
    harmless : collection of str
        Those that say nothing of the numbers.
    weighty : collection of str
        Words that make an unknown item a warning, as a misspelt name does. Any other is a note.
    """

    noun: str
    known: Collection[str] = ()
    harmless: Collection[str] = ()
    weighty: Collection[str] = WEIGHTY_WORDS
    cure: str = "If that changes the numbers, apply it first."

    def findings(self, place: str, given: Iterable[str]) -> list[Finding]:
        """Return what is to be said of the items at a place, such as a file."""
        left = [name for name in given if name not in self.known and name not in self.harmless]
        slips = {name: right for name in left if (right := meant(name, self.known))}
        weighty = [
            name for name in left if name in slips or set(words_of(name)) & set(self.weighty)
        ]
        light = [name for name in left if name not in weighty]
        found = []
        if light:
            text = f"{place}: ignored the {self.noun} {listed(light)}."
            found.append(Finding(NOTE, INPUT, "", text))
        if weighty:
            hints = [f"Is {name:.40} meant as {right}?" for name, right in slips.items()]
            text = f"{place}: ignored the {self.noun} {listed(weighty)}. "
            found.append(Finding(WARNING, INPUT, "", text + (" ".join(hints[:3]) or self.cure)))
        return found

    def tell(self, place: object, given: Iterable[str]) -> None:
        """Give those findings to the `readers_log`."""
        for finding in self.findings(str(place), given):
            readers_log.tell(finding)


def listed(names: Iterable[str]) -> str:
    """Join the first few of some names."""
    distinct = list(dict.fromkeys(names))
    more = f" and {len(distinct) - _NAMED} more" if len(distinct) > _NAMED else ""
    return ", ".join(f"{name:.60}" for name in distinct[:_NAMED]) + more
