"""What the checks find: gathered, so that a user hears of everything at once."""

import logging
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

from gpucsem.config import CHECKS
from gpucsem.data.findings import INPUT, NOTE, REFUSAL, WARNING, Finding
from gpucsem.errors import InputError, ScreeningError, StorageError, UnreachableError

log = logging.getLogger(__name__)

_LOGGED_OF_A_KIND, _LISTED_REFUSALS = 12, 30


class Screening:
    """Collects findings, and logs each warning and note as it comes, unless it is `quiet`.

    `skip` is the setting `screening.skip`.
    """

    def __init__(self, skip: Sequence[str] = (), quiet: bool = False) -> None:
        self.skip, self.quiet = list(skip), quiet
        self.findings: list[Finding] = []
        self._errors: list[Exception] = []
        self._told: set[Finding] = set()
        self._logged: Counter[tuple[str, str]] = Counter()

    def aside(self) -> "Screening":
        """Return a quiet one for another thread, whose findings `join` then takes in order."""
        return Screening(self.skip, quiet=True)

    def join(self, other: "Screening") -> None:
        self.recall(other.findings)
        self._errors += other._errors

    def recall(self, findings: Iterable[Finding]) -> None:
        """Take up findings that were made earlier, and that nothing now overrules.

        Warnings are logged last, where no note can bury them or read as a part of one.
        """
        recalled = list(findings)
        self.keep(recalled)
        for finding in sorted(recalled, key=lambda finding: finding.level != NOTE):
            self._tell(finding)

    def keep(self, findings: Iterable[Finding]) -> None:
        """Take up findings, and leave it to a later `recall` to log them."""
        self.findings[:] = dict.fromkeys([*self.findings, *findings])

    def overhear(self, finding: Finding) -> None:
        """Take up a finding that is in the log already."""
        self.keep([finding])
        self._told.add(finding)

    def applies(self, check: str, subject: str = "") -> bool:
        """Tell whether a check is in force for a subject."""
        overruling = {"all", check, f"{check}:{_id_of(subject)}"}
        return check not in CHECKS or not overruling & set(self.skip)

    def note(self, check: str, subject: str, text: str) -> None:
        self._add(Finding(NOTE, check, subject, text))

    def warn(self, check: str, subject: str, text: str) -> bool:
        """Record a warning, and tell whether to act on it. An overruled one is dropped."""
        return self.add(Finding(WARNING, check, subject, text))

    def add(self, finding: Finding) -> bool:
        """Do what `warn` does, for any finding."""
        in_force = self.applies(finding.check, finding.subject)
        if in_force:
            self._add(finding)
        return in_force

    def refuse(self, check: str, subject: str, text: str) -> bool:
        """Do what `warn` does, for a fault that `conclude` will raise."""
        in_force = self.applies(check, subject)
        if in_force:
            if check in CHECKS:
                text += f' If it really is so, add "{check}" to screening.skip.'
            self._add(Finding(REFUSAL, check, subject, text))
        return in_force

    @contextmanager
    def attempt(self) -> Iterator[None]:
        """Take input that cannot be read as one more refusal, and go on to the next."""
        try:
            yield
        except UnreachableError:
            raise
        except ScreeningError as error:
            self.recall(error.findings)
        except (InputError, StorageError) as error:
            self._errors.append(error)
            self._add(Finding(REFUSAL, INPUT, "", str(error)))

    @contextmanager
    def listening(self) -> Iterator[None]:
        """Keep also what the `readers_log` is told on this thread."""
        token = _listener.set(self)
        try:
            yield
        finally:
            _listener.reset(token)

    @property
    def refusals(self) -> list[Finding]:
        return [finding for finding in self.findings if finding.level == REFUSAL]

    def conclude(self) -> None:
        """Raise one error that lists the refusals, if there are any."""
        refusals = self.refusals
        if not refusals:
            return
        lines = list(map(str, refusals[:_LISTED_REFUSALS]))
        if len(refusals) > len(lines):
            lines.append(f"gpucsem check lists the other {len(refusals) - len(lines)}.")
        kinds = set(map(type, self._errors))
        if len(kinds) == 1 and len(self._errors) >= len(refusals):
            raise kinds.pop()("\n".join(lines))
        raise ScreeningError("\n".join(lines), refusals)

    def _add(self, finding: Finding) -> None:
        if finding not in self.findings:
            self.findings.append(finding)
            self._tell(finding)

    def _tell(self, finding: Finding) -> None:
        if self.quiet or finding.level == REFUSAL or finding in self._told:
            return
        self._told.add(finding)
        level = logging.WARNING if finding.level == WARNING else logging.INFO
        kind = (finding.level, finding.check)
        self._logged[kind] += 1
        if self._logged[kind] <= _LOGGED_OF_A_KIND:
            log.log(level, "%s", finding)
        elif self._logged[kind] == _LOGGED_OF_A_KIND + 1:
            log.log(level, "There are more like these. The report and gpucsem check list them all.")


_listener: ContextVar[Screening | None] = ContextVar("listener", default=None)


class ReadersLog:
    """Where readers say what they chose or left out. A `Screening` that is listening keeps it.

    That does not pass through `logging`, so no level that a program sets there loses a finding.
    """

    def info(self, text: str, *values: object) -> None:
        self.tell(Finding(NOTE, INPUT, "", text % values if values else text))

    def warning(self, text: str, *values: object) -> None:
        self.tell(Finding(WARNING, INPUT, "", text % values if values else text))

    def tell(self, finding: Finding) -> None:
        screening = _listener.get()
        if not (screening and (screening.quiet or finding in screening.findings)):
            log.log(logging.INFO if finding.level == NOTE else logging.WARNING, "%s", finding)
        if screening:
            screening.overhear(finding)


readers_log = ReadersLog()


def _id_of(subject: str) -> str:
    return subject.partition(" ")[2]
