"""Which data an edit chooses, and at which step it acts."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from gpucsem.config import InputSettings, load_settings
from gpucsem.errors import SettingsError
from gpucsem.flags import DataFlag
from gpucsem.pipeline.process.doubts import screen_gather
from gpucsem.pipeline.process.edits import Edits, Labels
from gpucsem.screening.passage import Kind
from tests.data.gathers import ALL, gather, track

pytestmark = pytest.mark.quick


def edits_of(*edits, excluded=None):
    checked = load_settings({"edits": list(edits)}).edits
    return Edits(checked, ["A", "A2", "B"], ["L"], np.array([0.25, 1.25]), excluded)


def muted(data):
    """Return the offsets and the components at which anything is muted."""
    is_muted = (data.flags & DataFlag.MUTED > 0) & np.isnan(data.field)
    components = " ".join(np.array(ALL)[is_muted.any(axis=(0, 1))])
    return data.offset[is_muted.any(axis=(1, 2))].tolist(), components


@pytest.mark.parametrize(
    ("keys", "offsets"),
    [
        ({"max_offset": 100}, [-100, 0, 100]),
        ({"min_offset": 2900, "side": "in-tow"}, [-3000, -2900]),
        ({"max_offset": 100, "side": "Out-tow"}, [0, 100]),
        ({"start": "2026-01-01T00:50:40Z", "end": "2026-01-01T00:51:00Z"}, [0, 100]),
    ],
)
def test_a_mute_without_a_component_is_taken_out_before_the_fit(keys, offsets):
    edits_of(keys).mute(data := gather())
    assert muted(data) == (offsets, " ".join(ALL))


def test_a_muted_time_takes_every_window_that_holds_any_of_it():
    edit = {"start": "2026-01-01T00:50:10Z", "end": "2026-01-01T00:50:20Z"}
    edits_of(edit).mute(data := gather(antenna=track(window=250)))
    assert muted(data)[0] == [-100, 0, 100]


@pytest.mark.parametrize(("channel", "components"), [("Hx", "Hx Hy"), ("Ez", "Ez")])
def test_a_horizontal_channel_takes_its_partner(channel, components):
    edits_of({"channel": channel}).mute(data := gather())
    assert muted(data)[1] == components


def test_a_component_is_left_to_the_fit_and_masked_last():
    edits, data = edits_of({"component": "Hx", "min_offset": 3000}), gather(2.0)
    edits.mute(data)
    assert muted(data) == ([], "")
    taken = edits.mask(data, np.zeros(data.field.shape, bool))
    assert muted(data) == ([-3000, 3000], "Hx")
    assert_allclose(np.where(np.isnan(data.field), taken, data.field), 2)


def test_ids_by_pattern():
    edits = edits_of({"receiver": "A*", "tow": "?"})
    assert [edits.takes_from_fit(name, "L") for name in ("A", "A2", "B")] == [True, True, False]
    with pytest.raises(SettingsError, match=r"no receiver C\*. Choose from A, A2, B"):
        edits_of({"receiver": "C*"})
    with pytest.raises(SettingsError, match="names several receivers"):
        edits_of({"receiver": "A*", "heading": 3})


def test_an_edit_of_an_excluded_receiver_is_named_and_no_error():
    edits = edits_of(
        {"receiver": "C", "heading": 3}, excluded=InputSettings(exclude_receivers=["C"])
    )
    edits.require_matches([Labels.of(gather())])
    assert [f.text for f in edits.findings()] == [
        "Edit 1 (receiver C, heading 3) does nothing, as its data are excluded."
    ]


def passage(delay):
    """A diffusing wave at three harmonics, late by `delay(offset)` seconds."""
    along, frequency = np.arange(-3970.0, 4000.0, 60.0), np.array([0.25, 0.75, 1.25])
    spread = (1j - 1) * np.abs(along)[:, None] * np.sqrt(frequency) / 503
    late = 2j * np.pi * frequency * delay(along)[:, None]
    inline = np.exp(spread + late) / np.abs(along)[:, None] ** 3
    components = ["Ex", "Ey", "Hx", "Hy"]
    return gather(inline[..., None] * [1, 0.01, 0.01, 1], track(along), components, frequency)


@pytest.mark.parametrize(
    ("delay", "n_standing"),
    [
        (lambda along: 0.3 * ((along > 1000) & (along < 1500)), 0),
        (lambda along: 0.3 * (along > 1000), 1),
    ],
    ids=["passing", "lasting"],
)
def test_a_step_in_a_muted_time_stands_unless_the_phases_come_back(delay, n_standing):
    data = passage(delay)
    is_muted = np.zeros(data.field.shape, bool)
    seen, standing, _ = screen_gather(data, is_muted, period=4.0)
    assert ([symptom.kind for symptom in seen], standing) == ([Kind.STEP], [])
    is_muted[(data.offset > 700) & (data.offset < 1800)] = True
    seen, standing, _ = screen_gather(data, is_muted, period=4.0)
    assert (seen, len(standing)) == ([], n_standing)
