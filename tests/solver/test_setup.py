"""The defaults that follow from the band, the image and the dishes."""

import pytest

import jaxcal
from jaxcal.io.results.checkpoint import CheckpointFile
from jaxcal.solver import setup


@pytest.mark.parametrize(
    ("band", "width", "beam", "wanted"), [(1.05, 3, 1, 2), (1.7, 2, 1, 3), (1.7, 3, 1, 4), (1.7, 3, 0, 3)]
)
def test_gains_get_a_further_term_in_frequency_where_the_image_reaches_a_null_of_the_beam(band, width, beam, wanted):
    assert setup.usual_frequency_terms(band, width, beam) == wanted


@pytest.mark.parametrize(
    ("stored", "usual", "wanted"), [({}, 4, 3), ({}, 2, 2), ({"terms in frequency": 4}, 3, 4), (None, 4, 4)]
)
def test_a_resumed_solve_keeps_its_terms_in_frequency(tmp_path, stored, usual, wanted):
    checkpoints = CheckpointFile(tmp_path / "checkpoint.h5", resume=True)
    if stored is not None:
        checkpoints.write(stored, {}, 2)
    assert setup._frequency_terms(jaxcal.Options(), checkpoints.identity(), usual) == wanted
