"""The findings of a results store, as every command that reads one takes them up."""

from collections.abc import Iterator, Sequence

import numpy as np

from gpucsem.data.estimates import SurveyEstimates
from gpucsem.data.findings import WARNING, Finding
from gpucsem.pipeline.decisions import recorded_settings
from gpucsem.pipeline.findings import UNAPPLIED, edit_finding, findings_in, unreadable_findings
from gpucsem.screening import Screening
from gpucsem.screening.layout import screen_crs
from gpucsem.self_calibration.unapplied import notable_unapplied
from gpucsem.store import groups, nodes
from gpucsem.store.estimates import read_estimates
from gpucsem.store.extras import foreign_findings
from gpucsem.store.results import Results

_STORED_TOO_FEW = (None, "0.2.0", "0.3.0")
"""The `gpucsem_version`s of stores that hold no findings but those of screening."""


def findings_of(store: Results) -> list[Finding]:
    """Return a store's one list. That of an earlier release is completed from its tables."""
    if store.attributes.get("gpucsem_version") not in _STORED_TOO_FEW:
        return list(store.findings)
    is_foreign = not {"gpucsem_version", "job"} & store.attributes.keys()
    extras = dict.fromkeys(foreign_findings(store) if is_foreign else ())
    return [*store.findings, *extras, *_unstored(store)]


def _unstored(store: Results) -> Iterator[Finding]:
    settings = recorded_settings(store)
    yield from unreadable_findings(store.unreadable.values())
    if store.tow_ids:
        highest = max(groups.read_tow(store, name)["frequency"].max() for name in store.tow_ids)
        is_given = settings.orientation.method == "given"
        yield from findings_in(read_estimates(store), store.water, highest, is_given)
    yield from map(edit_finding, settings.edits)
    reflection = nodes.read_node(store.root / "reflection") or {"attributes": {}}
    for text in reflection["attributes"].get("warnings", []):
        yield Finding(WARNING, "mdd", "", text)


def screen_results(
    store: Results, skip: Sequence[str], crs: str | None = None, quiet: bool = False
) -> Screening:
    """Take up a store's findings, and check its CRS, or the `crs` that is now given for it."""
    screening = Screening([*store.overruled, *skip], quiet)
    screening.recall(findings_of(store))
    screen_store_crs(store, screening, crs)
    return screening


def screen_store_crs(store: Results, screening: Screening, crs: str | None = None) -> None:
    table = groups.read_receivers(store)
    easting, northing = (np.asarray(table[key], float) for key in ("easting", "northing"))
    screen_crs(crs or store.attributes.get("crs"), easting, northing, screening)


def unapplied_warning(
    estimates: SurveyEstimates, highest_frequency: float, effect: str
) -> list[Finding]:
    """Return the finding, if any, of which corrections the data lack, with its effect and cure."""
    parts = notable_unapplied(estimates, highest_frequency)
    text = (
        f"Corrections were found and not applied: {', '.join(parts)}. {effect} To apply them, "
        "run: gpucsem process RESULTS OUT --correct"
    )
    return [Finding(WARNING, UNAPPLIED, "", text)] if parts else []
