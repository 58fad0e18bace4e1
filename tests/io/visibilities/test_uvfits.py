"""UVFITS files read as the same data in a Measurement Set do."""

import gzip
from dataclasses import replace

import numpy as np
import pytest
from archives import unpack
from astropy.io import fits
from visibility_files import CENTRE, LIGHT, assert_holds, clean_block, make_ms, make_uvfits

from jaxcal.errors import InputError
from jaxcal.io.visibilities.opening import read_visibilities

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
        (make_uvfits(tmp_path / "old", [CLEAN], EPOCH=-1.0), "equinox -1"),
        (make_uvfits(tmp_path / "apparent", [CLEAN], RADESYS="GAPPT"), "frame GAPPT"),
        (make_uvfits(tmp_path / "flagged", [replace(CLEAN, flag=CLEAN.flag | True)]), "is flagged"),
        (make_uvfits(tmp_path / "zero", [replace(CLEAN, weight=0 * CLEAN.weight)]), "all zero"),
    ]:
        with pytest.raises(InputError, match=cause):
            read_visibilities(path)
    with pytest.raises(InputError, match="no column 'CORRECTED_DATA'"):
        read_visibilities(tmp_path / "whole", data_column="CORRECTED_DATA")


def flag_table(version, *entries):
    """Each entry changes a row that flags everything."""
    everything = {"SOURCE": 0, "SUBARRAY": 0, "FREQ ID": -1, "ANTS": (0, 0), "TIME RANGE": (-10, 999)}
    everything |= {"IFS": (1, 0), "CHANS": (1, 0), "PFLAGS": (True,) * 4}
    columns = [
        fits.Column(name, form, array=np.array([entry.get(name, value) for entry in entries]))
        for (name, value), form in zip(everything.items(), ["J", "J", "J", "2J", "2E", "2J", "2J", "4X"], strict=True)
    ]
    return fits.BinTableHDU.from_columns(columns, name="AIPS FG", ver=version)


@pytest.mark.parametrize(("spelt", "day"), [("2017-09-03", 1), ("02/09/17", 2), ("", 0)])
def test_the_latest_flag_table_is_applied(tmp_path, spelt, day):
    ifs = [replace(block, flag=block.flag & False) for block in (LOW, HIGH)]
    path = make_uvfits(tmp_path / "a", ifs, (9, 2, 30, 4), sources=np.full(30, 5), **{"DATE-OBS": spelt})
    entries = [
        {"ANTS": (30, 0), "TIME RANGE": day + np.array([10, 20]) / 86400},
        {"ANTS": (2, 9), "IFS": (2, 2), "CHANS": (2, 3), "SOURCE": 5},
        {"IFS": (1, 1), "CHANS": (1, 1), "PFLAGS": (False, True, True, False), "TIME RANGE": (0, 0)},
        *({name: 2} for name in ("SOURCE", "SUBARRAY", "FREQ ID")),
        {"ANTS": (4, 4)},
    ]
    for table in (flag_table(2, *entries), flag_table(1, {})):
        fits.append(path, table.data, table.header, verify=False)
    expected = np.zeros((5, 6, 6, 4), bool)
    expected[1:3, [1, 3, 5]] = expected[:, 0, 4:] = expected[:, :, 0, [1, 3]] = True
    np.testing.assert_array_equal(read_visibilities(path).by_product()[1] == 0, expected)


@pytest.mark.parametrize(("high", "warns"), [(HIGH, True), (HIGH.channels([2, 1, 0]), False)])
def test_sidebands_that_the_widths_do_not_show(tmp_path, caplog, high, warns):
    with fits.open(make_uvfits(tmp_path / "a", [LOW, high])) as hdus:
        columns = hdus["AIPS FQ"].columns + fits.Column("SIDEBAND", "2J", array=[[1, -1]])
        table, end = fits.BinTableHDU.from_columns(columns, name="AIPS FQ"), hdus["AIPS FQ"].fileinfo()["hdrLoc"]
    (tmp_path / "b").write_bytes((tmp_path / "a").read_bytes()[:end])
    fits.append(tmp_path / "b", table.data, table.header, verify=False)
    assert_holds(read_visibilities(tmp_path / "b"), CLEAN)
    assert ("SIDEBAND" in caplog.text) == warns


@pytest.mark.parametrize("packed", [False, True])
def test_the_table_form_even_when_gzipped(tmp_path, packed):
    block = replace(CLEAN, vis=np.round(8 * CLEAN.vis) / 8, weight=np.repeat(CLEAN.weight[:, :1], 6, axis=1))
    values = {"UU---SIN": block.uvw[:, 0] / LIGHT, "VV": block.uvw[:, 1] / LIGHT, "WW": block.uvw[:, 2] / LIGHT}
    values |= {"DATE": 2400000.5 + block.time / 86400, "BASELINE": 256 * block.first + block.second + 257}
    data = np.stack([block.vis.real, block.vis.imag, np.where(block.flag, -1, block.weight)], axis=-1)
    if packed:
        values |= {"WEIGHT": block.weight[:, 0], "SCALE": np.full(30, 1 / 8)}
        data = np.where(block.flag[..., None], -32767, 8 * data[..., :2])
    columns = [fits.Column(name, "D" if name == "DATE" else "E", array=array) for name, array in values.items()]
    form, shape = ("12I", "(2,1,6,1,1)") if packed else ("18E", "(3,1,6,1,1)")
    columns.append(fits.Column("VISIBILITIES", form, dim=shape, array=data.reshape(30, 1, 1, 6, 1, -1)))
    table, last = fits.BinTableHDU.from_columns(columns, name="AIPS UV"), len(columns)
    axes = {"COMPLEX": 1, "STOKES": 1, "FREQ": 1e9, "RA": np.degrees(CENTRE[0]), "DEC": np.degrees(CENTRE[1])}
    for axis, (name, value) in enumerate(axes.items(), start=1):
        table.header.update({f"{axis}CTYP{last}": name, f"{axis}CRVL{last}": value, f"{axis}CDLT{last}": 1e7})
    table.writeto(tmp_path / "a")
    zipped = gzip.compress((tmp_path / "a").read_bytes())
    (tmp_path / "b").write_bytes(zipped)
    (tmp_path / "cut").write_bytes(zipped[:-99])
    for name in "ab":
        assert_holds(read_visibilities(tmp_path / name), block, names="1234")
    with pytest.raises(InputError, match="damaged"):
        read_visibilities(tmp_path / "cut")


def test_a_real_table_agrees_with_its_measurement_set(real_data, tmp_path):
    table = read_visibilities(real_data / "real/3C286_VLA.uvtab.gz")
    converted = read_visibilities(unpack(real_data / "real/3C286_VLA.ms.tgz", tmp_path))
    np.testing.assert_allclose(table.layout.time, converted.layout.time, rtol=0, atol=1e-3)
    np.testing.assert_allclose(table.layout.frequency, converted.layout.frequency)
    vis, weight = converted.by_product()  # its converter has turned every baseline round
    for found, expected in zip((table.uvw, *table.by_product()), (-converted.uvw, vis.conj(), weight), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_real_vlbi_data_have_four_products(real_data):
    observation = read_visibilities(real_data / "real/3C111/3C111_Q_2014_05_08.uvf")
    vis, weight = observation.by_product()
    assert observation.layout.products == ("RR", "RL", "LR", "LL")
    short = np.linalg.norm(observation.uvw, axis=-1) < 3e5
    rr, rl, lr, ll = np.abs((vis * weight)[short].sum(axis=(0, 1)) / weight[short].sum(axis=(0, 1)))
    assert rr == pytest.approx(ll, rel=0.05) and rr > 1 and max(rl, lr) < 0.1 * rr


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


@pytest.mark.parametrize(("name", "version", "warns"), [("CL", 1, False), ("CL", 2, True), ("BP", 1, True)])
def test_calibration_that_is_not_applied_is_announced(tmp_path, caplog, name, version, warns):
    path = make_uvfits(tmp_path / "a", [CLEAN])
    table = fits.BinTableHDU.from_columns([fits.Column("TIME", "D", array=[0.0])], name=f"AIPS {name}", ver=version)
    fits.append(path, table.data, table.header, verify=False)
    assert_holds(read_visibilities(path), CLEAN)
    assert (f"(AIPS {name}), which are not applied" in caplog.text) == warns
