"""Imports run one way, as docs/architecture.md shows, and --help imports little."""

import ast
import subprocess
import sys
from pathlib import Path

import gpucsem

PACKAGE = Path(gpucsem.__file__).parent
LAYERS = [
    "backend", "earth", "waveform", "spectra", "wavefield", "orientation", "formats", "store",
    "simulate", "pipeline", "report", "checks", "service", "api", "__init__", "cli", "__main__",
]  # fmt: skip


def layer(name):
    return LAYERS.index(name) if name in LAYERS else -1


def test_no_module_imports_a_higher_layer():
    for file in PACKAGE.rglob("*.py"):
        own = file.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("gpucsem."):
                assert layer(node.module.split(".")[1]) <= layer(own), f"{file}: {node.module}"


def test_the_command_line_imports_nothing_heavy():
    probe = "import sys, gpucsem.cli; print(*{'numpy', 'zarr', 'fsspec'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", probe], text=True).strip() == ""
