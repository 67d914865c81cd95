"""Small surveys, and truths that share no code with gpucsem."""

import uuid

import empymod
import numpy as np

from gpucsem.location import Location

ORIGIN = (500000.0, 6700000.0)


def scenario(course=70.0, headings=(10.0, 250.0), clocks=(0.0, 0.03), reach=3500.0, **changes):
    """One tow at 1 m/s, over a receiver for each heading."""
    end = reach * np.array([np.sin(np.radians(course)), np.cos(np.radians(course))])
    receivers = [
        {
            "id": "ABCD"[n],
            "position": (0.04 * n * end + 4).tolist(),
            "heading": h,
            "clock_offset": c,
        }
        for n, (h, c) in enumerate(zip(headings, clocks, strict=True))
    ]
    return {
        "earth": {"conductivities": [0.7, 0.3], "thicknesses": [800.0]},
        "source": {"highest_harmonic": 7},
        "tows": [{"id": "L1", "start": (-end).tolist(), "end": end.tolist()}],
        "receivers": receivers,
    } | changes


def true_response(tree, tow, receiver, sources, component):
    """Model the stored geometry over `scenario`'s earth with empymod: (source, frequency)."""
    gather = tree[f"tows/{tow}"].ds.sel(receiver=receiver).isel(source=sources)
    place = tree["receivers"].ds.sel(receiver=receiver)
    north, east = (gather[f"source_{k}"].values - float(place[k]) for k in ("northing", "easting"))
    axis = gather.attrs["heading"] + 90 * (component[1] == "y")
    return empymod.bipole(  # x north, y east and z down is right-handed, with clockwise azimuths
        _wire(float(gather["source_heading"][0]), gather.attrs["dipole_length"]),
        [-north, -east, 1000.0, axis, 90 * (component[1] == "z")],
        [0, 1000, 1800], [2e14, 1 / 3.3, 1 / 0.7, 1 / 0.3], gather["frequency"].values,
        mrec=component[0] == "H", srcpts=7, verb=0,
    ).T.conj()  # fmt: skip


def _wire(heading, length):
    north, east = length / 2 * np.cos(np.radians(heading)), length / 2 * np.sin(np.radians(heading))
    return [-north, north, -east, east, 960.0, 960.0]


def offsets(tree, tow, receiver):
    gather, place = tree[f"tows/{tow}"].ds, tree["receivers"].ds.sel(receiver=receiver)
    gather = gather.sel(receiver=receiver)
    return np.hypot(
        *(gather[f"source_{k}"].values - float(place[k]) for k in ("northing", "easting"))
    )


def turn_between(a, b):
    return np.abs((np.asarray(a) - b + 180) % 360 - 180)


def files_of(folder):
    return {p: p.read_bytes() for p in folder.rglob("*") if p.is_file() and ".work" not in p.parts}


def in_memory(data):
    file = Location(f"memory://{uuid.uuid4().hex}/file.txt")
    file.write(data)
    return file
