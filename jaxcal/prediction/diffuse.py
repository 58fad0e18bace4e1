"""All four correlations of extended emission, seen through any stored gains. `Diffuse` gives the equation."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
from jaxtyping import Complex, Float

from jaxcal.data.diffuse import Diffuse
from jaxcal.data.observation import Layout, Observation
from jaxcal.data.screens import Screens, without_peeled
from jaxcal.data.smearing import Averaging
from jaxcal.data.statistics import rephase
from jaxcal.imaging.beamed import BeamedGridder
from jaxcal.imaging.gridding import project
from jaxcal.prediction.coherency import Coherencies, antenna_places, is_circular
from jaxcal.prediction.rotation import feed_rotation, turns

_BEST_ACCURACY = 1e-12  # of ducc0


def correlate_diffuse(
    observation: Observation, diffuse: Diffuse, screens: Screens | None, accuracy: float
) -> Coherencies:
    """Σ J_a · F(shape · image) · J_bᴴ over the nodes, for every sample that has a UVW, in the basis of the feeds."""
    layout = observation.layout
    phased, factor = rephase(observation, diffuse.grid)
    placed = np.isfinite(observation.uvw).all(axis=-1)
    uvw = phased.uvw[placed]
    spectra = diffuse.spectra(layout.frequency)
    accuracy = max(accuracy, _BEST_ACCURACY)
    gridder = None
    if screens and screens.mosaic:
        mosaic = replace(screens.mosaic, pointings=layout.aims)
        places = antenna_places(layout, screens)
        gridder = BeamedGridder(mosaic, diffuse.grid, layout.frequency)
        subsets = mosaic.subsets(layout.aims.index, places[layout.antenna1], places[layout.antenna2])[placed]

    def transform(terms: Float[np.ndarray, "term y x"]) -> Complex[np.ndarray, "time baseline channel"]:
        values = np.zeros(layout.shape, complex)
        if gridder:
            values[placed] = gridder.project(uvw, subsets, terms, spectra, accuracy)
        else:
            for image, spectrum in zip(terms, spectra.T, strict=True):
                values[placed] += spectrum * project(diffuse.grid, uvw, layout.frequency, image, accuracy)
        return values / factor

    circular = is_circular(layout, screens)
    if screens is None:
        return brightness([transform(terms) for terms in diffuse.terms], circular)
    y, x = screens.grid.pixel(*diffuse.node_directions())
    smooth = without_peeled(screens)
    shapes = diffuse.shapes()
    averaging = Averaging.of(screens.smearing, layout, diffuse.grid.centre)
    scalar = len(diffuse.terms) == 1 and screens.form == "scalar" and not turns(screens)

    def through(node: int) -> np.ndarray:
        stokes = [transform(shapes[node] * terms) for terms in diffuse.terms]
        if averaging is not None:
            times = np.arange(len(layout.time))
            towards = diffuse.lmn(diffuse.nodes)[:, node]
            fall = averaging.of_rows(times, np.nan_to_num(phased.uvw), layout.frequency, towards)
            stokes = [fall * values for values in stokes]
        jones = _jones(layout, smooth, y[node], x[node])
        if scalar:
            gain = jones[..., 0, 0]
            return gain[:, layout.antenna1] * stokes[0] * gain[:, layout.antenna2].conj()
        left = _matrix_product(jones[:, layout.antenna1], brightness(stokes, circular))
        return _matrix_product(left, jones.conj().mT[:, layout.antenna2])

    total = np.zeros((), complex)
    with ThreadPoolExecutor(2) as pool:
        for pair in np.array_split(np.arange(len(shapes)), -(-len(shapes) // 2)):  # so that few are held at once
            total = sum(pool.map(through, pair), total)
    return brightness([total], circular) if scalar else total


def _jones(layout: Layout, screens: Screens, y: float, x: float) -> Complex[np.ndarray, "time antenna channel 2 2"]:
    """Towards one pixel, with the feeds' rotation."""
    jones = screens.jones(y, x, layout.frequency, layout.time)[:, :, antenna_places(layout, screens), 0].swapaxes(1, 2)
    return jones @ feed_rotation(layout, screens)[:, :, None] if turns(screens) else jones


def brightness(stokes: list[np.ndarray], circular: bool) -> Coherencies:
    """The matrix over the feeds, from the visibilities of I alone, or of I, Q, U and V."""
    if len(stokes) == 1:
        return stokes[0][..., None, None] * np.eye(2)
    i, q, u, v = stokes
    elements = [i + v, q + 1j * u, q - 1j * u, i - v] if circular else [i + q, u + 1j * v, u - 1j * v, i - q]
    return np.stack(elements, axis=-1).reshape(*i.shape, 2, 2)


def _matrix_product(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """As `@`, which is several times slower on many 2 × 2 matrices."""
    return first[..., :, :1] * second[..., :1, :] + first[..., :, 1:] * second[..., 1:, :]
