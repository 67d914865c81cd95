"""What a client may ask for."""

from typing import Any, Literal, Self

from pydantic import ConfigDict, Field, model_validator

from gpucsem.config import Section, load, load_settings
from gpucsem.pipeline.export import FORMATS as EXPORT_FORMATS
from gpucsem.pipeline.export import ExportSettings
from gpucsem.wavefield.separation import METHODS

# An export to MTH5 reads the survey that the results name, which may lie outside the roots.
_EXPORTS = tuple(kind for kind in EXPORT_FORMATS if kind != "mth5")
_FORMATS = {"ingest": ("scripps", "mth5", "emgs", "mare2dem"), "export": _EXPORTS}
_OPTIONS = {"until": "process", "method": "separate", "side": "separate", "mode": "mdd"}
_MOST_FILES = 2000


class Mare2demImport(Section):
    """The options of `gpucsem ingest mare2dem`, beside `screening`."""

    water_conductivity: float | None = None
    column: str | None = None
    encoding: str | None = None


class Request(Section):
    """A command with its arguments, as on the command line."""

    model_config = ConfigDict(defer_build=False)  # which FastAPI does not expect

    command: Literal["process", "separate", "mdd", "ingest", "export"] = "process"
    input: str = Field(
        max_length=2000,
        examples=["survey.zarr"],
        description="A store. For ingest: a logbook, a MARE2DEM file, or a folder of EMGS files.",
    )
    output: str = Field(max_length=2000, examples=["results.zarr"])
    settings: dict[str, Any] = Field(default={}, examples=[{"stack.seconds": 120}])
    backend: Literal["auto", "numpy", "cupy"] = "auto"
    overwrite: bool = False
    until: Literal["stack"] | None = None
    method: str | None = Field(default=None, pattern=f"^({'|'.join(METHODS)}|auto)$")
    side: Literal["above", "below"] | None = None
    mode: Literal["2d", "3d", "line"] | None = None
    format: str | None = Field(default=None, description="Of ingest or export, such as mare2dem.")
    files: list[str] = Field(
        default=[], max_length=_MOST_FILES, description="The MTH5 files, or further EMGS files."
    )
    crs: str | None = Field(default=None, pattern=r"^(EPSG|epsg):\d{4,6}$", examples=["EPSG:32631"])

    @property
    def options(self) -> dict[str, Any]:
        """The keyword arguments of `process`, `separate` or `mdd` that are given."""
        return {key: getattr(self, key) for key in _OPTIONS if getattr(self, key)}

    def import_settings(self) -> tuple[Mare2demImport, dict[str, Any]]:
        """Split the settings of imported responses into MARE2DEM's options and the rest."""
        keys = Mare2demImport.model_fields.keys() if self.format == "mare2dem" else set()
        options = {key: value for key, value in self.settings.items() if key in keys}
        rest = {key: value for key, value in self.settings.items() if key not in keys}
        return load(Mare2demImport, options), rest

    @model_validator(mode="after")
    def _usable(self) -> Self:
        for key in self.options:
            if _OPTIONS[key] != self.command:
                raise ValueError(f"{key} belongs to {_OPTIONS[key]}")
        if self.command not in _FORMATS and (self.format or self.crs):
            raise ValueError("format and crs belong to ingest and export")
        if self.command in _FORMATS and self.format not in _FORMATS[self.command]:
            raise ValueError(f"{self.command} needs a format: {', '.join(_FORMATS[self.command])}")
        if self.files and self.format not in ("mth5", "emgs"):
            raise ValueError("files belongs to the formats mth5 and emgs")

        if self.command == "export":
            load(ExportSettings, self.settings)
        elif self.format in ("scripps", "mth5"):
            if self.settings:
                raise ValueError("the settings of this format belong in its logbook")
        elif load_settings(self.import_settings()[1]).run.model_dump(exclude_none=True):
            raise ValueError("the settings under run are the service's own")
        return self
