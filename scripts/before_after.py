"""Draw the README's picture: the dirty image of a Measurement Set, beside the image that jaxcal made of it.

jaxcal solve obs.ms --out run
python scripts/before_after.py obs.ms run --out docs/before-after.png
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.colors import AsinhNorm
from matplotlib.figure import Figure
from scipy import ndimage

import jaxcal
from jaxcal.data.statistics import rephase
from jaxcal.imaging.gridding import Cells, back_project, briggs_taper
from jaxcal.verdict import background, flux_text

PANEL = 500  # pixels on the page
SAME_UNITS = 30  # the ratio of peaks beyond which the data were not in Jy, and need colours of their own


def dirty_image(observation: jaxcal.Observation, result: jaxcal.Result) -> np.ndarray:
    """Stokes I as it came, on the result's grid and with its weighting."""
    grid, frequency = result.screens.grid, observation.layout.frequency
    phased, cells = rephase(observation, grid)[0], Cells(grid)
    rows = phased.weight.any(axis=-1)
    uvw, vis, weight = phased.uvw[rows], phased.vis[rows], phased.weight[rows]
    index = cells.index(uvw, frequency)
    density = np.bincount(index.ravel(), weight.ravel(), np.prod(cells.shape))
    weight = weight * briggs_taper(density, result.settings["weighting"], result.settings["briggs"])[index]
    return back_project(grid, uvw, frequency, np.where(weight > 0, vis, 0) * weight / weight.sum())


def draw(before: np.ndarray, after: np.ndarray, cell: float) -> Figure:
    """Colours are linear near the noise, and logarithmic above it."""
    figure = Figure(figsize=(11.5, 5.2), dpi=PANEL / 4.5, layout="constrained")
    panels = figure.subplots(1, 2)
    shared = 1 / SAME_UNITS < before.max() / after.max() < SAME_UNITS
    for axes, title, image in zip(panels, ("Before: the dirty image", "After jaxcal"), (before, after), strict=True):
        reference = after if shared else image
        knee = max(3 * background(reference), 1e-6 * reference.max())
        # The brightest pixel of each block, so that no point source is lost on the page.
        block = -(-max(image.shape) // PANEL)
        shown = ndimage.maximum_filter(image, block)[::block, ::block]
        norm = AsinhNorm(knee, vmin=-knee / 2, vmax=reference.max())
        colours = axes.imshow(shown, origin="lower", cmap="inferno", norm=norm)
        in_jansky = shared or image is after
        level = f"{flux_text(background(image))}/beam" if in_jansky else f"{background(image):.3g}"
        width = f"{60 * np.degrees(cell) * image.shape[1]:.3g}′ wide"
        axes.set(title=f"{title}, background {level}", xlabel=width, xticks=[], yticks=[])
        if image is after or not shared:
            ticks = [0, *10.0 ** np.arange(np.ceil(np.log10(knee)), np.log10(reference.max()))]
            label = "Jy/beam" if in_jansky else "The data's units"
            figure.colorbar(colours, ax=axes, ticks=ticks, label=label, shrink=0.85)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("vis", help="the Measurement Set that was solved")
    parser.add_argument("result", help="the output folder of that solve")
    parser.add_argument("--field", help="as given to the solve")
    parser.add_argument("--data-column", help="as given to the solve")
    parser.add_argument("--out", type=Path, default=Path("before-after.png"), help="the picture, which is replaced")
    arguments = parser.parse_args()
    selection = {name: value for name in ("field", "data_column") if (value := getattr(arguments, name))}
    try:
        result, observation = jaxcal.load(arguments.result), jaxcal.read_visibilities(arguments.vis, **selection)
    except jaxcal.InputError as error:
        parser.exit(2, f"{error}\n")
    draw(dirty_image(observation, result), result.image, result.screens.grid.cell).savefig(arguments.out)


if __name__ == "__main__":
    main()
