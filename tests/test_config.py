from pathlib import Path

import numpy as np
import pytest

from gpucsem.config import Edit, Settings, load, load_settings
from gpucsem.errors import InputError, SettingsError
from gpucsem.examples import CONFIGS
from gpucsem.location import Location
from gpucsem.simulate.scenario import Scenario


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_config_however_it_was_saved(tmp_path, encoding, newline):
    text = newline.join(["# 30° off", "[stack]", "seconds = 90", "method = 'mean'", ""])
    (tmp_path / "c.toml").write_bytes(text.encode(encoding))
    settings = load_settings(
        tmp_path / "c.toml", ["stack.method=median", "spectra.harmonics=[3,1]"]
    )
    assert (settings.stack.seconds, settings.stack.method) == (90, "median")
    assert settings.spectra.harmonics == [1, 3]


@pytest.mark.parametrize(
    "text", ["stack.seconds=nan", "stack.seconds=true", "spectra.harmonics=[0]", "stak.seconds=1"]
)
def test_a_wrong_setting_is_named(text):
    with pytest.raises(SettingsError, match=text.partition("=")[0]):
        load_settings(None, [text])


def test_shipped_configs_are_valid():
    assert load_settings(CONFIGS / "papers.toml").spectra.method == "first-difference"
    assert len(load(Scenario, CONFIGS / "two-tows.toml").tows) == 2


def test_every_setting_is_documented():
    pages = ("settings", "editing")
    manual = "".join((Path(__file__).parents[1] / f"docs/{page}.md").read_text() for page in pages)
    sections = Settings().model_dump() | {"edits": Edit.model_fields}
    for section, values in sections.items():
        assert all(f"`{section}.{key}`" in manual for key in values)


def test_names_carry_no_credentials():
    assert str(Location("memory://me:secret@host/a?token=secret")) == "memory://host/a"


def test_messages_show_plain_values(tmp_path):
    with pytest.raises(SettingsError, match=r"is -999\.0: should"):
        load_settings({"stack.seconds": np.float64(-999)})
    with (tmp_path / "c.toml").open("wb") as file:
        file.truncate(2**22 + 1)
    with pytest.raises(InputError, match=r"4,194,305 bytes, past the limit of 4 MiB \(4,194,304"):
        load_settings(tmp_path / "c.toml")


def test_several_files_add_up_and_so_do_their_edits(tmp_path, caplog):
    first, second = tmp_path / "a.toml", tmp_path / "b.toml"
    first.write_text('stack.seconds = 40\n[[edits]]\nreceiver = "A"\nend = 2026-01-31T14:05Z\n')
    second.write_text('stack.method = "mean"\n[[edits]]\nreceiver = "B"\n')
    settings = load_settings([first, second])
    assert (settings.stack.seconds, settings.stack.method) == (40, "mean")
    assert [edit.receiver for edit in settings.edits] == [["A"], ["B"]]
    assert settings.edits[0].end.isoformat() == "2026-01-31T14:05:00+00:00"
    assert not caplog.text
    assert load_settings([first, {"stack.seconds": 30}]).stack.seconds == 30
    assert "stack.seconds is 30 in a later one, which is used, and 40" in caplog.text


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"stack.secnods": 1}, "Did you mean stack.seconds?"),
        ({"seconds": 1}, "Did you mean stack.seconds?"),
        ({"stack.minutes": 1}, "Known under stack are: method, seconds."),
        ({"input.min_offset": 1}, "Known under input are"),
        ({"input.max_offset_km": 1}, "Known under input are"),
        ({"earth.seabed_resistivity": 1}, "Give seabed_conductivity in S/m, which is 1 over"),
        ({"edits": [{"tow": "L"}, {"tow": "L", "gain": 2}]}, "edits.gain (edit 2). Known under"),
    ],
)
def test_a_suggestion_is_made_only_where_it_gives_right_numbers(given, message):
    with pytest.raises(SettingsError) as caught:
        load_settings(given)
    assert message in str(caught.value)
