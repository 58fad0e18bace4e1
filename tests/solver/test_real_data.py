from dataclasses import replace

import numpy as np
import pytest
from archives import unpack
from commands import run
from scipy import signal

import jaxcal

MAS = np.radians(1 / 3.6e6)


def jet_angle(result):
    """The position angle of the flux between 2 and 10 mas from the core, in degrees."""
    north, west = np.indices(result.model.shape) - np.argwhere(result.image == result.image.max())[0, :, None, None]
    radius = np.hypot(north, west) * result.sky.grid.cell / MAS
    flux = result.model * ((radius > 2) & (radius < 10))
    return np.degrees(np.angle(np.sum(flux * (north - 1j * west)))) % 360


def test_m87_has_its_jet_at_290_degrees_even_after_random_antenna_phases(real_data):
    observation = jaxcal.read_visibilities(real_data / "real/mojave.uvfits")
    layout = observation.layout
    phase = 0.5 * np.random.default_rng(0).normal(size=(len(layout.time), len(layout.antenna_names), 1))
    spoilt = replace(
        observation, vis=observation.vis * np.exp(1j * (phase[:, layout.antenna1] - phase[:, layout.antenna2]))
    )
    clean, recovered = (jaxcal.solve(data, size=128, scale=0.25 * MAS, support=1) for data in (observation, spoilt))
    assert jet_angle(clean) == pytest.approx(290, abs=6)
    assert jet_angle(recovered) == pytest.approx(290, abs=6)
    # Self-calibration loses the position, so the images may be any fraction of a pixel apart.
    overlap = signal.correlate(clean.image, recovered.image)
    overlap = signal.resample(signal.resample(overlap, 8 * len(overlap)), 8 * len(overlap), axis=1).max()
    assert overlap > 0.998 * np.linalg.norm(clean.image) * np.linalg.norm(recovered.image)
    assert recovered.residual.std() < 1.5 * clean.residual.std()


def test_the_uncalibrated_evla_calibrator_comes_out_as_a_point_in_the_middle(real_data, tmp_path):
    path = unpack(next((real_data / "real").glob("day2*")), tmp_path)
    assert run("solve", path, "--out", tmp_path / "out", "--support", 1, "--channels", "24~39") == 0
    result = jaxcal.load(tmp_path / "out")
    assert result.model.max() > 0.9 * result.model.sum()
    assert result.image.max() > 50 * result.residual.std()
    assert np.argwhere(result.image == result.image.max()).tolist() == [[side // 2 for side in result.image.shape]]
    assert result.diagnostics.noisy == ()

    # Of the 18 antennas with data, every one is solved that shows a fringe at any delay, in all the channels.
    observation = jaxcal.read_visibilities(path)
    layout, power = observation.layout, np.square(abs(np.fft.fft(observation.by_product()[0][..., 0]))).sum(axis=0)
    peak = power.max(axis=1) / np.maximum(np.median(power, axis=1), 1e-300)
    ends = np.stack([layout.antenna1, layout.antenna2])
    contrast = {layout.antenna_names[own]: np.median(peak[(ends == own).any(axis=0)]) for own in np.unique(ends)}
    assert len(contrast) == 18
    assert result.diagnostics.unsolved == tuple(name for name in contrast if contrast[name] < 3) == ("7", "12")
    assert result.screens.solved.any(axis=0).sum() == 16


def test_the_fully_flagged_meerkat_set_is_refused(real_data, tmp_path, capsys):
    assert run("solve", unpack(next((real_data / "real").glob("tDish*")), tmp_path), "--out", tmp_path / "out") == 2
    assert "flagged" in capsys.readouterr().err
