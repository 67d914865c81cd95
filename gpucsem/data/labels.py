"""Which frequencies are the same, what a typed frequency or id names, and subsets by labels."""

from collections.abc import Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase

import numpy as np

from gpucsem.conventions import Array

SAME_FREQUENCY = 1e-4
"""The share by which two stored frequencies may differ and be one.

It is above the rounding of files, and moves a field at 15 skin depths by under 0.1 %.
"""
TYPED_FREQUENCY = 0.02
"""The share by which a typed frequency may miss, so that the two digits of a legend name one."""
_AS_NEAR = 0.005  # what three digits cannot tell apart, as on tows of slightly unlike periods


def same_frequency(first: Array, second: Array) -> Array:
    """Tell, element by element, whether stored frequencies are the same."""
    return np.abs(first / second - 1) < SAME_FREQUENCY


def same_frequencies(first: np.ndarray, second: np.ndarray) -> bool:
    """Tell whether two frequency axes are the same."""
    return first.shape == second.shape and bool(same_frequency(first, second).all())


def distinct_frequencies(frequency: np.ndarray) -> np.ndarray:
    """Return each frequency once, from the lowest up."""
    ordered = np.sort(frequency).astype(float)
    return ordered[np.append(True, ~same_frequency(ordered[1:], ordered[:-1]))]


def named_frequencies(known: np.ndarray, typed: float) -> np.ndarray:
    """Tell which of the known frequencies a typed one names: the nearest, if any is near."""
    apart = np.abs(typed / known - 1)
    return (apart < _AS_NEAR) | ((apart == apart.min(initial=np.inf)) & (apart < TYPED_FREQUENCY))


def named_ids(known: Sequence[str], typed: str) -> list[str]:
    """Return the id that is typed, or else those that match it as a pattern with * ? and [ ]."""
    if typed in known:
        return [typed]
    return [name for name in known if fnmatchcase(name, typed)]


@dataclass(frozen=True)
class Subset:
    """The labels that are kept of results, as `.sel` chooses them. None keeps all of an axis."""

    receivers: Sequence[str] | None = None
    tows: Sequence[str] | None = None
    frequencies: Sequence[float] | None = None
    components: Sequence[str] | None = None

    def within(self, wider: "Subset") -> "Subset":
        """Return this subset of a `wider` one, as a subset of the whole."""
        limits = {axis: labels for axis, labels in vars(self).items() if labels is not None}
        return Subset(**vars(wider) | limits)


WHOLE = Subset()


def is_among(labels: Sequence | np.ndarray, kept: Sequence | None) -> np.ndarray:
    """Tell which labels one axis of a `Subset` keeps."""
    return np.ones(len(labels), bool) if kept is None else np.isin(labels, kept)
