"""Hide rows of a Measurement Set from the solvers, and score their predictions of those rows."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from casacore import tables

SHARE = 0.1  # of the rows
_PARALLEL_HANDS = 1, 5, 8, 9, 12  # casacore's codes for I, RR, LL, XX and YY


class Hidden(NamedTuple):
    """The hidden rows of one data description, as they were. Flagged samples and cross-hands have no weight."""

    rows: np.ndarray
    vis: np.ndarray
    weight: np.ndarray


class Misfit(NamedTuple):
    """The mean of weight · |error|², with no outlier weighted down; and the weighted rms error in the data's units."""

    chi2: float
    rms: float


def hide(path: Path, seed: int, column: str = "DATA") -> list[Hidden]:
    """Flag a random share of the cross-correlations, and put zeros in their place. This changes the set."""
    parts = []
    with tables.table(str(path), readonly=False, ack=False) as main:
        chosen = np.random.default_rng([seed, len(main)]).random(len(main)) < SHARE
        chosen &= (main.getcol("ANTENNA1") != main.getcol("ANTENNA2")) & ~main.getcol("FLAG_ROW")
        descriptions = main.getcol("DATA_DESC_ID")
        for description in np.unique(descriptions[chosen]):
            rows = np.flatnonzero(chosen & (descriptions == description))
            with main.selectrows(rows) as part:
                vis = part.getcol(column)
                has_spectrum = "WEIGHT_SPECTRUM" in part.colnames() and part.iscelldefined("WEIGHT_SPECTRUM", 0)
                weight = part.getcol("WEIGHT_SPECTRUM") if has_spectrum else part.getcol("WEIGHT")[:, None]
                usable = ~part.getcol("FLAG") & np.isfinite(vis) & (weight > 0) & _is_parallel(path, int(description))
                parts.append(Hidden(rows, np.where(usable, vis, 0), np.where(usable, weight, 0).astype(float)))
                part.putcol(column, np.zeros_like(vis))
    if not any(part.weight.any() for part in parts):
        raise SystemExit("no hidden row has an unflagged parallel hand; give a set with more data")
    set_flags(path, parts, True)
    return parts


def set_flags(path: Path, hidden: list[Hidden], value: bool) -> None:
    """Of the hidden rows alone."""
    with tables.table(str(path), readonly=False, ack=False) as main:
        for rows, vis, _ in hidden:
            with main.selectrows(rows) as part:
                part.putcol("FLAG", np.full(vis.shape, value))


def misfit(path: Path, hidden: list[Hidden], column: str | None) -> Misfit:
    """Of the prediction in `column`. None scores an empty sky."""
    squares = 0.0
    with tables.table(str(path), ack=False) as main:
        for rows, vis, weight in hidden:
            with main.selectrows(rows) as part:
                error = vis - part.getcol(column) if column else vis
            squares += np.sum(weight * abs(error) ** 2, where=weight > 0)
    samples = sum(np.count_nonzero(part.weight) for part in hidden)
    total_weight = sum(part.weight.sum() for part in hidden)
    return Misfit(float(squares / samples), float(np.sqrt(squares / total_weight)))


def _is_parallel(path: Path, description: int) -> np.ndarray:
    with tables.table(str(path / "DATA_DESCRIPTION"), ack=False) as table:
        setup = table.getcell("POLARIZATION_ID", description)
    with tables.table(str(path / "POLARIZATION"), ack=False) as table:
        return np.isin(table.getcell("CORR_TYPE", setup), _PARALLEL_HANDS)
