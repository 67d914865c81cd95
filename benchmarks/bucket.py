"""Local files under `bucket://`, which answer late and log each request as object storage would.

`environment` makes every Python process that is started with it know the protocol.
"""

import os
import time
from pathlib import Path

from fsspec import AbstractFileSystem
from fsspec.implementations.local import LocalFileSystem

LATENCY = 0.03  # s
KEYS_A_REQUEST = 1000  # of a listing or a bulk delete, as in S3
_START_UP = """import fsspec
fsspec.register_implementation("bucket", "benchmarks.bucket.Bucket")
"""


def environment(folder: Path) -> dict[str, str]:
    """Requests go to `folder / "requests"`, as lines of process id, start and end."""
    (folder / "sitecustomize.py").write_text(_START_UP)
    paths = os.pathsep.join([str(folder), str(Path(__file__).parents[1])])
    return os.environ | {"PYTHONPATH": paths, "BUCKET_LOG": str(folder / "requests")}


class Bucket(AbstractFileSystem):
    protocol, root_marker = "bucket", "/"
    files = LocalFileSystem(auto_mkdir=True)

    def request(self, path, n_key=0):
        count, begin = 1 + n_key // KEYS_A_REQUEST, time.monotonic()
        time.sleep(count * LATENCY)
        if "/.lock" not in str(path):  # a lease is renewed by the clock, and holds nothing up
            with open(os.environ["BUCKET_LOG"], "a") as log:
                log.write(f"{os.getpid()} {begin} {time.monotonic()}\n" * count)

    def cat_file(self, path, start=None, end=None, **options):
        self.request(path)
        return self.files.cat_file(path, start, end)

    def pipe_file(self, path, value, **options):
        self.request(path)
        self.files.pipe_file(path, value, **options)

    def put_file(self, source, path, **options):
        self.request(path)
        self.files.put_file(source, path)

    def cp_file(self, source, path, **options):
        self.request(path)
        self.files.cp_file(source, path)

    def rm_file(self, path):
        self.request(path)
        self.files.rm_file(path)

    def rm(self, path, **options):
        self.request(path, len(path))
        self.files.rm(path, **options)

    def info(self, path, **options):
        self.request(path)
        return self.files.info(path)

    def ls(self, path, detail=True, **options):
        self.request(path)
        return self.files.ls(path, detail)

    def find(self, path, **options):
        found = self.files.find(path, **options)
        self.request(path, len(found))
        return found
