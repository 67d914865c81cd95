"""Zarr nodes at a `Location`: checked metadata, checksummed arrays, and no silent lost chunks."""

import itertools
import json
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numcodecs import Blosc, VLenUTF8, blosc

from gpucsem.data.findings import WARNING, Finding
from gpucsem.errors import InputError, StorageError
from gpucsem.location import Location, concurrently, is_litter
from gpucsem.store import shards, zarr_v2

blosc.use_threads = False  # as Zarr sets it; its threads would also order blocks by chance

FORMAT_VERSION = 1
UNFINISHED = "unfinished"
"""The `gpucsem_format` of a store that is still being written."""
_METADATA_FILES = {"zarr.json", *zarr_v2.FILES}
_LONGEST_AXIS, _LONGEST_CHUNK = 2**53, 2**34
_KNOWN_FIELDS = {  # of Zarr 3.1, and zarr-python's one addition
    *("zarr_format", "node_type", "attributes", "shape", "data_type", "chunk_grid", "fill_value"),
    *("chunk_key_encoding", "codecs", "storage_transformers", "dimension_names"),
    "consolidated_metadata",
}


def check_id(name: str, kind: str) -> str:
    """Refuse an id that cannot name a Zarr node."""
    reserved = name.strip(". ") in ("", "zarr.json") or name.startswith("__")
    if reserved or len(name) > 100 or re.search(r"[/\\\x00-\x1f\ufffd]", name):
        raise InputError(
            f"{name!r} cannot be a {kind} id. Use 1 to 100 characters, without slashes."
        )
    return name


def read_metadata(node: Location) -> dict[str, Any] | None:
    """Return a node's zarr.json, or None if there is none."""
    data = (node / "zarr.json").read()
    if data is None:
        return None
    try:
        metadata = _with_long_names({"attributes": {}, **json.loads(data)})
    except (ValueError, TypeError, AttributeError, RecursionError):
        raise StorageError(f"{node}/zarr.json is corrupt. Restore it from a copy.") from None
    if not _is_well_formed(metadata):
        raise StorageError(f"{node}/zarr.json is corrupt. Restore it from a copy.")
    for key in metadata.keys() - _KNOWN_FIELDS:
        if not (isinstance(metadata[key], dict) and metadata[key].get("must_understand") is False):
            raise InputError(
                f"{node}/zarr.json has the field {key:.40}, an extension of Zarr that a reader "
                "must understand. Store it without that."
            )
    return metadata


def _with_long_names(metadata: dict[str, Any]) -> dict[str, Any]:
    """Write out in place the extensions that Zarr 3.1 lets a name alone stand for."""

    def long(extension: Any) -> dict[str, Any]:
        if isinstance(extension, str):
            return {"name": extension}
        _with_long_names(extension.get("configuration") or {})
        return extension

    for key in metadata.keys() & {"codecs", "index_codecs"}:
        metadata[key] = list(map(long, metadata[key]))
    if "chunk_key_encoding" in metadata:
        metadata["chunk_key_encoding"] = long(metadata["chunk_key_encoding"])
    return metadata


def read_node(node: Location) -> dict[str, Any] | None:
    """Do what `read_metadata` does, for input, which may also be in Zarr v2."""
    metadata = read_metadata(node) or zarr_v2.read_v2_metadata(node)
    if metadata and "v2" in metadata and not _is_well_formed(metadata):
        raise StorageError(f"The metadata of {node} are corrupt. Restore them from a copy.")
    return metadata


def _is_well_formed(metadata: Mapping[str, Any]) -> bool:
    """Check what readers compute with: the shape, and chunks and shards that tile it."""

    def is_shape(sizes: Any, least: int, most: int) -> bool:
        is_whole = all(type(size) is int and least <= size <= most for size in sizes)
        return is_whole and len(sizes) == len(metadata["shape"])

    try:
        if "shape" not in metadata or metadata["chunk_grid"]["name"] != "regular":
            return isinstance(metadata["attributes"], dict)
        in_file = metadata["chunk_grid"]["configuration"]["chunk_shape"]
        inner = (shards.configuration_of(metadata) or {"chunk_shape": in_file})["chunk_shape"]
        least = int(all(metadata["shape"]))  # an empty array may have empty chunks
        return (
            isinstance(metadata["attributes"], dict)
            and is_shape(metadata["shape"], 0, _LONGEST_AXIS)
            and all(is_shape(chunk, least, _LONGEST_CHUNK) for chunk in (in_file, inner))
            and not any(whole % (part or 1) for whole, part in zip(in_file, inner, strict=True))
        )
    except (KeyError, TypeError, IndexError):
        return False


def child_names(root: Location, path: str) -> list[str]:
    """List a group's members; where folders cannot be listed, from consolidated metadata."""
    if not root.is_http:
        return [name for name in (root / path).folders() if not is_litter(name)]
    listed = _consolidated(root)
    return sorted(key.rpartition("/")[2] for key in listed if key.rpartition("/")[0] == path)


def member_ids(root: Location, path: str, findings: list[Finding]) -> list[str]:
    """List the receivers or the tows. A folder with nothing of Zarr's in it goes to `findings`."""
    names = child_names(root, path)
    if not root.is_local:  # where that would take a request for each
        return names

    def is_node(folder: Location) -> bool:
        return bool(_METADATA_FILES.intersection(folder.children()))

    parent = root / path
    strays = [
        name
        for name in names
        if not is_node(parent / name)
        and not any(is_node(parent / name / inner) for inner in (parent / name).folders())
    ]
    if strays:
        text = f"In the store's {path}, ignored {', '.join(strays)}, which is no Zarr group."
        findings.append(Finding(WARNING, "input", "", text))
    return [name for name in names if name not in strays]


def _consolidated(root: Location) -> dict[str, dict[str, Any]]:
    metadata = read_metadata(root)
    if metadata:
        return (metadata.get("consolidated_metadata") or {}).get("metadata", {})
    return {path.rpartition("/")[0]: {} for path in zarr_v2.consolidated_paths(root) if "/" in path}


def stamps(root: Location) -> dict[str, str]:
    """Map each file of a store to a stamp that changes when the file does."""
    if not root.is_http:
        return root.stamps()
    names = zarr_v2.consolidated_paths(root) if read_metadata(root) is None else ["zarr.json"]
    for path, metadata in _consolidated(root).items():
        names += [f"{path}/zarr.json"] if metadata else []
        metadata = metadata or read_node(root / path) or {}
        chunk = metadata.get("chunk_grid", {}).get("configuration", {}).get("chunk_shape")
        if chunk:
            counts = [-(-size // step) for size, step in zip(metadata["shape"], chunk, strict=True)]
            indices = itertools.product(*map(range, counts))
            names += [f"{path}/{chunk_key(metadata, index)}" for index in indices]
    return dict(zip(names, concurrently(lambda n: (root / n).stamp(), names, root), strict=True))


def chunk_key(metadata: Mapping[str, Any], index: Sequence[int]) -> str:
    """Return the name of a chunk's file, in either of Zarr's two encodings."""
    encoding = metadata["chunk_key_encoding"]
    prefix, usual = {"default": (["c"], "/"), "v2": ([], ".")}[encoding["name"]]
    separator = encoding.get("configuration", {}).get("separator", usual)
    return separator.join([*prefix, *map(str, index)]) or "0"


def read_root(root: Location, *formats: str) -> dict[str, Any]:
    """Return the attributes of a finished store of one of these formats."""
    metadata = read_node(root)
    if metadata is None:
        problem = "is not a Zarr store" if root.exists() else "does not exist"
        raise InputError(f"{root} {problem}. Name a gpucsem {' or '.join(formats)} store.")
    attributes = metadata["attributes"]
    kind = attributes.get("gpucsem_format")
    version = attributes.get("format_version")
    if kind == UNFINISHED:
        raise InputError(f"{root} is unfinished. Run the command that writes it again.")
    if kind not in formats:
        raise InputError(
            f"{root} has gpucsem_format = {kind!r}, but a {' or '.join(formats)} store is needed."
        )
    if version != FORMAT_VERSION:
        newer = isinstance(version, int) and version > FORMAT_VERSION
        raise InputError(
            f"{root} has format_version {version}, and this release reads version "
            f"{FORMAT_VERSION}. {'It is newer: upgrade gpucsem' if newer else 'Correct it'}."
        )
    return attributes


def write_group(node: Location, attributes: Mapping[str, Any] | None = None) -> None:
    """Create a group, or replace its attributes, in one atomic write."""
    metadata = {"zarr_format": 3, "node_type": "group", "attributes": dict(attributes or {})}
    (node / "zarr.json").write(json.dumps(metadata, indent=2).encode())


def metadata_below(root: Location, names: Iterable[str]) -> dict[str, Any]:
    """Return by path the metadata among some of a store's files, and delete any half-written."""
    folders = []
    for name in names:
        if name.endswith(".partial"):
            (root / name).remove_file()
        elif name.endswith("/zarr.json"):
            folders.append(name.removesuffix("/zarr.json"))
    found = concurrently(lambda folder: read_metadata(root / folder), folders, root)
    return dict(zip(folders, found, strict=True))


def write_root(root: Location, attributes: Mapping[str, Any], nodes: Mapping[str, Any]) -> None:
    """Write a root with all `nodes`' metadata, which spares xarray a warning and many requests."""
    listed = {"kind": "inline", "must_understand": False, "metadata": dict(sorted(nodes.items()))}
    metadata = {"attributes": dict(attributes), "zarr_format": 3, "node_type": "group"}
    (root / "zarr.json").write(json.dumps(metadata | {"consolidated_metadata": listed}).encode())


def _impossible_value(dtype: np.dtype) -> Any:
    if dtype.kind in "iu":
        return np.iinfo(dtype).max
    return {"f": np.inf, "c": complex(np.inf, np.inf), "T": "/"}[dtype.kind]


def stores_every_chunk(metadata: dict[str, Any]) -> bool:
    # The attribute alone is not enough: other programs copy it into arrays of their own.
    fills = ("Infinity", ["Infinity", "Infinity"], "/", 2**16 - 1, 2**31 - 1, 2**32 - 1, 2**63 - 1)
    return "all_chunks_stored" in metadata["attributes"] and metadata.get("fill_value") in fills


def must_hold(metadata: dict[str, Any], first_index: int) -> bool:
    """Tell whether an absent file of an array is lost data, from its index along the first axis."""
    is_stored = shards.stored_rows(metadata)
    if is_stored is None:
        return stores_every_chunk(metadata)
    step = metadata["chunk_grid"]["configuration"]["chunk_shape"][0]
    return bool(is_stored[first_index * step : (first_index + 1) * step].any())


def lost_chunk(file: Location) -> StorageError:
    return StorageError(f"The chunk {file} is lost. Restore it from a copy.")


def _describe_type(dtype: np.dtype) -> dict[str, Any]:
    """Return the metadata that follow from an array's type. Zarr leaves out no chunk of it."""
    is_text = dtype.kind == "T"
    fill = {"f": "Infinity", "c": ["Infinity", "Infinity"]}.get(dtype.kind)
    little = {"configuration": {"endian": "little"}} if dtype.itemsize > 1 else {}
    to_bytes = (
        {"name": "vlen-utf8", "configuration": {}} if is_text else {"name": "bytes", **little}
    )
    options = {"cname": "lz4", "clevel": 5, "shuffle": "shuffle", "blocksize": 0}
    options["typesize"] = 1 if is_text else dtype.itemsize
    return {
        "data_type": "string" if is_text else dtype.name,
        "fill_value": fill or _impossible_value(dtype),
        "codecs": [to_bytes, {"name": "blosc", "configuration": options}, {"name": "crc32c"}],
    }


def define_array(
    node: Location,
    dimensions: Mapping[str, int],
    dtype: Any,
    chunks: tuple[int, ...] | None = None,
    attributes: Mapping[str, Any] | None = None,
    separator: str = "/",
) -> dict[str, Any]:
    """Create an array with checksums, every chunk of which must then be written.

    It takes one write and deletes nothing, so that doing it twice is harmless. The `separator`
    "." keeps all chunks in one folder, which is far quicker to delete than a tree of them.
    """
    metadata = array_metadata(dimensions, dtype, chunks, attributes, separator)
    write_metadata(node, metadata)
    return metadata


def write_metadata(node: Location, metadata: Mapping[str, Any]) -> None:
    (node / "zarr.json").write(json.dumps(metadata).encode())


def array_metadata(
    dimensions: Mapping[str, int],
    dtype: Any,
    chunks: tuple[int, ...] | None,
    attributes: Mapping[str, Any] | None,
    separator: str,
) -> dict[str, Any]:
    shape = [int(size) for size in dimensions.values()]
    chunk_shape = [max(1, int(n)) for n in chunks or shape]
    return {
        "zarr_format": 3,
        "node_type": "array",
        "shape": shape,
        "dimension_names": list(dimensions),
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": chunk_shape}},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": separator}},
        **_describe_type(np.dtype(dtype)),
        "attributes": {**(attributes or {}), "all_chunks_stored": True},
    }


def create_array(
    node: Location,
    dimensions: Mapping[str, int],
    dtype: Any,
    chunks: tuple[int, ...] | None = None,
    attributes: Mapping[str, Any] | None = None,
) -> Any:
    """Do what `define_array` does, and open the array."""
    return open_array(node, define_array(node, dimensions, dtype, chunks, attributes))


def write_array(node: Location, dimensions: Iterable[str], values: Any, **attributes: Any) -> None:
    """Store a small array whole, in the form that xarray reads."""
    values = np.asarray(values)
    if values.dtype.kind in "UO":
        values = values.astype(np.dtypes.StringDType())
    elif values.dtype.kind == "M":
        values = values.astype("datetime64[ns]").view(np.int64)
        attributes |= {"units": "nanoseconds since 1970-01-01", "calendar": "proleptic_gregorian"}
    sizes = dict(zip(dimensions, values.shape, strict=True))
    define_array(node, sizes, values.dtype, attributes=attributes)
    if values.size:
        write_chunk(node, (0,) * values.ndim, values, values.shape)


def write_chunk(
    node: Location,
    index: tuple[int, ...],
    values: np.ndarray,
    shape: tuple[int, ...],
    separator: str = "/",
) -> None:
    """Store one chunk, of this shape, of an array from `define_array`. It takes one request."""
    (node / separator.join(["c", *map(str, index)])).write(encoded(values, shape))


def encoded(values: np.ndarray, shape: tuple[int, ...]) -> bytes:
    """Return a chunk of this shape, which begins with these values."""
    if values.dtype.kind == "T":
        whole = VLenUTF8().encode(values.astype(object).ravel())
    elif values.shape == shape:
        whole = np.ascontiguousarray(values, values.dtype.newbyteorder("<"))
    else:
        whole = np.full(shape, _impossible_value(values.dtype), values.dtype.newbyteorder("<"))
        whole[tuple(map(slice, values.shape))] = values
    return shards.with_checksum(Blosc("lz4", 5, Blosc.SHUFFLE).encode(whole))


def open_array(node: Location, metadata: dict[str, Any] | None = None) -> Any:
    """Open an array, without a request if its metadata are given."""
    from gpucsem.store.zarr_store import as_zarr_array

    described = metadata or read_node(node)
    if described is None:
        raise FileNotFoundError(f"{node}/zarr.json is missing")
    return as_zarr_array(node, described)
