"""The choice of fields, and several of them as one observation."""

from dataclasses import replace

import numpy as np
import pytest
from visibility_files import CENTRE, FREQUENCY, LIGHT, clean_block, column, edit, make_ms, make_uvfits

from jaxcal import Grid, InputError, open_visibilities, read_visibilities, write_measurement_set
from jaxcal.data.grid import direction_cosines, tangent_axes
from jaxcal.data.schedule import scan_starts, track_starts
from jaxcal.imaging.default_grid import suggest_grid
from jaxcal.io.columns.ms_columns import write_columns
from jaxcal.io.visibilities.info import describe

WIDTH = 1.13 * LIGHT / FREQUENCY[0] / 25
PLANE = Grid((1, 1), WIDTH, CENTRE)
ROW = [tuple(map(float, PLANE.radec(0.1 * step, 0.7 * step))) for step in (-1, 0, 1)]
FIELDS = [("west", ROW[2]), ("3C48", (2.0, 0.1)), ("a, b", ROW[1]), ("east", ROW[0])]
SOURCE = PLANE.radec(0.3, -0.2)


def fringe(uvw, centre):
    lmn = direction_cosines(*SOURCE, centre) - [0, 0, 1]
    return np.exp(2j * np.pi * (uvw @ lmn)[..., None] * FREQUENCY / LIGHT)


def field_set(path, numbers=(0, 1, 2, 3), diameter=25.0, apart=60.0):
    """One point source, in fields that are observed in turn on the same baselines."""
    blocks = []
    for number in numbers:
        block, centre = clean_block(), FIELDS[number][1]
        uvw = block.uvw @ tangent_axes(centre).T
        blocks.append(replace(block, time=block.time + apart * number, uvw=uvw, vis=fringe(uvw, centre), field=number))
    make_ms(path, blocks, fields=FIELDS)
    with edit(path / "ANTENNA") as table:
        table.putcol("DISH_DIAMETER", np.full(4, diameter))
    return path


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    return field_set(tmp_path_factory.mktemp("fields") / "a.ms")


@pytest.mark.parametrize(
    ("field", "names"),
    [
        ("0,2~3", ["west", "a, b", "east"]),
        (" EAST , 2 ", ["a, b", "east"]),
        ("2~", ["a, b", "east"]),
        ("west,east,3", ["west", "east"]),
        ("a, b", None),
    ],
)
def test_fields_by_name_number_or_range(whole, field, names):
    layout = open_visibilities(whole, field=field).layout
    assert (layout.pointings and list(layout.pointings.names)) == names
    assert len(layout.time) == 5 * len(names or "1")


@pytest.mark.parametrize(
    ("field", "cause"),
    [
        (None, r"several fields \(0 'west', 1 '3C48', 2 'a, b', 3 'east'\) whose beams do not all overlap.*--field"),
        ("0~2", "do not all overlap"),
        ("0,2,nort", "no data for the field 'nort'"),
        ("0,7~9", "no data for the field '7~9'"),
        ("2-3", "no data for the field"),
        ("0,,2", "no data for the field ''"),
        ("9" * 5000, "no data for the field"),
    ],
    ids=range(7),
)
def test_choices_that_are_refused(whole, field, cause):
    with pytest.raises(InputError, match=cause):
        open_visibilities(whole, field=field)


def test_overlapping_fields_are_shifted_to_one_phase_centre(whole, tmp_path):
    sets = [field_set(tmp_path / "a.ms", (3, 0)), field_set(tmp_path / "b.ms", (2,))]
    for observation in (read_visibilities(whole, field="0,2,3"), read_visibilities(sets)):
        layout, used = observation.layout, observation.weight > 0
        np.testing.assert_allclose(layout.phase_centre, CENTRE, atol=1e-3 * WIDTH)
        np.testing.assert_allclose(layout.pointings.directions[layout.pointings.index], np.repeat(ROW[::-1], 5, 0))
        baselines = np.tile(clean_block().uvw.reshape(5, 6, 3), (3, 1, 1))
        np.testing.assert_allclose(observation.uvw, baselines @ tangent_axes(layout.phase_centre).T, atol=1e-9)
        expected = fringe(observation.uvw, layout.phase_centre)[used]
        np.testing.assert_allclose(observation.vis[used], expected, atol=1e-6)
        np.testing.assert_allclose(observation.by_product()[0][used][:, 1], expected, atol=1e-6)

    write_measurement_set(tmp_path / "copy.ms", observation)
    copy = read_visibilities(tmp_path / "copy.ms")
    np.testing.assert_allclose(copy.vis, observation.vis, atol=1e-6)
    np.testing.assert_allclose(copy.layout.pointings.directions, layout.pointings.directions)
    assert (copy.layout.pointings.index == layout.pointings.index).all()


def test_each_field_gets_its_model_about_its_own_phase_centre(tmp_path):
    def predict(block):
        return fringe(block.uvw, block.layout.phase_centre)[..., None, None] * np.eye(2), np.eye(2)

    path = field_set(tmp_path / "a.ms", (0, 3))
    with pytest.raises(InputError, match="do not all overlap"):
        write_columns(path, predict, model="MODEL_DATA")
    write_columns(path, predict, model="MODEL_DATA", solved=ROW)
    np.testing.assert_allclose(column(path, "MODEL_DATA"), column(path, "DATA"), atol=1e-6)


def test_fields_that_cannot_be_a_mosaic(tmp_path):
    with pytest.raises(InputError, match="at the same time"):
        open_visibilities(field_set(tmp_path / "a.ms", (0, 2), apart=0.0))
    unknown = field_set(tmp_path / "b.ms", (0, 2), diameter=0.0)
    with pytest.raises(InputError, match="no dish diameter"):
        open_visibilities(unknown)
    assert open_visibilities(unknown, field="0,2").layout.is_mosaic


@pytest.mark.parametrize(
    ("reference", "delay", "expected"),
    [(ROW[0], ROW[2], ROW[0]), ((0, 0), ROW[2], ROW[2]), ((np.nan, 0), (4.0, 0.5), None), (ROW[1], ROW[0], None)],
)
def test_the_pointing_of_a_set_that_was_shifted(tmp_path, reference, delay, expected):
    path = field_set(tmp_path / "a.ms", (2,))
    with edit(path / "FIELD") as table:
        table.putcell("REFERENCE_DIR", 2, np.array([reference], float))
        table.putcell("DELAY_DIR", 2, np.array([delay], float))
    layout = open_visibilities(path).layout
    assert not layout.is_mosaic and (layout.pointings is None) == (expected is None)
    np.testing.assert_allclose([layout.phase_centre, layout.aims.direction(0)], [CENTRE, expected or CENTRE])


def test_the_pointing_of_a_uvfits_file(tmp_path):
    ra, dec = np.degrees(ROW[0])
    layout = open_visibilities(make_uvfits(tmp_path / "a.fits", [clean_block()], OBSRA=ra, OBSDEC=dec)).layout
    np.testing.assert_allclose([layout.phase_centre, layout.aims.direction(0)], [CENTRE, ROW[0]])


def test_gains_carry_across_a_quick_move_to_another_pointing(whole):
    layout = open_visibilities(whole, field="0,2,3").layout
    layout = replace(layout, scan=layout.pointings.index)
    assert scan_starts(layout).tolist() == [0, 5, 10]
    assert track_starts(layout).tolist() == [0, 5]  # the calibrator was observed there


def test_the_suggested_grid_covers_a_mosaic(whole):
    grid = suggest_grid(open_visibilities(whole, field="0,2,3"))
    assert 2.4 * WIDTH < grid.shape[0] * grid.cell < 4 * WIDTH
    assert "holds 3 of the 3 pointings" in describe(whole, field="0,2,3")
