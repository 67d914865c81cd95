"""Each command parses its arguments, calls the library and prints."""

import json
import textwrap
from enum import StrEnum
from typing import Annotated, Any

import typer

import gpucsem
from gpucsem.cli import check, export, ingest, serve, waveform
from gpucsem.cli.options import (
    BackendName,
    BackendOption,
    Config,
    Overrides,
    Overwrite,
    Scheduler,
    Store,
    Workers,
    claimed_file,
    settings_of,
)
from gpucsem.cli.tables import WIDTH, cell, print_receivers, print_table
from gpucsem.errors import BackendError, IncompleteError

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
app.add_typer(ingest.app, name="ingest")
app.add_typer(waveform.app, name="waveform")


class LastStage(StrEnum):
    stack = "stack"


def _settings(
    config: list[str] | None,
    overrides: list[str] | None,
    workers: int | None,
    scheduler: str | None,
) -> Any:
    from gpucsem.config import on_cluster

    return on_cluster(settings_of(config, overrides), workers, scheduler)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"gpucsem {gpucsem.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Process marine CSEM surveys into oriented, timed responses with errors."""


@app.command()
def demo(
    folder: Annotated[str, typer.Argument(help="Where to write.")] = "demo",
    config: Config = None,
    overrides: Overrides = None,
    backend: BackendOption = BackendName.auto,
) -> None:
    """Simulate a small survey, process it, and show the outcome."""
    from gpucsem.location import Location

    table = gpucsem.demo(folder, settings_of(config, overrides), backend=backend.value)
    columns = {
        "heading (°)": table["heading"],
        "true (°)": table["true_heading"],
        "clock offset (ms)": 1e3 * table["clock_offset"],
        "true (ms)": 1e3 * table["true_clock_offset"],
    }
    rows = {
        str(name): {key: f"{values.values[row]:.2f}" for key, values in columns.items()}
        for row, name in enumerate(table["receiver"].values)
    }
    print_table("receiver", rows)
    if "wiring" in table:
        print_table("fault", _demo_faults(table))
    folder = str(Location(folder))
    print(f"\nResults: {folder}/results.zarr\nFigure:  {folder}/responses.png")
    print(f"Report:  {folder}/report.html")


def _demo_faults(table: Any) -> dict[str, dict[str, str]]:
    """Return what self-calibration has found of the faults in simulate/demo.toml."""
    tilted = table.sel(receiver="R1")
    wiring = table["wiring"].sel(receiver="R3", component="Ey").item()
    pairs = {
        "pitch of R1 (°)": (float(tilted["pitch"]), float(tilted["true_pitch"])),
        "layback (m)": (table.attrs["layback"], table.attrs["true_layback"]),
        "antenna's heading (°)": (table.attrs["heading_bias"], table.attrs["true_heading_bias"]),
    }
    rows = {name: {"found": f"{a:.1f}", "true": f"{b:.1f}"} for name, (a, b) in pairs.items()}
    return rows | {"wiring of R3's Ey": {"found": wiring or "sound", "true": "reversed"}}


@app.command()
def simulate(
    config: Annotated[str, typer.Argument(help="The scenario, as TOML.")],
    survey: Store,
    overrides: Overrides = None,
    overwrite: Overwrite = False,
) -> None:
    """Write a survey with known headings, clock offsets, faults and noise."""
    from gpucsem.config import load
    from gpucsem.simulate.scenario import Scenario

    gpucsem.simulate_survey(load(Scenario, config, overrides or ()), survey, overwrite=overwrite)


app.command()(check.check)


@app.command()
def process(
    source: Annotated[
        str, typer.Argument(metavar="INPUT", help="A survey, imported data, or results to correct.")
    ],
    results: Store,
    until: Annotated[LastStage | None, typer.Option(help="Stop before orientation.")] = None,
    correct: Annotated[
        bool, typer.Option("--correct", help="Apply clock offsets and self-calibration.")
    ] = False,
    config: Config = None,
    overrides: Overrides = None,
    backend: BackendOption = BackendName.auto,
    workers: Workers = None,
    scheduler: Scheduler = None,
    overwrite: Overwrite = False,
) -> None:
    """Turn time series into oriented and timed responses."""
    from gpucsem.config import with_corrections
    from gpucsem.pipeline.info import describe_receivers
    from gpucsem.pipeline.process import run_process

    settings = with_corrections(_settings(config, overrides, workers, scheduler), correct)
    # Not gpucsem.process: importing xarray for its return value takes longer than many jobs.
    run_process(source, results, settings, backend.value, until and until.value, overwrite)
    if not until:
        print_receivers(describe_receivers(results))


@app.command()
def separate(
    results: Annotated[str, typer.Argument(help="Oriented results.")],
    out: Store,
    method: Annotated[
        str, typer.Option(help="auto, plane-wave, gradient, gradient2, fourier or stratton-chu.")
    ] = "auto",
    side: Annotated[str, typer.Option(help="Split above or below the seabed.")] = "above",
    figure: Annotated[
        str | None,
        typer.Option(metavar="FILE.png", help="Draw total and upgoing Ex for the first tow."),
    ] = None,
    reference: Annotated[
        str | None, typer.Option(help="Separated results for the figure to divide by.")
    ] = None,
    config: Config = None,
    overrides: Overrides = None,
    backend: BackendOption = BackendName.auto,
    workers: Workers = None,
    scheduler: Scheduler = None,
    overwrite: Overwrite = False,
) -> None:
    """Split responses into upgoing and downgoing fields."""
    settings = _settings(config, overrides, workers, scheduler)
    png = claimed_file(figure, overwrite)
    tree = gpucsem.separate(
        results, out, settings, method=method, side=side, backend=backend.value, overwrite=overwrite
    )
    if png:
        from gpucsem.report.maps import separation_figure

        other = gpucsem.open_results(reference) if reference else None
        png.write(separation_figure(tree, reference=other))


@app.command()
def mdd(
    results: Annotated[str, typer.Argument(help="Oriented results.")],
    out: Store,
    mode: Annotated[
        str, typer.Option(help="line for single tows; 2d or 3d to sum many parallel ones.")
    ] = "2d",
    figure: Annotated[
        str | None, typer.Option(metavar="FILE.png", help="Draw the response.")
    ] = None,
    config: Config = None,
    overrides: Overrides = None,
    backend: BackendOption = BackendName.auto,
    workers: Workers = None,
    scheduler: Scheduler = None,
    overwrite: Overwrite = False,
) -> None:
    """Deconvolve the sea away, into a reflection response."""
    settings = _settings(config, overrides, workers, scheduler)
    png = claimed_file(figure, overwrite)
    tree = gpucsem.mdd(
        results, out, settings, mode=mode, backend=backend.value, overwrite=overwrite
    )
    if png:
        from gpucsem.report.interferometry import reflection_figure

        png.write(reflection_figure(tree))


@app.command()
def plan_lines(
    out: Annotated[str | None, typer.Argument(help="A CSV file for the line positions.")] = None,
    figure: Annotated[str | None, typer.Option(metavar="FILE.png", help="Draw the plans.")] = None,
    config: Config = None,
    overrides: Overrides = None,
    overwrite: Overwrite = False,
) -> None:
    """Plan source lines for 2-D MDD. Keys: height, frequency, reach, lines, aperture, earth.*."""
    from gpucsem.config import load
    from gpucsem.pipeline.claims import PLAN_HEADER
    from gpucsem.pipeline.plan_lines import LinePlan

    table = claimed_file(out, overwrite)
    png = claimed_file(figure, overwrite)
    plan = load(LinePlan, config, overrides or ())
    lines = gpucsem.plan_lines(plan)
    for rule, positions in lines.items():
        errors = (
            f"{positions.synthesis_error:.2%} in the fields, {positions.mdd_error:.2%} after MDD"
        )
        print(f"{rule}: {positions.size} lines; predicted error {errors}")
        print("  crossline, m:", cell(positions.values.tolist()))
    if table:
        rows = [f"{rule},{y}\n" for rule, positions in lines.items() for y in positions.values]
        table.write("".join([PLAN_HEADER, *rows]).encode())
    if png:
        from gpucsem.report.interferometry import plan_figure

        png.write(plan_figure(plan, lines))


@app.command()
def example(
    name: Annotated[
        str, typer.Argument(help="tutorial, contractor, configs, or one config's name.")
    ],
    folder: Annotated[str, typer.Argument(help="Where to write.")],
    overwrite: Overwrite = False,
) -> None:
    """Write the files that a page of the manual begins with."""
    files = gpucsem.example(name, folder, overwrite=overwrite)
    print(textwrap.fill(f"Wrote {', '.join(files)} into {folder}.", WIDTH))


app.command()(export.export)
app.command()(serve.serve)


@app.command()
def report(
    results: Annotated[
        str, typer.Argument(metavar="STORE", help="Results, or a survey for its recordings.")
    ],
    out: Annotated[str, typer.Argument(metavar="OUT.html", help="The page to write.")],
    reference: Annotated[
        str | None,
        typer.Option(help="What data are first divided by: a receiver, median or model."),
    ] = None,
    model: Annotated[
        str | None,
        typer.Option(metavar="FILE.toml", help="Layers to compare with, in place of fitted ones."),
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Write a quality report, as one page that works offline."""
    gpucsem.write_report(results, out, reference=reference, model=model, overwrite=overwrite)


@app.command()
def selftest() -> None:
    """Check every kernel and stage on the GPU against the CPU."""
    found = gpucsem.selftest()
    for key, value in found.attrs.items():
        print(f"{key.replace('_', ' ')}: {value if isinstance(value, str) else f'{value:.3g}'}")
    rows = {
        str(case["case"].item()): {key: f"{float(case[key]):.1e}" for key in ("error", "tolerance")}
        | {"result": "passed" if case["passed"] else "FAILED"}
        for case in (found.isel(case=n) for n in range(found.sizes["case"]))
    }
    print_table("case", rows)
    if not found["passed"].all():
        raise BackendError("The GPU path is wrong on this machine. Use --backend numpy.")


@app.command()
def info(
    path: Annotated[str, typer.Argument(help="A store or a raw file.")],
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
) -> None:
    """Describe a store or a raw file."""
    summary = gpucsem.info(path)
    if as_json:
        print(json.dumps(summary, indent=2))
    else:
        for key, value in summary.items():
            if key in ("receivers", "tows") and isinstance(value, dict):
                print_table(key.removesuffix("s"), value)
            elif isinstance(value, float):
                print(f"{key}: {value:.6g}")
            elif key != "unreadable":
                print(f"{key}: {cell(value)}")
    unreadable = summary.get("unreadable")
    if unreadable:
        raise IncompleteError("\n".join(unreadable.values()), unreadable)
