"""The extended emission of a `JointModel`, through the non-uniform FFT of `fourier/operators`."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from jaxcal.data.diffuse import Diffuse
from jaxcal.data.grid import Grid
from jaxcal.data.observation import Observation
from jaxcal.data.statistics import survey
from jaxcal.errors import InputError
from jaxcal.fourier.operators.facets import Entries
from jaxcal.fourier.operators.interface import Targets
from jaxcal.fourier.operators.lags import Lags, Lattice
from jaxcal.fourier.operators.planning import Planner, Spectrum
from jaxcal.imaging.beamed import BeamedGridder
from jaxcal.joint.mosaic import ObservedMosaic
from jaxcal.runtime.arithmetic import complex_type, einsum


class UvPlaces(NamedTuple):
    """Where each sample lies in the image's uv plane, as `Lags` holds it."""

    corner: Int[Array, "*time channel baseline 2"]
    distance: Float[Array, "*time channel baseline 2"]
    turns: Float[Array, "*time channel baseline 2"]
    beam: Int[Array, "*time baseline"] | None = None  # a mosaic's row of `ImageBeams.power`


class ImageBeams(NamedTuple):
    """A mosaic's beams over the image, in the few channels between which `BeamedGridder` interpolates.

    Attributes:
        spectra: What multiplies each of the image's terms in those channels.
    """

    power: Float[Array, "subset plane y x"]
    spectra: Float[Array, "plane term"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class ImageOperator:
    """F(shape_k · image) of `Diffuse`, for each node k.

    Attributes:
        shares: Each node's share of the gain, at each pixel.
        position: Of the nodes, as `Grid.field_position` gives it on the grid of the gains.
        lmn: Their l, m and n − 1.
        spectra: What multiplies each of the image's terms in each channel; for a mosaic, each plane of its `beams`.
    """

    shares: Float[Array, "node y x"]
    position: Float[Array, "node 2"]
    lmn: Float[Array, "3 node"]
    spectra: Float[Array, "channel term"]
    beams: ImageBeams | None
    lattice: Lattice = field(metadata={"static": True})

    def transform(
        self, image: Float[Array, "stokes term y x"], places: UvPlaces
    ) -> Complex[Array, "time channel baseline node stokes"]:
        """At a run of times."""
        if self.beams is None or places.beam is None:
            return self._without_beam(image, places)
        planes = einsum("pt,styx->spyx", self.beams.spectra, image)
        owner = places.beam[:, None, :, None, None]

        def add(total: Array, subset: tuple[Array, Array]) -> tuple[Array, None]:
            own = owner == subset[0]
            power = subset[1]

            def filled() -> Array:
                return jnp.where(own, self._without_beam(planes * power[None], places), total)

            return jax.lax.cond(own.any(), filled, lambda: total), None

        zero = jnp.zeros((*places.turns.shape[:3], len(self.shares), len(image)), complex_type(image.dtype))
        subsets = jnp.arange(len(self.beams.power), dtype=owner.dtype), self.beams.power
        return jax.lax.scan(jax.checkpoint(add, prevent_cse=False), zero, subsets)[0]

    def _without_beam(
        self, image: Float[Array, "stokes term y x"], places: UvPlaces
    ) -> Complex[Array, "time channel baseline node stokes"]:
        times, channels, baselines = places.turns.shape[:3]
        slot = jnp.repeat(jnp.arange(times * channels, dtype=jnp.int32), baselines)
        samples = Entries((times, channels, 0), slot, slot, slot, self.spectra)  # `view` needs no antennas
        form = Lags(samples, self.lattice, *(part.reshape(-1, 2) for part in places[:3]))
        targets = Targets(self.lattice.grid.size, jnp.ones((1, 1)))
        pieces = self.shares[:, None, None] * image[None]
        values = jax.lax.map(
            lambda terms: form.view(targets, terms)[:, 0], pieces.reshape(-1, image.shape[1], targets.count)
        )
        return values.T.reshape(times, channels, baselines, len(self.shares), len(image))


def plan_image(
    phased: Observation, diffuse: Diffuse, grid: Grid, mosaic: ObservedMosaic | None, accuracy: float, dtype: np.dtype
) -> tuple[ImageOperator, UvPlaces]:
    """With NumPy arrays, for an observation that is phased to `grid`."""
    if (diffuse.grid.centre, diffuse.grid.cell) != (grid.centre, grid.cell):
        raise InputError(
            "the diffuse emission is not on a window of the sky's grid; give it that grid's centre and cell"
        )
    layout = phased.layout
    everything = Observation(layout, np.nan_to_num(phased.uvw), phased.vis, np.ones(layout.shape))
    antennas = np.union1d(layout.antenna1, layout.antenna2)
    spectrum = Spectrum.flat(layout.frequency)
    planner = Planner(diffuse.grid, survey(everything, diffuse.grid), antennas, spectrum, accuracy, dtype)
    lattice = planner.lattice()
    form = planner.form(lattice, everything)
    assert isinstance(form, Lags)
    times, baselines, channels = layout.shape
    places: list[Any] = [
        part.reshape(times, channels, baselines, 2) for part in (form.corner, form.distance, form.turns)
    ]
    spectra = diffuse.spectra(layout.frequency)
    beams = None
    if mosaic is not None:
        subsets, row = np.unique(mosaic.subsets, return_inverse=True)
        gridder = BeamedGridder(mosaic.sensitivity.mosaic, diffuse.grid, layout.frequency)
        power, planes, weights = gridder.tabulated(subsets, spectra, accuracy)
        beams, spectra = ImageBeams(power, spectra[planes]), weights  # type: ignore[arg-type]
        places.append(row.reshape(times, baselines))
    position = grid.field_position(*grid.pixel(*diffuse.node_directions()))
    operator = ImageOperator(diffuse.shapes(), position, diffuse.lmn(diffuse.nodes), spectra, beams, lattice)  # type: ignore[arg-type]
    return operator, UvPlaces(*places)
