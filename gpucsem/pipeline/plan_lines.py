"""`plan-lines`: source lines for 2-D MDD, by both rules, with their predicted errors."""

import numpy as np
import xarray as xr
from pydantic import Field

from gpucsem.config import Count, Number, Positive, Section
from gpucsem.earth.layered import Seabed
from gpucsem.errors import SettingsError
from gpucsem.simulate.scenario import EarthModel
from gpucsem.wavefield.planning import DipoleMap, adaptive_lines, sinh_lines


class LinePlan(Section):
    """The schema of the config file of `plan-lines`."""

    earth: EarthModel = Field(default_factory=EarthModel)
    height: Number = Field(default=50.0, ge=1)
    frequency: Positive = Field(default=0.5, le=100)
    reach: Number = Field(default=20000.0, ge=1000, le=1e5)
    lines: Count = Field(default=35, ge=3, le=1001)
    aperture: Number = Field(default=1000.0, ge=50, le=5000)

    def dipole_map(self) -> DipoleMap:
        earth = self.earth
        if self.height >= earth.water_depth:
            raise SettingsError("height must be below earth.water_depth.")
        seabed = Seabed(tuple(earth.conductivities), tuple(earth.thicknesses))
        reach = self.reach + 10000 + 27 * self.aperture
        return DipoleMap(
            (earth.water, earth.water_depth),
            seabed,
            self.height,
            self.frequency,
            reach,
        )


def plan_lines(plan: LinePlan) -> xr.Dataset:
    """Do the work of `gpucsem.plan_lines`."""
    field = plan.dipole_map()
    rules = {
        "sinh": sinh_lines(plan.height, plan.reach, plan.lines),
        "adaptive": adaptive_lines(field, plan.reach, plan.aperture),
    }
    plans = xr.Dataset()
    for rule, y in rules.items():
        errors = field.errors(y, plan.aperture, plan.earth.conductivities[0])
        plans[rule] = (f"{rule}_line", np.round(y, 2) + 0.0, errors)
    return plans
