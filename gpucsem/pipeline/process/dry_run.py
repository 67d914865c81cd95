"""Screen a survey as `process` would, with its stacks in memory, and write nothing."""

from functools import partial

import numpy as np

from gpucsem.backend import Backend
from gpucsem.config import Settings
from gpucsem.data.findings import INPUT
from gpucsem.data.gather import Gather
from gpucsem.execution.runner import UNREADABLE, Runner, cause_of
from gpucsem.pipeline.process.doubts import report_standing, screen_gather
from gpucsem.pipeline.process.edits import Labels
from gpucsem.pipeline.process.instruments import Faults
from gpucsem.pipeline.process.passages import stack_together
from gpucsem.pipeline.process.step0_checks import CheckedSurvey
from gpucsem.pipeline.process.step1_source import Source, TowPlan, measure_source, report_silent
from gpucsem.pipeline.process.step2_recording import OpenReceiver
from gpucsem.pipeline.process.step4_stacks import diagnose
from gpucsem.screening import Screening
from gpucsem.screening.passage import Symptom
from gpucsem.store.survey import Receiver, Survey

_SAMPLED = 3e8  # samples: about 2 s of work
_NEAR = 3000.0  # m, the offsets that are sampled if not all can be


def screen_survey(survey: Survey, settings: Settings, screening: Screening) -> None:
    """Tell `screening` all that is wrong with a survey, or with as much of it as is quick."""
    with screening.attempt():
        checked = CheckedSurvey(survey, settings, screening)
        for cause in checked.failures.values():
            screening.refuse(INPUT, "", cause)
        _sample_recordings(checked, screening)


def _sample_recordings(survey: CheckedSurvey, screening: Screening) -> None:
    """Stack in memory, for the checks that need samples: the nearest passages first."""
    passages = [
        (receiver, plan)
        for plan in survey.plans
        for receiver in survey.receivers.values()
        if plan.stacks_within(receiver)
    ]
    settings, budget = survey.settings, _SAMPLED
    is_partial = sum(_samples(*passage, None) for passage in passages) > budget
    if is_partial:
        near = settings.input.model_copy(update={"max_offset": settings.input.max_offset or _NEAR})
        settings = settings.model_copy(update={"input": near})
        passages = _nearest_first(passages)
    spent = np.cumsum([_samples(*passage, settings.input.max_offset) for passage in passages])
    passages = passages[: max(int((spent <= budget).sum()), 1)]
    runner, plans = Runner(settings), list({plan.tow.id: plan for _, plan in passages}.values())
    sources: dict[str, Source] = {}
    for plan, source in zip(plans, runner.map(partial(_source, settings), plans), strict=True):
        if isinstance(source, str):
            screening.refuse(INPUT, "", source)
        else:
            sources[plan.tow.id] = source
            report_silent(plan.tow.id, source.silent, screening)

    def stack(passage: tuple[Receiver, TowPlan]) -> tuple[Gather, Faults] | str:
        receiver, plan = passage
        try:
            opened = OpenReceiver(receiver)
            options = sources[plan.tow.id], survey.components, settings, Backend("numpy")
            (stacked,) = stack_together([opened], plan, *options)
        except UNREADABLE as error:
            return cause_of(error)
        gather = stacked.gather(opened, plan, survey.components, survey.water)
        return gather, Faults.of(gather, screening, stacked.peaks)

    symptoms: dict[tuple[str, str], list[Symptom]] = {}
    standing: dict[tuple[str, str], list[Symptom]] = {}
    dead, faults = {}, {}
    passages = [(receiver, plan) for receiver, plan in passages if plan.tow.id in sources]
    for (receiver, plan), outcome in zip(passages, runner.map(stack, passages), strict=True):
        if isinstance(outcome, str):
            screening.refuse(INPUT, "", outcome)
            continue
        unit = (receiver.id, plan.tow.id)
        gather, faults[unit] = outcome
        is_muted = survey.edits.out_of_fit(Labels.of(gather))
        seen, standing[unit], dead[unit] = screen_gather(
            gather, is_muted, plan.tow.attributes.period
        )
        symptoms[unit] = seen + standing[unit]
    diagnose(survey, symptoms, faults, dead, screening)
    report_standing(standing, screening)
    if is_partial:
        text = (
            f"Samples were checked on the {len(symptoms)} nearest passages, within "
            f"{settings.input.max_offset:g} m. The rest are left to process."
        )
        screening.note("sampling", "", text)


def _source(settings: Settings, plan: TowPlan) -> Source | str:
    try:
        return measure_source(plan, settings)
    except UNREADABLE as error:
        return cause_of(error)


def _samples(receiver: Receiver, plan: TowPlan, max_offset: float | None) -> float:
    seconds = (~plan.out_of_range(receiver, max_offset)).sum() * plan.size * plan.step
    return seconds * receiver.attributes.sample_rate * len(receiver.channels)


def _nearest_first(passages: list[tuple[Receiver, TowPlan]]) -> list[tuple[Receiver, TowPlan]]:
    """Put every receiver's nearest passage first, and then its next. Far ones are left out."""
    distances = [plan.antenna.distance_from(receiver.place).min() for receiver, plan in passages]
    ranks, counts = {}, dict[str, int]()
    for number in np.argsort(distances).tolist():
        name = passages[number][0].id
        if distances[number] < _NEAR:
            ranks[number] = counts[name] = counts.get(name, 0) + 1
    return [passages[number] for number in sorted(ranks, key=lambda number: ranks[number])]
