"""Build a CUDA kernel for the CPU, and launch it with checked arguments."""

import ctypes
import hashlib
import os
import subprocess
import tempfile
import threading
from functools import cache
from pathlib import Path

import numpy as np

SHIM = Path(__file__).with_name("shim.h")
C_TYPES = {
    "short": np.int16,
    "int": np.int32,
    "long long": np.int64,
    "float": np.float32,
    "double": np.float64,
    "double2": np.complex128,
}
SANITIZERS = {
    "address": ("-fsanitize=address,undefined", ["libasan.so", "libstdc++.so"]),
    "thread": ("-fsanitize=thread", ["libtsan.so"]),
}
_one_at_a_time = threading.Lock()  # shared memory is a static variable


def _output(*command):
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip()


def sanitizer_environment(name):
    """Return the environment for a Python process whose kernels run under a sanitizer."""
    runtimes = [_output("g++", f"-print-file-name={lib}") for lib in SANITIZERS[name][1]]
    return os.environ | {
        "EMULATOR_SANITIZER": name,
        "LD_PRELOAD": " ".join(runtimes),
        "ASAN_OPTIONS": "detect_leaks=0",
        "TSAN_OPTIONS": "halt_on_error=1",
        "OPENBLAS_NUM_THREADS": "1",
    }


@cache
def _build(source, name):
    flags = ["-O2"]
    if sanitizer := os.environ.get("EMULATOR_SANITIZER"):
        flags = [
            "-O1",
            "-g",
            "-DREAL_THREADS",
            "-fno-sanitize-recover=all",
            SANITIZERS[sanitizer][0],
        ]
        os.environ.pop("LD_PRELOAD", None)  # the compiler is not under test
    key = hashlib.sha256(f"{source}{flags}{SHIM.read_text()}".encode()).hexdigest()[:16]
    library = Path(__file__).parents[2] / ".emulator_cache" / f"{name}-{key}.so"
    if not library.exists():
        library.parent.mkdir(exist_ok=True)
        with tempfile.TemporaryDirectory(dir=library.parent) as folder:
            command = [
                "g++",
                "-std=c++20",
                "-shared",
                "-fPIC",
                "-pthread",
                *flags,
                "-include",
                SHIM,
            ]
            program = f"{source}\nEXPORT({name})\n".encode()
            subprocess.run(
                [*command, "-xc++", "-", "-o", f"{folder}/so"], input=program, check=True
            )
            os.replace(f"{folder}/so", library)
    built = ctypes.CDLL(str(library))
    built.signature.restype, built.emulate.restype = ctypes.c_char_p, ctypes.c_bool
    declaration = _output("c++filt", "-t", built.signature().decode())
    return built, declaration.partition("(")[2].removesuffix(")").split(", ")


def emulate(source, name, blocks, threads, arguments, backwards=False):
    """Run a kernel on NumPy arrays and scalars, whose types must be the declared ones."""
    assert 0 < blocks < 2**31
    assert 0 < threads <= 1024
    with _one_at_a_time:
        built, parameters = _build(source, name)
        values = []
        for parameter, argument in zip(parameters, arguments, strict=True):
            pointer = parameter.endswith("*")
            dtype = C_TYPES[parameter.removesuffix("*").removesuffix(" const")]
            if not isinstance(argument, np.ndarray if pointer else np.generic):
                raise TypeError(f"{name}: {parameter} was given {type(argument)}")
            if argument.dtype != dtype or not argument.flags.c_contiguous:
                raise TypeError(f"{name}: {parameter} was given {argument.dtype}, or strides")
            values.append(
                np.array(argument.ctypes.data, np.uintp) if pointer else np.array(argument)
            )
        addresses = (ctypes.c_void_p * len(values))(*(value.ctypes.data for value in values))
        if not built.emulate(blocks, threads, addresses, ctypes.c_bool(backwards)):
            raise RuntimeError(f"{name}: some threads returned while others wait at a barrier")


def emulate_in_both_orders(source, name, blocks, threads, arguments):
    """Run the blocks first to last and last to first. Blocks that share memory then disagree."""
    copies = [argument.copy() for argument in arguments]
    emulate(source, name, blocks, threads, copies, backwards=True)
    emulate(source, name, blocks, threads, arguments)
    if any(a.tobytes() != b.tobytes() for a, b in zip(arguments, copies, strict=True)):
        raise RuntimeError(f"{name}: the result depends on the order of the blocks")
