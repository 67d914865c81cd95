"""The process of one job. Its stderr is the job's log."""

import json
import logging
import sys
import time
import traceback
from pathlib import Path
from typing import Any

import gpucsem
from gpucsem.config import load_settings
from gpucsem.errors import GpucsemError, IncompleteError
from gpucsem.location import Location, is_litter, redact
from gpucsem.pipeline.ingest import Inputs, write_survey
from gpucsem.service.jobs import Jobs
from gpucsem.service.requests import Request
from gpucsem.service.roots import Roots

log = logging.getLogger("gpucsem")


class _ProgressRecorder(logging.Handler):
    def __init__(self, jobs: Jobs, job: str) -> None:
        super().__init__()
        self.jobs, self.job = jobs, job
        self.stage, self.began, self.first, self.recorded = "", 0.0, 0, 0.0
        self.record = Location(jobs.files(job)) / "reached.json"
        self.reached: dict[str, int] = json.loads(self.record.read() or b"{}")

    def emit(self, record: logging.LogRecord) -> None:
        progress = getattr(record, "progress", None)
        if not progress:
            return
        now = time.monotonic()
        if progress.stage != self.stage:
            self.stage = progress.stage
            self.began = now
            self.first = progress.done
        elif now - self.recorded < 0.2 and progress.done < progress.total:
            return
        self.recorded, count = now, progress.done - self.first
        left = (now - self.began) / count * (progress.total - progress.done) if count else None
        self.jobs.update(self.job, "running", **vars(progress), seconds_left=left)
        if count and progress.done > self.reached.get(progress.stage, 0):
            # A job that gets further than ever before is not given up.
            self.reached[progress.stage] = progress.done
            self.record.write(json.dumps(self.reached).encode())
            self.jobs.update(self.job, crashes=0)


def _run(jobs: Jobs, job: str, context: dict[str, Any]) -> None:
    found, roots = jobs.get(job), Roots(context["roots"])
    assert found
    request = found.request
    folder = Location(jobs.files(job))
    source, output = roots.admit(request.input), roots.admit(request.output)
    if request.command == "export":
        options: dict[str, Any] = {"crs": request.crs, "overwrite": request.overwrite}
        counts = gpucsem.export(str(request.format), source, output, request.settings, **options)
        (folder / "summary.json").write(counts["count"].to_series().to_json().encode())
        return
    incomplete = None
    try:
        if request.command == "ingest":
            _ingest(request, source, output, roots)
        else:
            given = load_settings(request.settings).model_dump(exclude_unset=True)
            settings = given | {"run": context["run"]}
            options = request.options | {"backend": request.backend, "overwrite": request.overwrite}
            getattr(gpucsem, request.command)(source, output, settings, **options)
    except IncompleteError as error:
        incomplete = error  # the other receivers are still worth a report
    (folder / "summary.json").write(json.dumps(gpucsem.info(output)).encode())
    gpucsem.write_report(output, folder / "report.html")
    if incomplete:
        raise incomplete


def _ingest(request: Request, source: Location, output: Location, roots: Roots) -> None:
    files = [roots.admit(name) for name in request.files]
    if request.format in ("scripps", "mth5"):
        inputs = Inputs(source, [], request.crs, roots.admit)
        write_survey(inputs, files if request.format == "mth5" else None, output, request.overwrite)
        return
    of_mare2dem, settings = request.import_settings()
    options: dict[str, Any] = {"crs": request.crs, "overwrite": request.overwrite}
    if request.format == "mare2dem":
        gpucsem.ingest_mare2dem(source, output, settings=settings, **options, **dict(of_mare2dem))
        return
    names = [name for name in source.children() if not is_litter(name)]
    inside = [source / name for name in names if name.lower().endswith(".nc")]
    gpucsem.ingest_emgs([*(inside or [source]), *files], output, settings=settings, **options)


def main(folder: str, job: str) -> None:
    jobs = Jobs(Path(folder))
    lines = logging.StreamHandler()
    lines.setLevel(logging.INFO)
    lines.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
    log.setLevel(logging.DEBUG)
    log.handlers += [lines, _ProgressRecorder(jobs, job)]
    context = json.load(sys.stdin)
    try:
        _run(jobs, job, context)
    except Exception as error:
        expected = isinstance(error, GpucsemError)
        log.error("%s", error if expected else redact(traceback.format_exc()))
        message = str(error) if expected else "gpucsem met a fault of its own. See the log."
        jobs.update(job, "running", state="failed", error=message)
    else:
        jobs.update(job, "running", state="succeeded")


if __name__ == "__main__":
    main(*sys.argv[1:])
