"""Write a 3-D survey quickly: grid_survey.py PATH

It has 4 × 5 receivers, 1.5 km apart, under 9 tows of 5 hours: 0.9e9 samples.
"""

import sys
from collections.abc import Iterator

import numpy as np
from scipy.interpolate import CubicSpline

from gpucsem.conventions import COMPONENTS
from gpucsem.pipeline.simulation import write_simulation
from gpucsem.simulate.scenario import ReceiverModel, Scenario
from gpucsem.simulate.survey import _LEAD_SECONDS, Simulation

ROWS, COLUMNS, SPACING, HALF_TOW = 4, 5, 1500.0, 9000.0
SCALE, NOISE_COUNTS = {"E": 1e-11, "H": 2e-8}, 100


class QuickSimulation(Simulation):
    """Takes amplitudes to be linear within a period, which makes a tow one matrix product."""

    lead = _LEAD_SECONDS

    def _channels(self, receiver: ReceiverModel, number: int) -> dict[str, tuple[Iterator, dict]]:
        source, rate = self.scenario.source, receiver.sample_rate
        n_sample, size = int((self.duration + 2 * _LEAD_SECONDS) * rate), int(source.period * rate)
        noise = np.random.default_rng(number).standard_normal((4, n_sample), np.float32)
        counts = (NOISE_COUNTS * noise).astype(np.int32)
        rise = np.arange(size) / size
        for track in self.tracks:
            first = int(np.ceil((self.lead + track.begin) * rate))
            seconds = (first + np.arange(size)) / rate - self.lead - track.begin
            carrier = np.exp(-2j * np.pi * np.outer(self.frequency, seconds))
            carrier *= self.current[:, None] * source.dipole_length
            basis = np.concatenate([carrier * (1 - rise), carrier * rise])
            knots = np.arange(0, track.duration + 1, 2 * source.period)
            edges = np.arange(0, track.duration + 1, source.period)
            field = CubicSpline(knots, self.response(receiver, track, knots))(edges)
            for row, name in enumerate(receiver.channels):
                own = field[..., COMPONENTS.index(name)] / SCALE[name[0]]
                signal = (np.hstack([own[:-1], own[1:]]) @ basis).real.ravel()
                counts[row, first : first + len(signal)] += np.rint(signal).astype(np.int32)
        return {
            name: (iter([own]), {"scale": SCALE[name[0]]})
            for name, own in zip(receiver.channels, counts, strict=True)
        }


def write_survey(path: str) -> None:
    easts, norths = ([SPACING * (n - (k - 1) / 2) for n in range(k)] for k in (COLUMNS, ROWS))
    places = [[east + 5, north + 5] for north in norths for east in easts]
    lines = [([-HALF_TOW, north], [HALF_TOW, north]) for north in norths]
    lines += [([east, -HALF_TOW], [east, HALF_TOW]) for east in easts]
    scenario = {
        "source": {"highest_harmonic": 13},
        "receivers": [
            {"id": f"R{n:02}", "position": place, "heading": 47 * n % 360}
            for n, place in enumerate(places)
        ],
        "tows": [{"id": f"L{n}", "start": a, "end": b} for n, (a, b) in enumerate(lines)],
    }
    write_simulation(QuickSimulation(Scenario.model_validate(scenario)), path, overwrite=False)


if __name__ == "__main__":
    write_survey(sys.argv[1])
