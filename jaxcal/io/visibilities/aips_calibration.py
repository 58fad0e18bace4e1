"""AIPS's tables of antenna gains, CL and SN, and how they correct visibilities.

The signs, units and interpolation are those of AIPS, as Obit (W. D. Cotton) implements them.
"""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int

from jaxcal.errors import InputError
from jaxcal.io.visibilities.aips_tables import columns_of
from jaxcal.io.visibilities.visibility_file import Window
from jaxcal.units import SPEED_OF_LIGHT

TableName = tuple[str, int]  # the kind, such as "CL", and the version
GAIN_TABLES = ("CL", "SN")
# Each one's first version that changes the data: CL 1 comes with every multi-source file, and holds unit gains.
CALIBRATION_TABLES = {"CL": 2, "SN": 1, "BP": 1, "BL": 1, "PD": 1}
_BLANK = np.frombuffer(b"INDE", "<f4")[0]  # AIPS's mark of a missing number; on export it should become NaN


def choose_tables(wanted: str, held: Iterable[TableName], path: Path) -> list[TableName]:
    """Those that a list such as "CL2" or "CL,SN3" names. With no number, or with 0, it is the highest version."""
    held = sorted(name for name in held if name[0] in GAIN_TABLES)
    chosen = []
    for item in wanted.upper().split(","):
        match = re.fullmatch(r"\s*(?:AIPS\s*)?(CL|SN)[\s:#]*([0-9]{0,9})\s*", item)
        if match is None:
            raise InputError(f"aips_calibration is {wanted!r}; name CL or SN tables, such as CL2, SN1 or CL2,SN3")
        kind = match[1]
        version = int(match[2] or 0)
        found = [name for name in held if name[0] == kind and version in (0, name[1])]
        if not found:
            listing = ", ".join(f"{kind}{version}" for kind, version in held)
            remedy = f"choose from {listing}" if held else "leave out --aips-calibration"
            raise InputError(f"{path} has no table {item.strip()}; {remedy}")
        chosen.append(found[-1])
    if len(set(chosen)) < len(chosen) or [kind for kind, _ in chosen].count("CL") > 1:
        raise InputError(f"aips_calibration {wanted!r} would apply gains twice; name one CL table, and each SN once")
    return chosen


def unapplied_warning(held: Iterable[TableName], applied: list[TableName], path: Path) -> str | None:
    """What to say of the tables that may be needed. Whoever chose a table of gains has seen the others."""
    left = sorted(name for name in held if name[1] >= CALIBRATION_TABLES[name[0]])
    left = [name for name in left if not (applied and name[0] in GAIN_TABLES)]
    if not left:
        return None
    highest = dict(left)
    remedies = [f"give --aips-calibration {kind}{highest[kind]}" for kind in GAIN_TABLES if kind in highest][:1]
    if others := [kind for kind in highest if kind not in GAIN_TABLES]:
        remedies.append(f"apply {' and '.join(others)} with AIPS's SPLIT and export again")
    return (
        f"{path} holds calibration tables ({', '.join(f'AIPS {kind}' for kind in highest)}), which are not applied. "
        f"If the data need them, {', or '.join(remedies)}."
    )


class RowLabels(NamedTuple):
    """What selects the solutions for each of some rows. A file without sources has the source 0."""

    station: Int[np.ndarray, " row"]
    subarray: Int[np.ndarray, " row"]
    frequency_setup: Int[np.ndarray, " row"]
    source: Int[np.ndarray, " row"]


class GainTable:
    """A CL or SN table. A visibility is corrected by multiplying it by conj(g₁) · g₂, where each antenna has

        g = (REAL + i IMAG) / MGMOD · exp(2πi (DELAY · (ν − ν₀) + RATE · ν₀ · (t − TIME) + DISP · c λ))

    and ν₀ is the IF's reference frequency. Between two entries the amplitudes and delays are interpolated linearly,
    and the phase is that of the interpolated complex gain. The nearer entry stands alone if the other is flagged, or
    has another reference antenna. A time whose nearer entry is flagged has no solution.

    Args:
        origin: The time, in seconds, from which its days count.
    """

    def __init__(self, hdu: Any, origin: float, if_count: int) -> None:
        table = columns_of(hdu)
        order = np.argsort(table["TIME"], kind="stable")
        table = {name.replace(" ", ""): values[order] for name, values in table.items()}
        feeds = "12" if "REAL2" in table and hdu.header.get("NO_POL", 2) > 1 else "1"

        def by_feed(name: str, default: float | None = None) -> Float[np.ndarray, "entry window feed"]:
            shape = (len(order), if_count)
            if default is not None and f"{name}1" not in table:
                return np.full((*shape, len(feeds)), default)
            stored = [table[name + feed] for feed in feeds]
            if stored[0].size != np.prod(shape) and name != "DISP":
                raise ValueError(f"its table {hdu.name} {hdu.ver} has another number of IFs than its data")
            values = np.stack([np.broadcast_to(np.c_[each], shape) for each in stored], axis=-1, dtype=float)
            return np.where((values == _BLANK) | np.isinf(values), np.nan, values)

        mean_modulus = hdu.header.get("MGMOD", 1.0)
        self._time = origin + 86400 * table["TIME"].astype(float)
        self._gain = (by_feed("REAL") + 1j * by_feed("IMAG")) / (mean_modulus if mean_modulus > 0 else 1.0)
        self._delay = by_feed("DELAY", 0.0)
        self._rate = by_feed("RATE", 0.0)
        self._dispersion = by_feed("DISP", 0.0)
        self._reference = by_feed("REFANT", 0.0)
        finite = np.isfinite(self._gain + self._delay + self._rate + self._dispersion)
        self._solved = finite & (self._gain != 0) & (by_feed("WEIGHT", 1.0) > 0)
        anything = np.zeros(len(order), int)
        self._labels = RowLabels(
            table["ANTENNANO."], *(table.get(name, anything) for name in ("SUBARRAY", "FREQID", "SOURCEID"))
        )
        self._entries: dict[tuple[int, ...], np.ndarray] = {}

    def corrections(
        self, window: Window, reference_frequency: float, time: np.ndarray, first: RowLabels, second: RowLabels
    ) -> Complex[np.ndarray, "row channel correlation"]:
        """The factors for rows of these times, between these two antennas; NaN where one has no solution."""
        left, right = (self._gains(window, reference_frequency, time, labels) for labels in (first, second))
        # The second solution is that of L or Y. A table of one serves both feeds, and Stokes parameters take the first.
        last = left.shape[-1] - 1
        p, q = np.array([[last * (name[end] in "LY") for name in window.correlations] for end in (0, -1)])
        return left[..., p].conj() * right[..., q]

    def _gains(
        self, window: Window, reference_frequency: float, time: np.ndarray, labels: RowLabels
    ) -> Complex[np.ndarray, "row channel feed"]:
        gains = np.full((len(time), len(window.frequency), self._gain.shape[-1]), np.nan, complex)
        distinct, group = np.unique(labels, axis=1, return_inverse=True)
        for number, label in enumerate(distinct.T.tolist()):
            rows = np.flatnonzero(group.ravel() == number)
            entries = self._entries_of(*label)
            if len(entries):
                times, slot = np.unique(time[rows], return_inverse=True)
                gains[rows] = self._interpolated(entries, window, reference_frequency, times)[slot]
        return gains

    def _entries_of(self, station: int, subarray: int, frequency_setup: int, source: int) -> np.ndarray:
        """In time order. A label of 0 or less stands for all. A source that the table lacks takes the others'."""
        key = station, subarray, frequency_setup, source
        if key not in self._entries:
            own = self._labels
            wanted = (own.subarray <= 0) | (own.subarray == subarray)
            wanted &= (own.frequency_setup <= 0) | (own.frequency_setup == frequency_setup)
            if (wanted & (own.source == source)).any() and source > 0:
                wanted &= (own.source <= 0) | (own.source == source)
            self._entries[key] = np.flatnonzero(wanted & (own.station == station))
        return self._entries[key]

    def _interpolated(
        self, entries: np.ndarray, window: Window, reference_frequency: float, time: np.ndarray
    ) -> Complex[np.ndarray, "time channel feed"]:
        later = np.searchsorted(self._time[entries], time)
        pair = entries[np.clip([later - 1, later], 0, len(entries) - 1)]
        pair = np.take_along_axis(pair, np.argsort(np.abs(time - self._time[pair]), axis=0, kind="stable"), axis=0)
        elapsed = (time - self._time[pair])[..., None]  # (nearer and farther, time, 1)
        solved = self._solved[pair, window.number]
        reference = self._reference[pair, window.number]
        gain, delay, rate, dispersion = (
            np.where(solved, values[pair, window.number], 0)
            for values in (self._gain, self._delay, self._rate, self._dispersion)
        )
        farther = np.abs(elapsed[0]) / np.maximum(np.abs(elapsed).sum(axis=0), 1e-9)
        farther = farther * (solved[1] & (reference[0] == reference[1]))
        share = np.stack([1 - farther, farther])

        gain = gain * np.exp(2j * np.pi * rate * reference_frequency * elapsed)
        amplitude = np.where(solved[0], (share * np.abs(gain)).sum(axis=0), np.nan)[:, None]
        frequency = window.frequency[:, None]
        turns = (share * delay).sum(axis=0)[:, None] * (frequency - reference_frequency)
        turns += (share * dispersion).sum(axis=0)[:, None] * SPEED_OF_LIGHT**2 / frequency
        return amplitude * np.exp(1j * (np.angle((share * gain).sum(axis=0))[:, None] + 2 * np.pi * turns))
