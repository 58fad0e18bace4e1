"""UVFITS files read as the same data in a Measurement Set do."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from visibility_files import LIGHT, assert_holds, clean_block, make_ms, make_uvfits

from jaxcal.errors import InputError
from jaxcal.io.visibilities import read_visibilities

CLEAN = clean_block()
LOW, HIGH = CLEAN.channels([0, 1, 2]), CLEAN.channels([3, 4, 5])


@pytest.mark.parametrize(
    ("ifs", "options"),
    [
        ([CLEAN], {}),
        ([HIGH, LOW], {"EPOCH": "J2000"}),
        ([LOW, HIGH.channels([2, 1, 0])], {"transposed": True}),
        ([CLEAN.channels(slice(None, None, -1))], {"stations": (9, 2, 30, 4)}),
        ([CLEAN.swapped().rows(slice(None, None, -1))], {"coding": "separate"}),
        ([CLEAN], {"stations": (1, 300, 301, 1000), "coding": "large"}),
    ],
)
def test_arrangement(tmp_path, ifs, options):
    assert_holds(read_visibilities(make_uvfits(tmp_path / "it's é.ms", ifs, **options)), CLEAN)


def test_an_if_is_a_window(tmp_path):
    assert_holds(read_visibilities(make_uvfits(tmp_path / "a", [LOW, HIGH]), windows="1"), HIGH)


def test_with_a_measurement_set(tmp_path):
    assert_holds(read_visibilities([make_uvfits(tmp_path / "a", [LOW]), make_ms(tmp_path / "b", [HIGH])]), CLEAN)


def test_sources(tmp_path):
    path = make_uvfits(tmp_path / "a", [LOW, HIGH], sources=np.repeat([2, 5], [12, 18]))
    for field in ("target", 5):
        assert_holds(read_visibilities(path, field=field), CLEAN.rows(slice(12, 30)))
    np.testing.assert_allclose(read_visibilities(path, field="other").layout.frequency, CLEAN.frequency + 1e5)
    with pytest.raises(InputError, match="several fields"):
        read_visibilities(path)


def test_without_tables(tmp_path):
    with fits.open(make_uvfits(tmp_path / "a", [CLEAN])) as hdus:
        end = hdus[1].fileinfo()["hdrLoc"]
    (tmp_path / "b").write_bytes((tmp_path / "a").read_bytes()[:end])
    assert_holds(read_visibilities(tmp_path / "b"), CLEAN, names="1234")


def test_refusals(tmp_path):
    whole = make_uvfits(tmp_path / "whole", [CLEAN]).read_bytes()
    (tmp_path / "cut").write_bytes(whole[:9000])
    (tmp_path / "header").write_bytes(whole[:500])
    fits.writeto(tmp_path / "image", np.zeros((4, 4)))
    for path, cause in [
        (tmp_path / "cut", "cut short"),
        (tmp_path / "header", "damaged"),
        (tmp_path / "image", "not UVFITS"),
        (make_uvfits(tmp_path / "old", [CLEAN], EPOCH=1950.0), "equinox 1950"),
        (make_uvfits(tmp_path / "flagged", [replace(CLEAN, flag=CLEAN.flag | True)]), "is flagged"),
        (make_uvfits(tmp_path / "zero", [replace(CLEAN, weight=0 * CLEAN.weight)]), "all zero"),
    ]:
        with pytest.raises(InputError, match=cause):
            read_visibilities(path)
    with pytest.raises(InputError, match="no column 'CORRECTED_DATA'"):
        read_visibilities(tmp_path / "whole", data_column="CORRECTED_DATA")


def test_the_jet_of_m87_points_to_290_degrees(real_data):
    observation = read_visibilities(real_data / "real/mojave.uvfits")
    time, baseline, channel = usable = np.nonzero(observation.weight)
    uv = observation.uvw[time, baseline, :2] * observation.layout.frequency[channel, None] / LIGHT
    angle = np.radians(np.arange(0, 360, 2))
    brightness = 0
    for radius in np.radians(np.arange(3, 9) / 3.6e6):
        east_north = radius * np.stack([np.sin(angle), np.cos(angle)])
        brightness += (observation.vis[usable] @ np.exp(-2j * np.pi * uv @ east_north)).real
    assert np.degrees(angle[np.argmax(brightness)]) == pytest.approx(290, abs=8)
    assert len(set(observation.layout.scan)) == 10  # the rows of its AIPS NX table
