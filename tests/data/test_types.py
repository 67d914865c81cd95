"""The types that cross packages, and the rules that they share."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal, assert_equal

from gpucsem.data.estimates import (
    EVERYTHING,
    NOTHING,
    AntennaShift,
    ClockEstimate,
    Measure,
    PassageChange,
    Plane,
    ReceiverShift,
    WaterEstimate,
)
from gpucsem.data.findings import Finding, stored_findings, to_attribute
from gpucsem.data.labels import distinct_frequencies, named_frequencies, named_ids
from gpucsem.data.track import DipReference
from gpucsem.data.water import Water
from gpucsem.earth import wire
from gpucsem.earth.geometry import geometry_of, over_flat_seabed, with_windows
from gpucsem.flags import DataFlag, ReceiverFlag
from gpucsem.location import Location
from gpucsem.store import nodes
from gpucsem.store.estimates import as_outcome, read_estimates, write_estimates
from gpucsem.store.results import Results
from tests.data.gathers import (
    PLACE,
    START,
    calibration,
    estimates,
    gather,
    receiver,
    tow_estimate,
    track,
)

pytestmark = pytest.mark.quick


@pytest.mark.parametrize("flag", DataFlag, ids=lambda flag: flag.name)
def test_only_doubtful_and_clipped_data_are_unusable(flag):
    data = gather(components=["Ex", "Hy"])
    data.flags[:, :, 1] = flag
    field, _ = data.usable_fields()
    is_unusable = flag.name.startswith("DOUBTFUL") or flag.name == "CLIPPED"
    assert np.isfinite(field[0, 0]).tolist() == [True, False, False, False, not is_unusable, False]


def test_frequencies_that_are_the_same_and_those_that_are_named():
    stored = np.array([0.25, np.float32(0.1116071), 1 / 8.96, 0.2501])
    assert_allclose(distinct_frequencies(stored), [0.1116071, 0.25, 0.2501], rtol=1e-6)
    known = np.array([0.1116, 0.25, 0.2501, 0.254, 0.75])
    assert known[named_frequencies(known, 0.11)].tolist() == [0.1116]
    assert known[named_frequencies(known, 0.25)].tolist() == [0.25, 0.2501]
    assert not named_frequencies(known, 0.7).any()


def test_an_id_wins_over_a_pattern():
    ids = ["R1", "R2", "R[1]", "r3"]
    assert named_ids(ids, "R?") == ["R1", "R2"]
    assert named_ids(ids, "R[1]") == ["R[1]"]


def test_a_geometry_in_a_turned_frame():
    (seen,) = geometry_of(track([300], northing=-40, heading=95, dip=2), PLACE, frame=90)
    assert_allclose(seen, [300, 40, 40, np.radians(5), np.radians(2), 250, 0, 0, 0], atol=1e-9)


@pytest.mark.parametrize(
    ("reference", "dip"), [(DipReference.LEVEL, 0.0), (DipReference.SEABED, np.arctan(0.05))]
)
def test_a_slope_is_taken_out_of_a_logged_dip_and_not_of_a_fitted_one(reference, dip):
    """The seabed falls by 5 % to the east, and the antenna follows it."""
    along = np.arange(-1000.0, 1001.0, 100.0)
    slope = np.degrees(np.arctan(0.05))
    antenna = track(along, depth=960 + 0.05 * along, dip=slope, dip_is_from=reference)
    flat = over_flat_seabed(antenna, PLACE)
    assert_allclose(flat[:, wire.HEIGHT], 40)
    assert_allclose(flat[:, wire.DIP], dip, atol=1e-12)


def test_a_window_is_the_way_that_the_antenna_went():
    antenna = track(window=160)
    blurred = with_windows(geometry_of(antenna, PLACE), antenna)
    assert_allclose(blurred[0, [wire.WINDOW_NORTH, wire.WINDOW_EAST]], [0, 160])
    assert_allclose(antenna.duration, 160)
    assert_allclose(track(windows_per_stack=25).duration, 104)


@pytest.mark.parametrize(
    ("drift_error", "reach", "gained"), [(1e-7, np.nan, 1e-3), (6e-7, np.nan, 0), (6e-7, 100, 1e-4)]
)
def test_a_drift_is_followed_as_far_as_it_is_known(drift_error, reach, gained):
    clock = ClockEstimate(Measure(0.02), Measure(1e-6, drift_error), START, reach)
    assert_allclose(clock.drifted(START + np.array([1000.0, -1000.0])), [gained, -gained])


def test_estimates_are_read_as_they_were_written(tmp_path):
    fitted = calibration(easting_shift=Measure(12.0, 2.0), wiring=np.array([""] * 5 + ["reversed"]))
    fitted = replace(
        fitted, applied=ReceiverShift(11.0, 0, 0, 0, 0), plane=Plane(0.1, 0, Measure(2, 1))
    )
    clock = ClockEstimate(Measure(0.02, 1e-4), Measure(1e-8, 2e-9), START + 0.5, 3000.0)
    receivers = {
        "A": receiver(clock=clock, calibration=fitted),
        "B": receiver(calibration=None, flags=ReceiverFlag.NOT_CALIBRATED),
    }
    of_l = tow_estimate(applied=AntennaShift(30.0, 2.0, 6.0, 1.0, -0.5, 9.0))
    water = WaterEstimate(Measure(3.4, 0.02), Water((4.5, 3.4), (0.0, 75.0)))
    changes = {("A", "L", "E"): PassageChange(12.0, 0.8)}
    stray = frozenset([("B", "L", "H"), *changes])
    written = estimates(
        of_l=of_l, receivers=receivers, water=water, stray=stray, changes=changes, scale=0.5
    )
    written = written.applying(EVERYTHING)
    root = Location(tmp_path)
    write_estimates(root, written)
    nodes.write_group(
        root, {"gpucsem_format": "results", "format_version": 1, "water_conductivity": 3}
    )
    read = read_estimates(Results(root))
    assert replace(read, receivers={}) == replace(written, receivers={})
    for name, estimate in written.receivers.items():
        assert_equal(as_outcome(read.receivers[name]), as_outcome(estimate))
    assert read.receivers["A"].place.easting == 11
    assert read.applying(NOTHING).receivers["A"].place == PLACE


def test_a_finding_flags_what_it_names_and_survives_storing():
    flag, span = DataFlag.DOUBTFUL_SIGNAL, (START + 100, START + 300)
    finding = Finding(
        "warning", "lost_signal", "Receiver A", "it is weak", flag, "L", span, ("Hy",)
    )
    note = Finding("note", "edits", "", "")
    assert stored_findings({"findings": to_attribute([note, finding, note])}) == [finding, note]
    data, elsewhere = gather(), gather(tow="M")
    finding.mark(data)
    finding.mark(elsewhere)
    expected = np.zeros(data.flags.shape)
    expected[1:4, :, 4] = flag
    assert_array_equal(data.flags, expected)
    assert not elsewhere.flags.any()
