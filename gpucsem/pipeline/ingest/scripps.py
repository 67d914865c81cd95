"""Receivers from Scripps logger files and the receiver table."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from gpucsem.conventions import COMPONENTS, MU_0
from gpucsem.errors import GpucsemError, InputError, SettingsError, StorageError
from gpucsem.execution.runner import Runner
from gpucsem.formats.scripps import Breaks, Logger
from gpucsem.location import Location
from gpucsem.pipeline.ingest.logbook import Inputs
from gpucsem.pipeline.ingest.receivers import ReceiverTable
from gpucsem.screening import readers_log as log
from gpucsem.timescale import iso_time

_UNUSED = ("-", "x", "none", "skip")


@dataclass(frozen=True)
class LoggerSamples:
    """A file's blocks, as `SurveyBuilder` takes them. `names` has each used channel by number."""

    logger: Logger
    names: Mapping[int, str]

    def __iter__(self) -> Iterator[dict[str, np.ndarray]]:
        for block in self.logger.blocks():
            yield {name: block[number] for number, name in self.names.items()}

    def scanned(self) -> "LoggerSamples":
        return LoggerSamples(Logger(self.logger.file, self.logger.on_break), self.names)


def _open(on_break: Breaks, trusting: bool, file: Location) -> Logger | GpucsemError:
    """Return an error too, so that one bad file does not hide what is wrong with the others."""
    try:
        return Logger(file, on_break, trusting)
    except (InputError, StorageError) as error:
        return error


class ScrippsReceivers:
    """Checks the table, the calibrations and the logger files, which may be `trusting`.

    `sizes` has the number of samples in each receiver's channels.
    """

    def __init__(self, inputs: Inputs, runner: Runner, trusting: bool) -> None:
        self.runner, self.trusting = runner, trusting
        if not inputs.book.receivers:
            raise SettingsError('Name the receiver table in the logbook: receivers = "FILE.csv".')
        self.inputs = inputs
        self.sheet = ReceiverTable(inputs, inputs.book.receivers)
        self.table = self.sheet.table
        self.table.require("file", *([] if self.sheet.is_wave else ["channels"]))
        self.sizes: dict[str, int] = {}
        self.flat: set[str] = set()

    def receivers(self) -> dict[str, dict[str, Any]]:
        """Return the arguments of `SurveyBuilder.add_receiver`, for each receiver that is sound."""
        files = self.table.text("file")
        for row, file in enumerate(files):
            if not file or file in files[:row]:
                raise self.table.error(row, "each receiver needs a file of its own")
        places, found = {}, {}
        for name, row in self.sheet.rows.items():
            with self.inputs.screening.attempt():
                places[name] = self.inputs.file(self.sheet.get(row, "file"), beside=self.table.file)
        opening, each = (
            partial(_open, self.inputs.book.breaks, self.trusting),
            list(places.values()),
        )
        if self.trusting and each:
            loggers = self.runner.map_requests(opening, each, each[0])
        else:
            loggers = list(self.runner.map(opening, each, "Scanned"))
        for name, logger in zip(places, loggers, strict=True):
            with self.inputs.screening.attempt():
                if isinstance(logger, GpucsemError):
                    raise logger
                for warning in logger.warnings:
                    log.warning("%s", warning)
                found[name] = self._receiver(self.sheet.rows[name], logger)
                self.sizes[name] = logger.samples
        if len(found) == len(self.sheet.rows):
            self.sheet.account({name for one in found.values() for name in one["channels"]})
        if self.inputs.book.channels:
            log.warning("[channels] does nothing here: it is for MTH5 files.")
        if self.flat:
            log.warning(
                "%s: without a calibration table, responses count as flat.",
                ", ".join(sorted(self.flat)),
            )
        return found

    def _receiver(self, row: int, logger: Logger) -> dict[str, Any]:
        listed = re.findall(r"[^\s,;/|]+", (self.sheet.get(row, "channels") or "").lower())
        names = {
            n: c.replace("b", "h").capitalize() for n, c in enumerate(listed) if c not in _UNUSED
        }
        distinct = set(names.values()) & set(COMPONENTS)
        if len(listed) != logger.channels or not len(distinct) == len(names) > 0:
            raise self.table.error(
                row,
                f"channels must name the {logger.channels} channels of {logger.file} in order, "
                "like 'Hx Hy Ex Ey', with - for an unused one",
            )
        volts = self.sheet.get(row, "volts_per_count") or logger.volts_per_count
        if volts is None:
            raise self.table.error(
                row,
                f"give volts_per_count, which is not known for {logger.bits}-bit files of "
                f"firmware {logger.firmware!r}",
            )
        rail = {"clip_level": 2 ** (logger.bits - 1) - 1}
        return self.sheet.attributes(row) | {
            "samples": LoggerSamples(logger, names),
            "channels": {c: self._channel(row, c, volts) | rail for c in names.values()},
            "sample_rate": logger.sample_rate,
            "start_time": iso_time(self.sheet.get(row, "start_time") or logger.start_time),
        }

    def _channel(self, row: int, channel: str, volts: float) -> dict[str, Any]:
        def needed(key: str, alternative: str = "") -> float:
            value = self.sheet.of_channel(row, channel, key)
            if not value:
                columns = f"{channel}_{key} or {channel[0]}_{key}".lower()
                raise self.table.error(row, f"{channel} needs {columns}{alternative}")
            return value

        table = self.sheet.of_channel(row, channel, "calibration")
        scale = volts / needed("gain", ", or gain")
        if channel[0] == "E":
            scale /= needed("length")
        else:  # the channels hold B, and tables are in V/nT
            scale *= (
                1e-9 / MU_0 / (1 if table else needed("sensitivity", " in V/nT, or h_calibration"))
            )
        if not table:
            self.flat.add(channel)
        return {
            "scale": scale,
            "azimuth": self.sheet.get(row, f"{channel}_azimuth"),
            "response": self.inputs.response(table, channel[0], self.table.file) if table else None,
        }
