"""Say what a file of visibilities holds."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxcal.errors import InputError
from jaxcal.imaging.default_grid import Coverage, beam_coverage, format_angle, widened
from jaxcal.io.visibilities.file_source import FileSource
from jaxcal.io.visibilities.opening import Paths, open_files
from jaxcal.io.visibilities.row_index import RowIndex
from jaxcal.io.visibilities.selection import Selection, format_time
from jaxcal.io.visibilities.visibility_file import Field, Window
from jaxcal.runtime.resources import default_memory

Line = tuple[str, str]


def describe(paths: Paths, **selection: Any) -> str:
    """Each file's contents, then the selected data and a grid for them, or why they cannot be solved."""
    chosen = Selection(**selection)
    indexes = [RowIndex(file) for file in open_files(paths, chosen)]
    sections = [list(_contents(index, chosen)) for index in indexes]
    sections.append([])
    try:
        for line in _selected(FileSource(indexes, chosen)):
            sections[-1].append(line)
    except InputError as error:
        sections[-1].append(("Cannot solve", str(error)))
    return "\n\n".join("\n".join(f"{label:<14}{text}" for label, text in lines) for lines in sections)


def _contents(index: RowIndex, selection: Selection) -> Iterator[Line]:
    file = index.file
    yield "File", str(file.path)
    yield "Format", f"{file.format}, {file.row_count} rows"
    yield "Telescope", file.telescope or "not named"
    for position, number in enumerate(index.fields):
        runs = index.runs[index.runs["field"] == number]
        text = f"{number}: {_field(file.fields[number])}, {runs['count'].sum()} rows, {_span(runs['time'])}"
        yield "" if position else "Fields", text
    for position, window in enumerate(index.windows(index.fields)):
        yield "" if position else "Windows", _window(window)
    yield "Columns", f"{', '.join(file.columns)}; weights from {file.weight_name}"
    if "CORRECTED_DATA" in file.columns and selection.data_column.upper() == "DATA":
        yield "", "DATA is read; for the calibrated data give --data-column CORRECTED_DATA"


def _selected(source: FileSource) -> Iterator[Line]:
    layout = source.layout
    scans = 1 + int(np.count_nonzero(np.diff(layout.scan)))
    step = f", usually {np.median(np.diff(layout.time)):.4g} s apart" if len(layout.time) > 1 else ""
    yield "Times", f"{len(layout.time)} in {_count(scans, 'scan')}{step}, {_span(layout.time)}"
    if layout.pointings:
        offsets = np.hypot(*layout.pointings.offsets(layout.phase_centre).T)
        ra, dec = np.degrees(layout.phase_centre)
        away = format_angle(float(f"{offsets.max():.3g}"))
        yield "Pointings", f"{len(offsets)}, within {away} of the phase centre at RA {ra:.6f}deg Dec {dec:+.6f}deg"
    yield "Channels", f"{len(layout.frequency)}, {_band(layout.frequency)}"
    coverage = Coverage()
    samples = 0
    usable_samples = 0
    dropped = 0
    has_data = np.zeros(len(layout.antenna_names), bool)
    for rows in map(source.rows, source.pieces(0, len(layout.time))):
        usable = (rows.weight[..., 0] > 0) | (rows.weight[..., -1] > 0)
        samples += usable.size
        usable_samples += int(usable.sum())
        dropped += rows.dropped
        for antenna in (rows.antenna1, rows.antenna2):
            has_data[antenna[usable.any(axis=1)]] = True
        coverage.add(rows.uvw, rows.frequency, usable)
    used = np.union1d(layout.antenna1, layout.antenna2)
    flagged = [layout.antenna_names[antenna] for antenna in used if not has_data[antenna]]
    names = f" ({', '.join(flagged)})" if 0 < len(flagged) < len(used) else ""
    yield "Antennas", f"{len(used)} used of {len(has_data)} listed, {len(flagged)} fully flagged{names}"
    yield "Baselines", str(len(layout.antenna1))
    yield "Flagged", f"{1 - usable_samples / samples:.1%} of {samples} Stokes I visibilities"
    if dropped:
        yield "", f"{dropped} had no flag, but a value, weight or UVW that is NaN, infinite or invalid"
    if usable_samples == 0:
        source.require_usable()
    grid, remark = widened(source, coverage.grid(layout), default_memory())
    yield "uv range", f"{coverage.shortest / 1e3:.6g}~{coverage.longest / 1e3:.6g}klambda"
    yield "Suggested", f"--size {grid.shape[0]} --scale {format_angle(grid.cell)}"
    if remark:
        yield "", remark
    yield "Field of view", beam_coverage(layout, grid)


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'s' * (number != 1)}"


def _span(time: np.ndarray) -> str:
    return f"{format_time(time.min())}~{format_time(time.max())}"


def _band(frequency: np.ndarray) -> str:
    return "~".join(dict.fromkeys(f"{end / 1e6:.9g}" for end in frequency[[0, -1]])) + "MHz"


def _field(field: Field) -> str:
    ra, dec = np.degrees(field.centre)
    return f"{field.name!r} at RA {ra:.6f}deg Dec {dec:+.6f}deg" + (f" ({field.problem})" if field.problem else "")


def _window(window: Window) -> str:
    channels = _count(len(window.frequency), "channel")
    products = " ".join(window.correlations)
    return f"{window.number}: {channels}, {_band(window.frequency)}, correlations {products}"
