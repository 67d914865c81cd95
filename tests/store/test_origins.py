"""A tree knows the state of the store that it came from, and whether it has been changed."""

import shutil
from functools import partial

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import gpucsem
from gpucsem.data.labels import WHOLE, Subset
from gpucsem.errors import InputError, ReplacedError
from gpucsem.store.origins import origins_of, subset_in
from tests.pipeline.small_line import GAMMA, Runs, on_l1, simulate


@pytest.fixture(scope="module")
def survey(tmp_path_factory):
    return simulate(tmp_path_factory.mktemp("origins") / "survey.zarr", tows=2)


@pytest.fixture(scope="module")
def store(survey):
    gpucsem.process(survey, survey.with_name("results.zarr"), GAMMA)
    return survey.with_name("results.zarr")


def subset_of(tree):
    (origin,) = origins_of(tree)
    return subset_in(tree, origin)


@pytest.mark.parametrize(
    ("select", "subset"),
    [
        (lambda tree: tree, WHOLE),
        (lambda tree: tree.load(), WHOLE),
        (lambda tree: tree.copy(deep=True), WHOLE),
        (lambda tree: tree.sel(receiver=["C", "A"]), Subset(receivers=["A", "C"])),
        (lambda tree: tree.isel(frequency=[1]).load(), Subset(frequencies=[0.75])),
        (lambda tree: tree.isel(source=slice(9)), None),
    ],
)
def test_a_selection_by_labels_is_a_subset_of_the_store(store, select, subset):
    assert subset_of(select(gpucsem.open_results(store))) == subset


def assign_by_label(tree):
    tree["tows/L1/field"].loc[{"receiver": "A"}] = np.nan


def change_in_place(tree):
    tree["tows/L1/sigma"].values[0, 0] *= 2


def change_the_table(tree):
    tree["receivers/depth"][1] = 990


def change_an_attribute(tree):
    tree["tows/L1"].attrs["dipole_length"] = 1.0


def put_another_tows_field(tree):
    tree["tows/L1/field"] = tree["tows/L2/field"].variable


@pytest.mark.parametrize(
    "change",
    [
        assign_by_label,
        change_in_place,
        change_the_table,
        change_an_attribute,
        put_another_tows_field,
    ],
)
def test_any_change_is_noticed(store, change):
    tree = gpucsem.open_results(store)
    change(tree)
    assert subset_of(tree) is None


def test_an_assignment_is_exported_and_leaves_the_store_alone(store, tmp_path):
    tree = gpucsem.open_results(store)
    assign_by_label(tree)
    exported = {key[:2] for key in Runs(tmp_path).exported(tree)}
    assert ("L1", "A") not in exported
    assert ("L2", "A") in exported
    assert np.isfinite(on_l1(gpucsem.open_results(store), receiver="A")).all()


def test_a_replaced_store_is_never_mixed_with_the_old_one(survey, store, tmp_path):
    copy = shutil.copytree(store, tmp_path / "results.zarr")
    lazy, loaded = gpucsem.open_results(copy), gpucsem.open_results(copy).load()
    gpucsem.process(survey, copy, GAMMA | {"clock.apply": True}, overwrite=True)
    with pytest.raises(ReplacedError, match="Open it again"):
        on_l1(lazy)
    process = Runs(tmp_path)
    with pytest.raises(ReplacedError):
        process(lazy, {"clock.apply": True})
    once = on_l1(gpucsem.open_results(copy))
    np.testing.assert_allclose(on_l1(process(loaded, {"clock.apply": True})), once, rtol=1e-12)


@pytest.mark.parametrize("command", [gpucsem.process, gpucsem.separate])
@pytest.mark.parametrize("opened", [gpucsem.open_results, partial(xr.open_datatree, engine="zarr")])
def test_a_subset_is_not_written_over_its_store(store, tmp_path, command, opened):
    copy = shutil.copytree(store, tmp_path / "results.zarr")
    with pytest.raises(InputError, match="overlap"):
        command(opened(copy).sel(receiver=["B"]), copy, overwrite=True)
    assert_array_equal(on_l1(gpucsem.open_results(copy)), on_l1(gpucsem.open_results(store)))


def test_a_figure_finds_its_own_survey_from_any_folder(survey, tmp_path, monkeypatch):
    here, there = tmp_path / "here", tmp_path / "there"
    shutil.copytree(survey, here / "survey.zarr")
    simulate(there / "survey.zarr")
    monkeypatch.chdir(here)
    gpucsem.process("survey.zarr", tmp_path / "stacks.zarr", until="stack")
    monkeypatch.chdir(there)
    assert gpucsem.plot.time_series(tmp_path / "stacks.zarr", "A", "Ex").axes
    shutil.rmtree(here)
    with pytest.raises(InputError, match="is now another survey"):
        gpucsem.plot.time_series(tmp_path / "stacks.zarr", "A", "Ex")
