"""Rows onto the (time, baseline, channel) grid."""

import numpy as np
import pytest

from jaxcal.data import observation as observation_module
from jaxcal.data.observation import Observation, time_blocks
from jaxcal.errors import InputError

ROWS = {
    "time": [0, 0],
    "antenna1": [0, 1],
    "antenna2": [1, 0],
    "uvw": [[1, 2, 3], [-1, -2, -3]],
    "frequency": 1e9,
    "vis": [[1j], [3j]],
}


@pytest.mark.parametrize("seed", range(3))
def test_rows_match_a_plain_loop(seed):
    rng = np.random.default_rng(seed)
    time, (first, second) = rng.integers(3, size=60), rng.integers(4, size=(2, 60))
    positions, frequency = rng.normal(size=(3, 4, 3)), np.array([3e8, 1e8, 3e8, 2e8])
    uvw = positions[time, first] - positions[time, second]
    vis = rng.normal(size=(60, 4, 2)) @ [1, 1j]
    weight = rng.choice([1.0, 2.5, 0.0, -1.0, np.nan], (60, 4))
    observation = Observation.from_rows(
        time=time, antenna1=first, antenna2=second, uvw=uvw, frequency=frequency, vis=vis, weight=weight
    )
    layout = observation.layout
    pairs = list(zip(layout.antenna1, layout.antenna2, strict=True))
    total, weighted = np.zeros(layout.shape), np.zeros(layout.shape, complex)
    for row, channel in zip(*np.nonzero(weight > 0), strict=True):
        low, high = sorted((first[row], second[row]))
        at = time[row], pairs.index((low, high)), int(frequency[channel] / 1e8) - 1
        total[at] += weight[row, channel]
        weighted[at] += weight[row, channel] * (vis if low == first[row] else vis.conj())[row, channel]
        np.testing.assert_allclose(observation.uvw[at[:2]], positions[at[0], low] - positions[at[0], high])
    np.testing.assert_allclose(observation.weight, total)
    np.testing.assert_allclose(observation.vis * total, weighted)


@pytest.mark.parametrize("good", [0, 1])
def test_a_flagged_row_never_sets_the_uvw_of_data(good):
    uvw = np.where(np.arange(2)[:, None] == good, ROWS["uvw"], 99)
    observation = Observation.from_rows(**ROWS | {"uvw": uvw, "flag": np.arange(2)[:, None] != good})
    assert observation.uvw.tolist() == [[[1, 2, 3]]]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"uvw": [[1, 2, 3], [5, 5, 5]]}, "different UVW"),
        ({"vis": [1, 2]}, "vis has shape"),
        ({"time": [0, np.nan]}, "not finite"),
        ({"frequency": 0}, "positive"),
        ({"antenna1": [0, -1]}, "negative"),
        ({"antenna_names": ["a"]}, "name every antenna"),
        ({"weight": [1, 2, 3]}, "wrong shape"),
    ],
)
def test_bad_rows(change, cause):
    with pytest.raises(InputError, match=cause):
        Observation.from_rows(**ROWS | change)


@pytest.mark.parametrize("limit", [1, 3, 4, 99])
def test_blocks_cover_each_time_once(monkeypatch, limit):
    monkeypatch.setattr(observation_module, "_BLOCK_SAMPLES", limit)
    rows = {name: np.repeat(ROWS[name], 5, axis=0) for name in ("antenna1", "antenna2", "uvw", "vis")}
    blocks = time_blocks(Observation.from_rows(time=np.arange(10), frequency=1e9, **rows).layout)
    assert [time for block in blocks for time in range(*block)] == list(range(10))
    assert max(stop - start for start, stop in blocks) <= limit
