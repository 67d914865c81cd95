"""The `long_name` and `units` of every variable, in the manner of the CF conventions."""

from collections.abc import Hashable
from functools import cache
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import xarray as xr

FIELD_UNITS = {"E": "V A-1 m-2", "H": "m-2"}
"""Of a response per unit source moment, as UDUNITS writes them."""

_BY_COMPONENT = "V A-1 m-2 for E, m-2 for H"
_NONE, _DEGREE, _CONDUCTIVITY = "1", "degree", "S m-1"
_TIME = None  # xarray keeps a time's units in its encoding

_VARIABLES: dict[str, tuple[str, str | None]] = {
    "receiver": ("receiver id", _NONE),
    "tow": ("tow id", _NONE),
    "component": ("field component", _NONE),
    "units": ("units of each component", _NONE),
    "kind": ("field, E or H", _NONE),
    "frequency": ("frequency", "Hz"),
    "flags": ("quality flags", _NONE),
    # The receiver table, beside the columns that `estimates` describes
    "easting": ("easting of the receiver", "m"),
    "northing": ("northing of the receiver", "m"),
    "depth": ("depth of the receiver", "m"),
    "sample_rate": ("sample rate", "Hz"),
    "start_time": ("start of the recording, by the receiver clock", _TIME),
    # Tows
    "field": ("response per unit source moment", _BY_COMPONENT),
    "sigma": ("standard error of the response's real and of its imaginary part", _BY_COMPONENT),
    "muted_field": ("response that an edit of its component has muted", _BY_COMPONENT),
    "up": ("upgoing response", _BY_COMPONENT),
    "down": ("downgoing response", _BY_COMPONENT),
    "windows": ("number of windows in the stack", _NONE),
    "window_seconds": ("length of the window", "s"),
    "xy_correlation": ("correlation of the noise in x and y", _NONE),
    "neighbour_correlation": ("correlation of the noise in consecutive stacks", _NONE),
    "time": ("centre of the stack", _TIME),
    "offset": ("distance of the source, negative while it approaches", "m"),
    "midpoint": ("midpoint of source and receiver, along the tow from the receivers' centre", "m"),
    "midpoint_easting": ("easting of the midpoint of source and receiver", "m"),
    "midpoint_northing": ("northing of the midpoint of source and receiver", "m"),
    "source_easting": ("easting of the antenna's midpoint", "m"),
    "source_northing": ("northing of the antenna's midpoint", "m"),
    "source_depth": ("depth of the antenna's midpoint", "m"),
    "source_altitude": ("height of the antenna above the seabed", "m"),
    "source_heading": ("heading of the antenna, clockwise from grid north", _DEGREE),
    "source_dip": ("dip of the antenna, front end down", _DEGREE),
    "source_length": ("length of the antenna", "m"),
    "current": ("amplitude of the source current", "A"),
    "current_phase": ("phase of the source current", _DEGREE),
    "x_dip": ("dip of the receiver's x axis", _DEGREE),
    "y_dip": ("dip of the receiver's y axis", _DEGREE),
    # Noise
    "channel": ("channel, as the receiver recorded it", _NONE),
    "band": ("centre of the band of frequencies", "Hz"),
    "density": (
        "amplitude spectral density of the noise",
        "V m-1 Hz-1/2 for E, A m-1 Hz-1/2 for H",
    ),
    # Self-calibration
    "layer": ("depth of the layer's top below the seabed", "m"),
    "stray": ("whether this passage contradicts the others", _NONE),
    "turn_change": ("turn of the channels on a passage where they changed, clockwise", _DEGREE),
    "gain_change": ("gain of the channels on a passage where they changed", _NONE),
    # Orientation
    "angle": ("trial heading", _DEGREE),
    "bin_heading": ("heading from the gamma sums of one offset bin, modulo 180", _DEGREE),
    "orientation/offset": ("centre of the offset bin", "m"),
    "orientation/misfit": ("crossline share of the power", _NONE),
    # Reflection responses
    "virtual_source": ("id of the receiver at the virtual source", _NONE),
    "source_component": ("component of the virtual source", _NONE),
    "response": ("reflection response", "m-2"),
    "response_sigma": ("whole standard error of the reflection response", "m-2"),
    "2d/response": ("reflection response to a line source", "m-1"),
    "2d/response_sigma": ("whole standard error of the reflection response", "m-1"),
    "profile": ("reflection response of one receiver, before pairs are averaged", "m-2"),
    "profile_sigma": ("standard error of the profile", "m-2"),
    "total": ("total Ex", FIELD_UNITS["E"]),
    "upgoing": ("upgoing Ex, by the plane wave", FIELD_UNITS["E"]),
    "relative_error": ("error of the response over its size, at 3 to 9 skin depths", _NONE),
    "reciprocity": ("median relative change that makes pairs reciprocal", _NONE),
    "min_offset": ("nearest offset with an error under 20 %", "m"),
    "max_offset": ("farthest offset with an error under 20 %", "m"),
    "misfit": ("misfit of the deconvolution", _NONE),
    "singular_values": ("singular values of the downgoing field", FIELD_UNITS["E"]),
    "2d/singular_values": ("singular values of the downgoing field", "V A-1 m-1"),
    "gain_e": ("fitted gain of E", _NONE),
    "gain_h": ("fitted gain of H", _NONE),
    "passage_receiver": ("receiver of the passage", _NONE),
    "passage_line": ("line of the passage", _NONE),
    "passage_heading": ("heading of the passage's line", _DEGREE),
    "passage_flags": ("data flags of the passage's profile", _NONE),
    "passage_misfit": ("RMS of the residuals over their errors", _NONE),
    # Waveforms, plans and tallies
    "waveform": ("name of the waveform", _NONE),
    "harmonic": ("harmonic number", _NONE),
    "amplitude": ("amplitude over the peak current", _NONE),
    "phase": ("phase of the cosine series about the quarter period", _DEGREE),
    "threshold": ("least amplitude over the peak current", _NONE),
    "coverage": ("decades from the fundamental to the last harmonic above the threshold", _NONE),
    "level": ("current over its peak", _NONE),
    "mean": ("mean current over its peak", _NONE),
    "waveforms/time": ("time in the period", "s"),
    "score": ("value of the objective", _NONE),
    "transitions": ("switching times in the first quarter, in periods", _NONE),
    "sinh": ("crossline places of sinh-spaced source lines", "m"),
    "adaptive": ("crossline places of adaptively chosen source lines", "m"),
    "outcome": ("whether data were kept, or why they were left out", _NONE),
    "count": ("number of data", _NONE),
    "findings/level": ("refusal, warning or note", _NONE),
    "check": ("name of the check", _NONE),
    "subject": ("receiver or tow that was checked", _NONE),
    "text": ("what was found", _NONE),
    "flag": ("data flags that the finding raises", _NONE),
    "start": ("time from which the finding holds", _NONE),
    "end": ("time up to which the finding holds", _NONE),
    "components": ("components for which the finding holds", _NONE),
    "case": ("kernel or stage that was checked", _NONE),
    "error": ("largest relative difference between device and CPU", _NONE),
    "tolerance": ("largest difference that passes", _NONE),
    "passed": ("whether the case passed", _NONE),
}

# Names that are made from one above, and have its units.
_PREFIXES = {
    "given_": "{}, as stated in the input",
    "true_": "{}, as simulated",
}
_SUFFIXES = {"_error": "standard error of: {}", "_sigma": "noise in: {}"}


@cache
def _all_variables() -> dict[str, tuple[str, str | None]]:
    from gpucsem.data.estimates import STORED_KINDS, columns_of  # late, as `--help` needs no NumPy

    columns = [column for kind in STORED_KINDS for column, _ in columns_of(kind).values()]
    return _VARIABLES | {column.name: (column.long_name, column.units) for column in columns}


def attributes_of(name: str, context: str = "") -> dict[str, str]:
    """Return a variable's `long_name` and `units`, or nothing if gpucsem does not know it.

    `context` tells apart names that have several meanings: it is the group's name, or "2d".
    """
    variables = _all_variables()
    known = variables.get(f"{context}/{name}") or variables.get(name)
    if known:
        long_name, units = known
        return (
            {"long_name": long_name} if units is None else {"long_name": long_name, "units": units}
        )
    stems = [(name.removeprefix(prefix), wording) for prefix, wording in _PREFIXES.items()]
    stems += [(name.removesuffix(suffix), wording) for suffix, wording in _SUFFIXES.items()]
    for stem, wording in stems:
        attributes = attributes_of(stem, context) if stem != name else {}
        if attributes:
            return attributes | {"long_name": wording.format(attributes["long_name"])}
    return {}


def described(dataset: "xr.Dataset", context: str = "") -> "xr.Dataset":
    """Give a dataset's variables the attributes that they lack, in place, and return it."""
    for name, variable in dataset.variables.items():
        described: dict[Hashable, str] = dict(attributes_of(str(name), context).items())
        if variable.dtype.kind in "Mm":
            described.pop("units", None)
        variable.attrs = described | variable.attrs
    return dataset
