import numpy as np
import pytest

import gpucsem
from tests.support import offsets, scenario, true_response


@pytest.mark.parametrize(("period", "bursts"), [(4.0, 0), (5.0, 30)])
def test_bias_near_the_source_is_under_a_thousandth(period, bursts, tmp_path):
    source = {"period": period, "highest_harmonic": 13}
    model = scenario(90, [90], [0], reach=1500, source=source, noise={"bursts_per_hour": bursts})
    gpucsem.simulate_survey(model, tmp_path / "s")
    tree = gpucsem.process(tmp_path / "s", tmp_path / "r", until="stack")
    sources = np.flatnonzero(np.abs(offsets(tree, "L1", "A") - 750) < 250)
    for component in ("Ex", "Hy"):
        found = tree["tows/L1/field"].sel(receiver="A", component=component).values[sources]
        error = np.abs(found / true_response(tree, "L1", "A", sources, component) - 1)
        assert np.median(error, axis=0).max() < 1e-3
