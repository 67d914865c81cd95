import contextlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import gpucsem
from gpucsem.errors import InputError
from gpucsem.formats.mare2dem import emdata_gathers, read_emdata
from tests.formats.exported import read_emdata_rows
from tests.support import in_memory

MU_0 = 4e-7 * np.pi
SMALL = """Format: EMData_2.3
UTM of x,y origin (UTM zone, N, E, 2D strike): 31 N 6700000 500000 0
phase convention: lead ! so conjugate
# CSEM Frequencies: 1
0.25
# Transmitters: 1
10 -2000 950 90 0 250 0 edipole T
# CSEM Receivers: 1
0 100 1000 0 0 0 0 0 R7
# Data: 6
3 1 1 1 1e-12 1e-14
4 1 1 1 2e-12 1e-14
21 1 1 1 3e-13 3e-15
22 1 1 1 450 0.572957795
11 1 1 1 4e-15 1e-17
12 1 1 1 0 1e-17
"""


def test_axes_units_and_convention(tmp_path):
    tree = gpucsem.ingest_mare2dem(in_memory(SMALL.encode("utf-16")), tmp_path / "r")
    tow = tree["tows/1"].ds.sel(receiver="R7").squeeze()
    assert (tow.attrs["heading"], tow.attrs["frame"], tree.attrs["crs"]) == (
        90,
        "tow",
        "EPSG:32631",
    )
    assert tow["component"].values.tolist() == ["Ex", "Ey", "Hy"]
    assert_allclose(tow["field"], [1e-12 - 2e-12j, 3e-13j, -4e-15 / MU_0])
    assert_allclose(tow["sigma"], [1e-14, 3e-15, 1e-17 / MU_0])
    assert_allclose([tow["source_easting"], tow["source_northing"]], [498000, 6700010])


def test_each_row_that_is_left_out_is_counted_under_its_cause(tmp_path):
    rows = (
        "5 1 1 1 NaN NaN\n6 1 1 1 1e-13 1e-14\n13 1 1 1 1e-15 1e-17\n36 1 1 1 9 1\n104 1 1 1 1 1\n"
    )
    text = (
        SMALL.replace("Data: 6", "Data: 11").replace("# CSEM Freq", "Gain: 2\n# CSEM Freq") + rows
    )
    tree = gpucsem.ingest_mare2dem(in_memory(text.encode()), tmp_path / "r")
    assert_allclose(tree["tows/1/field"].squeeze(), [1e-12 - 2e-12j, 3e-13j, -4e-15 / MU_0])
    said = " ".join(finding["text"] for finding in tree.attrs["findings"])
    assert (
        "kept 6 of 11 rows. Left out: 1 with NaN for a value, 1 whose other part is NaN, 1 with a "
        "real or imaginary part alone, 1 with an amplitude or a phase alone, 1 of MT data."
    ) in said
    assert "ignored the keys gain" in said


def test_turned_receivers_keep_their_frame(tmp_path):
    turned = in_memory(SMALL.replace("1000 0 0", "1000 30 0").encode())
    tree = gpucsem.ingest_mare2dem(turned, tmp_path / "r")
    assert (tree["tows/1"].attrs["frame"], tree["receivers/heading"].item()) == ("receiver", 30)
    assert tree["tows/1/field"].sel(component="Ey").item() == 1e-12 - 2e-12j


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("Data: 6", "Data: 999999999999", "announces"),
        ("Data: 6", "Data: 5", "outside any block"),
        ("4 1 1 1", "4 1 1 2", "line 12: no such"),
        ("4 1 1 1", "3 1 1 1", "line 12: repeats"),
        ("0.25", "0,25", "decimal points"),
        ("lead", "ahead", "lag or lead"),
        ("Format", "F", "Format"),
    ],
)
def test_faults_are_named(old, new, message):
    with pytest.raises(InputError, match=message):
        read_emdata(in_memory(SMALL.replace(old, new).encode()))


@given(st.integers(0, len(SMALL)), st.integers(0, 9), st.text("0129 \n.-e#:!", max_size=5))
def test_a_damaged_file_gives_a_message_or_data(at, lost, noise):
    with contextlib.suppress(InputError):
        found = read_emdata(in_memory((SMALL[:at] + noise + SMALL[at + lost :]).encode()))
        assert np.isfinite(emdata_gathers(found, 3.3)[0][0].field).any()


@pytest.mark.parametrize(
    ("name", "counts", "component", "first", "sigma"),
    [
        (
            "DemoSynthCSEM.emdata",
            [2, 25, 25, 1028],
            "Ex",
            10**-10.4572 * np.exp(1j * np.radians(55.2177)),
            0.04,
        ),
        (
            "P5.emdata",
            [10, 2, 339, 2152],
            "Hz",
            10**-14.1278 * np.exp(1j * np.radians(23.4287)) / MU_0,
            0.0663,
        ),
        ("triaxial-BG.0.resp", [1, 1, 80, 160], "Ex", 3.178461e-12 + 2.450712e-12j, np.nan),
    ],
)
def test_real_files_give_their_spot_values_and_come_back(
    field_data, tmp_path, name, counts, component, first, sigma
):
    file = field_data / "mare2dem" / name
    info = gpucsem.info(file)
    assert [
        len(info["frequencies"]),
        info["transmitters"],
        info["receivers"],
        info["data"],
    ] == counts
    tow = gpucsem.ingest_mare2dem(file, tmp_path / "r")["tows/1"].ds
    datum = tow.sel(component=component).isel(receiver=0, source=0, frequency=0)
    assert_allclose(datum["field"], first, rtol=1e-6)
    assert_allclose(datum["sigma"] / abs(first), sigma, rtol=1e-3)
    gpucsem.export("mare2dem", tmp_path / "r", tmp_path / "out", min_snr=0)
    if name.endswith("emdata"):
        before, after = (
            sorted(read_emdata_rows(path), key=lambda row: (row.frequency, abs(row.value)))
            for path in (file, tmp_path / "out")
        )
        for old, new in zip(before, after, strict=True):
            sign = old.axis @ new.axis
            assert_allclose([abs(sign), sign * new.value / old.value], 1, rtol=1e-6)
            assert_allclose([*new.wire, new.place], [*old.wire, old.place], atol=0.01, rtol=0)


HEAD = SMALL.partition("# Data")[0]


def test_a_templates_zeros_are_no_data(tmp_path):
    template = HEAD + "# Data: 2\n28 1 1 1 0 0.02\n24 1 1 1 0 1\n"
    with pytest.raises(InputError, match="zeros of a template"):
        gpucsem.ingest_mare2dem(in_memory(template.encode()), tmp_path / "r")


def test_reciprocity_is_undone(tmp_path):
    """The file of `SMALL`, with the receiver's Ex, Ey and Bx as transmitters."""
    swapped = """Format: EMData_2.2
    UTM of x,y origin (UTM zone, N, E, 2D strike): 31 N 6700000 500000 0
    Reciprocity Used: yes
    # CSEM Frequencies: 1
    0.25
    # Transmitters: 3
    0 100 1000 90 0 0 edipole a
    0 100 1000 0 0 0 edipole b
    0 100 1000 0 0 0 bdipole c
    # CSEM Receivers: 1
    10 -2000 950 0 0 0 250 T
    # Data: 6
    3 1 1 1 1e-12 1e-14
    4 1 1 1 -2e-12 1e-14
    3 1 2 1 0 3e-15
    4 1 2 1 -3e-13 3e-15
    3 1 3 1 4e-15 1e-17
    4 1 3 1 0 1e-17
    """
    plain, undone = (
        gpucsem.ingest_mare2dem(in_memory(text.encode()), tmp_path / name)["tows/1"].ds
        for name, text in (("a", SMALL), ("b", swapped))
    )
    assert (undone.attrs["heading"], undone.attrs["dipole_length"]) == (90, 250)
    for key in ("field", "sigma", "source_easting", "source_depth", "source_heading"):
        assert_allclose(undone[key], plain[key], rtol=1e-8)
