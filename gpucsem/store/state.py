"""Which state of a store was opened, so that a reader notices when it is replaced."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from gpucsem.errors import ReplacedError, UnreachableError
from gpucsem.location import Location
from gpucsem.store import nodes


@dataclass(frozen=True)
class StoreState:
    """A store's root as it was. Every writer of a store writes its root last.

    Attributes
    ----------
    stamp : str
        Of the root's file, which is cheap to look up again.
    attributes : mapping
        The root's. If they name a `job`, a store with the same ones holds the same data.
    """

    root: Location
    stamp: str
    attributes: Mapping[str, Any]

    @classmethod
    def read(cls, root: Location, kind: str) -> "StoreState":
        stamp = _stamp(root)  # first, so that a replacement in between is noticed
        return cls(root, stamp, nodes.read_root(root, kind))

    @property
    def is_current(self) -> bool:
        if _stamp(self.root) == self.stamp:
            return True
        now = (nodes.read_node(self.root) or {}).get("attributes")
        return "job" in self.attributes and now == self.attributes

    def require_current(self) -> None:
        if not self.is_current:
            raise ReplacedError(
                f"{self.root} has been replaced or removed since it was opened, and old and new "
                "data must not mix. Open it again, or run the command again."
            )

    @contextmanager
    def kept(self) -> Iterator[None]:
        """Refuse what was read in the block, and explain its failure, if the store has changed."""
        try:
            yield
        except UnreachableError:
            raise
        except Exception:
            self.require_current()
            raise
        self.require_current()


def _stamp(root: Location) -> str:
    return (root / "zarr.json").stamp() or (root / ".zattrs").stamp()
