import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import gpucsem
from gpucsem.cli import main
from gpucsem.config import load_settings
from gpucsem.errors import InputError
from gpucsem.examples import CONFIGS
from gpucsem.pipeline.mdd.gathers import synthesize
from gpucsem.store.results import Results
from tests.wavefield.interferometry import (
    grid_survey,
    l2_error,
    line_survey,
    response_2d,
    sinh,
    write_tows,
)
from tests.wavefield.truth import HUNZIKER

OFFSETS = 640.0 * np.arange(-15, 16)
CONFIG = CONFIGS / "hunziker.toml"


def reflection(store, mode="2d", backend="numpy", **options):
    settings = {"earth.seabed_conductivity": 1.0, "mdd": options}
    tree = gpucsem.mdd(store, f"{store}-out", settings, mode=mode, backend=backend, overwrite=True)
    return tree["reflection"].to_dataset().isel(frequency=0).load()


def central(result):
    return result["response"].values[17:48, 32]


def test_the_truth_keeps_its_own_spot_values():
    assert_allclose(response_2d([0, 2000]) * 1e6, [-5.834 + 4.993j, 2.276 - 2.092j], atol=2e-3)


def test_response_is_true_whatever_the_water_depth(tmp_path):
    store = line_survey(tmp_path / "r", sinh())
    shallow = reflection(store)
    assert l2_error(central(shallow), response_2d(OFFSETS)) < 0.03
    assert l2_error(central(reflection(store, domain="wavenumber")), response_2d(OFFSETS)) < 0.03
    assert not shallow.attrs["warnings"]
    assert 0.03 < shallow["relative_error"] < 0.2  # gains that are off by 0.1 % cost about 10 %
    deep = reflection(line_survey(tmp_path / "r", sinh(), (HUNZIKER[0], [1000, 1000, 50])))
    assert l2_error(central(deep), central(shallow)) < 0.01


def test_irregular_lines(tmp_path):
    lines = sinh(45) + np.random.default_rng(0).uniform(-3, 3, 45)
    assert (
        l2_error(central(reflection(line_survey(tmp_path / "r", lines))), response_2d(OFFSETS))
        < 0.03
    )


def test_three_dimensions(tmp_path):
    store, truth, offset = grid_survey(tmp_path / "r", 33)
    found = reflection(store, "3d", aperture=0, error_draws=1)["response"].values[:, 33 * 33 // 2]
    assert l2_error(found[offset <= 1e4], truth[offset <= 1e4]) < 0.05


def test_the_two_dimensional_aperture_is_a_gaussian(tmp_path):
    x, y = 100.0 * np.indices((7, 7)).reshape(2, -1)
    along, tows = np.arange(-700.0, 1301, 25), []
    for n, across in enumerate(np.arange(-700.0, 1301, 80)):
        for course, sx, sy in (
            (90.0, along, across + 0 * along),
            (180.0, across + 0 * along, along),
        ):
            wave = np.exp(1j * (0.004 * sx + 0.007 * sy)) + 0 * x[:, None]
            tows.append(
                (
                    course + 180 * (n % 2),
                    sx,
                    sy,
                    {"Ex": wave, "Ey": 0 * wave, "Hx": 0 * wave, "Hy": wave},
                )
            )
    gathers = synthesize(Results(write_tows(tmp_path / "r", x, y, tows)), "3d", load_settings())
    expected = np.exp(3.3j - 156**2 * (0.004**2 + 0.007**2) / 2)
    assert_allclose(gathers.fields[:, 0, 2, 5], [expected * np.eye(2)] * 2, atol=1e-6)


@pytest.fixture(scope="module")
def poor_survey(tmp_path_factory):
    return line_survey(
        tmp_path_factory.mktemp("mdd") / "r", sinh(5), count=15, step=80, tail=2000, noise=0.01
    )


def test_the_response_is_exported_and_reported(poor_survey, tmp_path):
    tree = gpucsem.mdd(poor_survey, tmp_path / "o", {"earth.seabed_conductivity": 1.0})
    response = tree["reflection/response"].values
    for kind in ("csv", "netcdf"):
        gpucsem.export(kind, tmp_path / "o", tmp_path / kind)
    assert_allclose(pd.read_csv(tmp_path / "csv")["imag"], response.imag.ravel())
    assert_allclose(xr.load_dataset(tmp_path / "netcdf", engine="h5netcdf")["real"], response.real)
    gpucsem.write_report(tmp_path / "o", tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text()
    assert "Too few source lines" in page
    assert "data:image/png" in page


def test_a_poor_survey_gets_warnings_and_a_figure(poor_survey, tmp_path, capsys):
    command = ["mdd", str(poor_survey), str(tmp_path / "o"), "--figure", str(tmp_path / "r.png")]
    with pytest.raises(SystemExit, match="1"):
        main(command)
    with pytest.raises(SystemExit, match="0"):
        main([*command, "--set", "earth.seabed_conductivity=1"])
    errors = capsys.readouterr().err
    assert all(
        text in errors for text in ("seabed_conductivity", "Too few", "Sparse shots", "Short tows")
    )
    assert (tmp_path / "r.png").read_bytes().startswith(b"\x89PNG")
    uneven = {"input.exclude_receivers": [f"R{n:04}" for n in range(4, 10)]}
    with pytest.raises(InputError, match="evenly spaced"):
        gpucsem.mdd(poor_survey, tmp_path / "x", {"earth.seabed_conductivity": 1} | uneven)


@pytest.mark.parametrize(
    "options",
    [{}, {"domain": "wavenumber"}, {"aperture": 0, "damping": 0.01}, {"mode": "3d", "aperture": 0}],
)
def test_stand_in_matches_numpy(options, poor_survey, tmp_path, stand_in):
    store = grid_survey(tmp_path / "r", 9)[0] if "mode" in options else poor_survey
    found, expected = (
        reflection(store, backend=backend, **options) for backend in ("cupy", "numpy")
    )
    for name in ("response", "response_sigma", "misfit"):
        assert_allclose(found[name], expected[name], rtol=1e-6, atol=1e-16)


def test_plans(tmp_path):
    plans = gpucsem.plan_lines(CONFIG)
    assert_allclose(plans["sinh"], sinh(), atol=0.01)
    assert plans["adaptive"].size == 21  # as in the paper, for 50 m
    assert plans["sinh"].mdd_error < 0.03 < plans["adaptive"].mdd_error
    with pytest.raises(SystemExit, match="0"):
        main(
            [
                "plan-lines",
                str(tmp_path / "l.csv"),
                "--config",
                str(CONFIG),
                "--figure",
                str(tmp_path / "l.png"),
            ]
        )
    assert len((tmp_path / "l.csv").read_text().splitlines()) == 1 + 35 + 21


def test_the_variance_of_a_sum_is_the_sum_of_weighted_variances(tmp_path):
    """A Gaussian of width a over shots Δ apart has Σw² = Δ/(2a√π)."""
    x, shots = 640.0 * np.arange(9), np.arange(-7000.0, 12000, 25)
    ones = np.full((9, len(shots)), 3.0 + 0j)
    store = write_tows(
        tmp_path / "r", x, 0 * x, [(90.0, shots, 0, {"Ex": ones, "Hy": ones})], noise=0.1
    )
    gathers = synthesize(Results(store), "2d", load_settings({"mdd.aperture": 1000}))
    expected = 0.1**2 * 25 / (2 * 1000 * np.sqrt(np.pi))
    assert_allclose(gathers.variance / abs(gathers.fields) ** 2, expected, rtol=1e-3)
