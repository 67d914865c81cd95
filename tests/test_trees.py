"""Results in Python: units, offsets, and functions that take what others return."""

import jupyter_client
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import gpucsem
from gpucsem.cli import main
from gpucsem.errors import InputError
from gpucsem.store.datasets import open_by_xarray, open_dataset
from gpucsem.store.results import Results
from tests.support import offsets, scenario
from tests.wavefield.field_survey import field_survey


def undescribed(group):
    return [
        name
        for name, variable in group.variables.items()
        if "long_name" not in variable.attrs
        or ("units" not in variable.attrs and variable.dtype.kind != "M")
    ]


def test_each_function_takes_what_another_returns_and_all_has_units(tmp_path):
    truth = gpucsem.simulate_survey(scenario(), tmp_path / "s")
    stacks = gpucsem.process(truth, tmp_path / "a", {"spectra.harmonics": [3]}, until="stack")
    results = gpucsem.process(stacks, tmp_path / "b", correct=True)
    separated = gpucsem.separate(results, tmp_path / "c")
    deconvolved = gpucsem.mdd(
        separated, tmp_path / "d", {"earth.seabed_conductivity": 1}, mode="line"
    )
    assert separated.attrs["history"][-1].endswith(str(tmp_path / "b"))  # and not a copy of it
    assert gpucsem.info(truth)["format"] == "survey"
    assert gpucsem.open_results(results) is results
    tables = [truth, gpucsem.check(results), gpucsem.export("csv", separated, tmp_path / "t")]
    tables += [gpucsem.compare_waveforms(["D"]), gpucsem.search_waveforms(1, 100, 0.1, [3])]
    tables += [node.ds for tree in (results, separated, deconvolved) for node in tree.subtree]
    tables += [xr.open_zarr(tmp_path / "c", group=name) for name in ("receivers", "tows/L1")]
    assert [name for table in tables for name in undescribed(table)] == []
    assert results["tows/L1/units"].values.tolist() == ["V A-1 m-2"] * 2 + ["m-2"] * 2
    with pytest.raises(InputError, match="exclude_receivers"):
        gpucsem.process(truth.sel(receiver=["A"]), tmp_path / "e")


@pytest.mark.parametrize("own_sources", [False, True])
def test_another_programs_tows_get_offsets_and_midpoints(tmp_path, own_sources):
    field_survey(tmp_path / "r", np.array([-900, 300 + 50j]), [0], 2000, own_sources=own_sources)
    tree = gpucsem.open_results(tmp_path / "r")
    tow, place = tree["tows/T00"].ds.sel(receiver="R001"), tree["receivers"].ds.sel(receiver="R001")
    ahead = np.sign(tow["source_easting"] - place["easting"])
    assert_allclose(tow["offset"], ahead * offsets(tree, "T00", "R001"))
    for axis in ("easting", "northing"):
        assert_allclose(tow[f"midpoint_{axis}"], (tow[f"source_{axis}"] + place[axis]) / 2)
    assert_allclose(tow["midpoint"], tow["midpoint_easting"] - tree["receivers/easting"].mean())
    picked = tree["tows/T00/offset"].isel(receiver=[1, 0], source=[5, 2, 9])
    assert_array_equal(picked[0], tow["offset"][[5, 2, 9]])
    assert undescribed(tow) == []


def test_groups_open_as_xarray_itself_opens_them(wide_results):
    store = Results(wide_results)
    for path in ("receivers", "orientation", "tows/L1"):
        ours, its_own = open_dataset(store, path), open_by_xarray(store, path)
        xr.testing.assert_identical(ours, its_own)
        numbers = [name for name, array in its_own.items() if array.dtype.kind != "T"]
        assert [ours[name].dtype for name in numbers] == [its_own[name].dtype for name in numbers]


def test_a_changed_tree_is_taken_as_it_is(wide_results, tmp_path):
    def exported(tree):
        gpucsem.export("netcdf", tree, tmp_path / "f.nc", tows=["L1"])
        return xr.load_dataset(tmp_path / "f.nc")

    tree = gpucsem.open_results(wide_results)
    whole = exported(tree)
    assert set(exported(tree.sel(receiver=["B", "D"]))["receiver"].values) == {"B", "D"}
    assert_array_equal(
        exported(xr.open_datatree(wide_results, engine="zarr"))["real"], whole["real"]
    )
    tree["tows/L1/field"].load().values[...] *= 2
    assert_array_equal(exported(tree)["real"], 2 * whole["real"])
    for wrong, message in (
        (tree.sel(receiver="B"), "Select with lists"),
        (tree["tows"], "its root"),
    ):
        with pytest.raises(InputError, match=message):
            exported(wrong)


def test_tables_on_the_terminal_have_units_and_fit(wide_survey, wide_results, tmp_path, capsys):
    stacks, out = str(wide_results / "stacks"), str(tmp_path / "r")
    for command in (["process", stacks, out], ["info", out], ["info", str(wide_survey)]):
        with pytest.raises(SystemExit, match="0"):
            main(command)
        printed = capsys.readouterr().out
        assert max(map(len, printed.splitlines())) <= 80
        assert "depth (m)" in printed


def test_progress_shows_in_a_notebook(wide_results, tmp_path):
    program = f"import gpucsem; tree = gpucsem.separate('{wide_results}', '{tmp_path}/u')"
    shown = []
    with jupyter_client.run_kernel(kernel_name="python3") as client:
        reply = client.execute_interactive(program, output_hook=shown.append, timeout=300)
    assert reply["content"]["status"] == "ok"
    bars = [own["content"]["data"]["text/html"] for own in shown if "display" in own["msg_type"]]
    assert '<progress value="3" max="3"></progress> Separated: 3 of 3' in bars[-1]
