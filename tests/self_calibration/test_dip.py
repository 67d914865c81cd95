import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import gpucsem
from gpucsem.errors import InputError
from gpucsem.formats.mare2dem import read_emdata
from gpucsem.formats.navigation import read_navigation
from gpucsem.formats.table import TableOptions
from gpucsem.location import Location
from tests.self_calibration.surveys import EARTH, field_errors
from tests.support import in_memory, scenario


def test_a_measured_dip_goes_from_the_survey_to_every_export(tmp_path):
    model = scenario(headings=[40], clocks=[0], reach=2600, earth=EARTH)
    model["tows"][0] |= {"dip": 4, "dip_is_logged": True, "feathering": 5}
    gpucsem.simulate_survey(model, tmp_path / "s")
    tree = gpucsem.process(tmp_path / "s", tmp_path / "r")
    assert_allclose(tree["tows/L1/source_dip"], 4)
    assert abs(tree["calibration/dip"].item()) < 0.3  # beyond the measured one
    assert field_errors(tree, "L1", "A", (-900, 1200)).max() < 0.01
    for kind in ("csv", "netcdf", "mare2dem"):
        gpucsem.export(kind, tmp_path / "r", tmp_path / kind)
    assert_allclose(pd.read_csv(tmp_path / "csv")["source_dip"], 4)
    assert_allclose(xr.load_dataset(tmp_path / "netcdf")["source_dip"], 4)
    assert_allclose(np.array(read_emdata(Location(tmp_path / "mare2dem")).transmitters)[:, 4], 4)


def test_navigation_tables_and_the_builder_take_a_dip(tmp_path):
    text = "time,easting,northing,depth,heading,Dip (deg)\n"
    text += "2026-01-01T00:00:00,5e5,6e6,900,90,2.5\n2026-01-01T00:10:00,500600,6e6,900,90,{}\n"
    fixes = read_navigation(in_memory(text.format(-1).encode()), None, TableOptions()).fixes
    assert fixes["dip"].tolist() == [2.5, -1]
    with pytest.raises(InputError, match="dip must be degrees"):
        read_navigation(in_memory(text.format(999).encode()), None, TableOptions())
    with gpucsem.build_survey(tmp_path / "s", water_conductivity=3.3) as survey:
        source = {"dipole_length": 250, "period": 4, "waveform": "D"}
        survey.add_tow("L", fixes | {"amplitude": 900}, start_time="2026-01-01T00:00:00", **source)
    assert xr.open_zarr(tmp_path / "s", group="tows/L")["dip"].values.tolist() == [2.5, -1]
