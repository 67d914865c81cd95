"""The errors that gpucsem raises on purpose. Each message gives the cause and the fix."""

import errno
from collections.abc import Sequence
from typing import Any

_MACHINE_ERRORS = (errno.EMFILE, errno.ENFILE, errno.ENOMEM, errno.EIO, errno.ESTALE, errno.EAGAIN)


class GpucsemError(Exception):
    """Base of all errors that the command line shows without a traceback."""


class InputError(GpucsemError, ValueError):
    """A file, store or argument cannot be used as it is."""


class SettingsError(InputError):
    """A setting is unknown, or has a value that cannot work."""


class ScreeningError(InputError):
    """The input makes no physical sense. `findings` are all the reasons."""

    def __init__(self, message: str, findings: Sequence[Any] = ()) -> None:
        super().__init__(message)
        self.findings = list(findings)


class StorageError(GpucsemError):
    """Reading or writing failed, or stored data are lost or corrupt."""


class UnreachableError(StorageError):
    """The machine failed, or remote storage kept failing. The data themselves may be sound."""


class ReplacedError(UnreachableError):
    """A store was replaced while it was being read. No receiver is to blame for that."""


class BackendError(GpucsemError):
    """A requested device or optional package is not available."""


class IncompleteError(GpucsemError):
    """Some input could not be read. Everything else was processed and stored."""

    def __init__(self, message: str, failures: dict[str, str] | None = None) -> None:
        super().__init__(message)
        self.failures = failures or {}


def is_machine_fault(error: BaseException) -> bool:
    """Tell whether memory, files, threads or a mount gave out, which says nothing of the data."""
    if isinstance(error, RuntimeError):
        return "can't start new thread" in str(error)
    return isinstance(error, MemoryError) or getattr(error, "errno", None) in _MACHINE_ERRORS


def read_failure(error: Exception, if_damaged: str) -> StorageError:
    """Return the error for data that would not decode: this message, unless the machine failed."""
    if is_machine_fault(error):
        return UnreachableError(stopped(f"This machine failed ({error!r})"))
    return StorageError(if_damaged)


def stopped(cause: str) -> str:
    return f"{cause}. Finished work is kept: run the same command again."
