"""A stored result, applied to sets other than the one that was solved."""

from dataclasses import replace

import h5py
import numpy as np
import pytest
from handmade_results import make_chain, make_result
from visibility_files import column

import jaxcal
from jaxcal.data.chain import Chain
from jaxcal.data.screens import checksum
from jaxcal.io.results.h5parm import write_h5parm
from jaxcal.simulate import simulate

PERFECT = {
    "preset": "survey", "antennas": 5, "times": 6, "interval": 3000.0, "channels": 3, "size": 64, "bright": 2,
    "faint": 0, "outside": 0, "correlations": 4, "polarised": 0.3, "screens": "none", "dish": 0.0, "feed_error": 0.0,
    "delay": 0.0, "ripple": 0.0, "leakage": 0.0, "noise": 0.0, "flagged": 0.0,
}  # fmt: skip


def result_for(layout, time, centre=None, **chain):
    """An empty sky, with one interval at each of four times and the terms of `make_chain` at two frequencies."""
    result = make_result(centre=centre or layout.phase_centre, listed=False)
    band = tuple(layout.frequency[[0, -1]])
    screens = replace(
        result.screens, intervals=np.c_[time, time], solved=np.ones((4, 5), bool), band=band,
        antenna_names=layout.antenna_names,
    )  # fmt: skip
    chain = replace(make_chain(screens, 2), **{"feeds": "linear", "rotated": False} | chain)
    return replace(result, sky=jaxcal.Sky(grid=screens.grid), screens=replace(screens, chain=chain))


def matrices(path, name, layout):
    return np.array(column(path, name)).reshape(*layout.shape, 2, 2)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "obs.ms"


@pytest.fixture
def layout(path):
    observation = simulate(**PERFECT).observation
    jaxcal.write_measurement_set(path, observation)
    return observation.layout


@pytest.mark.parametrize("feeds", ["linear", "circular"])
def test_corrected_data_and_the_h5parm_include_the_feeds_rotation(path, feeds, caplog):
    turning, still = (simulate(**PERFECT, feeds=feeds, mount=mount).observation for mount in ("alt-az", "equatorial"))
    layout, sky = turning.layout, still.by_product()[0].reshape(*still.vis.shape, 2, 2)
    jaxcal.write_measurement_set(path, turning)
    result = result_for(layout, layout.time[[0, 1, 3, 5]])
    unit = Chain((), layout.frequency, feeds, True, checksum(result.screens.coefficients))
    result = replace(result, screens=replace(result.screens, chain=unit))
    jaxcal.write_columns(path, result, corrected="CORRECTED_DATA")
    data = matrices(path, "DATA", layout)
    assert abs(data - sky).max() > 0.03
    np.testing.assert_allclose(matrices(path, "CORRECTED_DATA", layout), sky, atol=2e-4)

    write_h5parm(path.with_name("s.h5"), result.screens, np.zeros((1, 2)), layout)
    with h5py.File(path.with_name("s.h5")) as file:
        np.testing.assert_allclose(file["sol000/antenna"]["position"], layout.antenna_positions, rtol=1e-6)
        gains = (file["sol000/amplitude000/val"][()] * np.exp(1j * file["sol000/phase000/val"][()]))[:, :1, :, 0]
    jones = (gains.reshape(6, 1, 5, 2, 2) if feeds == "linear" else gains[..., None] * np.eye(2)).swapaxes(1, 2)
    seen = jones[:, layout.antenna1] @ sky @ jones[:, layout.antenna2].conj().swapaxes(-1, -2)
    np.testing.assert_allclose(seen, data, atol=2e-4)
    assert not caplog.records
    write_h5parm(path.with_name("bare.h5"), result.screens, np.zeros((1, 2)))
    assert "lacks the feeds' rotation" in caplog.text


def test_a_calibrators_gains_are_interpolated_onto_another_field(path, layout, caplog):
    time = layout.time[0] + np.array([-500, 4000, 9000, 16000])
    result = result_for(layout, time, centre=(layout.phase_centre[0] + 0.2, layout.phase_centre[1]))
    gain, _, _, bandpass, *_ = result.screens.chain.terms
    result = replace(
        result, screens=replace(result.screens, chain=replace(result.screens.chain, terms=(gain, bandpass)))
    )
    with pytest.raises(jaxcal.InputError, match="only --write-corrected"):
        jaxcal.write_columns(path, result, model="MODEL_DATA")
    jaxcal.write_columns(path, result, corrected="CORRECTED_DATA")
    in_time = np.array([np.interp(layout.time, time, own) for own in gain.coefficients[..., 0, 0].T]).T
    gains = np.exp(in_time[..., None] + bandpass.coefficients[0, :, :, 0] @ [[1, 0.5, 0], [0, 0.5, 1]])
    product = (gains[:, layout.antenna1] * gains[:, layout.antenna2].conj())[..., None, None]
    expected = matrices(path, "DATA", layout) / product
    np.testing.assert_allclose(matrices(path, "CORRECTED_DATA", layout), expected, atol=1e-5)
    assert not caplog.records


def test_gains_from_far_away_in_time_or_frequency_draw_a_warning(path, layout, caplog):
    earlier = result_for(replace(layout, frequency=layout.frequency / 4), layout.time[:4] - 86400)
    jaxcal.write_columns(path, earlier, corrected="CORRECTED_DATA")
    assert "6 of the 6 times" in caplog.text and "1540 minutes" in caplog.text
    assert "3 of the 3 channels" in caplog.text


def test_gains_of_the_other_kind_of_feed_are_refused(path, layout):
    with pytest.raises(jaxcal.InputError, match="circular feeds, and these data have linear"):
        jaxcal.write_columns(path, result_for(layout, layout.time[:4], feeds="circular"), corrected="CORRECTED_DATA")
