"""The thermal noise, from data whose noise is known and with no model."""

import numpy as np
import pytest
from small import set_up_survey, survey

import jaxcal
from jaxcal.solver.data import thermal

FIRST, SECOND = np.triu_indices(16, 1)


def white(times=8, channels=16, hands=2):
    """Noise of variance 1, with the axes (time, baseline, channel, hand)."""
    return np.random.default_rng(0).normal(0, 0.5**0.5, (times, len(FIRST), channels, hands, 2)) @ [1, 1j]


def measured(vis, step=10.0, flag=False):
    """The variance in the units of `vis`, and the whole estimate."""
    times, baselines, channels, hands = vis.shape
    position = np.random.default_rng(1).normal(0, 300, (16, 3))
    observation = jaxcal.Observation.from_rows(
        time=np.repeat(5e9 + step * np.arange(times), baselines),
        antenna1=np.tile(FIRST, times),
        antenna2=np.tile(SECOND, times),
        uvw=np.tile(position[FIRST] - position[SECOND], (times, 1)),
        frequency=1.4e9 + 1e5 * np.arange(channels),
        vis=vis.reshape(-1, channels, hands),
        phase_centre=survey().truth.grid.centre,
        flag=np.broadcast_to(flag, vis.shape).reshape(-1, channels, hands),
        products=("XX", "YY") if hands > 1 else ("I",),
    )
    data = set_up_survey(observation).data
    found = thermal.measure(data)
    return found.variance * data.unit**2 * data.weight_unit, found


def fringes(times, channels):
    """A sky of 30 times the noise that turns slowly, and is 20% polarised."""
    start, rate, delay = np.random.default_rng(2).normal(0, [3, 0.005, 0.001], (len(FIRST), 3)).T[..., None]
    phase = start + rate * np.arange(times)[:, None, None] + delay * np.arange(channels)
    return 30 * np.exp(1j * phase)[..., None] * [1.2, 0.8]


@pytest.mark.parametrize("hands", [1, 2])
@pytest.mark.parametrize(("times", "channels"), [(8, 16), (1, 64), (64, 1), (31, 3)])
def test_a_bright_sky_does_not_add_to_it_at_any_shape(times, channels, hands):
    variance, found = measured(white(times, channels, hands) + fringes(times, channels)[..., :hands])
    assert variance == pytest.approx(1, abs=0.08)
    assert found.redundancy == 1
    assert (np.r_[found.by_antenna, found.by_time, found.by_channel] == 1).all()


@pytest.mark.parametrize("hands", [1, 2])
@pytest.mark.parametrize("channels", [4, 32])
def test_hanning_smoothing_does_not_lower_it(channels, hands):
    noise = white(32, channels + 2, hands)
    smoothed = (noise[:, :, :-2] + 2 * noise[:, :, 1:-1] + noise[:, :, 2:]) / 6**0.5
    variance, found = measured(smoothed + fringes(32, channels)[..., :hands])
    assert variance == pytest.approx(1, abs=0.08)
    assert found.redundancy == pytest.approx(channels * smoothed.mean(axis=2).var(), rel=0.08)


def test_a_noisy_antenna_time_and_channel_each_get_their_factor():
    noise = white(channels=4)
    noise[:, (FIRST == 3) | (SECOND == 3)] *= 10
    noise[5] *= 5
    noise[:, :, 0] *= 30
    variance, found = measured(noise)
    assert variance == pytest.approx(1, abs=0.12)
    for factors, place, wanted in [(found.by_antenna, 3, 100), (found.by_time, 5, 25), (found.by_channel, 0, 900)]:
        assert factors[place] == pytest.approx(wanted, rel=0.25)
        assert (np.delete(factors, place) == 1).all()


@pytest.mark.parametrize("axis", ["antenna", "channel"])
def test_a_time_that_holds_only_a_quiet_antenna_or_channel_is_not_quiet_itself(axis):
    noise = white(channels=8)
    quiet = ((FIRST == 3) | (SECOND == 3))[:, None, None] if axis == "antenna" else (np.arange(8) == 2)[:, None]
    variance, found = measured(noise * np.where(quiet, 0.05, 1), flag=~quiet & (np.arange(8) == 4)[:, None, None, None])
    assert variance == pytest.approx(1, abs=0.1)
    assert np.r_[found.by_antenna, found.by_channel].min() == pytest.approx(0.05**2, rel=0.25)
    assert (found.by_time == 1).all()


@pytest.mark.parametrize(("channels", "hands"), [(16, 2), (16, 1), (1, 2), (1, 1)])
def test_a_sky_that_changes_between_times_makes_no_antenna_noisy(channels, hands):
    sky = 30 * np.exp(2j * np.pi * np.random.default_rng(3).random((32, len(FIRST), 1, 1)))
    found = measured(white(32, channels, hands) + sky * (FIRST == 0)[:, None, None], step=1800.0)[1]
    assert (found.by_antenna == 1).all()


def test_stokes_i_that_is_stored_as_both_hands_has_its_own_noise():
    assert measured(np.repeat(white(hands=1), 2, axis=-1))[0] == pytest.approx(2, rel=0.05)  # each has a weight of 1


def test_one_sample_on_each_baseline_gives_no_figure():
    variance, found = measured(white(1, 1, 1))
    assert np.isnan(variance)
    assert (found.redundancy, found.by_antenna.max()) == (1, 1)
