"""What other writers may do within Zarr's specification and the CF conventions."""

import json

import numpy as np
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal

from gpucsem.errors import InputError
from gpucsem.formats.units import METRES
from gpucsem.location import Location
from gpucsem.store.arrays import open_stored, read_array
from gpucsem.store.encodings import read_column, read_times

pytestmark = pytest.mark.quick

NEW_YEAR = 1483228800.0  # 2017-01-01T00:00:00Z, just after a leap second


@pytest.mark.parametrize(
    ("attributes", "stored", "expected"),
    [
        ({"units": "s since 2017-01-01"}, 5, 5),
        ({"units": "hours since 2017-01-01 00:00:00 UTC+2"}, 3, 3600),
        ({"units": "min since 2017-01-01 00:00:00 GMT-03:30"}, 0, 12600),
        ({"units": "seconds since 2016-12-31 23:59:00"}, 70, 10),
        (
            {"units": "seconds since 2016-12-31 23:59:00", "units_metadata": "leap_seconds: utc"},
            70,
            9,
        ),
    ],
)
def test_times(tmp_path, attributes, stored, expected):
    zarr.create_array(tmp_path, data=np.array([stored]), attributes=attributes)
    assert_allclose(read_times(open_stored(Location(tmp_path)), "") - NEW_YEAR, [expected])


def test_a_fill_value_of_zero_in_v2_is_a_gap(tmp_path):
    depths = xr.Dataset({"depth": ("n", [960.0, np.nan, 961.0])})
    encoding = {"depth": {"dtype": "int32", "scale_factor": 0.01, "_FillValue": 0}}
    depths.to_zarr(tmp_path, zarr_format=2, encoding=encoding)
    found = read_column(open_stored(Location(tmp_path / "depth")), METRES, "")
    assert_allclose(found, [960, np.nan, 961])


def test_fortran_order_in_v2(tmp_path):
    values = np.arange(12.0).reshape(3, 4)
    zarr.create_array(tmp_path, data=values, zarr_format=2, order="F")
    assert_array_equal(read_array(Location(tmp_path)), values)


def restated(folder, **fields):
    zarr.create_array(folder, data=np.arange(5, dtype="u1"), compressors=zarr.codecs.Crc32cCodec())
    file = folder / "zarr.json"
    file.write_text(json.dumps(json.loads(file.read_text()) | fields))
    return Location(folder)


def test_names_alone_and_extensions_that_may_be_passed_over(tmp_path):
    fields = {"codecs": ["bytes", "crc32c"], "chunk_key_encoding": "default"}
    array = restated(tmp_path, **fields, hint={"must_understand": False})
    assert_array_equal(read_array(array), np.arange(5))


def test_an_extension_that_must_be_understood_is_refused(tmp_path):
    with pytest.raises(InputError, match="field offset"):
        read_array(restated(tmp_path, offset={"name": "shift", "configuration": {"by": 3}}))


def test_a_change_behind_a_link_is_noticed_and_a_loop_ends(tmp_path):
    for folder in ("store", "elsewhere"):
        (tmp_path / folder).mkdir()
    (tmp_path / "store/R1").symlink_to(tmp_path / "elsewhere")
    (tmp_path / "elsewhere/back").symlink_to(tmp_path / "store")
    (tmp_path / "elsewhere/zarr.json").write_text("{}")
    before = Location(tmp_path / "store").stamps()
    (tmp_path / "elsewhere/zarr.json").write_text("{ }")
    assert list(before) == ["R1/zarr.json"]
    assert Location(tmp_path / "store").stamps() != before
