"""However a Measurement Set is arranged, it reads as the clean one does."""

import shutil
import tarfile
from dataclasses import replace

import numpy as np
import pytest
from archives import unpack
from visibility_files import CENTRE, LIGHT, NAMES, assert_holds, clean_block, contents, edit, make_ms

from jaxcal.errors import InputError
from jaxcal.io.visibilities import ms, row_index
from jaxcal.io.visibilities.info import describe
from jaxcal.io.visibilities.opening import open_visibilities, read_visibilities
from jaxcal.io.visibilities.selection import Selection

CLEAN = clean_block()
LOW, HIGH = CLEAN.channels(slice(2)), CLEAN.channels(slice(2, 6))
AUTOS = replace(CLEAN, second=CLEAN.first, time=CLEAN.time + 5 * (CLEAN.first == 0))
TWO_FIELDS = {"fields": [("other", (2.0, 0.1)), ("target", CENTRE)], "shuffle": True}


def under_flags(value):
    return {"vis": np.where(CLEAN.flag, value, CLEAN.vis), "weight": np.where(CLEAN.flag, value, CLEAN.weight)}


ARRANGEMENTS = {
    "clean": [CLEAN],
    "windows of different sizes": [HIGH, replace(LOW, correlations=("RR", "RL", "LR", "LL"))],
    "descending channels": [CLEAN.channels(slice(None, None, -1))],
    "rounded time stamps": [LOW, replace(HIGH, time=HIGH.time - 2e-6)],
    "swapped antennas": [LOW.swapped(2), HIGH.swapped(3)],
    "autocorrelations": [CLEAN, AUTOS],
    "repeated rows": [replace(CLEAN, weight=CLEAN.weight / 2)] * 2,
    "a window of cross-hands": [CLEAN, replace(CLEAN, correlations=("XY", "YX"), frequency=2 * CLEAN.frequency)],
    "one hand": [replace(CLEAN, correlations=("YY",))],
    "Stokes": [replace(CLEAN, correlations=("Q", "I"))],
    "four correlations": [replace(CLEAN, correlations=("XY", "YY", "XX", "YX"))],
    "flagged garbage": [replace(CLEAN, **under_flags(np.nan))],
    "unflagged NaN": [replace(CLEAN, vis=under_flags(np.nan)["vis"], flag=CLEAN.flag & False)],
    "infinite weights": [replace(CLEAN, weight=under_flags(np.inf)["weight"], flag=CLEAN.flag & False)],
    "negative weights": [replace(CLEAN, weight=under_flags(-1)["weight"], flag=CLEAN.flag & False)],
}


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    return make_ms(tmp_path_factory.mktemp("clean") / "clean.ms", [CLEAN])


@pytest.mark.parametrize("name", ARRANGEMENTS)
def test_arrangement_in_any_row_order(tmp_path, name):
    assert_holds(read_visibilities(make_ms(tmp_path / "a.ms", ARRANGEMENTS[name], shuffle=True)), CLEAN)


@pytest.mark.parametrize("spectrum", [None, lambda row: False, lambda row: row % 3 == 0, lambda row: row > 8])
def test_weight_stands_in_for_a_missing_spectrum(tmp_path, spectrum):
    block = replace(CLEAN, weight=np.repeat(CLEAN.weight[:, :1], 6, axis=1))
    assert_holds(read_visibilities(make_ms(tmp_path / "a.ms", [block], spectrum=spectrum)), block)


@pytest.mark.parametrize("scale", [1e-30, 1e38])
def test_weights_at_any_scale(tmp_path, scale):
    path = make_ms(tmp_path / "a.ms", [replace(CLEAN, weight=scale * CLEAN.weight)])
    assert_holds(read_visibilities(path), CLEAN, scale)


def test_stokes_i_is_the_plain_mean_of_unflagged_hands(tmp_path):
    path = make_ms(tmp_path / "a.ms", [CLEAN])
    with edit(path) as table:
        table.putcell("DATA", 0, np.tile([1 + 0j, 5], (6, 1)))
        table.putcell("WEIGHT_SPECTRUM", 0, np.tile([3.0, 1.0], (6, 1)))
        table.putcell("FLAG", 0, np.array([[0, 0], [1, 0], [0, 1], [1, 1], [0, 0], [0, 0]], bool))
    observation = read_visibilities(path)
    assert observation.vis[0, 0, :4].tolist() == [3, 5, 1, 0]
    assert observation.weight[0, 0, :4].tolist() == [3, 1, 3, 0]


def test_unused_and_repeated_antenna_names(tmp_path):
    number = np.array([1, 2, 4, 5])
    block = replace(CLEAN, first=number[CLEAN.first], second=number[CLEAN.second])
    observation = read_visibilities(make_ms(tmp_path / "a.ms", [block], names=["A", "A", "B", "", "B", "D", ""]))
    assert observation.layout.antenna_names == ("A#0", "A", "B", "#3", "B#4", "D", "#6")
    assert_holds(observation, CLEAN, names=("A", "B", "B#4", "D"))


def test_sets_are_joined_by_antenna_name_time_and_channel(tmp_path):
    renumbered = replace(HIGH, first=3 - HIGH.first, second=3 - HIGH.second, time=HIGH.time + 1e-4)
    paths = [
        make_ms(tmp_path / "late.ms", [LOW.rows(slice(12, 30))]),
        make_ms(tmp_path / "high.ms", [renumbered], names=NAMES[::-1]),
        make_ms(tmp_path / "early.ms", [LOW.rows(slice(12))]),
    ]
    assert_holds(read_visibilities(paths), CLEAN)


def test_a_gap_between_sets_ends_a_scan(tmp_path, clean):
    later = make_ms(tmp_path / "a.ms", [replace(CLEAN, time=CLEAN.time + 86400)])
    scan = open_visibilities([later, clean]).layout.scan
    assert np.flatnonzero(np.diff(scan)).tolist() == [4]


def test_sets_that_cannot_be_joined(tmp_path, clean):
    with pytest.raises(InputError, match="different phase centres"):
        open_visibilities([clean, make_ms(tmp_path / "a.ms", [CLEAN], fields=[("target", (1.0, -0.500001))])])
    with pytest.raises(InputError, match="different UVW"):
        read_visibilities([clean, make_ms(tmp_path / "b.ms", [clean_block(1)])])
    with pytest.raises(InputError, match="given twice"):
        open_visibilities([clean, str(clean)])


def test_reading_some_times_touches_only_their_rows(tmp_path, monkeypatch):
    monkeypatch.setattr(row_index, "_KEY_ROWS", 7)
    monkeypatch.setattr(row_index, "_PIECE_SAMPLES", 40)
    source = open_visibilities(make_ms(tmp_path / "a.ms", [LOW, HIGH], shuffle=True))
    counts, samples = [], ms.MeasurementSet.samples
    monkeypatch.setattr(ms.MeasurementSet, "samples", lambda *a: counts.append(len(a[1])) or samples(*a))
    assert_holds(source.read(1, 3), CLEAN.rows(slice(6, 18)))
    assert sum(counts) == 24 and max(counts) == 10
    assert source.read(2, 2).vis.shape == (0, 6, 6)


@pytest.mark.parametrize("name", ['it\'s a "set" é天.uvfits', "a$b.ms", "a::b", "[a]*"])
def test_any_name_reads_and_no_byte_changes(tmp_path, name):
    path = make_ms(tmp_path / "a.ms", [CLEAN], spectrum=lambda row: row > 99).rename(tmp_path / name)
    before = contents(path)
    assert read_visibilities(path).layout.shape == (5, 6, 6)
    assert contents(path) == before


def test_fields(tmp_path):
    path = make_ms(tmp_path / "a.ms", [clean_block(1), replace(CLEAN, field=1)], **TWO_FIELDS)
    for field in (1, "1", "target", "TARGET"):
        assert_holds(read_visibilities(path, field=field), CLEAN)
    with pytest.raises(InputError, match=r"several fields \(0 'other', 1 'target'\).*--field"):
        open_visibilities(path)
    with pytest.raises(InputError, match="no data for the field"):
        open_visibilities(path, field="' OR 1")
    assert "'other'" in describe(path) and "Cannot solve" in describe(path)
    with edit(path / "FIELD") as table:
        table.putcell("NAME", 0, "target")
    with pytest.raises(InputError, match="several fields named 'target'"):
        open_visibilities(path, field="target")


def test_direction_frames(tmp_path):
    path = make_ms(tmp_path / "a.ms", [CLEAN], fields=[("target", (CENTRE[0] - 2 * np.pi, CENTRE[1]))])
    coded = {"VarRefCol": "SOURCE_ID", "TabRefTypes": ["AZEL", "ICRS"], "TabRefCodes": np.array([4, 0])}
    with edit(path / "FIELD") as table:
        table.putcolkeyword("PHASE_DIR", "MEASINFO", {"type": "direction", **coded})
    assert_holds(read_visibilities(path), CLEAN)
    with edit(path / "FIELD") as table:
        table.putcell("SOURCE_ID", 0, 4)
    with pytest.raises(InputError, match="frame AZEL"):
        open_visibilities(path)


@pytest.mark.parametrize(
    ("block", "cause"),
    [
        (replace(CLEAN, flag=CLEAN.flag | True), "is flagged"),
        (replace(CLEAN, weight=0 * CLEAN.weight), "weights .* all zero"),
        (replace(CLEAN, vis=np.nan * CLEAN.vis), "all NaN"),
        (replace(CLEAN, correlations=("XY", "YX")), "only the correlations XY YX"),
        (replace(CLEAN, second=CLEAN.second + 1), "antenna that it does not list"),
        (replace(CLEAN, frequency=0 * CLEAN.frequency), "frequency that is not positive"),
        (CLEAN.rows(slice(0)), "no rows"),
        (AUTOS, "only autocorrelations"),
    ],
)
def test_unusable_data_name_their_cause(tmp_path, block, cause):
    with pytest.raises(InputError, match=cause):
        open_visibilities(make_ms(tmp_path / "a.ms", [block]))


def test_one_usable_sample_is_enough(tmp_path):
    block = replace(CLEAN, flag=np.arange(180).reshape(30, 6) < 179)
    assert_holds(read_visibilities(make_ms(tmp_path / "a.ms", [block])), block)


def test_paths_that_hold_no_visibilities(tmp_path, clean):
    with tarfile.open(tmp_path / "a.ms", "w:gz") as archive:
        archive.add(clean)
    (tmp_path / "cut.ms").mkdir()
    (tmp_path / "cut.ms/table.dat").write_bytes((clean / "table.dat").read_bytes()[:100])
    for path, cause in [
        (tmp_path / "none", "does not exist"),
        (tmp_path, "neither"),
        (tmp_path / "a.ms", "unpack"),
        (tmp_path / "cut.ms", "cannot be read"),
        (shutil.copytree(clean, tmp_path / "a$PATH"), "environment variable"),
        (clean / "ANTENNA", "not a Measurement Set"),
    ]:
        with pytest.raises(InputError, match=cause):
            open_visibilities(path)


@pytest.mark.parametrize(
    ("selection", "expected"),
    [
        ({"windows": "0"}, HIGH),
        ({"windows": "0-1", "data_column": "data"}, CLEAN),
        ({"channels": "0, 3~"}, CLEAN.channels([0, 2, 5])),
        ({"channels": "1.005~1.035GHz"}, CLEAN.channels(slice(1, 4))),
        ({"times": "~1,4"}, CLEAN.rows(np.r_[:12, 24:30])),
        ({"times": "2017-09-04T00:00:10~2017-09-04T02:00:20+02:00"}, CLEAN.rows(slice(6, 18))),
    ],
)
def test_selection(tmp_path, selection, expected):
    assert_holds(read_visibilities(make_ms(tmp_path / "a.ms", [LOW, HIGH]), **selection), expected)


def test_uv_range(clean):
    metres = np.hypot(*CLEAN.uvw.T[:2])[:, None]
    outside = (metres < 200) | (metres > 500)
    assert_holds(read_visibilities(clean, uv_range="200m~0.5km"), replace(CLEAN, flag=CLEAN.flag | outside))
    outside = metres * CLEAN.frequency / LIGHT > 1200
    assert_holds(read_visibilities(clean, uv_range="~1.2klambda"), replace(CLEAN, flag=CLEAN.flag | outside))


@pytest.mark.parametrize(
    ("selection", "cause"),
    [
        ({"windows": "0,3"}, "lacks; choose from 0"),
        ({"channels": "6~"}, "within 0~5"),
        ({"times": "5"}, "within 0~4 or 2017-09-04T00:00:00~"),
        ({"uv_range": "90km~"}, "lie in uv_range"),
        ({"data_column": "FLAG"}, "no visibility column 'FLAG'.*DATA"),
    ],
)
def test_selection_of_nothing(clean, selection, cause):
    with pytest.raises(InputError, match=cause):
        open_visibilities(clean, **selection)


@pytest.mark.parametrize(
    ("name", "text"),
    [("windows", text) for text in ("", "~", "3~1", "-1", "1.5", "1~2~3", "1GHz~2GHz", "0,,1")]
    + [("channels", "1GHz"), ("channels", "1~2m"), ("times", "noon~"), ("times", "0~2020-01-01")]
    + [("uv_range", text) for text in ("10~20", "1m~2klambda", "nan~5m", 5)],
)
def test_malformed_ranges(name, text):
    with pytest.raises(InputError, match=f"^{name} is"):
        Selection(**{name: text})


def test_info(tmp_path):
    flag = CLEAN.flag | (CLEAN.second == 3)[:, None]
    text = describe(make_ms(tmp_path / "a.ms", [replace(CLEAN, flag=flag)], names=[*NAMES, "E"]))
    assert "5 in 1 scan, usually 10 s apart, 2017-09-04T00:00:00~" in text
    assert "4 used of 5 listed, 1 fully flagged (D)" in text
    assert f"{flag.mean():.1%} of 180" in text
    assert "6 channels, 1000~1050MHz, correlations XX YY" in text and "--size 128 --scale" in text


@pytest.mark.parametrize(
    ("pattern", "shape", "note"),
    [
        ("day2*", (15, 153, 64), "18 used of 28"),
        ("2018*", (1, 190, 109), "XX YY XY YX"),
        ("tNDPPP*.tgz", (6, 28, 8), "--data-column CORRECTED_DATA"),
        ("tDish*", None, "is flagged"),
    ],
)
def test_real_sets(real_data, tmp_path, pattern, shape, note):
    path = unpack(next((real_data / "real").glob(pattern)), tmp_path)
    before = contents(path)
    assert note in describe(path)
    if shape is None:
        with pytest.raises(InputError, match=note):
            read_visibilities(path)
    else:
        observation = read_visibilities(path)
        assert observation.vis.shape == shape and np.isfinite(observation.vis).all()
    assert contents(path) == before
