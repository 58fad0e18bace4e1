"""Which part of a file to read, and the syntax of its ranges."""

import re
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from numbers import Integral
from typing import NamedTuple

import numpy as np

from jaxcal.errors import InputError
from jaxcal.options import check_options, option
from jaxcal.units import SPEED_OF_LIGHT

_MJD_ZERO = datetime(1858, 11, 17, tzinfo=UTC)
_QUANTITY = re.compile(r"((?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?)\s*([a-z]*)")
# Each unit's base unit, and its size in that unit.
_UNITS = {
    "channels": {"hz": ("Hz", 1.0), "khz": ("Hz", 1e3), "mhz": ("Hz", 1e6), "ghz": ("Hz", 1e9)},
    "uv_range": {
        "m": ("m", 1.0),
        "km": ("m", 1e3),
        "lambda": ("lambda", 1.0),
        "klambda": ("lambda", 1e3),
        "mlambda": ("lambda", 1e6),
    },
}
_EXAMPLES = {
    "windows": "0,2,4~7",
    "channels": "4~59 or 1.2~1.4GHz",
    "times": "0~99 or 2024-03-01T10:00~2024-03-01T11:30",
    "uv_range": "100m~5km or ~20klambda",
}


class Range(NamedTuple):
    """An interval that includes both ends, in "index", "Hz", "s", "m" or "lambda"."""

    low: float
    high: float
    unit: str

    def holds(self, values: np.ndarray) -> np.ndarray:
        return (values >= self.low) & (values <= self.high)


@dataclass(frozen=True, kw_only=True)
class Selection:
    """The part of a file to read. None selects everything."""

    field: str | None = option(
        None, str, "Fields by name, number or range, such as 3C286 or 2,5~9; several are a mosaic."
    )
    data_column: str = option("DATA", str, "The Measurement Set's column to read, such as CORRECTED_DATA.")
    windows: str | None = option(None, str, f"Spectral windows (IFs) from 0, such as {_EXAMPLES['windows']}.")
    channels: str | None = option(None, str, f"Channels of each window, such as {_EXAMPLES['channels']}.")
    times: str | None = option(None, str, f"Time stamps from 0, or UTC, such as {_EXAMPLES['times']}.")
    uv_range: str | None = option(None, str, f"Projected baseline lengths, such as {_EXAMPLES['uv_range']}.")
    aips_calibration: str | None = option(None, str, "The AIPS tables of gains to apply to UVFITS, such as CL2 or SN1.")

    def __post_init__(self) -> None:
        for name in ("field", "windows", "channels", "times"):
            value = getattr(self, name)
            if isinstance(value, Integral) and not isinstance(value, bool):
                object.__setattr__(self, name, str(value))
        check_options(self)
        for name in _EXAMPLES:
            self.ranges(name)

    def ranges(self, name: str) -> list[Range]:
        """The ranges of one option; a single unbounded one if it is not set."""
        text = getattr(self, name)
        if text is None:
            return [Range(-np.inf, np.inf, "index")]
        try:
            return [_parse_range(name, part.strip()) for part in text.split(",")]
        except (ValueError, KeyError, OverflowError):
            raise InputError(
                f"{name} is {text!r}, which is not a list of ranges from low to high; write it like {_EXAMPLES[name]}"
            ) from None

    def keeps(self, name: str, index: np.ndarray, value: np.ndarray) -> np.ndarray:
        """Which windows, channels or times are selected, given their numbers and their values in Hz or s."""
        kept = [span.holds(index if span.unit == "index" else value) for span in self.ranges(name)]
        return np.any(kept, axis=0)

    def keeps_uv(self, uvw: np.ndarray, frequency: np.ndarray) -> np.ndarray:
        """Which samples (row, channel) lie in `uv_range`."""
        metres = np.hypot(uvw[:, :1], uvw[:, 1:2])
        kept = np.zeros((len(uvw), len(frequency)), bool)
        for span in self.ranges("uv_range"):
            kept |= span.holds(metres * frequency / SPEED_OF_LIGHT if span.unit == "lambda" else metres)
        return kept


def format_time(seconds: float) -> str:
    """MJD seconds as the UTC text that `times` accepts."""
    try:
        return (_MJD_ZERO + timedelta(seconds=round(seconds))).strftime("%Y-%m-%dT%H:%M:%S")
    except OverflowError:
        return f"{seconds:g} s"


def _parse_range(name: str, text: str) -> Range:
    ends = [end.strip() for end in text.split("-" if re.fullmatch(r"\d+\s*-\s*\d+", text) else "~")]
    if len(ends) > 2 or not any(ends):
        raise ValueError(text)
    # A unit on one end serves both.
    quantities = [_QUANTITY.fullmatch(end.lower()) for end in ends]
    shared_unit = max((match[2] for match in quantities if match), default="")
    parsed = [_parse_end(name, end, shared_unit) if end else None for end in (ends[0], ends[-1])]
    (unit,) = {end[1] for end in parsed if end}
    low = parsed[0][0] if parsed[0] else -np.inf
    high = parsed[1][0] if parsed[1] else np.inf
    if low > high or (len(ends) == 1 and unit != "index"):
        raise ValueError(text)
    # Times are printed to the second, and a printed time must select its stamp.
    margin = 0.5 if unit == "s" else 0.0
    return Range(low - margin, high + margin, unit)


def _parse_end(name: str, text: str, shared_unit: str) -> tuple[float, str]:
    match = _QUANTITY.fullmatch(text.lower())
    if match and (match[2] or shared_unit):
        unit, size = _UNITS[name][match[2] or shared_unit]
        return float(match[1]) * size, unit
    if match and name != "uv_range":
        return float(int(text)), "index"
    if name == "times":
        moment = datetime.fromisoformat(text)
        return (moment.replace(tzinfo=moment.tzinfo or UTC) - _MJD_ZERO).total_seconds(), "s"
    raise ValueError(text)
