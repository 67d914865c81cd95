"""What an export has kept and left out, in counts that add up."""

from collections import Counter
from dataclasses import dataclass, field

from gpucsem.spelling import counted


@dataclass
class Counts:
    """Of a `total` of values, those that are `left_out` for each cause. The rest go on."""

    total: int = 0
    left_out: Counter[str] = field(default_factory=Counter)

    def add(self, other: "Counts") -> None:
        self.total += other.total
        self.left_out.update(other.left_out)

    @property
    def rest(self) -> int:
        return self.total - self.left_out.total()

    @property
    def outcomes(self) -> dict[str, int]:
        return {"kept": self.rest, **+self.left_out}

    def told(self, verb: str, noun: str = "datum") -> str:
        causes = ", ".join(f"{count:,} {cause}" for cause, count in self.left_out.items() if count)
        kept = f"{verb} {self.rest:,} of {counted(self.total, noun)}"
        return kept + (f", and left out {causes}." if causes else ".")


@dataclass
class Tally:
    """What has been exported.

    Attributes
    ----------
    stored, resampled : Counts
        Of the store's data, and of the fewer that `--spacing` makes of their rest.
    count, doubtful, modelled : int
        The data that are written, those among them that are flagged, and those without a partner.
    unrated : set
        The receivers without an error of their heading.
    widening : list
        Each gather's median unapplied error, over its data.
    """

    stored: Counts = field(default_factory=Counts)
    resampled: Counts = field(default_factory=Counts)
    count: int = 0
    doubtful: int = 0
    modelled: int = 0
    unrated: set[str] = field(default_factory=set)
    widening: list[float] = field(default_factory=list)

    def add(self, other: "Tally") -> None:
        self.stored.add(other.stored)
        self.resampled.add(other.resampled)
        self.count += other.count
        self.doubtful += other.doubtful
        self.modelled += other.modelled
        self.unrated |= other.unrated
        self.widening += other.widening

    @property
    def outcomes(self) -> dict[str, int]:
        return {"kept": self.count, **(self.stored.left_out + self.resampled.left_out)}

    @property
    def summary(self) -> str:
        if not self.resampled.total:
            return self.stored.told("Kept")
        made = f"They gave {counted(self.resampled.total, 'datum')} at shared transmitters."
        return f"{self.stored.told('Resampled')} {made} {self.resampled.told('Kept')}"
