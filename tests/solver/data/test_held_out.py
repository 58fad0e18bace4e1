"""The rows that are kept out of the fit."""

import numpy as np
import pytest
from small import set_up_survey

from jaxcal.solver.data.held_out import held_rows, held_share

ENDS = np.triu_indices(27, 1)
LENGTH = np.random.default_rng(0).lognormal(size=351)


def chosen(times, usable=LENGTH > 0):
    share = held_share(times * usable.sum())
    return np.array([held_rows(time, share, LENGTH, usable, ENDS) for time in range(times)])


@pytest.mark.parametrize(("times", "rows"), [(1, 17.5), (40, 702), (3000, 4000)])
def test_thousands_of_rows_are_held_but_at_most_a_twentieth(times, rows):
    assert chosen(times).sum() == pytest.approx(rows, abs=3)


def test_every_length_of_baseline_has_its_share():
    by_length = chosen(40)[:, np.argsort(LENGTH)].sum(axis=0)
    assert set(by_length) <= {1, 2, 3}
    np.testing.assert_allclose(by_length.reshape(9, -1).sum(axis=1), 78, atol=3)


def test_the_choice_does_not_depend_on_the_order_of_the_baselines():
    order = np.random.default_rng(1).permutation(351)
    shuffled = held_rows(0, 0.05, LENGTH[order], LENGTH > 0, (ENDS[1][order], ENDS[0][order]))
    np.testing.assert_array_equal(shuffled, chosen(1)[0, order])


def test_a_flagged_row_and_an_antennas_only_row_are_not_held():
    usable = (ENDS[0] > 0) | (ENDS[1] == 1)
    held = chosen(100, usable)
    assert not held[:, ENDS[0] == 0].any()
    assert held[:, ENDS[0] > 0].any(axis=0).all()


@pytest.mark.parametrize("channels", [1, 512])
def test_as_many_whole_rows_are_held_at_any_number_of_channels(channels):
    data = set_up_survey(antennas=12, channels=channels, bright=1, faint=0).data
    weight = np.concatenate([data.unpack(batch.weight).real for (batch,) in data.rows()])
    held = (weight < 0).any(axis=(1, 3))
    assert held.sum() == pytest.approx(0.05 * weight.any(axis=(1, 3)).sum(), abs=2)
    assert not (weight > 0).any(axis=(1, 3))[held].any()
