"""The simulator's seas, against empymod's own dipoles along the logged antenna."""

import empymod
import numpy as np
import pytest
import zarr
from numpy.testing import assert_allclose

import gpucsem
from gpucsem.config import load
from gpucsem.errors import SettingsError
from gpucsem.simulate.scenario import Scenario
from gpucsem.simulate.survey import Simulation

PROFILE = {"depth": [0, 80, 80], "conductivity": [5.0, 5.0, 3.4]}
TOW = {"id": "L", "start": [-600, 300], "end": [600, 300]}
RECEIVER = {"id": "A", "position": [0, 0], "heading": 90}


def simulation(tow=(), **model):
    scenario = {
        "tows": [TOW | dict(tow)],
        "receivers": [RECEIVER],
        "source": {"highest_harmonic": 1},
    }
    return Simulation(load(Scenario, scenario | model))


def test_a_sagging_antenna_under_a_thermocline():
    earth = {"water_depth": 200, "water_profile": PROFILE, "conductivities": [1], "thicknesses": []}
    simulated = simulation({"sag": 12}, earth=earth)
    (found,) = simulated.response(simulated.scenario.receivers[0], simulated.tracks[0], np.zeros(1))
    u, weights = np.polynomial.legendre.leggauss(6)
    tangent = 1 - 24j * u / 125
    points = [
        -600 + 125 * u,
        -300 + 0 * u,
        160 + 12 * (1 - u**2),
        0 * u,
        np.angle(tangent, deg=True),
    ]
    truth = [
        empymod.bipole(
            points,
            [0, 0, 200, *axis],
            [0, 80, 200],
            [2e14, 0.2, 1 / 3.4, 1],
            0.25,
            mrec=magnetic,
            verb=0,
        )
        @ (abs(tangent) * weights / 2)
        for magnetic in (False, True)
        for axis in ((0, 0), (90, 0), (0, 90))
    ]
    assert_allclose(found[0], np.conj(truth), rtol=2e-3)
    assert simulated.stated_water == {"water_conductivity": 3.4}


def test_an_antenna_follows_a_slope_and_logs_it():
    logged = {"dip": 1, "dip_is_logged": True, "altitude_is_logged": True}
    simulated = simulation(logged, slope={"angle": 10, "heading": 90})
    log = simulated.navigation(simulated.tracks[0], 0.0)
    assert_allclose(log["dip"], 11)
    assert_allclose(log["altitude"], 40 / np.cos(np.radians(10)))
    seabed = 1000 + np.tan(np.radians(10)) * (log["easting"] - 5e5)
    assert_allclose(log["depth"] + log["altitude"], seabed)


def test_a_receiver_turns_and_a_channel_dies_when_they_are_said_to(tmp_path):
    def recorded(name, **own):
        model = {
            "tows": [TOW],
            "receivers": [RECEIVER | own],
            "noise": {"electric": 0, "magnetic": 0},
        }
        gpucsem.simulate_survey(model | {"source": {"highest_harmonic": 1}}, tmp_path / name)
        group = zarr.open_group(tmp_path / name / "receivers/A")
        return np.array([group[c][:] * group[c].attrs["scale"] for c in ("Ex", "Ey", "Hy")])

    steady = recorded("steady")
    changed = recorded(
        "changed", changes=[{"tow": "L", "after": 500, "turn": 90, "gains": {"Hy": 0}}]
    )
    at, least = round((500 + 30.37) * 62.5), 1e-6 * abs(steady[:2]).max()
    assert_allclose(changed[:2, : at - 1], steady[:2, : at - 1], atol=least)
    assert_allclose(changed[:2, at + 1 :], [[1], [-1]] * steady[1::-1, at + 1 :], atol=least)
    assert (changed[2, :at].any(), changed[2, at + 1 :].any()) == (True, False)


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        ({"tow": {"sag": 39}}, "sag of tow L"),
        ({"receivers": [RECEIVER | {"changes": [{"tow": "M"}]}]}, "tow M"),
        (
            {"slope": {"angle": 2}, "reservoir": {"easting": [0, 9], "northing": [0, 9]}},
            "level seabed",
        ),
    ],
)
def test_what_cannot_be_simulated_is_refused(model, cause):
    with pytest.raises(SettingsError, match=cause):
        simulation(**model)
