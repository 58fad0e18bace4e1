"""The beams of a mosaic in a `JointModel`.

The parameters are of the true sky. The solver's priors and its residual images are of that sky times the combined
beam, which has even noise; see `Sensitivity`.
"""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float, Inexact, Int

from jaxcal.beams.sensitivity import Sensitivity
from jaxcal.data.grid import Grid
from jaxcal.data.observation import Layout
from jaxcal.data.screens import Screens
from jaxcal.imaging.gridding import Rows, back_project
from jaxcal.model.skies.components import Components, PerComponent
from jaxcal.prediction.coherency import antenna_places
from jaxcal.solver.misfit.beams import MosaicTables


@dataclass(frozen=True, eq=False)
class ObservedMosaic:
    """A solved mosaic's beams, on the pointings of one observation.

    Attributes:
        subsets: Each row's, as `Mosaic.subsets` gives them.
    """

    sensitivity: Sensitivity
    subsets: Int[np.ndarray, "time baseline"]
    tables: MosaicTables

    @staticmethod
    def of(
        layout: Layout, screens: Screens, weight: Float[np.ndarray, "time baseline channel product"]
    ) -> "ObservedMosaic | None":
        """None if the result is of one pointing."""
        if screens.mosaic is None:
            return None
        mosaic = replace(screens.mosaic, pointings=layout.aims)
        places = antenna_places(layout, screens)
        subsets = mosaic.subsets(layout.aims.index, places[layout.antenna1], places[layout.antenna2])
        shares = np.bincount(subsets.ravel(), weight.sum(axis=(2, 3)).ravel(), len(layout.aims) * len(mosaic.pairs))
        sensitivity = Sensitivity.of(mosaic, screens.grid, shares, layout.frequency, weight.sum(axis=(0, 1, 3)))
        kind = mosaic.kind[places[np.union1d(layout.antenna1, layout.antenna2)]]
        maps = mosaic.maps
        tables = MosaicTables(maps.voltage, maps.waves, maps.step, mosaic.dish_axes(layout, screens.grid.centre), kind)
        return ObservedMosaic(sensitivity, subsets, tables)

    def towards(self, sky: Components) -> PerComponent:
        """The combined beam."""
        return self.sensitivity.at(*sky.lmn(self.sensitivity.grid)[:2])


def dirty_image(
    mosaic: ObservedMosaic | None,
    grid: Grid,
    uvw: Rows,
    frequency: Float[np.ndarray, " channel"],
    values: Inexact[np.ndarray, "row channel"],
) -> Float[np.ndarray, "y x"]:
    """As `back_project`, with a mosaic's pointings combined so that the noise is even."""
    if mosaic is None:
        return back_project(grid, uvw, frequency, values)

    def of_rows(window: Grid, rows: np.ndarray) -> np.ndarray:
        return back_project(window, uvw[rows], frequency, values[rows])

    return mosaic.sensitivity.back_project(grid, mosaic.subsets.ravel(), of_rows)
