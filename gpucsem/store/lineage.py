"""The survey that some results were processed from."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from gpucsem.data.track import Place
from gpucsem.errors import InputError
from gpucsem.location import Location
from gpucsem.store.survey import Survey


def source_survey(
    attributes: Mapping[Any, Any],
    places: Mapping[str, Place],
    path: str | None = None,
    cure: str = "Give its path.",
) -> Survey:
    """Open it at `path`, or else where the results say.

    `attributes` are those of their root, and `places` their receivers' stated ones.
    """
    first = re.fullmatch(r"gpucsem \S+ process (.+)", (attributes.get("history") or [""])[0])
    if not first:
        raise InputError("These results were not made from recordings, and have no survey.")
    recorded = attributes.get("survey") or {}

    def is_theirs(survey: Survey) -> bool:
        if recorded:
            return bool(survey.identity == recorded["identity"])
        # Results from before 0.4 did not identify it.
        return survey.attributes.name == attributes.get("name") and all(
            name in survey.receiver_ids and survey.receiver(name).place == place
            for name, place in places.items()
            if np.isfinite(place).all()
        )

    if path is not None:
        survey = Survey(path)
        if not is_theirs(survey):
            raise InputError(f"These results come from another survey than {survey.root}.")
        return survey
    # The path as it was typed still leads there if the survey was moved with the results.
    paths = [str(recorded.get("path", first[1])), first[1]]
    there = [path for path in paths if Location(path).exists()]
    for survey in map(Survey, there):
        if is_theirs(survey):
            return survey
    problem = "is now another survey" if there else "is not there"
    raise InputError(f"These results come from {paths[0]}, which {problem}. {cure}")
