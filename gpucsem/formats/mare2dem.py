"""Read MARE2DEM's EMData and EMResp files. x lies along the strike, and y 90° clockwise."""

import re
from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass, field

import numpy as np

from gpucsem.conventions import (
    COMPLEX_NAN,
    COMPONENTS,
    HX,
    MU_0,
    Array,
    mean_heading,
    to_frame,
    wrap_heading,
)
from gpucsem.data.gather import Gather, imported_arrays
from gpucsem.data.track import DipReference, Place, Track
from gpucsem.data.water import Water
from gpucsem.errors import InputError
from gpucsem.formats import mare2dem_columns as col
from gpucsem.formats.mare2dem_columns import TYPE_CODES
from gpucsem.formats.reciprocity import unswap
from gpucsem.location import Location
from gpucsem.screening import readers_log as log
from gpucsem.screening.accounts import Account
from gpucsem.spelling import counted
from gpucsem.text import decode

MAX_BYTES, MAX_VALUES = 2**28, 10**8

_LARGEST = 1e30
_NUMBER = r"[-+]?[\d.]*\d\.?([eE][-+]?\d+)?"
_NO_VALUE = re.compile(r"(?i)[-+]?(nan|inf(inity)?|\*+)")
_BLOCKS = ("csem frequencies", "transmitters", "csem receivers", "data")
_KEYS = Account("keys", ("format", "phase convention", "reciprocity used"))
_Row = tuple[int, list[str]]


@dataclass
class EMData:
    """A file's content. `mare2dem_columns` names the columns of its three tables."""

    file: Location
    origin: tuple[float, float] = (0.0, 0.0)  # easting, northing
    strike: float = 0.0
    crs: str | None = None
    lead: bool = False
    reciprocity: bool = False
    frequency: np.ndarray = field(init=False)
    transmitters: np.ndarray = field(init=False)
    electric: np.ndarray = field(init=False)
    receivers: np.ndarray = field(init=False)
    names: list[str] = field(init=False)
    data: np.ndarray = field(init=False)

    def error(self, line: int, problem: str) -> InputError:
        return InputError(f"{self.file}, line {line}: {problem}.")


def read_emdata(file: Location, encoding: str | None = None) -> EMData:
    """Parse and check a file."""
    text = decode(file.read_file(MAX_BYTES), str(file), encoding)
    found = EMData(file)
    if not re.search(r"(?im)^\s*format\s*:\s*em(data|resp)_2", text):
        raise InputError(f"{file} has no line 'Format: EMData_2.x'. Is it a MARE2DEM data file?")
    lines = (
        (number, content)
        for number, line in enumerate(text.split("\n"), 1)
        if (content := re.split("[!%]", line, maxsplit=1)[0].strip())
    )
    blocks: dict[str, list[_Row]] = {}
    for number, line in lines:
        key, colon, value = (" ".join(part.lower().split()) for part in line.partition(":"))
        if not colon:
            raise found.error(number, "a row outside any block. Correct the count on its # line")
        if key.startswith("#"):
            name = key.lstrip("# ")
            if name in blocks:
                raise found.error(number, f"a second block of {name}. Keep one")
            blocks[name] = _block(found, lines, number, name, value)
        else:
            _read_key(found, number, key, value)
    stated_crs = re.search(r"(?m)^! CRS: (EPSG:\d+)\s*$", text)
    if stated_crs:
        found.crs = stated_crs[1]
    Account("blocks", _BLOCKS).tell(file, (name for name, rows in blocks.items() if rows))
    for name in _BLOCKS:
        if not blocks.get(name):
            raise InputError(f"{file} has no rows of '# {name}', so it holds no CSEM data.")
    found.frequency = _numbers(found, blocks["csem frequencies"], 1)[:, 0]
    if (found.frequency <= 0).any() or len(set(found.frequency)) < len(found.frequency):
        raise InputError(f"{file}: its CSEM frequencies must be positive and distinct.")
    _read_stations(found, blocks["transmitters"], blocks["csem receivers"])
    _read_data(found, blocks["data"])
    return found


def _block(
    found: EMData, lines: Iterator[tuple[int, str]], number: int, name: str, count: str
) -> list[_Row]:
    if not re.fullmatch("[0-9]{1,12}", count):
        raise found.error(number, f"{count!r:.40} is not a number of rows")
    rows: list[_Row] = []
    while len(rows) < int(count):
        at, line = next(lines, (0, "#"))
        if line.startswith("#"):
            raise found.error(
                number, f"{name} announces {count} rows, but {len(rows)} follow. Is it cut short"
            )
        rows.append((at, line.split()))
    return rows


def _read_key(found: EMData, number: int, key: str, value: str) -> None:
    if key.startswith("phase"):
        if value not in ("", "lag", "lead") or key != "phase convention":
            raise found.error(number, "write 'Phase Convention:', and then lag or lead")
        found.lead = value == "lead"
    elif key.startswith("reciprocity"):
        if value not in ("", "yes", "no"):
            raise found.error(number, "write 'Reciprocity Used:', and then yes or no")
        found.reciprocity = value == "yes"
    elif not key.startswith("utm"):
        _KEYS.tell(found.file, [key])
    elif value:
        parts = re.fullmatch(r"(\d\d?) ?([ns]) (.*)", value)
        if not parts or len(parts[3].split()) != 3:
            raise found.error(number, "give the zone, N or S, northing, easting and strike")
        northing, easting, found.strike = _numbers(found, [(number, parts[3].split())], 3)[0]
        found.origin = (easting, northing)
        if 1 <= int(parts[1]) <= 60:
            found.crs = f"EPSG:{(32600 if parts[2] == 'n' else 32700) + int(parts[1])}"


def _numbers(found: EMData, rows: list[_Row], count: int, needed: int | None = None) -> np.ndarray:
    """Read the first `count` cells. Those past the `needed` ones may be NaN."""
    values = np.empty((len(rows), count))
    for row, (number, cells) in zip(values, rows, strict=True):
        try:
            numbers = [
                np.nan if _NO_VALUE.fullmatch(cell) else float(cell.lower().replace("d", "e"))
                for cell in cells[:count]
            ]
        except ValueError:
            numbers = []
        if len(numbers) < count or not all(abs(value) < _LARGEST for value in numbers[:needed]):
            raise found.error(number, f"needs {count} numbers, with decimal points")
        row[:] = numbers
    return np.where(np.abs(values) < _LARGEST, values, np.nan)


def _read_stations(found: EMData, transmitters: list[_Row], receivers: list[_Row]) -> None:
    # Versions differ in the numbers before the names, and some files misstate their version.
    kinds, padded = [], []
    for number, cells in transmitters:
        at = next((n for n, c in enumerate(cells) if c.lower() in ("edipole", "bdipole")), 0)
        if not col.LENGTH <= at <= col.LENGTH + 2:
            raise found.error(number, "needs X, Y, Z, azimuth, dip, length and edipole or bdipole")
        kinds.append(cells[at].lower() == "edipole")
        padded.append((number, [*cells[:at], "0"]))
    found.transmitters = _numbers(found, padded, col.LENGTH + 1)
    found.electric = np.array(kinds)

    at, padded = col.SENSOR_LENGTH, []
    for number, cells in receivers:
        has_length = len(cells) > at and re.fullmatch(_NUMBER, cells[at])
        padded.append((number, [*cells[:at], cells[at] if has_length else "0"]))
    _numbers(found, receivers, at)  # so that a short row is named before it is padded
    found.receivers = _numbers(found, padded, at + 1)
    names = []
    for number, cells in receivers:
        if "\ufffd" in cells[-1]:
            raise found.error(number, "the name is not UTF-8. Give --encoding, like cp1252")
        rest = cells[at:]
        while len(rest) > 1 and re.fullmatch(r"[-+\d.eE]+", rest[0]):
            rest.pop(0)
        named = rest and (len(cells) > at + 1 or not re.fullmatch(r"[-+\d.eE]+", rest[0]))
        names.append(" ".join(rest) if named else "")
    distinct = all(names) and len(set(names)) == len(names)
    found.names = names if distinct else [f"RX{n + 1:02}" for n in range(len(names))]
    if any(names) and not distinct:
        log.info("%s: its receivers' names are not all distinct, so they are numbered.", found.file)


def _read_data(found: EMData, rows: list[_Row]) -> None:
    last = col.RESIDUAL if len(rows[0][1]) > col.RESIDUAL else col.ERROR
    found.data = _numbers(found, rows, last + 1, col.VALUE)
    indices = found.data[:, [col.FREQUENCY_NUMBER, col.TRANSMITTER_NUMBER, col.RECEIVER_NUMBER]]
    limits = [len(found.frequency), len(found.transmitters), len(found.receivers)]
    wrong = ((indices < 1) | (indices > limits) | (indices % 1 != 0)).any(axis=1)
    wrong &= found.data[:, col.TYPE] < col.FIRST_MT_TYPE  # which count other frequencies
    if wrong.any():
        raise found.error(rows[wrong.argmax()][0], "no such frequency, transmitter or receiver")
    first = np.unique(found.data[:, : col.VALUE], axis=0, return_index=True)[1]
    if len(first) < len(rows):
        again = np.setdiff1d(np.arange(len(rows)), first)[0]
        raise found.error(rows[again][0], "repeats an earlier datum. Keep one")


def emdata_gathers(
    found: EMData, water_conductivity: float, column: str | None = None
) -> tuple[list[Gather], dict[str, object]]:
    """Return a gather for each receiver that has data, and the attributes of their tow.

    `column` is "data" or "response". The default is the data, unless they are all zero.
    """
    keys, values, errors = _complex_data(found, column)
    if found.reciprocity:
        found, keys, values, errors = _unswapped(found, keys, values, errors)
    unit = np.where(keys[:, col.COMPONENT] < HX, 1.0, MU_0)
    values, errors = values / unit, errors / unit
    transmitters = found.transmitters
    receivers = found.receivers[np.unique(keys[:, col.RECEIVER])]
    _require_small_enough(found, keys, len(receivers))

    # The tow's x is whichever of the file's horizontal directions the antenna is nearest to.
    quarters = round(mean_heading(transmitters[keys[:, col.TRANSMITTER], col.AZIMUTH]) / 90)
    is_aligned = bool((receivers[:, col.THETA] % 90 == 0).all())
    if not is_aligned:
        log.warning(
            "%s: receivers are turned, so fields stay in their frames. To rotate them, run process "
            "with --set orientation.method=given.",
            found.file,
        )
    has_tilts = receivers[:, [col.ALPHA, col.BETA]].any() or transmitters[:, col.DIP].any()
    if has_tilts or np.ptp(transmitters[:, col.LENGTH]):
        log.info("%s has tilts or several antenna lengths, which only exports use.", found.file)
    if found.reciprocity:
        log.warning("%s uses reciprocity: its receivers are the ship's positions.", found.file)

    starts = np.flatnonzero(np.diff(keys[:, col.RECEIVER])) + 1
    gathers = [
        _gather(
            found,
            keys[rows],
            values[rows],
            errors[rows],
            quarters,
            is_aligned,
            water_conductivity,
        )
        for rows in np.split(np.arange(len(keys)), starts)
    ]
    attributes: dict[str, object] = {
        "heading": float(wrap_heading(found.strike + 90 * quarters)),
        "dipole_length": float(np.median(transmitters[:, col.LENGTH])),
        "frame": "tow" if is_aligned else "receiver",
        "strike": float(found.strike),
    }
    return gathers, attributes


def _require_small_enough(found: EMData, keys: np.ndarray, n_receiver: int) -> None:
    pairs = np.unique(keys[:, [col.RECEIVER, col.TRANSMITTER]], axis=0)
    most_sources = int(np.bincount(pairs[:, 0]).max())
    n_component = len(set(keys[:, col.COMPONENT]))
    if n_receiver * most_sources * len(found.frequency) * n_component > MAX_VALUES:
        raise InputError(f"{found.file} needs over {MAX_VALUES:.0e} values in a store. Split it.")


def _gather(
    found: EMData,
    keys: np.ndarray,
    values: np.ndarray,
    errors: np.ndarray,
    quarters: int,
    is_aligned: bool,
    water_conductivity: float,
) -> Gather:
    """Return one receiver's data, on a tow that runs so many `quarters` from the strike.

    They are along the tow's axes if all receivers are aligned with those, and else along its own.
    """
    number = keys[0, col.RECEIVER]
    receiver = found.receivers[number]
    turns = (quarters - round(receiver[col.THETA] / 90)) % 4 if is_aligned else 0
    dips = [receiver[col.ALPHA], receiver[col.BETA]]
    axis, sign, dips = quarter_turns(keys[:, col.COMPONENT], turns, dips)

    sources, rows = np.unique(keys[:, col.TRANSMITTER], return_inverse=True)
    present, columns = np.unique(axis, return_inverse=True)
    shape = (len(sources), len(found.frequency), len(present))
    response = np.full(shape, COMPLEX_NAN)
    sigma = np.full(shape, np.nan)
    at = (rows, keys[:, col.FREQUENCY], columns)
    response[at], sigma[at] = sign * values, errors

    antennas = found.transmitters[sources]
    easting, northing, depth = _on_map(found, antennas)
    track = Track(
        time=np.full(len(sources), np.nan),
        easting=easting,
        northing=northing,
        depth=depth,
        heading=wrap_heading(found.strike + antennas[:, col.AZIMUTH]),
        altitude=np.full(len(antennas), np.nan),
        dip=antennas[:, col.DIP],
        length=antennas[:, col.LENGTH],
        window=np.zeros(len(sources)),
        course=float(wrap_heading(found.strike + 90 * quarters)),
        dip_is_from=DipReference.LEVEL,
    )
    return Gather(
        receiver=found.names[number],
        tow="1",
        place=Place(*_on_map(found, receiver)),
        heading=float(wrap_heading(found.strike + receiver[col.THETA])),
        dips=(dips[0], dips[1]),
        water=Water.of(water_conductivity),
        track=track,
        frequency=found.frequency,
        components=[COMPONENTS[c] for c in present],
        **imported_arrays(response, sigma),
    )


def _on_map(found: EMData, stations: np.ndarray) -> tuple[Array, Array, Array]:
    """Return the easting, northing and depth of one row of stations, or of several."""
    x, y, z = stations.T[col.PLACE]
    north, east = to_frame(x, y, -found.strike)
    return found.origin[0] + east, found.origin[1] + north, z


def _unswapped(
    found: EMData, keys: np.ndarray, values: np.ndarray, errors: np.ndarray
) -> tuple[EMData, np.ndarray, np.ndarray, np.ndarray]:
    """Put a reciprocal file's receivers back on the seabed, or else keep its electric sources."""
    swapped = unswap(found.transmitters, found.electric, found.receivers, keys)
    if swapped is None:
        kept = found.electric[keys[:, col.TRANSMITTER]]
        if not kept.any():
            raise InputError(f"{found.file} has only magnetic sources, which cannot be imported.")
        if not kept.all():
            log.warning("%s: left out %d data of magnetic sources.", found.file, (~kept).sum())
        return found, keys[kept], values[kept], errors[kept]
    true = copy(found)
    true.transmitters, true.receivers, keys, signs = swapped
    true.names = [f"RX{n + 1:02}" for n in range(len(true.receivers))]
    true.reciprocity = False
    log.info("%s uses reciprocity, which is undone.", found.file)
    order = np.lexsort(keys.T[::-1])
    return true, keys[order], (signs * values)[order], errors[order]


def quarter_turns(
    axis: np.ndarray, turns: int, dips: list[float]
) -> tuple[np.ndarray, np.ndarray, list[float]]:
    """Return component numbers, their signs and the axes' dips, after clockwise right angles."""
    sign = np.ones(len(axis))
    for _ in range(turns):  # the new x is the old y, and the new y is minus the old x
        sign = np.where(axis % 3 == 0, -sign, sign)
        axis = axis + np.array([1, -1, 0])[axis % 3]
        dips = [dips[1], -dips[0]]
    return axis, sign, dips


def _complex_data(found: EMData, column: str | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return sorted (receiver, transmitter, frequency, component) from 0, values and sigmas.

    Magnetic data are still in tesla.
    """
    table = found.data
    has_response = table.shape[1] > col.RESPONSE
    if column not in (None, "data", "response") or (column == "response" and not has_response):
        raise InputError(f"{found.file} has no column {column!r}. Choose data or response.")
    if column is None:
        column = "response" if has_response and not table[:, col.VALUE].any() else "data"
        if has_response:
            log.info("%s: took its column %s. --column chooses the other.", found.file, column)

    # Gather the rows of each datum, by their part in the order of TYPE_CODES.
    codes = np.array(list(TYPE_CODES.values()))
    rows, parts, components = np.nonzero(table[:, col.TYPE, None, None] == codes)
    numbers = table[rows][:, [col.RECEIVER_NUMBER, col.TRANSMITTER_NUMBER, col.FREQUENCY_NUMBER]]
    keys = np.column_stack([numbers.astype(int) - 1, components])
    keys, place = np.unique(keys, axis=0, return_inverse=True)
    value, error = np.full((2, len(codes), len(keys)), np.nan)
    value[parts, place.ravel()] = table[rows, col.RESPONSE if column == "response" else col.VALUE]
    error[parts, place.ravel()] = table[rows, col.ERROR]

    real, imaginary, amplitude, phase, logarithm = value
    real_error, imaginary_error, amplitude_error, phase_error, log_error = error
    linear = np.isfinite(amplitude)
    cartesian = np.isfinite(real + imaginary)
    amplitude = np.where(linear, amplitude, 10 ** np.clip(logarithm, -99, 99))
    radial = np.where(linear, amplitude_error, log_error * np.log(10) * amplitude)
    fields = np.where(cartesian, real + 1j * imaginary, amplitude * np.exp(1j * np.radians(phase)))
    pair = np.where(
        cartesian, [real_error, imaginary_error], [radial, np.radians(phase_error) * amplitude]
    )
    sigma = np.hypot(*pair) / np.sqrt(2)
    # A template's zeros are no data as logarithms either: no field comes near 1 V/(A m²).
    is_template = ~cartesian & ~linear & (logarithm == 0)
    is_template |= ~cartesian & (phase == 0) & (phase_error == 0) & (radial > 0)
    is_template |= fields == 0
    kept = np.isfinite(fields) & ~is_template
    kept &= found.electric[keys[:, col.TRANSMITTER]] | found.reciprocity

    # Each row that is left out, under the first cause that it meets.
    datum, is_polar = place.ravel(), parts >= list(TYPE_CODES).index("amplitude")
    is_twin = np.where(cartesian[datum], is_polar, ~is_polar)
    is_twin |= linear[datum] & (parts == list(TYPE_CODES).index("log"))
    has_no_value = np.isnan(value[parts, datum])
    lacks_one = np.bincount(datum, has_no_value, len(keys))[datum] > 0
    causes = {
        "with NaN for a value": has_no_value,
        "whose other part is NaN": lacks_one & ~np.isfinite(fields)[datum],
        "with the zeros of a template": is_template[datum],
        "with a real or imaginary part alone": ~np.isfinite(fields)[datum] & ~is_polar,
        "with an amplitude or a phase alone": ~np.isfinite(fields)[datum],
        "of magnetic sources": ~kept[datum],
        "that give a datum again in another form": is_twin,
    }
    counts, is_left = {}, np.ones(len(rows), bool)
    for cause, holds in causes.items():
        counts[cause] = int((holds & is_left).sum())
        is_left &= ~holds
    n_mt = int((table[:, col.TYPE] >= col.FIRST_MT_TYPE).sum())
    counts |= {"of MT data": n_mt, "of ellipses or unknown types": len(table) - len(rows) - n_mt}
    left_out = ", ".join(f"{count:,} {cause}" for cause, count in counts.items() if count)
    message = f"{found.file}: kept {is_left.sum():,} of {len(table):,} rows. Left out: {left_out}."
    if not kept.any():
        raise InputError(message)
    if left_out:
        log.warning("%s", message)
    if n_unrated := int((~(sigma > 0) & kept).sum()):
        text = "%s: no positive error is given for %s, so their sigma is missing."
        log.info(text, found.file, counted(n_unrated, "datum"))
    fields = fields.conj() if found.lead else fields
    return keys[kept], fields[kept], np.where(sigma > 0, sigma, np.nan)[kept]
