"""What is the sky's, but has no place in the stored sky: lines, flares, negative sources, unsolved polarisation.

The fit allows for them, so that they do not bend the gains. The result leaves them in the residual, and says so.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from jaxcal.data.diagnostics import Diagnostics
from jaxcal.model.skies.components import FLUX, NEGATIVE, POSITION, Components
from jaxcal.model.skies.variations import Variations
from jaxcal.solver.gains import polarisation
from jaxcal.solver.misfit.forward import Evaluation, Forward
from jaxcal.solver.state import State
from jaxcal.verdict.text import date_text, flux_text


def left_to_the_sky(forward: Forward, at: Evaluation, figures: Diagnostics) -> tuple[Evaluation, Diagnostics]:
    """The evaluation whose residual holds these features, and the figures that describe them."""
    data = forward.data
    variations = at.state.variations
    channels = [f"{frequency / 1e6:.9g} MHz" for frequency in data.axes.layout.frequency]
    times = [date_text(time) for time in data.axes.spans.mean(axis=1)] if len(variations) else []
    lines = tuple(_described(forward, at.state, variations.by_channel, channels, "channel"))
    variables = tuple(_described(forward, at.state, variations.by_time, times, "interval"))
    state, fraction = polarisation.released(forward, at.state)
    is_negative = state.sky.origin == NEGATIVE
    negatives = tuple(
        f"{_place(forward, *source[POSITION])}, of {flux_text(-source[FLUX] * forward.image_unit(state))}"
        for source in state.sky.values[is_negative]
    )
    figures = replace(figures, lines=lines, variables=variables, negatives=negatives, shared_polarisation=fraction)
    if not len(variations) and not fraction and not negatives:
        return at, figures
    sky = (variations.quiescent(state.sky) if len(variations) else state.sky)[~is_negative]
    return forward.evaluate(replace(state, sky=sky, variations=Variations()), None), figures


def _place(forward: Forward, east: float, north: float) -> str:
    grid = forward.data.grid
    ra, dec = np.degrees(grid.radec(*Components.of([1.0], east, north).pixels(grid)[0]))
    return f"RA {ra % 360:.5f}°, Dec {dec:+.5f}°"


def _described(forward: Forward, state: State, factors: np.ndarray, places: list[str], kind: str) -> Iterator[str]:
    """Where each object is that has such factors, and its greatest change."""
    variations = state.variations
    for circle, members, own in zip(variations.circles, variations.members(state.sky), factors, strict=True):
        ratio = own / np.median(own)
        count = int(np.count_nonzero(ratio != 1))
        extreme = np.abs(ratio - 1).argmax()
        if count and members.any():
            yield (
                f"{_place(forward, *circle[:2])}, in {count} {kind}{'s' * (count > 1)}, with {ratio[extreme]:.3g} "
                f"times its usual flux at {places[extreme]}"
            )
