"""The start of a large observation: a solve of every eighth solution interval.

While the gains are poor, more data would not show more of the sky. So the bright sky, the bandpass and the terms that
the gains need are learnt from such a preview, and only the last few cycles pass over all the data.
"""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Int

from jaxcal.data.observation import VisibilitySource
from jaxcal.data.parallactic import feed_orientations
from jaxcal.data.screens import nearest_interval
from jaxcal.data.smearing import stated_integration
from jaxcal.data.some_times import SomeTimes
from jaxcal.runtime.cluster import Spill
from jaxcal.solver.data.dataset import load
from jaxcal.solver.data.inspection import inspect
from jaxcal.solver.misfit.forward import Forward
from jaxcal.solver.settings import SETTINGS
from jaxcal.solver.start.alignment import Aligner
from jaxcal.solver.state import State


@dataclass(frozen=True, eq=False)
class Preview:
    """Some of an observation's solution intervals, with a forward model of their own."""

    source: SomeTimes
    forward: Forward
    intervals: Int[np.ndarray, " interval"]

    @staticmethod
    def of(source: VisibilitySource, whole: Forward, spill: Spill) -> "Preview | None":
        """None if the data are too few to need one. Each of a mosaic's pointings gives its own share of intervals."""
        data = whole.data
        axes = data.axes
        present = np.flatnonzero(axes.by_interval(data.found.weight))
        pointing = axes.layout.aims.index[axes.intervals[present]]
        visits = [present[pointing == own] for own in np.unique(pointing)]
        step = SETTINGS.preview_step
        chosen = np.sort(np.concatenate([own[(min(step, len(own)) - 1) // 2 :: step] for own in visits]))
        is_few = len(chosen) < SETTINGS.preview_intervals or 2 * len(chosen) > len(present)
        if is_few or not data.is_large:
            return None

        some = SomeTimes(source, np.flatnonzero(np.isin(axes.interval_of, chosen)))
        layout = replace(some.layout, integration=stated_integration(axes.layout))
        own_axes = replace(axes, layout=layout, intervals=np.r_[0, np.diff(axes.intervals)[chosen].cumsum()])
        orientation = feed_orientations(layout, data.turning)
        room = (data.cluster.room, spill)
        found = inspect(some, data.grid)
        own = load(some, data.grid, found, own_axes, data.equation, data.frequency, orientation, data.dtype, room)
        own.cluster.ceiling = data.cluster.ceiling
        beam = tuple(replace(term, coefficients=term.coefficients_in(chosen)) for term in whole.beam)
        return Preview(some, replace(whole, data=replace(own, sensitivity=data.sensitivity), beam=beam), chosen)

    def carried(self, state: State, whole: Forward, empty: State, smooth: bool) -> State:
        """Its last state as one of the whole observation, whose state without a sky is `empty`.

        Each interval starts with the gains of the nearest one that was solved, and then has its phases lined up.
        """
        spans = whole.data.axes.spans
        nearest = nearest_interval(spans[self.intervals], spans.mean(axis=1))
        series = state.by_time
        step = SETTINGS.preview_step
        # These precisions give the same random walk, with the same variance, in steps that are so much shorter.
        level = np.where(series.roughness > 0, series.level / step, series.level)
        by_time = replace(series, values=series.values[nearest], level=level, roughness=step * series.roughness)
        sky = state.scaled(self.forward.data.unit / whole.data.unit)
        first = replace(
            empty, sky=sky.sky, diffuse=sky.diffuse, accuracy=state.accuracy, by_time=by_time,
            by_channel=state.by_channel, offsets=state.offsets, peeled=state.peeled, beam_width=state.beam_width,
            smearing=state.smearing, faint=state.faint,
        )  # fmt: skip
        # The aligner's scale would take the gains' errors for a fainter sky.
        return Aligner(whole, whole.evaluate(first, None), smooth).align().unscaled
