"""The files that the manual's pages begin with."""

import tempfile
from pathlib import Path
from typing import TYPE_CHECKING

from gpucsem.errors import InputError

if TYPE_CHECKING:
    from gpucsem.location import PathOrUrl

CONFIGS = Path(__file__).parent / "configs"
SURVEYS = ("tutorial", "contractor")


def example(name: str, folder: "PathOrUrl", *, overwrite: bool = False) -> list[str]:
    """Write the input of one of the manual's pages.

    Parameters
    ----------
    name : str
        "tutorial" gives a cruise's logger files and tables, and "contractor" a contractor's
        responses as EMGS files. Both are simulated. "configs" gives all TOML files that the manual
        names, and the name of one, such as "two-tows", only that.
    folder : path or URL
        Where to write. Its other files stay.
    overwrite : bool
        Replace files of the same names that differ, as those that you have edited do.

    Returns
    -------
    list of str
        The files' names.

    Raises
    ------
    gpucsem.errors.InputError
        If there is no such example, or a file of it is there with other content.

    Examples
    --------
    >>> gpucsem.example("two-tows", "my-configs")
    ['two-tows.toml']
    """
    from gpucsem.location import Location

    root, files = Location(folder), _files(name)
    differing = [file for file, data in files.items() if (root / file).read() not in (None, data)]
    if differing and not overwrite:
        raise InputError(
            f"{root / differing[0]} exists, and differs from the example's. Choose another folder, "
            "or give --overwrite."
        )
    for file, data in files.items():
        (root / file).write(data)
    return list(files)


def _files(name: str) -> dict[str, bytes]:
    configs = sorted(CONFIGS.glob("*.toml"))
    if name in SURVEYS:
        from gpucsem.examples import contractor, tutorial

        write = tutorial.write_raw_survey if name == "tutorial" else contractor.write_responses
        with tempfile.TemporaryDirectory() as scratch:
            write(Path(scratch))
            return {file.name: file.read_bytes() for file in sorted(Path(scratch).iterdir())}
    chosen = [file for file in configs if name in ("configs", file.stem, file.name)]
    if not chosen:
        known = ", ".join([*SURVEYS, "configs", *(file.stem for file in configs)])
        raise InputError(f"There is no example {name!r:.60}. Choose from {known}.")
    return {file.name: file.read_bytes() for file in chosen}
