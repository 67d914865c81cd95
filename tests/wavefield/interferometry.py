"""Surveys for MDD and their true responses, sharing no code with gpucsem."""

import numpy as np
import xarray as xr
from scipy.interpolate import CubicSpline

from tests.wavefield.truth import HUNZIKER, layered, spectra


def write_tows(url, x, y, tows, water=3.0, noise=0.0):
    """Receivers lie at x east and y south. Each tow is (course, shot x, shot y, {name: field})."""
    ids = np.array([f"R{n:04}" for n in range(len(x))], object)
    root = {"gpucsem_format": "results", "format_version": 1, "water_conductivity": water}
    xr.Dataset(attrs=root).to_zarr(url, mode="w", consolidated=False)
    table = {"easting": x, "northing": -y, "depth": 200 + 0 * x, "heading": 0 * x}
    groups = xr.Dataset({k: ("receiver", v) for k, v in table.items()}, {"receiver": ids})
    groups.to_zarr(url, group="receivers", mode="a", consolidated=False)
    axes = ("receiver", "source", "frequency", "component")
    for n, (course, sx, sy, fields) in enumerate(tows):
        field = np.stack(list(fields.values()), axis=-1)[:, :, None]
        place = {"easting": sx, "northing": -sy, "depth": 150, "heading": course}
        labels = {f"source_{k}": ("source", v + 0 * sx) for k, v in place.items()}
        labels |= {"time": ("source", np.arange(len(sx)).astype("datetime64[s]")), "receiver": ids}
        labels |= {"frequency": [0.5], "component": np.array(list(fields), object)}
        attributes = {"heading": course, "dipole_length": 1.0, "frame": "tow"}
        tow = xr.Dataset(
            {"field": (axes, field), "sigma": (axes, noise * abs(field))}, labels, attributes
        )
        plain = {name: {"compressors": None, "chunks": field.shape} for name in ("field", "sigma")}
        tow.to_zarr(url, group=f"tows/T{n:02}", mode="a", consolidated=False, encoding=plain)
    return url


def line_survey(url, lines, model=HUNZIKER, count=65, step=20, tail=6000, noise=0.0):
    """Point shots on parallel lines, every other one towed backward."""
    x = 640.0 * (np.arange(count) - count // 2)
    shots = np.arange(x[0] - tail, x[-1] + tail + 1, step)
    u = np.linspace(0, np.arcsinh(6e4 / 50), 900)
    r = 50 * np.sinh(u)
    inline, broadside = (
        CubicSpline(u, layered(*at, model=model)[:, [0, 4]])
        for at in ((r + 1e-9, 0 * r), (0 * r, r + 1e-9))
    )
    offsets, index = np.unique(np.abs(x[:, None] - shots), return_inverse=True)

    def tows():
        for n, y in enumerate(lines):
            at, share = (
                np.arcsinh(np.hypot(offsets, y) / 50),
                np.cos(np.arctan2(y, offsets))[:, None] ** 2,
            )
            field = (inline(at) * share + broadside(at) * (1 - share))[index]
            order = slice(None, None, (-1) ** n)
            yield (
                90.0 + 180 * (n % 2),
                shots[order],
                y,
                {"Ex": field[:, order, 0], "Hy": field[:, order, 1]},
            )

    return write_tows(url, x, 0 * x, tows(), model[0][0], noise)


def sinh(count=35):
    return 50 * np.sinh(np.linspace(-1, 1, count) * np.arcsinh(400))


def response_2d(x, model=HUNZIKER):
    k = np.linspace(1e-9, 0.02, 8001)
    return np.trapezoid(spectra(k, 0.5, model, "total")[3][0] * np.cos(np.outer(x, k)), k) / np.pi


def grid_survey(url, count, model=HUNZIKER):
    """Gaussian sources of both directions at every receiver. Also returns the central true R."""
    size, centre = 512, count // 2
    kx, ky = np.meshgrid(*[2 * np.pi * np.fft.fftfreq(size, 640)] * 2, indexing="ij")
    kappa = np.maximum(np.hypot(kx, ky), 1e-9)
    a, b, _, response = spectra(kappa, 0.5, model, "total")
    unit = np.stack([kx, ky]) / kappa
    along = unit[:, None] * unit
    across = np.eye(2)[..., None, None] - along
    i, j = np.indices((count, count)).reshape(2, -1)

    def tensor(modes, blur):
        return np.fft.ifft2((modes[0] * along + modes[1] * across) * blur) / 640**2

    e, h = (
        tensor(m, np.exp(-((998.4 * kappa) ** 2) / 2))[:, :, i[:, None] - i, j[:, None] - j]
        for m in (a, b)
    )
    x, y = 640.0 * (i - centre), 640.0 * (j - centre)
    east = {"Ex": e[0, 0], "Ey": e[1, 0], "Hx": -h[1, 0], "Hy": h[0, 0]}
    south = {"Ex": e[1, 1], "Ey": -e[0, 1], "Hx": h[0, 1], "Hy": h[1, 1]}
    write_tows(url, x, y, [(90.0, x, y, east), (180.0, x, y, south)], model[0][0])
    return (
        url,
        np.moveaxis(tensor(response, 1)[:, :, i - centre, j - centre], -1, 0),
        np.hypot(x, y),
    )


def l2_error(found, truth):
    return np.linalg.norm(found - truth) / np.linalg.norm(truth)
