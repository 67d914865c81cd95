"""Imports run one way, as docs/architecture.md shows, and --help imports little."""

import ast
import re
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest

import gpucsem
from gpucsem.aliases import MOVED

PACKAGE = Path(gpucsem.__file__).parent
ARCHITECTURE = Path(__file__).parents[1] / "docs/architecture.md"


def documented_order():
    """The packages in the table of layers, from the top."""
    table = ARCHITECTURE.read_text().split("| Layer |")[1].split("\n\n")[0]
    rows = [row.split("|") for row in table.splitlines()[2:]]
    return [name for row in rows for name in re.findall(r"`(\w+)`", row[2])]


def imported_by(file):
    """The top-level modules of gpucsem that a file imports, also inside functions."""
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.Import):
            paths = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{file} has a relative import"
            paths = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            continue
        for package, *inner in (path.split(".") for path in paths):
            if package == "gpucsem":
                is_module = inner and any(PACKAGE.glob(f"{inner[0]}*"))
                yield inner[0] if is_module else "api"  # whose functions the package exports


def test_every_package_has_its_place_in_the_documented_order():
    packages = {file.parent.name for file in PACKAGE.glob("*/__init__.py")}
    assert sorted(documented_order()) == sorted(packages | {"api"})


def test_no_import_runs_up_the_documented_order():
    order = documented_order()
    depth = {name: number for number, name in enumerate(order)}
    basics = len(order)
    for file in PACKAGE.rglob("*.py"):
        importer = file.relative_to(PACKAGE).parts[0].removesuffix(".py")
        if importer not in ("__init__", "__main__"):
            for name in imported_by(file):
                assert depth.get(name, basics) >= depth.get(importer, basics), f"{file}: {name}"


def test_no_command_imports_the_internals_of_another():
    commands = {file.parent.name for file in PACKAGE.glob("pipeline/*/__init__.py")}
    for file in PACKAGE.rglob("*.py"):
        own = file.parent.name if file.parent.parent.name == "pipeline" else None
        inside = re.findall(r"^\s*from gpucsem\.pipeline\.(\w+)\.", file.read_text(), re.MULTILINE)
        assert not set(inside) & commands - {own}, file


def test_the_command_line_imports_nothing_heavy():
    probe = "import sys, gpucsem.cli; print(*{'numpy', 'zarr', 'fsspec'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", probe], text=True).strip() == ""


@pytest.mark.parametrize("old", MOVED)
def test_a_moved_module_keeps_its_old_path(old):
    assert import_module(old) is import_module(MOVED[old])


def test_old_paths_work_in_a_new_process():
    program = """
from gpucsem.pipeline import cluster, stacking
from gpucsem.pipeline.raw.survey import ingest_raw
import gpucsem.pipeline.scheduling
print(cluster.__name__, stacking.StackingStage.__name__, ingest_raw.__module__)
print(gpucsem.pipeline.scheduling.run_units.__name__)
"""
    assert subprocess.check_output([sys.executable, "-c", program], text=True).split() == [
        "gpucsem.execution.cluster",
        "StackingStage",
        "gpucsem.pipeline.ingest.survey",
        "run_units",
    ]


def test_a_moved_function_keeps_its_old_path():
    from gpucsem.api import selftest, serve

    assert (selftest, serve) == (gpucsem.selftest, gpucsem.serve)
