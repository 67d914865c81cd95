"""`export`: write results in a format that other programs read."""

import logging
import shutil
import tempfile
import zipfile
from pathlib import Path

import numpy as np

from gpucsem.errors import InputError, SettingsError
from gpucsem.formats import csemx, emg3d_survey, spreadsheet
from gpucsem.formats.exporting import SIGNATURE, Provenance, SafeNames
from gpucsem.formats.mare2dem_writer import write_emdata
from gpucsem.geodesy import projected_crs
from gpucsem.location import Location, PathOrUrl
from gpucsem.pipeline.claims import claim
from gpucsem.pipeline.export.selection import ExportSettings, Selection
from gpucsem.pipeline.findings import warn_of_unapplied
from gpucsem.pipeline.screen_results import recall_warnings, screen_results
from gpucsem.self_calibration.unapplied import notable_unapplied
from gpucsem.store.results import Results

log = logging.getLogger(__name__)

_FOR_INVERSION = ("csemx", "mare2dem", "emg3d")
FORMATS = (*_FOR_INVERSION, "netcdf", "csv")
_NOTED = 20  # warnings of the input, in a file's notes
_POLAR_SNR = 4.0  # below it, the errors of amplitude and phase are far from Gaussian


def run_export(
    kind: str,
    source: PathOrUrl,
    url: PathOrUrl,
    options: ExportSettings,
    crs: str | None,
    overwrite: bool,
) -> dict[str, int]:
    """Do the work of `gpucsem.export`."""
    if kind not in FORMATS:
        raise SettingsError(f"Unknown format {kind!r}. Choose from {', '.join(FORMATS)}.")
    store, out = Results(source), Location(url)
    _require_options(kind, out, options)
    is_folder = kind == "csemx" and not out.name.lower().endswith(".zip")
    claim(out, store.root, overwrite, csemx.FILES if is_folder else ())
    notes = [
        f"Errors are at least {100 * options.error_floor:g} % of the amplitude, and include the "
        "heading's uncertainty."
    ]
    attributes = store.attributes
    for_inversion = kind in _FOR_INVERSION
    name = str(attributes.get("name") or "")
    crs = _crs(store, crs)
    screen_results(store, options.screening.skip, crs).conclude()
    about = Provenance(name, crs, attributes["water_conductivity"], notes)
    if not store.tow_ids:
        return _export_reflection(kind, store, out, about)
    if options.part != "field":
        notes.append(f"These are {options.part}going fields, not total ones.")
        log.log(logging.WARNING if for_inversion else logging.INFO, "%s", notes[-1])

    polar = kind == "mare2dem" and options.form != "real-imaginary"
    data = Selection(store, options, for_inversion, _POLAR_SNR * polar)
    unapplied = notable_unapplied(data.estimates, data.frequency.max())
    if unapplied:
        notes.append(
            f"They also stand for corrections that are not applied: {', '.join(unapplied)}."
        )
    notes += [f"Warning: {' '.join(text.split())}" for text in recall_warnings(store)[:_NOTED]]
    if kind == "csemx":
        _write_bundle(out, data, about, is_folder)
    else:
        with out.create() as path:
            _write_file(kind, path, _suffix(out), data, about)
    if data.unrated and for_inversion:
        log.warning(
            "%d receivers, such as %s, have no heading error. Give one with --heading-error.",
            len(data.unrated),
            min(data.unrated),
        )
    if unapplied:
        widening = (
            f"They widen the errors, typically by {np.median(data.widening):.1%} of the data."
        )
        warn_of_unapplied(store, unapplied, widening)
    if data.doubtful:
        log.warning("%d of the data that are written are flagged as doubtful.", data.doubtful)
    log.info("Wrote %s. %s", out, data.summary)
    return {"kept": data.count, **{cause: int(n) for cause, n in data.left_out.items() if n}}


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


def _write_file(kind: str, path: Path, suffix: str, data: Selection, about: Provenance) -> None:
    if kind == "mare2dem":
        _write_emdata(path, data, about)
    elif kind == "emg3d":
        emg3d_survey.write_survey(path, suffix, data, about, data.frequency)
    elif kind == "csv":
        spreadsheet.write_csv(path, data)
    else:
        from gpucsem.formats.netcdf import write_netcdf

        write_netcdf(path, data, about, data.frequency, data.components)


def _write_emdata(path: Path, data: Selection, about: Provenance) -> None:
    first = data.tows[0].group.attributes
    options = data.options
    strike = first.get("strike") if options.strike is None else options.strike
    askew = write_emdata(
        path, data, about, options.form, first["heading"], strike, options.reciprocal
    )
    if askew and options.strike is not None:
        log.warning(
            "Tow %s crosses the profile, which runs at right angles to the strike, along %g°.",
            ", ".join(sorted(askew)),
            (options.strike + 90) % 180,
        )
    elif askew and strike is None:
        log.warning(
            "MARE2DEM's earth is 2-D, but tow %s crosses the profile. Export each line with --tow.",
            ", ".join(sorted(askew)),
        )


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


def _write_bundle(out: Location, data: Selection, about: Provenance, is_folder: bool) -> None:
    last = out / "manifest.yaml" if is_folder else out
    with last.create() as path, tempfile.TemporaryDirectory(prefix=".", dir=path.parent) as scratch:
        folder = Path(scratch)
        csemx.write_bundle(folder, data, about, data.options.contractor, data.options.reciprocal)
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
    kind: str, store: Results, out: Location, about: Provenance
) -> dict[str, int]:
    tree = store.tree()
    if "reflection" not in tree or kind not in ("netcdf", "csv"):
        raise InputError(f"{store.root} has no tows. Only netcdf and csv can hold what mdd gives.")
    reflection = tree["reflection"].to_dataset()
    with out.create() as path:
        if kind == "csv":
            spreadsheet.write_reflection_csv(path, reflection)
        else:
            from gpucsem.formats.netcdf import write_reflection_netcdf

            about.notes[:] = ["The reflection response, with exp(-iwt)."]
            about.notes.extend(f"Warning: {text}" for text in reflection.attrs.get("warnings", []))
            write_reflection_netcdf(path, reflection, about)
    log.info("Wrote the whole reflection response to %s.", out)
    return {"kept": reflection["response"].size}
