"""Saturation, failing channels and the sea's noise, where they meet edits, imports and exports."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gpucsem
from gpucsem.flags import DataFlag
from tests.pipeline import small_line
from tests.pipeline.small_line import Runs, findings, is_doubted, on_l1
from tests.support import offsets, scenario, true_response, turn_between

SLOW = {"source": {"highest_harmonic": 3, "sample_rate": 10}}
DEATH = {"tow": "L1", "after": 2300, "gains": {"Hy": 0}}


@pytest.fixture
def run(tmp_path):
    return Runs(tmp_path)


def simulated(run, **model):
    described = scenario(headings=[25.0], clocks=[0.0], **SLOW | model)
    described["receivers"][0]["sample_rate"] = 10
    gpucsem.simulate_survey(described, path := run.new_path())
    return path


@pytest.mark.parametrize(
    "amplifier",
    [{}, {"limit": "soft"}, {"anti_alias": 2}, {"recovery": 30}],
    ids=["rail", "soft", "filtered", "slow"],
)
def test_undeclared_saturation_spoils_neither_heading_nor_export(run, amplifier):
    logger = {"electric_range": 3e-4, "magnetic_range": 0.2, "converter_noise": 1} | amplifier
    tree = run(simulated(run, logger=logger))
    assert turn_between(tree["receivers/heading"].item(), 25) < 0.5
    assert findings(tree, "saturation")
    is_clipped = (
        on_l1(tree, "flags", receiver="A", component="Ex")[:, 0] & int(DataFlag.CLIPPED) > 0
    )
    offset = offsets(tree, "L1", "A")
    assert (is_clipped[offset < 250].all(), is_clipped[offset > 1200].any()) == (True, False)
    kept = ~is_clipped & (offset < 1500)
    field = on_l1(tree, receiver="A", component="Ex")[kept]
    assert_allclose(field, true_response(tree, "L1", "A", kept, "Ex"), rtol=0.02)
    exported = run.exported(run.last, drop_flags=["clipped"]).values()
    assert min(abs(float(row["offset"])) for row in exported if row["component"] == "Ex") > 250


def test_a_dead_channel_is_doubted_from_then_on_unless_overruled(run, tmp_path):
    survey = small_line.simulate(tmp_path / "survey", tows=2, changes=[DEATH])
    tree = run(survey)
    first = run.last
    (text,) = findings(tree, "channel_changes")
    assert "Receiver B: nothing but noise is left in Hy between 2026-01-01T00:3" in text
    seconds = (tree["tows/L1/time"].values - np.datetime64("2026-01-01")) / np.timedelta64(1, "s")
    doubted = is_doubted(tree, receiver="B").all(axis=1)
    assert doubted[seconds > 2300, 2:].all()
    assert not doubted[seconds < 2150].any()
    assert not doubted[:, :2].any()
    assert (
        tree["tows/L2/flags"].sel(receiver="B", component="Hy") & int(DataFlag.DOUBTFUL_SIGNAL)
    ).all()
    assert turn_between(tree["receivers/heading"].sel(receiver="B"), small_line.B_HEADING) < 0.5

    # The fault outlasts the tow that showed it.
    assert findings(run(first, {"input.exclude_tows": ["L1"]}), "channel_changes") == [text]
    overruled = run(first, {"screening.skip": ["channel_changes:B"]})
    assert not findings(overruled, "channel_changes")
    assert not (on_l1(overruled, "flags", receiver="B") & int(DataFlag.DOUBTFUL_SIGNAL)).any()


def test_another_programs_errors_are_widened_to_their_scatter(run):
    stacks = run(
        simulated(run, reach=9000, noise={"electric": 2e-7, "magnetic": 1e-4}), until="stack"
    ).load()
    honest = on_l1(run(run.last), "sigma")
    stacks["tows/L1/sigma"].values[:] /= 3
    del stacks["tows/L1"].attrs["instruments_checked"]
    tree = run(stacks)
    assert len(findings(tree, "scatter")) == 1
    assert np.median(on_l1(tree, "sigma") / honest) == pytest.approx(1, abs=0.2)
    trusting = run(run.last, {"screening.skip": ["scatter"]})
    assert np.median(on_l1(trusting, "sigma") / honest) == pytest.approx(1 / 3, rel=0.02)


def test_noise_that_neighbours_share_is_not_averaged_away_by_spacing(run):
    line = {"frequency": 0.252, "width": 0.0003, "size": 1}
    far = [{"id": "L1", "start": [30e3, 0], "end": [70e3, 0]}]
    survey = simulated(run, tows=far, noise={"peaks": [line]})
    tree = run(survey, until="stack")
    correlation = on_l1(tree, "neighbour_correlation", receiver="A", component="Ex")
    assert correlation == pytest.approx([np.cos(2 * np.pi * 0.002 * 60), 0], abs=0.1)
    rows = run.exported(run.last, spacing=300).values()
    rows = [row for row in rows if (row["component"], row["frequency"]) == ("Ex", "0.25")]
    real, sigma = (np.array([float(row[key]) for row in rows]) for key in ("real", "sigma"))
    assert np.sqrt(np.mean(sigma**2) / np.mean(real**2)) == pytest.approx(1, abs=0.25)


def test_the_noises_spectrum_shows_the_swell_in_volts_and_travels(run):
    swell = {"frequency": 0.1, "width": 0.01, "size": 10}
    run(simulated(run, noise={"peaks": [swell], "red_corner": 0}))
    density = run(run.last)["noise/density"].sel(receiver="A", channel="Ey")
    assert density.idxmax() == pytest.approx(0.1, abs=0.02)
    assert density.sel(band=slice(1, 4)).median() == pytest.approx(5e-9 / np.sqrt(5), rel=0.15)
