import os
import re
import shutil
import subprocess

import numpy as np
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_allclose

import gpucsem
from gpucsem.errors import IncompleteError
from gpucsem.report.diagnostics import noise_and_range
from tests.plot.anomalous import CENTRE, FACTOR, LAYERS, anomalous_survey
from tests.support import scenario

PANELS = ["Ex amplitude", "Ex phase", "Hy amplitude", "Hy phase", "Angle by offset bin"]
MARKUP = "<img src=x onerror=alert(1)>"


@pytest.fixture
def show(browser, tmp_path):
    """Open a store's report offline. Any error, dialog or request fails the test."""
    page, trouble = browser.new_page(offline=True), []
    for event in ("pageerror", "console", "dialog"):
        page.on(event, lambda what: trouble.append(what))
    page.on("request", lambda r: r.url.startswith(("file:", "data:")) or trouble.append(r.url))

    def opened(store, **options):
        gpucsem.write_report(store, tmp_path / "report.html", **options)
        page.goto((tmp_path / "report.html").as_uri())
        return page

    yield opened
    page.close()
    assert trouble == []


def titles(page, number):
    return page.locator(f"#receiver-{number} .title").all_text_contents()


def test_the_real_line(real_line, show):
    page = show(real_line, reference="01Rx027a")
    assert page.locator("h2").first.text_content() == "Needs attention"
    assert set(page.locator("#attention .level2 a").all_text_contents()) == {"01Rx014a", "01Rx027a"}
    assert "Hy gain 0.7" in page.locator("#attention").inner_text()
    assert page.locator("#calibration td.doubted").count() == 6
    assert re.search(r"swings from -2.° to \+(19|2.)°", page.locator("#attention").text_content())
    assert "do not determine its deeper layers" in page.locator("#overview").inner_text()
    assert "stack.method" not in page.locator("#settings").inner_text()
    assert "± 0.0 " not in page.locator("main").inner_text().replace("\t", " ")
    assert {*PANELS, "Ex over 01Rx027a", "One period, from 10 harmonics"} < set(titles(page, 4))
    closest = page.evaluate("dataOf(4).gathers[0].closest")
    assert np.abs(np.subtract(closest["phase"], closest["model"])).max() < 4
    e, h, current = closest["waves"]
    assert max(np.corrcoef(field, current)[0, 1] for field in (e, h)) < -0.95
    assert page.evaluate("document.body.scrollHeight") < 7000
    assert page.locator("#overview-maps svg").count() == 0
    assert "Current at 0.112 Hz, A" in page.locator("#navigation .title").all_text_contents()
    assert "Ex amplitude over 01Rx027a" in page.locator("#overview .title").first.text_content()
    page.locator("#overview-sections a[href='#receiver-4']").first.click()
    assert page.locator("article:visible").get_attribute("id") == "receiver-4"
    page.select_option("#components", "Ey, Hx")
    page.select_option("#reference", "01Rx002a")
    assert "Hx over 01Rx002a" in titles(page, 4)


def test_a_clock_offset_shows_and_text_stays_text(show, tmp_path):
    survey = scenario(name="</title></script><!--{{7*7}}")
    survey["receivers"][1]["id"] = survey["tows"][0]["id"] = MARKUP
    gpucsem.simulate_survey(survey, tmp_path / "s")
    tree = gpucsem.process(tmp_path / "s", tmp_path / "r")
    page, late = show(tmp_path / "r"), tree["receivers/receiver"].values.tolist().index(MARKUP)
    assert page.locator("h1").text_content() == survey["name"]
    assert page.locator("img").count() == 0
    still_late = f"Receiver {MARKUP}: a clock offset is still in the phases (+19°"
    assert still_late in page.locator("#attention").inner_text()
    assert "stack.method" in page.locator("#settings").inner_text()
    assert "Noise of H, and the source's frequencies" in titles(page, 1)
    gather = page.evaluate(f"dataOf({late}).gathers[0]")
    beyond = np.subtract(gather["closest"]["phase"], gather["closest"]["model"])[1]
    assert beyond == pytest.approx(360 * 0.03 * np.array(gather["frequency"]), abs=0.5)
    drawn = page.evaluate(f"curve(dataOf({late}).gathers[0], 'Hy', 1)")
    stored = tree[f"tows/{MARKUP}/field"].sel(receiver=MARKUP, component="Hy").values[:, 1]
    assert drawn["amplitude"] == pytest.approx(np.log10(abs(stored)), abs=1e-3)
    assert drawn["phase"] == pytest.approx(np.angle(stored, deg=True), abs=0.01)

    gpucsem.separate(tmp_path / "r", tmp_path / "up", method="plane-wave")
    page = show(tmp_path / "up")
    assert "Ex up amplitude" in titles(page, 0)
    assert page.evaluate("document.querySelector('img').naturalWidth") > 500
    gpucsem.process(tmp_path / "s", tmp_path / "stacks", until="stack")
    assert "own frame" in show(tmp_path / "stacks").locator("#attention").inner_text()


@pytest.mark.filterwarnings(
    "ignore::zarr.errors.ZarrUserWarning", "ignore::zarr.errors.UnstableSpecificationWarning"
)
def test_two_hundred_receivers_that_another_program_wrote(show, tmp_path):
    ids, north = [f"R{n}" for n in range(200)], np.linspace(-9000, 9000, 300)
    place = {"easting": np.arange(200) % 10 * 700.0, "northing": np.arange(200) // 10 * 500.0}
    table = {
        k: ("receiver", v + np.zeros(200))
        for k, v in (place | {"depth": 900, "heading": 5}).items()
    }
    shape, axes = (200, 300, 7, 4), ("receiver", "source", "frequency", "component")
    field = (
        1e-10 * np.exp((1j - 1) * abs(north - place["northing"][:, None]) / 900)[..., None, None]
    )
    sources = {"easting": 0, "northing": north, "depth": 850, "heading": 0}
    tow = xr.Dataset(
        {"field": (axes, field + np.zeros(shape)), "sigma": (axes, np.full(shape, 1e-15))},
        {"receiver": ids, "frequency": np.arange(1, 8) / 4, "component": ["Ex", "Ey", "Hx", "Hy"]}
        | {f"source_{k}": ("source", v + 0 * north) for k, v in sources.items()}
        | {"time": ("source", np.arange(300).astype("datetime64[m]"))},
        {"heading": 0, "dipole_length": 250, "frame": "tow"},
    )
    zarr.open_group(
        tmp_path / "r",
        attributes={"gpucsem_format": "results", "format_version": 1, "water_conductivity": 3.3},
    )
    xr.Dataset(table, {"receiver": ids}).to_zarr(tmp_path / "r", group="receivers")
    tow.to_zarr(tmp_path / "r", group="tows/L1")
    page = show(tmp_path / "r")
    assert (tmp_path / "report.html").stat().st_size < 20e6
    page.click("#table a:text-is('R187')")
    page.wait_for_selector("#receiver-187 svg")
    assert set(PANELS) < set(titles(page, 187))
    assert 0 <= page.locator("#receiver-187").bounding_box()["y"] < 200
    assert page.evaluate("drawn.size") < 8
    gpucsem.export("mare2dem", tmp_path / "r", tmp_path / "m", receivers=["R1"], min_snr=0)
    assert f"# Data: {2 * 300 * 7 * 4}" in (tmp_path / "m").read_text()


def test_range_is_where_a_known_signal_meets_the_noise():
    offset = np.linspace(-9000, 9000, 301)
    signal = np.exp(-abs(offset) / 500) * (abs(abs(offset) - 2000) > 200)
    sigma = np.full(301, np.exp(-10) / 2)
    noise = sigma * (np.random.default_rng(0).standard_normal((301, 2)) @ [1, 1j])
    assert noise_and_range(offset, signal + noise, sigma) == (
        sigma[0],
        pytest.approx(5100, abs=300),
        True,
    )
    assert noise_and_range(offset, signal, 1e-9 * sigma)[1:] == (9000, False)


def test_an_areal_survey_has_maps_that_show_the_anomaly(show, tmp_path):
    page = show(anomalous_survey(tmp_path / "r"), model=LAYERS)
    assert page.locator("#overview-maps .title").count() == 3
    strongest = """reference => {
        const overview = dataIn("overview-data"), view = {field: "Ex", frequency: 0.5, reference};
        const data = ratiosOf(overview, overview.lines[2], view).filter((d) => d.offset === 3000);
        return data.reduce((a, b) => (a.ratio[0] > b.ratio[0] ? a : b));
    }"""
    for reference in ("median", "model", "0"):
        found = page.evaluate(strongest, reference)
        assert found["midpoint"] == pytest.approx(CENTRE.real, abs=1)
        assert found["ratio"][0] == pytest.approx(np.log10(abs(FACTOR)), abs=0.01)
        assert found["ratio"][1] == pytest.approx(np.angle(FACTOR, True), abs=1)
    page.select_option("#overview-reference", "median")
    page.locator("#overview-offset").fill("2000")
    assert "Amplitude ratio at 2 km" in page.locator("#overview-maps .title").all_text_contents()
    page.locator("#overview-maps .clickable").first.click(position={"x": 1, "y": 1})
    page.wait_for_selector("#receiver-0:visible")  # in the north-west


def test_the_page_and_matplotlib_draw_the_same_sections_and_maps(show, tmp_path):
    results = anomalous_survey(tmp_path / "r")
    page = show(results, model=LAYERS)
    grids = page.evaluate("""() => {
        const overview = dataIn("overview-data"), line = overview.lines[2];
        const view = {field: "Ex", frequency: 0.5, reference: "model"};
        const onMap = (own) => inCells(ratiosOf(overview, own, view, 3000), own, "map_cells");
        return [
            gridded(line.gridding, inCells(ratiosOf(overview, line, view), line, "cells")),
            gridded(overview.gridding, overview.lines.flatMap(onMap)),
        ];
    }""")
    figures = [
        gpucsem.plot.section(results, "T02", reference=LAYERS),
        gpucsem.plot.map(results, "amplitude", offset=3000, reference=LAYERS),
    ]
    for grid, figure in zip(grids, figures, strict=True):
        mesh = figure.axes[0].collections[0]
        drawn = [10 ** ratio[0] if ratio else np.nan for ratio in grid["ratios"]]
        assert_allclose(drawn, mesh.get_array().filled(np.nan).ravel(), rtol=0.003)
        corners = mesh.get_coordinates()[[0, -1], [0, -1]]
        assert_allclose(corners.T, [grid["x"], grid["y"]], atol=1e-3)


def test_the_scripts_of_both_pages_pass_a_linter(wide_survey, wide_results, tmp_path):
    import deno

    of_browsers = "const { document, getComputedStyle, Option } = globalThis;"
    for number, store in enumerate((wide_survey, wide_results)):
        gpucsem.write_report(store, tmp_path / "report.html")
        script = (tmp_path / "report.html").read_text().split("<script>")[1].split("</script>")[0]
        (tmp_path / f"{number}.js").write_text(f"{of_browsers}\n{script}")
    # The pages share helpers, so only the one that has them all is checked for unused ones.
    for name, excluded in (("0.js", ["--rules-exclude=no-unused-vars"]), ("1.js", [])):
        command = [deno.find_deno_bin(), "lint", "--rules-include=no-undef,eqeqeq", *excluded, name]
        environment = os.environ | {
            "DENO_NO_UPDATE_CHECK": "1",
            "NO_COLOR": "1",
            "DENO_DIR": str(tmp_path),
        }
        linted = subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, text=True
        )
        assert linted.returncode == 0, linted.stderr


def test_the_recordings_of_a_survey(show, survey, tmp_path):
    zarr.open_array(survey / "tows/L1/depth", mode="r+")[100] = 9999
    zarr.open_array(survey / "receivers/B/Hx", mode="r+")[:50000] = 7
    page = show(survey)
    assert titles(page, 0)[:2] == ["Ex envelope", "Ex spectrogram, V/m/√Hz"]
    assert page.locator("#navigation .dropped").count() == 5
    assert "B Hx" in page.locator("#attention").inner_text()
    page.click("#next")
    assert page.locator("article:visible text:text-is('L1')").count() == 4

    shutil.rmtree(survey / "receivers/A/Ey/c")
    with pytest.raises(IncompleteError, match="Receiver A, channel Ey"):
        gpucsem.write_report(survey, tmp_path / "report.html")
    assert "is absent" in (tmp_path / "report.html").read_text()
