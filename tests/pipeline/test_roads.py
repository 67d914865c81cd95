"""Results follow from stacks and decisions: any road of steps ends where one step does."""

import random

import numpy as np
import pytest
import xarray as xr

from tests.pipeline.small_line import B_CLOCK, B_HEADING, Runs, simulate

EDITS = [
    {"receiver": "A", "max_offset": 600},
    {"receiver": "[BC]", "side": "out-tow", "min_offset": 2200},
    {"tow": "L1", "start": "2026-01-01T00:12:00Z", "end": "2026-01-01T00:17:30Z"},
    {"receiver": "B", "component": "Hx"},
    {"component": ["Ey", "Hx"], "frequency": 0.75},
    {"receiver": "C", "channel": "Hy", "tow": "L2"},
    {"receiver": "B", "heading": B_HEADING, "heading_error": 1},
    {"receiver": "B", "clock_offset": B_CLOCK},
]
PARTS = [False, True, ["gains"], ["wiring", "tilt"], ["geometry"]]
SELECTIONS = [
    {"receiver": ["B"]},
    {"frequency": [0.25]},
    {"component": ["Ex", "Hy"]},
]
STEPS = 4


@pytest.fixture(scope="module")
def survey(tmp_path_factory):
    """B's Ey is reversed and its H too large, so that there are doubts to lose or to invent."""
    path = tmp_path_factory.mktemp("roads") / "survey.zarr"
    return simulate(path, tows=2, reversed=["Ey"], gains={"Hx": 1.6, "Hy": 1.6})


def decide(rng):
    """Return the settings of one step. None at all make it a rerun."""
    choices = {
        "edits": rng.sample(EDITS, rng.randint(0, 3)),
        "calibration.apply": rng.choice(PARTS),
        "clock.apply": rng.random() < 0.6,
        "input.exclude_receivers": rng.choice([[], ["C"]]),
        "input.exclude_tows": rng.choice([[], ["L2"]]),
    }
    chances = dict.fromkeys(choices, 0.2) | {"edits": 0.6, "calibration.apply": 0.5}
    return {key: value for key, value in choices.items() if rng.random() < chances[key]}


def assert_same_groups(found, expected):
    assert sorted(found["tows"]) == sorted(expected["tows"])
    for path in ["receivers", "calibration", *(f"tows/{name}" for name in expected["tows"])]:
        # `midpoint` is counted from the centre of whatever receivers a store holds.
        first, second = (
            tree[path].to_dataset().drop_vars("midpoint", errors="ignore")
            for tree in (found, expected)
        )
        assert sorted(first.variables) == sorted(second.variables), path
        assert repr(first.attrs) == repr(second.attrs), path
        for name in first.variables:
            if first[name].dtype.kind in "fc":
                xr.testing.assert_allclose(first[name], second[name], rtol=1e-6, atol=0)
            else:
                xr.testing.assert_equal(first[name], second[name])


@pytest.mark.parametrize("seed", range(8))
def test_any_road_ends_where_one_step_does(survey, tmp_path, seed):
    rng, process = random.Random(seed), Runs(tmp_path)
    tree = process(survey, until=rng.choice([None, "stack"]))
    decided, selected = {}, {}
    for _ in range(STEPS):
        settings, source = decide(rng), rng.choice([process.last, tree])
        if rng.random() < 0.3:
            selection = rng.choice(SELECTIONS)
            source, selected = tree.sel(selection), selected | selection
        if rng.random() < 0.2 and isinstance(source, xr.DataTree):
            source = source.load()
        print(settings, selected)  # which a failure shows
        tree, decided = process(source, settings), decided | settings

    at_once = process(survey, decided)
    assert tree.attrs["settings"] == at_once.attrs["settings"]
    if not selected:
        assert tree.attrs["findings"] == at_once.attrs["findings"]
        assert process.exported(tree) == process.exported(at_once)
    for axis, labels in selected.items():
        assert tree[f"tows/L1/{axis}"].values.tolist() == labels
    # The estimates keep all channels, whatever components are selected.
    assert_same_groups(tree.sel(selected), at_once.sel(selected))
    assert np.isfinite(tree["tows/L1/field"]).any()
