"""What other programs put into a store beside the items that are read."""

import shutil
import zipfile

import numpy as np
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_array_equal

import gpucsem
from gpucsem.errors import InputError
from gpucsem.flags import DataFlag
from gpucsem.location import Location
from gpucsem.store.arrays import open_stored
from gpucsem.store.coordinates import Departures, departures
from tests.rig.processes import QUICK

START, RATE = 1767225600.0, 50.0
EVEN = np.arange(100_000) / RATE


def said(store, level):
    found = gpucsem.check(store)
    return "\n".join(found["text"].values[found["level"] == level])


def test_unknown_attributes_and_arrays_of_a_survey(survey):
    root = zarr.open_group(survey, use_consolidated=False)
    root.attrs["vessel"] = "Polarstern"
    for name in "AB":
        root[f"receivers/{name}"].attrs.update(serial=name, Heading=20, comment="sound")
    root["receivers/A/Ex"].attrs.update(units="mV/km", long_name="Ex")
    root["receivers/A"].create_array("Bz", data=np.ones(3))
    root["tows/L1"].create_array("speed", data=np.ones(3))
    root["tows/L1/current"].attrs["lag"] = 0.02
    notes, warnings = said(survey, "note"), said(survey, "warning")
    assert "Receivers A, B: ignored the attributes serial." in notes
    assert all(word in notes for word in ("vessel", "speed"))
    assert all(word in warnings for word in ("meant as heading?", "units (mV/km)", "Bz", "lag"))
    assert "comment" not in notes + warnings


def test_unknown_items_of_another_programs_results(wide_results, tmp_path):
    root = zarr.open_group(shutil.copytree(wide_results, tmp_path / "r"), use_consolidated=False)
    keys = ("gpucsem_format", "format_version", "water_conductivity")
    root.attrs.put({key: root.attrs[key] for key in keys} | {"sign_convention": "+iwt"})
    root["receivers/depth"].attrs["units"] = "ft"
    root["tows/L1"].create_array("coherence", data=np.ones(3), dimension_names=["other"])
    assert "coherence" in said(tmp_path / "r", "note")
    assert len(warnings := said(tmp_path / "r", "warning").splitlines()) == 2
    assert "sign_convention" in warnings[0]
    assert "depth has the units ft" in warnings[1]


def test_an_unknown_array_of_the_builder(tmp_path):
    track = {"time": START + EVEN[::500], "easting": EVEN[::500], "northing": 0, "depth": 960}
    track |= {"heading": 90, "amplitude": 1000, "layback": 30}
    with gpucsem.build_survey(tmp_path / "s", water_conductivity=3.3) as survey:
        start = "2026-01-01T00:00:00"
        survey.add_tow("L", track, dipole_length=250, period=4, start_time=start, waveform="D")
    assert "layback" in str(zarr.open_group(tmp_path / "s").attrs["findings"])


def jumps(**seconds):
    return EVEN + sum(size * (np.arange(len(EVEN)) >= int(at[1:])) for at, size in seconds.items())


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        (START + EVEN, Departures()),
        (np.floor(START + EVEN), Departures()),
        (EVEN.astype("float32"), Departures()),
        (np.arange(len(EVEN)), Departures()),
        (START + jumps(n30001=0.5, n30900=60), Departures(gap=(30001, pytest.approx(0.5)))),
        (np.round(RATE * jumps(n777=-0.02)), Departures(gap=(777, pytest.approx(-0.02)))),
        (START + 3600 + EVEN, Departures(start=START + 3600)),
        (START + EVEN * 1.0001, Departures(rate=pytest.approx(RATE / 1.0001))),
    ],
)
def test_how_a_coordinate_departs_from_even_times(values, expected, tmp_path):
    zarr.create_array(tmp_path / "time", data=values, chunks=(4096,))
    assert departures(open_stored(Location(tmp_path / "time")), START, RATE, "") == expected


def test_all_after_a_gap_in_the_coordinate_is_doubted_whatever_is_edited(survey, tmp_path):
    group = zarr.open_group(survey / "receivers/A")
    attributes, first_lost = dict(group.attrs), 400_000
    kept = np.delete(np.arange(group["Ex"].shape[0]), slice(first_lost, first_lost + 3750))
    time = np.datetime64(attributes["start_time"][:-1], "ns") + kept * np.timedelta64(16, "ms")
    channels = {c: ("time", a[:][kept], {"scale": a.attrs["scale"]}) for c, a in group.arrays()}
    joined = xr.Dataset(channels, {"time": time}, attributes)
    joined.to_zarr(survey / "receivers/A", mode="w", consolidated=False)
    mute = {"edits": [{"receiver": "B", "max_offset": 100}]}
    tow = gpucsem.process(survey, tmp_path / "r", QUICK | mute)["tows/L1"].ds.sel(receiver="A")
    doubted = (tow["flags"] & DataFlag.DOUBTFUL_TIMING > 0).all(["frequency", "component"])
    seconds = (tow["time"] - time[first_lost - 1]) / np.timedelta64(1, "s")
    assert doubted[seconds > -30].all()
    assert not doubted[seconds < -90].any()
    assert "shows a gap of 60 s" in said(tmp_path / "r", "warning")


def test_numbers_that_wrap_round_are_flagged(survey, tmp_path):
    for name in ("Ex", "Ey"):
        array = zarr.open_array(survey / "receivers/A" / name)
        step, scale = np.abs(array[:]).max() / 32768 / 300, array.attrs["scale"]
        wrapped = np.round(array[:] / step).astype("int64").astype("int16")
        options = {"attributes": {"scale": scale * step}, "config": {"write_empty_chunks": True}}
        zarr.create_array(array.store, data=wrapped, overwrite=True, **options)
    stacks = gpucsem.process(survey, tmp_path / "r", QUICK, until="stack")
    tow = stacks["tows/L1"].ds.sel(receiver="A", component="Ex")
    assert (tow["flags"][abs(tow["offset"]) < 300] & DataFlag.CLIPPED > 0).all()
    assert "full scale of 16 bits" in said(tmp_path / "r", "warning")


def test_a_zip_with_backslashes(wide_results, tmp_path):
    with zipfile.ZipFile(tmp_path / "r.zip", "w") as archive:
        for file in filter(lambda path: path.is_file(), wide_results.rglob("*")):
            name = "\\".join(file.relative_to(wide_results.parent).parts)
            archive.writestr(name, file.read_bytes())
    fields = (gpucsem.open_results(r)["tows/L2/field"] for r in (tmp_path / "r.zip", wide_results))
    assert_array_equal(*fields)


def test_a_zip_that_unpacks_past_the_limit(tmp_path):
    with zipfile.ZipFile(tmp_path / "r.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("zarr.json", bytes(2**26 + 1))
    with pytest.raises(InputError, match="past the limit of 200 times"):
        gpucsem.info(tmp_path / "r.zip")
