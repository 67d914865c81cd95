"""The service takes raw files to an inversion file, and reads nothing outside its roots."""

import shutil

import h5py
import pytest

import gpucsem
from gpucsem.errors import InputError
from gpucsem.examples.tutorial import write_raw_survey
from tests.formats.exported import read_emdata_rows
from tests.service.test_service import ended, service, submit

INGEST = {"command": "ingest", "format": "scripps", "settings": {}}


def test_from_logger_files_to_an_inversion_file(tmp_path, browser):
    write_raw_survey(tmp_path / "data/raw", n_receiver=2, reach=2500)
    shutil.copy(tmp_path / "data/raw/navigation.csv", tmp_path / "outside.csv")
    logbook = (tmp_path / "data/raw/logbook.toml").read_text()
    for name, path in (("up", "../../outside.csv"), ("absolute", tmp_path / "outside.csv")):
        (tmp_path / f"data/raw/{name}.toml").write_text(
            logbook.replace("navigation.csv", str(path))
        )
    with service(tmp_path, "--concurrent-jobs", 2) as (client, _):
        ingest = submit(client, input="raw/logbook.toml", output="survey", **INGEST)
        submit(client, settings={"spectra.harmonics": [3]})
        options = {"command": "export", "format": "mare2dem", "settings": {"spacing": 200}}
        export = submit(client, input="results", output="line.emdata", **options)
        for name in ("up", "absolute"):
            found = ended(client, submit(client, input=f"raw/{name}.toml", output=name, **INGEST))
            assert (found["state"], "outside the service's roots" in found["error"]) == (
                "failed",
                True,
            )
        for wrong, status in (
            ({"format": "mth5", "files": [str(tmp_path / "outside.csv")]}, 403),
            ({"format": "segy"}, 422),
            ({"command": "export", "format": "csv", "settings": {"spacing": -1}}, 422),
        ):
            request = INGEST | {"input": "raw/logbook.toml", "output": "x"} | wrong
            assert client.post("/jobs", json=request).status_code == status

        assert ended(client, export)["state"] == "succeeded"
        kept = client.get(f"{export}/summary").json()["kept"]
        assert len(read_emdata_rows(tmp_path / "data/line.emdata")) == kept
        assert "CSEM recordings" in client.get(f"{ingest}/report").text

        page, address, elsewhere = browser.new_page(), str(client.base_url), []
        page.route(
            lambda url: url.startswith("http") and not url.startswith(address), elsewhere.append
        )
        page.goto(f"{address}/docs")
        page.get_by_text("/cancel").first.wait_for()
        assert elsewhere == []


def test_a_folder_of_emgs_files(tmp_path, field_data):
    shutil.copytree(field_data / "emgs", tmp_path / "data/emgs")
    with service(tmp_path) as (client, _):
        options = INGEST | {"format": "emgs", "crs": "EPSG:2193"}
        job = submit(client, input="emgs", output="imported", **options)
        assert ended(client, job)["state"] == "succeeded"
        assert len(client.get(f"{job}/summary").json()["receivers"]) == 8


def test_hdf5_arrays_that_lie_in_other_files_are_not_read(tmp_path):
    (tmp_path / "other").write_bytes(bytes(80))
    with h5py.File(tmp_path / "f.h5", "w") as file:
        file.create_dataset("emf", (10,), float, external=[(tmp_path / "other", 0, 80)])
    with pytest.raises(InputError, match="in other files"):
        gpucsem.ingest_emgs([tmp_path / "f.h5"], tmp_path / "r")
