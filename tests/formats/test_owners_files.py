"""Real files, against what their owners' programs made of them or say of them."""

from operator import attrgetter

import h5netcdf
import h5py
import numpy as np
import pytest
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import loadmat, netcdf_file

import gpucsem
from gpucsem.data import track
from gpucsem.errors import InputError, SettingsError
from gpucsem.formats.emgs import read_emgs
from gpucsem.formats.mare2dem import read_emdata
from gpucsem.location import Location

MU_0 = 4e-7 * np.pi


def laboratory_response(field_data, folder, record, method):
    """Return the impedance in Ω, with time relabelled to a period of 4 s."""
    _, _, hertz, rate, divisor, *_ = np.loadtxt(field_data / "sip/sip_data.mff")[record]
    volts = np.fromfile(field_data / "sip/sip_data.bin", ">f4").reshape(-1, 3000, 8)[record].T
    rate, start = rate / divisor / hertz / 4, "2026-01-01T00:00:00Z"
    seconds = np.array([0, 3000 / rate])
    fixes = {
        "time": 1767225600 + seconds,
        "easting": 2e4 + seconds,
        "northing": 0,
        "depth": 950,
        "heading": 90,
    }
    with gpucsem.build_survey(folder / "s", water_conductivity=3) as survey:
        place = {
            "easting": 0,
            "northing": 0,
            "depth": 1000,
            "sample_rate": rate,
            "start_time": start,
        }
        survey.add_receiver("A", {"Ex": volts[1] - volts[2]}, {"Ex": 1.0}, **place)
        current = {"current": volts[3] / 1000, "sample_rate": rate, "start_time": start}
        survey.add_tow("L", fixes, dipole_length=1, period=4, **current)
    settings = {
        "spectra.harmonics": [1],
        "spectra.method": method,
        "stack.seconds": min(seconds[1] / 3.1, 400),
    }
    tree = gpucsem.process(folder / "s", folder / "r", settings, until="stack")
    assert {own["level"] for own in tree.attrs["findings"]} <= {"note"}
    return tree["tows/L/field"].values.mean()


@pytest.mark.parametrize("method", ["triangle", "first-difference"])
@pytest.mark.parametrize("record", [8, 10, 12, 13, 16, 18])
def test_laboratory_recordings_against_their_owners_results(field_data, tmp_path, record, method):
    phasors = loadmat(field_data / "sip/sip_dataA.mat")["Us"][record]
    theirs = np.mean(1000 * (phasors[1] - phasors[2]) / phasors[3])
    assert_allclose(
        laboratory_response(field_data, tmp_path, record, method), theirs.conj(), rtol=5e-4
    )


@pytest.mark.parametrize("method", ["triangle", "first-difference"])
@pytest.mark.parametrize(("record", "samples"), [(19, 5), (20, 2.5), (21, 100 / 45)])
def test_laboratory_recordings_with_few_samples_a_period(
    field_data, tmp_path, record, samples, method
):
    """Against a sine fitted to the whole record, from which the owners' differ by up to 0.17 %."""
    volts = np.fromfile(field_data / "sip/sip_data.bin", ">f4").reshape(-1, 3000, 8)[record]
    angle = 2 * np.pi * np.arange(3000) / samples
    terms = np.column_stack([np.cos(angle), np.sin(angle), angle, 0 * angle + 1])
    phasors = [1, 1j, 0, 0] @ np.linalg.lstsq(terms, volts.astype(float))[0]
    fitted = 1000 * (phasors[1] - phasors[2]) / phasors[3]
    assert_allclose(laboratory_response(field_data, tmp_path, record, method), fitted, rtol=3e-4)


def test_lemi_with_a_channel_map(field_data, tmp_path, caplog):
    (tmp_path / "r.csv").write_text("Station ID,lat,lon,elevation\nst1,34.08,-107.21,-100")
    book = {"crs": 32613, "water_conductivity": 3, "receivers": tmp_path / "r.csv"}
    gpucsem.ingest_mth5(field_data / "mth5/lemi.h5", tmp_path / "a", book)
    assert "left out the channels e1, e2" in caplog.text
    gpucsem.ingest_mth5(
        field_data / "mth5/lemi.h5", tmp_path / "s", book | {"channels": {"e1": "Ex", "E2": "ey"}}
    )
    station = zarr.open_group(tmp_path / "s/receivers/st1")
    first = {name: own[0] * own.attrs["scale"] for name, own in station.arrays()}
    assert_allclose(
        [first["Ex"], first["Ey"], first["Hx"] * MU_0], [147.73e-6, -104.576e-6, 23773.506e-9]
    )
    assert station["Ex"].shape == (86400 + 120,)
    assert "heading" not in station.attrs  # as azimuths of 0 say nothing


def test_phoenix_with_a_calibration(field_data, tmp_path):
    (tmp_path / "r.csv").write_text("id,lat,lon,depth\nMasked_Cordinates,43.7,-79.4,100")
    book = {"crs": 32617, "water_conductivity": 3, "receivers": tmp_path / "r.csv"}
    file, coil = (
        field_data / "mth5/phoenix.h5",
        {"calibration": field_data / "calibration/bf4_9819.csv"},
    )
    with pytest.raises(InputError, match=r"no calibration.*\[channels\]"):
        gpucsem.ingest_mth5(file, tmp_path / "s", book)
    channels = {"e1": {"gain": 1}, "e2": {"gain": 2, "length": 50}, "h1": coil, "h2": {"gain": 1}}
    with pytest.raises(SettingsError, match=r"h2 .* needs a calibration table, or a sensitivity"):
        gpucsem.ingest_mth5(file, tmp_path / "s", book | {"channels": channels})
    gpucsem.ingest_mth5(
        file, tmp_path / "s", book | {"channels": channels | {"h2": {"sensitivity": 0.1}}}
    )
    station = zarr.open_group(tmp_path / "s/receivers/Masked_Cordinates")
    scales = [station[name].attrs["scale"] for name in ("Ex", "Ey", "Hx", "Hy")]
    assert_allclose(scales, [0.01, 0.01, 1e-9 / MU_0, 1e-8 / MU_0])
    assert len(station["Hx"].attrs["response"]["frequency"]) == 45
    with h5py.File(file) as hdf5:
        (survey,) = hdf5["Experiment/Surveys"].values()
        assert_array_equal(station["Ey"][:], survey["Stations/Masked_Cordinates/sr150_0001/e2"])
    spectrum = np.abs(np.fft.rfft(station["Ex"][:15000]))
    assert spectrum.argmax() / 100 == 20  # the bench test's sine, in Hz


def netcdf4_copy(field_data, path, edit=None):
    """Copy an EMGS file. `edit(file)` may change it."""
    original = field_data / "emgs/STOS_01Tx002a_01Rx012a_rotated.nc"

    def attributes(node):
        return {k: v.decode() if isinstance(v, bytes) else v for k, v in node._attributes.items()}

    with netcdf_file(original, mmap=False) as old, h5netcdf.File(path, "w") as new:
        new.attrs.update(attributes(old))
        new.dimensions = {
            d: n
            for own in old.variables.values()
            for d, n in zip(own.dimensions, own.shape, strict=True)
        }
        for name, own in old.variables.items():
            new.create_variable(name, own.dimensions, data=own.data.astype(float))
            new[name].attrs.update(attributes(own))
        if edit:
            edit(new)
    return read_emgs(Location(original))[0], Location(path)


def test_emgs_in_netcdf4_and_in_other_units(field_data, tmp_path):
    def in_other_units(file):
        file["emf"].attrs["emf_units"] = "uV/Am^2 uV/Am^2 nT/Am nT/Am"
        for name in ("emf", "emf_noise"):
            file[name][...] = file[name][...] * [1e6, 1e6, 1e9 * MU_0, 1e9 * MU_0]

    original, copy = netcdf4_copy(field_data, tmp_path / "a.nc", in_other_units)
    converted, _ = read_emgs(copy)
    for key in ("field", "sigma", *(f"track.{name}" for name in track.COLUMNS)):
        assert_allclose(attrgetter(key)(converted), attrgetter(key)(original), rtol=1e-12)
    assert gpucsem.info(copy)["receiver"] == "01Rx012a"


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda file: file["emf"].attrs.update(emf_units="V/m V/m A/m A/m"), "emf_units V/m"),
        (lambda file: file.attrs.update(psi=4.0), "psi = 4"),
        (lambda file: file.attrs.update(theta=-7.0), "theta = -7"),
        (lambda file: file["srcpos"].attrs.update(srcpos_direction="x y z"), "lacks hd"),
    ],
)
def test_emgs_files_unlike_the_samples_are_refused_by_name(field_data, tmp_path, edit, message):
    with pytest.raises(InputError, match=message):
        gpucsem.ingest_emgs([netcdf4_copy(field_data, tmp_path / "a.nc", edit)[1]], tmp_path / "r")


def test_what_an_emgs_file_has_beyond_the_samples_is_named(field_data, tmp_path):
    netcdf4_copy(field_data, tmp_path / "a.nc")
    with h5netcdf.File(tmp_path / "a.nc", "a") as file:
        file.attrs["phase_convention"] = "lead"
    findings = gpucsem.ingest_emgs(tmp_path / "a.nc", tmp_path / "r").attrs["findings"]
    (warning,) = (finding["text"] for finding in findings if finding["check"] == "input")
    assert "ignored the attributes phase_convention." in warning


def test_a_wild_fix_in_an_emgs_file_is_flagged(field_data, tmp_path):
    def spoil(file):
        file["srcpos"][200:202, 0] = file["srcpos"][200:202, 0] + 900

    tree = gpucsem.ingest_emgs(
        [netcdf4_copy(field_data, tmp_path / "a.nc", spoil)[1]], tmp_path / "r"
    )
    assert np.flatnonzero(tree["tows/01Tx002a/flags"][0, :, 0, 0]).tolist() == [100]


def test_a_strike_along_the_antennas_survives_export(field_data, tmp_path):
    gpucsem.ingest_mare2dem(field_data / "mare2dem/L07.emdata", tmp_path / "r")
    gpucsem.export("mare2dem", tmp_path / "r", tmp_path / "out", min_snr=0)
    old, new = (
        read_emdata(Location(f)) for f in (field_data / "mare2dem/L07.emdata", tmp_path / "out")
    )
    assert new.strike == old.strike == 47
    assert_allclose(np.sort(new.transmitters[:, 3]), np.sort(old.transmitters[:, 3]), atol=1e-3)
    assert not new.receivers[:, 3].any()
    for kind in (38, 39):  # the logarithms of By and Bz
        assert_allclose(*(np.sort(f.data[f.data[:, 0] == kind, 4]) for f in (new, old)), atol=1e-6)
