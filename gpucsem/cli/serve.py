"""`gpucsem serve`."""

from typing import Annotated

import typer

import gpucsem
from gpucsem.cli.options import Scheduler, Workers


def serve(
    roots: Annotated[
        list[str] | None,
        typer.Option("--root", help="A folder or URL prefix that jobs may use. Repeatable."),
    ] = None,
    state: Annotated[str, typer.Option(help="The folder for the queue and logs.")] = "gpucsem-jobs",
    host: Annotated[str, typer.Option(help="Any but a loopback one needs a token.")] = "127.0.0.1",
    port: Annotated[int, typer.Option(help="0 takes a free one.")] = 8000,
    token: Annotated[
        str | None,
        typer.Option(envvar="GPUCSEM_TOKEN", help="For clients. Better set GPUCSEM_TOKEN."),
    ] = None,
    max_queue: Annotated[int, typer.Option(help="Most jobs waiting or running.")] = 100,
    concurrent_jobs: Annotated[int, typer.Option(help="Most jobs running.")] = 1,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Run ingest, process, separate, mdd and export as jobs, over HTTP."""
    gpucsem.serve(
        roots or [],
        state=state,
        host=host,
        port=port,
        token=token,
        max_queue=max_queue,
        concurrent_jobs=concurrent_jobs,
        workers=workers,
        scheduler=scheduler,
    )
