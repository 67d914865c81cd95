"""A tiny cruise as tables, workbooks and a logbook, for tests of how they are read."""

import numpy as np
import openpyxl
import pandas as pd

from gpucsem.pipeline.ingest import Inputs, RawSurvey
from gpucsem.screening import Screening
from tests.formats.raw_files import logger_bytes

START = 1767225600  # 1 January 2026
BOOK = """crs = "EPSG:32631"
water_conductivity = 3.3
receivers = "receivers.csv"
[transmitter]
navigation = "navigation.csv"
dipole_length = 250
period = 4
waveform = "D"
waveform_start = 2026-01-01T00:00Z
amplitude = 1000
"""


def fixes(first=0, count=60, **columns):
    """An antenna that goes east at 1 m/s, feathered by 2°, from so many seconds on."""
    seconds = first + 10.0 * np.arange(count)
    time = pd.to_datetime(START + seconds, unit="s").strftime("%Y-%m-%dT%H:%M:%S")
    track = {"easting": 500000 + seconds, "northing": 6700000.0, "depth": 960.0, "heading": 92.0}
    return pd.DataFrame({"time": time, **track} | columns)


def receivers(**columns):
    places = {"easting": [500100.0, 500400.0], "northing": 6700010.0, "depth": 1000.0}
    sensors = {"channels": "Ex Ey", "e_gain": 1000.0, "e_length": 10.0}
    return pd.DataFrame(
        {"receiver": ["A", "B"], "file": ["A.bin", "B.bin"], **places, **sensors} | columns
    )


def write_workbook(path, sheets, merged=()):
    """Each sheet is a frame, or a list of rows. `merged` are ranges of the first."""
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        is_frame = isinstance(rows, pd.DataFrame)
        for row in [list(rows), *rows.values.tolist()] if is_frame else rows:
            sheet.append(row)
    for cells in merged:
        book.worksheets[0].merge_cells(cells)
    book.save(path)


class Cruise:
    def __init__(self, folder):
        self.folder, self.book = folder, BOOK
        for name in "AB":
            (folder / f"{name}.bin").write_bytes(logger_bytes(np.ones((2, 166 * 300))))
        self.write(navigation=fixes(), receivers=receivers())

    def write(self, **tables):
        for name, table in tables.items():
            text = table if isinstance(table, str) else table.to_csv(index=False)
            (self.folder / f"{name}.csv").write_text(text)

    def workbook(self, kind, sheets, merged=()):
        write_workbook(self.folder / f"{kind}.xlsx", sheets, merged)
        self.book = self.book.replace(f"{kind}.csv", f"{kind}.xlsx")

    def read(self, more=""):
        """Read it with some lines added to the logbook. `said` then has the findings by level."""
        (self.folder / "book.toml").write_text(self.book + more)
        inputs = Inputs(self.folder / "book.toml", [], None)
        inputs.screening = Screening(quiet=True)
        raw = RawSurvey(inputs, None)
        self.said = dict.fromkeys(("note", "warning", "refusal"), "")
        for finding in raw.screening.findings:
            if "responses count as flat" not in finding.text:
                self.said[finding.level] += f"{finding}\n"
        return raw

    def track(self, more="", tow="1"):
        raw = self.read(more)
        assert not self.said["refusal"]
        return raw.tows[tow]["navigation"]
