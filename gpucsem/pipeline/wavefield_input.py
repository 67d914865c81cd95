"""What `separate` and `mdd` take up from their input, and pass on to their output."""

import xarray as xr

from gpucsem.config import Settings
from gpucsem.data.findings import to_attribute
from gpucsem.errors import InputError
from gpucsem.location import PathOrUrl
from gpucsem.pipeline.background import chosen_input
from gpucsem.pipeline.decisions import inherit_for
from gpucsem.pipeline.screen_results import findings_of, unapplied_warning
from gpucsem.screening import Screening
from gpucsem.store.estimates import read_estimates
from gpucsem.store.output import Output
from gpucsem.store.results import Results
from gpucsem.version import __version__


class WavefieldInput:
    """Oriented results, less what is excluded, with the `settings` that the command inherits.

    `screening` logs and keeps the findings: the input's, and then the command's own.
    """

    def __init__(self, command: str, source: PathOrUrl, given: Settings) -> None:
        self.command = command
        self.store = store = Results(source)
        self.screening = Screening(store.overruled)
        self._inherited = inherit_for(command, store, given, self.screening)
        self.settings = self._inherited.settings
        if not store.tow_ids:
            raise InputError(f"{store.root} has no tows.")
        self.tows: dict[str, xr.Dataset]
        self.tows, self.table = chosen_input(store, self.settings)

    def recall_findings(self, effect_of_unapplied: str) -> None:
        """Take up the input's findings, and warn of the corrections that it lacks."""
        excluded = self.settings.input.exclude_receivers, self.settings.input.exclude_tows
        self.screening.recall(f for f in findings_of(self.store) if not f.is_about(*excluded))
        highest = max(float(tow["frequency"].max()) for tow in self.tows.values())
        estimates = read_estimates(self.store)
        self.screening.recall(unapplied_warning(estimates, highest, effect_of_unapplied))

    def commit(self, output: Output, job: str, used: dict[str, object]) -> None:
        """Finish the output. `used` has the root attribute that records the command's choices."""
        self.store.state.require_current()
        attributes = self.store.passed_on(f"gpucsem {__version__} {self.command} {self.store.root}")
        if self._inherited.recorded:
            attributes["settings"] = self._inherited.recorded
        attributes |= {"findings": to_attribute(self.screening.findings), "job": job}
        output.commit("results", attributes | used)
