"""A polarised solve of fixed dipoles, whose first lies east and whose second lies north."""

from dataclasses import replace

import numpy as np
from small import nearest, polarised_survey, solve_survey
from visibility_files import column

import jaxcal
from jaxcal.data.correlations import Correlations, stokes_i
from jaxcal.data.grid import direction_cosines
from jaxcal.data.observation import SPEED_OF_LIGHT
from jaxcal.data.parallactic import feed_orientations


def test_the_sky_and_the_columns_have_the_right_signs_of_u_and_v(tmp_path):
    simulation = polarised_survey()
    observation, sources = simulation.observation, simulation.truth.sources.select(slice(5))
    sources = replace(sources, shape=0 * sources.shape, polarisation=sources.polarisation + np.array([0, 0, 0.05]))
    east = np.full(len(observation.layout.antenna_names), np.pi / 2)
    layout = replace(observation.layout, telescope="MWA", receptor_angle=east, second_receptor_angle=0 * east)

    lmn = direction_cosines(sources.ra, sources.dec, layout.phase_centre) - [0, 0, 1]
    fringe = np.exp(2j * np.pi * (observation.uvw @ lmn.T)[:, :, None] * layout.frequency[:, None] / SPEED_OF_LIGHT)
    true = sources.stokes_at(layout.frequency)
    i, q, u, v = np.moveaxis(true, -1, 0)
    on_sky = np.einsum("tbck,pqck->tbcpq", fringe, [[i + q, u + 1j * v], [u - 1j * v, i - q]])
    dipoles = feed_orientations(layout)[:, :, None]
    clean = dipoles[:, layout.antenna1] @ on_sky @ dipoles[:, layout.antenna2].swapaxes(-1, -2)
    noise = 2e-3 * np.random.default_rng(0).normal(size=(*layout.shape, 8)).view(complex)
    vis, weight = (clean.reshape(noise.shape) + noise).astype(np.complex64), np.ones(noise.shape, np.float32)
    path = tmp_path / "mwa.ms"
    jaxcal.write_measurement_set(
        path, jaxcal.Observation(layout, observation.uvw, *stokes_i(vis, weight), Correlations(vis, weight))
    )

    known = jaxcal.Sky(sources=replace(sources, polarisation=None, rotation_measure=None))
    result = solve_survey(jaxcal.read_visibilities(path), known, stokes="IQUV")
    assert result.settings["feed_rotation"]
    listed = result.catalogue.sources
    found = listed.select(nearest(sources, listed)[0]).stokes_at(layout.frequency)
    np.testing.assert_allclose(found[..., 1:] / found[..., :1], true[..., 1:] / true[..., :1], atol=0.01)

    jaxcal.write_columns(path, result, model="MODEL_DATA", corrected="CORRECTED_DATA")
    for name, expected in (("MODEL_DATA", clean), ("CORRECTED_DATA", on_sky)):
        error = np.ravel(column(path, name)) - expected.ravel()
        assert np.linalg.norm(error) < 0.02 * np.linalg.norm(expected)
