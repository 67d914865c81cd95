"""The checks of instruments on each passage, and the findings that they add up to."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import chain
from typing import Any

from gpucsem.data.findings import Finding, about_receiver
from gpucsem.data.gather import Gather
from gpucsem.data.track import Place, Track
from gpucsem.screening import Screening, channels, saturation
from gpucsem.screening.channels import ChannelChange, change_findings, find_changes
from gpucsem.screening.saturation import (
    Peaks,
    Saturation,
    find_saturation,
    known_rails_finding,
    saturation_finding,
    saturation_findings,
)

Record = dict[str, Any]


@dataclass(frozen=True)
class Faults:
    """Of one receiver on one tow."""

    saturations: list[Saturation]
    changes: list[ChannelChange]

    @classmethod
    def of(cls, gather: Gather, screening: Screening, peaks: Peaks | None = None) -> "Faults":
        """Look for them, and flag what is saturated in place, as no later check must see that."""
        saturations = []
        if screening.applies(saturation.CHECK, about_receiver(gather.receiver)):
            saturations = find_saturation(gather, peaks)
        for one in saturations:
            if one.sign != "known":
                saturation_finding(one, gather.receiver, gather.tow, gather.track).mark(gather)
        return cls(saturations, find_changes(gather))

    def records(self) -> list[Record]:
        """Return them for `pack`."""
        return [{"check": saturation.CHECK, **vars(one)} for one in self.saturations] + [
            {"check": channels.CHECK, **vars(one)} for one in self.changes
        ]

    @classmethod
    def from_records(cls, records: list[Record]) -> "Faults":
        """Undo `records`, and pass over any others."""

        def of_check(check: str) -> list[Record]:
            chosen = [record for record in records if record.get("check") == check]
            return [{k: v for k, v in record.items() if k != "check"} for record in chosen]

        return cls(
            [Saturation(**record) for record in of_check(saturation.CHECK)],
            [ChannelChange(**record) for record in of_check(channels.CHECK)],
        )


def fault_findings(
    faults: Mapping[tuple[str, str], Faults],
    places: Mapping[str, Place],
    tracks: Mapping[tuple[str, str], Track],
) -> Iterator[Finding]:
    """Yield those of all passages. `faults` and `tracks` are by receiver and tow."""
    saturated: dict[str, dict[str, list[Saturation]]] = {}
    for (name, tow), found in faults.items():
        if found.saturations:
            saturated.setdefault(name, {})[tow] = found.saturations
    for name, seen in saturated.items():
        own = {tow: track for (receiver, tow), track in tracks.items() if receiver == name}
        yield from saturation_findings(name, places[name], seen, own)
    yield from known_rails_finding(
        {name: list(chain(*seen.values())) for name, seen in saturated.items()}
    )
    yield from change_findings({unit: found.changes for unit, found in faults.items()})
