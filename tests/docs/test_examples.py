"""Every example of the README, the manual and the docstrings runs as it is written."""

import contextlib
import doctest
import glob
import inspect
import json
import os
import re
import shlex
import shutil
import tomllib
from importlib import import_module
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import gpucsem
from gpucsem.cli import main
from gpucsem.errors import InputError
from gpucsem.service.requests import Request
from gpucsem.simulate import scenario
from tests.formats.test_mth5 import write as write_mth5

ROOT = Path(__file__).parents[2]
BLOCK = re.compile(
    r"^(?:<!-- (?P<comment>.*) -->\n)?```(?P<language>\w+)(?: title=\"(?P<title>.*)\")?\n"
    r"(?P<text>(?s:.*?))^```$",
    re.MULTILINE,
)
RAW_FILES = "gpucsem example tutorial raw"  # which several pages share, so it runs once
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
PUBLIC = re.findall(r"^::: (\S+)$", (ROOT / "docs/api.md").read_text(), re.MULTILINE)


def run_command(line):
    """Run a line of a shell in this process, which has its imports and kernels already."""
    words = shlex.split(line, comments=True)
    program, *arguments = [part for word in words for part in sorted(glob.glob(word)) or [word]]
    assert program == "gpucsem", f"{line} cannot run here. Say why above its block."
    with pytest.raises(SystemExit) as ending:
        main(arguments)
    assert not ending.value.code, line


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    """An empty folder after the demo and `RAW_FILES`, with the real files if at hand."""
    folder = tmp_path_factory.mktemp("project")
    if "GPUCSEM_FIELD_DATA" in os.environ:
        (folder / "emgs").symlink_to(Path(os.environ["GPUCSEM_FIELD_DATA"], "emgs").resolve())
    gpucsem.demo(folder / "demo")
    with contextlib.chdir(folder):
        run_command(RAW_FILES)
    return folder


@pytest.fixture
def folder(project, tmp_path, monkeypatch):
    shutil.copytree(project, tmp_path, True, shutil.ignore_patterns("raw"), dirs_exist_ok=True)
    (tmp_path / "raw").symlink_to(project / "raw")
    monkeypatch.chdir(tmp_path)
    yield tmp_path
    plt.close("all")


@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text())], ids=lambda page: page.name
)
def test_a_pages_examples_run_in_order(page, folder, capsys):
    variables, printed = {}, ""
    for block in BLOCK.finditer(page.read_text()):
        comment, language, text = block["comment"] or "", block["language"], block["text"]
        if comment.startswith("not run: "):
            continue
        if comment == "needs the real files" and not (folder / "emgs").exists():
            continue
        if language == "sh":
            for line in text.splitlines():
                if not line.startswith(RAW_FILES):
                    run_command(line)
            printed = capsys.readouterr().out
        elif language == "python":
            exec(text, variables)
        elif language == "toml":
            tomllib.loads(text)
            if block["title"]:
                (folder / block["title"]).write_text(text)
        elif language == "json":
            Request.model_validate(json.loads(text))
        elif block["title"] == "It prints":
            assert printed == text
    check_outcome = OUTCOMES.get(page.name)
    if check_outcome:
        check_outcome(folder)


def the_tutorial_finds_what_it_says(folder):
    results = gpucsem.open_results("final.zarr")
    table = results["receivers"].to_dataset()
    expected = dict.fromkeys(table["receiver"].values, 0.0) | {"S02": 0.032, "S08": -0.064}
    np.testing.assert_allclose(table["clock_offset"], list(expected.values()), atol=1e-3)
    assert table["wiring"].sel(receiver="S06", component="Ey").item() == "reversed"
    assert results["calibration/layback"].item() == pytest.approx(25, abs=3)
    quoted = [b["text"] for b in BLOCK.finditer((ROOT / "docs/tutorial.md").read_text())]
    assert (folder / "raw/logbook.toml").read_text() in quoted
    assert "# Data: " in (folder / "line.emdata").read_text()


def the_contractors_faults_are_found(folder):
    table = pd.read_csv(folder / "receivers.csv", index_col="receiver")
    assert table["given_heading"]["Rx1"] - table["heading"]["Rx1"] == pytest.approx(8, abs=1)
    assert table["clock_offset"]["Rx2"] == pytest.approx(0.02, abs=1e-3)
    assert table["easting_shift"]["Rx3"] - table["easting_shift"]["Rx2"] == pytest.approx(35, abs=5)
    assert "h_gain" in table["flags"]["Rx4"]


OUTCOMES = {
    "tutorial.md": the_tutorial_finds_what_it_says,
    "contractor.md": the_contractors_faults_are_found,
}


def test_no_two_pages_write_a_store_of_one_name():
    """So that they run in any order, in one folder. A store that is not the same job's stays."""
    writers = {}
    for page in PAGES:
        for block in BLOCK.finditer(page.read_text()):
            is_run = block["language"] == "sh" and "not run" not in (block["comment"] or "")
            for line in block["text"].splitlines() if is_run else []:
                words = shlex.split(line, comments=True)
                stores = [word for word in words if word.endswith(".zarr")]
                if words[1] in ("ingest", "simulate", "process", "separate", "mdd") and stores:
                    writers.setdefault(stores[-1], {}).setdefault(page.name, words)
    for store, by_page in writers.items():
        assert len(set(map(tuple, by_page.values()))) == 1, f"{store}: {list(by_page)}"


def test_an_example_keeps_a_file_that_was_edited(tmp_path):
    assert "papers.toml" in gpucsem.example("configs", tmp_path)
    gpucsem.example("configs", tmp_path)
    (tmp_path / "papers.toml").write_text("# mine")
    with pytest.raises(InputError, match=r"papers\.toml exists, and differs"):
        gpucsem.example("configs", tmp_path)
    assert (tmp_path / "papers.toml").read_text() == "# mine"
    gpucsem.example("papers", tmp_path, overwrite=True)
    assert "[spectra]" in (tmp_path / "papers.toml").read_text()
    with pytest.raises(InputError, match="Choose from tutorial, contractor, configs, hunziker"):
        gpucsem.example("../demo", tmp_path)


def test_every_key_of_a_simulation_is_in_the_manual():
    page = (ROOT / "docs/simulation.md").read_text()
    sections = [one for one in vars(scenario).values() if inspect.isclass(one)]
    sections = [one for one in sections if one.__module__ == scenario.__name__]
    keys = {key for section in sections for key in section.model_fields}
    assert {key for key in keys if not re.search(rf"[`[.]{key}[`\]]", page)} == set()


def resolve(path):
    """Return what a dotted path names, whichever part of it is the module."""
    try:
        return import_module(path)
    except ModuleNotFoundError:
        owner, _, name = path.rpartition(".")
        return getattr(resolve(owner), name)


def test_the_reference_lists_all_that_the_package_exports():
    exported = [f"gpucsem.{name}" for name in gpucsem.__all__ if name != "GpucsemError"]
    assert {*exported, *(f"gpucsem.plot.{name}" for name in gpucsem.plot.__all__)} <= set(PUBLIC)


@pytest.mark.parametrize("path", [path for path in PUBLIC if inspect.isfunction(resolve(path))])
def test_a_public_function_documents_its_parameters_result_and_errors(path):
    function = resolve(path)
    text, signature = inspect.getdoc(function), inspect.signature(function)
    parameters = re.search(r"(?s)Parameters\n-+\n(.*?)\n\n|$", text)[1] or ""
    titles = re.findall(r"^[^\s:][^:\n]*", parameters, re.MULTILINE)
    assert set(re.findall(r"\w+", " ".join(titles))) == signature.parameters.keys() - {"self"}
    assert "Returns\n" in text or signature.return_annotation in (None, "None")
    assert "Raises\n" in text
    assert ">>> " in text or "has an example" in text


@pytest.mark.parametrize("path", [path for path in PUBLIC if ">>> " in resolve(path).__doc__])
def test_a_docstrings_example(path, folder):
    text = resolve(path).__doc__
    if '"emgs/' in text and not (folder / "emgs").exists():
        pytest.skip("GPUCSEM_FIELD_DATA is not set")
    if '"station.h5' in text:
        write_mth5(folder / "station.h5")
        (folder / "station.toml").write_text('water_conductivity = 3.3\ncrs = "EPSG:32631"')
    names = {"gpucsem": gpucsem, "np": np, "results": gpucsem.open_results("demo/results.zarr")}
    example = doctest.DocTestParser().get_doctest(text, names, path, None, 0)
    assert doctest.DocTestRunner(verbose=False).run(example).failed == 0


def test_the_functions_that_the_theory_names_exist():
    named = 0
    for table in re.findall(
        r"Function in `([\w.]+)`.*\n((?:\|.*\n)+)", (ROOT / "docs/theory.md").read_text()
    ):
        package, rows = table
        for row in rows.splitlines()[1:]:
            first, *others = re.findall(r"`([\w.]+)`", row.split("|")[2])
            if others and not others[0].startswith("."):  # a function, and then its module
                paths = [f"{others[0]}.{first}"]
            else:
                owner = f"{package}.{first.rpartition('.')[0]}"
                paths = [f"{package}.{first}", *(owner + name for name in others)]
            named += len([resolve(path) for path in paths])
    assert named > 30


def test_the_citation_is_of_this_release():
    assert f"\nversion: {gpucsem.__version__}\n" in (ROOT / "CITATION.cff").read_text()
