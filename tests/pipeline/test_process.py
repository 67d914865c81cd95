import json
import re
from functools import partial

import numpy as np
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal

import gpucsem
from gpucsem.backend import Backend, choice
from gpucsem.cli import main
from gpucsem.config import Settings
from gpucsem.errors import IncompleteError, InputError, StorageError
from gpucsem.execution.runner import run_units
from gpucsem.flags import DataFlag
from gpucsem.location import Location
from gpucsem.pipeline.process import step4_stacks as stacking
from gpucsem.pipeline.process.step1_source import measure_source
from gpucsem.spectra import windows
from gpucsem.store import arrays, layout, nodes, results
from gpucsem.store.output import Output, open_output
from gpucsem.store.survey import Survey
from tests.support import files_of, scenario, turn_between


@pytest.fixture
def run(capsys):
    def command(*arguments):
        with pytest.raises(SystemExit) as stop:
            main(list(map(str, arguments)))
        return stop.value.code, *capsys.readouterr()

    return command


def edit(node, **changes):
    metadata = json.loads((node / "zarr.json").read_text())
    metadata["attributes"] = {
        k: v for k, v in (metadata["attributes"] | changes).items() if v is not None
    }
    (node / "zarr.json").write_text(json.dumps(metadata))


def flip_a_bit(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)


def rewrite(survey, **layout):
    old = zarr.open_array(survey / "receivers/A/Ey")
    values, attributes = old[:].astype(layout.pop("dtype", "i4")), dict(old.attrs)
    zarr.create_array(
        survey / "receivers/A/Ey", data=values, attributes=attributes, overwrite=True, **layout
    )


BAD_RECEIVER = {
    "channel Ey: chunk 0 is absent": lambda s: (s / "receivers/A/Ey/c/0").unlink(),
    "channel Hx: chunk 0 is corrupt": lambda s: flip_a_bit(s / "receivers/A/Hx/c/0"),
    "sample_rate is missing": lambda s: edit(s / "receivers/A", sample_rate=None),
    "channel Ex: The attribute scale": lambda s: edit(s / "receivers/A/Ex", scale=None),
}


@pytest.mark.parametrize("message", BAD_RECEIVER)
def test_one_bad_receiver_is_named_and_harms_nothing_else(message, survey, tmp_path, run):
    earlier = gpucsem.process(survey, tmp_path / "earlier")
    before = files_of(tmp_path / "earlier")
    BAD_RECEIVER[message](survey)
    for arguments in (
        [tmp_path / "new"],
        [tmp_path / "new"],
        [tmp_path / "earlier", "--overwrite"],
    ):
        status, _, errors = run("process", survey, *arguments)
        assert status == 1
        assert "Error: Receiver A" in errors
        assert message in errors
    assert files_of(tmp_path / "earlier") == before
    tow = gpucsem.open_results(tmp_path / "new")["tows/L1"]
    # Receivers share the tow's unknowns, so the heading moves a little. The stacks do not.
    size = abs(tow["field"][1].values.reshape(-1, 2, 2)) ** 2
    assert_allclose(
        size.sum(-1),
        (abs(earlier["tows/L1/field"][1].values.reshape(-1, 2, 2)) ** 2).sum(-1),
        1e-12,
    )
    headings = gpucsem.open_results(tmp_path / "new")["receivers/heading"]
    assert turn_between(headings[1], earlier["receivers/heading"][1].item()) < 0.05
    assert tow["field"][0].isnull().all()
    assert (tow["flags"][0] & int(DataFlag.UNREADABLE)).all()


BAD_RUN = {
    "misses every recording": lambda s: (
        [edit(s / "receivers" / r, start_time="2020-01-01T00:00:00") for r in "AB"] and []
    ),
    "upgrade gpucsem": lambda s: edit(s, format_version=2),
    "Tow L1: The attribute period": lambda s: edit(s / "tows/L1", period=None),
    "Tow L1, current: chunk 0 is absent": lambda s: (s / "tows/L1/current/c/0").unlink(),
    "easting/c/0 is lost": lambda s: (s / "tows/L1/easting/c/0").unlink(),
    "Harmonic 101": lambda s: ["--set", "spectra.harmonics=[1,101]"],
    "Did you mean stack.seconds": lambda s: ["--set", "stack.second=30"],
    "stack.seconds = 5": lambda s: ["--set", "stack.seconds=5"],
    "has no heading": lambda s: ["--set", "orientation.method=given"],
    "usable CUDA device": lambda s: ["--backend", "cupy"],
}


@pytest.mark.parametrize("message", BAD_RUN)
def test_bad_input_is_refused_and_earlier_output_stays(message, survey, tmp_path, run, monkeypatch):
    monkeypatch.setattr(choice, "_device_problem", lambda: "CUDA finds no device")
    gpucsem.process(survey, tmp_path / "r", until="stack")
    before = files_of(tmp_path / "r")
    status, _, errors = run(
        "process", survey, tmp_path / "r", "--overwrite", *BAD_RUN[message](survey) or []
    )
    assert status == 1
    assert message in errors
    assert files_of(tmp_path / "r") == before


def test_running_again_continues_does_nothing_or_refuses(survey, tmp_path, run):
    out = tmp_path / "r"
    assert gpucsem.process(survey, out, until="stack")["tows/L1"].attrs["frame"] == "receiver"
    direct = gpucsem.process(survey, tmp_path / "direct")
    assert_array_equal(gpucsem.process(survey, out)["tows/L1/field"], direct["tows/L1/field"])
    assert "Nothing to do" in run("process", survey, out)[2]
    assert "--overwrite" in run("process", survey, out, "--set", "stack.seconds=120")[2]
    assert run("process", survey, out, "--set", "stack.seconds=120", "--overwrite")[0] == 0
    assert gpucsem.open_results(out)["tows/L1"].attrs["windows_per_stack"] == 30
    edit(survey / "receivers/A/Ex", scale=1.0)
    assert "--overwrite" in run("process", survey, tmp_path / "direct")[2]


def test_the_same_job_is_done_again_by_another_version(survey, tmp_path, run):
    tree = gpucsem.process(survey, tmp_path / "r", {"orientation.method": "fit"})
    assert "--overwrite" in run("process", survey, tmp_path / "r")[2]
    # Version 0.1 had no such section, and `fit` was its default.
    settings = {key: v for key, v in tree.attrs["settings"].items() if key != "calibration"}
    edit(tmp_path / "r", settings=settings, gpucsem_version="0.1.0")
    status, _, errors = run("process", survey, tmp_path / "r")
    assert (status, "made again" in errors) == (0, True)
    assert "calibration" in gpucsem.open_results(tmp_path / "r").children
    assert "Nothing to do" in run("process", survey, tmp_path / "r")[2]

    separate = ("separate", tmp_path / "r", tmp_path / "s", "--method", "plane-wave")
    assert run(*separate)[0] == 0
    assert "already holds" in run(*separate)[2]
    edit(tmp_path / "s", gpucsem_version="0.1.0")
    assert "Separated" in run(*separate)[2]


def test_flags_of_sixteen_bits_are_still_read(pristine_survey, tmp_path):
    gpucsem.process(pristine_survey, tmp_path / "r", {"orientation.method": "gamma"})
    Location(tmp_path / "r/stacks").remove()  # which version 0.1 did not keep
    node = Location(tmp_path / "r/tows/L1/flags")
    flags = arrays.read_array(node).astype(np.uint16)
    flags[0] |= int(DataFlag.DOUBTFUL_HEADING)
    node.remove()
    nodes.write_array(node, results.FIELD_DIMENSIONS, flags)
    late = gpucsem.process(tmp_path / "r", tmp_path / "late", correct=True)["tows/L1/flags"]
    assert late.dtype == np.uint32
    assert_array_equal(late, flags)
    counts = gpucsem.export("mare2dem", tmp_path / "r", tmp_path / "m")["count"]
    assert counts.sel(outcome="flagged doubtful_heading") == flags[0].size


def test_a_restored_receiver_is_picked_up(survey, tmp_path):
    chunk = survey / "receivers/A/Ey/c/0"
    chunk.rename(tmp_path / "chunk")
    with pytest.raises(IncompleteError):
        gpucsem.process(survey, tmp_path / "r")
    (tmp_path / "chunk").rename(chunk)
    assert gpucsem.process(survey, tmp_path / "r")["receivers/heading"].notnull().all()


def test_an_interrupted_run_is_unfinished_until_run_again(survey, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(Output, "commit", lambda *arguments: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            gpucsem.process(survey, tmp_path / "r")
    with pytest.raises(InputError, match="unfinished"):
        gpucsem.open_results(tmp_path / "r")
    assert gpucsem.process(survey, tmp_path / "r")["receivers/heading"].notnull().all()


def test_other_data_are_never_overwritten(survey, pristine_survey, tmp_path):
    for out, message in (
        (survey, "never"),
        (pristine_survey / "x", "overlaps"),
        (tmp_path, "no gpucsem"),
    ):
        with pytest.raises(InputError, match=message):
            gpucsem.process(pristine_survey, out, overwrite=True)
    with open_output(tmp_path / "r"), pytest.raises(InputError, match="Another run"):
        gpucsem.process(survey, tmp_path / "r")


@pytest.mark.parametrize(
    "layout",
    [
        {"chunks": (70001,)},
        {"chunks": (20000,), "shards": (100000,)},
        {"chunks": (99999,), "dtype": "i8", "compressors": None},
        {"chunks": (5000,), "dtype": "f8", "compressors": zarr.codecs.BloscCodec()},
    ],
)
def test_any_chunking_gives_the_same_and_a_lost_chunk_is_noticed(layout, survey, tmp_path):
    expected = gpucsem.process(survey, tmp_path / "a", until="stack")["tows/L1/field"]
    rewrite(survey, **layout)
    assert_allclose(
        gpucsem.process(survey, tmp_path / "b", until="stack")["tows/L1/field"], expected, 1e-6
    )
    zarr.open_array(survey / "receivers/A/Ey")[100000 if "shards" in layout else 0 : 160000] = 0
    with pytest.raises(IncompleteError, match="absent"):
        gpucsem.process(survey, tmp_path / "c", until="stack")


def test_results_open_with_plain_xarray_and_foreign_ones_are_accepted(survey, tmp_path):
    gpucsem.process(survey, tmp_path / "r", until="stack")
    tow = xr.open_zarr(tmp_path / "r", group="tows/L1").load().drop_encoding()
    assert tow["field"].dims == ("receiver", "source", "frequency", "component")
    assert tow["time"][0] == np.datetime64("2026-01-01T00:00:32")
    table = xr.open_zarr(tmp_path / "r", group="receivers").drop_encoding()
    root = {"gpucsem_format": "results", "format_version": 1, "water_conductivity": 3.3}
    foreign = {"/": xr.Dataset(attrs=root), "tows/L1": tow[["field", "sigma"]]}
    foreign["receivers"] = table[["easting", "northing", "depth", "heading"]]
    xr.DataTree.from_dict(foreign).to_zarr(tmp_path / "foreign", consolidated=False)
    tree = gpucsem.process(tmp_path / "foreign", tmp_path / "out")
    assert turn_between(tree["receivers/heading"], [10, 250]).max() < 0.5
    (tmp_path / "out/tows/L1/field/c.0.0.0.0").unlink()
    with pytest.raises(StorageError, match="lost"):
        tree["tows/L1/field"].load()


def test_stores_at_a_url(run):
    gpucsem.simulate_survey(scenario(), "memory://bucket/survey")
    assert run("process", "memory://bucket/survey", "memory://bucket/results")[0] == 0
    described, processed = (
        json.loads(run("info", f"memory://bucket/{s}", "--json")[1]) for s in ("survey", "results")
    )
    assert described["receivers"]["B"]["channels"] == ["Ex", "Ey", "Hx", "Hy"]
    assert processed["receivers"]["B"]["heading"] == pytest.approx(250, abs=0.5)


def test_a_silent_source_and_a_dead_receiver_are_results(survey, tmp_path):
    with zarr.config.set({"array.write_empty_chunks": True}):
        zarr.open_array(survey / "tows/L1/current")[50 * 600 : 50 * 900] = 0
        for channel in ("Ex", "Ey", "Hx", "Hy"):
            zarr.open_array(survey / "receivers/B" / channel)[:] = 0
    tow = gpucsem.process(survey, tmp_path / "r")["tows/L1"]
    off = (tow["flags"][0, :, 0, 0] & int(DataFlag.SOURCE_OFF)) > 0
    assert np.flatnonzero(off).tolist() == [9, 10, 11, 12, 13, 14, 15]
    assert np.flatnonzero(tow["field"][0, :, 0, 0].isnull()).tolist() == [10, 11, 12, 13, 14]
    assert (tow["flags"][1] & int(DataFlag.DEAD)).all()


def test_demo(tmp_path, run):
    status, printed, _ = run("demo", tmp_path)
    rows = np.array(
        [line.split()[1:] for line in printed.splitlines() if line[:2] in ("R1", "R2", "R3")], float
    )
    assert status == 0
    assert_allclose(rows[:, 0], rows[:, 1], atol=1)
    assert_allclose(rows[:, 2], rows[:, 3], atol=2)
    assert re.search(r"layback \(m\) +2[3-6]\.\d +25\.0", printed)
    assert re.search(r"Ey +reversed +reversed", printed)
    assert (tmp_path / "responses.png").read_bytes().startswith(b"\x89PNG")


def test_demo_leaves_a_users_results_alone(pristine_survey, tmp_path):
    gpucsem.process(pristine_survey, tmp_path / "results.zarr", until="stack")
    with pytest.raises(InputError, match="not the demo's"):
        gpucsem.demo(tmp_path)


@pytest.mark.parametrize("sources", [1, 7, 50])
def test_slabs_of_any_length_give_the_same_stacks(sources, survey, tmp_path, monkeypatch):
    edit(survey / "receivers/B", start_time="2026-01-01T00:20:00")  # it misses the first stacks
    zarr.open_array(survey / "receivers/B/Ex").resize(200000)
    whole = gpucsem.process(survey, tmp_path / "a", until="stack")["tows/L1"]
    monkeypatch.setattr(layout, "_MOST_SOURCES", sources)
    monkeypatch.setattr(stacking, "_STORED_WINDOWS", 100)
    monkeypatch.setattr(windows, "_BLOCK_BYTES", 2**18)
    parts = gpucsem.process(survey, tmp_path / "b", until="stack")["tows/L1"]
    xr.testing.assert_identical(parts.to_dataset(), whole.to_dataset())


def test_one_unit_can_be_run_by_hand(pristine_survey, tmp_path):
    stage, backend = (
        stacking.StackingStage(Survey(pristine_survey), settings := Settings()),
        Backend("numpy"),
    )
    stage.run(Location(tmp_path / "parts"), backend)
    shared = (
        plan := stage.plans[0],
        measure_source(plan, settings),
        stage.components,
        settings,
        backend,
    )
    units = {
        name: partial(stacking.stack_receiver, r, *shared) for name, r in stage.receivers.items()
    }
    blocks = run_units("Stacked", units, settings)
    stored = zarr.open_array(tmp_path / "parts/tows/L1/field")[:]
    assert_array_equal([block["field"] for block in blocks.values()], stored)
