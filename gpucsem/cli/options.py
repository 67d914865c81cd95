"""Arguments and options that several commands share."""

from enum import StrEnum
from typing import Annotated, Any

import typer


class BackendName(StrEnum):
    auto = "auto"
    numpy = "numpy"
    cupy = "cupy"


Config = Annotated[
    list[str] | None, typer.Option(metavar="FILE.toml", help="Settings. Several files add up.")
]
Overrides = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="section.key=VALUE", help="One setting, as TOML. Repeatable."),
]
BackendOption = Annotated[BackendName, typer.Option(help="Compute on the CPU or on a GPU.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace earlier output.")]
Store = Annotated[str, typer.Argument(help="Path or URL of the store to write.")]
Crs = Annotated[str | None, typer.Option(help="Of the positions, such as EPSG:32631.")]
Workers = Annotated[
    int | None, typer.Option(metavar="N", help="Start N Dask workers; on GPUs, one for each.")
]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Join a Dask cluster.")]


def settings_of(config: list[str] | None, overrides: list[str] | None) -> Any:
    from gpucsem.config import load_settings

    return load_settings(config, overrides or ())


def claimed_file(path: str | None, overwrite: bool) -> Any:
    """Return the `Location` of an optional output, unless a user's own file is there."""
    if not path:
        return None
    from gpucsem.location import Location
    from gpucsem.pipeline.claims import claim

    file = Location(path)
    claim(file, None, overwrite)
    return file
