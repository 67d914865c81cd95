"""A damaged file gives a result or a refusal, and never another error. The damage is seeded."""

import contextlib
import io
import json
import os
import re
import warnings
import zipfile

import numpy as np
import pytest
import zarr
from numpy.testing import assert_array_equal

from gpucsem.errors import GpucsemError
from gpucsem.formats.mare2dem import emdata_gathers, read_emdata
from gpucsem.formats.navigation import read_fixes
from gpucsem.formats.scripps import Logger, UnscannedDamageError
from gpucsem.formats.suesi import SuesiLog
from gpucsem.formats.table import TableOptions
from gpucsem.location import Location
from gpucsem.screening import Screening
from gpucsem.store.arrays import read_array
from gpucsem.store.samples import SampleReader
from tests.formats.cruise import fixes, write_workbook
from tests.formats.raw_files import D_TIMING, logger_bytes, suesi_groups
from tests.support import in_memory

TRIALS = int(os.environ.get("GPUCSEM_FUZZ_TRIALS", 150))
ODD = b'nan inf -1 0 1e400 99999999999999999999 #N/A " , ; : # ( \xff \x00 1.5 [] {} null'.split()
EMDATA = b"""Format: EMData_2.2
UTM of x,y origin (UTM zone, N, E, 2D strike): 31 N 6700000 500000 10
Reciprocity Used: %s
# CSEM Frequencies: 2
0.25
0.75
# Transmitters: 2
0 1000 960 90 0 250 edipole T1
0 2000 960 90 0 250 edipole T2
# CSEM Receivers: 1
0 0 1000 0 0 0 0 R1
# Data: 4
3 1 1 1 1e-12 1e-14
4 1 1 1 2e-12 1e-14
28 2 2 1 -13 0.01
24 2 2 1 40 1
"""


def damaged(data, random):
    """Overwrite, cut, repeat or replace a few parts."""
    data = bytearray(data)
    for _ in range(random.integers(1, 4)):
        at, size = random.integers(len(data) + 1), random.integers(1, 40)
        words = [word.span() for word in re.finditer(rb"[\w.+-]+", data[:4000])] or [(0, 0)]
        match random.integers(7):
            case 0:
                data[at : at + 1] = random.bytes(1)
            case 1:
                del data[at : at + size]
            case 2:
                data[at:at] = data[at : at + size]
            case 3:
                del data[at:]
            case _:
                data[slice(*words[random.integers(len(words))])] = ODD[random.integers(len(ODD))]
    return bytes(data)


def survives(read, data, damage=damaged):
    """Try many damaged copies. Some must be read, and some refused, or the test shows nothing."""
    n_read = 0
    for seed in range(TRIALS):
        file = in_memory(damage(data, np.random.default_rng(seed)))
        with contextlib.suppress(GpucsemError), Screening(quiet=True).listening():
            try:
                read(file)
            except Exception as error:
                error.add_note(f"Seed {seed}")
                raise
            n_read += 1
        file.remove_file()
    assert 0 < n_read < TRIALS


def navigation(file):
    read_fixes(file, "EPSG:32631", TableOptions())


@pytest.mark.parametrize(
    "table",
    [
        fixes(count=4, tow="L1", amplitude=900),
        fixes(count=4, time="00:10:00", Year=2026, JDay=31),
        fixes(count=4, time=46023.5).drop(columns="easting").assign(lat="60 25.1 N", lon=3.2),
        fixes(count=4, head_x=1.0, head_y=2.0, tail_x=3.0, tail_y=4.0),
    ],
)
def test_tables(table):
    survives(navigation, f"Zone 31,,Antenna\n{table.to_csv(index=False)}\nA note\n".encode())


def test_workbooks():
    def in_a_member(data, random):
        out = io.BytesIO()
        with zipfile.ZipFile(io.BytesIO(data)) as old, zipfile.ZipFile(out, "w") as new:
            chosen = random.choice([n for n in old.namelist() if "work" in n])
            for name in old.namelist():
                member = old.read(name)
                new.writestr(name, damaged(member, random) if name == chosen else member)
        return out.getvalue()

    book = io.BytesIO()
    write_workbook(book, {"A": fixes(count=3, dip="=1"), "B": fixes(900, 3)}, ["D2:D4"])
    survives(navigation, book.getvalue(), in_a_member)


@pytest.mark.parametrize("trusting", [False, True])
def test_logger_files(trusting):
    def in_headers(data, random):
        data = bytearray(damaged(data, random) if random.random() < 0.3 else data)
        for _ in range(3):
            of_block = 512 * random.integers(12, 28) + random.integers(12)
            at = random.choice([1024 + random.choice([0, 3, 60, 63, 156, 157, 161, 169]), of_block])
            data[at : at + 1] = random.bytes(1)
        return bytes(data)

    def read(file):
        logger = Logger(file, "follow", trusting)
        with contextlib.suppress(UnscannedDamageError):
            assert sum(block.shape[1] for block in logger.blocks()) == logger.samples

    survives(read, logger_bytes(np.ones((2, 166 * 8))), in_headers)


def test_suesi_logs():
    snap = "Starting snap\r\n# rate = 900\r\n#| 1 2 3\r\nSnap completed\r\n"
    survives(SuesiLog, (D_TIMING + "GPS sync OK\r\n" + suesi_groups([3, 6, 9]) + snap).encode())


@pytest.mark.parametrize("reciprocity", [b"no", b"yes"])
def test_mare2dem_files(reciprocity):
    survives(lambda file: emdata_gathers(read_emdata(file), 3.3), EMDATA % reciprocity)


def samples(node):
    reader = SampleReader(node, "Ex")
    values = np.empty(min(reader.size, 10**5), reader.dtype)
    if len(values):
        reader.read_into(0, values)
    return values


@pytest.mark.parametrize("read", [read_array, samples])
@pytest.mark.parametrize(
    "layout",
    [
        {"compressors": None},
        {"compressors": "auto", "shards": (200,)},
        {"compressors": [zarr.codecs.BloscCodec(), zarr.codecs.Crc32cCodec()]},
        {"zarr_format": 2},
    ],
)
def test_the_fast_path_gives_what_zarr_gives_or_steps_aside(read, layout, tmp_path):
    zarr.create_array(tmp_path, data=np.arange(1, 351, dtype="int32"), chunks=(100,), **layout)
    files = sorted(path for path in tmp_path.rglob("*") if path.is_file())
    metadata = next(path for path in files if path.name in ("zarr.json", ".zarray"))
    metadata.write_text(json.dumps(json.loads(metadata.read_text())))
    n_same = 0
    for seed in range(TRIALS):
        random = np.random.default_rng(seed)
        file = metadata if seed % 2 else files[random.integers(len(files))]
        whole = file.read_bytes()
        file.write_bytes(damaged(whole, random) if seed else whole)
        with contextlib.suppress(GpucsemError), warnings.catch_warnings(action="ignore"):
            ours, theirs = read(Location(tmp_path)), None
            with contextlib.suppress(Exception):  # it is stricter about fields that we never use
                theirs = zarr.open_array(tmp_path, mode="r")[: len(ours)]
            expected = np.arange(1, 351)[: len(ours)] if theirs is None else theirs
            assert_array_equal(ours, expected, f"Seed {seed}")
            n_same += 1
        file.write_bytes(whole)
    assert 0 < n_same < TRIALS
