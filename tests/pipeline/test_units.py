"""What stacking reads, and that its results do not depend on how the work is cut up."""

import gc
import shutil
from collections import Counter

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gpucsem
from gpucsem.backend import Backend
from gpucsem.checks.kernels import InMemory, windows_of
from gpucsem.errors import IncompleteError
from gpucsem.flags import DataFlag
from gpucsem.spectra.windows import Trace, WindowStream
from gpucsem.store.samples import SampleReader
from tests.support import offsets, scenario


@pytest.fixture
def decoded(monkeypatch):
    """Count how often each chunk of each receiver is decoded."""
    counts, real = Counter(), SampleReader._decode

    def decode(reader, index, out):
        counts[reader.label, index] += "receivers" in reader.node.path
        real(reader, index, out)

    monkeypatch.setattr(SampleReader, "_decode", decode)
    return counts


def test_a_chunk_is_decoded_once_for_all_its_tows(wide_survey, tmp_path, decoded):
    gpucsem.process(wide_survey, tmp_path / "r", {"run.threads": 2}, until="stack")
    assert max(decoded.values()) == 1


def test_buffers_are_freed_without_the_garbage_collector(wide_survey, tmp_path):
    survey = shutil.copytree(wide_survey, tmp_path / "own")  # other tests' errors hold readers too
    gc.disable()
    try:
        gpucsem.process(survey, tmp_path / "r", until="stack")
        readers = [one for one in gc.get_objects() if type(one) is SampleReader]
    finally:
        gc.enable()
    assert [one.label for one in readers if str(survey) in one.node.path and one.buffer.size] == []


def test_max_offset_reads_less_and_changes_no_stack_within_it(tmp_path, decoded):
    gpucsem.simulate_survey(scenario(90, (10,), (0,), reach=21000.0), survey := tmp_path / "s")
    whole = gpucsem.process(survey, tmp_path / "whole", until="stack")
    n_whole = decoded.total()
    near = gpucsem.process(survey, tmp_path / "near", {"input.max_offset": 2500}, until="stack")
    assert decoded.total() - n_whole <= n_whole / 3

    within = offsets(whole, "L1", "A") <= 2500
    for name in ("field", "sigma", "flags"):
        found, expected = (tree[f"tows/L1/{name}"].values[0, within] for tree in (near, whole))
        assert_array_equal(found, expected)
    assert np.isnan(near["tows/L1/field"].values[0, ~within]).all()
    assert (near["tows/L1/flags"].values[0, ~within] == DataFlag.OUT_OF_RANGE).all()
    oriented = gpucsem.process(tmp_path / "near", tmp_path / "oriented")
    assert_allclose(oriented["receivers/heading"], 10, atol=0.2)
    assert gpucsem.export("netcdf", tmp_path / "oriented", tmp_path / "near.nc") is not None


def test_an_unreadable_receiver_spoils_no_other_of_its_batch(tmp_path, stand_in):
    gpucsem.simulate_survey(scenario(reach=300.0), survey := tmp_path / "s")
    expected = gpucsem.process(survey, tmp_path / "cpu", backend="numpy", until="stack")
    (survey / "receivers/A/Hx/c/0").unlink()
    with pytest.raises(IncompleteError) as stop:
        gpucsem.process(survey, tmp_path / "r", backend="cupy", until="stack")
    assert list(stop.value.failures) == ["A"]
    found = gpucsem.open_results(tmp_path / "r")["tows/L1/field"]
    assert found[0].isnull().all()
    assert_allclose(found[1], expected["tows/L1/field"][1], rtol=1e-7)


def test_flags_do_not_depend_on_the_size_of_blocks():
    wave = np.sin(2 * np.pi * np.arange(250 * 201) / 250)
    noise = np.random.default_rng(0).normal(0, 30, len(wave))
    # Clipped hard at first, and then only touching the rail that the first periods showed.
    counts = np.clip(np.where(np.arange(len(wave)) < 2500, 9e4, 5e4) * wave + noise, -5e4, 5e4)
    trace, edges = Trace(InMemory(counts.astype(np.int32)), np.ones(1)), 250.0 * np.arange(202)

    def flags(block):
        stream = WindowStream([trace], edges, [1], "triangle", Backend("numpy"), stack_size=10)
        with stream.blocks(block, np.ones((200, 1), complex)) as blocks:
            return np.concatenate([own for *_, own in blocks])

    assert (flags(200) == DataFlag.CLIPPED).mean() > 0.9
    for block in (10, 30, 100):
        assert_array_equal(flags(block), flags(200))


def test_no_nan_reaches_the_fft_of_a_batch(monkeypatch):
    seen, real = [], np.fft.rfft
    monkeypatch.setattr(np.fft, "rfft", lambda x, **o: (seen.append(x.copy()), real(x, **o))[1])
    samples = np.random.default_rng(0).normal(size=2600)
    samples[1100] = np.nan
    _, flags = windows_of([samples], 250.0 * np.arange(11), [1], "first-difference")
    assert np.flatnonzero(flags).tolist() == [4]
    assert seen
    assert all(np.isfinite(rows).all() for rows in seen)
