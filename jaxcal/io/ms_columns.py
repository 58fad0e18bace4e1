"""Add model, residual and corrected columns to a Measurement Set, without risk to those that it has."""

import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
from casacore import tables
from numpy.typing import ArrayLike

from jaxcal.data.observation import Layout, Observation, time_blocks
from jaxcal.data.rows import locate
from jaxcal.errors import InputError
from jaxcal.io.file_source import FileSource, Piece
from jaxcal.io.ms import MeasurementSet, casacore_path, read_cells, reading, view
from jaxcal.io.ms_draft import check_editable, draft_of, free_bytes
from jaxcal.io.row_index import RowIndex, pieces
from jaxcal.io.selection import Selection
from jaxcal.io.visibilities import open_files

Predict = Callable[[Observation], tuple[ArrayLike, ArrayLike]]
_SCRATCH = "JAXCAL_SCRATCH_"
_TILE_SAMPLES = 1 << 14
_OPTIONAL_COLUMNS = ("WEIGHT_SPECTRUM", "SIGMA_SPECTRUM", "IMAGING_WEIGHT", "FLOAT_DATA", "LAG_DATA", "UVW2")


def check_columns(
    path: str | os.PathLike[str],
    *,
    model: str | None = None,
    residual: str | None = None,
    corrected: str | None = None,
    overwrite: bool = False,
    **selection: Any,
) -> None:
    """Refuse now whatever `write_columns` would refuse. Nothing is changed."""
    if columns := _named(model=model, residual=residual, corrected=corrected):
        _prepare(Path(path), columns, overwrite, Selection(**selection))


def write_columns(
    path: str | os.PathLike[str],
    predict: Predict,
    *,
    model: str | None = None,
    residual: str | None = None,
    corrected: str | None = None,
    overwrite: bool = False,
    **selection: Any,
) -> None:
    """Write the named columns for every row of the selected field; other rows keep their values, or get 0.

    `predict` is given equal blocks of times, with every baseline and channel. It returns the Stokes I model
    and each baseline's direction-independent gain, both (time, baseline, channel). The model goes into the
    parallel hands, residual = data − model, and corrected = data / gain wherever the gain is not 0.
    """
    columns = _named(model=model, residual=residual, corrected=corrected)
    if not columns:
        return
    source = _prepare(Path(path), columns, overwrite, Selection(**selection))
    (part,) = source.parts
    shapes = {(len(window.frequency), len(window.correlations)) for window in part.index.windows(part.index.fields)}
    with draft_of(Path(path)) as draft:
        for product in columns:
            _add_column(draft, _SCRATCH + product, shapes)
        _copy_other_fields(draft, part.index, part.fields, columns)
        for layout, piece, prediction in _predictions(source, predict):
            values = _products(layout, piece, *prediction)
            with view(draft, piece.rows) as (table, start, rows):
                for product in columns:
                    table.putcol(_SCRATCH + product, values[product](), start, rows)
        for product, name in columns.items():
            if name in draft.colnames():
                draft.putcolkeywords(_SCRATCH + product, draft.getcolkeywords(name))
                _retire(draft, name)
            draft.renamecol(_SCRATCH + product, name)
        retired = [name for name in draft.colnames() if name.startswith(_SCRATCH)]
    if retired:
        # Some storage managers cannot drop a column; it then stays, under its scratch name.
        with suppress(RuntimeError), tables.table(casacore_path(Path(path)), readonly=False, ack=False) as main:
            main.removecols(retired)


def tiled_storage(name: str, shape: Sequence[int]) -> dict[str, Any]:
    """The description of a storage manager for one column of (channel, correlation) cells."""
    tile = [shape[1], shape[0], max(1, _TILE_SAMPLES // (shape[0] * shape[1]))]
    return {"TYPE": "TiledColumnStMan", "NAME": name, "SPEC": {"DEFAULTTILESHAPE": np.array(tile, np.int32)}}


def _named(**columns: str | None) -> dict[str, str]:
    return {product: name for product, name in columns.items() if name is not None}


def _prepare(path: Path, columns: dict[str, str], overwrite: bool, selection: Selection) -> FileSource:
    """Make every check, and return all the rows of the selected field."""
    (file,) = open_files(path, selection)
    if not isinstance(file, MeasurementSet):
        raise InputError(f"{path} is UVFITS, which has no columns to write; convert it to a Measurement Set")
    with reading(path) as main:
        existing = main.colnames()
    _check_names(file, existing, list(columns.values()), overwrite)
    check_editable(path)
    index = RowIndex(file)
    source = FileSource([index], Selection(field=selection.field), every_row=True)
    cells = {window.setup: len(window.frequency) * len(window.correlations) for window in file.windows}
    rows = np.bincount(index.runs["setup"], index.runs["count"])
    needed = len(columns) * sum(number * (8 * cells.get(setup, 0) + 24) for setup, number in enumerate(rows))
    if needed > free_bytes(path):
        raise InputError(f"the new columns of {path} need {needed / 1e6:.0f} MB, more than is free; make room")
    return source


def _check_names(file: MeasurementSet, existing: list[str], names: list[str], overwrite: bool) -> None:
    standard = {*tables.required_ms_desc(), *_OPTIONAL_COLUMNS}
    for name in names:
        if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", name) or name.startswith(_SCRATCH):
            raise InputError(f"{name!r} cannot name a column; use letters, digits and _, as in MODEL_DATA")
        if names.count(name) > 1:
            raise InputError(f"the column {name} is named for two outputs; give each its own")
        if name.upper() in ("DATA", file.data_column.upper()):
            raise InputError(f"the column {name} holds the input data, which stay as they are; name another")
        if name.upper() in standard or (name in existing and name not in file.columns):
            raise InputError(f"the column {name} is not one for visibilities; name another, such as MODEL_DATA")
        if name in existing and not overwrite:
            raise InputError(f"{file.path} already has the column {name}; name another, or give --overwrite")


def _add_column(main: tables.table, name: str, shapes: set[tuple[int, int]]) -> None:
    """Give the column files of its own, so that writing it touches those of no other column."""
    taken = {manager["NAME"] for manager in main.getdminfo().values()}
    manager = next(label for number in count() if (label := f"jaxcal{number}") not in taken)
    if len(shapes) == 1:
        shape = list(min(shapes))
        storage = tiled_storage(manager, shape)
    else:
        shape, storage = [], {"TYPE": "StandardStMan", "NAME": manager, "SPEC": {"BUCKETSIZE": 32768}}
    description = tables.makearrcoldesc(name, 0j, ndim=2, shape=shape, valuetype="complex")
    main.addcols(tables.maketabdesc(description), storage)


def _copy_other_fields(main: tables.table, index: RowIndex, fields: list[int], columns: dict[str, str]) -> None:
    others = index.runs[~np.isin(index.runs["field"], fields)]
    for window in index.file.windows:
        for rows, _ in pieces(others, window):
            zeros = np.zeros((len(rows), len(window.frequency), len(window.correlations)), np.complex64)
            with view(main, rows) as (table, start, size):
                for product, name in columns.items():
                    kept = read_cells(table, name, start, zeros) if name in index.file.columns else zeros
                    table.putcol(_SCRATCH + product, kept, start, size)


def _predictions(source: FileSource, predict: Predict) -> Iterator[tuple[Layout, Piece, list[np.ndarray]]]:
    """Each piece of the file, with the layout and the prediction of its block."""
    blocks = time_blocks(source.layout)
    size = blocks[0][1]
    for start, stop in blocks:
        # The last block reaches back, so that a compiled `predict` meets one shape.
        block = source.read(stop - size, stop)
        prediction = [np.broadcast_to(np.asarray(array), block.layout.shape) for array in predict(block)]
        for piece in source.pieces(start, stop):
            yield block.layout, piece, prediction


def _products(layout: Layout, piece: Piece, model: np.ndarray, gain: np.ndarray) -> dict[str, Callable[[], np.ndarray]]:
    """How to compute each product's cells for the rows of `piece`."""
    stored, data = piece.samples, piece.samples.vis
    time, baseline, channel = locate(layout, piece.time, stored.antenna1, stored.antenna2, piece.window.frequency)
    place, swapped = (time[:, None], baseline[:, None], channel), stored.antenna1 > stored.antenna2

    def as_stored(values: np.ndarray) -> np.ndarray:
        values = values[place].astype(complex)
        values[swapped] = values[swapped].conj()
        return np.where(np.isfinite(values), values, 0)[..., None]

    def model_cells() -> np.ndarray:
        cells = np.zeros(data.shape, np.complex64)
        cells[..., piece.window.hands] = as_stored(model)
        return cells

    def corrected_cells() -> np.ndarray:
        divisor = as_stored(gain)
        with np.errstate(all="ignore"):  # garbage under a flag stays garbage
            return np.divide(data, divisor, out=data.copy(), where=divisor != 0)

    return {"model": model_cells, "residual": lambda: data - model_cells(), "corrected": corrected_cells}


def _retire(draft: tables.table, name: str) -> None:
    """Remove a column, or only set it aside if it shares files, which a draft must not change."""
    if any(list(manager["COLUMNS"]) == [name] for manager in draft.getdminfo().values()):
        draft.removecols(name)
    else:
        taken = draft.colnames()
        draft.renamecol(name, next(aside for n in count() if (aside := f"{_SCRATCH}{n}") not in taken))
