import numpy as np
import pytest
import xarray as xr
import zarr

import gpucsem
from gpucsem.errors import InputError

PLACE = {"easting": 0, "northing": 0, "depth": 900, "sample_rate": 50, "start_time": "2026-01-01"}


def test_a_survey_built_in_blocks_gives_the_same_results(pristine_survey, tmp_path):
    old = zarr.open_group(pristine_survey)
    with gpucsem.build_survey(tmp_path / "s", water_conductivity=3.3, crs="EPSG:32631") as survey:
        for name, receiver in old["receivers"].groups():
            arrays = dict(receiver.arrays())
            starts = range(0, arrays["Ex"].size, 77777)
            blocks = ({c: a[n : n + 77777] for c, a in arrays.items()} for n in starts)
            scales = {channel: array.attrs["scale"] for channel, array in arrays.items()}
            survey.add_receiver(name, blocks if name == "A" else arrays, scales, **receiver.attrs)
        tow = old["tows/L1"]
        clock = {key: tow["current"].attrs[key] for key in ("sample_rate", "start_time")}
        survey.add_tow("L1", dict(tow.arrays()), current=tow["current"], **clock, **tow.attrs)
    ours, theirs = (
        gpucsem.process(source, tmp_path / out, until="stack")["tows/L1"].to_dataset()
        for source, out in ((tmp_path / "s", "a"), (pristine_survey, "b"))
    )
    xr.testing.assert_identical(ours, theirs)


def test_blocks_across_chunks(tmp_path):
    counts = np.arange(2**21 + 5, dtype=np.int32)
    with gpucsem.build_survey(tmp_path / "s", water_conductivity=3.3) as survey:
        survey.add_receiver("A", {"Ex": np.split(counts, [7, 7, 2**20 + 9])}, {"Ex": 1.0}, **PLACE)
    assert (zarr.open_array(tmp_path / "s/receivers/A/Ex")[:] == counts).all()


@pytest.mark.parametrize(
    ("samples", "channels", "more", "message"),
    [
        ({"Ex": np.ones(9), "Ey": np.ones(9)}, {"Ex": 1}, {}, "give Ey a scale"),
        ({"Ex": []}, {"Ex": 1}, {}, "no samples"),
        ({"Bx": np.ones(9)}, {"Bx": 1}, {}, "not one of"),
        ({"Ex": np.ones((2, 9))}, {"Ex": 1}, {}, "1-D"),
        ({"Ex": np.ones(9)}, {"Ex": 1}, {"hedding": 1}, "hedding"),
        ({"Ex": [np.ones(9, int), np.ones(9)]}, {"Ex": 1}, {}, "one type"),
    ],
)
def test_a_mistake_leaves_nothing_behind(tmp_path, samples, channels, more, message):
    with (
        pytest.raises(InputError, match=message),
        gpucsem.build_survey(tmp_path, water_conductivity=3) as survey,
    ):
        survey.add_receiver("A", samples, channels, **PLACE, **more)
    assert list(tmp_path.iterdir()) == []
    with gpucsem.build_survey(tmp_path, water_conductivity=3) as survey:
        survey.add_receiver("B", {"Ex": [1, 2, 3]}, {"Ex": 1}, **PLACE)
    assert list(gpucsem.info(tmp_path)["receivers"]) == ["B"]
