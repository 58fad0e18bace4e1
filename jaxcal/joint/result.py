"""From the parameters of a `JointModel` back to a `Result`."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Complex, Float

from jaxcal.data.catalogue import Catalogue
from jaxcal.data.diagnostics import Diagnostics
from jaxcal.data.observation import Layout
from jaxcal.data.result import Polarised, Result
from jaxcal.data.screens import Screens, checksum
from jaxcal.data.sky import Sources
from jaxcal.imaging.gridding import Cells, briggs_taper
from jaxcal.imaging.restoring import convolve, drawn, render, render_polarised
from jaxcal.joint.components import with_rows
from jaxcal.joint.gains import with_coefficients
from jaxcal.joint.mosaic import ObservedMosaic, dirty_image
from jaxcal.joint.parameters import JointParameters
from jaxcal.joint.predictor import Structure
from jaxcal.prediction.coherency import antenna_places
from jaxcal.prediction.diffuse import brightness
from jaxcal.prediction.rotation import feed_rotation, turns
from jaxcal.solver.finish.storing import nearest_screens

PerProduct = Float[np.ndarray, "time baseline channel product"]


@dataclass(frozen=True, eq=False)
class Origin:
    """What a model was made from.

    Attributes:
        parameters: Those of `result`, as NumPy arrays.
        uvw: About the centre of the result's grid, in metres; 0 where there is none.
        factor: What rephasing to that centre puts on each visibility.
    """

    result: Result
    parameters: JointParameters
    layout: Layout
    uvw: Float[np.ndarray, "time baseline 3"]
    factor: Complex[np.ndarray, "time baseline channel"] | float
    mosaic: ObservedMosaic | None


def assemble(
    origin: Origin,
    structure: Structure,
    parameters: JointParameters,
    variation: Float[np.ndarray, "_ _ component"],
    weight: PerProduct,
    residual: Complex[np.ndarray, "time baseline channel product"],
    cost: float,
) -> Result:
    """`parameters` are NumPy arrays. A component gets its mean flux over `variation`, which a file cannot hold."""
    old = origin.result
    grid = old.screens.grid
    parameters = parameters._replace(flux=parameters.flux * variation.mean(axis=(0, 1)))
    sky = replace(structure.components.put(parameters, old.sky), grid=grid, frequency=structure.components.frequency)
    if sky.diffuse is not None:
        sky = replace(sky, diffuse=replace(sky.diffuse, terms=np.asarray(parameters.image)))
    sky = drawn(sky, old.sky.has_spectra and (old.sky.image is None or old.sky.spectral_index is not None))
    screens = _screens(old.screens, structure, parameters)

    residuals = _residual_images(origin, screens, structure.equation.circular, weight, residual)
    models = [render(sky)]
    models += list(render_polarised(sky)) if len(residuals) > 1 else []
    beam: Any = 1.0
    if origin.mosaic is not None:  # the restored images have even noise, and true fluxes where the beam peaks
        sensitivity = origin.mosaic.sensitivity
        beam = sensitivity.over(grid) / sensitivity.peak
        residuals = residuals / sensitivity.peak
    images = np.array([convolve(beam * model, old.beam, grid) for model in models]) + residuals
    figures = old.diagnostics or Diagnostics()
    return replace(
        old,
        sky=sky,
        screens=screens,
        model=models[0],
        residual=residuals[0],
        image=images[0],
        polarised=Polarised(np.array(models[1:]), residuals[1:], images[1:]) if len(models) > 1 else None,
        catalogue=old.catalogue and _catalogue(old.catalogue, structure.components.sources(parameters)),
        objective=(*old.objective, np.array([cost])),
        # The solver's figures of the fit no longer hold, so the verdict is "unchecked".
        diagnostics=Diagnostics(telescope=figures.telescope, specsys=figures.specsys, start=figures.start),
    )


def central_gains(layout: Layout, screens: Screens) -> Complex[np.ndarray, "time antenna channel 2"]:
    """Each feed's gain towards the middle of the image."""
    y, x = (side // 2 for side in screens.grid.shape)
    both, difference = screens.fields(y, x, layout.frequency, layout.time, elements=2)[..., 0]
    gains = np.exp(np.stack([both + difference, both - difference], axis=-1))
    return gains[:, :, antenna_places(layout, screens)].swapaxes(1, 2)


def _screens(old: Screens, structure: Structure, parameters: JointParameters) -> Screens:
    assert old.chain is not None
    chain = with_coefficients(old.chain, structure.free, parameters.gains)
    coefficients = nearest_screens(
        chain, old.solved.shape, old.support, old.period, old.coefficients.shape[2], old.band
    )
    return replace(old, coefficients=coefficients, chain=replace(chain, checksum=checksum(coefficients)))


def _catalogue(old: Catalogue, sources: Sources) -> Catalogue | None:
    """With new values and the solve's errors. None if the result's sky has been given other components since."""
    row = {name: place for place, name in enumerate(old.sources.names)}
    lit = [name for name, flux in zip(old.sources.names, old.sources.flux, strict=True) if flux != 0]
    if len(row) < len(old.sources) or sorted(lit) != sorted(sources.names):
        return None
    return replace(old, sources=with_rows(old.sources, np.array([row[name] for name in sources.names], int), sources))


def corrected(
    origin: Origin, screens: Screens, circular: bool, weight: PerProduct, residual: np.ndarray
) -> tuple[list[np.ndarray], Float[np.ndarray, "time baseline channel"]]:
    """The weighted residual of each Stokes parameter about the grid's centre, less the gains there; and its weight."""
    layout = origin.layout
    products = weight.shape[-1]
    feeds = {1: [(0, 0)], 2: [(0, 0), (1, 1)], 4: list(np.ndindex(2, 2))}[products]
    gains = central_gains(layout, screens)
    first = gains[:, layout.antenna1]
    second = gains[:, layout.antenna2].conj()
    gains = np.stack([first[..., p] * second[..., q] for p, q in feeds], axis=-1)
    values = weight * residual * gains.conj() * np.asarray(origin.factor)[..., None]
    weight = (weight * np.abs(gains) ** 2)[..., :: 3 if products == 4 else 1].sum(axis=-1)
    planes = [values.sum(axis=-1)]
    if products == 4:
        values = values.reshape(*layout.shape, 2, 2)
        if turns(screens):
            rotation = feed_rotation(layout, screens)[:, :, None]
            values = rotation[:, layout.antenna1].conj().mT @ values @ rotation[:, layout.antenna2]
        units = brightness(list(np.eye(4).reshape(4, 4, 1, 1) + 0j), circular)[:, 0, 0]
        planes = [np.tensordot(values, unit.conj(), 2) for unit in units]
    return planes, weight


def _residual_images(
    origin: Origin, screens: Screens, circular: bool, by_product: PerProduct, residual: np.ndarray
) -> Float[np.ndarray, "stokes y x"]:
    """In Jy/beam, under the solve's weighting."""
    layout = origin.layout
    grid = screens.grid
    planes, weight = corrected(origin, screens, circular, by_product, residual)
    uvw = origin.uvw.reshape(-1, 3)
    cells = Cells(grid)
    settings = origin.result.settings
    index = cells.index(uvw, layout.frequency)
    weight = weight.reshape(len(uvw), -1)
    density = np.bincount(index.ravel(), weight.ravel(), np.prod(cells.shape))
    taper = briggs_taper(density, settings.get("weighting", "briggs"), settings.get("briggs", 0.0))[index]
    taper /= (taper * weight).sum()
    tapered = (taper * own.reshape(taper.shape) for own in planes)
    return np.array([dirty_image(origin.mosaic, grid, uvw, layout.frequency, own) for own in tapered], float)
