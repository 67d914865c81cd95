"""Open what a figure is asked to draw, and choose among its tows, receivers and frequencies."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from gpucsem.data.labels import named_frequencies
from gpucsem.data.track import Place
from gpucsem.errors import InputError
from gpucsem.store import nodes
from gpucsem.store.lineage import source_survey
from gpucsem.store.results import Results
from gpucsem.store.survey import Survey
from gpucsem.store.trees import STORE
from gpucsem.store.zipped import store_root


def is_survey(source: Any) -> bool:
    if isinstance(source, xr.DataTree | xr.Dataset):
        return isinstance(source, xr.Dataset)
    return nodes.read_root(store_root(source), "survey", "results")["gpucsem_format"] == "survey"


def opened(results: Any) -> xr.DataTree:
    if isinstance(results, xr.Dataset):
        raise InputError("A figure needs the whole tree of results, as open_results gives it.")
    return results if isinstance(results, xr.DataTree) else Results(results).tree()


def survey_of(source: Any) -> Survey:
    """Open a survey, or the one that results were processed from."""
    if isinstance(source, xr.Dataset) and STORE in source.encoding:
        return Survey(source.encoding[STORE])
    if not isinstance(source, xr.Dataset) and is_survey(source):
        return Survey(source)
    tree = opened(source)
    table = tree["receivers"].to_dataset()
    prefix = "given_" if "given_easting" in table else ""
    places = np.column_stack([table[prefix + key] for key in Place._fields]).tolist()
    ids = table["receiver"].values.tolist()
    return source_survey(tree.attrs, {n: Place(*p) for n, p in zip(ids, places, strict=True)})


def chosen(wanted: str | None, known: Sequence[str], kind: str) -> str:
    """Return a name that exists, or without one the first."""
    if not known:
        raise InputError(f"There is no {kind} to draw.")
    if wanted is not None and wanted not in known:
        raise InputError(f"There is no {kind} {wanted}. Choose from {', '.join(known):.400}.")
    return known[0] if wanted is None else wanted


def tows_of(results: xr.DataTree) -> dict[str, xr.Dataset]:
    children = results["tows"].children if "tows" in results.children else {}
    return {name: node.to_dataset() for name, node in children.items()}


def frequency_index(known: np.ndarray, wanted: float | None) -> int:
    """Return the index of a frequency in Hz, or without one that of the lowest."""
    if wanted is None:
        return int(known.argmin())
    if not named_frequencies(known, wanted).any():
        listed = ", ".join(f"{choice:.3g}" for choice in known)
        raise InputError(f"There are no data at {wanted:g} Hz. Choose from {listed}.")
    return int(np.abs(known - wanted).argmin())
