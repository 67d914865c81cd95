"""Compile a kernel as CuPy would, without a driver."""

import io
from unittest import mock

ARCHITECTURES = ("70", "80", "90")


def compile_for(source, architecture):
    """Return the assembler's log, which lists registers and spills."""
    from cupy._core.core import assemble_cupy_compiler_options
    from cupy.cuda import compiler

    log = io.StringIO()
    options = assemble_cupy_compiler_options(("-ftz=true", "--ptxas-options=-v"))
    target = (f"-arch=sm_{architecture}", "cubin")  # CuPy would ask the driver
    with mock.patch.object(compiler, "_get_arch_for_options_for_nvrtc", return_value=target):
        compiler.compile_using_nvrtc(source, options, architecture, log_stream=log)
    return log.getvalue()
