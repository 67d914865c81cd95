"""For which stages this machine's GPUs are quicker than its cores alone, as `selftest` found."""

import json
import zlib
from collections.abc import Mapping
from contextlib import suppress
from enum import StrEnum
from pathlib import Path

from gpucsem.backend.choice import Backend
from gpucsem.caches import user_folder
from gpucsem.version import __version__

_LEAST_GAIN = 1.1  # a judgement: less is within the scatter of a timing
_CORES_OUTRUN = 4  # by a count of operations, even a T4 stacks faster than so many cores decode


class Stage(StrEnum):
    """Stacking, or the forward model, which also stands for `separate` and `mdd`."""

    STACKING = "stacking"
    MODELLING = "modelling"


def _file(device: Backend, n_core: int) -> Path:
    """Nodes that share a home folder have a file for each kind."""
    name = device.xp.cuda.runtime.getDeviceProperties(0)["name"]
    kind = zlib.crc32(repr((name, device.n_device, n_core, __version__)).encode())
    return Path(user_folder(), f"gains-{kind:08x}.json")


def record_gains(device: Backend, n_core: int, gains: Mapping[Stage, float]) -> None:
    """Keep how many times as quick each stage was with the device as without."""
    _file(device, n_core).write_text(json.dumps(gains))


def paying_stages(device: Backend, n_core: int) -> set[Stage]:
    """Return those for `auto` to run on the device. Unmeasured, that is all of them or none."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        gains = json.loads(_file(device, n_core).read_text())
        return {stage for stage in Stage if gains[stage] > _LEAST_GAIN}
    return set(Stage) if n_core <= _CORES_OUTRUN * device.n_device else set()
