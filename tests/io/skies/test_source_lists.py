import gzip
from dataclasses import fields, replace

import numpy as np
import pytest
from casacore.quanta import quantity
from handmade_results import make_result

from jaxcal.data.grid import Grid
from jaxcal.data.sky import Sky
from jaxcal.errors import InputError
from jaxcal.imaging.restoring import draw, render
from jaxcal.io.skies.sky_models import read_sky
from jaxcal.io.skies.source_list import write_source_list
from jaxcal.io.text import read_text

DP3 = """\
Format = Name, Type, Patch, Ra, Dec, I, SpectralIndex='[]', LogarithmicSI, ReferenceFrequency='1.5e8', \
MajorAxis, MinorAxis, Orientation
, , west, 01:00:00, +10.00.00
one, POINT, west, -00:06:03.5, -00.30.00.0, 2.5, [-0.7, 0.2]
two, GAUSSIAN, west, 12h30m00s, 45d15m00s, -0.25, [0.1, -0.3], false, 1e8, 36, 18, 30
three, POINT, , 0.5rad, -12.5deg, 1
"""
TIGGER = """\
#format: name ra_h ra_m ra_s dec_d dec_m dec_s i spi spi2 emaj_s emin_s pa_d freq0
one 1 30 0 -00 30 00 2.5 -0.7 0.2 0 0 0 1.5e8
two 23 0 36 45 15 0 0.25 -1 0 36 18 30
"""


def read(tmp_path, content):
    (tmp_path / "sky").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_sky(tmp_path / "sky").sources


def assert_same(first, second):
    for field in fields(first)[1:]:
        one, other = getattr(first, field.name), getattr(second, field.name)
        assert (one is None) == (other is None)
        if one is not None:
            np.testing.assert_allclose(one, other, rtol=1e-12)


def test_dp3_values(tmp_path):
    sources = read(tmp_path, DP3)
    assert sources.names == ("one", "two", "three")
    np.testing.assert_allclose(np.degrees(sources.ra), [360 - 363.5 / 240, 187.5, np.degrees(0.5)])
    np.testing.assert_allclose(np.degrees(sources.dec), [-0.5, 45.25, -12.5])
    np.testing.assert_allclose(np.degrees(sources.shape), [[0, 0, 0], [0.01, 0.005, 30], [0, 0, 0]])
    expected = [2.5 * 2 ** (-0.7 + 0.2 * np.log10(2)), -0.25 + 0.1 * 2 - 0.3 * 4, 1]
    np.testing.assert_allclose(sources.flux_at(np.array([3e8]))[0], expected)


def test_tigger_values_use_natural_logarithms_and_the_first_frequency(tmp_path):
    sources = read(tmp_path, TIGGER)
    np.testing.assert_allclose(np.degrees([sources.ra, sources.dec]), [[22.5, 345.15], [-0.5, 45.25]])
    np.testing.assert_allclose(np.degrees(sources.shape), [[0, 0, 0], [0.01, 0.005, 30]])
    np.testing.assert_allclose(sources.flux_at(np.array([3e8]))[0], [2.5 * 2 ** (-0.7 + 0.2 * np.log(2)), 0.125])


@pytest.mark.parametrize(
    "content",
    [
        "a 1 30 0 -0 30 0 2\n",
        "a 1 30 0 -0 30 0 2 0 0 0 0 0 0 0 0 1e9 bright,near other\n",
        "#format: dec_sign dec_d - ra_d i\n- 0.5 junk 22.5 2 # note\n",
        "format = Name Type Ra Dec I SpectralIndex\na  POINT\t1:30:00 -0.30.00 2 [0, 0]\n",
        "# (I, Dec, Ra, dummy) = format\n2, -0.5deg, 22.5deg, 'x, y'\n",
        '"Format = Ra","Dec","I"\n"1:30:00","-0.30.00","2"\n',
        "Format = Name, Type, Ra, Dec, I, Spectral_Index, LogarithmicSI, ReferenceFrequency, MajorAxis, "
        "MinorAxis, Orientation, Remarks\na, POINT, 1:30:00, -0.30.00, 2,,,,,,, bright\n",
        "#format: name ra_d dec_d i q u v spi i q u v\na 22.5 -0.5 7 0 0 0 0 2 0 0 0\n",
        "Format = Ra, Dec, I\n01:30:5.1e-12, -00.30.05.11591e-12, 2\n",
        "Name;Type;Ra;Dec;I\n;;;;\na;POINT;1:30:00;-0.30.00;2\n",
    ],
)
def test_other_layouts(tmp_path, content):
    sources = read(tmp_path, content)
    np.testing.assert_allclose([*np.degrees([sources.ra, sources.dec]), sources.flux], [[22.5], [-0.5], [2]])


@pytest.mark.parametrize(
    "text", ["12:30:01.5", "-00:06:03.845", "3h4m5.5s", "-00d30m00s", "+031.39.42.012", "-0.30.00", "12:30"]
)
def test_angles_agree_with_casacore(tmp_path, text):
    sources = read(tmp_path, f"Format = Ra, Dec, I\n{text}, 0deg, 1")
    assert sources.ra[0] == pytest.approx(quantity(text).get_value("rad") % (2 * np.pi), abs=1e-13)


SAVED = {
    "mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 unmarked": lambda text: text.encode("utf-16-be"),
    "gzip": lambda text: gzip.compress(text.encode("utf-16")),
    "utf-32": lambda text: text.encode("utf-32"),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "upper": str.upper,
    "lower": str.lower,
    "blank rows": lambda text: "\n" + text.replace("\n", " \n\t\n"),
    "latin-1 comment": lambda text: f"# 5° from the centre, in RA and Dec\n{text}".encode("latin-1"),
    "typeset minus": lambda text: text.replace("-", "−"),
    "tabs": lambda text: text.replace(" ", "\t"),
}


@pytest.mark.parametrize("text", [DP3, TIGGER], ids=["dp3", "tigger"])
@pytest.mark.parametrize("form", SAVED)
def test_however_it_was_saved_a_list_reads_the_same(tmp_path, text, form):
    assert_same(read(tmp_path, SAVED[form](text)), read(tmp_path, text))


@pytest.mark.parametrize(
    ("text", "old", "new", "cause"),
    [
        (DP3, "2.5", "nan", "line 3: I is 'nan'"),
        (DP3, "2.5", "", "line 3: the source has no I"),
        (DP3, "2.5", "2,5", "line 3: logarithmicsi"),
        (DP3, "-00.30.00.0", "-00:30:00", "line 3: .*hours"),
        (DP3, "-00.30.00.0", "-0.5", "line 3: Dec is '-0.5'"),
        (DP3, "-00.30.00.0", "91.00.00", "line 3: the declination"),
        (DP3, "-00:06:03.5", "00:61:00", "line 3: .*sexagesimal"),
        (DP3, "0.2]", "0.2", "line 3: .*not closed"),
        (DP3, "='1.5e8'", "", "line 3: .*no reference frequency"),
        (DP3, "GAUSSIAN", "SHAPELET", "line 4: the type"),
        (DP3, ", 36, 18, 30", "", "line 4: .*no MajorAxis"),
        (DP3, "18, 30", "18, 30, 5", "line 4: there are 13 values"),
        (DP3, "36, 18", "36, -18", "line 4: .*negative"),
        (DP3, "SpectralIndex", "SpectralIdx", "line 1: .*'SpectralIdx' is unknown"),
        (DP3, "Format =", "#", "line 2: no format line"),
        (DP3, " I,", " Q,", "line 1: the header lacks I"),
        (DP3, "three", "Format = Ra, Dec, I\nthree", "line 5: this header differs"),
        (TIGGER, "2.5", "2,5", "line 2: i is '2,5'"),
        (TIGGER, " 0.25 -1 0 36 18 30", "", "line 3: the row ends before i"),
        (TIGGER, "1.5e8", "0", "line 2: .*no reference frequency"),
        (TIGGER, "one", "Cyg A", "line 2: there are 15 values"),
        (TIGGER, "pa_d", "angle", "line 1: .*part of a shape"),
        (TIGGER, "one 1 ", "one 22.5 ", "line 2: .*sexagesimal"),
    ],
    ids=lambda value: value[:16],
)
def test_a_bad_row_is_an_error_that_names_its_line(tmp_path, text, old, new, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, text.replace(old, new))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "no sources"),
        (b"Format = Ra, Dec, I\n", "no sources"),
        (b"\x89PNG\0\0\0\1", "not a text file"),
        (gzip.compress(DP3.encode())[:-30], "damaged"),
        (b"<HTML><BODY>", "tigger-convert"),
        (b"# note\ncaf\xe9 1 0 0 1 0 0 1", "line 2: the encoding"),
    ],
)
def test_other_files_are_refused(tmp_path, content, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, content)


def test_text_past_the_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("jaxcal.io.text.MAX_TEXT_BYTES", 10)
    (tmp_path / "long").write_text("x" * 11)
    with pytest.raises(InputError, match="limit"):
        read_text(tmp_path / "long")


def test_absolute_orientations_count_from_north_at_the_source(tmp_path):
    grid = Grid((64, 64), 1e-4, (0.0, np.radians(80)), (0, 436))  # its centre is 2.5° west of the middle pixel
    ra, dec = np.degrees(grid.radec(32, 32))
    rows = [f"GAUSSIAN, {ra}deg, {dec}deg, 1, 300, 100, 40, {absolute}" for absolute in ("true", "false")]
    header = "Format = Type, Ra, Dec, I, MajorAxis, MinorAxis, Orientation, OrientationIsAbsolute"
    (tmp_path / "both.txt").write_text("\n".join([header, *rows]))
    sources = read_sky(tmp_path / "both.txt").sources
    expected = [40 - np.degrees(np.arctan(np.sin(np.radians(80)) * np.tan(np.radians(ra)))), 40]
    for source, angle in zip((sources.select(0), sources.select(1)), expected, strict=True):
        image, (north, west) = render(Sky(grid=grid, sources=source)), np.mgrid[-32:32, -32:32]
        assert np.angle(np.sum(image * (north - 1j * west) ** 2), deg=True) / 2 == pytest.approx(angle, abs=0.1)
    write_source_list(tmp_path / "plain.txt", Sky(grid=grid, sources=sources))
    assert np.degrees(read_sky(tmp_path / "plain.txt").sources.shape[:, 2]) == pytest.approx(expected, abs=0.1)


def test_excels_separator_line_and_accents_that_are_stored_apart(tmp_path):
    (tmp_path / "a.csv").write_text("sep=;\nFormat = Name;Ra;Dec;I\nZoe\u0308;1deg;2deg;3\n", encoding="utf-8")
    sources = read_sky(tmp_path / "a.csv").sources
    assert (sources.names, sources.flux.tolist()) == (("Zo\u00eb",), [3])


def test_written_sources_read_back_with_plain_distinct_names(tmp_path):
    sources = replace(
        make_result().sky.sources,
        names=("#a,\nb", "#a, b"),
        ra=np.array([2 * np.pi - 1e-15, 1.0]),
        dec=np.radians([-0.25, 11 - 1e-14]),
    )
    write_source_list(tmp_path / "sky", Sky(sources=sources))
    back = read_sky(tmp_path / "sky").sources
    assert back.names == ("_a__b", "_a__b_1")
    assert_same(back, replace(sources, ra=np.array([0, 1.0])))


TURN = np.exp(2j * 30 * (299792458**2) * (1.2e9**-2 - 1e9**-2))  # of 30 rad/m², from 1 GHz to 1.2 GHz


@pytest.mark.parametrize(
    ("columns", "values", "linear"),
    [
        ("Q, U", "0.2, -0.1", (0.2 - 0.1j) / 1.2),
        ("Q, U, RotationMeasure", "0.2, -0.1, 30", (0.2 - 0.1j) / 1.2 * TURN),
        ("Q, U, RotationMeasure, ReferenceWavelength", f"0.2, -0.1, 30, {299792458 / 1.2e9}", 0.2 - 0.1j),
        (
            "PolarizedFraction, PolarizationAngle, RotationMeasure",
            "0.1, 0.4, 30",
            0.2 / 1.2 * np.exp(2j * (0.4 + 30 * (299792458 / 1.2e9) ** 2)),
        ),
        ("q u rm", "0.2 -0.1 30", (0.2 - 0.1j) / 1.2 * TURN),
        ("pol_frac pol_pa_d", "0.1 45", 0.2j / 1.2),
    ],
)
def test_polarisation_is_read_and_written(tmp_path, columns, values, linear):
    if "," in columns:
        text = f"Format = Ra, Dec, I, V, SpectralIndex, ReferenceFrequency, {columns}\n"
        text += f"1deg, 2deg, 2, 0.06, [-1], 1e9, {values}\n1deg, 3deg, -1"
    else:
        text = f"#format: ra_d dec_d i v spi freq0 {columns}\n1 2 2 0.06 -1 1e9 {values}\n1 3 -1"
    sources, expected = read(tmp_path, text), [[2 / 1.2, linear.real, linear.imag, 0.05], [-1, 0, 0, 0]]
    np.testing.assert_allclose(sources.stokes_at(np.array([1.2e9]))[0], expected, atol=1e-12)
    write_source_list(tmp_path / "again", Sky(sources=sources))
    assert_same(read_sky(tmp_path / "again").sources, sources)


@pytest.mark.parametrize(("row", "cause"), [("0 0.1 0", "no I"), ("1 0.1 5", "reference frequency")])
def test_polarisation_that_cannot_be_kept_draws_a_warning(tmp_path, row, cause):
    with pytest.warns(UserWarning, match=cause):
        sources = read(tmp_path, f"#format: ra_d dec_d i q rm\n1 2 {row}")
    assert np.isfinite(sources.stokes_at(np.array([1e9]))).all()


def test_a_drawn_image_is_written_as_its_components(tmp_path):
    sky = make_result().sky
    image, index = draw(sky.sources, sky.grid, sky.frequency)
    write_source_list(tmp_path / "sky", Sky(image, sky.grid, index, sky.frequency, components=sky.sources))
    assert_same(read_sky(tmp_path / "sky").sources, sky.sources)


def test_written_pixels_keep_their_positions_and_spectra(tmp_path):
    sky = replace(make_result().sky, sources=None)
    write_source_list(tmp_path / "sky", sky)
    back = read_sky(tmp_path / "sky").sources
    np.testing.assert_allclose(sky.grid.pixel(back.ra, back.dec), np.nonzero(sky.image), atol=1e-8)
    np.testing.assert_allclose(back.flux_at(np.array([2.8e9]))[0], [3 * 2**-0.75, 2**-0.25, 2 * 2**-0.5])


@pytest.mark.parametrize(
    ("name", "count", "gaussians", "last"),
    [
        ("tNDPPP-generic-skymodel.txt", 13, 8, (359.5562083, 31.50014, 4.9352)),
        ("lsmtool_apparent.sky", 1520, 0, (258.2346292, 57.4338961, -0.005419836609510359)),
        ("tigger_deep4.reference.txt", 38, 14, (63.085065, -81.168709, 0.002022)),
    ],
)
def test_real_lists(real_data, name, count, gaussians, last):
    sources = read_sky(real_data / "real" / name).sources
    assert (len(sources), np.count_nonzero(sources.shape[:, 0])) == (count, gaussians)
    found = np.degrees(sources.ra[-1]), np.degrees(sources.dec[-1]), sources.flux[-1]
    np.testing.assert_allclose(found, last, rtol=1e-8)
    assert np.isfinite(sources.flux_at(np.array([1e8]))).all()
