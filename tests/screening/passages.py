"""One passage of an antenna over a half-space, by empymod, in the receiver's own frame."""

from functools import cache

import empymod
import numpy as np

from tests.data import gathers

ALONG = np.arange(-5010.0, 5011.0, 60.0)
FREQUENCY = (0.25, 0.75, 1.75)
HORIZONTAL = ["Ex", "Ey", "Hx", "Hy"]
NOISE = np.array([1e-16, 1e-16, 1e-13, 1e-13])


@cache
def inline_fields():
    """Return E along the tow and H across it, over (source, frequency)."""
    return [
        empymod.bipole(
            [-125, 125, 0, 0, 960, 960], [-ALONG, 0 * ALONG + 5, 1000, azimuth, 0],
            [0, 1000], [2e14, 1 / 3.3, 1], FREQUENCY, mrec=azimuth == 90, srcpts=11, verb=0,
            htarg={"pts_per_dec": -1},
        ).T.conj()
        for azimuth in (0, 90)
    ]  # fmt: skip


def passage(turn=30.0, gain=1.0, seed=0):
    """`turn` (degrees clockwise from the tow) and `gain` are broadcast over sources."""
    e, h = inline_fields()
    angle = np.radians(np.reshape(turn, (-1, 1)))
    cos, sin = np.cos(angle), np.sin(angle)
    field = gain * np.stack([e * cos, -e * sin, h * sin, h * cos], axis=-1)
    real, imaginary = NOISE * np.random.default_rng(seed).standard_normal((2, *field.shape))
    noisy = field + real + 1j * imaginary
    gather = gathers.gather(noisy, gathers.track(ALONG), HORIZONTAL, FREQUENCY)
    gather.sigma[:] = NOISE
    return gather


def passages_to_one_side(aside):
    """Yield a sound passage that misses the receiver by `aside` m, for each of its headings."""
    x, y = (
        np.stack([
            empymod.bipole(
                [-125, 125, 0, 0, 960, 960], [-ALONG, 0 * ALONG - aside, 1000, azimuth, 0],
                [0, 1000], [2e14, 1 / 3.3, 1], FREQUENCY, mrec=is_h, srcpts=5, verb=0,
                htarg={"pts_per_dec": -1},
            ).T.conj()
            for is_h in (False, True)
        ], axis=-1)
        for azimuth in (0, 90)
    )  # fmt: skip
    for angle in np.radians(np.arange(0, 90, 1.5)):
        cos, sin = np.cos(angle), np.sin(angle)
        field = np.stack([x * cos + y * sin, y * cos - x * sin], axis=-1).reshape(*x.shape[:2], 4)
        gather = gathers.gather(field, gathers.track(ALONG, northing=-aside), HORIZONTAL, FREQUENCY)
        gather.sigma[:] = NOISE
        yield gather


def time_at(along):
    return gathers.START + 3000 + along
