"""Finished fits of one receiver, made by hand."""

import numpy as np

from gpucsem.data.estimates import Stated
from gpucsem.data.water import Water
from gpucsem.earth.plane import LEVEL
from gpucsem.self_calibration.evidence import error_factors
from gpucsem.self_calibration.judgement import judge
from gpucsem.self_calibration.misfit import Misfits
from gpucsem.self_calibration.passages import Passages, choose_stacks
from gpucsem.self_calibration.posterior import Posterior
from gpucsem.self_calibration.scene import Scene
from gpucsem.self_calibration.start import blank_fit
from gpucsem.self_calibration.together import Eliminated, Solution
from gpucsem.self_calibration.unknowns import DEGREE, Own
from tests.data.gathers import PLACE, gather, track

SCENE = Scene.of(Water((3.3,)), np.array([PLACE.depth]), [track()], [0.25])


def finished_fit(n_passage=1):
    """A faultless receiver that heads east, with E and H in one frame."""
    passages = [choose_stacks(n, gather(), LEVEL, 1.0, (0, 1500), n) for n in range(n_passage)]
    fit = blank_fit(SCENE, Passages.joined(passages), LEVEL, PLACE.depth, Stated())
    fit.used[:] = True
    fit.own[Own.HEADING], fit.turned = 90 * DEGREE, False
    return fit


def judgement_of(fit, chi_square=0.2, misfit=0.01, by_passage=0.01, error=1e-3, promise=0.0):
    """Every own unknown has this `error`, before the misfit is allowed for."""
    n_own, n_shared, pair = len(fit.own), len(fit.shared), np.ones(2)
    coupling, covariance = np.zeros((n_own, n_shared)), np.diag(np.ones(n_own) * error**2)
    eliminated = Eliminated(None, None, None, coupling, covariance, chi_square * pair, promise)
    solution = Solution(fit.shared, 1e-12 * np.eye(n_shared), np.ones(n_shared), chi_square)
    factors = error_factors(np.zeros((1, n_own)), chi_square)
    by_passage = np.zeros((len(fit.passages.tow), 2)) + by_passage
    misfits = Misfits(misfit * pair, 0.1 * pair, 0.5 * pair, by_passage)
    return judge(fit, Posterior(fit, eliminated, solution, factors), misfits)
