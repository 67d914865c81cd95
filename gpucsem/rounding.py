"""Numbers for people to read, with no more digits than their errors support."""

import math

_TWO_DIGITS_BELOW = 2.0  # an error that begins with 1 keeps a second digit


def decimals_for(error: float, most: int) -> int:
    """Return the decimals that show an error's first digit, up to `most`."""
    if not 0 < error < math.inf:
        return most
    return max(0, min(most, -math.floor(math.log10(error / _TWO_DIGITS_BELOW))))


def fixed(value: float, decimals: int) -> str:
    """Write a number to some decimals, and never as -0."""
    return f"{round(value, decimals) + 0.0:.{decimals}f}"


def error_text(error: float, decimals: int) -> str:
    """Write an error, rounded up where it would read as 0."""
    return fixed(max(error, 10.0**-decimals), decimals)


def heading_text(degrees: float, decimals: int = 1) -> str:
    """Write a heading from 0 up to 360, but never as 360."""
    return fixed(round(degrees, decimals) % 360, decimals)


def percent(share: float) -> str:
    """Write a share as a percentage, to two digits and never with an exponent."""
    if math.isnan(share):
        return "unknown"
    if share > 9.995:
        return "over 999 %"
    decimals = decimals_for(100 * share / 5, most=3)
    return f"{float(fixed(100 * share, decimals)):g} %"
