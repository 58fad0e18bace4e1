"""What a mask does to the split of the sky between the components and the image."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from small import SURVEY, set_up_survey, solve_survey, survey

import jaxcal
from jaxcal.io.results.checkpoint import read_checkpoint, write_checkpoint
from jaxcal.model.skies import components as column
from jaxcal.model.skies.components import Components
from jaxcal.solver.sky import layers, masking
from jaxcal.solver.solve import _identity

Y, X = np.indices((SURVEY["size"],) * 2)
MASK = np.hypot(Y - 60, X - 130) < 22
INSIDE, IN_WINDOW, FAR, BEYOND = (60, 130), (84, 154), (160, 30), (-50, 30)


@cache
def masked():
    return replace(set_up_survey(), mask=MASK)


def sources(*places, beams=0.0, flux=1.0, **origin):
    """Round Gaussians at pixels (y, x), whose σ is this many of the beam's."""
    data = masked().data
    east, north = np.array(data.grid.lm(*np.transpose(places))) / data.grid.cell
    sky = Components.of(np.full(len(places), flux), east, north, **origin)
    return sky.changed(column.SIZE, np.array([1, 0, 1]) * (beams * data.sketch.resolution) ** 2)


def on_grid(diffuse):
    y, x = np.rint(np.subtract(masked().data.grid.reference_pixel, diffuse.grid.reference_pixel)).astype(int)
    image = np.zeros(MASK.shape)
    image[y : y + diffuse.grid.shape[0], x : x + diffuse.grid.shape[1]] = diffuse.terms[0, 0]
    return image


def test_the_image_exists_from_the_start_and_points_lie_anywhere():
    points = sources(INSIDE, IN_WINDOW, FAR, BEYOND)
    assert layers.handed_over(set_up_survey(), points, None)[1] is None
    sky, diffuse = layers.handed_over(masked(), points, None)
    np.testing.assert_array_equal(sky.values, points.values)
    assert diffuse.grid.shape == (64, 64) and not diffuse.terms.any()
    allowed = replace(diffuse, terms=masking.allowed(masked(), diffuse)[None, None])
    np.testing.assert_array_equal(on_grid(allowed), MASK)


def test_a_blank_image_alone_is_no_sky():
    for found in (sources(FAR)[:0], sources(FAR, beams=4)):
        sky, diffuse = layers.handed_over(masked(), found, None)
        assert not len(sky) and diffuse is None


def test_wide_gaussians_are_kept_only_in_the_mask_beyond_the_grid_or_if_listed():
    kept = sources(BEYOND, beams=4) + sources(FAR, beams=4, origin=0)
    sky, diffuse = layers.handed_over(masked(), sources(INSIDE, IN_WINDOW, FAR, beams=4) + kept, None)
    np.testing.assert_array_equal(sky.values, kept.values)
    image = on_grid(diffuse)
    assert not image[~MASK].any() and 0.9 < image.sum() < 1.4


def test_the_window_does_not_grow_for_emission_at_its_edge_or_elsewhere():
    first = layers.handed_over(masked(), sources(INSIDE, beams=20), None)[1]
    crowd = sources(*[(90 + step, 130) for step in range(8)], FAR, beams=9)
    assert layers.handed_over(replace(masked(), mask=None), crowd, first)[1].grid != first.grid
    sky, diffuse = layers.handed_over(masked(), crowd, first)
    assert diffuse.grid == first.grid and not len(sky)


def test_a_faint_point_beside_bright_emission_stays_if_the_image_may_not_take_it():
    wide = sources(INSIDE, beams=20, flux=1e4)
    forward = replace(masked(), mask=MASK & (np.hypot(Y - 60, X - 130) > 1.5))
    assert len(layers.handed_over(masked(), wide + sources(INSIDE, flux=1e-3), None)[0]) == 0
    assert len(layers.handed_over(forward, wide + sources(INSIDE, flux=1e-3), None)[0]) == 1


def test_the_mask_stays_on_the_sky_when_the_image_shifts():
    diffuse = layers.handed_over(masked(), sources(INSIDE, beams=20), None)[1]
    shifted = replace(diffuse, grid=replace(diffuse.grid, offset=np.add(diffuse.grid.offset, (2.2, -0.9))))
    assert on_grid(shifted)[~MASK].any()
    np.testing.assert_array_equal(on_grid(layers.confined(masked(), sources(FAR), shifted)[1]), on_grid(shifted) * MASK)


def test_a_checkpoint_belongs_to_a_masks_pixels_and_not_to_its_name(tmp_path):
    def identity(mask, name):
        return _identity(replace(masked(), mask=mask), survey().known, jaxcal.Options(mask=name), None, None)

    path, of_release = tmp_path / "checkpoint.h5", identity(None, None)
    del of_release["mask"]
    for stored, same in (
        (identity(MASK, "a.reg"), identity(MASK.copy(), "b.fits")),
        (of_release, identity(None, None)),
    ):
        write_checkpoint(path, stored, {"cycle": np.ones(1)}, 2)
        assert read_checkpoint(path, same)["cycle"] == 1
        with pytest.raises(jaxcal.InputError, match="other mask;"):
            read_checkpoint(path, identity(~MASK, "a.reg"))


def test_a_solve_refuses_a_bad_mask_and_a_method_that_would_ignore_one():
    with pytest.raises(jaxcal.InputError, match="mask is empty"):
        solve_survey(mask=np.zeros_like(MASK))
    with pytest.raises(jaxcal.InputError, match=r"mask .* paper"):
        solve_survey(mask=MASK, method="paper")
