import numpy as np
import pytest
from astropy.io import fits

from jaxcal.errors import InputError
from jaxcal.io.layout import read_layout
from jaxcal.io.skies.template import read_template


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("-1.5  2\t0\n\n30 4e1 0.5", "utf-8"),
        ("# my array\r\n-1.5, 2, 0  # core\r\n30, 40, 0.5\r\n", "utf-16"),
        ('"-1.5","2","0"\n,,\n30,40,0.5,\n', "utf-8-sig"),
        ("sep=;\nName;North (m);East (m);Up (m)\nm 1;2;−1.5;0\nm 2;40;30;0.5\n", "utf-8"),
        ("# north east up\n2 -1.5 0\n40 30 0.5\n", "utf-8"),
    ],
)
def test_a_layout_reads_however_it_was_saved(tmp_path, text, encoding):
    (tmp_path / "array").write_bytes(text.encode(encoding))
    np.testing.assert_array_equal(read_layout(tmp_path / "array"), [[-1.5, 2, 0], [30, 40, 0.5]])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "lists 0 antennas"),
        ("0 1 2 3\n1 4 5 6", "line 1: it has 4 columns"),
        ("name e n u\na 1 2 3\nb 1 1 1\nTotal 2 3 4", "line 4: it is a total"),
        ("1 2 3\n4 nan 6", "line 2: north is 'nan'"),
        ("1,5 2,5 0\n3 4 0", "line 1: east is '1,5'"),
        ("5109224 2006790 -3239100\n5109237 2006805 -3239069", "geocentric"),
    ],
)
def test_a_doubtful_layout_is_refused(tmp_path, text, cause):
    (tmp_path / "array").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_layout(tmp_path / "array")


@pytest.mark.parametrize("kind", [fits.ImageHDU, fits.CompImageHDU])
def test_a_template_is_the_first_plane_of_the_first_image(tmp_path, kind):
    cube = np.arange(24, dtype=np.uint16).reshape(1, 2, 3, 4)
    fits.HDUList([fits.PrimaryHDU(), kind(cube, fits.Header({"BUNIT": "K"}))]).writeto(tmp_path / "a.fits.gz")
    np.testing.assert_array_equal(read_template(tmp_path / "a.fits.gz"), cube[0, 0])


def test_template_blanks_are_zero_and_broken_files_are_refused(tmp_path):
    path = tmp_path / "a.fits"
    with pytest.raises(InputError, match="cannot read"):
        read_template(path)
    fits.writeto(path, np.array([[np.nan, 1], [np.inf, 2]]))
    np.testing.assert_array_equal(read_template(path), [[0, 1], [0, 2]])
    for content, cause in [
        (path.read_bytes()[:2890], "cut short"),
        (b"some text", "not FITS"),
        (fits.PrimaryHDU().header.tostring().encode(), "no image"),
    ]:
        path.write_bytes(content)
        with pytest.raises(InputError, match=cause):
            read_template(path)


def test_real_files(real_data):
    assert read_layout(real_data / "meerkat.enu.txt").tolist() == np.loadtxt(real_data / "meerkat.enu.txt").tolist()
    image = read_template(real_data / "M31.fits")
    assert image.shape == (256, 256) and image.max() == pytest.approx(1.006458)
