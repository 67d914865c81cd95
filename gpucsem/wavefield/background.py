"""A layered earth that resembles a survey's, from a sample of its data.

It serves twice. Its half-space is the reference whose sharp near field is taken out of the data
before they are summed or differenced. The whole of it is passed through the same steps, on the
survey's own geometry, and what comes out wrong in that dry run is the method's error.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import least_squares

from gpucsem.conventions import skin_depth
from gpucsem.data.water import Water
from gpucsem.earth import wire
from gpucsem.earth.fields import Earth, layered_fields
from gpucsem.earth.layered import HORIZONTAL, Seabed, SeabedModel, antenna_geometry

# In skin depths: the offsets that the stages of the fit reach, and the layers that it starts from.
_HALF_SPACE_REACH, _LAYERED_REACHES = 2.0, (3.5, 6.0, 12.0)
_THICKNESSES = np.array([0.4, 0.4, 0.6, 0.07, 1.5])
_THIN_LAYER, _THIN_CONTRAST = 3, 4.0  # which starts as a weak resistor
FARTHEST = _LAYERED_REACHES[-1]

_ERROR_FLOOR, _OFFSET_ERROR = 0.005, 5.0  # a share of the field, and m
# Standard deviations of logarithms. They steer a resistor into the thin layer, which is free to
# move, and keep the top layers where they are. The second is tied to the first.
_CONDUCTIVITY_PRIORS = [1.0, 0.3, 0.4, 3.0, 0.5, 1.0]
_THICKNESS_PRIORS = [0.02, 0.1, 1.0, 0.1, 0.3]
_ANISOTROPY_PRIOR, _WATER_PRIOR = 0.3, 0.03
_FEWEST_ROWS = 12
_UNEXPLAINED = 0.25  # the mismatch beyond which a half-space is no use as a reference
_USUAL_GAIN_SCATTER = 0.02
_TARGET_DEPTH, _TARGET_THICKNESS, _TARGET_CONTRAST = 1.4, 0.1, 30.0


@dataclass(frozen=True)
class Sample:
    """Some of a survey's data, for a level seabed.

    Attributes
    ----------
    geometry : (n, 9)
        With the columns of `gpucsem.earth.wire`, in the frame of the data.
    field, sigma : (n, n_frequency, 2, 2)
        Of E and H, along x and y. NaN in `field` is not used.
    receiver : int (n,)
    """

    geometry: np.ndarray
    field: np.ndarray
    sigma: np.ndarray
    receiver: np.ndarray
    frequency: np.ndarray
    water: Water
    water_depth: float

    @property
    def offset(self) -> np.ndarray:
        return np.hypot(self.geometry[:, wire.NORTH], self.geometry[:, wire.EAST])

    def within(self, reach: float) -> "Sample":
        """Keep the rows out to an offset in m, or the nearest ones if those are too few."""
        kept = self.offset <= max(reach, np.sort(self.offset)[: 2 * _FEWEST_ROWS][-1])
        rows = {key: getattr(self, key)[kept] for key in ("geometry", "field", "sigma", "receiver")}
        return replace(self, **rows)


@dataclass(frozen=True)
class Background:
    """What a sample says of the earth and of the data.

    Attributes
    ----------
    half_space : Earth
        The one that best explains the near offsets.
    layered : Earth
        The one that explains all. Its top layer has the seabed's own conductivity.
    conductivity_error, anisotropy_error : float
        Of the logarithms of that top layer's values.
    mismatch : float
        The median difference between the nearest data and `layered`, over their size.
    gain_scatter : float
        Of single channels, from how the ratio of E to H differs between receivers.
    is_fitted : bool
        False if no layered earth explains the data. The earths are then mere examples.
    """

    half_space: Earth
    layered: Earth
    conductivity_error: float = np.nan
    anisotropy_error: float = np.nan
    mismatch: float = np.nan
    gain_scatter: float = _USUAL_GAIN_SCATTER
    is_fitted: bool = False

    def with_target(self, frequency: float) -> Earth:
        """Return `layered`, or an example with a resistor if it hardly differs from `half_space`.

        A dry run shows a method's error only in what the reference does not hold.
        """
        start_seabed = self.half_space.seabed
        depth = skin_depth(frequency, start_seabed.conductivities[0])
        probe = antenna_geometry(np.array([[6 * depth, 0, self.layered.water_depth / 10]]), 0.0)
        water = self.layered.water_conductivity
        fields = layered_fields([self.half_space, self.layered], probe, frequency, water)
        uniform, layered = np.abs(fields[0, :, 1, 0])
        if layered > 2 * uniform:
            return self.layered
        host = start_seabed.conductivities[0]
        conductivities = (host, host / _TARGET_CONTRAST, host)
        thicknesses = (_TARGET_DEPTH * depth, _TARGET_THICKNESS * depth)
        return replace(
            self.half_space, seabed=Seabed(conductivities, thicknesses, start_seabed.anisotropy)
        )


def fit_background(sample: Sample, start: float) -> Background:
    """Fit a half-space to the near offsets, and then six layers to ever farther ones.

    `start` is a guess at the seabed's conductivity in S/m.
    """
    guess = Earth(Seabed((start,)), sample.water, sample.water_depth)
    if len(sample.geometry) < _FEWEST_ROWS:
        return Background(guess, guess)
    lowest = float(sample.frequency.min())
    near = sample.within(_HALF_SPACE_REACH * skin_depth(lowest, start))
    half_space = _Fit(near, guess).solve()
    if not _mismatch(near, half_space)[0] < _UNEXPLAINED:
        return Background(guess, guess)

    conductivity = half_space.seabed.conductivities[0]
    anisotropy = half_space.seabed.anisotropy
    depth = skin_depth(lowest, conductivity)
    n_layer = len(_THICKNESSES) + 1
    conductivities = [conductivity] * n_layer
    conductivities[_THIN_LAYER] /= _THIN_CONTRAST
    first = Seabed(tuple(conductivities), tuple(depth * _THICKNESSES), anisotropy)
    layered = prior = replace(half_space, seabed=first)
    tops = []
    for reach in _LAYERED_REACHES:
        fit = _Fit(sample.within(reach * depth), prior)
        layered = fit.solve(layered)
        tops.append(np.log([layered.seabed.conductivities[0], layered.seabed.anisotropy]))
    # Six layers are not the earth. What that does to the top one shows as the reach grows.
    errors = np.hypot(fit.errors(layered)[[0, n_layer]], np.ptp(tops, axis=0)).tolist()
    mismatch, scatter = _mismatch(sample.within(depth), layered)
    return Background(half_space, layered, errors[0], errors[1], mismatch, scatter, True)


class _Fit:
    """The unknowns are ln of the conductivities, the anisotropy, the thicknesses and the water."""

    def __init__(self, sample: Sample, prior: Earth) -> None:
        self.sample = sample
        self.prior = prior
        self.n_layer = len(prior.seabed.conductivities)
        self.model = SeabedModel(
            sample.geometry, sample.frequency, (sample.water, sample.water_depth)
        )
        size_squared = np.nansum(np.abs(sample.field) ** 2, axis=-1, keepdims=True)
        relative = _ERROR_FLOOR**2 + (_OFFSET_ERROR / sample.offset[:, None, None, None]) ** 2
        error = np.sqrt(np.nan_to_num(sample.sigma) ** 2 + relative * size_squared)
        self.used = np.isfinite(sample.field) & (error > 0)
        self.field, self.error = sample.field[self.used], error[self.used]

        self.centre = self._unknowns(replace(prior, water=sample.water))
        spreads = [*_CONDUCTIVITY_PRIORS[: self.n_layer], _ANISOTROPY_PRIOR]
        spreads += [*_THICKNESS_PRIORS[: self.n_layer - 1], _WATER_PRIOR]
        self.spreads = np.array(spreads)
        self.penalty = np.diag(1 / self.spreads)
        if self.n_layer > 1:
            self.penalty[1, :2] = np.array([-1, 1]) / spreads[1]

    def solve(self, start: Earth | None = None) -> Earth:
        reach = np.append(np.full(len(self.centre) - 1, 7.0), 0.5)
        reach[self.n_layer] = 1.5  # of the anisotropy
        reach[self.n_layer + 1 : -1] = 3 * self.spreads[self.n_layer + 1 : -1]
        found = least_squares(
            self._residuals,
            self._unknowns(start or self.prior),
            self._jacobian,
            bounds=(self.centre - reach, self.centre + reach),
            x_scale=self.spreads,
            loss="soft_l1",
            f_scale=3.0,
            ftol=1e-3,
            max_nfev=25,
        )
        return self._earth(found.x)

    def errors(self, earth: Earth) -> np.ndarray:
        """Return the unknowns' errors, from how differently each receiver pulls at them.

        So they are near zero for faultless data, and grow with gain errors and lateral changes.
        """
        unknowns = self._unknowns(earth)
        n_value = 2 * len(self.field)
        jacobian = self._jacobian(unknowns)
        residuals = self._residuals(unknowns)
        weights = (1 + (residuals / 3.0) ** 2) ** -0.5
        owner = np.tile(self.sample.receiver[np.nonzero(self.used)[0]], 2)
        pulls = np.zeros((owner.max() + 1, len(unknowns)))
        np.add.at(pulls, owner, (jacobian * (weights * residuals)[:, None])[:n_value])
        moves = np.linalg.solve(jacobian.T * weights @ jacobian, pulls.T)
        return np.sqrt((moves**2).sum(axis=1))

    @staticmethod
    def _unknowns(earth: Earth) -> np.ndarray:
        start_seabed = earth.seabed
        values = [
            *start_seabed.conductivities,
            start_seabed.anisotropy,
            *start_seabed.thicknesses,
            earth.water_conductivity,
        ]
        return np.log(values)

    def _earth(self, unknowns: np.ndarray) -> Earth:
        values, n = np.exp(unknowns).tolist(), self.n_layer
        seabed = Seabed(tuple(values[:n]), tuple(values[n + 1 : -1]), values[n])
        depth = self.sample.water_depth
        return Earth(seabed, self.sample.water.with_bottom(values[-1], depth), depth)

    def _weighted(self, fields: np.ndarray) -> np.ndarray:
        """Turn fields (n, n_frequency, 6) into the used values over their errors."""
        return fields[..., HORIZONTAL].reshape(self.used.shape)[self.used] / self.error

    def _residuals(self, unknowns: np.ndarray) -> np.ndarray:
        earth = self._earth(unknowns)
        fields = self.model.under(Water.of(earth.water)).fields(earth.seabed)
        residual = self._weighted(fields) - self.field / self.error
        return np.concatenate(
            [residual.real, residual.imag, self.penalty @ (unknowns - self.centre)]
        )

    def _jacobian(self, unknowns: np.ndarray) -> np.ndarray:
        earth, step = self._earth(unknowns), 1e-4
        water = Water.of(earth.water)
        model, saltier = self.model.under(water), self.model.under(water.times(1 + step))
        by_water = (saltier.fields(earth.seabed) - model.fields(earth.seabed)) / step
        changes = [*model.derivatives(earth.seabed).swapaxes(0, 1), by_water]
        columns = np.stack([self._weighted(change) for change in changes], axis=1)
        return np.concatenate([columns.real, columns.imag, self.penalty])


def _mismatch(sample: Sample, earth: Earth) -> tuple[float, float]:
    """Return `Background.mismatch` and `gain_scatter`, at the lowest frequency."""
    lowest = int(sample.frequency.argmin())
    fields = layered_fields([earth], sample.geometry, sample.frequency[lowest])
    observed = sample.field[:, lowest]
    model = np.where(np.isfinite(observed), fields[:, 0, 0, HORIZONTAL].reshape(-1, 2, 2), 0)
    observed = np.nan_to_num(observed)
    power = (np.abs(model) ** 2).sum(axis=-1)
    heard = power > 0
    if not heard.any():
        return np.nan, _USUAL_GAIN_SCATTER
    mismatch = np.median(np.linalg.norm(observed - model, axis=-1)[heard] / np.sqrt(power[heard]))

    both = heard.all(axis=1)
    gain = (observed * model.conj()).sum(axis=-1)[both] / power[both]
    imbalance = gain[:, 0] - gain[:, 1]
    owner = sample.receiver[both]
    # What all receivers share at one offset and azimuth is the model's fault, and not theirs.
    north, east = sample.geometry[both][:, [wire.NORTH, wire.EAST]].T
    radius = np.hypot(north, east) / 1e3
    cos2 = np.cos(2 * np.arctan2(east, north))
    trends = np.column_stack(
        [radius**n * wave for n in range(3) for wave in (np.ones_like(cos2), cos2)]
    )
    if len(np.unique(owner)) > trends.shape[1]:
        imbalance = imbalance - trends @ np.linalg.lstsq(trends, imbalance)[0]
    by_receiver = [np.abs(imbalance[owner == number].mean()) for number in np.unique(owner)]
    # The median of |x| is 0.67 of a normal scatter, which is that of two channels together. Along
    # any one direction, a pair of sensors at a random heading shows 0.87 of its own.
    scatter = np.median(by_receiver) / (0.67 * 2**0.5 * 0.87) if by_receiver else np.nan
    return float(mismatch), float(scatter if len(by_receiver) > 2 else _USUAL_GAIN_SCATTER)
