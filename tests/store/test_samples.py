import json
from collections import Counter

import numpy as np
import pytest
import zarr
from numpy.testing import assert_array_equal
from zarr.codecs import BloscCodec, Crc32cCodec, GzipCodec, ShardingCodec, TransposeCodec

from gpucsem import local_files
from gpucsem.errors import InputError, StorageError
from gpucsem.location import Location
from gpucsem.store import nodes
from gpucsem.store.samples import SampleReader, SampleWriter

SHARD = ShardingCodec(chunk_shape=(1000,))
DIRECT = {
    "zstd": {},
    "checked": {"compressors": [BloscCodec(), Crc32cCodec()]},
    "raw": {"compressors": None},
    "v2 keys": {"chunk_key_encoding": {"name": "v2"}},
    "shards": {"shards": (4000,)},
    "index first": {"shards": {"shape": (4000,), "index_location": "start"}},
}
THROUGH_ZARR = {
    "gzip": {"compressors": GzipCodec()},
    "after shards": {"chunks": (4000,), "serializer": SHARD, "compressors": Crc32cCodec()},
    "before shards": {
        "chunks": (4000,),
        "filters": TransposeCodec(order=(0,)),
        "serializer": SHARD,
        "compressors": None,
    },
}
LAYOUTS = DIRECT | THROUGH_ZARR
COUNTS = np.random.default_rng(0).integers(-9999, 9999, 9500, np.int32)

pytestmark = pytest.mark.filterwarnings("ignore:Combining a `sharding_indexed`")


def read(path, start=0, stop=9500):
    out = np.empty(stop - start, np.int32)
    SampleReader(Location(path), "Ex").read_into(start, out)
    return out


@pytest.mark.parametrize("name", LAYOUTS)
def test_every_layout_reads_alike_and_a_lost_chunk_is_noticed(name, tmp_path):
    layout = {"chunks": (1000,)} | LAYOUTS[name]
    zarr.create_array(tmp_path / "whole", data=COUNTS, **layout)
    assert SampleReader(Location(tmp_path / "whole"), "Ex").direct == (name in DIRECT)
    assert_array_equal(read(tmp_path / "whole"), COUNTS)
    assert_array_equal(read(tmp_path / "whole", 3990, 5010), COUNTS[3990:5010])

    gapped = np.where(np.arange(9500) // 1000 == 5, 0, COUNTS)  # which Zarr does not store
    zarr.create_array(tmp_path / "gapped", data=gapped, **layout)
    with pytest.raises(StorageError, match="absent"):
        read(tmp_path / "gapped")


@pytest.mark.parametrize("size", [100, 999, 1001])
def test_a_zstd_chunk_of_another_length_is_corrupt(size, tmp_path):
    zarr.create_array(tmp_path / "a", data=COUNTS, chunks=(1000,))
    zarr.create_array(tmp_path / "b", data=COUNTS, chunks=(size,))
    (tmp_path / "b/c/1").replace(tmp_path / "a/c/1")
    with pytest.raises(StorageError, match="chunk 1 is corrupt"):
        read(tmp_path / "a")


def test_rectilinear_chunks_are_refused_by_name(tmp_path):
    zarr.create_array(tmp_path, data=COUNTS, chunks=(1000,))
    metadata = json.loads((tmp_path / "zarr.json").read_text())
    metadata["chunk_grid"] = {"name": "rectilinear", "configuration": {"chunk_shapes": [[9500]]}}
    (tmp_path / "zarr.json").write_text(json.dumps(metadata))
    with pytest.raises(InputError, match="rectilinear chunks"):
        read(tmp_path)


def test_the_writer_writes_each_file_once(tmp_path, monkeypatch):
    written, real = Counter(), local_files.write
    monkeypatch.setattr(local_files, "write", lambda p, data: (written.update([p]), real(p, data)))
    SampleWriter(Location(tmp_path), "Ex", {}, 1000).write_all(np.array_split(COUNTS, 7))
    assert (len(written), max(written.values())) == (11, 1)
    assert_array_equal(zarr.open_array(tmp_path)[:], COUNTS)


@pytest.mark.parametrize("dtype", ["u1", "i2", "u4", "i8", "f2", "f8", "c16", "T"])
def test_our_metadata_are_what_zarr_would_write(dtype, tmp_path):
    ours = nodes.define_array(Location(tmp_path), {"x": 5}, dtype, (2,))
    array = zarr.create_array(
        files := {},
        shape=(5,),
        chunks=(2,),
        dtype=np.dtype(dtype),
        dimension_names=["x"],
        attributes={"all_chunks_stored": True},
        fill_value=zarr.open_array(tmp_path).fill_value,
        compressors=[BloscCodec(cname="lz4", clevel=5, shuffle="shuffle"), Crc32cCodec()],
    )
    assert ours | {"storage_transformers": []} == json.loads(files["zarr.json"].to_bytes())
    assert array.fill_value != 0
