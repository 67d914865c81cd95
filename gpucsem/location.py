"""A path or fsspec URL: atomic writes, retries, and names that carry no credentials."""

import errno
import hashlib
import io
import os
import posixpath
import re
import tempfile
import time
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from os import PathLike
from pathlib import Path
from typing import IO, Any, TypeAlias, TypeVar
from urllib.parse import quote
from zipfile import BadZipFile

import fsspec
from fsspec.implementations.local import LocalFileSystem
from fsspec.registry import known_implementations

from gpucsem import local_files
from gpucsem.errors import (
    BackendError,
    InputError,
    StorageError,
    UnreachableError,
    is_machine_fault,
)

PathOrUrl: TypeAlias = "str | PathLike[str] | Location"
T = TypeVar("T")

RETRY_DELAYS = (0.1, 0.3, 1.0, 3.0, 10.0)
_REQUESTS = 32
_SERVED, _FORBIDDEN = 200, 403
_PATTERN = re.compile(r"[\[*?]")
_ABSENT = (FileNotFoundError, NotADirectoryError, IsADirectoryError)
_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_VALIDATORS = ("ETag", "etag", "md5Hash", "CRC", "mtime", "created", "Last-Modified")
_LITTER = re.compile(
    r"(?:^|/)(?:desktop\.ini|Desktop\.ini|Thumbs\.db|\.DS_Store|\._[^/]*|__MACOSX|@eaDir|"
    r"\$RECYCLE\.BIN|lost\+found|System Volume Information)(?:/|$)"
)


def is_litter(name: str) -> bool:
    """Tell whether a file manager or an operating system left this, or it is hidden."""
    return name.startswith(".") or bool(_LITTER.search(name))


def redact(text: str) -> str:
    """Remove user names, passwords and query strings from every URL in a text."""
    text = re.sub(r"(://)[^\s'\"]*@", r"\1", text)
    return re.sub(r"(://[^\s?'\"]*)\?[^\s'\"]*", r"\1", text)


def _options(protocol: str) -> dict[str, Any]:
    """Tune a file system for many small objects that other processes write too."""
    if protocol in ("http", "https"):  # aiohttp heeds http_proxy and no_proxy only if asked to
        configured = fsspec.config.conf.get(protocol, {}).get("client_kwargs", {})
        return {"client_kwargs": {"trust_env": True, **configured}}
    if protocol in ("gs", "gcs"):
        return {"use_listings_cache": False}
    if protocol not in ("s3", "s3a"):
        return {}
    configured = fsspec.config.conf.get("s3", {}).get("config_kwargs", {})
    return {
        "use_listings_cache": False,
        "max_concurrency": 1,  # or each read would first ask for the size
        "config_kwargs": {"max_pool_connections": 2 * _REQUESTS, **configured},
    }


def concurrently(action: Callable[[Any], T], items: Iterable[Any], at: "Location") -> list[T]:
    """Map over items, with many requests in flight if they go to remote storage."""
    items = list(items)
    if at.is_local or len(items) < 2:
        return list(map(action, items))
    with ThreadPoolExecutor(_REQUESTS) as pool:
        return list(pool.map(action, items))


def ahead(action: Callable[[Any], T], items: Iterable[Any], depth: int) -> Iterator[T]:
    """Map over items in order, with up to `depth` of the next ones under way on threads."""
    if not depth:
        yield from map(action, items)
        return
    pool, pending = ThreadPoolExecutor(depth), deque[Future]()
    try:
        for item in items:
            pending.append(pool.submit(action, item))
            if len(pending) > depth:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


class Location:
    """A file or folder on any fsspec file system. `str()` of it is safe to log and to store."""

    fs: Any
    path: str
    _name: str
    _secrets: Sequence[str] = ()
    _folders: Sequence[str] | None = None
    _archive: "Location | None" = None
    _landmarks: Sequence["Location"] = ()

    def __init__(self, url: PathOrUrl) -> None:
        if isinstance(url, Location):
            self.__dict__.update(url.__dict__)
            return
        text = os.fspath(url)
        self._name = redact(text).rstrip("/") or "/"
        if not text:
            raise InputError("The path is empty. Name a file or a store.")
        if "://" not in text:  # a plain path may hold "::", which fsspec would split
            self.fs = LocalFileSystem()
            self.path = os.path.abspath(os.path.expanduser(text))
            return
        logins = re.findall(r"://([^\s'\"]*)@", text)
        queries = re.findall(r"\?([^\s'\"]+)", text)
        self._secrets = [*logins, *(login.rpartition(":")[2] for login in logins), *queries]
        try:
            self.fs, self.path = fsspec.core.url_to_fs(text, **_options(text.partition("://")[0]))
        except ImportError as error:
            raise BackendError(f"{self}: {error}. The extras [s3] and [gcs] add these.") from None
        except (ValueError, TypeError, OSError) as error:
            raise InputError(f"{self} is not a usable URL: {self._safe(error)}") from None

    def __str__(self) -> str:
        return self._name

    def __repr__(self) -> str:
        return f"Location({self._name!r})"

    def __truediv__(self, name: str) -> "Location":
        child = Location(self)
        if name:
            path, query = self._path_and_query()
            escaped = quote(name) if self.is_http else name
            child.path = (f"{path.rstrip('/')}/{escaped}" if path else name) + query
            child._name = f"{self._name}/{name}"
        return child

    def sibling(self, name: str) -> "Location":
        """Return what a relative path names, seen from the folder that holds this file."""
        other = Location(self)
        url, query = self._path_and_query()
        scheme, mark, path = url.rpartition("://")
        path = posixpath.normpath(posixpath.join(posixpath.dirname(path), name))
        other.path = scheme + mark + path + query
        other._name = posixpath.join(posixpath.dirname(self._name), name)
        return other

    def on(self, fs: Any, path: str) -> "Location":
        """Return a place in another file system, such as this archive's, under the same name."""
        other = Location(self)
        other.fs, other.path, other._archive = fs, path, self
        return other

    def known_by(self, names: Sequence[str]) -> "Location":
        """Return a copy of a store's root, in which one of these files shows that it may be read.

        A web server that does not list its files answers 403 for an absent one too.
        """
        other = Location(self)
        if self.is_http and not self._landmarks:
            other._landmarks = [self / name for name in names]
        return other

    def _hides_absence(self) -> bool:
        """Tell whether the server serves this store now, and forbids a name that no file has."""

        def status(file: "Location") -> int | None:
            try:
                file.fs.cat_file(file.path, start=0, end=1)
            except Exception as error:
                return getattr(error, "status", None)
            return _SERVED

        return any(
            status(file) == _SERVED and status(file.sibling(uuid.uuid4().hex)) == _FORBIDDEN
            for file in self._landmarks
        )

    @property
    def is_local(self) -> bool:
        return isinstance(self.fs, LocalFileSystem)

    @property
    def is_http(self) -> bool:
        return "http" in self.fs.protocol

    @property
    def is_shareable(self) -> bool:
        """Whether a new process can open it: its file system is one that fsspec ships or knows."""
        if self._archive:
            return self._archive.is_shareable
        package = type(self.fs).__module__.partition(".")[0]
        known = {entry["class"].partition(".")[0] for entry in known_implementations.values()}
        return package in known and not self.is_private

    def _path_and_query(self) -> tuple[str, str]:
        """Split off the query of a signed URL, which must stay last."""
        path, mark, query = self.path.partition("?") if self.is_http else (self.path, "", "")
        return path, mark + query

    @property
    def is_private(self) -> bool:
        """Whether only this process can see it."""
        return "memory" in self.fs.protocol

    @property
    def reads_ahead(self) -> int:
        """How many reads to have under way while the one before is worked on."""
        return 0 if self.is_local else 4

    def confined(self, folders: Sequence[str]) -> "Location":
        """Return a copy that, like all derived from it, follows no link out of local folders."""
        other = Location(self)
        other._folders = folders
        return other

    @property
    def name(self) -> str:
        return self._path_and_query()[0].rstrip("/").rpartition("/")[2]

    def contains(self, other: "Location") -> bool:
        """Tell whether `other` is this location or lies inside it."""
        if type(self.fs) is not type(other.fs):
            return False
        resolve: Callable[[str], str] = os.path.realpath if self.is_local else str
        return f"{resolve(other.path)}/".startswith(f"{resolve(self.path).rstrip('/')}/")

    def read(self, start: int | None = None, stop: int | None = None) -> bytes | None:
        """Return the bytes, or None if there is no such file."""
        if self.is_local:
            return self._attempt("read", lambda: local_files.read(self.path, start, stop))
        data = self._attempt("read", lambda: self.fs.cat_file(self.path, start=start, end=stop))
        if data is None or not self.is_http or (start is None and stop is None):
            return data
        # A server may ignore the range, and send the whole file.
        is_as_asked = len(data) == (stop or 0) - (start or 0)
        if not is_as_asked and self.size() in (len(data), 0):
            return data[start:stop] if self.size() else (self.read() or b"")[start:stop]
        return data

    def prefetch(self, start: int = 0, length: int = 0) -> bool:
        """Ask the kernel to cache a local file, or a part, and tell whether that is possible."""
        if not (self.is_local and hasattr(os, "posix_fadvise")):
            return False
        with suppress(OSError, OverflowError), open(self.path, "rb", buffering=0) as file:
            os.posix_fadvise(file.fileno(), start, length, os.POSIX_FADV_WILLNEED)
        return True

    def size(self) -> int:
        """Return the size of a file that the user named."""
        info = self._attempt("read", lambda: self.fs.info(self.path))
        if info is None:
            raise InputError(f"{self} does not exist. Check the path.")
        if info["type"] == "directory":
            raise InputError(f"{self} is a folder, but a file is needed here.")
        return int(info["size"] or 0)

    def read_file(self, max_bytes: int) -> bytes:
        """Return a whole file that the user named, unless it is past the limit."""
        size = self.size()
        if size > max_bytes:
            raise InputError(
                f"{self} has {size:,} bytes, past the limit of {max_bytes / 2**20:.0f} MiB "
                f"({max_bytes:,} bytes) for this kind of file. Check that it is the right file, "
                "or split it."
            )
        return self.read() or b""

    def open(self) -> IO[bytes]:
        """Open a file that the user named, for reading with seeks."""
        return io.BufferedReader(_Ranges(self), 2**13 if self.is_local else 2**20)

    def write(self, data: bytes | memoryview) -> None:
        """Replace the file in one step, so that nobody ever sees half of it."""
        self.require_ordinary()
        self._attempt("write", lambda: self._write(data), absent_ok=False)

    def require_ordinary(self) -> None:
        """Refuse a device or a pipe, which writing would replace with a file."""
        path = self.path
        if (
            self.is_local
            and os.path.exists(path)
            and not (os.path.isfile(path) or os.path.isdir(path))
        ):
            raise InputError(f"{self} is a device or a pipe. Name an ordinary file.")

    def write_new(self, data: bytes) -> bool:
        """Write only if there is no such file, and tell whether it now holds these data."""

        def attempt() -> None:
            if self.is_local:
                Path(self.path).parent.mkdir(parents=True, exist_ok=True)
            with suppress(FileExistsError):
                self.fs.pipe_file(self.path, data, mode="create")

        self._attempt("write", attempt, absent_ok=False)
        return self.read() == data

    @contextmanager
    def create(self) -> Iterator[Path]:
        """Yield a local path to write a large file to, which then replaces this one."""
        folder = Path(self.path).parent if self.is_local else Path(tempfile.gettempdir())
        partial = folder / f".{uuid.uuid4().hex}.partial"
        try:
            folder.mkdir(parents=True, exist_ok=True)
            try:
                yield partial
                if self.is_local:
                    partial.replace(self.path)
                else:
                    self._attempt("write", lambda: self._upload(partial), absent_ok=False)
            finally:
                partial.unlink(missing_ok=True)
        except OSError as error:
            raise self._failure("write", error) from None

    def _upload(self, file: Path) -> None:
        self.fs.put_file(str(file), self.path)

    def _write(self, data: bytes | memoryview) -> None:
        if self.is_local:
            local_files.write(self.path, data)
        else:
            self.fs.pipe_file(self.path, bytes(data))

    def exists(self) -> bool:
        self.fs.invalidate_cache(self.path)
        return self._attempt("read", lambda: self.fs.info(self.path)) is not None

    def children(self) -> list[str]:
        """Return the sorted names in this folder; none if it is absent."""
        if self.is_local:
            return self._attempt("list", lambda: sorted(os.listdir(self.path))) or []
        self.fs.invalidate_cache(self.path)
        paths = self._attempt("list", lambda: self.fs.ls(self.path, detail=False)) or []
        prefix = self.path.strip("/")
        return sorted({p.rstrip("/").rpartition("/")[2] for p in paths if p.strip("/") != prefix})

    def folders(self) -> list[str]:
        """Return those `children` that are folders."""
        if self.is_local:
            return [name for name in self.children() if os.path.isdir(f"{self.path}/{name}")]
        self.fs.invalidate_cache(self.path)
        found = self._attempt("list", lambda: self.fs.ls(self.path, detail=True)) or []
        paths = {entry["name"].strip("/") for entry in found if entry["type"] == "directory"}
        return sorted(path.rpartition("/")[2] for path in paths - {self.path.strip("/")})

    def files(self) -> dict[str, str]:
        """Map each file below this folder to a stamp that changes when the file does."""
        if self.is_local and os.path.isdir(self.path):
            return self._attempt("list", lambda: local_files.stamps(self.path)) or {}
        if self.is_http:  # which has no folders
            return {"": self.stamp()}
        self.fs.invalidate_cache(self.path)
        found = self._attempt("list", lambda: self.fs.find(self.path, detail=True)) or {}
        if isinstance(found, list):  # adlfs, when the path is a file
            found = {self.path: self._attempt("read", lambda: self.fs.info(self.path))}
        return {
            path.removeprefix(self.path).lstrip("/"): f"{info['size']} {_validator(info)}"
            for path, info in sorted(found.items())
        }

    def stamp(self) -> str:
        """Return what changes when this file does: its contents' hash, if nothing else tells."""
        info = self._attempt("read", lambda: self.fs.info(self.path))
        if info is None:
            return ""
        return (
            f"{info['size']} {_validator(info) or hashlib.sha256(self.read() or b'').hexdigest()}"
        )

    def stamps(self) -> dict[str, str]:
        """Return `files` without the hidden ones that runs keep in a store, or any litter."""
        return {
            name: stamp
            for name, stamp in self.files().items()
            if not (name.startswith(".") and name != ".zattrs") and not _LITTER.search(name)
        }

    def remove_file(self) -> None:
        self._attempt("delete", lambda: self.fs.rm_file(self.path))

    def remove(self) -> None:
        """Delete this file or folder, if it is there."""
        if self.is_local:
            self._attempt("delete", lambda: self.fs.rm(self.path, recursive=True))
            return
        self.remove_files(self.files())

    def remove_files(self, names: Iterable[str]) -> None:
        """Delete files below this folder, in bulk where the storage can."""
        files = [self / name for name in names]
        # fsspec would expand [, * and ? in a list of paths.
        singly = [file for file in files if self.is_local or _PATTERN.search(file.path)]
        concurrently(Location.remove_file, singly, self)
        paths = [file.path for file in files if not (self.is_local or _PATTERN.search(file.path))]
        if paths and self._attempt("delete", lambda: self.fs.rm(paths) or True) is None:
            concurrently(Location.remove_file, files, self)  # as it stopped at one that was gone

    def copy_to(self, target: "Location") -> None:
        """Copy this file if it is there. Within one object store, no data pass through here."""
        if self.fs is target.fs and not self.is_local and not self.is_http:
            target._attempt(
                "write", lambda: self.fs.cp_file(self.path, target.path), absent_ok=False
            )
        elif (data := self.read()) is not None:
            target.write(data)

    def rename_to(self, target: "Location") -> None:
        """Move a local file or folder in one step."""
        target._attempt("write", lambda: os.replace(self.path, target.path), absent_ok=False)

    def _attempt(self, verb: str, action: Callable[[], T], absent_ok: bool = True) -> Any:
        if self._folders is not None and self.is_local:
            real = Path(os.path.realpath(self.path))
            if not any(real.is_relative_to(folder) for folder in self._folders):
                raise UnreachableError(f"{self} leads outside the folders that may be used.")
        delays = iter(() if self.is_local else RETRY_DELAYS)
        while True:
            try:
                return action()
            except Exception as error:  # each file system has its own family of errors
                if absent_ok and isinstance(error, _ABSENT):
                    return None
                if getattr(error, "status", None) == _FORBIDDEN and self._hides_absence():
                    return None
                delay = next(delays, None)
                if _is_lasting(error) or delay is None:
                    raise self._failure(verb, error) from None
            time.sleep(delay)

    def _failure(self, verb: str, error: Exception) -> StorageError:
        fix = "Free some space" if _is_full(error) else "Check the path and your access to it"
        if is_machine_fault(error):
            fix = "The fault is this machine's: mend it"
        kind = StorageError if self.is_local and not is_machine_fault(error) else UnreachableError
        return kind(
            f"Cannot {verb} {self}: {self._safe(error)}. {fix}, then run the same command again."
        )

    def _safe(self, error: Exception) -> str:
        text = redact(getattr(error, "strerror", None) or str(error) or type(error).__name__)
        for secret in filter(None, self._secrets):
            text = text.replace(secret, "…")
        return text


class _Ranges(io.RawIOBase):
    """A file as a stream, whose every read is retried."""

    def __init__(self, file: Location) -> None:
        self.file = file
        self.size = file.size()
        self.position = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        self.position = offset + (0, self.position, self.size)[whence]
        return self.position

    def readinto(self, buffer: Any) -> int:
        stop = min(self.position + len(buffer), self.size)
        data = (self.file.read(self.position, stop) if stop > self.position else None) or b""
        buffer[: len(data)] = data
        self.position += len(data)
        return len(data)


def _validator(info: dict[str, Any]) -> str:
    return str(next((info[key] for key in _VALIDATORS if key in info), ""))


def _is_lasting(error: Exception) -> bool:
    """Tell whether trying again is of no use."""
    return (
        isinstance(error, (*_ABSENT, PermissionError, NotImplementedError, MemoryError, BadZipFile))
        or _is_full(error)
        or bool(re.search("Credential|Validation", type(error).__name__))
        or str(error).startswith("Forbidden")  # gcsfs raises a plain OSError for a 403
        or getattr(error, "status", None) in (401, _FORBIDDEN, 407)  # aiohttp's
    )


def _is_full(error: Exception) -> bool:
    return getattr(error, "errno", None) in _FULL
