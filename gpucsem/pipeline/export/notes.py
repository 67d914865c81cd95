"""What every export says of how its data were made. Edits are among the store's findings."""

from collections.abc import Iterator, Mapping

from gpucsem.data.estimates import EVERYTHING, SurveyEstimates
from gpucsem.data.water import Water
from gpucsem.pipeline.decisions import recorded_settings
from gpucsem.pipeline.export.settings import ExportSettings
from gpucsem.spelling import counted
from gpucsem.store.results import Results


def history_notes(
    store: Results, estimates: SurveyEstimates, options: ExportSettings
) -> Iterator[str]:
    """Yield what was applied, overruled and excluded, and the export's own options."""
    applied = estimates.applied.names
    others = [name for name in EVERYTHING.names if name not in applied]
    yield f"Corrections applied: {_listed(applied)}. Not applied: {_listed(others)}."
    overruled = list(dict.fromkeys([*store.overruled, *options.screening.skip]))
    if overruled:
        yield f"Checks that were overruled: {_listed(overruled)}."
    given = recorded_settings(store).input
    for kind, ids in (("Receivers", given.exclude_receivers), ("Tows", given.exclude_tows)):
        if ids:
            yield f"{kind} that were excluded from processing: {_listed(ids)}."
    if given.max_offset:
        yield f"Offsets beyond {given.max_offset:g} m were not processed."
    if words := [f"{key} {_as_text(value)}" for key, value in options.given.items()]:
        yield f"Options of this export: {'; '.join(words)}."


def chosen_note(chosen: Mapping[str, tuple[int, int]]) -> str:
    """`chosen` has for each kind of label how many are chosen, and of how many."""
    shares = [f"{some} of {counted(every, kind)}" for kind, (some, every) in chosen.items()]
    return f"Chosen: {', '.join(shares)}."


def water_note(water: Water) -> str:
    return f"The water that goes with these depths, in S/m: {water.described}."


def _listed(names: list[str]) -> str:
    return " ".join(", ".join(names).split()) or "none"


def _as_text(value: object) -> str:
    if isinstance(value, list):
        return _listed([_as_text(item) for item in value])
    return f"{value:g}" if isinstance(value, float) else " ".join(str(value).split())
