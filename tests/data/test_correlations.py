"""The products of two feeds, and what is known of the antennas, through files and in memory."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from visibility_files import clean_block, column, edit, make_ms, make_uvfits

from jaxcal import InputError, Observation, read_visibilities
from jaxcal.io.columns.ms_write import write_measurement_set

CLEAN = clean_block()
RNG = np.random.default_rng(5)
VIS = RNG.normal(size=(30, 6, 4)) + 1j * RNG.normal(size=(30, 6, 4))
WEIGHT = RNG.uniform(1, 3, VIS.shape) * (RNG.random(VIS.shape) > 0.1)
LINEAR = ("XX", "XY", "YX", "YY")


def from_rows(products=LINEAR, **changes):
    rows = {"time": CLEAN.time, "antenna1": CLEAN.first, "antenna2": CLEAN.second, "uvw": CLEAN.uvw}
    rows |= {"vis": VIS, "weight": WEIGHT}
    return Observation.from_rows(frequency=CLEAN.frequency, products=products, **rows | changes)


def assert_whole(observation):
    vis, weight = observation.by_product()
    assert (vis.dtype, weight.dtype) == (np.complex64, np.float32)
    np.testing.assert_allclose(vis.reshape(VIS.shape), VIS * (WEIGHT > 0), rtol=1e-6)
    np.testing.assert_allclose(weight.reshape(VIS.shape), WEIGHT, rtol=1e-6)


def test_stokes_i_carries_no_q():
    observation = from_rows(("XX", "YY"), vis=np.broadcast_to([1.1, 0.9], (30, 6, 2)), weight=[3, 1])
    np.testing.assert_allclose(observation.vis, 1, rtol=1e-6)
    np.testing.assert_allclose(observation.weight, 3)


def test_swapped_rows_in_any_order_of_products(tmp_path):
    turn = (np.arange(30) % 2 == 0)[:, None, None]
    path = make_ms(tmp_path / "a.ms", [replace(CLEAN.swapped(2), correlations=("XX", "YY", "XY", "YX"))])
    with edit(path) as table:
        table.putcol("DATA", np.where(turn, VIS[..., [0, 3, 2, 1]].conj(), VIS[..., [0, 3, 1, 2]]))
        table.putcol("WEIGHT_SPECTRUM", np.where(turn, WEIGHT[..., [0, 3, 2, 1]], WEIGHT[..., [0, 3, 1, 2]]))
        table.putcol("FLAG", np.zeros(VIS.shape, bool))
        table.putcol("FLAG_ROW", np.zeros(30, bool))
    observation = read_visibilities(path)
    assert observation.layout.products == LINEAR
    assert_whole(observation)
    np.testing.assert_array_equal(observation.read(1, 3).by_product()[0], observation.by_product()[0][1:3])


@pytest.mark.parametrize("name", ["vis", "weight"])
def test_replaced_stokes_i_overrules_the_correlations(name):
    observation = from_rows()
    assert_whole(jax.tree.map(np.copy, observation))
    changed = replace(observation, **{name: getattr(observation, name) * 1.00001})
    vis, weight = changed.by_product()
    np.testing.assert_array_equal(vis, changed.vis[..., None] * [1, 0, 0, 1])
    np.testing.assert_array_equal(weight, changed.weight[..., None] * [0.5, 0, 0, 0.5])


def test_products_and_antennas_are_written_and_read(tmp_path):
    observation = from_rows(("RR", "RL", "LR", "LL"))
    known = {"integration": 8.0, "telescope": "VLBA", "specsys": "LSRK", "mounts": ("alt-az", "equatorial") * 2}
    known |= {"dish_diameter": np.arange(20.0, 24), "receptor_angle": np.arange(4.0), "channel_width": np.full(6, 5e6)}
    write_measurement_set(tmp_path / "a.ms", replace(observation, layout=replace(observation.layout, **known)))
    assert column(tmp_path / "a.ms/POLARIZATION", "CORR_TYPE")[0].tolist() == [5, 6, 7, 8]
    assert column(tmp_path / "a.ms/SPECTRAL_WINDOW", "MEAS_FREQ_REF") == [1]
    read = read_visibilities(tmp_path / "a.ms")
    assert_whole(read)
    for name, value in known.items():
        np.testing.assert_array_equal(getattr(read.layout, name), value)


def test_uvfits_products_and_windows(tmp_path):
    ifs = [CLEAN.channels(slice(3, 6)), CLEAN.channels(slice(3))]
    observation = read_visibilities(make_uvfits(tmp_path / "a.fits", ifs, SPECSYS="BARYCENT"))
    layout, vis = observation.layout, observation.by_product()[0]
    assert (layout.products, layout.specsys, layout.dish_diameter) == (("RR", "RL", "LR", "LL"), "BARYCENT", None)
    assert layout.window.tolist() == [0, 0, 0, 1, 1, 1]
    assert layout.channel_width.tolist() == [1e7] * 6
    np.testing.assert_array_equal(vis[..., 1], (50 - 7j) * (observation.weight > 0))
    np.testing.assert_array_equal(vis[..., 3], observation.vis)


def test_invalid_samples_are_counted_unless_flagged():
    vis, weight, flag, uvw = VIS.copy(), np.ones(VIS.shape), np.zeros(VIS.shape, bool), CLEAN.uvw.copy()
    vis[0, 0], vis[9, 1, 0], weight[20, :3, 3], uvw[29] = np.nan, np.inf, [np.nan, -1, np.inf], np.nan
    vis[1], flag[1], vis[2], weight[2] = np.nan, True, np.nan, 0
    observation = from_rows(vis=vis, weight=weight, flag=flag, uvw=uvw)
    assert observation.dropped == observation.read(0, 2).dropped + observation.read(2, 5).dropped == 1 + 1 + 3 + 6
    assert np.isfinite(observation.by_product()[0]).all()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"products": ("XY", "YX")}, "parallel hand"),
        ({"products": ("XX", "YY")}, "vis has shape"),
        ({"weight": 1e-60}, "single precision"),
        ({"antenna_positions": np.zeros((3, 3))}, "antenna_positions"),
    ],
)
def test_rows_that_are_refused(changes, message):
    with pytest.raises(InputError, match=message):
        from_rows(**changes)
