"""Carry blocks of samples to where they are computed on, through buffers that are reused."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Protocol

import numpy as np

from gpucsem.backend.choice import Backend, cuda_module
from gpucsem.conventions import Array

Fill = Callable[[np.ndarray], None]
_own = threading.local()  # CuPy pools memory by stream, so a thread keeps its streams


class Uploader(Protocol):
    def upload(self, count: int, dtype: np.dtype, fill: Fill) -> Array:
        """Have `fill` write `count` samples, and return them on the backend.

        Queue all work on the result before the next call, which may reuse its memory.
        """


@contextmanager
def sample_stream(backend: Backend, capacity: int) -> Iterator[Uploader]:
    """Open an uploader for blocks of up to `capacity` bytes.

    On a device, all work inside the context goes to a stream of this thread's own.
    """
    if not backend.on_device:
        yield _HostBuffer(capacity)
        return
    backend.xp.cuda.get_current_stream().synchronize()  # the new stream waits for no other
    if getattr(_own, "cupy", None) is not backend.xp:
        _own.streams = [backend.xp.cuda.Stream(non_blocking=True) for _ in range(2)]
        _own.cupy = backend.xp
    compute, copy = _own.streams
    with compute:
        buffers = _PinnedDoubleBuffer(capacity, compute, copy)
        try:
            yield buffers
        finally:  # the buffers return to their pools, so nothing may still use them
            buffers.copy.synchronize()
            compute.synchronize()


class _HostBuffer:
    def __init__(self, capacity: int) -> None:
        self.buffer = np.empty(capacity, np.uint8)

    def upload(self, count: int, dtype: np.dtype, fill: Fill) -> Array:
        samples = self.buffer[: count * dtype.itemsize].view(dtype)
        fill(samples)
        return samples


class _Slot:
    def __init__(self, capacity: int) -> None:
        cupy = cuda_module()
        self.pinned = cuda_module("cupyx").empty_pinned(capacity, np.uint8)
        self.device = cupy.empty(capacity, np.uint8)
        self.copied = cupy.cuda.Event(block=True, disable_timing=True)  # or waiting would spin
        self.consumed = cupy.cuda.Event(disable_timing=True)


class _PinnedDoubleBuffer:
    """While one block is copied and computed on, the host decodes the next into the other."""

    def __init__(self, capacity: int, compute: Any, copy: Any) -> None:
        self.compute, self.copy = compute, copy
        self.slots = [_Slot(capacity), _Slot(capacity)]

    def upload(self, count: int, dtype: np.dtype, fill: Fill) -> Array:
        self.slots.reverse()
        slot, previous = self.slots
        previous.consumed.record(self.compute)

        size = count * dtype.itemsize
        slot.copied.synchronize()  # the last copy has left this pinned buffer
        fill(slot.pinned[:size].view(dtype))
        self.copy.wait_event(slot.consumed)  # kernels are done with this device buffer
        samples = slot.device[:size].view(dtype)
        samples.set(slot.pinned[:size].view(dtype), stream=self.copy)
        slot.copied.record(self.copy)
        self.compute.wait_event(slot.copied)
        return samples
