"""The errors that gpucsem raises on purpose. Each message gives the cause and the fix."""


class GpucsemError(Exception):
    """Base of all errors that the command line shows without a traceback."""


class InputError(GpucsemError, ValueError):
    """A file, store or argument cannot be used as it is."""


class SettingsError(InputError):
    """A setting is unknown, or has a value that cannot work."""


class StorageError(GpucsemError):
    """Reading or writing failed, or stored data are lost or corrupt."""


class UnreachableError(StorageError):
    """Remote storage kept failing or refusing. The data themselves may be sound."""


class BackendError(GpucsemError):
    """A requested device or optional package is not available."""


class IncompleteError(GpucsemError):
    """Some input could not be read. Everything else was processed and stored."""

    def __init__(self, message: str, failures: dict[str, str] | None = None) -> None:
        super().__init__(message)
        self.failures = failures or {}
