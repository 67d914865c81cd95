"""One function for each command. Heavy packages are imported late, so that `--help` is quick.

docs/api.md says what all of them take, and what their examples assume.
"""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from gpucsem.aliases import moved_from
from gpucsem.data.descriptions import described
from gpucsem.pipeline.given import as_store, as_subset

if TYPE_CHECKING:
    from contextlib import AbstractContextManager

    import xarray as xr

    from gpucsem.config import SettingsLike
    from gpucsem.location import PathOrUrl
    from gpucsem.store.builder import SurveyBuilder
    from gpucsem.waveform import Waveform

Store: TypeAlias = "PathOrUrl | xr.DataTree | xr.Dataset"

__getattr__ = moved_from(__name__)


def open_results(results: Store) -> xr.DataTree:
    """Open a results store lazily.

    Parameters
    ----------
    results : path or URL
        A tree is returned as it is.

    Returns
    -------
    xarray.DataTree
        With the groups `receivers` and `tows/<id>`. Every variable has `units` and a `long_name`.
        Each tow has the coordinates `offset`, `midpoint`, `midpoint_easting` and
        `midpoint_northing` in m, and `units` for each component.

    Raises
    ------
    gpucsem.errors.InputError
        If there are no finished results there.
    gpucsem.errors.StorageError
        If they cannot be read. Reading a field later raises it too, if the store has been replaced.

    Examples
    --------
    >>> results = gpucsem.open_results("demo/results.zarr")
    >>> ex = results["tows/L1/field"].sel(receiver="R1", component="Ex")
    >>> ex.dims, ex["units"].item(), ex["offset"].attrs["units"]
    (('source', 'frequency'), 'V A-1 m-2', 'm')
    """
    import xarray as xr

    from gpucsem.store.results import Results

    if isinstance(results, xr.DataTree):
        return results
    with as_store(results) as store:
        return Results(store).tree()


def check(
    source: Store | SettingsLike,
    settings: SettingsLike = None,
    *,
    overrides: Sequence[str] = (),
    mth5_files: Sequence[PathOrUrl] | None = None,
    crs: str | None = None,
) -> xr.Dataset:
    """Screen a logbook, a survey or results, without writing anything.

    Parameters
    ----------
    source : path, URL, tree or mapping
        A store, or a logbook as `ingest_scripps` takes it.
    settings : optional
        Those that `process` will be given.
    overrides : sequence of str
        `key=VALUE` texts, which change the logbook if that is the source, and else the settings.
    mth5_files : sequence of paths, optional
        The recordings, where the logbook is that of `ingest_mth5`.
    crs : str, optional
        Of the positions, such as "EPSG:32631", in place of the stated one.

    Returns
    -------
    xarray.Dataset
        `level`, `check`, `subject` and `text` over `finding`, the gravest first. A `level` is
        "refusal", "warning" or "note". Where a finding flags data, `flag`, `tow`, `start`, `end`
        and `components` say which. Of a logbook, the attribute `tables` says how each was read:
        its `file`, `sheet` and `columns`, with their `title`, `role`, `unit`, first `cell` and the
        `value` that this became.

    Raises
    ------
    gpucsem.errors.InputError
        If the source cannot be opened at all. What is wrong inside it is a finding.

    Examples
    --------
    >>> findings = gpucsem.check("demo/survey.zarr")
    >>> "refusal" in findings["level"].values
    False
    """
    import numpy as np
    import xarray as xr

    from gpucsem.data.findings import to_attribute
    from gpucsem.pipeline.check import run_check

    with as_store(source) as store:
        findings, tables = run_check(store, settings, overrides, mth5_files, crs)
    found = to_attribute(findings)
    keys = ("level", "check", "subject", "text", "flag", "tow", "start", "end", "components")
    columns = {key: ("finding", np.array([f.get(key, "") for f in found], str)) for key in keys}
    readings = {"tables": list(map(asdict, tables))} if tables else {}
    return described(xr.Dataset(columns, attrs=readings), "findings")


def process(
    source: Store,
    results: PathOrUrl,
    settings: SettingsLike = None,
    *,
    backend: str = "auto",
    until: str | None = None,
    correct: bool = False,
    overwrite: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
) -> xr.DataTree:
    """Turn a survey, or imported responses, into oriented and timed responses.

    Run again with the same input and settings, it resumes, or finds nothing to do. Results that
    are made from results inherit their settings, edits and applied parts, unless given anew.

    Parameters
    ----------
    source : path, URL, tree or table
        A survey, stacked or imported responses, or finished results to correct or to edit.
    results : path or URL
        The store to write.
    settings : optional
        Any of the manual's settings, with the edits.
    backend : "auto", "numpy" or "cupy"
        Where to compute. "auto" takes a GPU if there is one.
    until : "stack", optional
        Stop before orientation, with fields in each receiver's frame.
    correct : bool
        Apply the clock offsets and the self-calibration. Finished results are corrected without
        being stacked or fitted again. The settings `clock.apply` and `calibration.apply` take
        parts back.
    overwrite : bool
        Replace results of other input or settings, once the new ones are complete. Their stacks
        are used again if the settings that made those are the same.
    workers : int, optional
        Start a local Dask cluster of this many workers. A script that does so needs an
        ``if __name__ == "__main__"`` guard.
    scheduler : str, optional
        Join the Dask cluster at this address.

    Returns
    -------
    xarray.DataTree
        The results, as `open_results` gives them.

    Raises
    ------
    gpucsem.errors.InputError
        If the input or a setting cannot be used, or the output holds other results.
    gpucsem.errors.IncompleteError
        If some receivers were unreadable, after the others have been stored.
    gpucsem.errors.StorageError
        If storage keeps failing. Finished work is kept.
    gpucsem.errors.BackendError
        If "cupy" is asked for, and there is no usable GPU.

    Examples
    --------
    >>> settings = {"spectra.harmonics": [1, 3], "edits": [{"receiver": "R1", "max_offset": 300}]}
    >>> edited = gpucsem.process("demo/survey.zarr", "edited.zarr", settings, correct=True)
    >>> edited["tows/L1/frequency"].values
    array([0.25, 0.75])
    """
    from gpucsem.config import on_cluster, with_corrections
    from gpucsem.pipeline.process import run_process

    checked = with_corrections(on_cluster(settings, workers, scheduler), correct)
    with as_subset(source, results) as (store, subset):
        run_process(store, results, checked, backend, until, overwrite, subset)
    return open_results(results)


def separate(
    results: Store,
    out: PathOrUrl,
    settings: SettingsLike = None,
    *,
    method: str = "auto",
    side: str = "above",
    backend: str = "auto",
    overwrite: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
) -> xr.DataTree:
    """Add `up` and `down`, with their errors, to a copy of oriented results.

    Parameters
    ----------
    results : path, URL or tree
        Oriented results with Ex, Ey, Hx and Hy.
    out : path or URL
        The store to write.
    settings : optional
        Those under `input`, `earth`, `separate` and `run` matter.
    method : "auto", "plane-wave", "gradient", "gradient2", "fourier" or "stratton-chu"
        "auto" tries those that the layout allows, and takes the best at each frequency.
    side : "above" or "below"
        Of the seabed. Below needs the setting `earth.seabed_conductivity`.
    backend, overwrite, workers, scheduler
        As for `process`.

    Returns
    -------
    xarray.DataTree
        Whose tows also have `up`, `down`, `up_error` and `down_error`.

    Raises
    ------
    gpucsem.errors.InputError
        If the results are not oriented, or their layout does not allow the method.
    gpucsem.errors.StorageError, gpucsem.errors.BackendError
        As `process` does.

    Examples
    --------
    >>> separated = gpucsem.separate(results, "upgoing.zarr")
    >>> separated["tows/L1"].attrs["methods"][0]
    'plane-wave'
    """
    from gpucsem.config import on_cluster
    from gpucsem.pipeline.separate import run_separate

    checked = on_cluster(settings, workers, scheduler)
    with as_store(results, out) as store:
        run_separate(store, out, method, side, checked, backend, overwrite)
    return open_results(out)


def mdd(
    results: Store,
    out: PathOrUrl,
    settings: SettingsLike,
    *,
    mode: str = "2d",
    backend: str = "auto",
    overwrite: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
) -> xr.DataTree:
    """Deconvolve the sea away, into the subsurface's reflection response.

    Parameters
    ----------
    results : path, URL or tree
        Oriented results.
    out : path or URL
        The store to write.
    settings
        With `earth.seabed_conductivity` in S/m. Those under `input`, `mdd` and `run` matter too.
    mode : "line", "2d" or "3d"
        "line" needs one tow over the receivers. The others sum many parallel tows.
    backend, overwrite, workers, scheduler
        As for `process`.

    Returns
    -------
    xarray.DataTree
        With the group `reflection`, which has `response` and `response_sigma`.

    Raises
    ------
    gpucsem.errors.InputError
        If the layout cannot support the mode. The message names one that would work.
    gpucsem.errors.StorageError, gpucsem.errors.BackendError
        As `process` does.

    Examples
    --------
    >>> lowest = results.sel(frequency=[0.25])
    >>> found = gpucsem.mdd(lowest, "response.zarr", {"earth.seabed_conductivity": 1}, mode="line")
    >>> found["reflection/response"].dims
    ('frequency', 'receiver', 'virtual_source')
    """
    from gpucsem.config import on_cluster
    from gpucsem.pipeline.mdd import run_mdd

    checked = on_cluster(settings, workers, scheduler)
    with as_store(results, out) as store:
        run_mdd(store, out, mode, checked, backend, overwrite)
    return open_results(out)


def plan_lines(plan: SettingsLike = None) -> xr.Dataset:
    """Plan the crossline places of source lines for 2-D interferometry.

    Parameters
    ----------
    plan : TOML file or mapping, optional
        With the antenna's `height`, the `reach` of the outermost lines and the `aperture` in m, the
        `frequency` in Hz, the number of `lines`, and an `earth` as a scenario has it.

    Returns
    -------
    xarray.Dataset
        The places in m by the rules `sinh` and `adaptive`. Each has the attributes
        `synthesis_error` and `mdd_error`.

    Raises
    ------
    gpucsem.errors.SettingsError
        If a key is unknown, or its value cannot work.

    Examples
    --------
    >>> gpucsem.plan_lines({"reach": 3000, "lines": 5})["sinh"].values.round()
    array([-3000.,  -272.,     0.,   272.,  3000.])
    """
    from gpucsem.config import load
    from gpucsem.pipeline import plan_lines as planner

    return described(planner.plan_lines(load(planner.LinePlan, plan)))


def compare_waveforms(waveforms: Sequence[str | Waveform], period: float = 1.0) -> xr.Dataset:
    """Return the harmonics, the shapes and the frequency coverage of transmitter waveforms.

    Parameters
    ----------
    waveforms : sequence of str or gpucsem.waveform.Waveform
        Names such as "square", "D" and "cox", or transition times as the command takes them.
    period : float
        In s.

    Returns
    -------
    xarray.Dataset
        `amplitude` and `phase` over `harmonic`, `level` over `time`, and `coverage`, the decades
        from the fundamental to the highest harmonic above each `threshold`.

    Raises
    ------
    gpucsem.errors.InputError
        If a waveform is unknown, or the period is not positive.

    Examples
    --------
    >>> table = gpucsem.compare_waveforms(["square", "D"])
    >>> table["amplitude"].sel(harmonic=3).values.round(2)
    array([0.42, 0.88])
    """
    from gpucsem.waveform import design

    return described(design.compare(waveforms, period), "waveforms")


def search_waveforms(
    period: float, switch_rate: float, min_time: float, harmonics: Sequence[int], **options: Any
) -> xr.Dataset:
    """Find the doubly symmetric waveforms that put the most current into some harmonics.

    Parameters
    ----------
    period : float
        In s.
    switch_rate : float
        How often the transmitter can switch, in Hz.
    min_time : float
        The least time between two switches, in s.
    harmonics : sequence of int
        Odd harmonic numbers.
    **options
        `objective` is "sum", "weakest" or "target", with `weights` for each harmonic, which for
        "target" are the wanted amplitudes. `method` is "auto", "exhaustive" or "stochastic", with a
        `seed`. `best` is the number of waveforms to return.

    Returns
    -------
    xarray.Dataset
        `score`, `amplitude` and the first quarter's `transitions`, in periods, over `rank`.

    Raises
    ------
    gpucsem.errors.InputError
        If the transmitter's limits allow no waveform, or an option is wrong.

    Examples
    --------
    >>> best = gpucsem.search_waveforms(1.0, 100, 0.04, [3, 7]).isel(rank=0)
    >>> bool((best["amplitude"] > 0.7).all())
    True
    """
    from gpucsem.waveform import design

    return described(design.search(period, switch_rate, min_time, harmonics, **options))


def simulate_survey(
    scenario: SettingsLike, survey: PathOrUrl, *, overwrite: bool = False
) -> xr.Dataset:
    """Write a survey with known answers.

    Parameters
    ----------
    scenario : TOML file or mapping
        The earth, the source, the tows and the receivers. docs/simulation.md has every key.
    survey : path or URL
        The store to write.
    overwrite : bool
        Replace the survey of another scenario.

    Returns
    -------
    xarray.Dataset
        Each receiver's true `heading`, `clock_offset`, `pitch` and `roll`. `process` takes it in
        place of the survey's path.

    Raises
    ------
    gpucsem.errors.InputError
        If the scenario cannot work, or the output holds something else.

    Examples
    --------
    >>> tow = {"id": "L1", "start": [-1000, 0], "end": [1000, 0]}
    >>> receiver = {"id": "A", "position": [0, 5], "heading": -20}
    >>> truth = gpucsem.simulate_survey({"tows": [tow], "receivers": [receiver]}, "small.zarr")
    >>> truth["heading"].item()
    340.0
    """
    import xarray as xr

    from gpucsem.config import load
    from gpucsem.pipeline.simulation import write_simulation
    from gpucsem.simulate.scenario import Scenario
    from gpucsem.simulate.survey import Simulation

    checked = load(Scenario, scenario)
    write_simulation(Simulation(checked), survey, overwrite)
    truth = {
        key: ("receiver", [getattr(receiver, key) for receiver in checked.receivers])
        for key in ("heading", "clock_offset", "pitch", "roll")
    }
    table = xr.Dataset(truth, {"receiver": [receiver.id for receiver in checked.receivers]})
    return _standing_for(survey, table.assign(heading=table["heading"] % 360))


def _standing_for(survey: PathOrUrl, table: xr.Dataset) -> xr.Dataset:
    from gpucsem.location import Location
    from gpucsem.store.trees import STORE

    table.encoding[STORE] = Location(survey)
    return described(table)


def ingest_emgs(
    files: Sequence[PathOrUrl],
    results: PathOrUrl,
    *,
    crs: str | None = None,
    overwrite: bool = False,
    settings: SettingsLike = None,
    water_profile: PathOrUrl | None = None,
) -> xr.DataTree:
    """Import EMGS netCDF files as results that `process` can orient.

    Parameters
    ----------
    files : sequence of paths or URLs
        One for each receiver and tow.
    results : path or URL
        The store to write.
    crs : str, optional
        Of the positions, which the files do not name.
    overwrite : bool
        Replace the import of other files.
    settings : optional
        Only those under `screening` matter.
    water_profile : path or URL, optional
        A table of the water's conductivity against depth, in place of the files' one value.

    Returns
    -------
    xarray.DataTree
        With fields in each receiver's own frame.

    Raises
    ------
    gpucsem.errors.InputError
        If a file is not whole, or makes no physical sense.

    Examples
    --------
    >>> from glob import glob
    >>> imported = gpucsem.ingest_emgs(glob("emgs/*.nc"), "imported.zarr", crs="EPSG:2193")
    >>> imported["tows/01Tx002a"].attrs["frame"]
    'receiver'
    """
    from gpucsem.pipeline import ingest

    ingest.ingest_emgs(_listed(files), results, crs, overwrite, _overruled(settings), water_profile)
    return open_results(results)


def _listed(paths: Any) -> list[Any]:
    return [paths] if isinstance(paths, str | PathLike) else list(paths)


def ingest_scripps(
    logbook: SettingsLike,
    survey: PathOrUrl,
    *,
    crs: str | None = None,
    overrides: Sequence[str] = (),
    overwrite: bool = False,
) -> xr.Dataset:
    """Build a survey from Scripps logger files, tables and the transmitter's records.

    Parameters
    ----------
    logbook : TOML file or mapping
        It names the tables, and says what they and the files do not.
    survey : path or URL
        The store to write.
    crs : str, optional
        Of the positions, in place of the logbook's.
    overrides : sequence of str
        `key=VALUE` texts that change the logbook.
    overwrite : bool
        Replace the survey of other files.

    Returns
    -------
    xarray.Dataset
        Each receiver's position, sample rate and start. `process` takes it in place of the
        survey's path.

    Raises
    ------
    gpucsem.errors.InputError
        If a file cannot be read or makes no physical sense. Nothing is then written.

    Examples
    --------
    With the tutorial's files:

    >>> table = gpucsem.ingest_scripps("raw/logbook.toml", "from-loggers.zarr")
    >>> table["receiver"].values.tolist()[:2]
    ['S01', 'S02']
    """
    from gpucsem.pipeline.ingest import ingest_raw

    return _standing_for(survey, ingest_raw(None, logbook, survey, overrides, crs, overwrite))


def ingest_mth5(
    files: Sequence[PathOrUrl],
    survey: PathOrUrl,
    logbook: SettingsLike,
    *,
    crs: str | None = None,
    overrides: Sequence[str] = (),
    overwrite: bool = False,
) -> xr.Dataset:
    """Build a survey from the recordings in MTH5 files, and the tows of a logbook.

    Parameters
    ----------
    files : sequence of paths or URLs
        Of MTH5 version 0.1.0 or 0.2.0.
    survey, logbook, crs, overrides, overwrite
        As for `ingest_scripps`.

    Returns
    -------
    xarray.Dataset
        As from `ingest_scripps`.

    Raises
    ------
    gpucsem.errors.InputError
        If a file cannot be read, or a channel's calibration does not lead to a field.

    Examples
    --------
    >>> table = gpucsem.ingest_mth5(["station.h5"], "from-mth5.zarr", "station.toml")
    >>> table.sizes["receiver"]
    1
    """
    from gpucsem.pipeline.ingest import ingest_raw

    table = ingest_raw(_listed(files), logbook, survey, overrides, crs, overwrite)
    return _standing_for(survey, table)


def ingest_mare2dem(
    file: PathOrUrl,
    results: PathOrUrl,
    *,
    crs: str | None = None,
    water_conductivity: float | None = None,
    column: str | None = None,
    encoding: str | None = None,
    overwrite: bool = False,
    settings: SettingsLike = None,
    water_profile: PathOrUrl | None = None,
) -> xr.DataTree:
    """Import a MARE2DEM data or response file as results.

    Parameters
    ----------
    file : path or URL
        In either phase convention, and with or without reciprocity.
    results : path or URL
        The store to write.
    crs : str, optional
        Of the positions, in place of the file's UTM zone.
    water_conductivity : float, optional
        In S/m. Default: 3.3, with a warning.
    column : "data" or "response", optional
        Default: the data, unless they are all zero.
    encoding : str, optional
        Of names that are not UTF-8.
    overwrite : bool
        Replace the import of another file.
    settings : optional
        Only those under `screening` matter.
    water_profile : path or URL, optional
        A table of the water's conductivity against depth.

    Returns
    -------
    xarray.DataTree
        With one tow.

    Raises
    ------
    gpucsem.errors.InputError
        If the file is not whole, or holds no CSEM data.

    Examples
    --------
    >>> counts = gpucsem.export("mare2dem", results, "one.emdata", receivers=["R1"], spacing=500)
    >>> back = gpucsem.ingest_mare2dem("one.emdata", "back.zarr", water_conductivity=3.3)
    >>> back["receivers/receiver"].values.tolist()
    ['R1']
    """
    from gpucsem.pipeline import ingest

    options = (crs, water_conductivity, column, encoding, overwrite, _overruled(settings))
    ingest.ingest_mare2dem(file, results, *options, water_profile)
    return open_results(results)


def _overruled(settings: SettingsLike) -> list[str]:
    from gpucsem.config import load_settings
    from gpucsem.pipeline.decisions import dotted, unused
    from gpucsem.screening import Screening

    checked = load_settings(settings)
    idle = dotted(checked.model_dump(exclude_defaults=True, exclude={"screening", "run"}))
    Screening().recall(unused(idle, "They act only when given to gpucsem process."))
    return checked.screening.skip


def build_survey(
    survey: PathOrUrl,
    *,
    water_conductivity: float,
    crs: str | None = None,
    name: str = "",
    overwrite: bool = False,
    settings: SettingsLike = None,
    water_profile: Mapping[str, Any] | None = None,
) -> AbstractContextManager[SurveyBuilder]:
    """Open a survey to add receivers and tows to. It is finished when the `with` block ends.

    Parameters
    ----------
    survey : path or URL
        The store to write.
    water_conductivity : float
        At the seabed, in S/m.
    crs : str, optional
        The projected CRS of the positions.
    name : str
        For reports and exports.
    overwrite : bool
        Replace a survey that is there.
    settings : optional
        Only those under `screening` matter.
    water_profile : mapping, optional
        Arrays `depth` in m, from the top down, and `conductivity` in S/m.

    Returns
    -------
    context manager
        Whose value is a `gpucsem.store.builder.SurveyBuilder`.

    Raises
    ------
    gpucsem.errors.InputError
        If an argument cannot be stored, or the output holds something else.

    Examples
    --------
    >>> start, seconds = "2026-01-01T00:00:00", np.arange(600)
    >>> place = {"easting": 300, "northing": 0, "depth": 1000}
    >>> track = {"time": np.datetime64(start) + seconds, "easting": seconds, "northing": 0}
    >>> track |= {"depth": 960, "heading": 90, "amplitude": 1000}
    >>> with gpucsem.build_survey("built.zarr", water_conductivity=3.3) as survey:
    ...     samples, scales = {"Ex": np.zeros(30000, "int32")}, {"Ex": 1e-12}
    ...     survey.add_receiver("R1", samples, scales, sample_rate=50, start_time=start, **place)
    ...     survey.add_tow("L1", track, dipole_length=250, period=4, start_time=start, waveform="D")
    >>> list(gpucsem.info("built.zarr")["tows"])
    ['L1']
    """
    from gpucsem.store.builder import building, root_attributes

    attributes = root_attributes(name, crs, water_conductivity, _overruled(settings), water_profile)
    return building(survey, attributes, overwrite)


def export(
    kind: str,
    results: Store,
    out: PathOrUrl,
    settings: SettingsLike = None,
    *,
    crs: str | None = None,
    overwrite: bool = False,
    **options: Any,
) -> xr.Dataset:
    """Write results for an inversion code, or as a table.

    Parameters
    ----------
    kind : str
        For the responses, "mare2dem", "csemx", "emg3d", "netcdf" or "csv". For a model's tables,
        "receivers", "seabed" or "water". For the recordings, "mth5".
    results : path, URL or tree
        Oriented results. Of `mdd`'s, "netcdf" and "csv" write the reflection response.
    out : path or URL
        The file to write, or for "csemx" a folder or a ".zip".
    settings : TOML file or mapping, optional
        With the same keys as `options`.
    crs : str, optional
        Of the positions, where the store names none.
    overwrite : bool
        Replace a file that gpucsem did not write.
    **options
        Those of the manual's page on export, such as `receivers`, `min_offset`, `spacing`,
        `reciprocal`, `strike` and `error_floor`.

    Returns
    -------
    xarray.Dataset
        `count`: how many data were "kept", and how many left out for each other `outcome`.
        A table counts its rows, and "mth5" its receivers. The attribute `summary` has the totals,
        and with `spacing` says which counts are from before the resampling.

    Raises
    ------
    gpucsem.errors.InputError
        If an option is wrong, no data are left, or `out` is another program's file.
    gpucsem.errors.BackendError
        If "emg3d" or "mth5" is asked for, and is not installed.

    Examples
    --------
    >>> counts = gpucsem.export("mare2dem", results, "line.emdata", spacing=200, reciprocal=True)
    >>> int(counts["count"].sel(outcome="kept")) > 1000
    True
    """
    import xarray as xr

    from gpucsem.config import load
    from gpucsem.pipeline.export import ExportSettings, run_export

    if options.get("survey") is not None:
        options["survey"] = os.fspath(options["survey"])
    checked = load(ExportSettings, load(ExportSettings, settings).model_dump() | options)
    with as_subset(results, out) as (store, subset):
        exported = run_export(kind, store, out, checked, crs, overwrite, subset)
    counts = exported.outcomes
    table = xr.Dataset({"count": ("outcome", list(counts.values()))}, {"outcome": list(counts)})
    return described(table.assign_attrs(summary=exported.summary))


def write_report(
    results: Store,
    out: PathOrUrl,
    *,
    reference: str | None = None,
    model: SettingsLike = None,
    overwrite: bool = False,
) -> None:
    """Write a report as one HTML file, which needs no network.

    Parameters
    ----------
    results : path, URL, tree or table
        Results, or a survey for a report of its recordings and navigation.
    out : path or URL
        The page to write.
    reference : str, optional
        What the data are first divided by: a receiver's id, "median" or "model". The reader can
        change it.
    model : TOML file or mapping, optional
        Layers to compare with, in place of fitted ones: `conductivities` in S/m, `thicknesses` in
        m, and perhaps `anisotropy`, `water_conductivity` and `water_depth`.
    overwrite : bool
        Replace a file that gpucsem did not write.

    Raises
    ------
    gpucsem.errors.InputError
        If the reference is unknown, or `out` is another program's file.
    gpucsem.errors.IncompleteError
        If some samples of a survey could not be read, after the page has been written.

    Examples
    --------
    >>> gpucsem.write_report(results, "over-a-half-space.html", model={"conductivities": [1.0]})
    """
    from gpucsem.report.page import write_page

    with as_store(results, out) as store:
        write_page(store, out, reference, overwrite, model)


def info(path: Store) -> dict[str, Any]:
    """Describe a store or a raw file.

    Parameters
    ----------
    path : path, URL, tree or table
        A survey, results, or a Scripps, EMGS, MTH5 or MARE2DEM file.

    Returns
    -------
    dict
        Of plain JSON values, with the `format` and what suits it.

    Raises
    ------
    gpucsem.errors.InputError
        If it is none of those.

    Examples
    --------
    >>> gpucsem.info("demo/survey.zarr")["receivers"]["R1"]["channels"]
    ['Ex', 'Ey', 'Hx', 'Hy']
    """
    from gpucsem.pipeline.info import describe

    with as_store(path) as store:
        return describe(store)


def demo(
    folder: PathOrUrl = "demo", settings: SettingsLike = None, *, backend: str = "auto"
) -> xr.Dataset:
    """Simulate a small survey, process it and report on it.

    Parameters
    ----------
    folder : path or URL
        For `survey.zarr`, `results.zarr`, `responses.png` and `report.html`.
    settings, backend
        As for `process`.

    Returns
    -------
    xarray.Dataset
        The receiver table, with `true_heading` and the other true values beside the found ones.

    Raises
    ------
    gpucsem.errors.InputError
        If the folder holds stores or files of those names that are not the demo's.

    Examples
    --------
    >>> table = gpucsem.demo()
    >>> bool(abs(table["heading"] - table["true_heading"]).max() < 1)
    True
    """
    from gpucsem.backend import select_backend
    from gpucsem.config import load, load_settings
    from gpucsem.errors import InputError
    from gpucsem.location import Location
    from gpucsem.pipeline.claims import claim
    from gpucsem.report.responses import response_figure
    from gpucsem.simulate.scenario import Scenario
    from gpucsem.store.nodes import UNFINISHED, read_metadata

    root = Location(folder)
    checked = load_settings(settings)
    chosen = select_backend(backend)
    for store in (root / "survey.zarr", root / "results.zarr"):
        found = (read_metadata(store) or {}).get("attributes", {})
        if found.get("gpucsem_format", UNFINISHED) != UNFINISHED and found.get("name") != "demo":
            raise InputError(
                f"{store} is not the demo's, and is left alone. Choose another folder."
            )
    for name in ("responses.png", "report.html"):
        claim(root / name, None, overwrite=False)
    scenario = Path(__file__).parent / "simulate/demo.toml"
    survey = root / "survey.zarr"
    try:
        truth = simulate_survey(scenario, survey)
    except InputError:  # the demo of an earlier release
        truth = simulate_survey(scenario, survey, overwrite=True)
    tree = process(survey, root / "results.zarr", checked, backend=chosen.name, overwrite=True)
    (root / "responses.png").write(response_figure(tree, "L1", "R2"))
    write_report(root / "results.zarr", root / "report.html")
    table = tree["receivers"].to_dataset().assign({f"true_{key}": truth[key] for key in truth})
    if "calibration" in tree:
        (true_tow,) = load(Scenario, scenario).tows
        for key in ("layback", "heading_bias"):
            table.attrs |= {
                key: tree["calibration"][key].item(),
                f"true_{key}": getattr(true_tow, key),
            }
    return described(table)
