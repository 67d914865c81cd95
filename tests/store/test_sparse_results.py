"""Results cost what they hold, and still open and fail as any other store does."""

import shutil
from collections import Counter

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import gpucsem
from gpucsem.errors import StorageError
from gpucsem.flags import DataFlag
from gpucsem.location import Location
from gpucsem.pipeline.separate import tow as separated_tow
from gpucsem.store import layout
from tests.rig.processes import QUICK, contents
from tests.support import scenario

IN_RANGE = QUICK | {"input.max_offset": 3000, "run.threads": 1}
FAR = ["R4", "R5", "R6"]


@pytest.fixture(scope="module", autouse=True)
def sharded_as_if_large():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(layout, "_FEWEST_UNITS", 1)
        yield


@pytest.fixture(scope="module")
def two_patches(tmp_path_factory):
    """The tow L1 passes R0 to R3, and L2, far away, passes the others."""
    path = tmp_path_factory.mktemp("patches") / "survey"
    places = [[300 * (n % 4), 9000 * (n // 4) + 5] for n in range(7)]
    receivers = [{"id": f"R{n}", "position": at, "heading": 40 * n} for n, at in enumerate(places)]
    tows = [
        {"id": name, "start": [-1500, north], "end": [2100, north], "speed": 2}
        for name, north in (("L1", 0), ("L2", 9000))
    ]
    gpucsem.simulate_survey(scenario(receivers=receivers, tows=tows), path)
    return path


@pytest.fixture(scope="module")
def sparse(two_patches):
    gpucsem.process(two_patches, two_patches.with_name("results"), IN_RANGE)
    return two_patches.with_name("results")


def test_pairs_out_of_range_cost_nothing_and_the_others_share_a_file(sparse, monkeypatch, tmp_path):
    assert sorted(contents(sparse / "tows/L1/field")) == ["c.0.0.0.0", "zarr.json"]
    assert sorted(contents(sparse / "tows/L2/field")) == ["c.1.0.0.0", "zarr.json"]
    reads, read = Counter(), Location.read
    monkeypatch.setattr(Location, "read", lambda at, *a: reads.update([at.path]) or read(at, *a))
    gpucsem.export("netcdf", sparse, tmp_path / "all.nc")
    assert [count for path, count in reads.items() if "/field/c" in path] == [1, 1]


def test_plain_xarray_reads_them_as_missing(sparse):
    plain = xr.open_zarr(sparse, group="tows/L1", chunks=None)
    assert np.isnan(plain["field"].sel(receiver=FAR)).all()
    assert (plain["flags"].sel(receiver=FAR) == DataFlag.OUT_OF_RANGE).all()
    assert np.isfinite(plain["field"].sel(receiver="R1")).mean() > 0.9
    ours = gpucsem.open_results(sparse)["tows/L1"]
    for name in ("field", "sigma", "flags"):
        assert_array_equal(ours[name], plain[name])


@pytest.mark.parametrize("damage", ["lost", "cut"])
def test_a_lost_shard_is_noticed(sparse, tmp_path, damage):
    store = shutil.copytree(sparse, tmp_path / "store")
    shard = store / "tows/L2/field/c.1.0.0.0"
    shard.unlink() if damage == "lost" else shard.write_bytes(shard.read_bytes()[:-9])
    with pytest.raises(StorageError, match="L2"):
        gpucsem.export("csv", store, tmp_path / "all.csv")
    with pytest.raises((StorageError, ValueError)):
        gpucsem.open_results(store)["tows/L2/field"].load()


def test_other_decisions_leave_the_stacks_files_alone(two_patches, sparse, tmp_path, monkeypatch):
    store, settings = shutil.copytree(sparse, tmp_path / "store"), IN_RANGE | {"clock.apply": True}
    gpucsem.process(two_patches, tmp_path / "fresh", settings)
    written, write = [], Location.write
    monkeypatch.setattr(
        Location, "write", lambda at, data: written.append(at.path) or write(at, data)
    )
    gpucsem.process(two_patches, store, settings, overwrite=True)
    assert not [path for path in written if "stacks/tows" in path and "/field/c" in path]
    assert contents(store) == contents(tmp_path / "fresh")


def test_the_bytes_do_not_depend_on_who_wrote_a_shard(two_patches, sparse, tmp_path):
    gpucsem.process(two_patches, tmp_path / "r", IN_RANGE | {"run.threads": 3})
    assert contents(tmp_path / "r") == contents(sparse)


def test_the_slabs_of_separate_share_one_read(wide_results, tmp_path, monkeypatch):
    monkeypatch.setattr(separated_tow, "_ARRAYS_HELD", 10**9)  # so that there are many slabs
    reads, read = Counter(), Location.read
    monkeypatch.setattr(Location, "read", lambda at, *a: reads.update([at.path]) or read(at, *a))
    gpucsem.separate(wide_results, tmp_path / "up", {"run.threads": 1}, method="plane-wave")
    chunks = {
        path: count for path, count in reads.items() if "results.zarr/tows/L1/field/c" in path
    }
    assert set(chunks.values()) == {2}  # the other is for the background, which samples a few tows
