"""`mdd`: the subsurface's reflection response, and how far to trust it."""

import logging
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpucsem import __version__
from gpucsem.backend import Backend, to_host
from gpucsem.config import Settings
from gpucsem.errors import SettingsError
from gpucsem.execution.runner import Runner, Work
from gpucsem.location import Location, PathOrUrl
from gpucsem.pipeline.findings import SurveyFindings, warn_of_unapplied
from gpucsem.pipeline.mdd.gathers import Gathers, synthesize
from gpucsem.store import nodes, results
from gpucsem.store.journal import Journal, Outcome
from gpucsem.store.output import open_output
from gpucsem.store.survey import digest
from gpucsem.wavefield.deconvolution import (
    invert_in_space,
    invert_in_wavenumber,
    split_horizontal_e,
)

log = logging.getLogger(__name__)

_SECONDS_A_CUBE = 2e-9  # of one core, for the cube of an inverse's size


def run_mdd(
    source: PathOrUrl, out: PathOrUrl, mode: str, settings: Settings, backend: str, overwrite: bool
) -> None:
    """Do the work of `gpucsem.mdd`."""
    if mode not in ("2d", "3d") or (mode, settings.mdd.domain) == ("3d", "wavenumber"):
        raise SettingsError("The mode is 2d or 3d, and mdd.domain = wavenumber needs 2d.")
    if settings.earth.seabed_conductivity is None:
        raise SettingsError("mdd needs --set earth.seabed_conductivity=VALUE, in S/m.")
    runner, store = Runner(settings, backend), results.Results(source)
    used = settings.sections("input", "earth", "mdd") | {"mode": mode}
    job = digest([nodes.stamps(store.root), used])
    with open_output(out, store.root) as output:
        if output.holds(job, overwrite):
            return
        output.start("results", job, overwrite, __version__)
        with runner.started(output.journal, store.root):
            gathers = synthesize(store, mode, settings, runner)
            for warning in gathers.warnings:
                log.warning("%s", warning)
            _deconvolve(gathers, output.build / "reflection", mode, settings, runner)
        store.copy_tables(output.build)
        unapplied = SurveyFindings.read(store).unapplied(gathers.frequency.max())
        warn_of_unapplied(store, unapplied, "The response carries those errors, unstated.")
        kept = store.passed_on(f"gpucsem {__version__} mdd {store.root}")
        output.commit("results", kept | {"mdd": used, "job": job})


def _deconvolve(
    gathers: Gathers, node: Location, mode: str, settings: Settings, runner: Runner
) -> None:
    journal, options, numbers = runner.journal, settings.mdd, range(len(gathers.frequency))
    axes: dict[str, Any] = {
        "frequency": gathers.frequency,
        "receiver": gathers.ids,
        "virtual_source": gathers.ids,
    }
    if mode == "3d":
        axes |= {"component": ["Ex", "Ey"], "source_component": ["Ex", "Ey"]}
    sizes = {key: len(labels) for key, labels in axes.items()}
    for name, dtype in (("response", complex), ("response_sigma", float)):
        nodes.create_array(node / name, sizes, dtype, (1, *list(sizes.values())[1:]))
    for f in numbers:
        arrays = {"fields": gathers.fields[:, [f]], "variance": gathers.variance[:, [f]]}
        journal.save(journal.entry("Gathered", f), arrays)

    solver = _Solver(node, gathers.frequency, gathers.spacing, settings, journal, runner.backend)
    draws = [(f, draw) for f in numbers for draw in range(1 + options.error_draws)]
    n_unknown = len(gathers.ids) * (2 if mode == "3d" else 1)
    runner.expect(Work(_SECONDS_A_CUBE * n_unknown**3 * len(draws), serial=0.0))
    runner.run("Solved", solver.solve, draws, "frequency {}, draw {}")
    runner.run("Stored", solver.store, [(f,) for f in numbers], "frequency {}")
    rows = [runner.outcome("Stored", f) for f in numbers]
    for frequency, row in zip(gathers.frequency, rows, strict=True):
        log.log(
            logging.WARNING if row["relative_error"] > 0.2 else logging.INFO,
            "%g Hz: misfit %.2g %%. Noise, and gains uncertain by %g %%, give the central source "
            "an error of %.0f %%.",
            frequency, 100 * row["misfit"], 100 * options.gain_uncertainty,
            100 * row["relative_error"],
        )  # fmt: skip
    variables = {key: ([key], labels) for key, labels in axes.items()} | {
        key: (["frequency", "rank"][: 1 + rows[0][key].ndim], [row[key] for row in rows])
        for key in rows[0]
    }
    attributes = {key: getattr(gathers, key) for key in ("heading", "aperture", "warnings")}
    results.write_table(node, variables, attributes | {"mode": mode})


@dataclass(frozen=True)
class _Solver:
    """Errors are the scatter of results from data perturbed by their noise and by gain errors.

    There is one gain for each channel, and one of all E against all H, which does the most harm.
    """

    node: Location
    frequency: np.ndarray
    spacing: np.ndarray
    settings: Settings
    journal: Journal
    backend: Backend

    def solve(self, f: int, draw: int) -> Outcome:
        """Invert at one frequency: the data as they are for draw 0, and otherwise perturbed."""
        xp, options = self.backend.xp, self.settings.mdd
        gathered = self.journal.load(self.journal.entry("Gathered", f))
        fields = gathered["fields"]
        _, _, nx, ny, n_component, n_source = fields.shape
        if draw:
            random = np.random.default_rng([0, draw])
            spread = random.standard_normal((2, 1, nx, ny, n_component, 1))
            spread[0] += (-1) ** draw
            noise = random.standard_normal((*fields.shape, 2)) @ [1, 1j]
            noise *= np.sqrt(np.nan_to_num(gathered["variance"]))
            fields = fields * (1 + options.gain_uncertainty * spread) + noise
        conductivity = self.settings.earth.seabed_conductivity
        assert conductivity
        e, h = xp.asarray(fields[0]), xp.asarray(fields[1])
        parts = split_horizontal_e(e, h, self.frequency[[f]], self.spacing, conductivity)
        down, up = (part.reshape(1, -1, n_source) for part in parts)
        invert = invert_in_space if options.domain == "space" else invert_in_wavenumber
        response, singular = invert(down, up, options.damping)
        values = to_host(response).reshape(nx * ny, n_component, nx * ny, n_component)
        values = values.swapaxes(1, 2) if n_component == 2 else values[:, 0, :, 0]
        found = {"response": values / self.spacing[:n_component].prod()}
        if not draw:
            residual, size = (to_host((xp.abs(a) ** 2).sum()) for a in (response @ down - up, up))
            found |= {"misfit": np.sqrt(residual / size), "singular_values": to_host(singular)[0]}
            found["centre"] = nx // 2 * ny + ny // 2
        return found

    def store(self, f: int) -> Outcome:
        """Write one frequency's response, and its error."""
        draws, journal = self.settings.mdd.error_draws, self.journal
        found = journal.load(journal.entry("Solved", f, 0))
        response, centre = found.pop("response"), found.pop("centre")
        others = (journal.load(journal.entry("Solved", f, n + 1))["response"] for n in range(draws))
        sigma = np.sqrt(sum(np.abs(other - response) ** 2 for other in others) / (2 * draws))
        journal.check()
        nodes.open_array(self.node / "response")[f] = response
        nodes.open_array(self.node / "response_sigma")[f] = sigma
        ratio = np.linalg.norm(sigma[:, centre]) / np.linalg.norm(response[:, centre])
        return found | {"relative_error": np.sqrt(2) * ratio}
