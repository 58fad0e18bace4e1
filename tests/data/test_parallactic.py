"""How feeds lie on the sky, against casacore's frames."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from casacore import measures, quanta

from jaxcal.data.correlations import CIRCULAR, LINEAR
from jaxcal.data.observation import Layout
from jaxcal.data.parallactic import feed_angles, feed_orientations, warn_of_unknown_orientations

SITES = np.array([[5109224.0, 2006790.0, -3239100.0], [-1601185.4, -5041977.5, 3554875.9]])
TIME = 58000 * 86400.0 + 3000 * np.arange(8)
PAIR = Layout(
    TIME, np.zeros(8, int), np.array([1.5e8]), np.array([0]), np.array([1]), ("A", "B"), SITES, (4.0, -0.9), LINEAR
)


@cache
def seen_by_casacore(azimuth, elevation):
    """A point of the local sky: its position angle from the phase centre and its distance, each (time, site)."""
    frame, found = measures.measures(), np.empty((2, len(TIME), len(SITES)))
    centre = frame.direction("j2000", *(quanta.quantity(angle, "rad") for angle in PAIR.phase_centre))
    for time, site in np.ndindex(found.shape[1:]):
        frame.do_frame(frame.epoch("utc", quanta.quantity(TIME[time], "s")))
        frame.do_frame(frame.position("itrf", *(quanta.quantity(metres, "m") for metres in SITES[site])))
        point = frame.measure(frame.direction("azelgeo", f"{azimuth}deg", f"{elevation}deg"), "j2000")
        found[:, time, site] = [
            measure(centre, point).get_value("rad") for measure in (frame.posangle, frame.separation)
        ]
    return found


def with_feeds(first, second, mount="alt-az", **changes):
    first, second = (np.full(2, np.radians(angle)) for angle in (first, second))
    return replace(PAIR, receptor_angle=first, second_receptor_angle=second, mounts=(mount,) * 2, **changes)


def vectors(angle):
    return np.stack([np.cos(angle), np.sin(angle)], axis=-1)


@pytest.mark.parametrize(
    ("mount", "axis", "elevations", "azimuths"),
    [
        ("alt-az", (0, 90), 0, 0),
        ("", (0, 90), 0, 0),
        ("x-y", (90, 0), 0, 0),
        ("alt-az+nasmyth-l", (0, 90), -1, 0),
        ("altaz+naismith-r", (0, 90), 1, 0),
        ("alt-az+bwg-r", (0, 90), 1, -1),
        ("alt-az+bwg-l", (0, 90), -1, 1),
    ],
)
def test_feed_angles_agree_with_casacore(mount, axis, elevations, azimuths):
    receptor = np.array([0.3, -1.0])
    angle, distance = seen_by_casacore(*axis)
    azimuth = np.arctan2(np.cos(seen_by_casacore(90, 0)[1]), np.cos(seen_by_casacore(0, 0)[1]))
    found = feed_angles(replace(PAIR, mounts=(mount,) * 2, receptor_angle=receptor))
    expected = angle + receptor + elevations * (np.pi / 2 - distance) + azimuths * azimuth
    assert np.abs(np.angle(np.exp(1j * (found - expected)))).max() < 5e-4


def test_feeds_that_do_not_turn():
    layout = replace(PAIR, receptor_angle=np.array([0.3, -1.0]))
    for telescope in ("WSRT", "LOFAR"):
        assert (feed_angles(replace(layout, mounts=("equatorial",) * 2, telescope=telescope)) == [0.3, -1.0]).all()
    nowhere = replace(with_feeds(90, 0), antenna_positions=np.zeros((2, 3)))
    assert not feed_angles(nowhere).any() and (feed_orientations(nowhere) == np.eye(2)).all()


@pytest.mark.parametrize(
    ("stored", "products", "meant"),
    [
        ((0, 90), LINEAR, (0, 90)),
        ((90, 0), LINEAR, (90, 0)),
        ((45, -45), LINEAR, (45, -45)),
        ((10, 97), LINEAR, (10, 97)),
        ((-90, -90), LINEAR, (-90, 0)),
        ((30, -60), CIRCULAR, (30, 120)),
    ],
)
def test_each_linear_feed_lies_at_its_own_angle(stored, products, meant):
    expected = vectors(seen_by_casacore(0, 90)[0][..., None] + np.radians(meant))
    np.testing.assert_allclose(feed_orientations(with_feeds(*stored, products=products)), expected, atol=5e-4)


@pytest.mark.parametrize(
    ("telescope", "mount", "stored", "azimuths"),
    [
        ("MWA", "alt-az", (90, 0), (90, 0)),
        ("LOFAR", "x-y", (-45, -45), (-45, 45)),
        ("OVRO_MMA", "", (0, 0), (0, 90)),
        ("SKA1-Low", "alt-az", (0, 90), (0, 90)),
        ("", "phased", (90, 180), (90, 180)),
    ],
)
def test_fixed_dipoles_are_projected_on_the_sky(telescope, mount, stored, azimuths):
    angle, distance = np.stack([seen_by_casacore(azimuth, 0) for azimuth in azimuths], axis=-1)
    expected = np.sin(distance)[..., None] * vectors(angle)
    expected /= np.sqrt(np.mean(np.sin(distance) ** 2, axis=-1))[..., None, None]
    np.testing.assert_allclose(feed_orientations(with_feeds(*stored, mount, telescope=telescope)), expected, atol=5e-4)


def test_circular_feeds_on_the_ground_turn_by_the_nearest_rotation():
    left, _, right = np.linalg.svd(feed_orientations(with_feeds(20, 110, "fixed")))
    risen = seen_by_casacore(0, 90)[1] < np.pi / 2
    found = feed_orientations(with_feeds(20, 20, "fixed", products=CIRCULAR))
    assert risen.any()
    np.testing.assert_allclose(found[risen], (left @ right)[risen], atol=1e-9)


def test_the_millimetre_array_at_ovro_had_dishes():
    layout = with_feeds(0, 90, frequency=np.array([1e11]))
    np.testing.assert_array_equal(feed_orientations(replace(layout, telescope="OVRO_MMA")), feed_orientations(layout))


@pytest.mark.parametrize(("mount", "warns"), [("bizarre", True), ("orbiting", True), ("alt-az+bwg-l", False)])
def test_an_unknown_mount_is_named(caplog, mount, warns):
    warn_of_unknown_orientations(replace(PAIR, mounts=("alt-az", mount)))
    assert ("The feeds of B are" in caplog.text) == warns
