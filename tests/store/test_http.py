"""Stores behind a plain web server, and the ways of other file systems."""

import os
import shutil
import socket
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace
from urllib.parse import urlsplit

import pytest
import zarr
from numpy.testing import assert_array_equal

import gpucsem
from gpucsem import location
from gpucsem.errors import InputError, UnreachableError
from gpucsem.location import Location
from gpucsem.store.nodes import read_node
from gpucsem.store.zipped import store_root
from tests.rig.processes import QUICK

QUERY = "?signature=dummy"


class Signed(SimpleHTTPRequestHandler):
    """Lists no folder, ignores `Range`, and wants the query last."""

    def send_head(self):
        return super().send_head() if self.path.endswith(QUERY) else self.send_error(403)

    def list_directory(self, path):
        self.send_error(404)

    def log_message(self, *arguments):
        pass


@pytest.fixture
def url_of(request, tmp_path):
    handler = partial(getattr(request, "param", Signed), directory=tmp_path)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        server.socket.listen(128)
        threading.Thread(target=server.serve_forever, args=[0.05], daemon=True).start()
        yield lambda name: f"http://127.0.0.1:{server.server_port}/{name}{QUERY}"
        server.shutdown()


def test_a_range_is_right_though_the_server_ignores_it(url_of, tmp_path):
    (tmp_path / "file").write_bytes(data := bytes(range(100)))
    file = Location(url_of("other")).sibling("file")
    assert (file.read(10, 20), file.read(-7), file.read(90)) == (data[10:20], data[-7:], data[90:])


def test_a_survey_is_processed_and_its_changes_are_noticed(url_of, survey, tmp_path):
    local = gpucsem.process(survey, tmp_path / "local", QUICK)
    remote = gpucsem.process(url_of("survey.zarr"), tmp_path / "r", QUICK)
    assert_array_equal(remote["tows/L1/field"], local["tows/L1/field"])
    assert "dummy" not in (tmp_path / "r/zarr.json").read_text()
    gpucsem.process(url_of("survey.zarr"), tmp_path / "r", QUICK)
    shutil.copyfile(survey / "receivers/A/Ex/c/0", survey / "receivers/A/Ey/c/0")
    with pytest.raises(InputError, match="other input"):
        gpucsem.process(url_of("survey.zarr"), tmp_path / "r", QUICK)


def test_results_open_over_http_and_under_a_name_like_it(
    url_of, wide_results, tmp_path, monkeypatch
):
    shutil.copytree(wide_results, tmp_path / "http-results")
    monkeypatch.chdir(tmp_path)
    expected = gpucsem.open_results(wide_results)["tows/L2/field"]
    assert_array_equal(gpucsem.open_results(url_of("http-results"))["tows/L2/field"], expected)
    (tmp_path / "http-results/tows/L3").rename(tmp_path / "http-results/tows/L4")
    assert list(gpucsem.open_results("http-results")["tows"]) == ["L1", "L2", "L4"]


class Secretive(SimpleHTTPRequestHandler):
    """Answers 403 for what is absent, and as a proxy serves its own files for any host."""

    def send_head(self):
        self.path = urlsplit(self.path).path
        is_there = os.path.isfile(self.translate_path(self.path))
        return super().send_head() if is_there else self.send_error(403)

    log_message = Signed.log_message


@pytest.mark.parametrize("url_of", [Secretive], indirect=True)
def test_403_means_absent_only_while_the_store_is_served(url_of, tmp_path):
    zarr.create_group(tmp_path / "v2", zarr_format=2, attributes={"name": "old"})
    root = store_root(url_of("v2"))
    assert read_node(root)["attributes"] == {"name": "old"}
    shutil.rmtree(tmp_path / "v2")  # as when a signed link has expired
    with pytest.raises(UnreachableError, match="403"):
        read_node(root)


@pytest.mark.parametrize("url_of", [Secretive], indirect=True)
def test_a_proxy_is_used(url_of, tmp_path, monkeypatch):
    (tmp_path / "file").write_bytes(b"through")
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        for name, value in (("http_proxy", url_of("").removesuffix(QUERY)), ("no_proxy", "")):
            monkeypatch.setenv(name, value)
            monkeypatch.setenv(name.upper(), value)
        assert Location(f"http://127.0.0.1:{closed.getsockname()[1]}/file").read() == b"through"


def on(**methods):
    file = Location("memory://bucket/file")
    file.fs = SimpleNamespace(protocol="other", invalidate_cache=lambda path: None, **methods)
    return file


def test_a_refusal_by_google_is_not_tried_again(monkeypatch):
    def refuse(path, **span):
        raise OSError("Forbidden: b/bucket/o/file")

    monkeypatch.setattr(location.time, "sleep", lambda seconds: pytest.fail("tried again"))
    with pytest.raises(UnreachableError, match="Forbidden"):
        on(cat_file=refuse).read()


def test_a_file_on_azure_has_a_stamp():
    file = on(find=lambda path, detail: [path], info=lambda path: {"size": 3, "etag": "x"})
    assert file.files() == {"": "3 x"}
