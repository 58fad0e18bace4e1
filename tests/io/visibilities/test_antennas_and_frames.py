"""What files say of their antennas, clocks and frames."""

from dataclasses import replace

import h5py
import numpy as np
import pytest
from casacore import measures, quanta
from handmade_results import make_result
from visibility_files import (
    CENTRE,
    NAMES,
    START,
    assert_holds,
    clean_block,
    edit,
    make_ms,
    make_uvfits,
    table_of,
    with_tables,
)

import jaxcal
from jaxcal import read_visibilities
from jaxcal.data.grid import direction_cosines
from jaxcal.data.parallactic import feed_orientations
from jaxcal.io.columns.ms_columns import write_columns
from jaxcal.io.results.h5parm import write_h5parm

CLEAN = clean_block()
VLBA = np.array([[-2112065, -3705357, 4726814], [-1324009, -5332182, 3231962], [1446375, -4447940, 4322306]])
SITES = np.vstack([VLBA, [[4033947, 486991, 4900431]]]).astype(float)


def uvfits_with_antennas(path, block=CLEAN, columns=(), primary=(), **cards):
    usual = {"ANNAME": ("8A", NAMES), "STABXYZ": ("3D", SITES), "NOSTA": ("J", [1, 2, 3, 4])}
    return with_tables(make_uvfits(path, [block], **dict(primary)), table_of("AIPS AN", usual | dict(columns), **cards))


def label(path, column, **measure):
    with edit(path) as table:
        table.putcolkeyword(column, "MEASINFO", measure)


def add_feeds(path, *rows):
    """Each row is a window, the kinds of two receptors and their angles in degrees, for all antennas."""
    with edit(path / "ANTENNA") as antennas:
        antennas.putcol("POSITION", SITES)
    with edit(path / "FEED") as feeds:
        for window, kinds, angles in rows:
            for antenna in range(4):
                feeds.addrows()
                cells = {"ANTENNA_ID": antenna, "SPECTRAL_WINDOW_ID": window, "POLARIZATION_TYPE": list(kinds)}
                for name, value in (cells | {"RECEPTOR_ANGLE": np.radians(angles)}).items():
                    feeds.putcell(name, feeds.nrows() - 1, value)
    return path


def receptors(layout):
    return np.degrees([layout.receptor_angle, layout.second_receptor_angle]).T


def test_the_mwa_has_its_first_dipole_to_the_east(real_data):
    layout = jaxcal.open_visibilities(real_data / "real/MWA_EoR0.uvfits").layout
    assert np.abs(feed_orientations(layout) - [[0, 1], [1, 0]]).max() < 0.25  # the field is near the zenith


@pytest.mark.parametrize(("kinds", "expected"), [("XY", [90, 0]), ("YX", [0, 90])])
def test_both_feeds_angles_are_read_and_written(tmp_path, kinds, expected):
    columns = {"POLAA": ("E", [90] * 4), "POLAB": ("E", [0] * 4), "POLTYA": ("A", [kinds[0]] * 4)}
    ms = add_feeds(make_ms(tmp_path / "a.ms", [CLEAN]), (7, "XY", (10, 100)), (0, kinds, (90, 0)), (0, "XY", (1, 2)))
    jaxcal.write_measurement_set(tmp_path / "b.ms", read_visibilities(ms))
    for path in (uvfits_with_antennas(tmp_path / "a", columns=columns), ms, tmp_path / "b.ms"):
        np.testing.assert_allclose(receptors(read_visibilities(path).layout), [expected] * 4)


@pytest.mark.parametrize(
    ("mode", "is_on_sky"), [("Full", True), ("Element", True), ("ArrayFactor", False), ("None", False)]
)
def test_data_without_the_dipoles_beam_are_in_the_frame_of_the_sky(tmp_path, mode, is_on_sky):
    path = add_feeds(make_ms(tmp_path / "a.ms", [CLEAN]), (-1, "XY", (-45, -45)))
    with edit(path / "OBSERVATION") as table:
        table.addrows()
        table.putcell("TELESCOPE_NAME", 0, "LOFAR")
    raw = feed_orientations(read_visibilities(path).layout)
    with edit(path) as table:
        table.putcolkeyword("DATA", "LOFAR_APPLIED_BEAM_MODE", mode)
    write_columns(path, lambda block: (np.eye(2), np.eye(2)), corrected="CORRECTED_DATA")
    jaxcal.write_measurement_set(tmp_path / "b.ms", read_visibilities(path))
    assert np.abs(raw - np.eye(2)).max() > 0.1
    for given, name in ((path, "DATA"), (path, "CORRECTED_DATA"), (tmp_path / "b.ms", "DATA")):
        found = feed_orientations(read_visibilities(given, data_column=name).layout)
        assert np.abs(found - (np.eye(2) if is_on_sky else raw)).max() < 1e-12


@pytest.mark.parametrize(
    ("frequency", "history", "expected"),
    [
        (8, "FITTP", ("alt-az+bwg-r", "alt-az+bwg-l")),
        (0.15, "", ("phased", "fixed")),
        (8, "pyuvdata", ("phased", "fixed")),
    ],
)
def test_the_mounts_6_and_7(tmp_path, frequency, history, expected):
    block, columns = replace(CLEAN, frequency=frequency * CLEAN.frequency), {"MNTSTA": ("J", [0, 6, 7, 12])}
    path = uvfits_with_antennas(tmp_path / "a", block, columns, {"HISTORY": history})
    assert read_visibilities(path).layout.mounts == ("alt-az", *expected, "bizarre")


@pytest.mark.parametrize(
    ("sign", "names", "cards"),
    [
        (-1, NAMES, {"XYZHAND": "LEFT"}),
        (1, NAMES, {"XYZHAND": "RIGHT"}),
        (-1, ("BR", "FD", "HN", "EB"), {}),
        (1, ("BR", "FD", "HN", "EB"), {}),
        (1, NAMES, dict(zip(("ARRAYX", "ARRAYY", "ARRAYZ"), SITES[0], strict=True))),
    ],
)
def test_geocentric_stations_of_either_hand(tmp_path, sign, names, cards):
    columns = {"STABXYZ": ("3D", SITES * [1, sign, 1]), "ANNAME": ("8A", names)}
    layout = read_visibilities(uvfits_with_antennas(tmp_path / "a", columns=columns, **cards)).layout
    np.testing.assert_allclose(layout.antenna_positions, SITES)


def test_left_handed_offsets_from_a_centre(tmp_path):
    columns = {"STABXYZ": ("3D", [[10, 200, 3]] * 4)}  # outwards, west and north
    path = uvfits_with_antennas(tmp_path / "a", columns=columns, XYZHAND="LEFT", ARRAYY=6378e3)
    np.testing.assert_allclose(read_visibilities(path).layout.antenna_positions, [[200, 6378010, 3]] * 4)


@pytest.mark.parametrize(
    ("cards", "ahead"),
    [
        ({"TIMSYS": "IAT", "IATUTC": 0.0, "DATUTC": 0.0}, 37),
        ({"TIMSYS": "IAT", "IATUTC": 36.0}, 36),
        ({"TIMESYS": "TAI", "DATUTC": 35.0}, 35),
        ({"TIMSYS": "UTC", "IATUTC": 37.0}, 0),
        ({"TIMSYS": "GPS", "IATUTC": 37.0}, 18),
    ],
)
def test_times_become_utc_and_flags_follow_them(tmp_path, cards, ahead):
    path = uvfits_with_antennas(tmp_path / "a", replace(CLEAN, time=CLEAN.time + ahead), **cards)
    flags = {name: ("J", [0]) for name in ("SOURCE", "SUBARRAY")} | {"PFLAGS": ("4X", [[True] * 4])}
    flags |= {name: ("2J", [[0, 0]]) for name in ("ANTS", "IFS", "CHANS")}
    with_tables(path, table_of("AIPS FG", flags | {"TIME RANGE": ("2E", [(ahead + np.array([15, 25])) / 86400])}))
    assert_holds(read_visibilities(path), replace(CLEAN, flag=CLEAN.flag | (CLEAN.time == START + 20)[:, None]))


def test_an_unknown_time_system_is_announced(tmp_path, caplog):
    assert_holds(read_visibilities(uvfits_with_antennas(tmp_path / "a", TIMSYS="LST")), CLEAN)
    assert "TIMSYS" in caplog.text


def test_a_set_in_atomic_time_and_its_h5parm(tmp_path):
    path = make_ms(tmp_path / "a.ms", [replace(CLEAN, time=CLEAN.time + 37)])
    label(path, "TIME", type="epoch", Ref="TAI")
    observation, screens = read_visibilities(path), make_result(antennas=4).screens
    assert_holds(observation, CLEAN)
    write_h5parm(tmp_path / "s.h5", replace(screens, antenna_names=NAMES), np.zeros((1, 2)), observation.layout)
    with h5py.File(tmp_path / "s.h5") as file:
        np.testing.assert_array_equal(file["sol000/phase000/time"], np.unique(screens.intervals) + 37)


def in_j2000(frame, direction):
    given = measures.measures().direction(frame, *(quanta.quantity(angle, "rad") for angle in direction))
    converted = measures.measures().measure(given, "j2000")
    return converted["m0"]["value"] % (2 * np.pi), converted["m1"]["value"]


def assert_converted(observation, frame, centre, arcseconds):
    """A source has the same fringes about the new centre, with the new UVW, as it had about the old."""
    found = observation.layout.phase_centre
    assert np.hypot(*direction_cosines(*in_j2000(frame, centre), found)[:2]) < np.radians(arcseconds / 3600)
    source = np.add(centre, [0.01, -0.007])
    before = CLEAN.uvw @ (direction_cosines(*source, centre) - [0, 0, 1])
    after = observation.uvw.reshape(-1, 3) @ (
        direction_cosines(*in_j2000(frame, source), in_j2000(frame, centre)) - [0, 0, 1]
    )
    np.testing.assert_allclose(after, before, atol=1e-4)  # metres; without the turn of the UVW, centimetres
    np.testing.assert_allclose(observation.vis.reshape(30, -1), CLEAN.vis * ~CLEAN.flag, rtol=1e-6)


@pytest.mark.parametrize(
    ("cards", "frame", "arcseconds"),
    [
        ({"EPOCH": 1950.0, "TELESCOP": "VLA"}, "b1950_vla", 0.01),
        ({"EQUINOX": "B1950"}, "b1950", 0.3),
        ({"EQUINOX": 1950, "RADESYS": "FK4"}, "b1950", 0.3),
    ],
)
def test_uvfits_in_b1950(tmp_path, cards, frame, arcseconds):
    assert_converted(read_visibilities(make_uvfits(tmp_path / "a", [CLEAN], **cards)), frame, CENTRE, arcseconds)


def test_each_source_has_its_own_equinox(tmp_path):
    ra, dec = np.degrees([[4.0, CENTRE[0]], [1.4, CENTRE[1]]])
    sources = {"ID. NO.": ("J", [2, 5]), "SOURCE": ("8A", ["old", "new"]), "EPOCH": ("D", [1950, 2000])}
    table = table_of("AIPS SU", sources | {"RAEPO": ("D", ra), "DECEPO": ("D", dec)})
    old, new = (with_tables(make_uvfits(tmp_path / str(n), [CLEAN], sources=np.full(30, n)), table) for n in (2, 5))
    assert_converted(read_visibilities(old), "b1950", (4.0, 1.4), 0.3)
    assert_holds(read_visibilities(new), CLEAN)


def test_fk5_at_another_equinox_is_precessed(tmp_path):
    path = make_uvfits(tmp_path / "a", [CLEAN], EQUINOX=1975.0, RADESYS="FK5")
    ra, dec = CENTRE
    yearly = np.radians([46.12 + 20.04 * np.sin(ra) * np.tan(dec), 20.04 * np.cos(ra)]) / 3600
    np.testing.assert_allclose(read_visibilities(path).layout.phase_centre, CENTRE + 25 * yearly, atol=1e-5)


def test_a_set_in_b1950(tmp_path):
    path = make_ms(tmp_path / "a.ms", [CLEAN])
    label(path / "FIELD", "PHASE_DIR", type="direction", Ref="B1950_VLA")
    label(path, "UVW", type="uvw", Ref="B1950")
    assert_converted(read_visibilities(path), "b1950_vla", CENTRE, 0.01)
    label(path, "UVW", type="uvw", Ref="J2000")
    np.testing.assert_allclose(read_visibilities(path).uvw.reshape(-1, 3), CLEAN.uvw)
