"""AIPS's CL and SN tables undo the gains that they describe."""

from dataclasses import replace

import numpy as np
import pytest
from archives import unpack
from astropy.io import fits
from commands import run
from visibility_files import LIGHT, START, assert_holds, clean_block, make_ms, make_uvfits, table_of, with_tables

from jaxcal import InputError, read_visibilities

CLEAN = replace(clean_block(), flag=np.zeros((30, 6), bool))
IFS = [CLEAN.channels([0, 1, 2]), CLEAN.channels([5, 4, 3])]
STATIONS = (9, 2, 30, 4)
LABELS = {"ANTENNA NO.": 0, "SOURCE ID": 0, "SUBARRAY": 1, "FREQ ID": 1}
SOLUTION = {"gain": 1.0, "DELAY ": 0.0, "RATE ": 0.0, "WEIGHT ": 1.0, "REFANT ": 1, "DISP ": 0.0}


def entries(seconds=0.0, **values):
    """One for each station. The values of a solution broadcast to (antenna, IF, feed)."""
    solution = {name: np.broadcast_to(values.get(name.strip(), usual), (4, 2, 2)) for name, usual in SOLUTION.items()}
    labels = {name: values.get(name.split()[0].lower(), usual) for name, usual in LABELS.items()}
    return [
        {name: each[antenna] for name, each in solution.items()} | labels | {"TIME": seconds, "ANTENNA NO.": station}
        for antenna, station in enumerate(STATIONS)
    ]


def gain_table(rows, name="CL", version=2, feeds=2, **cards):
    values = {key: np.array([row[key] for row in rows]) for key in rows[0]}
    gain = values.pop("gain")
    columns = {"TIME": ("D", values.pop("TIME") / 86400)} | {key: ("J", values.pop(key)) for key in LABELS}
    for key, each in (values | {"REAL": gain.real, "IMAG": gain.imag}).items():
        for feed in range(feeds):
            columns[f"{key}{feed + 1}"] = ("E", each[:, 0, feed]) if key == "DISP " else ("2E", each[..., feed])
    return table_of(f"AIPS {name}", columns, version, NO_POL=feeds, **cards)


def applied(tmp_path, *tables, wanted="CL", field=None, **options):
    """What the tables multiply the data and weights by: (time, baseline, channel, product), 0 where flagged."""
    path = with_tables(make_uvfits(tmp_path / "a", IFS, STATIONS, **options), *tables)
    raw, corrected = (read_visibilities(path, aips_calibration=each, field=field) for each in (None, wanted))
    return [after / before for after, before in zip(corrected.by_product(), raw.by_product(), strict=True)]


def on_baselines(gain):
    """conj(g₁) · g₂ as RR, RL, LR and LL, for gains that broadcast to (time, antenna, channel, feed)."""
    gain, (first, second) = np.broadcast_to(gain, (5, 4, 6, 2)), np.triu_indices(4, 1)
    return (gain[:, first, :, :, None].conj() * gain[:, second, :, None]).reshape(5, 6, 6, 4)


def test_a_real_table_gives_the_calibrated_set(real_data, tmp_path, caplog):
    ours = read_visibilities(real_data / "real/WideField20_VLA.uvtab", aips_calibration="CL2")
    assert "not applied" not in caplog.text
    theirs = read_visibilities(unpack(real_data / "real/WideField20_VLA.ms.tgz", tmp_path))
    vis, weight = theirs.by_product()  # its converter has turned every baseline round, and kept atomic time
    np.testing.assert_allclose(ours.layout.time + 32, theirs.layout.time, rtol=0, atol=1e-3)
    for found, expected in zip((ours.uvw, *ours.by_product()), (-theirs.uvw, vis.conj(), weight), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-5)


@pytest.mark.parametrize(("name", "feeds"), [("CL", 2), ("SN", 2), ("SN", 1)])
def test_amplitudes_phases_delays_and_rates_of_each_if_and_feed(tmp_path, name, feeds):
    rng = np.random.default_rng(0)
    log_amplitude, phase, delay, rate, dispersion = rng.normal(size=(5, 4, 2, feeds))
    gain, delay, rate = np.exp(log_amplitude + 3j * phase), 3e-8 * delay, 5e-11 * rate
    dispersion = 1e-8 * dispersion[:, :1]
    reference = np.array([block.frequency[1] for block in IFS])
    rows = []
    for seconds in (50, -10, 15):  # the phase turns several times between entries
        turned = 2 * gain * np.exp(2j * np.pi * rate * reference[:, None] * seconds)
        rows += entries(seconds, gain=turned, DELAY=delay, RATE=rate, DISP=dispersion)
    vis, weight = applied(tmp_path, gain_table(rows, name, feeds=feeds, MGMOD=2.0), wanted=f"{name.lower()} 2")

    of_channel, frequency = [0, 0, 0, 1, 1, 1], CLEAN.frequency[:, None]
    centre, time = reference[of_channel, None], 10 * np.arange(5)[:, None, None, None]
    turns = delay[:, of_channel] * (frequency - centre) + rate[:, of_channel] * centre * time
    expected = on_baselines(gain[:, of_channel] * np.exp(2j * np.pi * (turns + dispersion * LIGHT**2 / frequency)))
    np.testing.assert_allclose(vis, expected, rtol=1e-3)
    np.testing.assert_allclose(weight, np.abs(expected) ** -2, rtol=1e-5)


def test_gains_are_interpolated_without_losing_amplitude_and_held_beyond_the_ends(tmp_path):
    last = np.array([1, 3 * np.exp(2j), 1, 1])[:, None, None]
    vis, _ = applied(tmp_path, gain_table(entries(10, gain=np.abs(last)) + entries(30, gain=last)))
    np.testing.assert_allclose(vis[:, 0, 0, 0], 3 * np.exp([0, 0, 1j, 2j, 2j]), rtol=1e-3)


def test_phases_are_not_interpolated_between_reference_antennas(tmp_path):
    gain = np.array([1, 1j, 1, 1])[:, None, None]
    vis, _ = applied(tmp_path, gain_table(entries(0) + entries(45, gain=gain, REFANT=2)))
    np.testing.assert_allclose(vis[:, 0, 0, 0], [1, 1, 1, 1j, 1j], atol=1e-6)


@pytest.mark.parametrize(("name", "mark"), [("WEIGHT", 0), ("gain", np.nan), ("gain", 3140.892822265625), ("gain", 0)])
def test_flagged_and_missing_solutions_flag_the_data(tmp_path, name, mark):
    values = np.ones((4, 2, 2))
    values[1, 1, 0] = mark
    rows = entries(0) + entries(45, **{name: values})
    vis, weight = applied(tmp_path, gain_table([row for row in rows if row["ANTENNA NO."] != STATIONS[3]]))
    solved = np.ones((5, 4, 6, 2))
    solved[3:, 1, 3:, 0] = solved[:, 3] = 0
    np.testing.assert_allclose([vis, weight], [on_baselines(solved)] * 2, atol=1e-6)


def test_each_source_takes_its_own_entries_or_else_the_calibrators(tmp_path):
    others = entries(20, gain=7, source=5, subarray=2) + entries(20, gain=7, source=5, freq=2)
    own = gain_table(entries(0, gain=2, source=5) + entries(20, gain=3, source=2) + others)
    calibrator = gain_table(entries(0, gain=5, source=2, subarray=0, freq=-1), "SN", 1)
    vis, _ = applied(tmp_path, own, calibrator, wanted="CL2,SN", sources=np.full(30, 5))
    np.testing.assert_allclose(vis, 100, rtol=1e-6)


def test_each_subarray_takes_its_own_entries(tmp_path):
    path = make_uvfits(tmp_path / "a", IFS, STATIONS)
    late = CLEAN.time > START + 15
    with fits.open(path) as hdus:
        start = hdus[0].fileinfo()["datLoc"]
    groups = np.memmap(path, ">f4", "r+", start, (30, 6 + 2 * 3 * 4 * 3))
    groups[late, 5] += 0.01  # the hundredths of BASELINE
    groups.flush()
    with_tables(path, gain_table(entries(0, gain=2) + entries(0, gain=4, subarray=2)))
    factor = np.where(late, 16, 4)[:, None]
    expected = replace(CLEAN, vis=CLEAN.vis * factor, weight=CLEAN.weight / factor**2)
    assert_holds(read_visibilities(path, aips_calibration="CL2"), expected)


def test_the_choice_of_tables(tmp_path, caplog):
    tables = [gain_table(entries(gain=version), version=version) for version in (3, 1, 2)]
    np.testing.assert_allclose(applied(tmp_path, *tables)[0], 9, rtol=1e-6)
    assert caplog.text.count("not applied") == 1 and "give --aips-calibration CL3" in caplog.text
    path = with_tables(tmp_path / "a", table_of("AIPS BP", {"TIME": ("D", [0.0])}))
    assert run("info", str(path), "--aips-calibration", "CL2") == 0
    assert "(AIPS BP), which are not applied" in caplog.text
    with_tables(path, table_of("AIPS SN", {"TIME": ("D", [0.0])}, 5))
    for given, wanted, cause in [
        (path, "CL4", "no table CL4; choose from CL1, CL2, CL3, SN5"),
        (path, "BP1", "name CL or SN tables"),
        (path, "CL2,CL3", "twice"),
        (path, "SN5", "damaged"),
        (make_uvfits(tmp_path / "b", IFS), "CL", "leave out --aips-calibration"),
        (make_ms(tmp_path / "c.ms", [CLEAN]), "CL2", "no AIPS tables"),
    ]:
        with pytest.raises(InputError, match=cause):
            read_visibilities(given, aips_calibration=wanted)
