"""The cutting of data into batches, and the layout that the kernels see."""

import numpy as np
import pytest

from jaxcal.solver.data.batching import Batching

SINGLE = np.dtype(np.float32)


def random_plan(seed):
    rng = np.random.default_rng(seed)
    times, channels, antennas = np.exp(rng.uniform([0, 0, 1], [7, 6, 5])).astype(int).tolist()
    return Batching.plan(times, channels, antennas, int(rng.choice([1, 2, 4])), SINGLE)


def visited(batching, strides):
    """The time, the channel and the weight of each slot that the kernels visit."""
    parts = []
    for batch in range(batching.count + 1):
        tiles = batching.tiles(batch, strides)
        assert not tiles.repeats[tiles.count :].any()
        slot, time, channel, repeats = (part[tiles.repeats > 0] for part in tiles[:4])
        np.testing.assert_array_equal(batching.as_times(np.arange(batching.slots))[time, channel], slot)
        parts.append((batching.times_of(batch)[time], channel, repeats))
    return map(np.concatenate, zip(*parts, strict=True))


@pytest.mark.parametrize("seed", range(20))
def test_the_tiles_visit_every_time_and_channel_once_and_in_order(seed):
    batching = random_plan(seed)
    assert batching.length <= batching.padded_length
    time, channel, repeats = visited(batching, (1, 1))
    np.testing.assert_array_equal(time * batching.channels + channel, np.arange(batching.times * batching.channels))
    assert (repeats == 1).all()


def test_a_thinned_batch_stands_for_all_its_slots_and_sees_every_channel():
    time, channel, repeats = visited(Batching.plan(120, 50, 27, 2, SINGLE), (2, 5))
    assert np.bincount(time).tolist() == [10, 0] * 59 + [10]
    assert repeats.sum() == 120 * 50
    np.testing.assert_allclose(np.bincount(channel, repeats), 120, rtol=0.15)


def test_ordinary_data_have_one_shape_and_large_data_are_hardly_padded():
    plans = [Batching.plan(times, channels, 64, 2, SINGLE) for times in (1, 24, 240) for channels in (3, 8, 50, 128)]
    assert len({(own.slots, own.padded_length, own.tile) for own in plans}) == 1
    large = Batching.plan(3600, 130, 64, 2, SINGLE)
    assert large.slots < 1.1 * large.length * large.channels


@pytest.mark.parametrize(("times", "channels"), [(40, 8), (36, 8), (240, 32), (24, 1), (8, 300), (100, 5)])
@pytest.mark.parametrize("most", [0.5, 3, 20, 300])
def test_thinning_stays_within_its_limits_and_saves_at_least_what_channels_alone_would(times, channels, most):
    batching = Batching.plan(times, channels, 58, 2, np.dtype(np.float32))

    def tiles(strides):
        return sum(batching.tiles(batch, strides)[-1] for batch in range(batching.count))

    along_time, along_frequency = strides = batching.strides(most, 16)
    assert along_time * along_frequency <= max(most, 1)
    assert along_time == 1 or times // along_time >= 16
    assert tiles(strides) <= tiles((1, 2 ** int(np.log2(max(most, 1)))))
