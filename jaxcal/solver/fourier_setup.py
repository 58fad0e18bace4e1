"""The part of the set-up that only a sky of pixels under Fourier screens needs."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from jaxcal.data.observation import VisibilitySource
from jaxcal.data.sky import Sky
from jaxcal.errors import InputError
from jaxcal.fourier.operators.planning import Planner
from jaxcal.fourier.planning.footprint import Footprint
from jaxcal.fourier.planning.preparation import complete_sky, plan
from jaxcal.model.gains.fourier import FourierScreen, usual_period
from jaxcal.model.gains.term import Instrument, Term
from jaxcal.options import Options
from jaxcal.priors import L1, Prior, Sara
from jaxcal.runtime.resources import default_memory
from jaxcal.runtime.threads import cores
from jaxcal.solver.data.dataset import Axes, Dataset
from jaxcal.solver.misfit.fourier import FourierForward, Usable, forms_for
from jaxcal.solver.settings import SETTINGS
from jaxcal.solver.sky.pixel_sky import MOST_PIXELS, PixelSky

_PRIORS: dict[str, Prior] = {"l1": L1(), "sara": Sara(iterations=1)}  # the minor cycle keeps its prox warm
_BATCH_SHARE = 0.25  # of the memory limit, for the batches in flight


def for_pixels(source: VisibilitySource, known: Sky, options: Options) -> tuple[Sky, Options]:
    """The known sky as an image and a list, and the options with the screens' support and period chosen."""
    if "sources" in (options.terms or ""):
        raise InputError(f"the term sources needs components, and {options.why_pixels} asks for pixels; leave it out")
    known = complete_sky(source, known, options, options.memory or default_memory())
    support = options.support or (7 if options.period in (1, 2) else 5)
    # A pixel has no spectrum but the fitted one.
    spectral = True if options.spectral_index is None and known.spectral_index is not None else options.spectral_index
    period = options.period or (usual_period(support) if support > 1 else 1)
    return known, replace(options, support=support, period=period, spectral_index=spectral, smearing=False)


@dataclass(frozen=True, eq=False)
class FourierPlan:
    """The operator for the data, and what it needs of the memory.

    Attributes:
        footprint: For each time, of the pixels that the solve is expected to fit.
        longest_batch: The most times that a batch may hold, if it comes to fit the whole image.
    """

    source: Usable
    sky: PixelSky
    screen: FourierScreen
    planner: Planner
    footprint: Footprint
    longest_batch: int

    @staticmethod
    def of(
        source: VisibilitySource, known: Sky, options: Options, frequency: float, spectral_terms: int, limit: float
    ) -> "FourierPlan":
        """`known` and `options` are from `for_pixels`."""
        assert options.support and options.period
        screen = FourierScreen(options.support, options.period)
        prior = _PRIORS[options.prior] if isinstance(options.prior, str) else options.prior
        tolerance = SETTINGS.tolerance if options.tolerance is None else options.tolerance
        sky = PixelSky(known, frequency, source.layout.frequency, spectral_terms, prior, options.eta, tolerance)
        usable = Usable(source, sky.grid)
        planner = plan(usable, known, replace(options, spectral_index=spectral_terms > 0))

        def footprint(pixels: int) -> Footprint:
            recipe = planner.for_pixels(pixels, screen.support, screen.period)
            return Footprint.of(planner, recipe, pixels, screen.support**2, 1)

        whole = footprint(sky.grid.size)
        longest = max(int(min(whole.batch, _BATCH_SHARE * limit / cores()) / whole.work), 1)
        expected = footprint(MOST_PIXELS) if isinstance(prior, L1) else whole
        return FourierPlan(usable, sky, screen, planner, expected, longest)

    def bytes_for(self, axes: Axes) -> float:
        """What the operator adds to the solver's memory."""
        each = self.footprint.transform + min(self.longest_batch, len(axes.layout.time) / 2) * self.footprint.work
        return self.footprint.images + min(cores(), 2) * each

    def terms(self, usual: Mapping[str, Term]) -> dict[str, Term]:
        """The Fourier screens take the place of the terms `screen` and `sources`."""
        return {name: self.screen if name == "screen" else term for name, term in usual.items() if name != "sources"}

    def forward(self, data: Dataset, terms: Mapping[str, Term], instrument: Instrument) -> FourierForward:
        """For the data, once they are read."""
        store = forms_for(self.source, self.planner, data)
        return FourierForward(
            data, terms, instrument, self.sky.spectral_terms, pixels=self.sky, fourier=self.screen, store=store
        )
