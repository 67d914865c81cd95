"""`export`: write results in a format that other programs read."""

import logging
import shutil
import tempfile
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from gpucsem.data.estimates import SurveyEstimates
from gpucsem.data.findings import gravest_first
from gpucsem.data.gather import Gather
from gpucsem.data.labels import WHOLE, Subset
from gpucsem.errors import InputError, SettingsError
from gpucsem.execution.runner import Runner
from gpucsem.formats import csemx, emg3d_survey, spreadsheet
from gpucsem.formats.exporting import SIGNATURE, Provenance, SafeNames
from gpucsem.formats.mare2dem_writer import write_emdata
from gpucsem.geodesy import projected_crs
from gpucsem.location import Location, PathOrUrl
from gpucsem.pipeline.claims import claim
from gpucsem.pipeline.export.notes import chosen_note, history_notes, water_note
from gpucsem.pipeline.export.reflection import chosen_reflection, unused_options
from gpucsem.pipeline.export.selection import Selection
from gpucsem.pipeline.export.settings import ExportSettings
from gpucsem.pipeline.export.tables import TABLE_OPTIONS, TABLES, Tables
from gpucsem.pipeline.findings import CLOCK_IN_PHASES
from gpucsem.pipeline.screen_results import screen_results, unapplied_warning
from gpucsem.screening import Screening
from gpucsem.spelling import counted
from gpucsem.store.estimates import read_estimates
from gpucsem.store.results import Results

log = logging.getLogger(__name__)

_FOR_INVERSION = ("csemx", "mare2dem", "emg3d")
FORMATS = (*_FOR_INVERSION, "netcdf", "csv", *TABLES, "mth5")
_EXPORT = "export"  # the `check` of its own findings
_POLAR_SNR = 4.0  # below it, the errors of amplitude and phase are far from Gaussian


@dataclass(frozen=True)
class Exported:
    """`outcomes` counts what was "kept", and what was left out for each cause."""

    outcomes: dict[str, int]
    summary: str


@dataclass(frozen=True)
class _Job:
    """What every kind of export starts from. `subset` is what a tree has selected of the store."""

    kind: str
    store: Results
    estimates: SurveyEstimates
    subset: Subset
    out: Location
    options: ExportSettings
    about: Provenance
    screening: Screening

    @property
    def is_folder(self) -> bool:
        return _is_folder(self.kind, self.out)

    def conclude(self, summary: str) -> None:
        """Complete the notes, which every format writes last."""
        self.about.notes.append(summary)
        self.about.notes.extend(f.line for f in gravest_first(self.screening.findings))


def run_export(
    kind: str,
    source: PathOrUrl,
    url: PathOrUrl,
    options: ExportSettings,
    crs: str | None,
    overwrite: bool,
    subset: Subset = WHOLE,
) -> Exported:
    """Do the work of `gpucsem.export`."""
    if kind not in FORMATS:
        raise SettingsError(f"Unknown format {kind!r}. Choose from {', '.join(FORMATS)}.")
    store, out = Results(source), Location(url)
    _require_options(kind, out, options)
    claim(out, store.root, overwrite, csemx.FILES if _is_folder(kind, out) else ())
    notes = out.sibling(out.name + spreadsheet.NOTES_SUFFIX) if kind in ("csv", *TABLES) else None
    if notes:
        claim(notes, store.root, overwrite)
    crs = _crs(store, crs)
    screening = screen_results(store, options.screening.skip, crs)
    screening.conclude()
    name, estimates = str(store.attributes.get("name") or ""), read_estimates(store)
    about = Provenance(name, crs, store.water_conductivity, store.water)
    about.notes.extend([*history_notes(store, estimates, options), water_note(store.water)])
    job = _Job(kind, store, estimates, subset, out, options, about, screening)
    if kind in TABLES:
        exported = _export_table(job)
    elif kind == "mth5":
        exported = _export_recordings(job)
    else:
        exported = _export_data(job) if store.tow_ids else _export_reflection(job)
    if notes:
        with notes.create() as path:
            spreadsheet.write_notes(path, about)
    log.info("Wrote %s. %s", out, exported.summary)
    return exported


def _is_folder(kind: str, out: Location) -> bool:
    return kind == "csemx" and _suffix(out) != ".zip"


def _export_data(job: _Job) -> Exported:
    kind, store, options, screening = job.kind, job.store, job.options, job.screening
    for_inversion = kind in _FOR_INVERSION
    screening.recall(options.unused(options.given.keys() - {"survey"}, "responses"))
    if options.part != "field":
        tell = screening.warn if for_inversion else screening.note
        tell(_EXPORT, "", f"These are {options.part}going fields, not total ones.")
    polar = kind == "mare2dem" and options.form != "real-imaginary"
    runner = Runner(options.run)

    def gathers() -> Iterator[Gather]:
        with store.state.kept():
            yield from data.gathers(runner)
        _tell_of(data, screening)
        job.about.notes.append(
            f"Errors are at least {100 * options.error_floor:g} % of the amplitude, and include "
            "the uncertainty of heading, tilt and antenna, and what was found and not applied."
        )
        job.about.notes.append(chosen_note(data.chosen))
        job.conclude(data.tally.summary)

    with runner.started(None, store.root), closing(gathers()) as each:  # type: ignore[type-var]
        choice = options, for_inversion, _POLAR_SNR * polar, job.subset
        data = Selection(store, job.estimates, *choice, runner)
        if kind == "csemx":
            _write_bundle(job.out, each, options, job.about, job.is_folder)
        else:
            with job.out.create() as path:
                _write_file(kind, path, _suffix(job.out), each, data, job.about)
    return Exported(data.tally.outcomes, data.tally.summary)


def _export_table(job: _Job) -> Exported:
    job.screening.recall(job.options.unused(TABLE_OPTIONS, f"the table {job.kind}"))
    with job.store.state.kept():
        tables = Tables(job.store, job.estimates, job.options, job.subset, job.about)
        table = getattr(tables, job.kind)()
    rows = len(table["depth"])
    summary = f"It has {counted(rows, 'row')}."
    job.conclude(summary)
    with job.out.create() as path:
        spreadsheet.write_table(path, table)
    return Exported({"kept": rows}, summary)


def _export_recordings(job: _Job) -> Exported:
    from gpucsem.pipeline.export.magnetotellurics import MTH5_OPTIONS, export_recordings

    job.screening.recall(job.options.unused(MTH5_OPTIONS, "recordings"))
    # These have no errors to widen, and their clocks are always corrected.
    of_sensors = job.estimates.applying(replace(job.estimates.applied, clock=True, geometry=True))
    job.screening.recall(unapplied_warning(of_sensors, 1.0, "They would bias an impedance."))
    findings = [f for f in job.screening.findings if f.check != CLOCK_IN_PHASES]
    with job.out.create() as path:
        choice = job.options, job.subset
        counts = export_recordings(path, job.store, job.estimates, *choice, job.about, findings)
    return Exported(counts.outcomes, counts.told("Kept", "receiver"))


def _tell_of(data: Selection, screening: Screening) -> None:
    """Add the findings about what has been exported."""
    tally = data.tally
    if tally.unrated and data.for_inversion:
        text = (
            f"No heading error is known for {counted(len(tally.unrated), 'receiver')}, such as "
            f"{min(tally.unrated)}. Give one with --heading-error."
        )
        screening.warn(_EXPORT, "", text)
    if tally.modelled:
        text = (
            f"{tally.modelled} data lack their other horizontal component. What a wrong heading "
            "would leak in from it is taken from a layered model."
        )
        screening.note(_EXPORT, "", text)
    typical = np.median(tally.widening or [0.0])
    widening = f"They widen the errors, typically by {typical:.1%} of the data."
    screening.recall(unapplied_warning(data.estimates, data.frequency.max(), widening))
    if tally.doubtful:
        text = f"{tally.doubtful} of the data that are written are flagged as doubtful."
        screening.warn(_EXPORT, "", text)


def _suffix(out: Location) -> str:
    return Path(out.name).suffix.lower()


def _require_options(kind: str, out: Location, options: ExportSettings) -> None:
    """Refuse an option that this format would pass over."""
    if kind in (*TABLES, "mth5"):  # which name the others, so that one config serves all
        return
    if options.strike is not None and kind != "mare2dem":
        raise SettingsError(f"--strike is for mare2dem's 2-D model, and {kind} has none.")
    if options.reciprocal and kind == "emg3d":
        raise SettingsError(
            "emg3d's receivers are points, so the antenna cannot be one. Leave out --reciprocal."
        )
    if options.reciprocal and kind not in _FOR_INVERSION:
        raise SettingsError(
            f"--reciprocal is for mare2dem and csemx. A {kind} table has both ends."
        )
    if kind == "emg3d" and _suffix(out) not in emg3d_survey.SUFFIXES:
        raise SettingsError(
            f"emg3d chooses its format by the name. End it in {', '.join(emg3d_survey.SUFFIXES)}."
        )


def _write_file(
    kind: str,
    path: Path,
    suffix: str,
    gathers: Iterable[Gather],
    data: Selection,
    about: Provenance,
) -> None:
    if kind == "mare2dem":
        first, options = data.tows[0], data.options
        strike = first.group.attributes.get("strike")  # of an imported file, whose tow it suits
        cure = "Export each line with --tow." if strike is None else None
        if options.strike is not None:
            strike = options.strike
            cure = f"That runs at right angles to the strike, along {(strike + 90) % 180:g}°."
        layout = (options.form, first.course, strike, options.reciprocal)
        write_emdata(path, gathers, about, *layout, advice_if_askew=cure)
    elif kind == "emg3d":
        emg3d_survey.write_survey(path, suffix, gathers, about, data.frequency)
    elif kind == "csv":
        spreadsheet.write_csv(path, gathers)
    else:
        from gpucsem.formats.netcdf import write_netcdf

        write_netcdf(path, gathers, about, data.frequency, data.components)


def _crs(store: Results, given: str | None) -> str | None:
    stored = store.attributes.get("crs")
    if not given:
        return None if stored in (None, "") else str(stored)
    wanted = projected_crs(given)
    try:
        same = not stored or wanted.equals(projected_crs(stored), ignore_axis_order=True)
    except InputError:
        return given  # which corrects an unusable one
    if not same:
        raise InputError(
            f"{store.root} is in {stored}, and exports keep its positions. Leave out --crs, or "
            "correct the store's attribute crs."
        )
    return given


def _write_bundle(
    out: Location,
    gathers: Iterable[Gather],
    options: ExportSettings,
    about: Provenance,
    is_folder: bool,
) -> None:
    last = out / "manifest.yaml" if is_folder else out
    with last.create() as path, tempfile.TemporaryDirectory(prefix=".", dir=path.parent) as scratch:
        folder = Path(scratch)
        csemx.write_bundle(folder, gathers, about, options.contractor, options.reciprocal)
        if not is_folder:
            root = SafeNames()(out.name[:-4] or "bundle")
            with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
                archive.comment = SIGNATURE.encode()
                for name in csemx.FILES:
                    archive.write(folder / name, f"{root}/{name}")
            return
        last.remove()  # a bundle without its manifest is seen to be incomplete
        for name in reversed(csemx.FILES[:-1]):
            with (out / name).create() as member:
                shutil.move(folder / name, member)
        shutil.move(folder / last.name, path)


def _export_reflection(job: _Job) -> Exported:
    tree = job.store.tree()
    if "reflection" not in tree or job.kind not in ("netcdf", "csv"):
        raise InputError(
            f"{job.store.root} has no tows. Only netcdf and csv can hold what mdd gives."
        )
    whole, table = tree["reflection"].to_dataset(), tree["receivers"].to_dataset()
    job.screening.recall(unused_options(whole, job.options))
    reflection, is_chosen, counts = chosen_reflection(whole, table, job.options, job.subset)
    summary = counts.told("Kept", "value")
    job.about.notes.append("This is the reflection response, with exp(-iwt).")
    job.conclude(summary)
    with job.out.create() as path:
        if job.kind == "csv":
            spreadsheet.write_reflection_csv(path, reflection, is_chosen)
        else:
            from gpucsem.formats.netcdf import write_reflection_netcdf

            write_reflection_netcdf(path, reflection, job.about)
    return Exported(counts.outcomes, summary)
