"""Write netCDF-4. A record is one receiver and one source, so ragged data need no padding."""

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import h5netcdf
import h5py
import numpy as np

from gpucsem.data.gather import Gather
from gpucsem.flags import DataFlag, flag_attributes
from gpucsem.formats.exporting import WRITTEN_BY, Provenance

if TYPE_CHECKING:
    import xarray as xr

_UNITS = {
    "time": "seconds since 1970-01-01",
    **dict.fromkeys(["x_heading", "source_heading", "source_dip"], "degree"),
}
_OF_ZARR = ("_FillValue", "all_chunks_stored")
_VALUES_A_WRITE = 2**18
_RESPONSE = "E in V/(A m^2) and H in 1/m^2, with exp(-iwt); x along x_heading, z down"


def _attributes(about: Provenance) -> dict[str, Any]:
    cast = {} if about.water.is_uniform else about.water.as_cast()
    return {
        "source": WRITTEN_BY,
        "title": about.name or "unnamed",
        "water_conductivity": about.water_conductivity,
        **{f"water_profile_{key}": values for key, values in cast.items()},
        "comment": "\n".join(about.notes),
        **({"crs": about.crs} if about.crs else {}),
    }


def write_netcdf(
    path: Path,
    gathers: Iterable[Gather],
    about: Provenance,
    frequency: np.ndarray,
    components: Sequence[str],
) -> None:
    """`frequency` (sorted) and `components` cover those of all gathers."""
    text = h5py.string_dtype()
    # Through a stream, as HDF5 would lock a path, which some file systems cannot.
    with path.open("w+b") as stream, h5netcdf.File(stream, "w") as file:
        file.attrs.update(_attributes(about))  # first, where a later export finds the signature
        sizes = {"frequency": len(frequency), "component": len(components)}
        file.dimensions = {"record": None, **sizes}
        file.create_variable("frequency", ("frequency",), data=frequency).attrs["units"] = "Hz"
        file.create_variable("component", ("component",), text)[:] = np.array(components, object)
        start = 0
        for records in _joined(_records(gather, frequency, components) for gather in gathers):
            stop = start + len(records["time"])
            file.resize_dimension("record", stop)
            for key, values in records.items():
                if key not in file.variables:
                    variable = file.create_variable(
                        key,
                        ("record", *sizes)[: values.ndim],
                        text if values.dtype == object else values.dtype,
                        chunks=(512, *values.shape[1:]),
                        fletcher32=values.dtype != object,
                    )
                    variable.attrs.update(_described(key, records))
                file[key][start:stop] = values
            start = stop
        file.attrs["comment"] = "\n".join(about.notes)


def _joined(parts: Iterable[dict[str, np.ndarray]]) -> Iterator[dict[str, np.ndarray]]:
    """Join the records of several gathers, as each write to a variable takes a millisecond."""
    remaining = iter(parts)
    for first in remaining:
        held, size = [first], first["real"].size
        while size < _VALUES_A_WRITE and (part := next(remaining, None)):
            held.append(part)
            size += part["real"].size
        yield {key: np.concatenate([part[key] for part in held]) for key in first}


def _records(
    gather: Gather, frequency: np.ndarray, components: Sequence[str]
) -> dict[str, np.ndarray]:
    count = len(gather.field)
    records = {
        "receiver": np.full(count, gather.receiver, object),
        "tow": np.full(count, gather.tow, object),
    }
    for key in ("easting", "northing", "depth", "heading", "dip", "length"):
        records[f"source_{key}"] = getattr(gather.track, key)
    records |= {"offset": gather.offset.round(6), "time": gather.track.time}
    for key, value in gather.place._asdict().items():
        records[f"receiver_{key}"] = np.full(count, value)
    records["x_heading"] = np.full(count, gather.heading)
    columns = np.array([components.index(name) for name in gather.components])
    at = np.ix_(np.arange(count), np.searchsorted(frequency, gather.frequency), columns)
    arrays = {
        "real": gather.field.real,
        "imag": gather.field.imag,
        "sigma": gather.sigma,
        "error": gather.whole_error,
        "flags": gather.flags,
    }
    for key, values in arrays.items():
        missing = np.uint32(DataFlag.NOT_RECORDED) if key == "flags" else np.nan
        records[key] = np.full((count, len(frequency), len(components)), missing)
        records[key][at] = values
    return records


def _described(key: str, records: dict[str, np.ndarray]) -> dict[str, Any]:
    if records[key].ndim == 1:
        return {} if records[key].dtype == object else {"units": _UNITS.get(key, "m")}
    coordinates = {"coordinates": " ".join(k for k, values in records.items() if values.ndim == 1)}
    return coordinates | (flag_attributes(DataFlag) if key == "flags" else {"comment": _RESPONSE})


def write_reflection_netcdf(path: Path, reflection: "xr.Dataset", about: Provenance) -> None:
    response = reflection["response"]
    table = reflection.drop_vars("response").assign(real=response.real, imag=response.imag)
    for key in [key for key in table.data_vars if table[key].dtype.kind == "c"]:
        parts = {f"{key}_real": table[key].real, f"{key}_imag": table[key].imag}
        table = table.drop_vars([key]).assign(parts)
    for key in [key for key in table.variables if table[key].dtype.kind in "OUT"]:
        table[key] = (table[key].dims, list(map(str, table[key].values)))
    table = table.drop_encoding()
    for variable in table.variables.values():
        variable.attrs = {k: v for k, v in variable.attrs.items() if k not in _OF_ZARR}
    kept = {key: value for key, value in table.attrs.items() if key != "warnings"}
    table.attrs = _attributes(about) | kept
    path.write_bytes(table.to_netcdf(engine="h5netcdf"))
