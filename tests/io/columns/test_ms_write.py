"""New Measurement Sets, and new columns in old ones."""

import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import Mock

import numpy as np
import pytest
from astropy.io import fits
from casacore import tables
from visibility_files import (
    CENTRE,
    LIGHT,
    START,
    assert_holds,
    clean_block,
    column,
    contents,
    edit,
    make_ms,
    make_uvfits,
)

from jaxcal.data import observation as observation_module
from jaxcal.errors import InputError
from jaxcal.io.columns.ms_write import check_columns, write_columns, write_measurement_set
from jaxcal.io.visibilities.opening import read_visibilities

CLEAN = clean_block()
PIXEL = np.radians(20 / 3600)


def point_source(uvw, frequency):
    """2 Jy, five pixels east and three north."""
    l, m = 5 * PIXEL, 3 * PIXEL
    delay = uvw @ [l, m, np.sqrt(1 - l * l - m * m) - 1] / LIGHT
    return 2 * np.exp(2j * np.pi * delay[..., None] * frequency)


def gain(time, first, second):
    """Antenna 3 has no gain."""
    return (first != 3) * (second != 3) * (3 + (time - START) / 10) * np.exp(1j * (first - second))


def predict(block):
    layout = block.layout
    time, antenna = layout.time[:, None, None], np.arange(4)
    gains = np.where(antenna == 3, np.nan, np.sqrt(3 + (time - START) / 10) * np.exp(1j * antenna))
    return (values[..., None, None] * np.eye(2) for values in (point_source(block.uvw, layout.frequency), gains))


def constant(flux):
    return lambda block: (flux * np.eye(2), np.eye(2))


def names(path):
    with tables.table(str(path), ack=False) as table:
        return table.colnames()


@pytest.fixture
def path(tmp_path):
    return make_ms(tmp_path / "a.ms", [CLEAN])


def test_a_new_set_reads_back(path, tmp_path, monkeypatch):
    monkeypatch.setattr(observation_module, "_BLOCK_SAMPLES", 80)
    original, new = read_visibilities(path), tmp_path / "it's é $HOME.ms"
    write_measurement_set(new, original)
    assert_holds(read_visibilities(new), CLEAN)
    assert (read_visibilities(new).layout.antenna_positions == original.layout.antenna_positions).all()
    with pytest.raises(InputError, match="exists"):
        write_measurement_set(new, original)
    with pytest.raises(InputError, match="not a Measurement Set"):
        write_measurement_set(tmp_path, original, overwrite=True)
    original.uvw[1, 1] = np.nan
    write_measurement_set(new, original, overwrite=True)
    assert len(column(new, "TIME")) == 29
    assert sorted(tmp_path.iterdir()) == [path, new]


@pytest.mark.skipif(not shutil.which("wsclean"), reason="WSClean is not installed")
def test_wsclean_images_a_written_column(path, tmp_path):
    new = tmp_path / "new.ms"
    write_measurement_set(new, read_visibilities(path))
    write_columns(new, predict, model="SKY")
    command = "wsclean -j 1 -size 64 64 -scale 20asec -data-column SKY -weight natural new.ms"
    subprocess.run(["env", "OPENBLAS_NUM_THREADS=1", *command.split()], cwd=tmp_path, check=True, capture_output=True)
    image = fits.getdata(tmp_path / "wsclean-dirty.fits").squeeze()
    assert image[32 + 3, 32 - 5] == image.max() == pytest.approx(2, rel=0.01)


def test_every_row_of_the_field_is_written(tmp_path, monkeypatch):
    monkeypatch.setattr(observation_module, "_BLOCK_SAMPLES", 150)
    low = replace(CLEAN.channels([1, 0]).swapped(), correlations=("XX", "XY", "YX", "YY"))
    autos = replace(CLEAN, second=CLEAN.first, uvw=0 * CLEAN.uvw)
    blocks = [low, CLEAN.channels(slice(2, 6)), autos, replace(clean_block(1), field=1)]
    path = make_ms(tmp_path / "a.ms", blocks, fields=[("target", CENTRE), ("other", (2.0, 0.1))], shuffle=True)
    write_columns(path, constant(7), model="MODEL_DATA", field="other")
    shapes = []
    write_columns(
        path,
        lambda block: shapes.append(block.layout.shape) or predict(block),
        **{"model": "MODEL_DATA", "residual": "LEFT", "corrected": "CORRECTED_DATA", "overwrite": True},
        **{"field": "target", "windows": "2", "channels": "0", "times": "1", "uv_range": "~100m"},
    )
    assert shapes == [(2, 9, 6)] * 3
    read = ("DATA_DESC_ID", "TIME", "ANTENNA1", "ANTENNA2", "UVW", "DATA", "MODEL_DATA", "LEFT", "CORRECTED_DATA")
    for setup, time, first, second, uvw, data, model, left, corrected in zip(
        *(column(path, name) for name in read), strict=True
    ):
        assert model.shape == left.shape == corrected.shape == data.shape
        if setup == 3:
            assert (model == 7).all() and not left.any() and (corrected == data).all()
            continue
        hands = [name in ("XX", "YY") for name in blocks[setup].correlations]
        expected = point_source(uvw, blocks[setup].frequency)[:, None] * hands
        np.testing.assert_allclose(model, expected, atol=1e-6)
        np.testing.assert_allclose(left, data - expected, atol=1e-5)
        usual = gain(time, 0, 0)  # data without a gain are brought to the others' scale, if that is far from theirs
        np.testing.assert_allclose(corrected, data / (gain(time, first, second) or usual), rtol=1e-6)
    assert not [name for name in names(path) if "SCRATCH" in name]


def test_a_column_that_shares_its_storage_is_replaced(path):
    with edit(path) as table:
        description = tables.makearrcoldesc("MODEL_DATA", 0j, shape=[6, 2], valuetype="complex")
        table.addcols(description)
        assert "DATA" in next(m for m in table.getdminfo().values() if "MODEL_DATA" in m["COLUMNS"])["COLUMNS"]
    write_columns(path, constant(7), model="MODEL_DATA", overwrite=True)
    assert (np.array(column(path, "MODEL_DATA")) == 7).all()
    assert not [name for name in names(path) if "SCRATCH" in name]
    assert_holds(read_visibilities(path), CLEAN)


@pytest.mark.parametrize(
    ("request_", "cause"),
    [
        ({"model": "DATA", "overwrite": True}, "input data"),
        ({"corrected": "OLD", "data_column": "OLD", "overwrite": True}, "input data"),
        ({"residual": "FLAG", "overwrite": True}, "not one for visibilities"),
        ({"residual": "SIGMA_SPECTRUM"}, "not one for visibilities"),
        ({"model": "OLD"}, "already has"),
        ({"model": "NEW", "residual": "NEW"}, "two outputs"),
        ({"model": "a b"}, "cannot name"),
        ({"model": "NEW", "field": "none"}, "no data for the field"),
    ],
)
def test_refusals_change_nothing(path, request_, cause):
    write_columns(path, predict, model="OLD")
    before = contents(path)
    check_columns(path, model="NEW")
    with pytest.raises(InputError, match=cause):
        check_columns(path, **request_)
    with pytest.raises(InputError, match=cause):
        write_columns(path, predict, **request_)
    assert contents(path) == before


def test_files_that_take_no_column(path, tmp_path, monkeypatch):
    with pytest.raises(InputError, match="is UVFITS"):
        check_columns(make_uvfits(tmp_path / "a.fits", [CLEAN]), model="NEW")
    with tables.table(str(path), ack=False) as table, table.selectrows(range(12)) as rows:
        rows.copy(str(tmp_path / "part.ms")).close()
    assert_holds(read_visibilities(tmp_path / "part.ms"), CLEAN.rows(slice(12)))
    with pytest.raises(InputError, match="no column files of its own"):
        check_columns(tmp_path / "part.ms", model="NEW")
    monkeypatch.setattr("shutil.disk_usage", lambda path: SimpleNamespace(free=100))
    with pytest.raises(InputError, match="more than is free"):
        check_columns(path, model="NEW")
    monkeypatch.setattr("os.access", lambda path, mode: False)
    with pytest.raises(InputError, match="read-only"):
        check_columns(path, model="NEW")


DIES_IN_THE_THIRD_BLOCK = """
import os, resource, sys
from jaxcal.data import observation
from jaxcal.io.columns.ms_write import write_columns
observation._BLOCK_SAMPLES = 36
def predict(block, calls=[]):
    calls.append(1)
    if len(calls) == 3:
        {fault}
    return [[[1, 0], [0, 1]]] * 2
write_columns(sys.argv[1], predict, model="OLD", residual="NEW", overwrite=True)
"""


@pytest.mark.parametrize(
    "fault", ["raise KeyboardInterrupt", "os._exit(9)", "resource.setrlimit(resource.RLIMIT_FSIZE, (64, 64))"]
)
def test_an_interrupted_write_loses_nothing(path, fault):
    write_columns(path, constant(7), model="OLD")
    script = DIES_IN_THE_THIRD_BLOCK.format(fault=fault)
    assert subprocess.run([sys.executable, "-c", script, path], capture_output=True).returncode != 0
    assert "NEW" not in names(path) and (np.array(column(path, "OLD")) == 7).all()
    assert_holds(read_visibilities(path), CLEAN)
    write_columns(path, constant(8), model="NEW")
    assert names(path)[-2:] == ["OLD", "NEW"] and (np.array(column(path, "NEW")) == 8).all()
    assert not list(path.glob(".*"))


@pytest.mark.parametrize("has_links", [True, False])
def test_the_set_is_whole_at_each_step_of_a_replacement(path, tmp_path, monkeypatch, has_links):
    write_columns(path, constant(7), model="OLD")
    before, states = contents(path), []

    def copying_first(step):
        def spy(*arguments, **options):
            states.append(shutil.copytree(path, tmp_path / f"state{len(states)}"))
            return step(*arguments, **options)

        return spy

    with monkeypatch.context() as patch:
        for name in ("replace", "unlink"):
            patch.setattr(Path, name, copying_first(getattr(Path, name)))
        if not has_links:
            patch.setattr(Path, "hardlink_to", Mock(side_effect=OSError))
        write_columns(path, constant(8), model="OLD", residual="NEW", overwrite=True)
    assert {"NEW" in names(state) for state in states} == {False, True}
    for state in states:
        assert (np.array(column(state, "OLD")) == (8 if "NEW" in names(state) else 7)).all()
        write_columns(state, constant(9), model="OLD", overwrite=True)
        assert (np.array(column(state, "OLD")) == 9).all()
        assert_holds(read_visibilities(state), CLEAN)
    changed = {file.name for file, held in contents(path).items() if before.get(file, held) != held}
    assert changed == {"table.dat", "table.lock"}


def test_a_set_that_is_open_elsewhere_is_refused(path, monkeypatch):
    monkeypatch.setattr("jaxcal.io.columns.ms_draft._PATIENCE", 0)
    with tables.table(str(path), ack=False), pytest.raises(InputError, match="open elsewhere"):
        write_columns(path, predict, model="NEW")
    script = "import sys, casacore.tables as t; ms = t.table(sys.argv[1], readonly=False); input()"
    with subprocess.Popen([sys.executable, "-uc", script, path], stdin=-1, stdout=-1, stderr=-1) as holder:
        holder.stdout.readline()
        assert_holds(read_visibilities(path), CLEAN)
        with pytest.raises(InputError, match="open elsewhere"):
            check_columns(path, model="NEW")
