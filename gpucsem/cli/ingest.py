"""`gpucsem ingest`."""

from typing import Annotated

import typer

import gpucsem
from gpucsem.cli.options import Crs, Overrides, Overwrite, Store, settings_of

app = typer.Typer(no_args_is_help=True, help="Import files of other formats.")

WaterProfile = Annotated[
    str | None, typer.Option(metavar="TABLE", help="A cast, with depth and conductivity.")
]


@app.command()
def emgs(
    files: Annotated[list[str], typer.Argument(help="netCDF files, one a receiver and tow.")],
    results: Store,
    crs: Crs = None,
    overrides: Overrides = None,
    overwrite: Overwrite = False,
    water_profile: WaterProfile = None,
) -> None:
    """Import EMGS responses, for `process` to orient."""
    settings = settings_of(None, overrides)
    gpucsem.ingest_emgs(
        files, results, crs=crs, overwrite=overwrite, settings=settings, water_profile=water_profile
    )


@app.command()
def scripps(
    logbook: Annotated[str, typer.Argument(metavar="LOGBOOK.toml", help="Names the tables.")],
    survey: Store,
    crs: Crs = None,
    overrides: Overrides = None,
    overwrite: Overwrite = False,
) -> None:
    """Build a survey from Scripps logger files, tables and the transmitter's records.

    \b
    A short logbook (docs/ingest.md has every key and column):
      crs = "EPSG:32631"
      water_conductivity = 3.3
      receivers = "receivers.csv"
      [transmitter]
      navigation = "navigation.csv"
      dipole_length = 250
      period = 4
      current = "current.csv"

    \b
    Columns of the tables:
      receivers:   receiver, file, easting, northing, depth, channels (like
                   "Hx Hy Ex Ey"), e_gain, e_length, h_gain, h_calibration
      navigation:  time, easting, northing, depth, heading, and optionally tow
      current:     time, current
    """
    from gpucsem.pipeline.ingest import Inputs, write_survey

    write_survey(Inputs(logbook, overrides or [], crs), None, survey, overwrite)


@app.command()
def mth5(
    files: Annotated[list[str], typer.Argument(help="MTH5 files with the receivers' recordings.")],
    survey: Store,
    config: Annotated[
        list[str] | None,
        typer.Option(metavar="LOGBOOK.toml", help="Water conductivity and tows, as for scripps."),
    ] = None,
    crs: Crs = None,
    overrides: Overrides = None,
    overwrite: Overwrite = False,
) -> None:
    """Build a survey from MTH5 files, and the tows of a logbook."""
    from gpucsem.pipeline.ingest import Inputs, write_survey

    write_survey(Inputs(config, overrides or [], crs), files, survey, overwrite)


@app.command()
def mare2dem(
    file: Annotated[str, typer.Argument(help="An EMData or EMResp file.")],
    results: Store,
    crs: Crs = None,
    water_conductivity: Annotated[float | None, typer.Option(help="In S/m. Default: 3.3.")] = None,
    column: Annotated[
        str | None, typer.Option(help="data or response. Default: data, unless all are zero.")
    ] = None,
    encoding: Annotated[str | None, typer.Option(help="Of names that are not UTF-8.")] = None,
    overrides: Overrides = None,
    overwrite: Overwrite = False,
    water_profile: WaterProfile = None,
) -> None:
    """Import a MARE2DEM data or response file, in either phase convention."""
    gpucsem.ingest_mare2dem(
        file,
        results,
        crs=crs,
        water_conductivity=water_conductivity,
        column=column,
        encoding=encoding,
        overwrite=overwrite,
        settings=settings_of(None, overrides),
        water_profile=water_profile,
    )
