"""`ingest`: bring responses from outside formats into a results store."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpucsem.conventions import COMPONENTS, mean_heading
from gpucsem.data.findings import NOTE, Finding, about_tow, to_attribute
from gpucsem.data.gather import Gather
from gpucsem.data.labels import same_frequencies
from gpucsem.data.water import Water
from gpucsem.errors import InputError
from gpucsem.flags import DataFlag
from gpucsem.formats.cast import read_cast
from gpucsem.formats.emgs import read_emgs
from gpucsem.formats.mare2dem import emdata_gathers, read_emdata
from gpucsem.geodesy import crs_name, projected_crs
from gpucsem.location import Location, PathOrUrl
from gpucsem.orientation.rotation import rotate
from gpucsem.screening import Screening
from gpucsem.screening import readers_log as log
from gpucsem.screening.continuity import FEWEST_FIXES
from gpucsem.screening.layout import screen_crs, screen_places
from gpucsem.screening.saturation import find_saturation, saturation_findings
from gpucsem.screening.track import screen_navigation
from gpucsem.store import results
from gpucsem.store.layout import TowLayout
from gpucsem.store.nodes import check_id
from gpucsem.store.output import open_output
from gpucsem.store.survey import NAVIGATION, digest
from gpucsem.store.tows import DIP_REFERENCE, own_variables
from gpucsem.store.water import water_attributes
from gpucsem.version import __version__

_SEAWATER = 3.3
_FEATHERING = "feathering"  # the check


def ingest_emgs(
    files: Sequence[PathOrUrl],
    url: PathOrUrl,
    crs: str | None,
    overwrite: bool,
    skip: Sequence[str] = (),
    cast: "PathOrUrl | None" = None,
) -> None:
    """Do the work of `gpucsem.ingest_emgs`."""
    if not files:
        raise InputError("Name one or more EMGS files, and then the results store.")
    locations = [Location(file) for file in files]
    tows: dict[str, dict[str, Gather]] = {}
    surveys: dict[str, str] = {}
    screening = Screening(skip)
    for location in locations:
        with screening.listening():
            gather, survey = read_emgs(location)
        surveys.setdefault(gather.receiver, survey)
        tow = tows.setdefault(check_id(gather.tow, "tow"), {})
        if check_id(gather.receiver, "receiver") in tow:
            raise InputError(f"{location} repeats receiver {gather.receiver} on tow {gather.tow}.")
        other = next(iter(tow.values()), gather)
        if not same_frequencies(other.frequency, gather.frequency):
            raise InputError(f"{location} has other frequencies than the rest of tow {gather.tow}.")
        tow[gather.receiver] = gather
    ids = sorted({receiver for tow in tows.values() for receiver in tow})
    for gathers in tows.values():
        _screen(gathers, screening)
    if cast:  # the files' own conductivity is that at the antenna, and not at the seabed
        locations.append(_take_cast(cast, tows, None, screening))
    _store(url, "emgs", surveys[ids[0]], locations, [], tows, ids, crs, overwrite, screening)


def _take_cast(
    cast: PathOrUrl, tows: dict[str, dict[str, Gather]], stated: float | None, screening: Screening
) -> Location:
    """Give all gathers the water of a cast, and return its file."""
    file = Location(cast)
    gathers = [gather for tow in tows.values() for gather in tow.values()]
    with screening.listening():
        water = read_cast(file).water(float(np.median([g.place.depth for g in gathers])), stated)
    for gather in gathers:
        gather.water = water
    return file


def _screen(gathers: dict[str, Gather], screening: Screening) -> None:
    """Check a tow's navigation as each receiver has it, and flag the data of bad fixes."""
    for number, (name, gather) in enumerate(gathers.items()):
        track, of_receiver = gather.track, screening.aside()
        if (track.known & np.isfinite(track.time)).sum() < FEWEST_FIXES:
            continue
        fixes = {key: getattr(track, key) for key in NAVIGATION}
        sifted = screen_navigation(fixes, f"Tow {gather.tow}", of_receiver)
        is_doubtful = np.ones(len(track.time), bool)
        is_doubtful[sifted.rows] = False
        for start, stop in sifted.doubtful_spans:
            is_doubtful |= (track.time >= start) & (track.time <= stop)
        if screen_places(None, {name: gather.place}, {gather.tow: sifted}, of_receiver):
            is_doubtful[:] = True
        gather.flags[is_doubtful] |= int(DataFlag.DOUBTFUL_NAVIGATION)
        # The first receiver tells of the choices that were made, but hears only part of the tow.
        of_receiver.findings = [
            finding
            for finding in of_receiver.findings
            if finding.level != NOTE or not (number or finding.check == _FEATHERING)
        ]
        screening.join(of_receiver)
    screening.recall(_feathering_notes(list(gathers.values()), screening.aside()))


def _feathering_notes(gathers: Sequence[Gather], aside: Screening) -> list[Finding]:
    """Tell of a whole tow's feathering, from the fixes of all of its receivers."""
    pooled = {key: np.concatenate([getattr(g.track, key) for g in gathers]) for key in NAVIGATION}
    known = np.flatnonzero(np.isfinite(sum(pooled.values())))
    rows = known[np.unique(pooled["time"][known].round(), return_index=True)[1]]
    if len(rows) >= FEWEST_FIXES:
        fixes = {key: column[rows] for key, column in pooled.items()}
        screen_navigation(fixes, about_tow(gathers[0].tow), aside)
    return [f for f in aside.findings if (f.level, f.check) == (NOTE, _FEATHERING)]


def _screen_saturation(gathers: Sequence[Gather], screening: Screening) -> None:
    """Flag what is saturated of one receiver, on all its tows."""
    seen = {gather.tow: find_saturation(gather) for gather in gathers}
    tracks = {gather.tow: gather.track for gather in gathers}
    for finding in saturation_findings(gathers[0].receiver, gathers[0].place, seen, tracks):
        if screening.add(finding):
            for gather in gathers:
                finding.mark(gather)


def ingest_mare2dem(
    file: PathOrUrl,
    url: PathOrUrl,
    crs: str | None,
    water_conductivity: float | None,
    column: str | None,
    encoding: str | None,
    overwrite: bool,
    skip: Sequence[str] = (),
    cast: "PathOrUrl | None" = None,
) -> None:
    """Do the work of `gpucsem.ingest_mare2dem`."""
    if water_conductivity is not None and not 0 < water_conductivity <= 100:
        raise InputError("The water's conductivity must be between 0 and 100 S/m.")
    location = Location(file)
    screening = Screening(skip)
    with screening.listening():
        data = read_emdata(location, encoding)
        gathers, fixed = emdata_gathers(data, water_conductivity or _SEAWATER, column)
        if water_conductivity is None and not cast:
            log.warning("Took %g S/m for the water; --water-conductivity sets it.", _SEAWATER)
        if data.crs and not crs:
            log.info("Took %s from the file, which names no datum; --crs sets another.", data.crs)
    tow = {check_id(gather.receiver, "receiver"): gather for gather in gathers}
    options = [water_conductivity, column, encoding]
    tows = {gathers[0].tow: tow}
    files = [location, *([_take_cast(cast, tows, water_conductivity, screening)] if cast else [])]
    crs = crs or data.crs
    name = location.name.rpartition(".")[0]
    _store(
        url,
        "mare2dem",
        name,
        files,
        options,
        tows,
        list(tow),
        crs,
        overwrite,
        screening,
        fixed,
    )


def _store(
    url: PathOrUrl,
    kind: str,
    survey: str,
    inputs: list[Location],
    options: list[Any],
    tows: dict[str, dict[str, Gather]],
    ids: list[str],
    crs: str | None,
    overwrite: bool,
    screening: Screening,
    fixed: dict[str, Any] | None = None,
) -> None:
    """Write gathers by tow and receiver. `fixed` has tow attributes that the format dictates."""
    if crs:
        projected_crs(crs)
    receivers = [next(tow[name] for tow in tows.values() if name in tow) for name in ids]
    easting, northing, depth = np.array([gather.place for gather in receivers]).T
    screen_crs(crs, easting, northing, screening)
    for name in ids:
        _screen_saturation([tow[name] for tow in tows.values() if name in tow], screening)
    screening.conclude()
    options = [*options, *screening.skip]
    job = digest([crs, sorted(str(location.files()) for location in inputs), *options])
    with open_output(url, *inputs) as output:
        if output.holds(job, overwrite):
            return
        output.start("results", job, overwrite)
        headings = {gather.receiver: gather.heading for gather in receivers}
        for name, gathers in tows.items():
            _write_tow(output.build, name, gathers, headings, fixed or {})
        table = {"receiver": ids, "easting": easting, "northing": northing, "depth": depth}
        table |= {"heading": list(headings.values()), "clock_offset": np.full(len(ids), np.nan)}
        results.write_table(
            output.build / "receivers", {k: (["receiver"], v) for k, v in table.items()}, {}
        )
        water = receivers[0].water
        if water.is_uniform:  # which each file may state for itself
            water = Water.of(np.median([gather.water.conductivities for gather in receivers]))
        attributes = {
            "name": survey,
            **water_attributes(water, float(np.nanmedian(depth))),
            "history": [f"gpucsem {__version__} ingest {kind}"],
            "job": job,
            "findings": to_attribute(screening.findings),
        }
        attributes |= {"screening_skip": screening.skip} if screening.skip else {}
        output.commit("results", attributes | ({"crs": crs_name(crs)} if crs else {}))


def _write_tow(
    root: Location,
    name: str,
    gathers: dict[str, Gather],
    headings: dict[str, float],
    fixed: dict[str, Any],
) -> None:
    ids, members = list(headings), list(gathers.values())
    components = [c for c in COMPONENTS if any(c in gather.components for gather in members)]
    frequency = members[0].frequency
    shape = (max(len(gather.field) for gather in members), len(frequency), len(components))
    variables = {
        **own_variables([gathers.get(receiver) for receiver in ids], shape[0]),
        "receiver": (["receiver"], ids),
        "frequency": (["frequency"], frequency),
        "component": (["component"], components),
    }
    attributes = {
        "heading": mean_heading([gather.track.course for gather in members]),
        "dipole_length": float(np.median(members[0].track.length)),
        "frame": "receiver",
        DIP_REFERENCE: members[0].track.dip_is_from.value,
    }
    layout = TowLayout(name, shape, 1, np.isin(ids, list(gathers)))
    layout.create(root, variables, attributes | fixed)

    for receiver, gather in gathers.items():
        # Each file may be turned to its own line, but a receiver has one frame.
        turn = headings[receiver] - gather.heading
        if abs(turn) > 0:
            rotate(gather, gather.components, turn)
        block = results.empty_block(shape, DataFlag.NOT_RECORDED)
        columns = [components.index(component) for component in gather.components]
        for key, values in gather.arrays.items():
            block[key][: len(values), :, columns] = values
        layout.write(root, {ids.index(receiver): block})
