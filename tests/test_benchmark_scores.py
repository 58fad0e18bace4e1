"""The scores that the scripts print are right for answers that are known."""

from dataclasses import replace
from importlib import import_module

import numpy as np
import pytest
import small
from casacore import tables
from places import ROOT

import jaxcal
from jaxcal.imaging.restoring import render


@pytest.fixture
def benchmarks(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    return lambda name: import_module(f"benchmarks.{name}")


def test_hidden_rows_are_unseen_and_scored_on_their_parallel_hands(benchmarks, tmp_path):
    hidden, path = benchmarks("hidden"), tmp_path / "obs.ms"
    jaxcal.write_measurement_set(
        path, small.survey(antennas=12, correlations=4, feed_error=0.0, ripple=0.0).observation
    )
    with tables.table(str(path), ack=False) as main:
        before = main.getcol("DATA")
    (part,) = parts = hidden.hide(path, seed=0)
    assert len(part.rows) / len(before) == pytest.approx(0.1, abs=0.04)
    with tables.table(str(path), readonly=False, ack=False) as main:
        after = main.getcol("DATA")
        assert main.getcol("FLAG")[part.rows].all() and not after[part.rows].any()
        np.testing.assert_array_equal(np.delete(after, part.rows, 0), np.delete(before, part.rows, 0))
        main.putcol("DATA", before + np.array([0.01, 5, 5, 0.01j]))
    chi2, rms = hidden.misfit(path, parts, "DATA")
    assert rms == pytest.approx(0.01, rel=1e-4)
    assert chi2 == pytest.approx(0.01**2 / (2 * small.SURVEY["noise"] ** 2), rel=1e-4)


def test_a_trial_measures_scale_shift_and_peaks(benchmarks):
    trials, truth = benchmarks("trials"), small.survey(halo=0.0, gaussians=0.0).apparent
    model = 1.1 * np.roll(render(truth), 2, axis=1)
    recovered, false_peaks, scale, shift = trials.compared(model, truth.frequency, truth, 1e-5)
    assert (recovered, false_peaks) == (1, 0)
    assert (scale, shift * trials.RESOLUTION) == pytest.approx((1.1, 2), rel=0.01)
    assert not trials.Scores(1.0, recovered, false_peaks, scale, 0.0).is_right
    assert trials.Scores(1.0, recovered, false_peaks, 1.0, 0.0).is_right

    model = render(replace(truth, sources=truth.sources.select(slice(10))))
    model[3, 3] = 1e-3
    recovered, false_peaks, _, _ = trials.compared(model, truth.frequency, truth, 1e-6)
    assert (recovered, false_peaks) == (pytest.approx(0.5, abs=0.06), 1)
