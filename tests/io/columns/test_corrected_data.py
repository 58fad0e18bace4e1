"""Corrected data, and the weights and flags that describe each column."""

import re
from dataclasses import replace

import numpy as np
import pytest
from casacore import tables
from places import ROOT
from visibility_files import CENTRE, assert_holds, clean_block, column, edit, make_ms

from jaxcal import InputError, read_visibilities
from jaxcal.io.columns.ms_columns import check_columns, write_columns

CLEAN = clean_block()
RNG = np.random.default_rng(2)
JONES = np.eye(2) + 0.15 * (RNG.normal(size=(4, 2, 2)) + 1j * RNG.normal(size=(4, 2, 2)))
SKY = np.array([[1.2, 0.3 + 0.1j], [0.3 - 0.1j, 0.8]])
NEW = {"corrected": "CORRECTED_DATA", "overwrite": True}


def seen(first, second):
    return JONES[first] @ SKY @ JONES[second].conj().swapaxes(-1, -2)


def leaky(block):
    return seen(block.layout.antenna1, block.layout.antenna2)[:, None], JONES


def scalar(*gains):
    return lambda block: (np.eye(2), np.array(gains)[:, None, None] * np.eye(2))


def cells(path, name):
    return np.array(column(path, name))


@pytest.fixture
def path(tmp_path):
    return make_ms(tmp_path / "a.ms", [CLEAN])


@pytest.mark.parametrize(("names", "order"), [("XX YY XY YX", [0, 3, 1, 2]), ("RR LL", [0, 3])])
def test_leakage_is_removed_without_spreading_flagged_data(tmp_path, names, order):
    block = replace(CLEAN.swapped(), correlations=tuple(names.split()), flag=CLEAN.flag & False)
    path = make_ms(tmp_path / "a.ms", [block])
    data = np.repeat(seen(block.first, block.second).reshape(30, 1, 4), 6, axis=1)[..., order]
    flag = np.random.default_rng(0).random(data.shape) < 0.1
    with edit(path) as table:
        table.putcol("DATA", np.where(flag, np.nan, data))
        table.putcol("FLAG", flag)
    write_columns(path, leaky, model="MODEL_DATA", **NEW)
    np.testing.assert_allclose(cells(path, "MODEL_DATA"), data, rtol=1e-6)
    np.testing.assert_allclose(cells(path, "CORRECTED_DATA"), np.where(flag, np.nan, SKY.ravel()[order]), rtol=1e-5)


def test_a_file_of_stokes_i_takes_half_the_trace(tmp_path):
    path = make_ms(tmp_path / "a.ms", [replace(CLEAN, correlations=("I",))])
    write_columns(path, lambda block: (SKY, 2j * np.eye(2)), model="MODEL_DATA", **NEW)
    np.testing.assert_allclose(cells(path, "MODEL_DATA"), 1)
    np.testing.assert_allclose(cells(path, "CORRECTED_DATA"), cells(path, "DATA") / 4)


def test_new_weights_are_the_inverse_variance_of_corrected_noise(tmp_path):
    wide = replace(CLEAN.rows(slice(6)).channels(np.zeros(4000, int)), frequency=1e9 + np.arange(4000.0))
    path = make_ms(tmp_path / "a.ms", [replace(wide, correlations=("XX", "XY", "YX", "YY"), flag=wide.flag & False)])
    noise = np.random.default_rng(0).normal(size=(6, 4000, 8)).view(complex)
    with edit(path) as table:
        table.putcol("DATA", noise / np.sqrt(2 * table.getcol("WEIGHT_SPECTRUM")))
    write_columns(path, leaky, weights=True, **NEW)
    power = (np.abs(cells(path, "CORRECTED_DATA")) ** 2).mean(axis=1)
    np.testing.assert_allclose(power * cells(path, "WEIGHT"), 1, atol=0.06)
    np.testing.assert_allclose(power * cells(path, "WEIGHT_SPECTRUM")[:, 7], 1, atol=0.06)


def test_weak_and_unsolved_antennas_are_left_alone_with_a_warning(path, caplog):
    weight = cells(path, "WEIGHT_SPECTRUM")
    write_columns(path, scalar(1j, 0.8, 1.2, 1), **NEW)
    assert not caplog.records
    write_columns(path, scalar(1j, 0.8, 0.05, np.nan), **NEW)
    assert "very weak: C, D" in caplog.text
    gain = np.where(CLEAN.second == 1, 0.8j, 1)[:, None, None]
    np.testing.assert_allclose(cells(path, "CORRECTED_DATA"), cells(path, "DATA") / gain, rtol=1e-6)
    assert (cells(path, "WEIGHT_SPECTRUM") == weight).all()


@pytest.mark.parametrize("has_spectrum", [True, False])
def test_weights_never_compound_and_the_originals_stay(tmp_path, has_spectrum):
    block = replace(CLEAN, weight=np.repeat(CLEAN.weight[:, :1], 6, axis=1))
    fields = [("target", CENTRE), ("other", (2.0, 0.1))]
    spectrum = (lambda row: True) if has_spectrum else None
    path = make_ms(tmp_path / "a.ms", [block, replace(block, field=1)], fields=fields, spectrum=spectrum)
    before = {name: cells(path, name) for name in ("WEIGHT", "FLAG", "DATA")}
    write_columns(path, scalar(np.nan, 3, 3, 3), weights=True, field="target", **NEW)
    assert (cells(path, "WEIGHT")[30:] == before["WEIGHT"][30:]).all()
    write_columns(path, scalar(2, np.nan, 2, 2), weights=True, field="other", **NEW)
    with edit(path) as table:
        table.putcell("FLAG", 3, np.ones((6, 2), bool))  # a flagger's later work
    block = replace(block, flag=block.flag | (np.arange(30) == 3)[:, None])
    gains = np.array([1, 2, 0.05, np.nan])
    write_columns(path, scalar(*gains), field="target", **NEW)  # the weights follow their column unasked

    gain = (gains[block.first] * gains[block.second])[:, None]
    corrected = replace(block, vis=block.vis * (1 / gain), weight=np.nan_to_num(block.weight * gain**2))
    corrected = replace(corrected, flag=block.flag | np.isnan(gain))
    assert_holds(read_visibilities(path, field="target", data_column="CORRECTED_DATA"), corrected)
    assert_holds(read_visibilities(path, field="target"), block)
    assert (cells(path, "FLAG")[:30, :, 0] == corrected.flag).all()
    other = [read_visibilities(path, field="other", data_column=name).weight for name in ("DATA", "CORRECTED_DATA")]
    np.testing.assert_allclose(other[1], other[0] * np.array([0, 16, 16, 0, 0, 16])[:, None], rtol=1e-6)
    assert other[0][:, 0].any()
    for name in ("WEIGHT", "FLAG"):
        assert (cells(path, f"JAXCAL_ORIGINAL_{name}") == before[name]).all()


def test_the_manual_undoes_new_weights(path):
    before = {name: cells(path, name) for name in ("WEIGHT", "WEIGHT_SPECTRUM")}
    write_columns(path, scalar(np.nan, 3, 3, 3), weights=True, **NEW)
    for command in re.findall(r"taql '(.*)'", (ROOT / "docs/visibilities.md").read_text()):
        tables.taql(command.replace("obs.ms", f"'{path}'")).close()
    assert all((cells(path, name) == held).all() for name, held in before.items())
    assert_holds(read_visibilities(path), CLEAN)
    write_columns(path, scalar(2, 2, 2, 2), weights=True, **NEW)
    assert_holds(read_visibilities(path), CLEAN)


def test_weights_that_cannot_be_written(path):
    with pytest.raises(InputError, match="--write-corrected"):
        check_columns(path, model="MODEL_DATA", weights=True)
    write_columns(path, scalar(1, 1, 1, 1), weights=True, **NEW)
    with pytest.raises(InputError, match="were written for CORRECTED_DATA"):
        check_columns(path, corrected="TWICE", data_column="CORRECTED_DATA", weights=True)


def test_a_virtual_model_draws_a_warning(path, caplog):
    with edit(path) as table:
        table.putkeyword("definedmodel_field_0", "model_0")
    write_columns(path, leaky, model="MINE")
    assert not caplog.records
    write_columns(path, leaky, model="MODEL_DATA")
    assert "delmod" in caplog.text


def calibrate(path, sigma, rescale, gain):
    """Add CORRECTED_DATA, with the weights rescaled as by applycal, or not."""
    with edit(path) as table:
        table.addcols(tables.makearrcoldesc("CORRECTED_DATA", 0j, shape=[6, 2], valuetype="complex"))
        table.putcol("CORRECTED_DATA", table.getcol("DATA") / gain[..., None])
        table.putcol("SIGMA", np.broadcast_to(sigma, (30, 2)).copy())
        weight = table.getcol("WEIGHT_SPECTRUM") * (gain[..., None] ** 2 if rescale else 1)
        table.putcol("WEIGHT_SPECTRUM", weight)
        table.putcol("WEIGHT", weight.mean(axis=1))


GAIN = np.geomspace(0.1, 10, 30)[:, None]


@pytest.mark.parametrize("weight", [CLEAN.weight[:, :1], np.full((30, 1), 2.0)], ids=["measured", "sigma of 1"])
def test_after_applycal_sigma_describes_data(tmp_path, weight):
    block = replace(CLEAN, weight=np.repeat(weight, 6, axis=1))
    path = make_ms(tmp_path / "a.ms", [block])
    calibrate(path, (weight / 2) ** -0.5, True, GAIN)
    assert_holds(read_visibilities(path), block)
    corrected = replace(block, vis=block.vis / GAIN, weight=block.weight * GAIN**2)
    assert_holds(read_visibilities(path, data_column="CORRECTED_DATA"), corrected)


@pytest.mark.parametrize("sigma", [1.0, 0.0, (CLEAN.weight.mean(axis=1, keepdims=True) / 2) ** -0.5])
def test_weights_that_were_not_rescaled_still_describe_data(path, sigma):
    calibrate(path, sigma, False, GAIN)
    assert_holds(read_visibilities(path), CLEAN)


def test_our_own_corrected_column_does_not_revive_a_stale_sigma(path):
    with edit(path) as table:
        table.putcol("SIGMA", np.full((30, 2), 0.3))
    write_columns(path, scalar(1, 2, 1.5, 1), **NEW)
    assert_holds(read_visibilities(path), CLEAN)
