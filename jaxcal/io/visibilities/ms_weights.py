"""Which columns of a Measurement Set hold the weights and flags of a column of visibilities."""

from dataclasses import dataclass

import numpy as np
from casacore import tables

from jaxcal.errors import InputError
from jaxcal.io.visibilities.ms_table import is_filled, read_cells

ORIGINAL = "JAXCAL_ORIGINAL_"  # before the name of a column that `write_columns` has set aside
ADDED_FLAG = "JAXCAL_ADDED_FLAG"  # its keywords are VERSION, and CORRECTED: the column that the new weights describe
VERSION = 1
UNWEIGHTED = "JAXCAL_LEFT_WEIGHTS"  # a keyword of a CORRECTED_DATA whose making rescaled no weight
_SAMPLE_ROWS = 512
_AGREEMENT = 0.01


@dataclass(frozen=True)
class WeightColumns:
    """The columns that hold the weights and flags of one data column.

    Attributes:
        row, spectrum: The columns for each correlation, and for each channel too. The second wins where it is defined.
        added_flag: A column of flags that do not apply.
    """

    row: str
    spectrum: str | None
    added_flag: str | None = None

    def read(self, table: tables.table, start: int, shape: tuple[int, int, int]) -> tuple[np.ndarray, np.ndarray]:
        """Weights (row, channel or 1, correlation) and flags (row, channel, correlation), with FLAG_ROW."""
        weight = read_cells(table, self.row, start, np.ones(shape[::2], np.float32))[:, None]
        if self.spectrum:
            weight = read_cells(table, self.spectrum, start, np.broadcast_to(weight, shape))
        if self.row == "SIGMA":  # CASA gives a sample of no weight the σ −1
            with np.errstate(all="ignore"):
                weight = np.where(weight <= 0, 0, weight**-2)
        flag = read_cells(table, "FLAG", start, np.broadcast_to(False, shape))
        if self.added_flag:
            flag &= ~read_cells(table, self.added_flag, start, np.broadcast_to(False, shape))
        flag[table.getcol("FLAG_ROW", start, shape[0])] = True
        return weight, flag


def row_weight(weight: np.ndarray, flag: np.ndarray) -> np.ndarray:
    """WEIGHT for a WEIGHT_SPECTRUM: its mean over the unflagged channels."""
    return (weight.sum(axis=1, where=~flag, dtype=float) / np.maximum((~flag).sum(axis=1), 1)).astype(np.float32)


def reweighted_column(main: tables.table) -> str | None:
    """The corrected column for which jaxcal has written weights and flags, if any."""
    if not {ADDED_FLAG, ORIGINAL + "WEIGHT"} <= set(main.colnames()):
        return None
    keywords = main.getcolkeywords(ADDED_FLAG)
    if keywords.get("VERSION", VERSION) > VERSION:
        raise InputError(f"a newer jaxcal wrote the weights of {main.name()}; upgrade jaxcal")
    return keywords.get("CORRECTED", "CORRECTED_DATA")


def weight_columns(main: tables.table, data_column: str) -> WeightColumns:
    """Those that describe `data_column`, named as the file spells it."""

    def pair(name: str, added_flag: str | None) -> WeightColumns:
        return WeightColumns(name, f"{name}_SPECTRUM" if is_filled(main, f"{name}_SPECTRUM") else None, added_flag)

    set_aside = reweighted_column(main) not in (None, data_column)
    weights = pair(ORIGINAL + "WEIGHT", ADDED_FLAG) if set_aside else pair("WEIGHT", None)
    if data_column == "DATA" and all(is_filled(main, name) for name in ("DATA", "CORRECTED_DATA", "SIGMA")):
        sigmas = pair("SIGMA", weights.added_flag)
        if _were_calibrated(main, weights, sigmas):
            return sigmas
    return weights


def _were_calibrated(main: tables.table, weights: WeightColumns, sigmas: WeightColumns) -> bool:
    """Whether the weights have been rescaled for CORRECTED_DATA, as CASA's applycal does, leaving SIGMA to DATA.

    Other programs leave SIGMA at 1, or never update it. Then the weights must be seen to follow the calibration,
    by |DATA / CORRECTED_DATA|².
    """
    rows = np.random.default_rng(0).choice(main.nrows(), min(main.nrows(), _SAMPLE_ROWS), replace=False)
    found = np.concatenate([_log_powers(main, int(row), weights, sigmas) for row in np.sort(rows)])
    weight, sigma, whole, gain = found[np.isfinite(found).all(axis=1)].T
    if len(weight) == 0 or np.ptp(weight - sigma) < _AGREEMENT:
        return False
    disagree = sigmas.spectrum is not None or np.ptp(whole - sigma) >= _AGREEMENT
    if disagree and sigma.any() and UNWEIGHTED not in main.getcolkeywords("CORRECTED_DATA"):
        return True
    return bool(np.var(weight - sigma - gain) < np.var(weight - sigma) / 2)


def _log_powers(main: tables.table, row: int, weights: WeightColumns, sigmas: WeightColumns) -> np.ndarray:
    """For each correlation of a row, the logarithms of its weight, 1/σ², row weight and |DATA / CORRECTED_DATA|²."""
    if not all(main.iscelldefined(name, row) for name in ("DATA", "CORRECTED_DATA", "SIGMA", weights.row)):
        return np.empty((0, 4))
    data = main.getcol("DATA", row, 1)
    corrected = read_cells(main, "CORRECTED_DATA", row, data)
    weight, flag = weights.read(main, row, data.shape)
    sigma, _ = sigmas.read(main, row, data.shape)
    whole = read_cells(main, weights.row, row, np.ones(data.shape[::2]))[:, None]
    with np.errstate(all="ignore"):
        logs = np.log(np.broadcast_arrays(weight, sigma, whole, np.abs(data / corrected) ** 2), dtype=float)
        usable = ~flag & np.isfinite(logs).all(axis=0)
        return (logs.sum(axis=2, where=usable) / usable.sum(axis=1))[:, 0].T
