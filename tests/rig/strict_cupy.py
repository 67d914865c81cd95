"""A stand-in for CuPy that is stricter than the real one.

- A device array wraps a NumPy array, and never mixes with one or turns into one unasked.
- A function must exist in the installed CuPy and accept the call.
- New memory holds rubbish.
- An asynchronous copy happens as late as it may: when something waits for it. So a missing
  wait, or a pinned buffer that is refilled too early, gives wrong numbers.
"""

import inspect
import operator
from types import SimpleNamespace

import cupy
import numpy as np

from tests.rig.emulator import emulate

_KEYWORDS_WITHOUT_SIGNATURE = {"axis", "keepdims", "dtype", "out"}
_METHODS = {"all", "any", "astype", "conj", "copy", "max", "min", "reshape", "sum", "view"}
_METHODS |= {"swapaxes", "transpose"}
_PROPERTIES = {"T", "dtype", "flags", "imag", "ndim", "real", "shape", "size"}


def _unwrap(value):
    if isinstance(value, DeviceArray):
        return value.memory
    if isinstance(value, np.ndarray):
        raise TypeError("a host array was used on the device")
    if isinstance(value, list | tuple):
        return type(value)(map(_unwrap, value))
    return value


def _wrap(value):
    return DeviceArray(np.asarray(value)) if isinstance(value, np.ndarray | np.generic) else value


def _on_device(function, real=None):
    def call(*args, **kwargs):
        try:
            signature = inspect.signature(real)
        except (TypeError, ValueError):
            assert kwargs.keys() <= _KEYWORDS_WITHOUT_SIGNATURE
        else:
            signature.bind(*args, **kwargs)
        with np.errstate(all="ignore"):
            result = function(*_unwrap(args), **{k: _unwrap(v) for k, v in kwargs.items()})
        is_view = isinstance(result, np.ndarray) and result.base is not None
        traffic.launches += not (is_view or function is _rubbish)
        return _wrap(result)

    return call


class DeviceArray:
    __array_ufunc__ = None
    __cuda_array_interface__ = None

    def __init__(self, memory):
        self.memory = memory

    def __array__(self, *args, **kwargs):
        raise TypeError("implicit copy to the host; use get()")

    def __bool__(self):
        raise TypeError("testing a device value waits for the device; use get()")

    def __len__(self):
        return len(self.memory)

    def __getattr__(self, name):
        if name in _PROPERTIES:
            return _wrap(getattr(self.memory, name))
        if name in _METHODS and hasattr(cupy.ndarray, name):
            return _on_device(getattr(self.memory, name))
        raise AttributeError(name)

    def get(self):
        traffic.downloads.append(self.memory.nbytes)
        return self.memory.copy()

    def set(self, host, stream):
        assert (host.dtype, host.shape) == (self.dtype, self.shape)
        assert any(np.shares_memory(host, pinned) for pinned in traffic.pinned), "not pinned"
        traffic.streamed.append((host.dtype, host.size))
        stream.pending.append(lambda: np.copyto(self.memory, host))


for _name in ("add", "sub", "mul", "truediv", "pow", "matmul", "and", "or"):
    for _form in (f"__{_name}__", f"__r{_name}__", f"__i{_name}__"):
        setattr(DeviceArray, _form, _on_device(getattr(np.ndarray, _form)))
for _name in ("eq", "ne", "lt", "le", "gt", "ge", "neg", "invert", "getitem", "setitem"):
    setattr(DeviceArray, f"__{_name}__", _on_device(getattr(operator, _name)))


class Stream:
    """Kernels run at once; copies wait in `pending` until something depends on them."""

    def __init__(self, non_blocking=False):
        self.pending, self.done = [], 0

    def __enter__(self):
        return self

    def __exit__(self, *error):
        pass

    def run_until(self, count):
        while self.done < count:
            self.pending[self.done]()
            self.done += 1

    def synchronize(self):
        traffic.waits.append("stream")
        self.run_until(len(self.pending))

    def wait_event(self, event):
        event.stream.run_until(event.position)


class Event:
    def __init__(self, block=False, disable_timing=False):
        self.stream, self.position = Stream(), 0

    def record(self, stream):
        self.stream, self.position = stream, len(stream.pending)

    def synchronize(self):
        traffic.waits.append("event")
        self.stream.run_until(self.position)


class Traffic:
    """What has crossed the bus, and how often the host has waited for the device."""

    def reset(self):
        self.pinned, self.streamed, self.downloads, self.kernels = [], [], [], set()
        self.uploads, self.waits, self.launches = [], [], 0
        self.emulate = emulate


traffic = Traffic()
traffic.reset()


def _rubbish(shape, dtype=float):
    array = np.empty(shape, dtype)
    array.reshape(-1).view(np.uint8)[:] = 0x7F
    return array


class _Namespace:
    def __init__(self, real, numpy):
        self._real, self._numpy = real, numpy

    def __getattr__(self, name):
        return _on_device(getattr(self._numpy, name), getattr(self._real, name))


class StrictCupy(_Namespace):
    """Serves as both `cupy` and `cupyx`."""

    def __init__(self, free_memory=2**30):
        super().__init__(cupy, np)
        self.fft = _Namespace(cupy.fft, np.fft)
        self.linalg = _Namespace(cupy.linalg, np.linalg)
        self.__version__ = cupy.__version__
        device = {"name": b"stand-in", "major": 0, "minor": 0, "totalGlobalMem": free_memory}
        answers = {
            "getDeviceCount": 1,
            "memGetInfo": (free_memory,) * 2,
            "getDeviceProperties": device,
        }
        answers |= {"getDevice": 0, "driverGetVersion": 0, "runtimeGetVersion": 0}
        assert all(hasattr(cupy.cuda.runtime, name) for name in answers)
        runtime = SimpleNamespace(**{name: lambda *_, a=a: a for name, a in answers.items()})
        self.cuda = SimpleNamespace(
            Stream=Stream, Event=Event, runtime=runtime, get_current_stream=Stream
        )
        self.empty = _on_device(_rubbish, cupy.empty)

    def get_default_memory_pool(self):
        return SimpleNamespace(free_bytes=lambda: 0)

    def asarray(self, array):
        if isinstance(array, DeviceArray):
            return array
        traffic.uploads.append((copy := np.array(array)).nbytes)
        return DeviceArray(copy)

    def empty_like(self, array):
        return self.empty(array.shape, array.dtype)

    def empty_pinned(self, shape, dtype):
        traffic.pinned.append(pinned := _rubbish(shape, dtype))
        return pinned

    def RawKernel(self, code, name):
        def launch(grid, block, arguments):
            traffic.kernels.add(name)
            traffic.launches += 1
            traffic.emulate(code, name, *grid, *block, _unwrap(arguments))

        return launch
