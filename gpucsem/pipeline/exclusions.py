"""`input.exclude_receivers` and `input.exclude_tows`, as every command applies them."""

from collections.abc import Sequence

from gpucsem.errors import InputError, SettingsError


def without(ids: Sequence[str], excluded: Sequence[str], kind: str) -> list[str]:
    """Return the ids that are not excluded. `kind` is "receivers" or "tows"."""
    unknown = sorted(set(excluded) - set(ids))
    if unknown:
        raise SettingsError(f"input.exclude_{kind} lists {unknown[0]}, which is not in the input.")
    kept = [name for name in ids if name not in excluded]
    if not kept:
        raise InputError(f"The input has no {kind} to process.")
    return kept
