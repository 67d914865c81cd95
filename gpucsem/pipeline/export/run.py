"""`export`: write results in a format that other programs read."""

import logging
import shutil
import tempfile
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import closing
from pathlib import Path

import numpy as np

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
from gpucsem.pipeline.export.reflection import chosen_reflection, unused_options
from gpucsem.pipeline.export.selection import ExportSettings, Selection
from gpucsem.pipeline.screen_results import screen_results, unapplied_warning
from gpucsem.screening import Screening
from gpucsem.store.results import Results

log = logging.getLogger(__name__)

_FOR_INVERSION = ("csemx", "mare2dem", "emg3d")
FORMATS = (*_FOR_INVERSION, "netcdf", "csv")
_EXPORT = "export"  # the `check` of its own findings
_POLAR_SNR = 4.0  # below it, the errors of amplitude and phase are far from Gaussian


def run_export(
    kind: str,
    source: PathOrUrl,
    url: PathOrUrl,
    options: ExportSettings,
    crs: str | None,
    overwrite: bool,
    subset: Subset = WHOLE,
) -> dict[str, int]:
    """Do the work of `gpucsem.export`. `subset` is what a tree has selected of the source."""
    if kind not in FORMATS:
        raise SettingsError(f"Unknown format {kind!r}. Choose from {', '.join(FORMATS)}.")
    store, out = Results(source), Location(url)
    _require_options(kind, out, options)
    is_folder = kind == "csemx" and not out.name.lower().endswith(".zip")
    claim(out, store.root, overwrite, csemx.FILES if is_folder else ())
    crs = _crs(store, crs)
    screening = screen_results(store, options.screening.skip, crs)
    screening.conclude()
    about = Provenance(
        str(store.attributes.get("name") or ""), crs, store.water_conductivity, store.water
    )
    if not store.tow_ids:
        return _export_reflection(kind, store, out, about, options, screening, subset)
    for_inversion = kind in _FOR_INVERSION
    if options.part != "field":
        tell = screening.warn if for_inversion else screening.note
        tell(_EXPORT, "", f"These are {options.part}going fields, not total ones.")
    polar = kind == "mare2dem" and options.form != "real-imaginary"
    runner = Runner(options.run)

    def gathers() -> Iterator[Gather]:
        """Yield the data, and then complete the notes, which every format writes last."""
        with store.state.kept():
            yield from data.gathers(runner)
        _tell_of(data, screening)
        about.notes.append(
            f"Errors are at least {100 * options.error_floor:g} % of the amplitude, and include "
            "the uncertainty of heading, tilt and antenna, and what was found and not applied."
        )
        about.notes.extend(finding.line for finding in gravest_first(screening.findings))

    with runner.started(None, store.root), closing(gathers()) as each:  # type: ignore[type-var]
        data = Selection(store, options, for_inversion, _POLAR_SNR * polar, subset, runner)
        if kind == "csemx":
            _write_bundle(out, each, options, about, is_folder)
        else:
            with out.create() as path:
                _write_file(kind, path, _suffix(out), each, data, about)
    tally = data.tally
    log.info("Wrote %s. %s", out, tally.summary)
    return {"kept": tally.count, **{cause: int(n) for cause, n in tally.left_out.items() if n}}


def _tell_of(data: Selection, screening: Screening) -> None:
    """Add the findings about what has been exported."""
    tally = data.tally
    if tally.unrated and data.for_inversion:
        text = (
            f"{len(tally.unrated)} receivers, such as {min(tally.unrated)}, have no heading error. "
            "Give one with --heading-error."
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


def _export_reflection(
    kind: str,
    store: Results,
    out: Location,
    about: Provenance,
    options: ExportSettings,
    screening: Screening,
    subset: Subset,
) -> dict[str, int]:
    tree = store.tree()
    if "reflection" not in tree or kind not in ("netcdf", "csv"):
        raise InputError(f"{store.root} has no tows. Only netcdf and csv can hold what mdd gives.")
    whole = tree["reflection"].to_dataset()
    screening.recall(unused_options(whole, options))
    reflection, counts = chosen_reflection(whole, tree["receivers"].to_dataset(), options, subset)
    with out.create() as path:
        if kind == "csv":
            spreadsheet.write_reflection_csv(path, reflection)
        else:
            from gpucsem.formats.netcdf import write_reflection_netcdf

            about.notes.append("The reflection response, with exp(-iwt).")
            about.notes.extend(finding.line for finding in gravest_first(screening.findings))
            write_reflection_netcdf(path, reflection, about)
    log.info("Wrote %d values of the reflection response to %s.", counts["kept"], out)
    return counts
