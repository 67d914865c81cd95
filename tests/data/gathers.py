"""Small gathers and estimates, made by hand."""

from dataclasses import replace

import numpy as np

from gpucsem.data.estimates import (
    ClockEstimate,
    HeadingEstimate,
    Measure,
    ReceiverCalibration,
    ReceiverEstimate,
    SurveyEstimates,
    TowEstimate,
    WaterEstimate,
)
from gpucsem.data.gather import Gather, imported_arrays
from gpucsem.data.track import Place, Track
from gpucsem.data.water import Water

ALL = ["Ex", "Ey", "Ez", "Hx", "Hy", "Hz"]
START = 1767225600.0  # 2026-01-01T00:00:00Z
PLACE = Place(0.0, 0.0, 1000.0)


def track(along=None, **changes):
    """An antenna that goes east at 1 m/s, 40 m above `PLACE`, and passes it at `START` + 3000 s."""
    along = np.arange(-3000.0, 3001.0, 100.0) if along is None else np.asarray(along, float)
    columns = {"northing": 0, "depth": 960, "heading": 90, "dip": 0, "length": 250, "window": 0}
    columns["altitude"] = np.nan
    columns |= {key: changes.pop(key) for key in list(changes) if key in columns}
    arrays = {key: np.zeros(len(along)) + values for key, values in columns.items()}
    return Track(
        **{"time": START + 3000 + along, "easting": along, "course": 90.0} | arrays | changes
    )


def gather(field=1.0, antenna=None, components=ALL, frequency=(0.25, 1.25), **changes):
    """Receiver A on tow L. `field` is broadcast, and `sigma` is a hundredth of its size."""
    antenna = antenna or track()
    values = np.zeros((len(antenna.time), len(frequency), len(components)), complex) + field
    labels = {"receiver": "A", "tow": "L", "place": PLACE, "heading": 90.0} | changes
    return Gather(
        water=Water((3.3,)),
        track=antenna,
        frequency=np.array(frequency),
        components=components,
        **labels,
        **imported_arrays(values, 0.01 * np.abs(values)),
    )


def calibration(**changes):
    """Of a faultless receiver."""
    nothing, zeros = Measure(0.0, 0.1), np.zeros(6)
    sound = ReceiverCalibration(
        **dict.fromkeys(
            ["easting_shift", "northing_shift", "depth_shift", "pitch", "roll"], nothing
        ),
        gain=Measure(zeros + 1, zeros + 0.01),
        skew=Measure(zeros, zeros + 0.1),
        delay=Measure(zeros, zeros + 1e-4),
        wiring=np.full(6, "", "U8"),
        misfit_before_e=0.02,
        misfit_before_h=0.02,
        chi_square=0.2,
        azimuth=np.array([0.0, 90, 0, 0, 90, 0]),
        droop=zeros,
        applied_gain=zeros + 1,
        applied_skew=zeros,
        applied_delay=zeros,
        doubts=np.zeros(6, np.uint32),
        seabed_conductivity=np.ones(10),
        anisotropy=1.0,
    )
    return replace(sound, **changes)


def receiver(heading=90.0, heading_error=0.2, **changes):
    used = HeadingEstimate(Measure(heading, heading_error))
    sound = ReceiverEstimate(
        PLACE, used, ClockEstimate(Measure(0.0, 1e-4)), calibration=calibration()
    )
    return replace(sound, **changes)


def tow_estimate(**changes):
    kinds = ["layback", "crossline_shift", "depth_shift", "heading_bias", "dip", "lag", "sag"]
    sound = dict.fromkeys(kinds, Measure(0.0, 0.1)) | {"source_gain": Measure(1.0, 0.01)}
    return TowEstimate(**sound | changes)


def estimates(of_a=None, of_l=None, **changes):
    """Of receiver A and tow L."""
    water = WaterEstimate(Measure(3.3, 0.02))
    sound = SurveyEstimates({"A": of_a or receiver()}, {"L": of_l or tow_estimate()}, water, ALL)
    return replace(sound, thicknesses=(100.0,) * 9, **changes)
