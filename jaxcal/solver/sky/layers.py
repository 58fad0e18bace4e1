"""Which flux belongs to the components, and which to the image.

An object that takes many overlapping components goes to the image, whose window grows to hold it. Within the window,
a source is a component if it is compact and stands out of the emission around it. With a mask, the window is the one
that holds the mask.
"""

from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

from jaxcal.data.diffuse import Diffuse
from jaxcal.data.grid import Grid
from jaxcal.imaging.drawing import paint
from jaxcal.model.skies import components as column
from jaxcal.model.skies.components import Components, covariance
from jaxcal.solver.misfit.forward import Forward
from jaxcal.solver.settings import SETTINGS, TINY
from jaxcal.solver.sky import masking
from jaxcal.solver.sky.patches import patches
from jaxcal.solver.sky.revision import crowding, objects

Box = Float[np.ndarray, "2 2"]  # the least (y, x) and the greatest, in pixels of the sky's grid
# Pixels a side. Each is another compiled program, which for a small window takes longer than all its steps.
_SIDES = np.r_[64, 128, np.outer(256 * 2 ** np.arange(7), [1, 1.5]).astype(int).ravel()]


def is_compact(sky: Components, resolution: float) -> Bool[np.ndarray, " component"]:
    """Whether each is no more than a few beams wide."""
    return sky.variance < (SETTINGS.compact * resolution) ** 2


def image_weight(forward: Forward, sky: Components, diffuse: Diffuse | None) -> float:
    """How far the gains are fitted to the image: 1 if it is as bright as a dominant object, and 0 if there is none."""
    if diffuse is None:
        return 0.0
    parts = patches(diffuse)
    sketch = forward.data.sketch
    power = np.mean(np.abs(parts.flux @ sketch.visibilities(parts)) ** 2)
    return float(min(power / (SETTINGS.dominant_object * (power + sketch.power(sky).sum()) + TINY), 1))


def stands_out(forward: Forward, sky: Components, diffuse: Diffuse, noise: float) -> Bool[np.ndarray, " component"]:
    """Whether each is a source of its own: a point that outshines the image around it, or a Gaussian on empty sky.

    The image cannot correct a Gaussian's shape where that is too bright. `noise` is that of a point's flux.
    """
    resolution = forward.data.sketch.resolution
    outside = ring(blurred(diffuse, resolution), sky.pixels(diffuse.grid), np.sqrt(sky.variance + resolution**2))
    around = np.median(outside, axis=1) * 2 * np.pi * resolution**2  # a beam's flux
    limit = np.where(sky.variance > SETTINGS.thinnest**2, np.minimum(noise, sky.flux), sky.flux)
    return is_compact(sky, resolution) & ((around <= limit) | masking.excludes(forward, sky))


def handed_over(
    forward: Forward, sky: Components, diffuse: Diffuse | None, noise: float = 0.0, stuck: bool = False,
    tolerance: float = np.inf,
) -> tuple[Components, Diffuse | None]:  # fmt: skip
    """With the extended objects in the image, and the components that do not stand out of it.

    `stuck` tells that the fit is far from the noise, although no new source stands out of its residual.
    A compact component stays if pixels would change its visibilities by an rms of more than `tolerance`.
    """
    resolution = forward.data.sketch.resolution
    box = _needed(forward, sky, diffuse, stuck) if forward.mask is None else masking.bounds(forward.mask)
    if box is None:
        return sky, diffuse
    diffuse = _widened(forward, diffuse, box, sky)
    movable = sky.inside(diffuse.grid) & (sky.origin < 0)
    wide = movable & (~is_compact(sky, resolution) | (stuck & (sky.variance > resolution**2)))
    diffuse = masking.cleared(forward, _with(diffuse, sky[wide], resolution))
    lost = movable & ~wide & ~stands_out(forward, sky, diffuse, noise)
    amplitudes = (forward.data.sketch.amplitudes(own) for own in (sky[lost], _drawable(sky[lost], resolution)))
    lost[lost] = sky.flux[lost] * np.sqrt(np.mean(np.subtract(*amplitudes) ** 2, axis=1)) <= tolerance
    return confined(forward, sky[~wide & ~lost], _with(diffuse, sky[lost], resolution))


def grown(forward: Forward, diffuse: Diffuse, new: Components) -> Diffuse:
    """The image on a window that also holds the new wide sources which touch it."""
    box = _needed(forward, new, diffuse) if forward.mask is None else None
    return diffuse if box is None else _widened(forward, diffuse, box, new)


def uncut(forward: Forward, diffuse: Diffuse, noise: float) -> Diffuse:
    """The image on a window that reaches beyond each edge that cuts through emission.

    `noise` is that of a point's flux. Noise alone lights an empty window evenly, edges and all.
    """
    if forward.mask is not None:
        return diffuse
    grid = forward.data.grid
    image = diffuse.terms[0, 0]
    shape = np.array(diffuse.grid.shape)
    profiles = (image.mean(axis=1), image.mean(axis=0))
    depths = shape // SETTINGS.window_edge + 1
    edges = np.array(
        [[own[::way][:depth].mean() for own, depth in zip(profiles, depths, strict=True)] for way in (1, -1)]
    )
    beam = 2 * np.pi * max(forward.data.sketch.resolution, 1) ** 2  # in pixels
    of_noise = noise / np.sqrt(beam * depths * shape[::-1])  # in the mean brightness of an edge
    least = np.maximum(SETTINGS.window_cut * image.mean(), SETTINGS.keeping * of_noise)
    beyond = (edges > least) * shape * SETTINGS.window_growth * [[-1], [1]]
    corner = diffuse.corner(grid)
    on_grid = np.clip(np.rint(corner) + np.outer([0, 1], shape - 1) + beyond, 0, np.array(grid.shape) - 1)
    return _widened(forward, diffuse, on_grid + corner - np.rint(corner), Components.of([], 0, 0))


def confined(forward: Forward, sky: Components, diffuse: Diffuse | None) -> tuple[Components, Diffuse | None]:
    """Without the pixels and the wide Gaussians outside the mask. The sources that the user listed stay."""
    stray = masking.excludes(forward, sky) & ~is_compact(sky, forward.data.sketch.resolution) & (sky.origin < 0)
    diffuse = diffuse and masking.cleared(forward, diffuse)
    if diffuse is not None and stray.all() and not diffuse.terms.any():
        diffuse = None  # a blank image must not count as a sky that gains could be fitted to
    return sky[~stray], diffuse


def is_wider(new: Diffuse | None, old: Diffuse | None) -> bool:
    """Whether a window has grown."""
    return new is not None and old is not None and new.grid.size > old.grid.size


def _needed(forward: Forward, sky: Components, diffuse: Diffuse | None, stuck: bool = False) -> Box | None:
    """The box around the image so far and the objects that should join it, if there is either."""
    grid = forward.data.grid
    sketch = forward.data.sketch
    box = None if diffuse is None else diffuse.corner(grid) + np.outer([0, 1], np.subtract(diffuse.grid.shape, 1))
    whole_power = sketch.power(sky).sum()
    is_resolved = (sky.variance > SETTINGS.thinnest**2) | (crowding(sketch, sky) > 1)  # or one of a blend of points
    sky = sky[sky.inside(grid) & (sky.origin < 0) & is_resolved]
    label = objects(sky, sketch.resolution)
    for own in np.argsort(-np.bincount(label), kind="stable"):
        if not len(parts := _without_core(sky[label == own], sketch.resolution)):
            continue
        # The gains would take up the structure of a bright object before enough Gaussians were found.
        whole = parts.merged(np.zeros(len(parts), int))
        is_large = whole.variance[0] > (SETTINGS.large * sketch.resolution) ** 2
        is_complex = stuck and not is_compact(whole, sketch.resolution)[0]
        is_bright = sketch.power(parts).sum() > SETTINGS.dominant_object * whole_power
        is_urgent = is_bright and (is_complex or (is_large and len(parts) > 1))
        if not is_urgent and is_compact(parts, sketch.resolution).all():
            continue
        extent = SETTINGS.window_extent * np.sqrt(parts.values[:, [column.NN, column.EE]] + sketch.resolution**2)
        bounds = np.array([(parts.pixels(grid) - extent).min(axis=0), (parts.pixels(grid) + extent).max(axis=0)])
        # The first window has room for the fainter parts that are still to be found.
        bounds += (box is None) * SETTINGS.window_room * (bounds[1] - bounds[0]) * [[-1], [1]]
        bounds = np.clip(bounds, 0, np.array(grid.shape) - 1)
        joined = bounds if box is None else np.array([np.minimum(box[0], bounds[0]), np.maximum(box[1], bounds[1])])

        touches = box is not None and (bounds[0] < box[1]).all() and (bounds[1] > box[0]).all()
        # Empty sky between two objects costs as much as theirs, so a small and distant one stays as components.
        worth = _area(bounds) + len(parts) * (SETTINGS.part_worth * sketch.resolution) ** 2
        # A first window costs more than the Gaussians of any object that is both small and faint.
        pays = (is_large or is_bright) if box is None else _area(joined) - _area(box) < 4 * worth
        if touches or is_urgent or (pays and len(parts) >= SETTINGS.most_parts):
            box = joined
    return box


def _without_core(parts: Components, resolution: float) -> Components:
    """The parts of an object that call for an image. One that is compact as a whole has only its wide ones to give."""
    whole = parts.merged(np.zeros(len(parts), int))
    return parts[~is_compact(parts, resolution)] if is_compact(whole, resolution)[0] else parts


def _area(box: Box) -> float:
    return float(np.prod(box[1] - box[0]))


def _widened(forward: Forward, diffuse: Diffuse | None, box: Box, sky: Components) -> Diffuse:
    """The image on a window that holds `box`."""
    grid = forward.data.grid
    corner = np.zeros(2) if diffuse is None else diffuse.corner(grid)
    box = np.rint(box - corner).astype(int)
    if diffuse is not None and (box[0] >= 0).all() and (box[1] < diffuse.grid.shape).all():
        return diffuse
    side = _SIDES[np.searchsorted(_SIDES, (box[1] - box[0]).max() + 1)]
    shape = np.minimum(side, grid.shape)
    on_grid = np.clip((box.sum(axis=0) + 1 - shape) // 2 + np.rint(corner), 0, grid.shape - shape)
    first = (on_grid - np.rint(corner)).astype(int)
    offset = np.subtract(grid.reference_pixel, corner + first) - shape // 2
    window = Grid(tuple(shape), grid.cell, grid.centre, tuple(offset))
    if diffuse is None:
        stokes = 4 if forward.data.equation.feeds == 4 else 1
        terms = np.zeros((stokes, 1 + forward.spectral_terms, *shape))
        index = np.average(sky.values[:, column.INDEX], weights=sky.flux + TINY) if len(sky) else 0.0
        return Diffuse(terms, window, forward.data.frequency, float(index), shape[None] / 2)
    margins = np.maximum(np.c_[-first, first + shape - diffuse.grid.shape], 0)
    y, x = np.maximum(first, 0)
    terms = np.pad(diffuse.terms, [(0, 0), (0, 0), *margins])[..., y : y + shape[0], x : x + shape[1]]
    return replace(diffuse, terms=terms, grid=window, nodes=diffuse.nodes - first)


def _drawable(sky: Components, resolution: float) -> Components:
    """At least a pixel and half a beam wide. Finer structure of the image would never be corrected."""
    variances, angle = sky.axes()
    return sky.changed(column.SIZE, covariance(np.maximum(variances, max(resolution / 2, 1) ** 2), angle))


def _with(diffuse: Diffuse, sky: Components, resolution: float) -> Diffuse:
    """With these components drawn into it."""
    if not len(sky):
        return diffuse
    variances, angle = _drawable(sky, resolution).axes()
    widths = np.c_[np.sqrt(variances), angle]
    y, x = sky.pixels(diffuse.grid).T
    slope = sky.values[:, column.INDEX] - diffuse.index
    spectra = [slope**0, slope, sky.values[:, column.CURVATURE] + slope**2 / 2]
    terms = diffuse.terms.copy()
    for stokes, term in np.ndindex(terms.shape[:2]):
        flux = sky.values[:, (column.FLUX, column.Q, column.U, column.V)[stokes]] * spectra[term]
        terms[stokes, term] += paint(diffuse.grid.shape, y, x, widths, flux, 0 * flux)[0]
    return replace(diffuse, terms=terms * (terms[0, 0] > 0))


def blurred(diffuse: Diffuse, resolution: float) -> Float[np.ndarray, "y x"]:
    """The image's flux at the array's resolution."""
    return ndimage.gaussian_filter(diffuse.terms[0, 0], resolution, mode="constant")


def ring(
    image: Float[np.ndarray, "y x"], centres: Float[np.ndarray, "point 2"], widths: Float[np.ndarray, " point"]
) -> Float[np.ndarray, "point angle"]:
    """The image around some peaks of these σ."""
    angles = np.linspace(0, 2 * np.pi, 16, endpoint=False)
    offsets = SETTINGS.ring * widths[:, None] * np.array([np.cos(angles), np.sin(angles)])[:, None]
    return ndimage.map_coordinates(image, centres.T[..., None] + offsets, order=1)
