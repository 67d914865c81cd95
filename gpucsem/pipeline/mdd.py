"""`mdd`: the subsurface's reflection response, and how far to trust it."""

import logging
from typing import Any

import numpy as np

from gpucsem import __version__
from gpucsem.backend import select_backend, to_host
from gpucsem.config import Settings
from gpucsem.conventions import Array
from gpucsem.errors import SettingsError
from gpucsem.location import PathOrUrl
from gpucsem.pipeline.gathers import Gathers, synthesize
from gpucsem.store import results
from gpucsem.store.output import open_output
from gpucsem.store.survey import digest
from gpucsem.wavefield.deconvolution import (
    invert_in_space,
    invert_in_wavenumber,
    split_horizontal_e,
)

log = logging.getLogger(__name__)


def run_mdd(
    source: PathOrUrl, out: PathOrUrl, mode: str, settings: Settings, backend: str, overwrite: bool
) -> None:
    """Do the work of `gpucsem.mdd`."""
    if mode not in ("2d", "3d") or (mode, settings.mdd.domain) == ("3d", "wavenumber"):
        raise SettingsError("The mode is 2d or 3d, and mdd.domain = wavenumber needs 2d.")
    if settings.earth.seabed_conductivity is None:
        raise SettingsError("mdd needs --set earth.seabed_conductivity=VALUE, in S/m.")
    chosen, store = select_backend(backend), results.Results(source)
    used = settings.sections("input", "earth", "mdd") | {"mode": mode}
    job = digest([store.root.files(), used])
    with open_output(out, store.root) as output:
        if output.holds(job) and not overwrite:
            return
        gathers = synthesize(store, mode, settings)
        output.start("results", job, overwrite)
        for warning in gathers.warnings:
            log.warning("%s", warning)
        variables = _reflection(gathers, settings, chosen.xp)
        attributes = {
            "heading": gathers.heading,
            "aperture": gathers.aperture,
            "warnings": gathers.warnings,
        }
        results.write_table(output.build / "reflection", variables, attributes | {"mode": mode})
        table = store.receivers()
        results.write_table(output.build / "receivers", results.small_variables(table), table.attrs)
        kept = store.passed_on(f"gpucsem {__version__} mdd {store.root}")
        output.commit("results", kept | {"mdd": used, "job": job})


def _reflection(gathers: Gathers, settings: Settings, xp: Any) -> results.Variables:
    options, conductivity = settings.mdd, settings.earth.seabed_conductivity
    assert conductivity
    _, n_frequency, nx, ny, n_component, n_source = shape = gathers.fields.shape
    invert = invert_in_space if options.domain == "space" else invert_in_wavenumber
    cell = float(gathers.spacing[:n_component].prod())

    def solve(fields: np.ndarray) -> tuple[Array, Array, Array, Array]:
        parts = split_horizontal_e(
            xp.asarray(fields[0]),
            xp.asarray(fields[1]),
            gathers.frequency,
            gathers.spacing,
            conductivity,
        )
        down, up = (part.reshape(n_frequency, -1, n_source) for part in parts)
        return *invert(down, up, options.damping), down, up

    response, singular, down, up = solve(gathers.fields)
    residual, size = (
        to_host((xp.abs(a) ** 2).sum(axis=(1, 2))) for a in (response @ down - up, up)
    )

    # Errors are the scatter of results from data perturbed by their noise and by gain errors:
    # one for each channel, and one of all E against all H, which does the most harm.
    random, variance = np.random.default_rng(0), 0.0
    for draw in range(options.error_draws):
        gains = 1 + options.gain_uncertainty * random.standard_normal(
            (2, 1, nx, ny, n_component, 1)
        )
        gains[0] += options.gain_uncertainty * (-1) ** draw
        noise = np.sqrt(np.nan_to_num(gathers.variance)) * (
            random.standard_normal((*shape, 2)) @ [1, 1j]
        )
        change = solve(gathers.fields * gains + noise)[0] - response
        variance += xp.abs(change) ** 2 / (2 * options.error_draws)

    def arranged(matrix: Array) -> np.ndarray:
        values = (
            to_host(matrix).reshape(n_frequency, nx * ny, n_component, nx * ny, n_component) / cell
        )
        return values.swapaxes(2, 3) if n_component == 2 else values[:, :, 0, :, 0]

    value, sigma = arranged(response), arranged(xp.sqrt(variance))
    centre = nx // 2 * ny + ny // 2
    norms = [
        np.linalg.norm(a[:, :, centre].reshape(n_frequency, -1), axis=1) for a in (sigma, value)
    ]
    relative, misfit = np.sqrt(2) * norms[0] / norms[1], np.sqrt(residual / size)
    for frequency, error, unexplained in zip(gathers.frequency, relative, misfit, strict=True):
        log.log(
            logging.WARNING if error > 0.2 else logging.INFO,
            "%g Hz: misfit %.2g %%. Noise, and gains uncertain by %g %%, give the central source "
            "an error of %.0f %%.",
            frequency, 100 * unexplained, 100 * options.gain_uncertainty, 100 * error,
        )  # fmt: skip

    axes = {"frequency": gathers.frequency, "receiver": gathers.ids, "virtual_source": gathers.ids}
    if n_component == 2:
        axes |= {"component": ["Ex", "Ey"], "source_component": ["Ex", "Ey"]}
    return {key: ([key], labels) for key, labels in axes.items()} | {
        "response": (list(axes), value),
        "response_sigma": (list(axes), sigma),
        "relative_error": (["frequency"], relative),
        "misfit": (["frequency"], misfit),
        "singular_values": (["frequency", "rank"], to_host(singular)),
    }
