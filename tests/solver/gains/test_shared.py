"""What all antennas share belongs to the sky, and what differs between nights belongs to the bandpass."""

import re
from dataclasses import replace

import numpy as np
import pytest
from forward_case import case
from small import SURVEY, score, set_up_survey, solve_survey, solved_survey, survey, with_correlations

import jaxcal
from jaxcal.data.chain import Chain
from jaxcal.data.diffuse import Diffuse
from jaxcal.model.gains.modes import BY_CHANNEL
from jaxcal.model.skies.components import ROTATION, STOKES, Components
from jaxcal.prediction.visibilities import predict_coherencies
from jaxcal.solver.gains import nights, polarisation
from jaxcal.solver.misfit import noise
from jaxcal.solver.start import first_state

CALIBRATED = {"screens": "none", "ripple": 0.0, "delay": 0.0, "dish": 0.0, "bandwidth": 2e7}
IN_CHANNEL = (np.arange(4) == 1)[:, None]


def test_a_line_and_a_flare_stay_in_the_residual_and_are_named():
    simulation, clean = survey(**CALIBRATED), solved_survey(**CALIBRATED)
    observation, sources = simulation.observation, clean.sky.sources
    first, last = np.argsort(-sources.flux)[[0, -1]]

    def hands_of(source):
        alone = replace(simulation.known, sources=sources.select([source]))
        return np.diagonal(predict_coherencies(observation, alone, clean.screens, 1e-6), 0, -2, -1)

    line = -0.3 * hands_of(first) * IN_CHANNEL
    flare = 4 * hands_of(last) * (np.arange(8) == 5)[:, None, None, None]
    changed = with_correlations(observation, observation.by_product()[0] + line + flare)
    result = solve_survey(changed, simulation.known)
    residual = changed.vis - jaxcal.predict(changed, result.sky, result.screens)
    for feature in (part.mean(axis=-1) * (changed.weight > 0) for part in (line, flare)):
        assert np.vdot(feature, residual).real / np.vdot(feature, feature).real == pytest.approx(1, abs=0.03)
    (of_line,), (of_flare,) = result.diagnostics.lines, result.diagnostics.variables
    assert re.search(r"in 1 channel, with 0\.(699|7|701) times its usual flux at 1309\.5 MHz", of_line)
    assert re.search(r"in 1 interval, with (4\.99|5|5\.01) times", of_flare)
    assert float(of_flare.split()[1].strip("°,")) == pytest.approx(np.degrees(sources.ra[last]), abs=1e-3)
    assert len(result.diagnostics.warnings) == 2
    assert score(result, simulation).snr > score(clean, simulation).snr - 3


def test_a_negative_source_stays_whole_in_the_residual_and_is_named():
    simulation, clean = survey(**CALIBRATED), solved_survey(**CALIBRATED)
    observation, grid = simulation.observation, simulation.truth.grid
    ra, dec = grid.radec(np.array([100.3]), np.array([91.6]))
    source = replace(simulation.known.sources.select([0]), ra=ra, dec=dec, flux=np.array([2e-3]))
    seen = predict_coherencies(observation, replace(simulation.known, sources=source), clean.screens, 1e-6)
    hands = -np.diagonal(seen, 0, -2, -1)
    changed = with_correlations(observation, observation.by_product()[0] + hands)
    result = solve_survey(changed, simulation.known)
    residual = changed.vis - jaxcal.predict(changed, result.sky, result.screens)
    feature = hands.mean(axis=-1) * (changed.weight > 0)
    assert np.vdot(feature, residual).real / np.vdot(feature, feature).real == pytest.approx(1, abs=0.05)
    (warning,) = result.diagnostics.warnings
    assert re.search(r"negative source: RA .*, of -(1\.9\d|2|2\.0\d) mJy", warning)
    assert result.catalogue.sources.flux.min() > 0


def test_a_dip_of_the_whole_sky_is_the_bandpasses():
    observation, known = survey(**CALIBRATED).observation, survey(**CALIBRATED).known
    result = solve_survey(with_correlations(observation, observation.by_product()[0] * (1 - 0.3 * IN_CHANNEL)), known)
    assert result.diagnostics.lines == ()
    assert result.diagnostics.chi2_plain < 1.3


@pytest.mark.parametrize(
    ("gap", "file", "night"),
    [
        (0, None, [0] * 8),
        (3 * 3600, None, [0] * 8),
        (86400, None, [0] * 4 + [1] * 4),
        (0, [0] * 6 + [1] * 2, [0] * 6 + [1] * 2),
    ],
)
def test_a_night_ends_at_a_long_gap_or_with_its_file(gap, file, night):
    observation = survey().observation
    time = observation.layout.time + gap * (np.arange(8) >= 4)
    layout = replace(observation.layout, time=time, file=file and np.array(file))
    assert set_up_survey(replace(observation, layout=layout)).data.axes.night_of.tolist() == night


@pytest.mark.usefixtures("unoptimised")
@pytest.mark.parametrize("ripple", [0.0, 0.03])
def test_each_night_gets_its_own_bandpass_if_the_data_ask(ripple):
    rng, observation = np.random.default_rng(0), survey().observation
    layout = replace(observation.layout, time=observation.layout.time + 86400 * (np.arange(8) >= 4))
    gains = np.exp(ripple * rng.normal(size=(2, 24, 4, 2, 2)) @ [1, 1j]).repeat(4, axis=0)
    vis = gains[:, layout.antenna1] * gains[:, layout.antenna2].conj()
    vis += rng.normal(0, SURVEY["noise"], (*vis.shape, 2)) @ [1, 1j]
    forward = set_up_survey(with_correlations(replace(observation, layout=layout), vis), terms="feeds")
    data, state = forward.data, first_state.blank(forward)
    sky = Components.of([1 / data.unit], [0.0], [0.0])
    at = forward.evaluate(replace(state, sky=sky, by_channel=state.by_channel.switched_on([0], 1e-3, True)), None)
    level = replace(state.noise, variance=1 / data.unit**2 / data.weight_unit)
    weights = noise.weighting(forward, at, level, False).weights
    for _ in range(3):
        at = nights.revised(forward, at, weights)

    assert bool(at.state.nights.values.size) == bool(ripple)
    residual = data.unit * np.concatenate([data.unpack(fitted.residual) for _, fitted in data.rows(at.fitted)])
    used = observation.by_product()[1].swapaxes(1, 2) > 0
    assert np.mean(np.abs(residual[used]) ** 2) == pytest.approx(2 * SURVEY["noise"] ** 2, rel=0.1)
    both, difference = Chain(tuple(forward.terms_of(at.state)), layout.frequency).fields(
        np.arange(8), 24, np.zeros((1, 2)), layout.frequency, elements=2
    )
    stored = np.concatenate([both + difference, both - difference], axis=-1).swapaxes(1, 2)
    np.testing.assert_allclose(stored.real, np.log(np.abs(gains)), atol=2e-3)


def with_common(own, turning, parts, spectrum=1.0):
    """A forward model, and a state whose antennas all share 0.1 in each of these parts, beside 0.01 of their own."""
    forward = replace(own.forward, data=own.forward.data if turning else own.forward.data.unturned(), calibrators=())
    blank, rng = first_state.blank(forward), np.random.default_rng(0)
    modes = np.flatnonzero(np.isin(forward.modes[BY_CHANNEL].part, parts))
    series = blank.by_channel.switched_on(modes, 1e-2, True)
    scatter = rng.normal(0, 0.01, (5, len(modes)))
    series.values[..., modes] = 0.1 * np.reshape(spectrum, (-1, 1, 1)) + scatter - scatter.mean(axis=0)
    sky = own.state.sky.changed(ROTATION, 0).changed(STOKES, 0)
    return forward, replace(blank, sky=sky, by_channel=series, noise=replace(blank.noise, variance=1e-4))


@pytest.mark.usefixtures("unoptimised")
@pytest.mark.parametrize("feeds", ["linear", "circular"])
@pytest.mark.parametrize(("parts", "fraction"), [([2], 0.2 / 1.01), ([4, 6], 0.2 / 1.01), ([5], 0.1 / 1.005)])
def test_a_shared_leakage_or_feed_difference_becomes_the_sources_polarisation(feeds, parts, fraction):
    forward, state = with_common(case(feeds), False, parts)
    moved = polarisation.centred(forward, state)
    np.testing.assert_allclose(
        np.linalg.norm(moved.sky.values[:, STOKES], axis=1), fraction * moved.sky.flux, rtol=0.01
    )
    before, after, without = (
        np.concatenate([fitted.residual for _, fitted in forward.data.rows(forward.evaluate(own, None).fitted)])
        for own in (state, moved, replace(moved, sky=state.sky))
    )
    assert np.linalg.norm(after - before) < 0.1 * np.linalg.norm(without - before)


def test_turning_feeds_keep_their_shared_leakage():
    forward, state = with_common(case("linear"), True, [4, 6])
    moved = polarisation.centred(forward, state)
    np.testing.assert_allclose(moved.by_channel.values, state.by_channel.values, atol=0.005)
    assert polarisation.released(forward, state)[1] == 0


@pytest.mark.parametrize(("name", "parts", "spectrum"), [("two-hands", [2], 1.0), ("linear", [4, 6], [1, -1, 1, -1])])
def test_polarisation_that_no_source_can_hold_is_left_in_the_residual(name, parts, spectrum):
    forward, state = with_common(case(name), False, parts, spectrum)
    released, fraction = polarisation.released(forward, state)
    assert fraction == pytest.approx(0.2)
    np.testing.assert_allclose(released.by_channel.values.mean(axis=1), 0, atol=1e-12)
    assert polarisation.released(forward, released)[1] == 0


def test_extended_emission_gets_its_part_of_a_shared_leakage():
    forward, state = with_common(case("linear"), False, [4, 6])
    terms = np.zeros((4, 1, 64, 64))
    terms[0, 0, 20:30, 30:45] = 0.01
    nodes = np.array([[10.0, 10], [10, 50], [50, 30]])
    diffuse = Diffuse(terms, forward.data.grid, forward.data.frequency, 0.0, nodes)
    moved = polarisation.centred(forward, replace(state, diffuse=diffuse)).diffuse
    np.testing.assert_allclose(moved.terms[:, 0, 25, 35], [0.0101, 0, 0.002, 0], atol=1e-6)
