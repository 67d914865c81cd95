"""The log, `check`, the report, exports and figures all tell of the same doubts."""

import html
import logging
import re
import zipfile

import emg3d
import numpy as np
import pytest
import xarray as xr

import gpucsem
from tests.pipeline.small_line import Runs, findings, is_doubted, on_l1, simulate

EDIT = {"receiver": "A", "min_offset": 3000, "reason": "a trawler"}


def words(text):
    """Return only the letters and digits, which every format keeps."""
    return re.sub(r"[^a-zA-Z0-9]+", " ", text.replace("°", " deg"))


@pytest.fixture(scope="module")
def process(tmp_path_factory):
    return Runs(tmp_path_factory.mktemp("findings"))


@pytest.fixture(scope="module")
def faulty(process):
    """B's H is twice too large, and no correction is applied."""
    return process(simulate(process.new_path(), gains={"Hx": 2, "Hy": 2}), {"edits": [EDIT]})


def test_a_finding_says_which_data_it_puts_in_doubt(faulty):
    (entry,) = [entry for entry in faulty.attrs["findings"] if entry["check"] == "h_gain"]
    assert (entry["subject"], entry["flag"]) == ("Receiver B", "doubtful_calibration")
    assert {"Hx", "Hy"} <= set(entry["components"].split()) <= {"Hx", "Hy", "Hz"}


def test_check_and_the_log_print_the_stored_list(process, faulty, caplog):
    listed = gpucsem.check(faulty)
    assert listed["text"].values.tolist() == [entry["text"] for entry in faulty.attrs["findings"]]
    with caplog.at_level(logging.WARNING):
        again = process(faulty, correct=True)
    assert sorted(map(words, caplog.messages)) == sorted(
        words(line)
        for line, entry in zip(findings(again), again.attrs["findings"], strict=True)
        if entry["level"] == "warning"
    )


def test_the_report_prints_it(process, faulty):
    gpucsem.write_report(faulty, page := process.new_path(".html"))
    text = html.unescape(page.read_text())
    assert [line for line in findings(faulty) if line not in text] == []


def bundle_notes(path):
    with zipfile.ZipFile(path) as bundle:
        return bundle.read(next(n for n in bundle.namelist() if n.endswith("notes.md"))).decode()


@pytest.mark.parametrize(
    ("kind", "suffix", "notes_in"),
    [
        ("mare2dem", ".emdata", lambda path: path.read_text()),
        ("netcdf", ".nc", lambda path: " ".join(map(str, xr.load_dataset(path).attrs.values()))),
        ("emg3d", ".json", lambda path: emg3d.load(path, verb=0)["survey"].info),
        ("csemx", ".zip", bundle_notes),
    ],
)
def test_every_export_prints_it(process, faulty, kind, suffix, notes_in):
    gpucsem.export(kind, faulty, path := process.new_path(suffix))
    notes = words(notes_in(path))
    assert "a trawler" in notes
    assert [line for line in findings(faulty) if words(line).strip() not in notes] == []


def test_separate_passes_it_on_and_spreads_no_doubt(process, faulty):
    separated = gpucsem.separate(faulty, process.new_path(), method="plane-wave")
    assert set(findings(faulty)) <= set(findings(separated))
    np.testing.assert_array_equal(is_doubted(separated), is_doubted(faulty))
    assert np.isnan(on_l1(separated, "up", receiver="B")).all()


def test_figures_mark_doubtful_data(faulty):
    def drawn(component):
        axes = gpucsem.plot.responses(faulty, "B", component=component, frequency=0.25).axes[0]
        return {line.get_marker(): np.isfinite(line.get_ydata()).sum() for line in axes.lines}

    stacks = faulty["tows/L1"].sizes["source"]
    assert (drawn("Hy")["."], drawn("Hy")["x"]) == (0, stacks)
    assert drawn("Ex")["."] == stacks
    assert "x" not in drawn("Ex")
    figure = gpucsem.plot.section(faulty, "L1", frequency=0.25, component="Hy")
    titles = [text.get_text() for text in figure.findobj(lambda a: hasattr(a, "get_text"))]
    assert any("Doubtful data of B are left out" in title for title in titles)


def test_the_real_line_stays_corrected_and_names_its_faulty_receivers(process, real_line):
    corrected = process(real_line, correct=True)
    edited = process(corrected, {"edits": [{"receiver": "*Rx012*", "max_offset": 400}]})
    assert edited["receivers"].attrs == corrected["receivers"].attrs
    gpucsem.export("mare2dem", edited, path := process.new_path(".emdata"), spacing=500)
    listed = gpucsem.check(edited)
    warned_of = " ".join(listed["subject"].values[listed["level"].values == "warning"])
    notes = " ".join(line for line in path.read_text().splitlines() if "Warning" in line)
    for name in ("Rx014", "Rx027"):
        assert name in warned_of
        assert name in notes
