"""Record what a release stores and offers, for the tests of all later ones.

Run this file with the release's checkout as PYTHONPATH, in the empty folder that the tests call
`RECORDED_IN`. Commit the `release-<version>.zip` that it writes beside itself.
"""

import inspect
import json
import re
import runpy
import signal
import subprocess
import sys
import time
import zipfile
from importlib import import_module
from operator import attrgetter
from pathlib import Path

import httpx
import typer

import gpucsem
from gpucsem.cli import commands
from gpucsem.config import Settings
from tests.compatibility.program import SETTINGS

HERE = Path(__file__).parent
STORES = ["survey", "stacks", "results", "separated", "imported", "reflection"]
DERIVED_STORES = ["edited", "corrected", "tilted"]  # recorded from 0.3.0 on


def find(path):
    """Return what `from module import name` gives, for a path "module:name"."""
    module, name = path.split(":")
    if not name:
        return import_module(module)
    return attrgetter(name)(__import__(module, fromlist=[name.partition(".")[0]]))


def parameters(offered):
    """Return a function's or a class's parameters, each as [name, is positional, is required]."""
    if offered is Settings:
        Settings()  # pydantic builds the signature at the first use
    try:
        found = inspect.signature(offered).parameters.values()
    except (TypeError, ValueError):
        return []
    named = [p for p in found if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    return [[p.name, p.kind != p.KEYWORD_ONLY, p.default is p.empty] for p in named]


def flags(command=None, words="gpucsem"):
    """Return every command with each of its flags, such as "gpucsem process --until"."""
    command = command or typer.main.get_command(commands.app)
    found = [f"{words} {flag}" for p in command.params for flag in p.opts if flag.startswith("-")]
    for name, inner in getattr(command, "commands", {}).items():
        found += flags(inner, f"{words} {name}")
    return [words, *found]


def setting_keys():
    sections = Settings().model_dump().items()
    return [f"{name}.{key}" for name, keys in sections if isinstance(keys, dict) for key in keys]


def documented_names(checkout):
    """Return what a checkout's API reference lists, each as "module:name"."""
    page = (checkout / "docs/api.md").read_text()
    paths = re.findall(r"^::: (\S+)", page, re.MULTILINE)
    for module, members in re.findall(r"^::: (\S+)\s+options:\s+members: \[(.*)\]", page, re.M):
        paths += [f"{module}.{member}" for member in members.split(", ")]
    # A name starts at the first part with a capital, which is a class, or else at the last.
    return [re.sub(r"\.(?=[A-Z]|\w+$)", ":", path, count=1) for path in paths]


def record_derived_results():
    """Store results that were made from results, and with edits."""
    edits = [
        {"receiver": "A", "component": "Ey", "min_offset": 2000},
        {"receiver": "B", "heading": 215, "clock_offset": 0.02},
    ]
    gpucsem.process("survey.zarr", "edited.zarr", SETTINGS | {"edits": edits})
    gpucsem.process("results.zarr", "corrected.zarr", correct=True)
    gpucsem.process("results.zarr", "tilted.zarr", {"calibration.apply": ["tilt"]})


def record_queue():
    """Leave jobs that have succeeded, failed and been cancelled, and one unfinished."""
    command = [sys.executable, "-m", "gpucsem", "serve", "--root", ".", "--state", "../queue"]
    with subprocess.Popen([*command, "--port", "0"], stderr=subprocess.PIPE, text=True) as server:
        urls = (re.search(r"http://[\d.:]+", line) for line in server.stderr)
        client = httpx.Client(base_url=next(filter(None, urls))[0], trust_env=False)

        def submit(source, output):
            job = {"command": "separate", "method": "plane-wave", "input": source, "output": output}
            return f"/jobs/{client.post('/jobs', json=job).json()['id']}"

        for job in (submit("results.zarr", "done.zarr"), submit("absent.zarr", "failed.zarr")):
            while not client.get(job).json()["ended"]:
                time.sleep(0.1)
        submit("results.zarr", "unfinished.zarr")
        client.post(f"{submit('results.zarr', 'cancelled.zarr')}/cancel")
        paths = client.get("/openapi.json").json()["paths"]
        server.send_signal(signal.SIGINT)
    return [f"{method} {path}" for path, methods in paths.items() for method in methods]


def main():
    runpy.run_path(str(HERE / "program.py"), run_name="__main__")
    record_derived_results()
    paths = {f"gpucsem:{name}" for name in gpucsem.__all__}
    paths |= set(documented_names(Path(gpucsem.__file__).parents[1]))
    offered = {
        "names": {p: parameters(find(p)) for p in sorted(paths)},
        "flags": flags(),
        "settings": setting_keys(),
        "routes": record_queue(),
    }
    folders = {f"data/{name}.zarr": Path(f"{name}.zarr") for name in STORES + DERIVED_STORES}
    folders["state"] = Path("../queue")
    with zipfile.ZipFile(
        HERE / f"release-{gpucsem.__version__}.zip", "w", zipfile.ZIP_DEFLATED
    ) as out:
        out.writestr("offered.json", json.dumps(offered, indent=1))
        for name, folder in folders.items():
            for file in sorted(filter(Path.is_file, folder.rglob("*"))):
                out.write(file, f"{name}/{file.relative_to(folder)}")


if __name__ == "__main__":
    main()
