"""Check all raw input, and only then write the survey."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from gpucsem.config import SettingsLike
from gpucsem.data.findings import INPUT, to_attribute
from gpucsem.data.track import Place
from gpucsem.data.water import may_be_resistivity
from gpucsem.errors import InputError, SettingsError
from gpucsem.execution.runner import Runner, Work
from gpucsem.execution.tasks import Unit
from gpucsem.formats import cast, navigation
from gpucsem.formats.scripps import UnscannedDamageError
from gpucsem.location import Location, PathOrUrl, concurrently
from gpucsem.pipeline.ingest import receivers as receiver_table
from gpucsem.pipeline.ingest.logbook import Inputs
from gpucsem.pipeline.ingest.scripps import ScrippsReceivers
from gpucsem.pipeline.ingest.tows import CURRENT_COLUMNS, TowReader
from gpucsem.screening import readers_log as log
from gpucsem.screening.clocks import screen_clock_checks
from gpucsem.screening.layout import screen_places
from gpucsem.screening.recordings import screen_overlap, screen_response
from gpucsem.store.builder import SurveyBuilder, require_distinct, root_attributes
from gpucsem.store.journal import Outcome, pack
from gpucsem.store.output import open_output
from gpucsem.store.survey import SeriesAttributes, digest
from gpucsem.store.water import CONDUCTIVITY, PROFILE, water_attributes
from gpucsem.version import __version__
from gpucsem.waveform import strong_harmonics

if TYPE_CHECKING:
    import xarray as xr


Arguments = Mapping[str, dict[str, Any]]
"""Those of a method of `SurveyBuilder`, by id."""

_SECONDS_A_SAMPLE, _SERIAL = 6e-9, 0.3  # of one core, and the share that holds the GIL
_WATER_TOLERANCE = 0.1
_STRONG, _HARMONICS = 0.1, np.arange(1, 129)  # as `process` chooses them by default


class RawSurvey:
    """A logbook and all that it names, read and screened. `inputs.screening` has the findings.

    `tows` and `receivers` have the arguments for `SurveyBuilder`, of those that could be read, and
    `sizes` the samples in each receiver's channels. `trusting` is as for `Logger`.
    """

    def __init__(
        self, inputs: Inputs, mth5_files: Sequence[PathOrUrl] | None, trusting: bool = False
    ) -> None:
        self.runner, self.trusting = Runner(inputs.book.run), trusting
        self.inputs, self.screening = inputs, inputs.screening
        self.tows: dict[str, dict[str, Any]] = {}
        self.receivers: dict[str, dict[str, Any]] = {}
        self.sizes: dict[str, int] = {}
        self.attributes: dict[str, Any] = {}
        book, reader = inputs.book, TowReader(inputs)
        known = {*navigation.COLUMNS, *receiver_table.COLUMNS, *CURRENT_COLUMNS, *cast.COLUMNS}
        unknown = sorted((book.columns.model_extra or {}).keys() - known)
        if unknown:
            raise SettingsError(f"[columns] has {unknown[0]}, which no table uses. Correct it.")
        root_attributes(book.name, book.crs, 1.0)  # so that a wrong CRS is named once, and first
        with self.screening.listening():
            with self.screening.attempt():
                self.tows = reader.tows()
            with self.screening.attempt():
                self._read_receivers(mth5_files)
            with self.screening.attempt():
                water = self._water(np.concatenate([[], *reader.conductivities]))
                self.attributes = root_attributes(
                    book.name,
                    book.crs,
                    water[CONDUCTIVITY],
                    book.screening.skip,
                    water.get(PROFILE),
                )
            if not self.screening.refusals:
                with self.screening.attempt():
                    inputs.account()
        places = {
            name: Place(receiver["easting"], receiver["northing"], receiver["depth"])
            for name, receiver in self.receivers.items()
        }
        screen_places(book.crs, places, reader.tracks, self.screening)
        spans = {name: track.fixes["time"][[0, -1]] for name, track in reader.tracks.items()}
        for name in self.receivers:
            self._screen_recording(name, spans)

    def _read_receivers(self, mth5_files: Sequence[PathOrUrl] | None) -> None:
        if mth5_files is None:
            loggers = ScrippsReceivers(self.inputs, self.runner, self.trusting)
            self.receivers = loggers.receivers()
            self.sizes = loggers.sizes
            return
        from gpucsem.pipeline.ingest.mth5 import mth5_receivers

        if not mth5_files:
            raise InputError("Name one or more MTH5 files, and then the survey store.")
        files = list(map(Location, mth5_files))
        self.inputs.files |= {file.path: file for file in files}
        self.receivers = mth5_receivers(files, self.inputs, self.sizes)

    def _water(self, logged: np.ndarray) -> dict[str, Any]:
        """Return the root's attributes of the water. `logged` are the antenna's readings."""
        book = self.inputs.book
        if book.water_profile is None:
            return {CONDUCTIVITY: self._water_conductivity(logged)}
        file, rules = self.inputs.table(book.water_profile, "water_profile")
        table = cast.read_cast(file, book.tables, rules)
        depths = [receiver["depth"] for receiver in self.receivers.values()]
        seabed = float(np.median(depths or table.depth[-1:]))
        return water_attributes(table.water(seabed, book.water_conductivity), seabed)

    def _water_conductivity(self, logged: np.ndarray) -> float:
        stated = self.inputs.book.water_conductivity
        measured = float(np.median(logged)) if logged.size else None
        if stated is None:
            if measured is None:
                raise SettingsError(
                    "The setting water_conductivity is missing; add it, in S/m, or a water_profile."
                )
            log.info("Took the water's conductivity, %.3g S/m, from the SUESI log.", measured)
            return measured
        if may_be_resistivity(stated):
            log.warning(
                "water_conductivity is %g S/m, as only nearly fresh water has. If that is its "
                "resistivity in Ωm, give %.2f.",
                *(stated, 1 / stated),
            )
        if measured and abs(measured / stated - 1) > _WATER_TOLERANCE:
            log.warning(
                "The SUESI log gives the water %.3g S/m, and the logbook's %.3g is used. Check it.",
                measured,
                stated,
            )
        return stated

    def _screen_recording(self, name: str, spans: dict[str, np.ndarray]) -> None:
        receiver = self.receivers[name]
        subject = f"Receiver {name}"
        series = SeriesAttributes.model_validate(receiver)
        span = series.span(self.sizes[name])
        screen_clock_checks(*series.continuous_checks(), span, subject, self.screening)
        screen_overlap(span, list(spans.values()), subject, self.screening)
        frequency = np.unique(np.concatenate([[], *map(_frequencies, self.tows.values())]))
        frequency = frequency[frequency < 0.45 * series.sample_rate]
        for channel, described in receiver["channels"].items():
            response = described.get("response")
            if response:
                where = f"{subject}, channel {channel}"
                screen_response(response["frequency"], frequency, where, self.screening)

    def store(self, builder: SurveyBuilder, receivers: Sequence[str]) -> list[tuple[str, str, Any]]:
        """Return the kind and name of each tow and of these receivers, and what stores it."""
        units: list[Any] = [("tow", builder.add_tow, *item) for item in self.tows.items()]
        units += [("receiver", builder.add_receiver, n, self.receivers[n]) for n in receivers]
        return [(kind, name, partial(add, name, **given)) for kind, add, name, given in units]


def _frequencies(tow: dict[str, Any]) -> np.ndarray:
    """Return those that `process` will surely want: of a recorded current, only the first."""
    harmonics = [1]
    if "waveform" in tow:
        harmonics = strong_harmonics(np.abs(tow["waveform"].phasors(_HARMONICS)), _STRONG)
    return np.array(harmonics) / tow["period"]


def ingest_raw(
    mth5_files: Sequence[PathOrUrl] | None,
    logbook: SettingsLike,
    url: PathOrUrl,
    overrides: Sequence[str],
    crs: str | None,
    overwrite: bool,
) -> "xr.Dataset":
    """Do the work of `gpucsem.ingest_mth5`, or without files that of `gpucsem.ingest_scripps`."""
    import xarray as xr

    raw = write_survey(Inputs(logbook, list(overrides), crs), mth5_files, url, overwrite)
    keys = ("easting", "northing", "depth", "sample_rate", "start_time")
    columns = {
        key: ("receiver", [receiver[key] for receiver in raw.receivers.values()]) for key in keys
    }
    return xr.Dataset(columns, {"receiver": list(raw.receivers)}, raw.attributes)


def write_survey(
    inputs: Inputs, mth5_files: Sequence[PathOrUrl] | None, url: PathOrUrl, overwrite: bool
) -> RawSurvey:
    """Do what `ingest_raw` does, without the second that xarray takes to import."""
    raw = RawSurvey(inputs, mth5_files, trusting=True)
    raw.screening.conclude()
    require_distinct("tow", raw.tows)
    require_distinct("receiver", raw.receivers)
    files = list(inputs.files.values())
    job = digest(
        [inputs.book.described(), concurrently(Location.files, files, files[0]) if files else []]
    )
    with open_output(url, *files) as output:
        if output.holds(job, overwrite):
            return raw
        output.start("survey", job, overwrite, __version__)
        runner = raw.runner
        with runner.started(output.journal, *files):
            n_sample = sum(
                raw.sizes[name] * len(r["channels"]) for name, r in raw.receivers.items()
            )
            runner.expect(Work(_SECONDS_A_SAMPLE * n_sample, _SERIAL))
            tows = [[(name, "tow")] for name in raw.tows]
            receivers = [[(name, "receiver")] for name in raw.receivers]
            store = partial(_store, output.build, raw.tows, raw.receivers)
            done = runner.run_chains("Stored", store, tows + receivers, "{1} {0}")
            for text in (record["warning"] for own in done.values() for record in own.records):
                raw.screening.warn(INPUT, "", text)
            kind = "scripps" if mth5_files is None else "mth5"
            record: dict[str, Any] = {
                "history": [f"gpucsem {__version__} ingest {kind}"],
                "job": job,
            }
            record["findings"] = to_attribute(raw.screening.findings)
            output.commit("survey", raw.attributes | record, runner.map)
    return raw


def _store(
    root: Location, tows: Arguments, receivers: Arguments, units: Sequence[Unit]
) -> Iterator[tuple[Unit, Outcome]]:
    """Store a tow or a receiver. Its outcome has what was found only while it was decoded."""
    for name, kind in units:
        builder, warnings = SurveyBuilder(root), []
        try:
            if kind == "tow":
                builder.add_tow(name, **tows[name])
            else:
                builder.add_receiver(name, **receivers[name])
        except UnscannedDamageError:
            samples = receivers[name]["samples"].scanned()
            builder.add_receiver(name, **receivers[name] | {"samples": samples})
            warnings = samples.logger.warnings
        yield (name, kind), {"packed": pack([{"warning": text} for text in warnings])}
