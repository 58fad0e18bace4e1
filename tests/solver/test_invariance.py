"""A solve does not depend on how its data are arranged or labelled, and is as good at other shapes."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st
from small import SURVEY, nearest, solve_survey, solved_survey, survey

import jaxcal
from jaxcal.data.correlations import Correlations

ANTENNAS = SURVEY["antennas"]


def rearranged(observation, seed, labels, unit):
    """The same data as shuffled rows, half of them conjugated, with other numbers for the antennas and another unit."""
    layout, rng = observation.layout, np.random.default_rng(seed)
    vis, weight = observation.by_product()
    time, baseline = rng.permutation(np.argwhere(np.isfinite(observation.uvw[..., 0]))).T
    ends, turned = np.array(labels)[[layout.antenna1[baseline], layout.antenna2[baseline]]], rng.random(len(time)) < 0.5
    rows = unit * vis[time, baseline]
    return jaxcal.Observation.from_rows(
        time=layout.time[time],
        antenna1=np.where(turned, ends[1], ends[0]),
        antenna2=np.where(turned, ends[0], ends[1]),
        uvw=observation.uvw[time, baseline] * np.where(turned, -1, 1)[:, None],
        frequency=layout.frequency,
        vis=np.where(turned[:, None, None], rows.conj(), rows),
        weight=weight[time, baseline] / unit**2,
        phase_centre=layout.phase_centre,
        products=layout.products,
    )


@settings(max_examples=3, derandomize=True, deadline=None, database=None, phases=[Phase.generate])
@given(st.integers(0, 2**32 - 1), st.permutations(range(ANTENNAS)), st.sampled_from([1e-4, 1.0, 1e6]))
@example(93944588, [17, 20, 13, 18, 6, 15, 7, 19, 5, 16, 9, 3, 23, 4, 1, 22, 11, 8, 0, 2, 14, 12, 21, 10], 1e-4)
def test_the_order_of_rows_and_antennas_conjugation_and_units_change_nothing(seed, labels, unit):
    known, usual = survey().known, solved_survey().catalogue
    known = replace(known, sources=replace(known.sources, flux=unit * known.sources.flux))
    found = solve_survey(rearranged(survey().observation, seed, labels, unit), known).catalogue.sources
    index, offset = nearest(usual.sources, found)
    sure = usual.sources.flux > 10 * usual.flux_error
    assert sure.sum() > 10
    # Other rows are held out at first, so the two solves agree only to within the noise.
    # A source or a group of modes at its threshold may be in only one of them, which moves a flux near it.
    differences = ((found.flux[index] / unit - usual.sources.flux) / usual.flux_error)[sure]
    assert np.abs(differences).max() < 3
    assert np.mean(differences**2) < 1
    assert np.abs(offset[sure]).max() < 0.2 * SURVEY["scale"]


@pytest.mark.parametrize(
    "shape", [{"channels": 48}, {"times": 60, "interval": 80.0}, {"channels": 1, "times": 24}], ids=str
)
def test_many_channels_many_times_and_one_channel_reach_the_noise(shape):
    simulation = survey(**shape)
    observation = simulation.observation
    held = np.random.default_rng(0).random(observation.weight.shape[:2]) < 0.1
    vis, weight = observation.by_product()
    shown = Correlations(vis * ~held[..., None, None], weight * ~held[..., None, None])
    hidden = replace(
        observation,
        vis=observation.vis * ~held[..., None],
        weight=observation.weight * ~held[..., None],
        correlations=shown,
    )
    result = solve_survey(hidden, simulation.known)
    error = observation.weight * abs(jaxcal.predict(observation, result.sky, result.screens) - observation.vis) ** 2
    assert error[held][observation.weight[held] > 0].mean() < 2  # so few antennas leave the gains noisy
    assert result.diagnostics.warnings == ()
