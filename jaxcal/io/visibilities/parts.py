"""The selected share of one file, and the pieces in which it is read."""

from dataclasses import dataclass

import numpy as np

from jaxcal.io.visibilities.row_index import RowIndex
from jaxcal.io.visibilities.visibility_file import Samples, VisibilityFile, Window


@dataclass(eq=False)
class Part:
    """What one file contributes.

    Attributes:
        windows: Each selected window, with the positions of its selected channels.
        runs: The selected runs of rows, in time order, with the layout's times.
        antennas: The layout's index of each of the file's antennas.
    """

    index: RowIndex
    fields: list[int]
    windows: dict[Window, np.ndarray]
    runs: np.ndarray
    antennas: np.ndarray

    @property
    def file(self) -> VisibilityFile:
        return self.index.file


@dataclass(frozen=True, eq=False)
class Piece:
    """A bounded number of rows of one window, as stored, with their row numbers and the layout's times."""

    part: Part
    window: Window
    rows: np.ndarray
    time: np.ndarray
    samples: Samples
