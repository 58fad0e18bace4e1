"""Add model, residual and corrected columns to a Measurement Set, without risk to those that it has."""

import logging
import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from casacore import tables
from numpy.typing import ArrayLike

from jaxcal.data.grid import Direction
from jaxcal.data.observation import Layout, Observation, time_blocks
from jaxcal.errors import InputError
from jaxcal.io.columns.correction import WEAK, correct, model_cells
from jaxcal.io.columns.ms_draft import SCRATCH, add_column, check_editable, draft_of, free_bytes, retire
from jaxcal.io.visibilities.file_source import FileSource
from jaxcal.io.visibilities.ms import MeasurementSet
from jaxcal.io.visibilities.ms_table import casacore_path, read_cells, reading, view
from jaxcal.io.visibilities.ms_weights import (
    ADDED_FLAG,
    ORIGINAL,
    UNWEIGHTED,
    VERSION,
    reweighted_column,
    row_weight,
    weight_columns,
)
from jaxcal.io.visibilities.opening import open_files
from jaxcal.io.visibilities.parts import Piece
from jaxcal.io.visibilities.row_index import RowIndex, pieces
from jaxcal.io.visibilities.selection import Selection

log = logging.getLogger(__name__)
Predict = Callable[[Observation], tuple[ArrayLike, ArrayLike]]
_WEIGHT_KINDS = {"WEIGHT_SPECTRUM": "float", "WEIGHT": "float", "FLAG": "boolean", ADDED_FLAG: "boolean"}
_OPTIONAL_COLUMNS = ("WEIGHT_SPECTRUM", "SIGMA_SPECTRUM", "IMAGING_WEIGHT", "FLOAT_DATA", "LAG_DATA", "UVW2")


def check_columns(
    path: str | os.PathLike[str],
    *,
    model: str | None = None,
    residual: str | None = None,
    corrected: str | None = None,
    overwrite: bool = False,
    weights: bool = False,
    **selection: Any,
) -> None:
    """Refuse now whatever `write_columns` would refuse. Nothing is changed."""
    if columns := _named(weights, model=model, residual=residual, corrected=corrected):
        _prepare(Path(path), columns, overwrite, weights, Selection(**selection), None)


def write_columns(
    path: str | os.PathLike[str],
    predict: Predict,
    *,
    model: str | None = None,
    residual: str | None = None,
    corrected: str | None = None,
    overwrite: bool = False,
    weights: bool = False,
    solved: Sequence[Direction] = (),
    **selection: Any,
) -> None:
    """Write the named columns for every row of the selected fields. Other rows keep their values.

    `predict` is given equal blocks of times, with every baseline and channel. It returns the model (time, baseline,
    channel, 2, 2) and the direction-independent Jones matrices (time, channel, antenna, 2, 2), NaN where unsolved.
    residual = data − model, and corrected = J_a⁻¹ · data · J_b⁻ᴴ. With `weights`, WEIGHT, WEIGHT_SPECTRUM and FLAG
    are made to describe the corrected data, and the originals are kept. Without it, weak antennas are not corrected.
    `solved` are the pointings of a mosaic, of which this set may hold any part.
    """
    columns = _named(weights, model=model, residual=residual, corrected=corrected)
    if not columns:
        return
    file, source, weights = _prepare(Path(path), columns, overwrite, weights, Selection(**selection), solved)
    (part,) = source.parts
    shapes = {(len(window.frequency), len(window.correlations)) for window in part.index.windows(part.index.fields)}
    kinds = dict.fromkeys(columns.values(), "complex") | (_WEIGHT_KINDS if weights else {})
    skipped: set[int] = set()
    with draft_of(Path(path)) as draft:
        for name, kind in kinds.items():
            add_column(draft, _scratch(name), kind, {shape[name == "WEIGHT" :] for shape in shapes})
        _copy_other_fields(draft, file, part.index, part.fields, columns, weights)
        for layout, piece, matrices, jones in _predictions(source, predict):
            cells = {}
            if model or residual:
                cells["model"] = model_cells(layout, piece, matrices)
                with np.errstate(all="ignore"):  # garbage under a flag stays garbage
                    cells["residual"] = piece.samples.vis - cells["model"]
            if corrected:
                done = correct(layout, piece, matrices, jones, 0.0 if weights else WEAK)
                cells["corrected"] = done.vis
                skipped |= done.antennas
                if weights:
                    _put(draft, piece.rows, _weight_cells(done.weight, piece.samples.flag, done.skipped))
            _put(draft, piece.rows, {name: cells[product] for product, name in columns.items()})
        _put_in_place(draft, list(kinds), corrected if weights else None)
        for name in columns.values():  # they are in the frame of the data that they were made from
            draft.putcolkeywords(name, file.beam_keywords)
        retired = [name for name in draft.colnames() if name.startswith(SCRATCH)]
    if retired:
        # Some storage managers cannot drop a column; it then stays, under its scratch name.
        with suppress(RuntimeError), tables.table(casacore_path(Path(path)), readonly=False, ack=False) as main:
            main.removecols(retired)
    names = ", ".join(source.layout.antenna_names[antenna] for antenna in sorted(skipped))
    if skipped and weights:
        log.info("Flagged the corrected data where these antennas are unsolved: %s.", names)
    elif skipped:
        log.warning(
            "%s is left uncorrected where these antennas are unsolved or very weak: %s. "
            "Give --write-weights to flag or reweight them.", corrected, names,
        )  # fmt: skip
    if "MODEL_DATA" in kinds and file.has_virtual_model(part.fields):
        log.warning("%s holds a virtual model, which CASA reads in place of MODEL_DATA; remove it with delmod.", path)


def _named(weights: bool, **columns: str | None) -> dict[str, str]:
    if weights and columns["corrected"] is None:
        raise InputError("new weights describe the corrected data; name their column too, with --write-corrected")
    return {product: name for product, name in columns.items() if name is not None}


def _scratch(name: str) -> str:
    return f"{SCRATCH}NEW_{name}"


def _prepare(
    path: Path,
    columns: dict[str, str],
    overwrite: bool,
    weights: bool,
    selection: Selection,
    bridges: Sequence[Direction] | None,
) -> tuple[MeasurementSet, FileSource, bool]:
    """Make every check. Return the file, all the rows of the selected field, and whether to write weights."""
    (file,) = open_files(path, selection)
    if not isinstance(file, MeasurementSet):
        raise InputError(f"{path} is UVFITS, which has no columns to write; convert it to a Measurement Set")
    with reading(path) as main:
        existing = main.colnames()
        reweighted = reweighted_column(main)
    _check_names(file, existing, list(columns.values()), overwrite)
    if weights and reweighted == file.data_column:
        raise InputError(
            f"the weights of {path} were written for {reweighted}, and new ones would replace them; "
            "split that column into a set of its own, or solve from the uncorrected data"
        )
    # Weights that were written for a column must follow it when it is replaced.
    weights = weights or (reweighted is not None and reweighted == columns.get("corrected"))
    check_editable(path)
    index = RowIndex(file)
    source = FileSource([index], Selection(field=selection.field), every_row=True, bridges=bridges)
    cells = {window.setup: len(window.frequency) * len(window.correlations) for window in file.windows}
    rows = np.bincount(index.runs["setup"], index.runs["count"])
    needed = sum(number * (8 * cells.get(setup, 0) + 24) for setup, number in enumerate(rows))
    needed *= len(columns) + weights
    if needed > free_bytes(path):
        raise InputError(f"the new columns of {path} need {needed / 1e6:.0f} MB, more than is free; make room")
    return file, source, weights


def _check_names(file: MeasurementSet, existing: list[str], names: list[str], overwrite: bool) -> None:
    standard = {*tables.required_ms_desc(), *_OPTIONAL_COLUMNS}
    for name in names:
        if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", name) or name.startswith((SCRATCH, ORIGINAL, ADDED_FLAG)):
            raise InputError(f"{name!r} cannot name a column; use letters, digits and _, as in MODEL_DATA")
        if names.count(name) > 1:
            raise InputError(f"the column {name} is named for two outputs; give each its own")
        if name.upper() in ("DATA", file.data_column.upper()):
            raise InputError(f"the column {name} holds the input data, which stay as they are; name another")
        if name.upper() in standard or (name in existing and name not in file.columns):
            raise InputError(f"the column {name} is not one for visibilities; name another, such as MODEL_DATA")
        if name in existing and not overwrite:
            raise InputError(f"{file.path} already has the column {name}; name another, or give --overwrite")


def _put(draft: tables.table, rows: np.ndarray, cells: dict[str, np.ndarray]) -> None:
    with view(draft, rows) as (table, start, size):
        for name, values in cells.items():
            table.putcol(_scratch(name), np.ascontiguousarray(values), start, size)


def _weight_cells(weight: np.ndarray, flag: np.ndarray, skipped: np.ndarray) -> dict[str, np.ndarray]:
    return {
        "WEIGHT_SPECTRUM": weight,
        "WEIGHT": row_weight(weight, flag | skipped),
        "FLAG": flag | skipped,
        ADDED_FLAG: skipped & ~flag,
    }


def _copy_other_fields(
    draft: tables.table,
    file: MeasurementSet,
    index: RowIndex,
    fields: list[int],
    columns: dict[str, str],
    weights: bool,
) -> None:
    """A new corrected column takes their data, since imagers prefer it to DATA. Other new columns take 0."""
    others = index.runs[~np.isin(index.runs["field"], fields)]
    held = weight_columns(draft, columns["corrected"]) if weights else None
    for window in file.windows:
        for rows, _ in pieces(others, window):
            shape = (len(rows), len(window.frequency), len(window.correlations))
            cells = {}
            with view(draft, rows) as (table, start, _):
                for product, name in columns.items():
                    cells[name] = np.zeros(shape, np.complex64)
                    if product == "corrected" or name == "CORRECTED_DATA":
                        cells[name] = read_cells(table, file.data_column, start, cells[name])
                    if name in file.columns:
                        cells[name] = read_cells(table, name, start, cells[name])
                if held:
                    weight, cells["FLAG"] = held.read(table, start, shape)
                    cells["WEIGHT_SPECTRUM"] = np.broadcast_to(weight, shape)
                    cells["WEIGHT"] = read_cells(table, held.row, start, weight[:, 0])
                    cells[ADDED_FLAG] = np.zeros(shape, bool)
                    if ADDED_FLAG in draft.colnames() and not held.added_flag:
                        cells[ADDED_FLAG] = read_cells(table, ADDED_FLAG, start, cells[ADDED_FLAG])
            _put(draft, rows, cells)


def _predictions(source: FileSource, predict: Predict) -> Iterator[tuple[Layout, Piece, np.ndarray, np.ndarray]]:
    """Each piece of the file, with the layout, the model and the Jones matrices of its block."""
    blocks = time_blocks(source.layout)
    size = blocks[0][1]
    for start, stop in blocks:
        # The last block reaches back, so that a compiled `predict` meets one shape.
        block = source.read(stop - size, stop)
        layout = block.layout
        model, jones = predict(block)
        model = np.broadcast_to(model, (*layout.shape, 2, 2))
        if source.phasing.shifts:
            model = model / source.phasing.factor(block, stop - size)[..., None, None]
        jones = np.broadcast_to(jones, (size, len(layout.frequency), len(layout.antenna_names), 2, 2))
        for piece in source.pieces(start, stop):
            yield layout, piece, model, jones


def _put_in_place(draft: tables.table, names: list[str], reweighted: str | None) -> None:
    """Give the new columns their names. The first weights and flags to be replaced are kept under others."""
    existing = draft.colnames()
    is_first = reweighted_column(draft) is None
    for name in names:
        if name in existing:
            draft.putcolkeywords(_scratch(name), draft.getcolkeywords(name))
        elif name == "CORRECTED_DATA":
            draft.putcolkeyword(_scratch(name), UNWEIGHTED, True)
        if is_first and name in _WEIGHT_KINDS and name != ADDED_FLAG:
            if ORIGINAL + name in existing:
                retire(draft, ORIGINAL + name)
            if name in existing:
                draft.renamecol(name, ORIGINAL + name)
        elif name in existing:
            retire(draft, name)
        draft.renamecol(_scratch(name), name)
    if reweighted:
        draft.putcolkeywords(ADDED_FLAG, {"VERSION": VERSION, "CORRECTED": reweighted})
