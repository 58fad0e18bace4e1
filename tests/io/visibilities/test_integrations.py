"""The stamps of one integration are one time, and those of two are not."""

from dataclasses import replace

import numpy as np
import pytest
from archives import unpack
from visibility_files import START, assert_holds, clean_block, edit, make_ms, make_uvfits

from jaxcal import open_visibilities, read_visibilities
from jaxcal.io.visibilities import integrations, row_index

CLEAN = clean_block()
LOW, HIGH = CLEAN.channels(slice(3)), CLEAN.channels(slice(3, 6))


def spread(block, seed, seconds):
    """Of each integration's six rows, two keep its time, and two lie on either side."""
    rng = np.random.default_rng(seed)
    shifts = rng.permuted(rng.uniform(0.1, seconds, (5, 6)) * [0, 0, 1, 1, -1, -1], axis=1)
    return replace(block, time=block.time + shifts.ravel())


def with_interval(path, seconds):
    with edit(path) as table:
        table.putcol("INTERVAL", np.full(table.nrows(), seconds))
    return path


@pytest.mark.parametrize("seed", range(3))
def test_averaged_stamps(tmp_path, seed):
    block = spread(CLEAN, seed, 4)
    assert_holds(read_visibilities(make_ms(tmp_path / "a.ms", [block.swapped()], shuffle=True)), CLEAN)
    assert_holds(read_visibilities(make_uvfits(tmp_path / "a.fits", [block])), CLEAN)


def test_keys_are_compared_a_few_at_once(tmp_path, monkeypatch):
    monkeypatch.setattr(integrations, "_BATCH_ROWS", 20)
    monkeypatch.setattr(row_index, "_KEY_ROWS", 7)
    assert_holds(read_visibilities(make_ms(tmp_path / "a.ms", [spread(CLEAN, 0, 2)], shuffle=True)), CLEAN)


def test_windows_share_a_time_only_with_the_same_uvw(tmp_path):
    late = replace(HIGH, time=HIGH.time + 2)
    assert_holds(read_visibilities(make_ms(tmp_path / "a.ms", [LOW, late.swapped()])), CLEAN)
    observation = read_visibilities(make_ms(tmp_path / "b.ms", [LOW, replace(late, uvw=late.uvw * 1.0002)]))
    np.testing.assert_array_equal(observation.uvw[1::2].reshape(-1, 3), late.uvw * 1.0002)


def test_one_stamp_with_two_uvw_draws_one_warning(tmp_path, caplog):
    read_visibilities(make_ms(tmp_path / "a.ms", [LOW, replace(HIGH, uvw=HIGH.uvw * 1.000001)]))
    assert not caplog.records
    source = open_visibilities(make_ms(tmp_path / "b.ms", [LOW, replace(HIGH, uvw=HIGH.uvw * 1.0004)]))
    source.read(0, 2), source.read(2, 5)
    assert len(caplog.records) == 1 and "0.04%" in caplog.text


def test_baselines_that_take_turns_keep_their_integrations(tmp_path):
    block = CLEAN.rows((np.arange(30) // 6 + np.arange(30)) % 2 == 0)
    assert (read_visibilities(make_ms(tmp_path / "a.ms", [block])).layout.time == np.unique(CLEAN.time)).all()


def test_jitter_is_told_from_fast_sampling(tmp_path):
    halves = [replace(CLEAN, weight=CLEAN.weight / 2, time=CLEAN.time + shift) for shift in (0, 0.005)]
    assert_holds(read_visibilities(with_interval(make_ms(tmp_path / "a.ms", halves), 0.01)), CLEAN)
    fast = replace(CLEAN, time=START + (CLEAN.time - START) / 1000, uvw=np.tile(CLEAN.uvw[:6], (5, 1)))
    assert_holds(read_visibilities(with_interval(make_ms(tmp_path / "b.ms", [fast]), 0.01)), fast)


def test_real_stamps_that_are_milliseconds_apart(real_data, tmp_path):
    time = read_visibilities(unpack(real_data / "real/hd142527_ALMA.ms.tgz", tmp_path)).layout.time
    assert np.median(np.diff(time)) == pytest.approx(41.18, abs=0.02) and np.diff(time).min() > 0.1
