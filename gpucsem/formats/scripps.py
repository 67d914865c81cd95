"""Scripps receiver binaries: big-endian blocks of 512 bytes, in which the channels take turns.

A round is one block of each channel. docs/ingest.md gives the rules for time and damage.
"""

import struct
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from gpucsem.backend.compiled import cpu_kernel
from gpucsem.errors import InputError
from gpucsem.location import Location
from gpucsem.timescale import iso_time

MAX_BYTES = 2**38
Breaks = Literal["stop", "follow", "ignore"]

_BLOCK, _HEADER_AT, _SAMPLES_AT, _ENTRY = 512, 1024, 14, 32  # bytes; the last in the directory
_ROUNDS_PER_READ = 4096
_LASTING = 3  # rounds for which a jump of the tags must hold to be a break
_MOST_STRETCHES, _LONGEST_GAP = 1000, 30 * 86400.0
_RATES = {31: 31.25, 32: 31.25, 62: 62.5, 63: 62.5}


@dataclass(frozen=True)
class Stretch:
    """Sound rounds, from `start` up to `stop`, and the number of their first sample."""

    start: int
    stop: int
    sample: int


class UnscannedDamageError(Exception):
    """A file that was taken on trust has a fault, and must be scanned."""


class Logger:
    """A logger file. Opening it checks every block, in bounded memory.

    With `trusting`, a file whose first and last blocks agree `is_unscanned`. Its other blocks are
    then checked as they are decoded, so that it is read only once.

    Attributes
    ----------
    start_time : float
        Of sample 0 by the logger's clock, in Unix seconds.
    breaks : list of (int, float)
        The samples at which the time tags jump for good, and by how many seconds.
    warnings : list of str
        What is wrong with the file, and what was kept.
    """

    def __init__(self, file: Location, on_break: Breaks = "stop", trusting: bool = False) -> None:
        self.file, self.on_break = file, on_break
        self.warnings: list[str] = []
        self.breaks: list[tuple[int, float]] = []
        self.stretches: list[Stretch] = []
        self._read_header()
        self._read_start()
        last = max(self._n_round - _LASTING, 0)
        self.is_unscanned = (
            trusting and not self._cut and self._is_steady(self._rounds(last, self._n_round), last)
        )
        if self.is_unscanned:
            self.stretches = [Stretch(0, self._n_round, 0)]
        else:
            self._scan()

    @property
    def samples(self) -> int:
        """How many each channel has, gaps included."""
        last = self.stretches[-1]
        return last.sample + (last.stop - last.start) * self.per_block

    @property
    def volts_per_count(self) -> float | None:
        """The converter's step, where the firmware tells it."""
        steps = {"II": 9 / 10485759, "III": 2.5 / 6291455}
        return steps.get(self._mark) if self.bits == 24 else None

    @property
    def _mark(self) -> str:
        if self.firmware.startswith(("8", "9")):
            return "II"
        return "III" if self.firmware.startswith(("1", "V1")) else ""

    def blocks(self) -> Iterator[np.ndarray]:
        """Yield counts (channel, sample). With gaps they are float32, which holds 24 bits.

        Raises `UnscannedDamageError` if it `is_unscanned`, and has any fault.
        """
        first = self.stretches[0]
        whole = len(self.stretches) == 1 and first.sample == 0
        dtype = (np.int32 if self.bits == 24 else np.int16) if whole else np.float32
        done = 0
        for stretch in self.stretches:
            for start in range(done, stretch.sample, 2**20):
                yield np.full((self.channels, min(2**20, stretch.sample - start)), np.nan, dtype)
            for start in range(stretch.start, stretch.stop, _ROUNDS_PER_READ):
                rounds = self._rounds(start, min(start + _ROUNDS_PER_READ, stretch.stop))
                if self.is_unscanned and not self._is_steady(rounds, start):
                    raise UnscannedDamageError
                counts = np.empty((self.channels, len(rounds) * self.per_block), np.int32)
                _decode(rounds, self.per_block, self.bits // 8, counts)
                yield counts.astype(dtype, copy=False)
            done = stretch.sample + (stretch.stop - stretch.start) * self.per_block

    @property
    def _tolerance(self) -> float:
        """The seconds by which a tag may miss its place."""
        return max(0.05, 2 / self.sample_rate)

    def _is_steady(self, rounds: np.ndarray, start: int) -> bool:
        """Tell whether all rounds are sound, and no `_LASTING` of them could begin a break."""
        sound, implied = self._examine(rounds, start)
        is_off = np.abs(implied - self._origin) > self._tolerance
        return bool(
            sound.all() and not (is_off[0] or is_off[-1] or (is_off[1:] & is_off[:-1]).any())
        )

    def _refuse(self, problem: str) -> InputError:
        return InputError(
            f"{self.file} is no Scripps logger file, or is damaged: {problem}. Check the file."
        )

    def _read_header(self) -> None:
        size = self.file.size()
        if size > MAX_BYTES:
            raise InputError(f"{self.file} is past the limit of {MAX_BYTES >> 30} GiB. Split it.")
        if size < _HEADER_AT + _BLOCK:
            raise self._refuse(f"its {size} bytes cannot hold a header")
        header = self.file.read(_HEADER_AT, _HEADER_AT + _BLOCK) or b""
        end, self._first_block, *texts, rate, self.channels, kind = struct.unpack_from(
            ">I56xI2x10s80sH2xH6xH", header
        )
        self.firmware, self.description = (
            "".join(filter(str.isprintable, text.partition(b"\0")[0].decode("latin-1"))).strip()
            for text in texts
        )
        if not (1 <= self.channels <= 16 and 1 <= rate <= 10000 and kind <= 3):
            raise self._refuse(f"its header has {self.channels} channels, {rate} Hz, type {kind}")
        if kind % 2:
            raise InputError(f"{self.file} is compressed (type {kind}), which cannot be read.")
        self.sample_rate = _RATES.get(rate, float(rate))
        self.bits, self.per_block = (24, 166) if kind else (16, 249)
        stored = size // _BLOCK
        end = end or self._end_by_directory(header, stored)
        self._n_round = (min(end, stored) - self._first_block) // self.channels
        if self._first_block < 3 or self._n_round < 1:
            raise self._refuse(
                f"its header puts data in blocks {self._first_block} to {end}, and it has {stored}"
            )
        self._cut = f"it is cut short, at block {stored} of {end}" if stored < end else ""
        if size > end * _BLOCK:
            self.warnings.append(
                f"{self.file}: kept the blocks that its header counts, and ignored "
                f"{size - end * _BLOCK} bytes after them."
            )

    def _end_by_directory(self, header: bytes, stored: int) -> int:
        """Return the block after the last, where the logger has not noted it in its header."""
        first, count = struct.unpack_from(">12xI8xI", header)
        at = first * _BLOCK + _ENTRY * (count - 1)
        entry = (self.file.read(at, at + _ENTRY) if count and at < stored * _BLOCK else None) or b""
        if len(entry) < _ENTRY:
            return 0
        start, blocks = struct.unpack_from(">8xI6xH", entry)
        return min(start + blocks, stored)  # a full entry's count can be too large

    def _rounds(self, start: int, stop: int) -> np.ndarray:
        """Return bytes (round, channel, 512)."""
        begin, end = (_BLOCK * (self._first_block + self.channels * n) for n in (start, stop))
        data = self.file.read(begin, end) or b""
        if len(data) != end - begin:
            raise InputError(f"{self.file} changed while it was read. Run the command again.")
        return np.frombuffer(data, np.uint8).reshape(-1, self.channels, _BLOCK)

    def _inspect(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        return self._examine(self._rounds(start, min(stop, self._n_round)), start)

    def _examine(self, rounds: np.ndarray, start: int) -> tuple[np.ndarray, np.ndarray]:
        """Return which rounds are sound, and the start time that each one's tag implies."""
        heads = rounds[..., :12].astype(np.int64)
        count = heads[..., 10] * 256 + heads[..., 11]
        has_tag = heads[..., :8].any(axis=-1)
        counted = (count == self.per_block) | ((count == 0) & has_tag)  # not all loggers count
        sound = (counted & (heads[..., 9] == np.arange(self.channels))).all(axis=1)
        elapsed = (start + np.arange(len(heads))) * self.per_block / self.sample_rate
        return sound, np.where(sound, _tag_seconds(heads[:, 0]) - elapsed, np.nan)

    def _read_start(self) -> None:
        implied = self._inspect(0, 64)[1]
        implied = implied[np.isfinite(implied)][: 2 * _LASTING - 1]
        if not implied.size:
            raise self._refuse("its first data blocks have no channel numbers and time tags")
        self._origin = float(np.sort(implied)[(len(implied) - 1) // 2])
        self.first_tag = float(implied[0] if abs(implied[0] - self._origin) < 0.1 else self._origin)
        minute = 60.0 * round(self.first_tag / 60)
        milliseconds = round(self.first_tag % 1 * 1e3)
        if abs(self.first_tag - minute) >= 1:
            self.start_time = self.first_tag
            self.warnings.append(
                f"{self.file} starts at {iso_time(self.first_tag)}, not on a whole minute as "
                "loggers do. That tag is used as it is, and can be 9 ms off."
            )
            return
        shift, special = 0.0, self.sample_rate == 62.5
        if self._mark == "II" and special and milliseconds == 0:
            shift = -0.008
        elif self._mark == "III":
            shift = (-0.03 if special and milliseconds < 500 else -0.53) / self.sample_rate
        self.start_time = minute + shift

    def _scan(self) -> None:
        origin = self._origin
        shift = 0
        start = 0
        problem = self._cut
        while start < self._n_round:
            sound, implied = self._inspect(start, start + _ROUNDS_PER_READ + _LASTING - 1)
            padded = np.append(implied, [np.nan] * (_LASTING - 1)) - origin
            ahead = np.lib.stride_tricks.sliding_window_view(padded, _LASTING)[:_ROUNDS_PER_READ]
            lasting = (np.abs(ahead) > self._tolerance).all(axis=1)
            stop = int(lasting.argmax()) if lasting.any() else len(ahead)
            self._keep(start, sound[:stop], shift)
            start += stop
            if max(len(self.stretches), len(self.breaks)) > _MOST_STRETCHES:
                problem = f"it has over {_MOST_STRETCHES} faults; is the header's rate right?"
                break
            if not lasting.any():
                continue
            jump = float(np.median(ahead[stop]))
            self.breaks.append((start * self.per_block + shift, round(jump, 3)))
            origin += jump
            where = f"its time tags break by {jump:+.3f} s at sample {self.breaks[-1][0]}"
            followed = (
                self.on_break == "follow" and jump > 0 and origin - self._origin < _LONGEST_GAP
            )
            if followed:
                shift = round((origin - self._origin) * self.sample_rate)
            elif self.on_break != "ignore":
                problem = f'{where} (see the setting "breaks")'
                break
            if len(self.breaks) <= 5:
                taken = "which is kept as a gap" if followed else "which is ignored"
                self.warnings.append(f"{self.file}: {where}, {taken}.")
        if not self.stretches:
            raise self._refuse(problem or "it has no sound data block")
        kept = sum(stretch.stop - stretch.start for stretch in self.stretches)
        if problem or kept < self._n_round:
            self.warnings.append(
                f"{self.file}: {problem or 'it has damaged or empty blocks'}. Kept "
                f"{kept * self.per_block} samples a channel, up to "
                f"{iso_time(self.start_time + self.samples / self.sample_rate)}."
            )

    def _keep(self, start: int, sound: np.ndarray, shift: int) -> None:
        edges = start + np.flatnonzero(np.diff(sound, prepend=False, append=False))
        for begin, end in edges.reshape(-1, 2).tolist():
            last = self.stretches[-1] if self.stretches else None
            if last and (last.stop, self.samples) == (begin, begin * self.per_block + shift):
                self.stretches[-1] = replace(last, stop=end)
            else:
                self.stretches.append(Stretch(begin, end, begin * self.per_block + shift))


@cpu_kernel
def _decode(rounds: np.ndarray, per_block: int, width: int, counts: np.ndarray) -> None:
    """Fill `counts` (channel, sample) from big-endian integers of `width` bytes."""
    for number, channel in np.ndindex(rounds.shape[:2]):
        block, out = rounds[number, channel, _SAMPLES_AT:], counts[channel, number * per_block :]
        for n in range(per_block):
            at = np.uint64(n * width)
            value = 256 * np.int32(np.int8(block[at])) + block[at + np.uint64(1)]
            out[np.uint64(n)] = 256 * value + block[at + np.uint64(2)] if width == 3 else value


def _tag_seconds(tags: np.ndarray) -> np.ndarray:
    """Return Unix seconds of tags (n, 8 or more); NaN for an impossible one."""
    high, low, second, minute, hour, day, month, year = tags[:, :8].T
    year = np.select([year == 72, year == 73, year < 50], [2000, 2001, year + 2000], year + 1900)
    first = ((year - 1970) * 12 + month - 1).astype("datetime64[M]").astype("datetime64[s]")
    milliseconds = high * 256 + low
    seconds = first.astype(float) + 86400 * (day - 1) + 3600 * hour + 60 * minute + second
    possible = (milliseconds <= 1000) & (second <= 60) & (minute < 60) & (hour < 24)
    possible &= (day >= 1) & (day <= 31) & (month >= 1) & (month <= 12) & (year >= 1970)
    return np.where(possible, seconds + milliseconds / 1e3, np.nan)
