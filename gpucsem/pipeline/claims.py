"""No command replaces a file that gpucsem did not write, unless it is told to."""

import struct

from gpucsem.errors import InputError
from gpucsem.formats import spreadsheet
from gpucsem.formats.exporting import SIGNATURE
from gpucsem.location import Location, is_litter
from gpucsem.store.output import refuse_overlap

PLAN_HEADER = "rule,crossline_m\n"
# Figures of version 0.2 and before have no signature, but few others are Matplotlib's at 90 dpi.
_UNSIGNED_FIGURE = (b"Software\0Matplotlib", b"pHYs" + struct.pack(">II", 3543, 3543))


def claim(
    out: Location, store: Location | None, overwrite: bool, members: tuple[str, ...] = ()
) -> None:
    """Refuse to replace what is not gpucsem's. `members` are the files of a folder."""
    if store is not None:
        refuse_overlap(out, store)
    out.require_ordinary()
    names = [name for name in out.children() if not is_litter(name)]
    if names and (not members or set(names) - set(members)):
        raise InputError(f"{out} is a folder with other files. Choose another path.")
    file = out / "notes.md" if names else out
    if overwrite or not (names or file.read(0, 1)):
        return
    head = file.read(0, 2**16) or b""
    tail = file.read(-200) or b""
    is_signed = any(mark.encode() in head + tail for mark in (SIGNATURE, *spreadsheet.SIGNATURES))
    is_old_figure = all(mark in head[:300] for mark in _UNSIGNED_FIGURE)
    if not (is_signed or is_old_figure or head.startswith(PLAN_HEADER.encode())):
        raise InputError(f"{out} exists, and is not gpucsem's. Give --overwrite to replace it.")
