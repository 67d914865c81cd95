"""`ingest`: bring responses from outside formats into a results store."""

from collections.abc import Sequence

import numpy as np

from gpucsem import __version__
from gpucsem.conventions import COMPONENTS, course_over_ground, mean_heading
from gpucsem.errors import InputError
from gpucsem.flags import DataFlag
from gpucsem.formats.emgs import Gather, read_emgs
from gpucsem.location import Location, PathOrUrl
from gpucsem.orientation.rotation import rotate_block
from gpucsem.store import results
from gpucsem.store.nodes import check_id
from gpucsem.store.output import open_output
from gpucsem.store.survey import digest
from gpucsem.timescale import to_datetime64


def ingest_emgs(
    files: Sequence[PathOrUrl], url: PathOrUrl, crs: str | None, overwrite: bool
) -> None:
    """Do the work of `gpucsem.ingest_emgs`."""
    if not files:
        raise InputError("Name one or more EMGS files, and then the results store.")
    locations = [Location(file) for file in files]
    tows: dict[str, dict[str, Gather]] = {}
    receivers: dict[str, Gather] = {}
    for location in locations:
        gather = read_emgs(location)
        tow = tows.setdefault(check_id(gather.tow, "tow"), {})
        if check_id(gather.receiver, "receiver") in tow:
            raise InputError(f"{location} repeats receiver {gather.receiver} on tow {gather.tow}.")
        other = next(iter(tow.values()), gather)
        same = other.frequency.shape == gather.frequency.shape
        if not same or not np.allclose(other.frequency, gather.frequency, rtol=1e-6):
            raise InputError(f"{location} has other frequencies than the rest of tow {gather.tow}.")
        tow[gather.receiver] = gather
        receivers.setdefault(gather.receiver, gather)

    ids = sorted(receivers)
    job = digest([crs, sorted(str(location.files()) for location in locations)])
    with open_output(url, *locations) as output:
        if output.holds(job) and not overwrite:
            return
        output.start("results", job, overwrite)
        for name, gathers in tows.items():
            _write_tow(output.build, name, gathers, {r: receivers[r].heading for r in ids})
        easting, northing, depth = np.array([receivers[r].position for r in ids]).T
        heading = [receivers[r].heading for r in ids]
        table = {"receiver": ids, "easting": easting, "northing": northing, "depth": depth}
        table |= {"heading": heading, "clock_offset": np.full(len(ids), np.nan)}
        results.write_table(
            output.build / "receivers", {k: (["receiver"], v) for k, v in table.items()}, {}
        )
        attributes = {
            "name": receivers[ids[0]].survey,
            "water_conductivity": float(
                np.median([g.water_conductivity for g in receivers.values()])
            ),
            "history": [f"gpucsem {__version__} ingest emgs"],
            "job": job,
        }
        output.commit("results", attributes | ({"crs": crs} if crs else {}))


def _write_tow(
    root: Location, name: str, gathers: dict[str, Gather], headings: dict[str, float]
) -> None:
    ids, members = list(headings), list(gathers.values())
    components = [c for c in COMPONENTS if any(c in gather.components for gather in members)]
    frequency = members[0].frequency
    shape = (max(len(gather.time) for gather in members), len(frequency), len(components))
    place = np.full((5, len(ids), shape[0]), np.nan)
    current = np.full((len(ids), *shape[:2]), np.nan)
    for gather in members:
        row, count = ids.index(gather.receiver), len(gather.time)
        place[:, row, :count], current[row, :count] = (
            [gather.time, *gather.source.T],
            gather.current,
        )
    coordinates = zip(
        results.SOURCE_COORDINATES, [to_datetime64(place[0]), *place[1:]], strict=True
    )
    variables = {key: (["receiver", "source"], values) for key, values in coordinates} | {
        "receiver": (["receiver"], ids),
        "frequency": (["frequency"], frequency),
        "component": (["component"], components),
        "current": (["receiver", "source", "frequency"], current),
    }
    courses = [course_over_ground(g.time, *g.source[:, [0, 1, 3]].T) for g in members]
    attributes = {"heading": mean_heading(courses), "dipole_length": members[0].dipole_length}
    results.create_tow(root, name, variables, attributes | {"frame": "receiver"})

    for row, receiver in enumerate(ids):
        block = results.empty_block(shape, DataFlag.NOT_RECORDED)
        if own := gathers.get(receiver):
            at = (slice(len(own.time)), slice(None), [components.index(c) for c in own.components])
            block["field"][at], block["sigma"][at] = own.field, own.sigma
            block["flags"][np.isfinite(block["field"])] = 0
            # Each file may be turned to its own line, but a receiver has one frame.
            if abs(turn := headings[receiver] - own.heading) > 0:
                rotate_block(block, components, turn)
        results.write_block(root, name, row, block)
