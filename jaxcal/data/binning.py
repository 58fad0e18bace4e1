"""Visibilities with neighbouring channels averaged as they are read, and gains carried back to every channel."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from jaxtyping import Float, Int
from scipy import interpolate

from jaxcal.data.chain import Chain, GainPrior, GainTerm
from jaxcal.data.correlations import Correlations, hands, stokes_i
from jaxcal.data.observation import Layout, Observation, VisibilitySource
from jaxcal.data.statistics import blocks

_EVEN = 0.01  # of a step in frequency: neighbouring steps that differ by more are not of one run of channels


def even_runs(layout: Layout) -> Int[np.ndarray, " edge"]:
    """The edges of the runs of channels that are evenly spaced, and within one spectral window."""
    steps = np.diff(layout.frequency)
    edges = [0]
    window = np.zeros(len(layout.frequency)) if layout.window is None else layout.window
    for channel, step in enumerate(steps, start=1):
        is_uneven = channel - edges[-1] > 1 and abs(step / steps[edges[-1]] - 1) > _EVEN
        is_gap = layout.channel_width is not None and step > 2 * layout.channel_width[channel]
        if is_uneven or is_gap or window[channel] != window[channel - 1]:
            edges.append(channel)
    return np.array([*edges, len(layout.frequency)])


@dataclass(frozen=True, eq=False)
class BinnedChannels:
    """A `VisibilitySource` whose channels are the means over bins of another's.

    A channel counts only as much as its mirror image in the bin does. So flags never move a mean from the bin's middle
    frequency, which would turn the phase of every source off the centre.

    Attributes:
        edges: Bin i holds the channels edges[i]:edges[i + 1].
    """

    source: VisibilitySource
    edges: Int[np.ndarray, " edge"]

    @staticmethod
    def of(source: VisibilitySource, most: int) -> "BinnedChannels":
        """With the fewest bins of at most `most` channels, as equal as each of the `even_runs` allows."""
        edges = [0]
        for start, stop in pairwise(even_runs(source.layout).tolist()):
            count = math.ceil((stop - start) / most)
            edges += [start + (stop - start) * number // count for number in range(1, count + 1)]
        return BinnedChannels(source, np.array(edges))

    @cached_property
    def counts(self) -> Int[np.ndarray, " bin"]:
        return np.diff(self.edges)

    @cached_property
    def layout(self) -> Layout:
        whole = self.source.layout
        first = self.edges[:-1]
        low, high = whole.frequency[first], whole.frequency[self.edges[1:] - 1]
        own = np.diff(whole.frequency).min() if whole.channel_width is None else whole.channel_width[first]
        width = np.where(self.counts > 1, (high - low) * self.counts / np.maximum(self.counts - 1, 1), own)
        window = None if whole.window is None else whole.window[first]
        return replace(whole, frequency=(low + high) / 2, channel_width=width, window=window)

    def read(self, start: int, stop: int) -> Observation:
        """The times `start:stop`. Only a few are held at once before they are averaged."""
        parts = [
            (block.uvw, *self.means(*block.by_product()), [block.dropped]) for block in blocks(self.source, start, stop)
        ]
        uvw, vis, weight, dropped = map(np.concatenate, zip(*parts, strict=True))
        layout = self.layout.between(start, stop)
        if len(layout.products) == 1:
            return Observation(layout, uvw, vis[..., 0], weight[..., 0], dropped=int(dropped.sum()))
        return Observation(layout, uvw, *stokes_i(vis, weight), Correlations(vis, weight), int(dropped.sum()))

    def means(self, vis: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of (time, baseline, channel, product), with their weights. A parallel hand of exactly 0 is a flag."""
        is_parallel = np.isin(np.arange(vis.shape[-1]), hands(self.layout.products))
        weight = np.where((vis == 0) & is_parallel, 0, weight)
        mirror = np.repeat(self.edges[:-1] + self.edges[1:] - 1, self.counts) - np.arange(self.edges[-1])
        weight = np.minimum(weight, weight[:, :, mirror])
        total = np.add.reduceat(weight, self.edges[:-1], axis=2)
        shares = weight / np.repeat(np.where(total > 0, total, 1), self.counts, axis=2)
        return np.add.reduceat(shares * vis, self.edges[:-1], axis=2), total

    def at_every_channel(self, chain: Chain) -> Chain:
        """A chain that was solved on the bins. Smooth profiles are interpolated, and a bandpass is held over a bin."""
        frequency = self.source.layout.frequency

        def expanded(term: GainTerm) -> GainTerm:
            if term.profiles is not None:
                return replace(term, profiles=_through(chain.frequency, term.profiles, frequency))
            coefficients = np.repeat(term.coefficients, self.counts, axis=2)
            prior = term.prior
            if prior is not None:  # the same bandpass then has the same penalty
                tied = np.ones(len(frequency), bool)
                tied[self.edges[:-1]] = prior.tied
                prior = GainPrior(prior.level / self.counts.mean(), prior.roughness, tied)
            return replace(term, coefficients=coefficients, prior=prior)

        return replace(chain, terms=tuple(map(expanded, chain.terms)), frequency=frequency)


def _through(knots: Float[np.ndarray, " bin"], values: np.ndarray, frequency: Float[np.ndarray, " _"]) -> np.ndarray:
    return interpolate.make_interp_spline(knots, values, min(3, len(knots) - 1))(frequency)
