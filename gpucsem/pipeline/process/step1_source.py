"""Plan a tow's stacks on transmitter time, and measure its source."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gpucsem.backend import Backend
from gpucsem.config import Settings
from gpucsem.conventions import course_over_ground, wrap_heading
from gpucsem.data.findings import about_tow
from gpucsem.data.track import DipReference, Track
from gpucsem.errors import InputError, SettingsError
from gpucsem.flags import DataFlag
from gpucsem.pipeline.process.step2_recording import Timing, receiver_timing, timing_of
from gpucsem.screening import Screening
from gpucsem.spectra.periods import Periods
from gpucsem.spectra.screening import source_is_off
from gpucsem.spectra.stack import FEWEST_WINDOWS, MOST_WINDOWS
from gpucsem.spectra.windows import BatchStream, PerWindow, Recording, Trace
from gpucsem.store.results import Variables
from gpucsem.store.samples import SampleReader
from gpucsem.store.survey import Receiver, Tow
from gpucsem.timescale import iso_second, to_continuous, to_datetime64, to_unix, unix_seconds
from gpucsem.waveform import strong_harmonics

_SHORTEST_WINDOW = 2.0  # s; a window of a few samples would leak between harmonics
_PROBES, _HIGHEST_PROBED = 12, 128
_LARGEST_ALIAS = 1e-3  # of a harmonic, in one window
_SILENT = 1e-3  # of the strongest harmonic's current
_PLACE = ("easting", "northing", "depth", "heading", "dip", "altitude")


@dataclass(frozen=True)
class TowPlan:
    """The stacks of one tow, which all receivers share.

    Attributes
    ----------
    start : float
        Continuous time at which the first window begins.
    step : float
        Seconds between windows: `periods_per_window` periods of the source.
    size : int
        Windows in a stack.
    """

    tow: Tow
    start: float
    periods_per_window: int
    size: int
    n_stack: int
    harmonics: tuple[int, ...]
    method: str

    @property
    def step(self) -> float:
        return self.periods_per_window * self.tow.attributes.period

    @property
    def frequency(self) -> np.ndarray:
        return np.array(self.harmonics) / self.tow.attributes.period

    @property
    def window_times(self) -> np.ndarray:
        return self.start + self.step * (np.arange(self.n_stack * self.size) + 1)

    @property
    def cycles(self) -> list[int]:
        """Of each harmonic, in one step."""
        return [self.periods_per_window * harmonic for harmonic in self.harmonics]

    def recording(
        self, traces: Sequence[Trace], timing: Timing, stacks: range, wanted: range
    ) -> Recording:
        """Lay the periods of some stacks over a recording, and start reading those `wanted`."""
        triangle = self.method == "triangle"
        # Either kind of window is centred on the same times.
        steps = np.arange(stacks.start * self.size, stacks.stop * self.size + 1 + triangle)
        seconds = self.start - timing.start + self.step * (steps + (0.0 if triangle else 0.5))
        edges = timing.sample_numbers(seconds)
        length = self.step * timing.rate
        if timing.bends is not None:  # the kernels need a length that no period falls short of
            length = float(np.diff(edges).min())
            if np.diff(edges).max() > length + 0.9:
                raise InputError(f"Its clock checks change the rate too much on tow {self.tow.id}.")
        periods = Periods.from_edges(edges)
        begin, end = ((number - stacks.start) * self.size for number in (wanted.start, wanted.stop))
        for trace in traces:
            if isinstance(trace.samples, SampleReader):
                trace.samples.expect(int(periods.first[end + triangle]))
                trace.samples.request(max(0, int(periods.first[begin])) // trace.samples.chunk)
        return Recording(traces, periods, length, range(begin, end + triangle))

    def stacks_within(self, receiver: Receiver) -> range:
        """Return the stacks that overlap a recording."""
        timing = receiver_timing(receiver)
        begin = timing.start - self.start
        end = begin + receiver.n_sample / timing.rate
        length = self.size * self.step
        return range(max(0, int(begin // length)), min(self.n_stack, int(end // length) + 1))

    @cached_property
    def centres(self) -> np.ndarray:
        """The continuous time of each stack."""
        return self.window_times.reshape(self.n_stack, -1).mean(axis=1)

    def navigation(self, key: str) -> np.ndarray:
        """Return one of the antenna's coordinates at each stack."""
        values = self.tow.navigation[key]
        fixes = to_continuous(self.tow.navigation["time"])
        if key == "heading":
            return wrap_heading(np.interp(self.centres, fixes, np.unwrap(values, period=360)))
        return np.interp(self.centres, fixes, values)

    @cached_property
    def track(self) -> dict[str, np.ndarray]:
        """All of the antenna's coordinates, at each stack."""
        return {key: self.navigation(key) for key in _PLACE if key in self.tow.navigation}

    @cached_property
    def antenna(self) -> Track:
        """Where and when the stacks are, as the later steps will read it."""
        zeros = np.zeros(self.n_stack)
        return Track(
            time=to_unix(self.centres),
            easting=self.track["easting"],
            northing=self.track["northing"],
            depth=self.track["depth"],
            altitude=self.track.get("altitude", zeros + np.nan),
            heading=self.track["heading"],
            dip=self.track.get("dip", zeros),
            length=zeros + self.tow.attributes.dipole_length,
            window=zeros,
            course=self.course,
            dip_is_from=DipReference.LEVEL if "dip" in self.track else DipReference.SEABED,
            windows_per_stack=self.size,
        )

    @cached_property
    def course(self) -> float:
        """Over ground, without the stacks whose navigation is in doubt."""
        sound = self.navigation_flags & DataFlag.DOUBTFUL_NAVIGATION == 0
        sound |= sound.sum() < 2
        place = (self.track[key][sound] for key in ("easting", "northing", "heading"))
        return course_over_ground(self.centres[sound], *place)

    @cached_property
    def navigation_flags(self) -> np.ndarray:
        """The `DataFlag` bits that screening the navigation gives each stack."""
        flags = np.zeros(self.n_stack, np.uint32)
        sifted = self.tow.sifted
        if sifted is None:
            return flags
        fixes = self.tow.navigation["time"]
        after = np.unique(np.searchsorted(fixes, sifted.dropped_times))
        after = after[(after > 0) & (after < len(fixes))]
        holes = np.column_stack([fixes[after - 1], fixes[after]])
        if len(holes):  # where blank rows lie between all the fixes, none is missed
            holes = holes[np.ptp(holes, axis=1) > 1.5 * np.median(np.diff(fixes))]
        half = self.size * self.step / 2
        for flag, spans in (
            (DataFlag.DROPPED_FIX, holes),
            (DataFlag.DOUBTFUL_NAVIGATION, sifted.doubtful_spans),
        ):
            reach = to_continuous(spans) + np.array([-half, half])
            for first, last in np.searchsorted(self.centres, reach).tolist():
                flags[first:last] |= int(flag)
        return flags

    def out_of_range(self, receiver: Receiver, max_offset: float | None) -> np.ndarray:
        """Tell which stacks lie farther from a receiver than `input.max_offset`."""
        if max_offset is None:
            return np.zeros(self.n_stack, bool)
        return self.antenna.distance_from(receiver.place) > max_offset


def _source_span(tow: Tow) -> tuple[float, float]:
    """Return a continuous time at which a period starts, and the source's last known moment."""
    if tow.current:
        timing = timing_of(tow.current, f"Tow {tow.id}")
        return timing.start, timing.start + tow.samples().size / timing.rate
    assert tow.attributes.waveform_start
    origin = to_continuous(unix_seconds(tow.attributes.waveform_start))
    first, last = to_continuous(tow.navigation["time"][[0, -1]])
    return first + (origin - first) % tow.attributes.period, last


def plan_tow(
    tow: Tow, receivers: Sequence[Receiver], settings: Settings, screening: Screening
) -> TowPlan:
    """Choose stacks and harmonics, and refuse a tow that cannot give any response."""
    period = tow.attributes.period
    seconds = settings.stack.seconds or max(60.0, 6 * period)
    grouped = max(1, int(min(_SHORTEST_WINDOW, seconds / 15) / period + 1e-9))
    outline = _outline(tow, seconds, grouped, settings.spectra.method)
    listening = [receiver for receiver in receivers if outline.stacks_within(receiver)]
    if not listening:
        start, end = (iso_second(to_unix(time)) for time in outline.window_times[[0, -1]])
        raise InputError(
            f"Tow {tow.id}, from {start} to {end}, misses every recording. Check the start times "
            "and the time zone, or list the tow in input.exclude_tows."
        )

    rates = {f"receiver {r.id}": r.attributes.sample_rate for r in listening}
    if tow.current:
        rates[f"the current of tow {tow.id}"] = tow.current.sample_rate
    slowest = min(rates, key=lambda name: rates[name])
    nyquist = rates[slowest] / 2
    top = max(settings.spectra.harmonics or [1])
    if top / period >= nyquist * (1 - 1e-9):
        raise SettingsError(
            f"Harmonic {top} ({top / period:g} Hz) is at or past the Nyquist frequency of "
            f"{slowest}, {nyquist:g} Hz. Choose lower ones in spectra.harmonics."
        )
    harmonics = list(settings.spectra.harmonics or _strong_harmonics(outline, nyquist, settings))
    if not harmonics:
        text = "found no steady current. Set spectra.harmonics."
        screening.warn("current", about_tow(tow.id), text)
        harmonics = [1]
    samples = period * np.unique(list(rates.values()))  # in a period
    most = max(grouped, int(seconds / period / (FEWEST_WINDOWS + 2)))
    while True:
        for count in range(grouped, most + 1):
            if _keeps_alias_out(count * (samples - 2 * harmonics[-1]), outline.method):
                plan = _outline(tow, seconds, count, outline.method)
                return replace(plan, harmonics=tuple(harmonics))
        problem = (
            f"Harmonic {harmonics[-1]} ({harmonics[-1] / period:g} Hz) of tow {tow.id} is too near "
            f"the Nyquist frequency of {slowest}, {nyquist:g} Hz, to be told from its alias"
        )
        if settings.spectra.harmonics or len(harmonics) == 1:
            raise SettingsError(f"{problem}. Lengthen stack.seconds, or choose lower harmonics.")
        screening.note("harmonics", "", f"{problem}, and is left out.")
        harmonics.pop()


def _keeps_alias_out(apart: np.ndarray, method: str) -> bool:
    """Tell whether a window parts a harmonic from its alias, `apart` cycles a step above it.

    A triangle lets sinc² of the alias through. First differences solve for it, if it is in
    another bin.
    """
    if method == "triangle":
        return bool((np.sinc(apart) ** 2 < _LARGEST_ALIAS).all())
    return bool((apart > 1 - 1e-9).all())


def _outline(tow: Tow, seconds: float, grouped: int, method: str) -> TowPlan:
    """Lay stacks of about so many `seconds` over a tow, with `grouped` periods in a step."""
    period = tow.attributes.period
    step = grouped * period
    size = round(seconds / step)
    if not FEWEST_WINDOWS <= size <= MOST_WINDOWS:
        raise SettingsError(
            f"stack.seconds = {seconds:g} does not suit tow {tow.id}, whose period is {period:g} s."
            f" Choose from {FEWEST_WINDOWS * period:g} to {MOST_WINDOWS * max(step, 1):g}."
        )
    origin, last = _source_span(tow)
    fixes = to_continuous(tow.navigation["time"][[0, -1]])
    start = origin + step * max(0, np.ceil((fixes[0] - origin) / step - 1))
    end = min(last, fixes[1] + step)
    n_stack = int(((end - start) / step - 1 + 1e-6) // size)
    if n_stack < 1:
        raise InputError(
            f"Tow {tow.id}: its current and navigation share less than one stack of {seconds:g} s."
            " Check their times, shorten stack.seconds, or list the tow in input.exclude_tows."
        )
    return TowPlan(tow, float(start), grouped, size, n_stack, (), method)


def _current(
    plan: TowPlan, stacks: range, samples: SampleReader | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the current's phasors (n_window, n_harmonic), zero where flagged, and flags."""
    shape = (len(stacks) * plan.size, len(plan.harmonics))
    tow = plan.tow
    ones = np.broadcast_to(1 + 0j, shape)
    if tow.waveform:
        times = plan.window_times[stacks.start * plan.size : stacks.stop * plan.size]
        amplitude = np.interp(times, to_continuous(tow.amplitudes[0]), tow.amplitudes[1])
        # A first-difference window takes its phase from half a step before its centre.
        early = 0.0 if plan.method == "triangle" else plan.step / 2
        unit = tow.waveform.phasors(plan.harmonics) * np.exp(2j * np.pi * plan.frequency * early)
        return np.outer(amplitude, unit), np.zeros(len(times), np.int32)
    assert tow.current
    assert samples
    trace = Trace(samples, tow.amperes * ones[0])
    recording = plan.recording([trace], timing_of(tow.current), stacks, stacks)
    stream = BatchStream([recording], plan.cycles, plan.method, Backend("numpy"), False, 1)
    phasors = np.empty(shape, complex)
    flags = np.zeros(len(ones), np.int32)
    with stream.batches(max(1, int(2**18 / recording.length)), ones, flags.copy()) as blocks:
        for span, windows, bits in blocks:
            phasors[span] = np.where(bits[0] == 0, windows[0, :, 0], 0)
            flags[span] = bits[0, :, 0]
    return phasors, flags


def _strong_harmonics(outline: TowPlan, nyquist: float, settings: Settings) -> list[int]:
    highest = int(np.clip(0.9 * nyquist * outline.tow.attributes.period, 1, _HIGHEST_PROBED))
    probe = replace(outline, harmonics=tuple(range(1, highest + 1)), method="triangle")
    stacks = np.unique(np.linspace(0, probe.n_stack - 1, _PROBES).astype(int))
    samples = probe.tow.samples() if probe.tow.current else None
    windows = np.concatenate([_current(probe, range(k, k + 1), samples)[0] for k in stacks])
    steady = np.abs(windows[~source_is_off(windows)])
    if not steady.size:
        return []
    return strong_harmonics(np.median(steady, axis=0), settings.spectra.min_amplitude)


@dataclass(frozen=True)
class Source:
    """For each window, one over the source moment and `DataFlag` bits; and the stacks' table.

    `silent` are the harmonics that have next to no current.
    """

    inverse_moment: PerWindow
    flags: np.ndarray
    variables: Variables
    course: float
    silent: Sequence[int] = ()


def _stack_phases(current: np.ndarray, on: np.ndarray, plan: TowPlan) -> np.ndarray:
    """Return the current's phases in degrees, in the live window nearest each stack's middle."""
    from_middle = np.abs(np.arange(plan.size) - plan.size / 2)
    chosen = np.where(on.reshape(plan.n_stack, -1), from_middle, np.inf).argmin(axis=1)
    chosen += plan.size * np.arange(plan.n_stack)
    return np.where(on[chosen, None], np.angle(current[chosen], deg=True), np.nan)


def measure_source(plan: TowPlan, settings: Settings) -> Source:
    """Run the receivers' estimator on the current, and place the antenna for each stack."""
    current, flags = _current(
        plan, range(plan.n_stack), plan.tow.samples() if plan.tow.current else None
    )
    flags[source_is_off(current) & (flags == 0)] = DataFlag.SOURCE_OFF
    on = flags == 0
    by_stack = (plan.n_stack, plan.size, -1)
    amplitude = np.abs(current).reshape(by_stack).sum(axis=1, where=on.reshape(by_stack))
    counts = on.reshape(plan.n_stack, -1).sum(axis=1, keepdims=True)
    amplitude /= np.where(counts > 0, counts, np.nan)
    silent: list[int] = []
    if on.any():
        typical = np.nanmedian(amplitude, axis=0)
        silent = np.array(plan.harmonics)[typical < _SILENT * typical.max()].tolist()

    navigation = plan.tow.navigation
    times = plan.window_times
    fixes = to_continuous(navigation["time"])
    gaps = np.diff(fixes)
    longest = max(settings.input.max_navigation_gap, 3 * np.median(gaps))
    after = np.clip(np.searchsorted(fixes, times) - 1, 0, len(gaps) - 1)
    flags[gaps[after] > longest] |= int(DataFlag.NAVIGATION_GAP)

    variables = {f"source_{key}": (["source"], values) for key, values in plan.track.items()} | {
        "time": (["source"], to_datetime64(to_unix(plan.centres))),
        "frequency": (["frequency"], plan.frequency),
        "current": (["source", "frequency"], amplitude),
        "current_phase": (["source", "frequency"], _stack_phases(current, on, plan)),
    }
    current[current == 0] = 1.0  # in place, as a long tow has many windows
    return Source(
        np.divide(1 / plan.tow.attributes.dipole_length, current, out=current),
        flags,
        variables,
        plan.course,
        silent,
    )


def report_silent(tow: str, harmonics: Sequence[int], screening: Screening) -> None:
    for harmonic in harmonics:
        screening.warn("current", about_tow(tow), f"next to no current at harmonic {harmonic}.")
