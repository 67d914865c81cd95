"""`gpucsem export`."""

from enum import StrEnum
from typing import Annotated, Any

import typer

import gpucsem
from gpucsem.cli.options import Config, Crs, Overrides, Overwrite


class Format(StrEnum):
    csemx = "csemx"
    mare2dem = "mare2dem"
    emg3d = "emg3d"
    netcdf = "netcdf"
    csv = "csv"
    receivers = "receivers"
    seabed = "seabed"
    water = "water"
    mth5 = "mth5"


def _list(flag: str, text: str) -> Any:
    return typer.Option(flag, help=f"{text} Repeat it, or use commas.")


def export(
    kind: Annotated[Format, typer.Argument(metavar="FORMAT")],
    results: Annotated[str, typer.Argument(help="A results store.")],
    out: Annotated[
        str,
        typer.Argument(help="The file: for csemx a folder or a .zip, for emg3d and mth5 a .h5."),
    ],
    receivers: Annotated[list[str] | None, _list("--receiver", "An id.")] = None,
    tows: Annotated[list[str] | None, _list("--tow", "An id.")] = None,
    components: Annotated[list[str] | None, _list("--component", "Such as Ex,Hy.")] = None,
    frequencies: Annotated[list[str] | None, _list("--frequency", "In Hz, with a point.")] = None,
    min_offset: Annotated[float | None, typer.Option(help="In m.")] = None,
    max_offset: Annotated[float | None, typer.Option(help="In m.")] = None,
    max_crossline: Annotated[
        float | None, typer.Option(help="Keep receivers that a tow passes within this, in m.")
    ] = None,
    max_azimuth: Annotated[
        float | None, typer.Option(help="Keep data this near to inline, in degrees.")
    ] = None,
    min_snr: Annotated[
        float | None, typer.Option(help="Amplitude over sigma. Default: 0; 4 with phases.")
    ] = None,
    drop_flags: Annotated[
        list[str] | None,
        _list("--drop-flag", "Or none. Default for inversion: doubtful ones, and derived."),
    ] = None,
    spacing: Annotated[
        float | None, typer.Option(help="Share transmitters this far apart, in m.")
    ] = None,
    reciprocal: Annotated[
        bool | None, typer.Option("--reciprocal", help="Swap sources and receivers.")
    ] = None,
    strike: Annotated[
        float | None, typer.Option(help="mare2dem: in degrees. The profile is 90° clockwise.")
    ] = None,
    error_floor: Annotated[
        float | None, typer.Option(help="A fraction of the amplitude. Default: 0.02.")
    ] = None,
    noise_floor_e: Annotated[float | None, typer.Option(help="Least error, in V/(A m²).")] = None,
    noise_floor_h: Annotated[float | None, typer.Option(help="Least error, in 1/m².")] = None,
    heading_error: Annotated[
        float | None, typer.Option(help="In degrees, in place of the stored errors.")
    ] = None,
    part: Annotated[str | None, typer.Option(help="field (default), up or down.")] = None,
    form: Annotated[
        str | None, typer.Option(help="mare2dem: log-amplitude, amplitude or real-imaginary.")
    ] = None,
    contractor: Annotated[str | None, typer.Option(help="csemx: who acquired the data.")] = None,
    survey: Annotated[str | None, typer.Option(help="mth5: the survey, if it has moved.")] = None,
    crs: Crs = None,
    config: Config = None,
    overrides: Overrides = None,
    overwrite: Overwrite = False,
) -> None:
    """Write responses for an inversion, the tables for its model, or the recordings as MTH5."""
    arguments = locals()
    from gpucsem.config import load
    from gpucsem.pipeline.export import ExportSettings

    given = {
        key: arguments[key] for key in ExportSettings.model_fields if arguments.get(key) is not None
    }
    for key in given.keys() & {"components", "frequencies", "drop_flags"}:
        given[key] = [word for item in given[key] for word in item.replace(",", " ").split()]
    settings = load(ExportSettings, config, overrides or ())
    gpucsem.export(kind.value, results, out, settings, crs=crs, overwrite=overwrite, **given)
