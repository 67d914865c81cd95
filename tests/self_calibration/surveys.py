"""Stacks with known faults, made from the simulator's empymod fields without any time series."""

import empymod
import numpy as np

from gpucsem.config import load
from gpucsem.flags import DOUBTFUL, ReceiverFlag
from gpucsem.simulate.scenario import Scenario
from gpucsem.simulate.survey import Simulation
from gpucsem.store import results
from gpucsem.store.output import open_output

ALL = ["Ex", "Ey", "Ez", "Hx", "Hy", "Hz"]
HORIZONTAL = ["Ex", "Ey", "Hx", "Hy"]
EARTH = {"conductivities": [0.9, 0.5, 0.04, 0.6], "thicknesses": [130.0, 750.0, 80.0]}
EAST = {"id": "east", "start": [-4000, 0], "end": [4000, 0], "feathering": 6}
NORTH = {"id": "north", "start": [100, -4000], "end": [100, 4000], "feathering": -5}


def receivers(*faults):
    """One receiver for each mapping, along the eastward tow and at all sorts of headings."""
    return [
        {"id": f"R{n}", "position": [300 * n - 500, 8 - 5 * n], "heading": (25 + 104 * n) % 360}
        | {"clock_offset": 0.02 - 0.013 * n}
        | own
        for n, own in enumerate(faults)
    ]


def write_stacks(path, receivers, tows=(EAST,), components=HORIZONTAL, edit=None, **scenario):
    """Write point values in the receivers' frames. `edit(tow, arrays)` may change them."""
    model = {"earth": EARTH, "source": {"highest_harmonic": 7}, "tows": list(tows)}
    checked = load(Scenario, model | {"receivers": receivers} | scenario)
    simulation, random = Simulation(checked), np.random.default_rng(0)
    columns, ids = [ALL.index(name) for name in components], [r.id for r in checked.receivers]
    true = [
        [*np.add(checked.origin, r.position), simulation.depth_of(r)] for r in checked.receivers
    ]
    places = np.subtract(true, [r.shift for r in checked.receivers]).T
    with open_output(path) as output:
        output.start("results", "test", overwrite=True)
        table = dict(zip(("easting", "northing", "depth"), places, strict=True))
        for track in simulation.tracks:
            log = {key: values[2::6] for key, values in simulation.navigation(track, 0.0).items()}
            seconds = log["time"] - track.begin
            field = np.array([
                simulation.response(r, track, seconds)[..., columns]
                * np.exp(2j * np.pi * simulation.frequency * r.clock_offset)[:, None]
                for r in checked.receivers
            ])  # fmt: skip
            arrays = {"field": field} | {f"source_{k}": v for k, v in log.items() if k != "time"}
            if edit:
                edit(track.tow.id, arrays | {"table": table})
            sigma = 1e-3 * abs(field) + [1e-16 if c[0] == "E" else 1e-13 for c in components]
            noisy = field + sigma * (random.standard_normal((*field.shape, 2)) @ [1, 1j])
            variables = {key: (["source"], v) for key, v in arrays.items() if key != "field"}
            variables["time"] = (["source"], log["time"].astype("datetime64[s]"))
            axes = {"receiver": ids, "frequency": simulation.frequency, "component": components}
            variables |= {key: ([key], labels) for key, labels in axes.items()}
            attributes = {"heading": track.course % 360, "frame": "receiver"}
            attributes["dipole_length"] = checked.source.dipole_length
            slab = {"field": noisy, "sigma": sigma}
            results.write_tow_in_slabs(output.build, track.tow.id, variables, attributes, [slab])
        table["receiver"] = ids
        results.write_table(
            output.build / "receivers", {k: (["receiver"], v) for k, v in table.items()}, {}
        )
        output.commit("results", simulation.stated_water | {"crs": checked.crs})
    return path


def modelled(receiver, source, heading, dip, x_heading, frequency, components=HORIZONTAL):
    """What an inversion would model with empymod for one stated geometry: (frequency, component).

    Places are easting, northing and depth. The seabed is wherever the receiver is.
    """
    nodes, weights = np.polynomial.legendre.leggauss(5)
    level, down = 125 * nodes * np.cos(np.radians(dip)), 125 * nodes * np.sin(np.radians(dip))
    points = [
        source[1] - receiver[1] + level * np.cos(np.radians(heading)),
        source[0] - receiver[0] + level * np.sin(np.radians(heading)),
        source[2] + down,
    ]
    depths = [0, *np.cumsum([receiver[2], *EARTH["thicknesses"]])]
    resistivities = [2e14, 1 / 3.3, *1 / np.array(EARTH["conductivities"])]
    return np.array([
        empymod.bipole(
            [*points, heading, dip],
            [0, 0, receiver[2], x_heading + 90 * (name[1] == "y"), 90 * (name[1] == "z")],
            depths, resistivities, frequency, mrec=name[0] == "H", verb=0,
        ) @ (weights / 2)
        for name in components
    ]).T.conj()  # fmt: skip


def field_errors(tree, tow, receiver, offsets=(-2500, 1200)):
    """Return the largest error of E and of H, over their size, at the geometry that is stated."""
    data, place = tree[f"tows/{tow}"].ds.sel(receiver=receiver), tree["receivers"].ds
    place = [float(place[key].sel(receiver=receiver)) for key in ("easting", "northing", "depth")]
    sources = np.array([data[f"source_{key}"] for key in ("easting", "northing", "depth")]).T
    course = np.radians(data.attrs["heading"])
    along = (sources - place)[:, :2] @ [np.sin(course), np.cos(course)]
    components, errors = data["component"].values.tolist(), []
    for offset in offsets:
        own = data.isel(source=(n := np.abs(along - offset).argmin()), frequency=[0, 1])
        angles = (
            float(own["source_heading"]),
            float(own.get("source_dip", 0)),
            data.attrs["heading"],
        )
        truth = modelled(place, sources[n], *angles, own["frequency"].values, components)
        sizes = [
            np.linalg.norm(a.reshape(2, 2, -1), axis=-1)
            for a in (own["field"].values - truth, truth)
        ]
        errors.append(sizes[0] / sizes[1])
    return np.max(errors, axis=(0, 1))


def doubted(tree, tow="east", bits=DOUBTFUL):
    """Return the components in doubt, for each receiver that has any."""
    flags = (tree[f"tows/{tow}/flags"] & int(bits)).any(["source", "frequency"])
    names = {r: flags["component"].values[flags.sel(receiver=r)] for r in flags["receiver"].values}
    return {str(receiver): " ".join(own) for receiver, own in names.items() if own.size}


def flags_of(tree):
    return [ReceiverFlag(int(bits)) for bits in tree["receivers/flags"].values]
